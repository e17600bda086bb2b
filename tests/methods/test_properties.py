"""Promises that hold on seeded, generated problems with a known solution.

Each problem is strictly convex, with a curved objective and curved inequalities, and is built
around its solution. Its data goes through `args`, so that every variant shares one compilation.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsqp
from jaxsqp import SQP
from jaxsqp.methods import METHODS

N, EQUALITIES, INEQUALITIES, COUNT = 6, 2, 6, 64


class Data(NamedTuple):
    """The functions are written in d = x − solution; `cost`, `A`, `G`, `bend` and `slack` carry their scales."""

    solution: np.ndarray
    cost: np.ndarray
    root: np.ndarray
    slope: np.ndarray
    A: np.ndarray
    G: np.ndarray
    bend: np.ndarray
    slack: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    x0: np.ndarray


def fun(x, data):
    d = x - data.solution
    return data.cost * (data.slope @ d + jnp.sum((data.root @ d) ** 2) / 2 + jnp.sum(jnp.cosh(d)))


def eq(x, data):
    return data.A @ (x - data.solution)


def ineq(x, data):
    d = x - data.solution
    return data.G @ d + data.bend @ d**2 - data.slack


def generate(seed):
    """Two inequalities and one bound are active, with multipliers of one."""
    random = np.random.default_rng(seed)
    normal, uniform = random.normal, random.uniform
    solution, A, G = normal(size=N), normal(size=(EQUALITIES, N)), normal(size=(INEQUALITIES, N))
    lower, upper = solution - uniform(0.3, 4, N) * (np.arange(N) > 0), solution + uniform(0.3, 4, N)
    slack = uniform(0.1, 2, INEQUALITIES) * (np.arange(INEQUALITIES) >= 2)
    slope = -(A.sum(0) + G[:2].sum(0) - np.eye(N)[0])
    bend, x0 = uniform(0, 1, (INEQUALITIES, N)), solution + 3 * normal(size=N)
    return Data(solution, np.ones(()), normal(size=(N, N)), slope, A, G, bend, slack, lower, upper, x0)


DATA = Data(*map(np.stack, zip(*map(generate, range(COUNT)), strict=True)))


def solve(data, method, objective=fun, **options):
    bounds = data.lower, data.upper
    return jaxsqp.minimize(objective, data.x0, (data,), eq=eq, ineq=ineq, bounds=bounds, method=method, **options)


@functools.cache
def solver(method, objective=fun, **options):
    batched = jax.jit(jax.vmap(lambda data: solve(data, method, objective, **options)))
    return lambda data: jax.device_get(batched(data))


@jax.jit
@jax.vmap
def kkt_errors(data, x, multipliers):
    """The KKT conditions from their definition, relative as `tol` is."""

    def lagrangian(x):
        bounds = multipliers.upper @ (x - data.upper) + multipliers.lower @ (data.lower - x)
        return fun(x, data) + multipliers.eq @ eq(x, data) + multipliers.ineq @ ineq(x, data) + bounds

    signed = jnp.concatenate([multipliers.ineq, multipliers.upper, multipliers.lower])
    values = jnp.concatenate([ineq(x, data), x - data.upper, data.lower - x])
    size = jnp.maximum(1, jnp.abs(jax.grad(fun)(x, data)).max())
    optimality = jnp.concatenate([jnp.abs(jax.grad(lagrangian)(x)), signed * -values]) / size
    return jnp.concatenate([optimality, jnp.abs(eq(x, data)), values, jnp.where(signed < 0, jnp.inf, 0)]).max()


def assert_solved(result, data=DATA, atol=1e-6):
    assert result.success.all(), (result.status, result.message[result.success.argmin()])
    assert_allclose(result.x, data.solution, atol=atol)


def scale_rows(data, left, right):
    left, right = (np.broadcast_to(factors, (COUNT, size)) for factors, size in ((left, 2), (right, INEQUALITIES)))
    return data._replace(
        A=data.A * left[..., None],
        G=data.G * right[..., None],
        bend=data.bend * right[..., None],
        slack=data.slack * right,
    )


default_methods = pytest.mark.parametrize(
    "method", ["sqp", SQP(hessian="bfgs"), "interior-point"], ids=["exact", "bfgs", "interior-point"]
)


@default_methods
def test_the_known_solution_and_multipliers_are_found(method):
    result = solver(method)(DATA)
    assert_solved(result)
    assert_allclose(result.multipliers.eq, 1, atol=1e-4)
    assert_allclose(result.multipliers.ineq, DATA.slack == 0, atol=1e-4)
    assert_allclose(result.multipliers.lower, DATA.lower == DATA.solution, atol=1e-4)
    assert kkt_errors(DATA, result.x, result.multipliers).max() <= 1.01e-8


@default_methods
@pytest.mark.parametrize("factor", [1e-8, 1e8])
@pytest.mark.parametrize("part", ["objective", "equality", "active inequality", "slack inequality"])
def test_scaling_a_function_changes_only_the_units_of_the_multipliers(method, part, factor):
    cost = factor if part == "objective" else 1.0
    left = np.array([factor if part == "equality" else 1, 1])
    right = np.where(np.arange(INEQUALITIES) == {"active inequality": 0, "slack inequality": 5}.get(part), factor, 1)
    result = solver(method)(scale_rows(DATA, left, right)._replace(cost=DATA.cost * cost))
    assert_solved(result)
    assert_allclose(result.multipliers.eq * left / cost, 1, atol=1e-4)
    assert_allclose(result.multipliers.ineq * right / cost, DATA.slack == 0, atol=1e-4)


@default_methods
def test_scaling_every_function_at_once(method):
    factors = lambda *shape: 10.0 ** np.random.default_rng(sum(shape)).choice([-8, 0, 8], (COUNT, *shape))
    assert_solved(solver(method)(scale_rows(DATA, factors(2), factors(INEQUALITIES))._replace(cost=factors())))


@default_methods
def test_the_order_of_variables_and_constraints_does_not_matter(method):
    columns, rows = [3, 5, 0, 1, 4, 2], [4, 1, 5, 3, 0, 2]
    data = Data(*(leaf if name in ("cost", "slack") else leaf[..., columns] for name, leaf in DATA._asdict().items()))
    data = data._replace(A=data.A[:, ::-1], G=data.G[:, rows], bend=data.bend[:, rows], slack=data.slack[:, rows])
    assert_solved(solver(method)(data), data)


@default_methods
def test_duplicated_constraints_share_their_multiplier(method):
    rows = [0, 1, 0, 0, 1, 5]
    data = DATA._replace(G=DATA.G[:, rows], bend=DATA.bend[:, rows], slack=DATA.slack[:, rows])
    data = data._replace(A=DATA.A[:, [0, 0]], slope=DATA.slope + DATA.A[:, 1])
    result = solver(method)(data)
    assert_solved(result)
    assert_allclose(result.multipliers.eq.sum(axis=1), 1, atol=1e-4)
    assert_allclose(result.multipliers.ineq[:, [0, 2, 3]].sum(axis=1), 1, atol=1e-4)


def troubled():
    """A third of the rows are nonconvex, and a third are that and likely infeasible too."""
    kind = np.arange(COUNT) % 3
    bend = np.where((kind > 0)[:, None, None], DATA.bend - 0.6, DATA.bend)
    return DATA._replace(bend=bend, slack=DATA.slack - 3 * (kind == 2)[:, None], slope=DATA.slope[::-1])


@pytest.mark.parametrize("method", ["sqp", "interior-point"])
def test_a_row_does_not_depend_on_its_neighbours(method):
    others = troubled()._replace(cost=np.where(np.arange(COUNT) % 4 == 1, np.nan, 1))
    mixed = jax.tree.map(lambda mine, other: np.concatenate([other[:-8], mine[:8]]), DATA, others)
    alone, among = solver(method)(DATA), solver(method)(mixed)
    assert len(set(among.status)) >= 3
    jax.tree.map(lambda a, b: assert_array_equal(a[:8], b[-8:]), alone, among)


def saved_for_any_size(row):
    """A batch of this function, exported with a symbolic size, saved and loaded."""
    (rows,) = jax.export.symbolic_shape("rows")
    types = [jax.ShapeDtypeStruct((rows, *leaf.shape[1:]), leaf.dtype) for leaf in DATA]
    return jax.export.deserialize(jax.export.export(jax.jit(jaxsqp.batch(row)))(*types).serialize()).call


@pytest.mark.parametrize(("method", "batched"), [("sqp", saved_for_any_size), ("interior-point", jax.vmap)])
def test_xla_in_lockstep_agrees_with_native_code(method, batched, unfused_jit):
    in_lockstep = batched(lambda *leaves: solve(Data(*leaves), method, layout="lockstep"))
    result, expected = jax.device_get(unfused_jit(in_lockstep)(*DATA)), solver(method)(DATA)
    assert_solved(result)
    assert_allclose(result.x, expected.x, atol=1e-9)
    assert_array_equal(result.stats.n_iter, expected.stats.n_iter)


@pytest.mark.parametrize("method", ["sqp", "interior-point"])
def test_float32_reaches_its_own_accuracy(method):
    data = jax.tree.map(lambda leaf: leaf.astype(np.float32), DATA)
    assert_solved(solver(method)(data), atol=2e-3)


CALLS = []


def watched(x, data):
    overshoot = jnp.maximum(data.lower - x, x - data.upper).max()
    jax.debug.callback(lambda entries: CALLS.append(np.array(entries)), jnp.append(overshoot, x))
    return fun(x, data)


@pytest.mark.parametrize(
    "method",
    [
        *(name for name, method in METHODS.items() if method.takes_inequalities),
        *(pytest.param(SQP(hessian=name), id=name) for name in ("finite-difference", "garcia-palomares")),
    ],
)
def test_every_call_is_in_bounds_and_counted_and_every_success_passes_an_independent_test(method):
    data = jax.tree.map(lambda leaf: leaf[:12], troubled())
    CALLS.clear()
    result = solver(method, watched, max_iter=40)(data)
    jax.effects_barrier()
    assert len(CALLS) > 50 and np.max(CALLS, axis=0)[0] == 0
    # Finite differences take gradients at points where they want no value.
    counted = result.stats.n_fun + result.stats.n_grad * (method == SQP(hessian="finite-difference"))
    assert len(np.unique(CALLS, axis=0)) <= counted.sum() and result.stats.n_fun.sum() <= len(CALLS)
    assert result.success.sum() >= 2 and not result.success.all()
    assert kkt_errors(data, result.x, result.multipliers)[result.success].max() <= 1.01e-8
    assert np.isfinite(result.fun).all() and (data.lower <= result.x).all() and (result.x <= data.upper).all()
