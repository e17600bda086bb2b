"""Which solves become native code, what `explain` says of that, and that the answer is the same."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import io_callback

import jaxsqp
from jaxsqp import compiler
from jaxsqp.arrays import when
from jaxsqp.compiler import machine, policy
from jaxsqp.jaxpr.axes import Axis
from jaxsqp.jaxpr.deferred import deferred
from jaxsqp.linalg.ldl import LDL
from jaxsqp.methods import METHODS
from jaxsqp.problems import hs71

STARTS = np.asarray(hs71.x0) + np.random.default_rng(0).uniform(-0.5, 0.5, (19, 4))
START = STARTS[0]


def kernels(lowered):
    return lowered.as_text().count("custom_call @jaxsqp_native")


def test_a_plain_vmap_is_one_kernel_and_agrees_with_xla():
    lowered = jax.jit(jax.vmap(hs71.solve)).lower(STARTS)
    assert kernels(lowered) == 1
    result = lowered.compile()(STARTS)
    assert result.success.all()
    np.testing.assert_allclose(result.fun, 17.0140173, rtol=1e-8)
    lowered = jax.jit(jax.vmap(lambda x0: hs71.solve(x0, layout="xla"))).lower(STARTS)
    assert kernels(lowered) == 0
    other = lowered.compile()(STARTS)
    np.testing.assert_allclose(result.x, other.x, atol=1e-12)
    np.testing.assert_array_equal(result.stats, other.stats)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_small_solve_by_any_method_is_native(method, dtype):
    limits = {"ineq": jnp.prod, "bounds": (-5, 5)} if METHODS[method].takes_inequalities else {}
    found = jaxsqp.explain(jnp.sum, START.astype(dtype), eq=lambda x: x @ x - 1, method=method, **limits)
    assert (found.layout, found.dtype, found.method) == ("kernel", dtype, METHODS[method])


def test_a_solve_of_hundreds_of_variables_is_one_kernel():
    point = np.linspace(-1.0, 2.0, 300)
    nearest = lambda x0: jaxsqp.minimize(lambda x: jnp.sum((x - point) ** 2), x0, eq=lambda x: x @ x - 1)
    lowered = jax.jit(nearest).lower(np.ones(300))
    assert kernels(lowered) == 1
    np.testing.assert_allclose(lowered.compile()(np.ones(300)).x, point / np.linalg.norm(point), atol=1e-7)


def check_sparse_solve(pairs):
    """The projection of a point on x[k] + x[k + 1] = 1, whose solutions alternate between t and 1 − t."""
    point = np.sin(np.arange(2.0 * pairs))
    options = {"eq": lambda x: x[1:] + x[:-1] - 1, "bounds": (-5, 5), "method": "interior-point"}
    solve = jax.jit(lambda x0: jaxsqp.minimize(lambda x: jnp.sum((x - point) ** 2), x0, **options))
    lowered = solve.lower(0 * point)
    assert kernels(lowered) == 1
    result, t = lowered.compile()(0 * point), np.mean(point[::2] + 1 - point[1::2]) / 2
    assert result.success
    np.testing.assert_allclose(result.x, np.tile([t, 1 - t], pairs), atol=1e-7)


def test_a_sparse_solve_is_right_as_users_get_it():
    assert machine.LEVEL == machine.USUAL_LEVEL
    check_sparse_solve(151)


def test_a_sparse_solve_stays_within_its_buffers(level_zero):
    with compiler.checking():
        check_sparse_solve(131)


def test_only_arrays_that_nothing_indexes_become_scalars_in_lanes():
    def small(function, shape):
        return policy.settings(jax.make_jaxpr(function)(np.ones(shape), 0), 8, machine.host()).small

    assert small(lambda a, _: jnp.exp(a).sum(axis=1), (4, 32)) >= 128
    assert small(lambda a, k: jnp.exp(a)[k], (4, 32)) < 128
    assert small(lambda a, _: a @ a @ a @ a @ a, (20, 20)) < 128


def test_a_solve_within_a_solve_is_one_kernel(level_zero):
    inner = lambda p: jaxsqp.minimize(lambda y: jnp.cosh(y - p), 0.0).x
    outer = lambda x0: jaxsqp.minimize(lambda x: jnp.sum((jax.vmap(inner)(x) - np.arange(4)) ** 2), x0)
    lowered = jax.jit(jax.vmap(outer)).lower(STARTS[:3])
    assert kernels(lowered) == 1
    np.testing.assert_allclose(lowered.compile()(STARTS[:3]).x, [np.arange(4)] * 3, atol=1e-7)


def test_nested_batches_may_each_map_other_inputs():
    solve = lambda a, b, c: jaxsqp.minimize(lambda x: (x - a) ** 2 + (x - b * c) ** 2, 0.0).x
    a, b = np.arange(3.0), np.arange(15.0).reshape(3, 5)
    found = jax.vmap(jax.vmap(solve, (None, 0, 0)), (0, 0, None))(a, b, b[1])
    np.testing.assert_allclose(found, (a[:, None] + b * b[1]) / 2, atol=1e-9)


SPD = np.eye(4) + 0.1
CENTRE_TAP = np.eye(8)[:, :, None] * [0, 1, 0]
# Each computes its argument the long way round. The second entry is what keeps it from native code, if anything.
DETOURS = {
    "sort": (lambda x: jnp.sort(x)[jnp.argsort(jnp.argsort(x))], None),
    "solve": (lambda x: jnp.linalg.solve(SPD, SPD @ x), None),
    "cholesky": (lambda x: x * jnp.linalg.cholesky(SPD * (1 + x @ x))[0, 0] / jnp.sqrt(1.1 * (1 + x @ x)), None),
    "callback": (lambda x: x * jax.pure_callback(np.asarray, jnp.ones(()), jnp.ones(())), None),
    "fft": (lambda x: jnp.fft.ifft(jnp.fft.fft(x)).real, "complex128"),
    "random": (lambda x: x * (jax.random.uniform(jax.random.key(0), (4,)) < 1), "random"),
    "convolution": (lambda x: jnp.convolve(x, jnp.array([0.0, 1.0, 0.0]), "same"), None),
    "large layer": (
        lambda x: jax.lax.conv(jnp.resize(x, (1, 8, 9000)), CENTRE_TAP, (1,), "SAME")[0, 0, :4],
        "conv_general_dilated of shape (1, 8, 9000)",
    ),
    "complex": (lambda x: jnp.log(jnp.exp(x + 1j)).real, None),
    "much data": (lambda x: np.eye(4, 101_000) @ (np.eye(101_000, 4) @ x), "dot_general of shape (101000, 4)"),
    "large solve": (lambda x: jnp.linalg.solve(np.eye(99), np.eye(99, 4) @ x)[:4], "lu of shape (99, 99)"),
    "half precision": (lambda x: x * (jnp.abs(x).astype(jnp.bfloat16) >= 0), "bfloat16"),
}


def through(*detours):
    return lambda x: jnp.sum(jnp.cosh(sum(detour(x) for detour in detours) / len(detours) - np.arange(4)))


@pytest.mark.parametrize("name", DETOURS)
def test_explain_names_what_keeps_a_model_from_native_code(name):
    detour, obstacle = DETOURS[name]
    found = jaxsqp.explain(through(detour), START)
    assert found.layout == ("xla" if obstacle else "kernel") and (obstacle or "native") in found.reason


def test_a_deferred_call_does_not_keep_rows_from_the_lanes():
    def halved_if_large(x):
        return when(x > 1, lambda x: deferred(lambda x: x / 2, x), x)

    jaxpr, rows = jax.make_jaxpr(halved_if_large)(1.0), np.arange(4.0)
    kernel = compiler.kernel(jaxpr, [Axis(4, (True,))])
    assert not kernel.package.callbacks
    assert jax.jit(kernel)(rows)[0].tolist() == [0, 1, 1, 1.5]


@pytest.mark.parametrize("native", [True, False])
def test_either_path_is_taken_without_a_word_and_gives_the_same_answer(native, capfd, recwarn, level_zero):
    fun = through(*(detour for detour, obstacle in DETOURS.values() if (obstacle is None) == native))
    lowered = jax.jit(lambda x0: jaxsqp.minimize(fun, x0)).lower(START)
    assert kernels(lowered) == native
    detoured, direct = lowered.compile()(START), jaxsqp.minimize(through(lambda x: x), START)
    assert detoured.success and detoured.stats.n_iter == direct.stats.n_iter
    np.testing.assert_allclose(detoured.x, direct.x, atol=1e-9)
    assert not recwarn.list and capfd.readouterr() == ("", "")


def test_explain_gives_sizes_and_nonzeros_and_compiles_nothing(compilations):
    chain = jaxsqp.LinearConstraint(np.ones(30), -1, 1)
    fun, eq = lambda x: jnp.sum(x[1:] * x[:-1]), lambda x: jnp.sin(x[:5]) + x[5:10]
    found = jaxsqp.explain(fun, np.ones(30), eq=eq, constraints=chain, bounds=(0, 2), layout="lapack")
    assert (found.variables, found.equalities, found.inequalities) == (30, 5, 2)
    assert (found.jacobian_nonzeros, found.hessian_nonzeros) == (10 + 60, 58 + 5)
    assert found.layout == "xla" and "You asked" in str(found) and "63 nonzeros of 900" in str(found)
    with pytest.raises(TypeError, match="Did you mean 'tol'"):
        jaxsqp.explain(fun, np.ones(30), toll=1)


def test_an_exported_solve_holds_no_native_code():
    exported = jax.export.export(jax.jit(lambda x0: jaxsqp.minimize(lambda x: jnp.cosh(x - 2), x0).x))(0.0)
    assert "jaxsqp_native" not in exported.mlir_module()
    np.testing.assert_allclose(exported.call(0.0), 2, atol=1e-8)


def test_ordered_effects_keep_their_order_around_a_solve():
    seen = []
    note = lambda value: io_callback(lambda value: seen.append(int(value)), None, value, ordered=True)

    @jax.jit
    def run(x0):
        note(-1)
        result = jaxsqp.minimize(jnp.cosh, x0, callback=lambda iterate: note(iterate.n_iter))
        note(-2)
        return result.stats.n_iter

    assert kernels(run.lower(2.0)) == 1
    steps = int(run(2.0))
    jax.effects_barrier()
    assert steps > 1 and seen == [-1, *range(1, steps + 1), -2]


@pytest.mark.parametrize(
    ("answer", "words"),
    [(lambda: 1 / 0, "ZeroDivisionError"), (lambda: np.ones(7), r"shape \(7,\)"), (tuple, "0 arrays")],
)
def test_a_callback_that_fails_raises_and_leaves_the_process_sound(answer, words):
    one = jax.ShapeDtypeStruct((), float)
    with pytest.raises(Exception, match=words):
        jaxsqp.minimize(lambda x: jnp.cosh(x) * jax.pure_callback(answer, one), 1.0).x.block_until_ready()
    assert jaxsqp.minimize(jnp.cosh, 1.0).success


def test_only_the_smallest_sparse_solves_run_their_rows_in_lanes():
    def row_lanes(size):
        plan = LDL(size, np.arange(1, size), np.arange(size - 1))
        jaxpr = jax.make_jaxpr(plan.factor)(np.ones(size), np.ones(size - 1))
        return policy.settings(jaxpr, 8, machine.host()).row_lanes

    assert row_lanes(20) > 1 and row_lanes(150) == 1
