"""Derivatives where the KKT system is singular, indefinite or badly scaled."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsqp
from jaxsqp.execution.layout import lay_out
from jaxsqp.model.assembly import assemble
from jaxsqp.sensitivity import dense

N, M = 4, 3


def quadratic(x, P, q):
    return x @ P @ x / 2 + q @ x


@jax.jit
def _derivatives(data, change):
    def outputs(data):
        P, q, A, limits, box = data
        result = jaxsqp.minimize(
            quadratic, jnp.zeros(N), (P, q), constraints=jaxsqp.LinearConstraint(A, *limits), bounds=tuple(box)
        )
        found = result.multipliers
        return dict(x=result.x, fun=result.fun, y=found.constraints, lower=found.lower, upper=found.upper), result

    _, along, result = jax.linearize(outputs, data, has_aux=True)
    forward = along(change)
    weights = jax.tree.map(lambda leaf: 1 + jnp.arange(leaf.size).reshape(leaf.shape) / 3, forward)
    (reverse,) = jax.linear_transpose(along, data)(weights)
    pairs = (weights, forward), (reverse, change)
    return result.success, forward, [sum(jax.tree.leaves(jax.tree.map(jnp.vdot, *pair))) for pair in pairs]


def _arrays(free, P=0.0, q=0.0, A=(), low=(), high=(), lower=None, upper=None):
    def padded(values, missing):
        return np.array([*values, *[missing] * (M - len(values))], float)

    box = [
        np.broadcast_to(missing if given is None else given, N) for given, missing in ((lower, -free), (upper, free))
    ]
    limits = np.array([padded(low, -free), padded(high, free)])
    return np.eye(N) * np.asarray(P), np.zeros(N) + q, padded(A, np.zeros(N)), limits, np.array(box, float)


def slopes(change, P=1.0, **problem):
    """The derivative of one small QP's solution along `change`, on which both modes must agree."""
    success, forward, products = _derivatives(_arrays(np.inf, P, **problem), _arrays(0.0, **change))
    assert success
    assert_allclose(*products, rtol=1e-7, atol=1e-12)
    return forward


ONES, FIRST, SECOND = np.ones(N), *np.eye(N)[:2]


@pytest.mark.parametrize("factor", [1.0, 2.0, 1e8, 1e-8])
@pytest.mark.parametrize("equality", [True, False])
def test_duplicates_share_the_multipliers_derivative_with_the_least_norm(factor, equality):
    """With x₁ + … + x₄ = s held, the multiplier of s changes by −ds/4."""
    rows = np.array([1.0, factor])
    sides = dict(low=rows, high=rows) if equality else dict(high=rows)
    found = slopes(sides, q=-1.0, A=np.outer(rows, ONES), **sides)
    assert_allclose(found["x"], 0.25, rtol=1e-9)
    assert_allclose(found["fun"], -0.75, rtol=1e-9)
    assert_allclose(found["y"][:2], -0.25 * rows / (rows @ rows), rtol=1e-7, atol=1e-12 / max(1, factor))


def test_a_row_that_is_the_sum_of_two_others():
    A, b = np.array([FIRST, SECOND, FIRST + SECOND]), np.array([1.0, 2.0, 3.0])
    found = slopes(dict(low=b, high=b), A=A, low=b, high=b)
    assert_allclose(found["x"], [1, 2, 0, 0], atol=1e-12)
    assert_allclose(found["y"], np.linalg.pinv(A.T) @ -np.array([1, 2, 0, 0]), atol=1e-12)


def test_a_bound_that_repeats_an_inequality():
    found = slopes(dict(high=[1.0], upper=1.0), q=-3 * FIRST, A=[FIRST], high=[1.0], upper=1.0)
    assert_allclose(found["x"], FIRST, atol=1e-12)
    assert_allclose([found["y"][0], found["upper"][0]], -0.5)


def test_of_two_limits_that_tie_one_is_followed():
    found = slopes(dict(high=[1.0, 0.0]), q=-3 * FIRST, A=[FIRST, FIRST], high=[1.0, 1.0])
    assert found["x"][0] in (0, 1)


@pytest.mark.parametrize("pull", [-3.0, -0.3, 3.0])
def test_a_fixed_variable_follows_its_bound_exactly(pull):
    """Also where it would sit there by itself, and its multiplier is zero."""
    lower, upper = np.array([0.3, -9, -9, -9]), np.array([0.3, 9, 9, 9])
    found = slopes(dict(lower=0.7, upper=0.7, q=1.0), q=pull * FIRST, lower=lower, upper=upper)
    assert found["x"][0] == 0.7
    assert_allclose(found["x"][1:], -1)
    assert_allclose(found["upper"][0] - found["lower"][0], -1.7)


def test_an_equality_with_a_zero_multiplier_still_holds():
    found = slopes(dict(q=FIRST), A=[FIRST], low=[0.0], high=[0.0])
    assert_array_equal(found["x"], 0)
    assert_allclose(found["y"][0], -1)


@pytest.mark.parametrize("limit", [dict(lower=0.0), dict(A=[ONES], high=[0.0])])
def test_a_weakly_active_constraint_is_taken_as_inactive(limit):
    found = slopes(dict(q=-1.0, lower=5.0, high=[5.0]), **limit)
    assert_allclose(found["x"], 1)
    assert not (found["y"].any() or found["lower"].any())


def test_inactive_and_infinite_limits_contribute_exactly_zero():
    change = dict(A=np.ones((M, N)), low=[1, 2, 3], high=[4, 5, 6], lower=1.0, upper=2.0)
    found = slopes(change, q=-1.0, A=[FIRST, SECOND], low=[0.0], high=[1 + 1e-6], upper=[np.inf, np.inf, 2, 2])
    assert not any(leaf.any() for leaf in found.values())


@pytest.mark.parametrize("P", [0.0, [1.0, 1.0, 0.0, 0.0]])
def test_a_solution_that_is_not_isolated(P):
    """Only x₃ + x₄ is determined, with the multiplier 2."""
    row = np.array([0.0, 0.0, 1.0, 1.0])
    found = slopes(dict(high=[1.0]), P=P, q=-2 * row, A=[row], high=[1.0], lower=-5.0, upper=5.0)
    assert_allclose(found["fun"], -2)
    assert np.abs(found["x"]).max() <= 1
    assert_allclose(row @ found["x"], 1)


@pytest.mark.parametrize("of_objective", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize("of_constraint", [1e-8, 1.0, 1e8])
def test_the_scaling_of_the_functions_does_not_matter(of_objective, of_constraint):
    problem = dict(A=[of_constraint * ONES, FIRST - SECOND], high=[of_constraint, 0.0], lower=[-9, -9, -9, 0.5])
    found = slopes(dict(high=[of_constraint]), P=of_objective, q=-of_objective * (1 + FIRST), **problem)
    assert_allclose(found["x"], [1 / 3, 1 / 3, 1 / 3, 0], atol=1e-9)
    assert_allclose(found["y"][0] * of_constraint / of_objective, -1 / 3)


def test_constraints_that_are_dependent_only_where_they_hold():
    """A solve ends a little off the circle, where the two normals differ by as little. The radius grows from 2."""
    x, twice = jnp.array([1.2, 1.6]) * (1 + 1e-9), lambda x: (x @ x - 4) * jnp.array([1, 1 + x[0] ** 2])
    model, _, _, parameters, _ = assemble(lambda x: -3 * x[0] - 4 * x[1], x, (), twice, None, None, (), False, None)

    @jax.jit
    def slope(x):
        factors = dense.factorise(model, x, jnp.array([1.25, 0.0]), parameters, jnp.zeros((2, 2)))
        return dense.solve(factors, jnp.array([0, 0, 4, 4 * (1 + x[0] ** 2)]), transposed=False)[:2]

    assert_allclose(slope(x), [0.6, 0.8], atol=1e-6)


def test_an_infinite_hessian_leaves_the_derivative_of_fun():
    def solve(lower):
        result = jaxsqp.minimize(lambda x: x + x**1.5, 1.0, bounds=(lower, None), method=jaxsqp.SQP(hessian="bfgs"))
        return result.fun, result.x

    assert_allclose(jax.grad(solve, has_aux=True)(0.0), (1, 0))


# The factorisation alone, at points that no solve needs to find.
SIZE, ROWS, CASES = 7, 6, 300


def draw_system(generator, spread):
    """Equalities of random rank and a Hessian that may be indefinite or have no diagonal, scaled at random."""
    rank = generator.integers(0, ROWS + 1)
    independent = np.linalg.qr(generator.normal(size=(SIZE, SIZE)))[0][:rank]
    mixing = generator.integers(-2, 3, (ROWS, rank)) * (generator.random((ROWS, rank)) < 0.4)
    normals = generator.permutation(np.vstack([np.eye(rank), mixing[rank:]])) @ independent
    hessian = generator.normal(size=(SIZE, SIZE))
    hessian = [hessian @ hessian.T + np.eye(SIZE), hessian + hessian.T, np.triu(hessian, 1) + np.triu(hessian, 1).T]
    hessian = hessian[generator.integers(3)]
    step, multipliers = generator.normal(size=SIZE), normals @ generator.normal(size=SIZE)
    of_objective, of_rows = 10 ** generator.uniform(-spread, spread), 10 ** generator.uniform(-spread, spread, ROWS)
    right = np.hstack([of_objective * (hessian @ step + multipliers @ normals), of_rows * (normals @ step)])
    singular = np.linalg.svd(np.block([[hessian, independent.T], [independent, np.zeros((rank, rank))]]))[1]
    return (
        of_objective * hessian,
        of_rows[:, None] * normals,
        right,
        step,
        multipliers @ normals,
        singular[-1],
        of_objective,
    )


@functools.cache
def factorised_solve(dtype):
    def solve(hessian, normals, right):
        x, rows = jnp.zeros(SIZE, dtype), jaxsqp.LinearConstraint(normals, 0.0, 0.0)
        model, _, _, parameters, _ = assemble(quadratic, x, (hessian, x), None, None, None, rows, False, None)
        factors = dense.factorise(model, x, jnp.zeros(ROWS, dtype), parameters, parameters.limits)
        return dense.solve(factors, right, transposed=False)

    return jax.jit(jax.vmap(lay_out(solve, "auto")))


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-11), (np.float32, 1e-3)])
@pytest.mark.parametrize("spread", [0, 8])
def test_random_singular_systems(dtype, tolerance, spread):
    generator = np.random.default_rng(1)
    systems = [system for _ in range(CASES) if (system := draw_system(generator, spread))[5] > 0.05]
    hessian, normals, right, step, force, _, of_objective = map(np.array, zip(*systems, strict=True))
    answer = factorised_solve(dtype)(*(array.astype(dtype) for array in (hessian, normals, right)))
    assert answer.dtype == dtype
    multipliers = np.asarray(answer[:, SIZE:], float)
    assert_allclose(answer[:, :SIZE], step, atol=tolerance)
    assert_allclose(np.einsum("km,kmn->kn", multipliers, normals) / of_objective[:, None], force, atol=10 * tolerance)
    if not spread:
        least = np.einsum("kn,knm->km", force, np.linalg.pinv(normals, 1e-10))
        assert_allclose(multipliers, least, atol=10 * tolerance)
