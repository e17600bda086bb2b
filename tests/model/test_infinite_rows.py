"""An inequality whose value is −∞ holds. +∞ and NaN do not, and neither does an infinite equality."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsqp
import jaxsqp.scipy
from jaxsqp import Status, control

CAPS = np.array([1, np.inf, 3])
# Far off, so that a row which kept its slope would hold the variable back.
TARGET = 5000.0
ANSWER = np.minimum(CAPS, TARGET)


def distance(x, *_):
    return jnp.sum((x - TARGET) ** 2)


def excess(x, caps):
    return x - caps


def solve(caps, **options):
    return jaxsqp.minimize(distance, np.zeros(caps.size), caps, ineq=excess, **options)


@pytest.mark.parametrize(
    ("method", "copies"),
    [("sqp", 1), ("sqp", 10), ("interior-point", 1), ("auto", 40), ("he-diao-gao", 1), ("tzallas-rustem", 1)],
)
def test_the_row_holds_and_has_no_multiplier(method, copies):
    result = solve(np.tile(CAPS, copies), method=method)
    assert result.success and result.residuals.feasibility <= 1e-8
    assert_allclose(result.x, np.tile(ANSWER, copies), rtol=1e-7)
    assert_allclose(result.multipliers.ineq, np.tile(2 * (TARGET - ANSWER), copies), rtol=1e-7, atol=1e-4)


def test_each_row_of_a_batch_has_its_own_verdict():
    results = jax.jit(jax.vmap(solve))(np.array([CAPS, [1, 2, 3], [1, -np.inf, 3], [1, np.nan, 3]]))
    assert list(results.status) == [Status.CONVERGED, Status.CONVERGED, Status.NONFINITE, Status.NONFINITE]
    assert_allclose(results.x[:2], [ANSWER, [1, 2, 3]])
    assert all("The value of ineq[1] is not finite" in message for message in results.message[2:])


def test_only_the_side_without_a_limit_holds():
    room = jaxsqp.Constraint(lambda x: CAPS - x, lower=0)
    assert_allclose(jaxsqp.minimize(distance, np.zeros(3), constraints=room).x, ANSWER)
    assert jaxsqp.minimize(distance, np.zeros(3), eq=lambda x: x - CAPS).status == Status.NONFINITE


def test_a_row_that_is_infinite_only_at_the_start_is_kept():
    result = jaxsqp.minimize(distance, np.zeros(2), ineq=lambda x: jnp.log(x) - 1, bounds=(0, None))
    assert result.success
    assert_allclose(result.x, np.e)


@pytest.mark.parametrize("copies", [1, 40])
def test_a_solution_has_its_derivative(copies):
    slopes = jax.grad(lambda caps: solve(caps).x.sum())(np.tile(CAPS, copies))
    assert_allclose(slopes, np.tile([1, 0, 1], copies), atol=1e-8)


def test_the_slope_may_be_infinite_too():
    def fit(target):
        return jaxsqp.least_squares(
            lambda x: jnp.append(x - target, x - target - 2),
            np.ones(3),
            ineq=lambda x: x - CAPS * x[0] / 2 - 1,
            bounds=(0.1, None),
            covariance=True,
        )

    result, change = jax.jvp(fit, (50.0,), (1.0,))
    assert_allclose(result.x, [2, 51, 4])
    assert_allclose(change.x, [0, 1, 0], atol=1e-8)
    assert result.standard_errors[0] == 0 < result.standard_errors[1] < np.inf


@pytest.mark.parametrize(("method", "copies"), [("sqp", 1), ("interior-point", 1), ("interior-point", 20)])
def test_its_curvature_may_be_nan_beside_that_of_the_objective_and_another_row(method, copies):
    caps = np.tile([0.5, np.inf], copies)

    def solve(radius):
        ineq = lambda x: jnp.append(jnp.log(x / caps), x @ x - copies * radius**2)
        fun = lambda x: jnp.sum((x - 3) ** 2)
        return jaxsqp.minimize(fun, np.full(caps.size, 0.1), ineq=ineq, bounds=(1e-3, None), method=method)

    results = jax.vmap(solve)(np.array([1.3, 10]))
    assert results.success.all() and results.stats.n_iter.max() < 30
    assert_allclose(results.x, np.tile([[0.5, 1.2], [0.5, 3]], copies), rtol=1e-7)


def test_a_limit_may_be_lifted_at_some_steps():
    problem = control.Problem(
        lambda x, u, _: x + u, lambda x, u, _: (u - 50) ** 2, 3, ineq=lambda x, u, cap: u - cap, control=0.0
    )
    assert_allclose(problem.solve(0.0, control.PerStep(CAPS)).x["control"], [1, 50, 3])


@pytest.mark.parametrize(("trace", "jac"), [(True, None), (False, None), (False, lambda x: -np.eye(3))])
def test_it_holds_through_scipys_interface(trace, jac):
    room = {"type": "ineq", "fun": lambda x: CAPS - x, "jac": jac}
    result = jaxsqp.scipy.minimize(
        lambda x: ((x - TARGET) ** 2).sum(), np.zeros(3), constraints=room, options={"trace": trace}
    )
    assert result.success and result.traced == trace
    assert_allclose(result.x, ANSWER, rtol=1e-6)
