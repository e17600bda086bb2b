"""Derivatives of solutions from the sparse KKT solver equal central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

from jaxsqp import InteriorPoint, LinearConstraint, minimize, solve_qp

N, STEP = 40, 1e-5
TARGET, WEIGHTS = np.sin(1.3 * np.arange(N)), np.cos(np.arange(N))
MATRIX = scipy.sparse.random(15, N, 0.15, "csr", random_state=1)
COO, CSR = BCOO.from_scipy_sparse(MATRIX), BCSR.from_scipy_sparse(MATRIX)


def nonlinear(p):
    """It has redundant equalities, a budget, active and slack inequalities and bounds, and a fixed variable."""
    budget, level, radius, lower, value = p[N:]
    fixed, curve = np.arange(N) == 7, lambda x: x[:10] + 0.3 * x[10:20] ** 2 - level
    return minimize(
        lambda x, target: jnp.sum((x - target) ** 2 + 0.1 * x**4) + 0.1 * jnp.sum(jnp.diff(x) ** 2),
        np.zeros(N),
        (p[:N],),
        eq=lambda x, _: (curve(x), 2 * curve(x)[:2], x.sum() - budget),
        ineq=lambda x, _: x[20:30] ** 2 + x[30:] ** 2 - radius,
        bounds=(jnp.where(fixed, value, lower), jnp.where(fixed, value, jnp.inf)),
        method=InteriorPoint(),
        tol=1e-11,
    )


def linear_constraint(p):
    rows = LinearConstraint(BCSR((p[2:], CSR.indices, CSR.indptr), shape=CSR.shape), -p[0], p[1])
    cost = lambda x: jnp.sum(jnp.cosh(x - TARGET))
    return minimize(cost, np.zeros(N), constraints=rows, method=InteriorPoint(), tol=1e-11)


def linear_program(p):
    rows = BCOO((p[N + 15 :], COO.indices), shape=COO.shape), p[N : N + 15]
    return solve_qp(scipy.sparse.csr_array((N, N)), p[:N], ineq=rows, bounds=(0, 1))


@pytest.mark.parametrize(
    ("solve", "point"),
    [
        (nonlinear, np.r_[TARGET, 1, 0.1, 0.5, -0.6, 0]),
        (linear_constraint, np.r_[0.1, 0.2, CSR.data]),
        (linear_program, np.r_[TARGET - 0.1, np.full(15, 0.5), COO.data]),
    ],
)
def test_both_modes_and_the_second_order(solve, point):
    def loss(p):
        result = solve(p)
        return result.x @ WEIGHTS + result.fun

    direction = np.random.default_rng(0).normal(size=point.size)
    run = jax.jit(lambda p: jax.jvp(jax.value_and_grad(loss), (p,), (direction,)))
    (_, gradient), (slope, curvature) = run(point)
    after, before = (run(point + step * direction)[0] for step in (STEP, -STEP))
    np.testing.assert_allclose([slope, gradient @ direction], (after[0] - before[0]) / (2 * STEP), rtol=1e-6)
    np.testing.assert_allclose(curvature, (after[1] - before[1]) / (2 * STEP), rtol=1e-5, atol=1e-5)
