"""Every part of the package sees all of a jaxpr: inside high-level operations, and inside named tuples."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO, linalg
from numpy.testing import assert_allclose

import jaxsqp
from jaxsqp.arrays import seldom
from jaxsqp.compiler.rules.elementwise import ELEMENTWISE, WITH_PARAMETERS
from jaxsqp.derivatives.plan import Plan
from jaxsqp.frontend.traced import trace
from jaxsqp.jaxpr import primitives
from jaxsqp.jaxpr.walk import equations
from jaxsqp.jaxpr.work import work


def newton(f, y):
    return lax.while_loop(lambda y: jnp.abs(f(y)) > 1e-13, lambda y: y - f(y) / jax.grad(f)(y), y)


def root(x, solve=newton, tangent_solve=lambda g, b: b / g(1.0)):
    """The y with y³ + y = x."""
    return lax.custom_root(lambda y: y**3 + y - x, jnp.ones_like(x), solve, tangent_solve)


def traced(function, n):
    return trace("fun", function, np.ones(n))[0]


@pytest.mark.parametrize(
    ("function", "n"),
    [(jax.vmap(root), 200), (jax.vmap(root), 5000), (lambda x: jnp.ldexp(x, 3), 200), (lambda x: jnp.frexp(x)[0], 200)],
    ids=["custom_root", "large custom_root", "ldexp", "frexp"],
)
def test_an_entrywise_operation_has_diagonal_patterns(function, n):
    for pattern in Plan(traced(lambda x: function(x) ** 2, n)).patterns:
        assert pattern.rows.tolist() == pattern.columns.tolist() == list(range(n))


def test_a_loop_in_a_tangent_solve_leaves_forward_mode():
    def by_iteration(g, b):
        return lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] + (b - g(c[1])) / g(1.0)), (0, 0 * b))[1]

    result = jaxsqp.minimize(lambda x: (root(x, tangent_solve=by_iteration) - 2) ** 2, 8.0)
    assert result.success
    assert_allclose(result.x, 10, rtol=1e-6)


def on_host(value):
    return jax.pure_callback(np.asarray, jax.typeof(value), lax.stop_gradient(value), vmap_method="sequential")


@pytest.mark.parametrize(
    ("parts", "expected"),
    [
        ({}, False),
        ({"solve": lambda f, y: on_host(newton(f, y))}, True),
        ({"tangent_solve": lambda g, b: b / (g(1.0) * on_host(jnp.ones(())))}, True),
    ],
)
def test_a_callback_is_seen_wherever_it_is(parts, expected):
    """A takeover that holds one must not be deferred, since it would then be skipped."""
    assert traced(lambda x: root(x[0], **parts), 1).reaches_host == expected


MATRIX = np.eye(40) + 1


@pytest.mark.parametrize(
    "solve",
    [
        lambda b: jax.scipy.sparse.linalg.cg(lambda v: MATRIX @ v, b)[0],
        lambda b: lax.custom_root(lambda v: MATRIX @ v - b, b, lambda f, v: v - f(f(f(v))) / 41, lambda g, v: v),
    ],
    ids=["custom_linear_solve", "custom_root"],
)
def test_products_inside_a_solve_get_full_precision_and_are_counted(solve):
    jaxpr = traced(solve, 40).jaxpr
    precisions = {e.params["precision"] for e in equations(jaxpr) if e.primitive.name == "dot_general"}
    assert precisions == {(lax.Precision.HIGHEST,) * 2}
    assert work(jaxpr) > 5 * 40


def test_a_loop_that_seldom_repeats_counts_once():
    """Or a batch's chunks would be too short, since a whole solve lies within such a loop."""

    def loop(mark):
        return jax.make_jaxpr(lambda x: lax.while_loop(lambda x: mark(x[0] < 1), jnp.exp, x))(jnp.zeros(100))

    assert work(loop(seldom)) == work(loop(seldom), repeats=False) < work(loop(lambda test: test)) / 2


def test_a_transposed_sparse_matrix_stays_sparse_and_native():
    n, random = 150, np.random.default_rng(0)
    dense = random.normal(size=(n, 40)) * (random.random((n, 40)) < 0.03)
    matrix, x = BCOO.fromdense(dense), random.normal(size=n)
    function, constants = trace("eq", lambda x: matrix.T @ x, x)
    assert (Plan(function).patterns.jacobian.mask == (dense.T != 0)).all()
    assert_allclose(jax.jit(function)(constants, x), dense.T @ x, atol=1e-14)
    assert jaxsqp.explain(lambda y: jnp.sum((matrix.T @ (x * y)) ** 2), np.ones(1)).layout == "kernel"


def test_an_operation_without_a_batching_rule_takes_one_pass_at_a_time():
    columns, starts, goal = np.array([0, 1, 1, 2, 2], np.int32), np.array([0, 2, 4, 5], np.int32), np.arange(1.0, 4)

    def solution(diagonal):
        entries = jnp.ones(5).at[::2].set(diagonal)
        return linalg.spsolve(entries, columns, starts, np.array([4.0, 9.0, 12.0]))

    fun, ineq = lambda x: jnp.sum((solution(x) - goal) ** 2), lambda x: solution(x)[:2] - 5
    result = jaxsqp.minimize(fun, np.full(3, 3.0), ineq=ineq)
    assert result.success
    assert_allclose(result.x, [2, 3, 4], rtol=1e-6)


def test_native_code_has_every_formula():
    """An element may hold any of them, and must stay native."""
    copies = {"convert_element_type", "stop_gradient", "copy", "name"}
    assert primitives.FORMULAS - copies <= {*ELEMENTWISE, *WITH_PARAMETERS} <= primitives.ENTRYWISE
