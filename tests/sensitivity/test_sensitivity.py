"""Derivatives of regular solutions, against closed forms and central differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxsqp
from jaxsqp.jaxpr.walk import equations


def two_orders(function, inner, outer):
    """The value, the Jacobian by `inner`, and the second derivative by `outer`, from one solve."""

    def first(p):
        jacobian, value = inner(lambda p: (function(p),) * 2, has_aux=True)(p)
        return jacobian, (value, jacobian)

    def both(p):
        second, (value, jacobian) = outer(first, has_aux=True)(p)
        return value, jacobian, second

    return jax.jit(both)


def flattened(function, example):
    flat, unravel = ravel_pytree(example)
    return lambda p: ravel_pytree(function(unravel(p)))[0], flat


PROJECTIONS = dict(
    point=np.array([0.9, -0.7, 0.4]), lower=-0.5, upper=0.6, total=1.1, normal=np.array([1.0, -2.0, 0.5]), offset=0.3
)


def projections(p):
    """Three independent projections of one point, in one solve."""

    def distance(x, point):
        return sum(jnp.sum((part - point) ** 2) / 2 for part in x.values()), x["box"] * point

    result = jaxsqp.minimize(
        distance,
        dict.fromkeys(("box", "halfspace", "simplex"), np.zeros(3)),
        (p["point"],),
        bounds=(dict(box=p["lower"], halfspace=None, simplex=0), dict(box=p["upper"], halfspace=None, simplex=None)),
        constraints=[
            jaxsqp.Constraint(lambda x, _: x["simplex"].sum(), p["total"], p["total"]),
            jaxsqp.LinearConstraint(jnp.pad(p["normal"], 3), upper=p["offset"]),
        ],
        has_aux=True,
    )
    found = result.multipliers
    return (
        result.x,
        result.fun,
        result.aux,
        found.constraints,
        found.lower["box"],
        found.upper["box"],
        found.lower["simplex"],
    )


def projections_by_hand(p):
    point, normal = p["point"], p["normal"]
    box = jnp.clip(point, p["lower"], p["upper"])
    level = jnp.max((jnp.cumsum(jnp.sort(point)[::-1]) - p["total"]) / jnp.arange(1, 4))
    penalty = jnp.maximum(normal @ point - p["offset"], 0) / (normal @ normal)
    x = dict(box=box, halfspace=point - penalty * normal, simplex=jnp.maximum(point - level, 0))
    fun = sum(jnp.sum((part - point) ** 2) / 2 for part in x.values())
    gaps = p["lower"] - point, point - p["upper"], level - point
    return x, fun, box * point, [level, penalty], *(jnp.maximum(gap, 0) for gap in gaps)


PROGRAM = dict(
    P=np.array([[3.0, 0.5, 0.2], [0.1, 2.0, 0.3], [0.0, 0.4, 1.0]]),
    q=np.array([-4.0, 1.0, 0.5]),
    A=np.array([[1.0, 1.0, 1.0]]),
    b=np.array([0.5]),
    G=np.array([[1.0, -0.5, 0.2], [0.0, 1.0, 0.0]]),
    h=np.array([0.4, 9.0]),
)


def program(p):
    result = jaxsqp.solve_qp(p["P"], p["q"], eq=(p["A"], p["b"]), ineq=(p["G"], p["h"]))
    return result.x, result.fun, result.multipliers.eq, result.multipliers.ineq


def program_by_hand(p):
    """The first inequality is active and the second is not."""
    hessian, normals = (p["P"] + p["P"].T) / 2, jnp.vstack([p["A"], p["G"][:1]])
    matrix = jnp.block([[hessian, normals.T], [normals, jnp.zeros((2, 2))]])
    x, multipliers = jnp.split(jnp.linalg.solve(matrix, jnp.hstack([-p["q"], p["b"], p["h"][0]])), [3])
    return x, x @ hessian @ x / 2 + p["q"] @ x, multipliers, 0.0


EXAMPLES = {projections_by_hand: PROJECTIONS, program_by_hand: PROGRAM}


@functools.cache
def closed_forms(by_hand):
    function, p = flattened(by_hand, EXAMPLES[by_hand])
    return two_orders(function, jax.jacfwd, jax.jacfwd)(p)


@pytest.mark.parametrize(
    ("solved", "by_hand", "inner", "outer"),
    [
        (projections, projections_by_hand, jax.jacrev, jax.jacfwd),
        (projections, projections_by_hand, jax.jacfwd, jax.jacrev),
        (program, program_by_hand, jax.jacrev, jax.jacrev),
        (program, program_by_hand, jax.jacfwd, jax.jacfwd),
    ],
)
def test_closed_forms_to_second_order(solved, by_hand, inner, outer):
    function, p = flattened(solved, EXAMPLES[by_hand])
    expected = closed_forms(by_hand)
    assert np.abs(expected[2]).max() > 0.1
    for found, wanted in zip(two_orders(function, inner, outer)(p), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-7)


N, ROWS = 5, 200


def draw_nonconvex(generator):
    def normal(*shape):
        return generator.normal(size=(ROWS, *shape))

    def between(low, high, *shape):
        return generator.uniform(low, high, (ROWS, *shape))

    return dict(
        Q=normal(N, N),
        q=2 * normal(N),
        A=normal(N),
        G=normal(2, N),
        ring=np.stack([between(0.5, 1.5), between(2, 4)], axis=1),
        box=np.stack([between(-1.5, -0.5, N), between(0.5, 1.5, N)], axis=1),
    )


def nonconvex(p, x0):
    """The quasi-Newton matrix that finds this solution has no part in its derivative."""
    return jaxsqp.minimize(
        lambda x: x @ p["Q"] @ x / 2 + p["q"] @ jnp.sin(x) + jnp.sum(x**4) / 4,
        x0,
        eq=lambda x: p["A"] @ x + 0.3 * x[0] * x[1],
        ineq=lambda x: jnp.tanh(p["G"] @ x) - 0.5,
        constraints=jaxsqp.Constraint(lambda x: x @ x, *p["ring"]),
        bounds=tuple(p["box"]),
        method=jaxsqp.SQP(hessian="bfgs"),
        tol=1e-11,
    )


@pytest.fixture(scope="module")
def random_problems():
    """Each row's outputs and their derivative along a direction, the same by differences, and the gradient of fun."""
    generator = np.random.default_rng(0)
    p = draw_nonconvex(generator)
    direction = jax.tree.map(lambda leaf: generator.normal(size=leaf.shape), p)

    @jax.jit
    @jax.vmap
    def differentiate(p, x0, direction):
        def outputs(p):
            result = nonconvex(p, x0)
            return ravel_pytree((result.fun, result.x, result.multipliers))[0], result

        values, along, result = jax.linearize(outputs, p, has_aux=True)
        (gradient,) = jax.linear_transpose(along, p)(jnp.eye(values.size)[0])
        return result, values, along(direction), gradient

    result, _, slopes, gradient = differentiate(p, generator.uniform(-1, 1, (ROWS, N)), direction)
    moved = (jax.tree.map(lambda a, b, step=step: a + step * b, p, direction) for step in (1e-6, -1e-6))
    (above, high, *_), (below, low, *_) = (differentiate(each, result.x, direction) for each in moved)
    # A row whose active set changes within the step has no central difference.
    smooth = np.all((high == 0) == (low == 0), axis=1) & result.success & above.success & below.success
    return jax.tree.map(lambda leaf: np.asarray(leaf)[smooth], (result, slopes, (high - low) / 2e-6, gradient))


def test_random_nonconvex_problems_agree_with_central_differences(random_problems):
    result, slopes, differences, _ = random_problems
    found = result.multipliers
    assert len(slopes) >= 0.9 * ROWS
    for active in (found.ineq > 0, found.lower > 0, found.upper > 0, found.constraints > 0, found.constraints < 0):
        assert active.sum() >= 5
    error = np.abs(slopes - differences).max(axis=1) / np.maximum(1, np.abs(differences).max(axis=1))
    assert error.max() < 1e-3
    assert np.median(error) < 1e-5


def test_the_derivative_in_a_limit_is_its_multiplier(random_problems):
    result, _, _, gradient = random_problems
    found = result.multipliers
    np.testing.assert_allclose(gradient["box"], np.stack([found.lower, -found.upper], axis=1), atol=1e-7)
    penalties = np.stack([-np.minimum(found.constraints, 0), -np.maximum(found.constraints, 0)], axis=1)
    np.testing.assert_allclose(gradient["ring"], penalties, atol=1e-7)


def test_an_inactive_constraint_contributes_exactly_zero(random_problems):
    result, _, _, gradient = random_problems
    assert not gradient["G"][result.multipliers.ineq == 0].any()


def on_circle(p, max_iter=None):
    return jaxsqp.minimize(lambda x: p @ x, jnp.ones(2), eq=lambda x: x @ x - 1, max_iter=max_iter).x


def test_one_factorisation_serves_a_jacobian_whatever_the_iterations():
    def staged(max_iter):
        jaxpr = jax.make_jaxpr(jax.jacfwd(lambda p: on_circle(p, max_iter)))(jnp.ones(2))
        calls = [e for e in equations(jaxpr) if e.primitive.name == "jaxsqp_solve"]
        return [len(e.params["axes"]) for e in calls], max(v.aval.size for e in equations(jaxpr) for v in e.outvars)

    (axes, few), (_, many) = staged(10), staged(10**6)
    assert axes[:2] == [0, 0] and set(axes[2:]) == {1}
    assert few == many


def test_the_gradient_of_a_large_batch_runs_in_kernels():
    p = np.random.default_rng(0).normal(size=(20_000, 2))
    lowered = jax.jit(jax.grad(lambda p: jax.vmap(on_circle)(p)[:, 0].sum())).lower(p)
    assert lowered.as_text().count("custom_call @jaxsqp_native") == 3
    expected = jax.grad(lambda p: -jnp.sum(p[:, 0] / jnp.linalg.norm(p, axis=1)))(p)
    np.testing.assert_allclose(lowered.compile()(p), expected, rtol=1e-5, atol=1e-5)
