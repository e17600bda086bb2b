"""What `method="auto"` chooses, and that a program written for SQP notices no change."""

import functools
import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsqp
from jaxsqp import Status
from jaxsqp.compiler import program
from jaxsqp.derivatives import estimates
from jaxsqp.model.assembly import assemble
from jaxsqp.solver.choice import LARGEST_SHARE, LEAST_VARIABLES, Automatic, choose_method


def chain(x):
    return jnp.sum(jnp.cosh(x - 2)) + jnp.sum(jnp.diff(x) ** 2)


def pairs(x):
    return x[::2] ** 2 + x[1::2] ** 2 - 2


@pytest.mark.parametrize(
    ("fun", "size", "method"),
    [(chain, 20, "SQP"), (chain, 200, "InteriorPoint"), (lambda x: jnp.cosh(x.sum()), 200, "SQP")],
)
def test_explain_shows_the_choice(fun, size, method):
    assert type(jaxsqp.explain(fun, np.ones(size), ineq=pairs, presolve=False).method).__name__ == method


@pytest.mark.parametrize(
    ("fun", "size", "copies", "given", "method"),
    [
        (chain, 40, 20, "auto", "SQP"),
        (lambda x: chain(x) + jnp.sum(jnp.diff(x, 4) ** 2), 42, 1, "auto", "SQP"),
        (chain, 44, 1, "auto", "InteriorPoint"),
        (chain, 56, 8, "auto", "InteriorPoint"),
        (chain, 90, 1, "auto", "InteriorPoint"),
        (chain, 90, 1, Automatic(takeover=False), "SQP"),
        (lambda x: jnp.cosh(x.sum()), 90, 1, "auto", "SQP"),
    ],
)
def test_the_estimates_choose_above_forty_variables(fun, size, copies, given, method):
    ineq = lambda x: jnp.tile(pairs(x), copies)
    choice = choose_method(given, assemble(fun, np.ones(size), (), None, ineq, None, (), False, None).model)
    assert type(choice.method).__name__ == method
    assert [type(each.method).__name__ for each in choice.takeovers] == ["SQP"] * (method != "SQP")


def test_the_estimates_favour_every_sparse_problem_of_a_hundred_variables():
    for n, m in itertools.product((LEAST_VARIABLES, 300, 2000), (0, 50, 1000, 100_000)):
        entries = n + m + LARGEST_SHARE * n * (n + m)
        assert estimates.of_sparse_method(entries).cost < estimates.of_dense_method(n, m).cost


def test_the_history_and_the_warm_start_serve_either_method():
    solve = functools.partial(jaxsqp.minimize, chain, ineq=pairs, history=True, max_iter=50)
    result = solve(np.zeros(100))
    dense = jax.eval_shape(lambda x0: solve(x0, method="sqp"), np.zeros(100))
    assert result.success and set(dense.history.info) <= set(result.history.info)
    assert_allclose(result.x, 1, atol=1e-7)
    again = solve(result.x, warm_start=result.warm_start)
    assert again.success and again.stats.n_iter <= 1


@pytest.mark.parametrize("transform", [lambda solve: solve, jax.jit], ids=["eager", "jit"])
def test_sqp_takes_over_when_the_interior_point_method_fails(transform):
    """SQP needs one step for a quadratic program, and the interior-point method more than it is allowed."""
    target = np.linspace(-2, 2, 100)

    def solve(x0, method="auto"):
        return jaxsqp.minimize(lambda x: jnp.sum((x - target) ** 2), x0, bounds=(-1, 1), max_iter=3, method=method)

    result = transform(solve)(np.zeros(100))
    assert result.status == Status.CONVERGED and result.stats.n_qp > 3 >= result.stats.n_iter
    assert_allclose(result.x, np.clip(target, -1, 1), atol=1e-8)


def test_a_model_with_a_table_lookup_is_solved():
    """`jnp.interp` holds an operation that newer versions of JAX expand late."""
    knots = np.linspace(0, 4, 5)
    result = jaxsqp.minimize(lambda x: (jnp.interp(x, knots, knots**2) - 2.5) ** 2, 1.2)
    assert result.success
    assert_allclose(result.x, 1.5, atol=1e-7)


def valley(x):
    """Newton's method straightens about one variable in two steps."""
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2)


def test_under_jit_a_takeover_is_compiled_when_it_is_needed_and_goes_on_from_a_feasible_point(monkeypatch):
    built, build = [], program.build
    monkeypatch.setattr(program, "build", lambda *args, **options: built.append(args) or build(*args, **options))
    solve = jax.jit(lambda x0: jaxsqp.minimize(valley, x0, max_iter=500))
    assert solve(np.full(400, 1.01)).success and solve(np.full(400, np.nan)).status == Status.INVALID_INPUT
    assert len(built) == 1
    result = solve(np.zeros(400))
    assert result.success and result.stats.n_iter < 400 and len(built) == 2
    assert_allclose(result.x, 1, atol=1e-6)


def test_the_interior_point_method_and_its_takeover_are_written_out_for_a_gpu_with_no_callback():
    solve = jax.jit(jax.vmap(lambda x0: jaxsqp.minimize(chain, x0, eq=lambda x: jnp.diff(x**3), ineq=pairs).x))
    text = solve.trace(np.zeros((2, 100))).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text and "custom_call" not in text and re.search(r"tensor<(2x)?100x100xf64>", text)


@pytest.mark.parametrize(
    ("size", "ineq", "methods", "follows_infeasible"),
    [
        (100, pairs, ["SQP"], True),
        (400, pairs, ["SparseSQP", "SQP"], True),
        (2000, pairs, ["SparseSQP"], True),
        (2000, jnp.diff, ["SparseSQP"], False),
    ],
)
def test_a_failure_gets_a_bounded_amount_of_dense_work(size, ineq, methods, follows_infeasible):
    takeovers = choose_method(
        "auto", assemble(chain, np.ones(size), (), None, ineq, None, (), False, None).model
    ).takeovers
    assert [type(each.method).__name__ for each in takeovers] == methods
    assert takeovers[0].is_needed(Status.INFEASIBLE, 1) == follows_infeasible
    assert all(each.most_steps < 1000 and not each.is_needed(Status.INFEASIBLE, 1) for each in takeovers[1:])
    assert all(each.is_needed(Status.NONFINITE, 1) and not each.is_needed(Status.NONFINITE, 0) for each in takeovers)
