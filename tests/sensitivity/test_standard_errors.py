"""`covariance="diagonal"` on sparse problems, against the dense formula Z(Z'AZ)⁻¹Z'."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxsqp
from jaxsqp import Status

CURVES = 70
T = np.linspace(0, 4, 8)
RNG = np.random.default_rng(0)
DATA = RNG.uniform(1, 3, (CURVES, 1)) * np.exp(-0.7 * T) + RNG.normal(0, 0.1, (CURVES, 1))
DATA += RNG.normal(0, 0.03, DATA.shape)
# The flat variables are the heights, the offsets, the rate and the gain.
HEIGHTS, OFFSETS, RATE, GAIN = slice(CURVES), slice(CURVES, 2 * CURVES), -2, -1
N = 2 * CURVES + 2
PLAIN = {"y": DATA, "floor": -np.inf, "prior": 1.0, "unit": 1.0, "total": 1e3, "ratio": 1e3}


def residual(x, case, m=jnp):
    """Without its prior, only the gain's products with the heights are determined."""
    curves = x[GAIN] * x[HEIGHTS, None] * m.exp(-x[RATE] * T / case["unit"]) + x[OFFSETS, None] * case["unit"]
    return m.append((curves - case["y"]).ravel(), case["prior"] * (x[GAIN] - 1))


def units(case):
    return jnp.ones(N).at[OFFSETS].set(1 / case["unit"]).at[RATE].set(case["unit"])


def statement(case):
    lower = jnp.full(N, -np.inf).at[OFFSETS].set(case["floor"])
    return {"x0": units(case), "args": (case,), "bounds": (lower, None), "covariance": "diagonal"}


def by_case(solve, cases, dtype=float):
    stacked = jax.tree.map(lambda *leaves: np.array(leaves, dtype), *(PLAIN | case for case in cases.values()))
    results = jax.device_get(jax.vmap(solve)(stacked))
    return {name: jax.tree.map(lambda leaf, row=row: leaf[row], results) for row, name in enumerate(cases)}


def jacobian(x, case):
    return np.stack([residual(x + 1e-30j * row, case, np).imag * 1e30 for row in np.eye(N)], axis=1)


def variances(matrix, normals):
    basis = scipy.linalg.null_space(np.vstack([np.zeros(N), *normals]))
    return np.diag(basis @ np.linalg.inv(basis.T @ matrix @ basis) @ basis.T), basis.shape[1]


def textbook(fit, case, normals=()):
    """The squared errors and the degrees of freedom."""
    matrix, residuals = jacobian(fit.x, case), residual(fit.x, case, np)
    values, rank = variances(matrix.T @ matrix, normals)
    return values * (residuals @ residuals) / (residuals.size - rank), residuals.size - rank


def on_floor(x):
    return np.eye(N)[OFFSETS][x[OFFSETS] < 1e-6]


CASES = {
    "plain": {},
    "bounds": {"floor": 0.0},
    "gauge": {"prior": 0.0},
    "units": {"unit": 1e7},
    "nan": {"y": np.where(T == 0, np.nan, DATA)},
}


@pytest.fixture(scope="module")
def fits():
    return by_case(lambda case: jaxsqp.least_squares(residual, **statement(case)), CASES)


@pytest.mark.parametrize("name", ["plain", "bounds"])
def test_a_fit_has_the_textbooks_errors(fits, name):
    fit, normals = fits[name], on_floor(fits[name].x) if name == "bounds" else ()
    expected, freedom = textbook(fit, PLAIN, normals)
    assert fit.success and fit.covariance is None and fit.degrees_of_freedom == freedom
    assert np.sum(fit.standard_errors == 0) == len(normals) and (name == "plain" or 0 < len(normals) < CURVES)
    np.testing.assert_allclose(fit.standard_errors**2, expected, rtol=1e-7, atol=1e-20)


def test_the_errors_follow_the_units(fits):
    errors = fits["units"].standard_errors / units(CASES["units"])
    np.testing.assert_allclose(errors, fits["plain"].standard_errors, rtol=1e-6)


def test_a_gauge_freedom_leaves_the_other_errors(fits):
    fit = pickle.loads(pickle.dumps(fits["gauge"]))
    expected, freedom = textbook(fit, PLAIN | CASES["gauge"], [np.eye(N)[GAIN]])
    expected[HEIGHTS] = expected[GAIN] = np.inf
    assert fit.success and fit.degrees_of_freedom == freedom and "x[9] and 61 more" in fit.message
    np.testing.assert_allclose(fit.standard_errors**2, expected, rtol=1e-6)


def test_a_failed_fit_has_no_errors(fits):
    assert fits["nan"].status == Status.NONFINITE and np.isnan(fits["nan"].standard_errors).all()


def test_a_robust_fit_in_float32():
    case = PLAIN | {"y": DATA + 2 * (np.arange(DATA.size).reshape(DATA.shape) % 37 == 3)}
    narrow = jax.tree.map(np.float32, case)
    start = {"curves": np.ones(2 * CURVES, np.float32), "shared": np.ones(2, np.float32)}
    with jax.enable_x64(False):
        options = {"loss": "soft_l1", "loss_scale": 0.05, "covariance": "diagonal"}
        fit = jaxsqp.least_squares(lambda x: residual(jnp.append(x["curves"], x["shared"]), narrow), start, **options)
    x, errors = (np.concatenate(jax.tree.leaves(tree)) for tree in (fit.x, fit.standard_errors))
    matrix, residuals = jacobian(x.astype(float), case), residual(x, case, np)
    roots = np.sqrt(1 + (residuals / 0.05) ** 2)
    noise = np.sum((residuals / roots) ** 2) / (residuals.size - N) / np.mean(roots**-3) ** 2
    assert fit.success and errors.dtype == np.float32
    np.testing.assert_allclose(errors**2, noise * variances(matrix.T @ matrix, ())[0], rtol=0.02)


def limits(x, case):
    """A long row and a short one."""
    return jnp.array([jnp.sum(x[HEIGHTS]) - case["total"], x[0] ** 2 - case["ratio"] * x[1]])


def gradients(x, case):
    return [np.arange(N) < CURVES, np.r_[2 * x[0], -case["ratio"], np.zeros(N - 2)]]


LIMITED = {
    "slack": {},
    "long row": {"total": 100.0},
    "short row": {"ratio": 1.0},
    "all": {"total": 100.0, "ratio": 1.0, "floor": 0.0},
    "gauge": {"prior": 0.0},
}


@pytest.mark.parametrize("is_likelihood", [False, True])
def test_active_constraints_are_respected(is_likelihood):
    """The second equality repeats the first."""
    cost = lambda x, case: jnp.sum(residual(x, case) ** 2) / 2
    solver = (
        functools.partial(jaxsqp.minimize, cost) if is_likelihood else functools.partial(jaxsqp.least_squares, residual)
    )
    twice = lambda x, case: jnp.array([1, 2]) * (x[2] - x[3])
    found = by_case(lambda case: solver(eq=twice, ineq=limits, **statement(case)), LIMITED)
    lagrangian = jax.jit(jax.hessian(lambda x, y, case: cost(x, case) + y @ limits(x, case)))
    for name, result in found.items():
        case, x, multipliers = PLAIN | LIMITED[name], result.x, result.multipliers.ineq
        is_active = multipliers > 1e-6
        normals = [np.eye(N)[2] - np.eye(N)[3], *np.array(gradients(x, case))[is_active]]
        normals += list(on_floor(x)) * (name == "all")
        normals += [np.eye(N)[GAIN]] * (name == "gauge")
        if is_likelihood:
            expected, freedom = variances(lagrangian(x, multipliers, case), normals)[0], None
        else:
            expected, freedom = textbook(result, case, normals)
        if name == "gauge":
            expected = np.where((np.arange(N) < CURVES) | (np.arange(N) == N - 1), np.inf, expected)
        assert result.success and result.degrees_of_freedom == freedom, name
        assert is_active.tolist() == ["total" in LIMITED[name], "ratio" in LIMITED[name]]
        np.testing.assert_allclose(result.standard_errors**2, expected, rtol=1e-4, atol=1e-14, err_msg=name)


def test_only_the_errors_lack_a_derivative(fits):
    def solve(y):
        fit = jaxsqp.least_squares(residual, **statement(PLAIN | {"y": y}))
        return fit.x, fit.standard_errors

    of_x, of_errors = jax.jvp(solve, (DATA,), (np.ones_like(DATA),))[1]
    np.testing.assert_allclose(of_x, np.eye(N)[OFFSETS].sum(axis=0), atol=1e-6)
    assert np.isnan(of_errors).all()
