"""`minimize` as a user meets it: how a problem may be stated, and what comes back."""

import dataclasses
import subprocess
import sys
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import jaxsqp
from jaxsqp import SQP, Constraint, LinearConstraint, Multipliers, Scale, SolveError, Status, WarmStart
from jaxsqp.api import compiled
from jaxsqp.methods import METHODS

TARGET = np.array([3.0, 4.0])
START = np.array([1.0, 0.5])


def distance(x, target):
    return jnp.sum((x - target) ** 2)


def circle(x, _):
    return x @ x - 1


def project(target=TARGET, x0=START, **options):
    """The nearest point of the unit circle is target/|target|, with λ = |target| − 1."""
    return jaxsqp.minimize(distance, x0, (target,), eq=circle, **options)


@pytest.fixture
def solvers(monkeypatch):
    """A list that grows with each solver that is built."""
    built, wrap = [], compiled.unvarying
    monkeypatch.setattr(compiled, "unvarying", lambda solver: (built.append(solver), wrap(solver))[1])
    return built


class Body(NamedTuple):
    position: jax.Array
    mass: float


def test_pytrees_go_in_and_come_out_with_strict_promotion():
    goal = {"body": Body(np.array([[1.0, 2.0], [3.0, 4.0]]), 5.0), "pair": (6.0, np.array([7.0, 8.0]))}

    def fun(x):
        squares = jax.tree.map(lambda a, b: jnp.sum((a - b) ** 2), x, goal)
        return sum(jax.tree.leaves(squares)) / 2, {"squares": squares, "count": 3}

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        result = jaxsqp.minimize(
            fun,
            {"body": Body([[0, 0], [0, 0]], 0), "pair": (np.float32(0), np.zeros(2))},
            eq=lambda x: {"row": x["body"].position[0], "none": ()},
            ineq=lambda x: [x["body"].mass - 1, x["pair"][0] - 10],
            bounds=({"body": None, "pair": (None, [9, None])}, {"body": Body(3.5, None), "pair": None}),
            has_aux=True,
            history=True,
        )
    close = lambda found, expected: chex.assert_trees_all_close(found, expected, atol=1e-9)
    like = lambda position, mass, pair: {"body": Body(np.array(position), mass), "pair": (pair[0], np.array(pair[1]))}
    assert result.success
    close(result.x, like([[0, 0], [3, 3.5]], 1, (6, [9, 8])))
    close(result.multipliers.eq, {"row": np.array([1, 2]), "none": ()})
    close(result.multipliers.ineq, [4, 0])
    close(result.multipliers.lower, like([[0, 0], [0, 0]], 0, (0, [2, 0])))
    close(result.multipliers.upper, like([[0, 0], [0, 0.5]], 0, (0, [0, 0])))
    close(result.aux, {"squares": {"body": Body(5.25, 16), "pair": (0, 4)}, "count": 3})
    close(result.fun, 12.625)
    close(jax.tree.map(lambda path: path[result.stats.n_iter], result.history.x), result.x)


@pytest.mark.parametrize("x0", [[1, 0], [1.0, 0.5], np.array([1, 2]), jnp.array([1, 2]), np.array([True, False])])
def test_lists_and_integers_are_ordinary_starts(x0):
    result = project(x0=x0)
    assert result.x.dtype == np.float64
    assert_allclose(result.x, [0.6, 0.8], atol=1e-8)
    assert_allclose(result.multipliers.eq, 4, atol=1e-7)


def test_a_scalar_start_outside_the_bounds_and_constraints_that_constrain_nothing():
    result = jaxsqp.minimize(
        lambda x, shift: (jnp.sqrt(x) - shift) ** 2,
        -7,
        3,
        eq=lambda x, _: (),
        ineq=lambda x, _: jnp.zeros(0),
        constraints=[Constraint(lambda x, _: x), Constraint(lambda x, _: [], 0), LinearConstraint(np.zeros((0, 1)), 0)],
        bounds=(0, 4),
    )
    assert result.success and result.x.shape == () and result.x == 4
    assert_allclose(result.multipliers.upper, 0.5)
    assert result.multipliers.ineq.shape == (0,) and result.multipliers.constraints[0] == 0


def stated(low, high, level, matrix):
    """The target (3, −3, 0.5, 4, 0), with one limit of each kind in its way."""
    constraints = {
        "box": Constraint(lambda x: {"first": x[0], "next": x[1:3]}, low, {"first": high, "next": [np.inf, 2]}),
        "level": Constraint(lambda x: x[3], level, level),
        "linear": LinearConstraint(matrix, [2, None], [None, 9]),
    }
    fun = lambda x: jnp.sum((x - np.array([3, -3, 0.5, 4, 0])) ** 2) / 2
    return jaxsqp.minimize(fun, np.zeros(5), constraints=constraints)


ROWS = np.array([[0, 0, 0, 0, 2], [1, 1, 1, 1, 1]])


def test_two_sided_and_linear_constraints_have_signed_multipliers():
    result = stated(-1, 1, 2, scipy.sparse.csr_matrix(ROWS))
    assert_allclose(result.x, [1, -1, 0.5, 2, 1], atol=1e-9)
    expected = {"box": {"first": 2, "next": np.array([-2, 0])}, "level": 2, "linear": np.array([-0.5, 0])}
    chex.assert_trees_all_close(result.multipliers.constraints, expected, atol=1e-9)
    assert result.multipliers.eq is None and result.multipliers.ineq is None


def test_traced_limits_may_turn_out_infinite_equal_or_crossed():
    low, high = np.array([-1, -np.inf, 1, 2, np.nan]), np.array([1, np.inf, 1, 1, 1])
    result = jax.jit(jax.vmap(stated, (0, 0, None, None)))(low, high, 2.0, ROWS)
    assert result.status.tolist() == [Status.CONVERGED] * 3 + [Status.INVALID_INPUT] * 2
    assert_allclose(result.x[:3], [[1, -1, 0.5, 2, 1], [3, -3, 0.5, 2, 1], [1, 1, 1, 2, 1]], atol=1e-9)
    assert_allclose(result.multipliers.constraints["box"]["first"][:3], [2, 0, 2], atol=1e-9)
    assert_allclose(result.multipliers.constraints["box"]["next"][:3], [[-2, 0], [0, 0], [-4, -0.5]], atol=1e-9)


def test_a_second_call_traces_nothing(solvers):
    chex.clear_trace_counter()
    fun = chex.assert_max_traces(lambda x, target: distance(x, target), n=1)
    eq = chex.assert_max_traces(lambda x, target: circle(x, target), n=1)
    jaxsqp.minimize(fun, START, (TARGET,), eq=eq)
    before = len(solvers)
    result = jaxsqp.minimize(fun, 2 * START, (-TARGET,), eq=eq)
    assert len(solvers) == before
    assert_allclose(result.x, [-0.6, -0.8], atol=1e-8)


def around(target):
    return jaxsqp.minimize(lambda x: jnp.sum((x - target) ** 2), START, eq=lambda x: x @ x - 1)


def test_a_fresh_closure_over_new_arrays_compiles_nothing(solvers):
    around(TARGET)
    before = len(solvers)
    assert_allclose(around(jnp.array([-4.0, 3.0])).x, [-0.8, 0.6], atol=1e-8)
    assert len(solvers) == before


def test_closures_under_nested_vmaps():
    targets = np.random.default_rng(0).normal(size=(2, 3, 2))
    result = jax.vmap(jax.vmap(around), 1, 1)(targets)
    assert result.success.all() and result.message.shape == (2, 3)
    assert_allclose(result.x, targets / np.linalg.norm(targets, axis=-1, keepdims=True), atol=1e-7)


def test_args_may_hold_text_functions_and_objects_that_change(solvers):
    @dataclasses.dataclass(eq=False)
    class Settings:
        target: np.ndarray

    def fun(x, mode, loss, settings, unused_key):
        return loss(x, settings.target) if mode == "near" else 0.0

    settings = Settings(TARGET.copy())
    solve = lambda: jaxsqp.minimize(fun, START, ("near", distance, settings, jax.random.key(0))).x
    assert_allclose(solve(), TARGET)
    before = len(solvers)
    settings.target[0] = -5
    assert_allclose(solve(), [-5, 4])
    assert len(solvers) == before


def test_an_integer_in_args_is_traced_unless_its_value_is_needed(solvers):
    scaled = lambda x, k: jnp.sum((x - k) ** 2)
    sliced = lambda x, k: jnp.sum((x[:k] - 1) ** 2) + jnp.sum(x[k:] ** 2)
    before = len(solvers)
    assert [jaxsqp.minimize(scaled, START, k).x.round(9).tolist() for k in (1, 2)] == [[1, 1], [2, 2]]
    assert len(solvers) == before + 1
    assert [jaxsqp.minimize(sliced, START, k).x.round(9).tolist() for k in (1, 2, 1)] == [[1, 0], [1, 1], [1, 0]]
    assert len(solvers) == before + 3


def float_types(tree):
    return {leaf.dtype for leaf in jax.tree.leaves(tree) if jnp.issubdtype(leaf.dtype, jnp.floating)}


@pytest.mark.parametrize("x64", [True, False])
def test_the_solve_runs_in_the_dtype_of_x0(x64):
    with jax.enable_x64(x64):
        result = project(x0=START.astype(np.float32), bounds=(-1e100, [1, 0.7]), history=True)
    assert result.success and float_types(result) == {np.dtype(np.float32)}
    assert_allclose(result.x, [0.51**0.5, 0.7], atol=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_runs_under_jit_vmap_and_grad_with_a_history_in_strict_float32(method):
    """Two variables are projected on a circle. The third stops at 1, on an inequality or else an equality."""
    start, targets = np.float32([1, 0.5, 2]), np.float32([[3, 4, 0], [4, -3, 0]])
    ring, wall = lambda x, _: x[:2] @ x[:2] - 1, lambda x, _: 1 - x[2] ** 3
    limits = {"eq": lambda *point: [ring(*point), wall(*point)]}
    if METHODS[method].takes_inequalities:
        limits = {"eq": ring, "ineq": wall, "bounds": (-5, 5)}

    def solve(target):
        result = jaxsqp.minimize(distance, start, (target,), method=method, history=True, **limits)
        return result.x[0] + result.x[2], result

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        slopes, batch = jax.jit(jax.vmap(jax.grad(solve, has_aux=True)))(targets)
    assert batch.success.all(), batch.message
    assert float_types((slopes, batch)) == {np.dtype(np.float32)}
    assert_allclose(batch.x, targets / 5 + np.float32([0, 0, 1]), atol=1e-3)
    assert_allclose(slopes, np.array([[16, -12, 0], [9, 12, 0]]) / 125, atol=1e-3)

    result = jax.tree.map(lambda leaf: leaf[0], jax.device_get(batch))
    history, steps = result.history, result.stats.n_iter
    assert history.info and {len(column) for column in jax.tree.leaves(history)} == {1001}
    assert_array_equal(history.x[[0, steps]], [start, result.x])
    assert history.fun[steps] == result.fun and history.feasibility[steps] == result.residuals.feasibility
    assert (history.step_size[:steps] > 0).all() and np.isnan(history.fun[steps + 1 :]).all()


@pytest.mark.parametrize("hessian", ["exact", "bfgs"])
def test_a_scan_hands_on_its_warm_start(hessian):
    options = {"eq": circle, "bounds": (None, [0.9, 2]), "method": SQP(hessian=hessian)}
    angles = np.array([1.0, 1.0, 1.01, 0.2, 0.2])
    targets = 5 * np.stack([np.cos(angles), np.sin(angles)], axis=1)

    def step(carry, target):
        result = jaxsqp.minimize(distance, carry[0], (target,), warm_start=carry[1], **options)
        return (result.x, result.warm_start), result

    _, results = lax.scan(step, (START, jaxsqp.cold_start(distance, START, (TARGET,), **options)), targets)
    assert results.success.all()
    assert_allclose(results.x[:, 0], np.minimum(np.cos(angles), 0.9), atol=1e-7)
    steps = results.stats.n_iter
    assert steps[1] == steps[4] == 0 and steps[2] < steps[0]


def test_a_warm_start_may_be_partial_or_nonsense():
    solve = lambda eq: project(x0=[0.6, 0.8], warm_start=WarmStart(Multipliers(eq=eq)))
    assert solve(4).stats.n_iter == 0
    for guess in (None, np.nan, -1e6):
        assert_allclose(solve(guess).multipliers.eq, 4, atol=1e-7)


def test_counts_are_true():
    calls = {"value": 0, "slope": 0}

    def note(kind):
        jax.debug.callback(lambda: calls.update({kind: calls[kind] + 1}))

    @jax.custom_jvp
    def rosenbrock(x):
        note("value")
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    @rosenbrock.defjvp
    def _(primals, tangents):
        note("slope")
        return jax.jvp(lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, primals, tangents)

    result = jaxsqp.minimize(rosenbrock, [-1.2, 1], ineq=lambda x: x @ x - 1)
    jax.effects_barrier()
    stats = result.stats
    assert result.success and stats.n_fun > stats.n_iter > 5 and stats.n_qp >= stats.n_iter
    assert calls == {"value": stats.n_fun, "slope": stats.n_grad + stats.n_hess}


def test_rows_with_bad_values_fail_alone():
    def solve(x0, lower, tol, size):
        return project(x0=x0, bounds=(lower, 2), tol=tol, scale=Scale(x=size))

    good = (START, -2.0, 1e-8, 1.0)
    flaws = [(0, [np.nan, 1]), (0, [1, np.inf]), (1, 3.0), (1, np.nan), (2, -1.0), (2, np.nan), (3, -1.0)]
    rows = [good, *((*good[:at], value, *good[at + 1 :]) for at, value in flaws), good]
    result = jax.vmap(solve)(*map(np.array, zip(*rows, strict=True)))
    assert result.status.tolist() == [Status.CONVERGED, *[Status.INVALID_INPUT] * len(flaws), Status.CONVERGED]
    assert_allclose(result.x[np.array([0, -1])], [[0.6, 0.8]] * 2, atol=1e-8)
    assert "x0" in result.message[1] and not result.stats.n_iter[1:-1].any()


def test_throw_raises_with_the_result():
    assert project(throw=True).success
    with pytest.raises(SolveError, match="NaN") as caught:
        project(x0=[np.nan, 1], throw=True)
    assert caught.value.result.status == Status.INVALID_INPUT


@pytest.mark.parametrize(
    ("transform", "shape", "words"),
    [(jax.jit, (2,), "Not solved"), (lambda f: jax.jit(jax.vmap(f)), (3, 2), r"1 of 3 solves failed. Row \[2\]")],
    ids=["jit", "vmap"],
)
def test_throw_raises_under_a_trace_that_uses_only_x(transform, shape, words):
    solve, x0 = transform(lambda x0: project(x0=x0, throw=True).x), np.ones(shape)
    assert_allclose(solve(x0), np.broadcast_to([0.6, 0.8], shape), atol=1e-8)
    x0.flat[-1] = np.nan
    with pytest.raises(Exception, match=words):
        solve(x0).block_until_ready()


def test_throw_raises_under_grad():
    slope = jax.jit(jax.grad(lambda target, x0: project(target, x0, throw=True).fun))
    assert_allclose(slope(TARGET, START), [4.8, 6.4])
    with pytest.raises(Exception, match="Not solved"):
        slope(TARGET, START * np.nan).block_until_ready()


def test_importing_changes_no_setting_and_loads_no_extra():
    program = (
        "import os, sys, jax; before = dict(jax.config.values), dict(os.environ); import jaxsqp\n"
        "assert before[0].items() <= jax.config.values.items() and before[1] == dict(os.environ)\n"
        "assert 'matplotlib' not in sys.modules\n"
        # This is refused once a backend has started.
        "jax.config.update('jax_num_cpu_devices', 2)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
