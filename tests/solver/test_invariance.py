"""An answer depends neither on the units nor on the origin in which a problem is stated.

Each test draws seeded convex problems of one shape, so that they share a compiled solver, and restates each.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

from jaxsqp import control, least_squares, minimize, solve_qp
from tests.solver.cases import one_by_one

COUNT = 24
# Decades of the variables' units, of their origins in those units, and of the functions' units.
DECADES = {np.float64: (4, 6, 6), np.float32: (3, 1, 3)}
# In float32 that is twice √tol, which a limit that is only just active can leave.
ACCURACY = {np.float64: 1e-6, np.float32: 2e-2}
both_dtypes = pytest.mark.parametrize("dtype", DECADES)


def restatements(dtype, n, m=0, origins=True):
    """The first few leave the problem as it is; then each change comes alone; then all come together."""
    random, kinds = np.random.default_rng(1), np.arange(COUNT)[:, None] // 3
    units, offsets, functions = (size * ((kinds == k) | (kinds > 3)) for k, size in enumerate(DECADES[dtype], 1))
    unit = 10 ** (units * random.uniform(-1, 1, (COUNT, n)))
    origin = unit * random.choice([-1, 1], (COUNT, n)) * 10 ** (offsets * random.random((COUNT, n))) * (offsets > 0)
    weights = 10 ** (functions * random.uniform(-1, 1, (COUNT, 1 + m)))
    return {"unit": unit, "origin": origin * origins, "weight": weights[:, 0], "rows": weights[:, 1:]}


def planted(n):
    """Data for minimising a convex f under n/3 curved rows, n/3 linear equalities and bounds; and the solutions."""
    random, k = np.random.default_rng(0), n // 3
    x, normals = random.normal(size=(COUNT, n)), random.normal(size=(COUNT, 2, k, 3))
    active, on_bound = random.random((COUNT, k)) < 0.5, (random.random((COUNT, n)) < 0.5) & (np.arange(n) % 3 == 0)
    multipliers = np.stack([random.normal(size=(COUNT, k)), active * random.uniform(0.2, 2, (COUNT, k))], axis=1)
    pull = np.einsum("cik,cikj->ckj", multipliers, normals).reshape(COUNT, n) - on_bound * random.uniform(
        0.2, 2, x.shape
    )
    data = {"x": x, "normals": normals, "slack": ~active * random.uniform(0.1, 1, (COUNT, k)), "slope": -pull}
    return data | {"lower": x - ~on_bound * random.uniform(0.5, 3, x.shape), "x0": x + random.normal(size=x.shape)}


def moves(z, data):
    """x less its solution."""
    return (z - data["origin"]) / data["unit"] - data["x"]


def objective(z, data):
    d = moves(z, data)
    return data["weight"] * (data["slope"] @ d + jnp.sum(jnp.cosh(d)) + jnp.sum(jnp.diff(d) ** 2))


def equalities(z, data):
    rows = jnp.sum(data["normals"][0] * moves(z, data).reshape(-1, 3), axis=1)
    return data["rows"][: rows.size] * rows


def inequalities(z, data):
    d = moves(z, data).reshape(-1, 3)
    rows = jnp.sum(data["normals"][1] * d + d**2 / 4, axis=1) - data["slack"]
    return data["rows"][rows.size :] * rows


def forth(x, data):
    return data["origin"] + data["unit"] * x


def solve_each(solve, data, dtype, batched=lambda solve: jax.jit(jax.vmap(solve))):
    with jax.enable_x64(dtype is np.float64):
        return jax.device_get(batched(solve)(jax.tree.map(lambda array: array.astype(dtype), data)))


def assert_found(result, data, dtype):
    assert result.success.all(), (result.status, result.message[result.success.argmin()])
    assert_allclose(moves(result.x, data), 0, atol=ACCURACY[dtype])


@functools.cache
def minimized(method, n, dtype, **options):
    def solve(data):
        stated = {"eq": equalities, "ineq": inequalities, "bounds": (forth(data["lower"], data), None)}
        return minimize(objective, forth(data["x0"], data), (data,), method=method, **stated)

    data = planted(n) | restatements(dtype, n, 2 * n // 3)
    return solve_each(solve, data, dtype, **options), data


@both_dtypes
@pytest.mark.parametrize(("method", "n"), [("sqp", 6), ("sqp", 36), ("interior-point", 120)])
def test_minimize(method, n, dtype):
    assert_found(*minimized(method, n, dtype), dtype)


def test_sqp_and_the_interior_point_method_agree_on_the_multipliers_and_the_active_set():
    ours, data = minimized("sqp", 36, np.float64)
    theirs, _ = minimized("interior-point", 36, np.float64, batched=one_by_one)
    assert_found(theirs, data, np.float64)
    published = data["rows"][:, 12:] / data["weight"][:, None]
    assert_allclose(theirs.multipliers.ineq * published, ours.multipliers.ineq * published, atol=1e-6)
    assert ((theirs.multipliers.ineq > 0) == (data["slack"] == 0)).all()
    assert ((theirs.x == forth(data["lower"], data)) == (ours.x == forth(data["lower"], data))).all()


@both_dtypes
@pytest.mark.parametrize("n", [6, 120])
def test_solve_qp(n, dtype):
    k = n // 3
    places = np.c_[np.repeat(np.arange(k), 3), np.arange(n)]

    def matrix(entries, places, shape):
        stored = BCOO((entries, places), shape=shape, indices_sorted=True, unique_indices=True)
        return stored if n > 100 else stored.todense()

    def solve(data):
        solution, unit = forth(data["x"], data), data["unit"]
        weights = data["rows"].reshape(2, k)
        entries = (data["normals"] * weights[:, :, None]).reshape(2, n) / unit
        A, G = (matrix(each, places, (k, n)) for each in entries)
        b, h = (entries * solution).reshape(2, k, 3).sum(axis=2)
        curvature = data["weight"] / unit**2
        P, q = matrix(curvature, np.c_[np.arange(n), np.arange(n)], (n, n)), data["weight"] * data["slope"] / unit
        ineq, bounds = (G, h + weights[1] * data["slack"]), (forth(data["lower"], data), None)
        return solve_qp(P, q - curvature * solution, eq=(A, b), ineq=ineq, bounds=bounds)

    data = planted(n) | restatements(dtype, n, 2 * k)
    assert_found(solve_each(solve, data, dtype), data, dtype)


@both_dtypes
@pytest.mark.parametrize(("n", "constrained"), [(6, False), (6, True), (120, False)])
def test_least_squares(n, constrained, dtype):
    def residuals(z, data):
        d = moves(z, data)
        return data["weight"] ** 0.5 * jnp.concatenate([jnp.sinh(d) + 0.1, jnp.sinh(d) - 0.1, jnp.diff(d)])

    def solve(data):
        return least_squares(residuals, forth(data["x0"], data), (data,), eq=equalities if constrained else None)

    data = planted(n) | restatements(dtype, n, 2 * n // 3)
    assert_found(solve_each(solve, data, dtype), data, dtype)


@both_dtypes
@pytest.mark.parametrize(("horizon", "iterations"), [(8, None), (40, None), (40, 1)])
def test_a_controller_reaches_its_goal_by_the_same_actions(horizon, iterations, dtype):
    def published(state, data):
        return (state - data["origin"]) / data["unit"]

    def cart(state, force, data):
        position, speed = published(state, data)
        return forth(jnp.stack([position + 0.2 * speed, speed + 0.2 * force]), data)

    def cost(state, force, data):
        position, speed = published(state, data)
        return data["weight"] * ((position - 1) ** 2 + 0.2 * speed**2 + 0.05 * force**2)

    controller = control.Controller(control.Problem(cart, cost, horizon, control_bounds=(-1, 1)), iterations)

    def closed_loop(data):
        def tick(carry, _):
            force, memory, result = controller.step(*carry, (data,))
            return (memory, cart(carry[1], force, data)), (force, result.success)

        start = data["origin"]
        (_, end), (forces, succeeded) = jax.lax.scan(tick, (controller.init(start, (data,)), start), length=60)
        return published(end, data), forces, succeeded

    ends, forces, succeeded = solve_each(closed_loop, restatements(dtype, 2), dtype, one_by_one)
    assert iterations or succeeded.all()
    assert_allclose(ends, np.tile([1, 0], (COUNT, 1)), atol=1e-3)
    assert_allclose(forces, np.tile(forces[0], (COUNT, 1)), atol=2e-2 if iterations else ACCURACY[dtype])
