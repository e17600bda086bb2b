"""What every method promises, for Hager's and for Garcia Palomares and Mangasarian's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bench.yardstick.hard_cases import CASES
from jaxsqp import SQP, GarciaMangasarian, LinearConstraint, Status, minimize
from tests.methods.papers.by_hand import rows_of
from tests.solver.cases import one_by_one

METHODS = ["hager", "garcia-mangasarian"]


@pytest.mark.parametrize("method", [*METHODS, GarciaMangasarian("finite-difference")])
def test_each_row_ends_for_its_own_reason_and_no_call_leaves_the_bounds(method):
    lower, upper, seen = np.array([-2.0, -0.1, 0.3]), np.array([2.0, 0.7, 0.3]), []

    def watch(points):
        seen.append(np.array(points))
        return np.zeros(points.shape[:-1])

    def fun(x, square, total, edge):
        # One call for the whole batch, where a debug callback would make one for each row.
        scalar = jax.ShapeDtypeStruct((), x.dtype)
        zero = jax.pure_callback(watch, scalar, jax.lax.stop_gradient(x), vmap_method="expand_dims")
        return jnp.where(x[0] > edge, jnp.nan, zero - x[0] - 3 * x[1])

    def solve(square, total, edge):
        return minimize(
            fun,
            jnp.array([0.5, 0.7, 0.3]),
            (square, total, edge),
            ineq=lambda x, square, *_: x[0] ** 2 + x[1] ** 2 - square,
            constraints=LinearConstraint(jnp.ones(3), total),
            bounds=(lower, upper),
            method=method,
        )

    cases = jnp.array([[1.49, -9, 9], [-1, -9, 9], [99, 5, 9], [1.49, -9, 0.75]])
    solved, curved, straight, beside_nan = rows_of(jax.vmap(solve)(*cases.T))
    assert solved.success and np.allclose(solved.x, [1, 0.7, 0.3])
    assert curved.status == Status.INFEASIBLE and curved.residuals.feasibility == pytest.approx(1, abs=1e-3)
    assert straight.status == Status.INFEASIBLE
    assert beside_nan.status in (Status.NONFINITE, Status.STALLED) and beside_nan.x[0] == pytest.approx(0.75, abs=1e-3)
    points = np.vstack(seen)
    assert len(points) > 50 and (points >= lower).all() and (points <= upper).all()


@pytest.mark.parametrize("method", [*METHODS, SQP(hessian="garcia-palomares")])
def test_a_peak_is_fitted_though_a_unit_step_would_land_on_a_plateau(method):
    hard = CASES["tiny objective, mixed scales"]
    spread = np.random.default_rng(0).uniform(-1, 1, (39, 3)) * [0.3, 0.1, 0.3]
    starts = hard.case.x0 * (1 + np.vstack([np.zeros(3), spread]))
    results = rows_of(one_by_one(lambda x0: minimize(hard.case.f, x0, method=method))(starts))
    fitted = [result.success and hard.reached(result.fun, 0.0) for result in results]
    # From a few starts the plateau is truly downhill.
    assert fitted[0] and sum(fitted) >= 34
