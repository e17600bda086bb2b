"""A layer around a solve: its result, its gradients, its failed rows, and what it computes only once."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch

import jaxsqp
from jaxsqp.torch import layer

TARGETS = [[3.0, 4.0], [0.1, 0.2], [0.0, -2.0]]
# One NumPy array serves both precisions, and float32 would round it.
CENTRE = np.array([1 / 3, 0.1])


def nearest(target, size, failed_derivative="nan"):
    """The point nearest to target + CENTRE in the disc x'x ≤ size, which is empty if that is negative."""
    return jaxsqp.minimize(
        lambda x: jnp.sum((x - target - CENTRE) ** 2),
        jnp.zeros(2),
        ineq=lambda x: x @ x - size,
        failed_derivative=failed_derivative,
    )


def by_formula(targets, sizes):
    targets = targets + torch.tensor(CENTRE, dtype=targets.dtype)
    return targets * (sizes.sqrt() / targets.norm(dim=-1)).clamp(max=1)[..., None]


@layer
def rows(targets, sizes, shift, **options):
    return jax.vmap(lambda target, size: nearest(target + shift, size, **options))(targets, sizes)


def inputs(sizes=(1.0, 1.0, 2.0), dtype=torch.float64):
    return tuple(torch.tensor(each, dtype=dtype, requires_grad=True) for each in (TARGETS, sizes, [0.0, 0.0]))


@pytest.fixture(autouse=True)
def without_x64():
    """As a user of PyTorch has it, who has never set anything in JAX."""
    with jax.enable_x64(False):
        yield
        assert not jax.enable_x64.value


@pytest.mark.parametrize(("dtype", "error"), [(torch.float32, 1e-3), (torch.float64, 1e-9)])
def test_the_solution_and_its_gradients_are_those_of_the_formula(dtype, error):
    targets, sizes, shift = given = inputs(dtype=dtype)
    result, expected = rows(*given), by_formula(targets + shift, sizes)
    assert result.success.dtype == torch.bool and result.success.all()
    assert (result.status == jaxsqp.Status.CONVERGED).all() and not result.stats.n_iter.requires_grad
    ours, theirs = ((x, *torch.autograd.grad(x[:, 0].sum(), given)) for x in (result.x, expected))
    torch.testing.assert_close(ours, theirs, atol=error, rtol=error)


def test_gradcheck_passes_for_the_point_the_objective_and_the_multipliers():
    def outputs(*given):
        result = rows(*given)
        return result.x, result.fun, result.multipliers.ineq

    assert torch.autograd.gradcheck(outputs, inputs())


def test_second_derivatives_are_those_of_the_formula():
    targets, sizes, shift = given = inputs()

    def curvature(x):
        slopes = torch.autograd.grad(x[:, 0].sum(), given, create_graph=True)
        return torch.autograd.grad(slopes[0].square().sum(), given)

    torch.testing.assert_close(curvature(rows(*given).x), curvature(by_formula(targets + shift, sizes)))


def test_a_failed_row_gives_nan_to_itself_and_to_what_is_shared():
    targets, sizes, shift = given = inputs(sizes=[1.0, -1.0, 2.0])
    result = rows(*given)
    result.x[result.success].sum().backward()
    assert result.success.tolist() == [True, False, True]
    assert targets.grad.isnan().any(dim=1).tolist() == sizes.grad.isnan().tolist() == [False, True, False]
    assert shift.grad.isnan().all()


def test_a_failed_row_adds_nothing_if_asked():
    targets, sizes, shift = given = inputs(sizes=[1.0, -1.0, 2.0])
    ours = torch.autograd.grad(rows(*given, failed_derivative="zero").x.sum(), given)
    torch.testing.assert_close(ours, torch.autograd.grad(by_formula(targets[::2] + shift, sizes[::2]).sum(), given))


def test_a_result_of_tensors_explains_itself():
    result = rows(*inputs(sizes=[1.0, -1.0, 2.0]))
    plain = jax.tree.map(lambda leaf: leaf.detach().numpy(), result)
    assert result.x.requires_grad and "2 CONVERGED, 1 INFEASIBLE" in repr(result)
    assert (repr(result), result._repr_html_()) == (repr(plain), plain._repr_html_())
    assert result.message.tolist() == plain.message.tolist()
    np.testing.assert_array_equal(result.last.x.detach(), plain.last.x)
    np.testing.assert_array_equal(result.warm_start.multipliers.ineq.detach(), plain.warm_start.multipliers.ineq)
    assert torch.equal(pickle.loads(pickle.dumps(result)).x, result.x)


def test_so_does_that_of_a_multistart():
    runs = rows(*inputs())
    best = jax.tree.map(lambda leaf: leaf[1], runs)
    found = jaxsqp.MultistartResult(best, runs, inputs()[0], torch.tensor(1e-3))
    assert found.counts.tolist() == [1, 1, 1] and found.message in " ".join(repr(found).split())
    assert found.minima.x.requires_grad and torch.equal(found.minima.x, runs.x[[1, 2, 0]])


def test_new_values_compile_nothing(compilations):
    rows(*inputs()).x.sum().backward()
    compilations.clear()
    rows(*inputs(sizes=[3.0, 4.0, 5.0])).x.square().sum().backward()
    assert not compilations


def test_one_solve_serves_forward_and_backward():
    steps = []

    @layer
    def solve(target):
        def note(iterate):
            jax.debug.callback(lambda number: steps.append(int(number)), iterate.n_iter)

        return jaxsqp.minimize(lambda x: jnp.cosh(x - target), 0 * target, callback=note).x

    target = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    x = solve(target)
    for create_graph in (False, True):
        (slope,) = torch.autograd.grad(x, target, retain_graph=True, create_graph=create_graph)
        assert slope.item() == pytest.approx(1)
    jax.effects_barrier()
    assert steps.count(1) == 1
