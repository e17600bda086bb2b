"""`minimize(..., covariance=True)`, against Z(Z'HZ)⁻¹Z' and the closed forms of a few distributions."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.flatten_util import ravel_pytree

import jaxsqp
from jaxsqp import Status

COUNTS = np.array([12.0, 30.0, 58.0])
SAMPLE = np.random.default_rng(0).normal(3, 2, 50)
START = {"mean": 1.0, "shares": np.full(3, 1 / 3), "width": 1.0}
PLAIN = {"sample": SAMPLE, "unit": 1.0, "radius": 100.0, "widest": 100.0, "weight": 1.0}
CASES = {
    "plain": {},
    "bound": {"widest": 1.5},
    "circle": {"radius": 3.0},
    "corner": {"radius": 3.0, "widest": 1.5},
    "small": {"radius": 3.0, "unit": 1e-6},
    "large": {"radius": 3.0, "unit": 1e6},
    "no sample": {"weight": 0.0},
    "nan": {"sample": SAMPLE * np.nan},
}


def likelihood(x, case):
    """Of a multinomial sample and a normal one."""
    normal = jnp.log(x["width"]) + ((case["sample"] * case["unit"] - x["mean"]) / x["width"]) ** 2 / 2
    return case["weight"] * jnp.sum(normal) - COUNTS @ jnp.log(x["shares"])


def circle(x, case):
    return (x["mean"] ** 2 + x["width"] ** 2) / case["unit"] ** 2 - case["radius"] ** 2


def solve(case, **options):
    unit = case["unit"]
    start = START | {"mean": unit, "width": unit}
    lower = {"mean": -np.inf, "shares": 1e-6, "width": 0.1 * unit}
    upper = {"mean": np.inf, "shares": 1, "width": case["widest"] * unit}
    statement = {"eq": lambda x, _: jnp.sum(x["shares"]) - 1, "ineq": circle, "bounds": (lower, upper)}
    return jaxsqp.minimize(likelihood, start, (case,), **statement, **{"covariance": True} | options)


@pytest.fixture(scope="module", params=["sqp", "interior-point", "matrix-free"])
def found(request):
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *(PLAIN | case for case in CASES.values()))
    results = jax.device_get(jax.vmap(lambda case: solve(case, method=request.param))(stacked))
    return {name: jax.tree.map(lambda leaf, row=row: leaf[row], results) for row, name in enumerate(CASES)}


@jax.jit
def _hessian(x, multiplier, case):
    flat, unravel = ravel_pytree(x)
    return jax.hessian(lambda v: likelihood(unravel(v), case) + multiplier * circle(unravel(v), case))(flat)


def test_without_an_active_limit_it_is_the_closed_form(found):
    result, shares = found["plain"], COUNTS / COUNTS.sum()
    of_shares = (np.diag(shares) - np.outer(shares, shares)) / COUNTS.sum()
    expected = scipy.linalg.block_diag(SAMPLE.var() / SAMPLE.size, of_shares, SAMPLE.var() / (2 * SAMPLE.size))
    np.testing.assert_allclose(result.covariance, expected, rtol=1e-5, atol=1e-8)
    np.testing.assert_allclose(result.standard_errors["shares"] ** 2, np.diag(of_shares), rtol=1e-5)
    assert type(result) is jaxsqp.FitResult and result.degrees_of_freedom is None


@pytest.mark.parametrize("name", ["bound", "circle", "corner"])
def test_active_limits_enter_with_their_curvature(found, name):
    result, x = found[name], found[name].x
    normals = [[0, 1, 1, 1, 0]]
    normals += [[x["mean"], 0, 0, 0, x["width"]]] * ("radius" in CASES[name])
    normals += [[0, 0, 0, 0, 1]] * ("widest" in CASES[name])
    basis, hessian = scipy.linalg.null_space(normals), _hessian(x, result.multipliers.ineq, PLAIN | CASES[name])
    expected = basis @ np.linalg.inv(basis.T @ hessian @ basis) @ basis.T
    np.testing.assert_allclose(result.covariance, expected, rtol=1e-6, atol=1e-12)
    assert (result.standard_errors["width"] == 0) == ("widest" in CASES[name])


@pytest.mark.parametrize("name", ["small", "large"])
def test_the_errors_follow_the_units(found, name):
    units = np.array([1, 0, 0, 0, 1]) * (CASES[name]["unit"] - 1) + 1
    errors, expected = (ravel_pytree(found[each].standard_errors)[0] for each in (name, "circle"))
    np.testing.assert_allclose(errors / units, expected, rtol=1e-5)


def test_an_undetermined_variable_and_a_failure_are_named_and_survive_a_pickle(found):
    vague, failed = pickle.loads(pickle.dumps([found["no sample"], found["nan"]]))
    assert vague.success and "do not determine x['mean'] and x['width']" in vague.message
    assert vague.standard_errors["mean"] == np.inf and np.isinf(vague.covariance[0]).all()
    np.testing.assert_allclose(vague.standard_errors["shares"], found["plain"].standard_errors["shares"], rtol=1e-5)
    assert failed.status == Status.NONFINITE and "NaN because the solve failed" in repr(failed)
    assert np.isnan(failed.covariance).all() and "residual" not in failed.message


def test_the_derivative_of_the_errors_on_a_curved_constraint():
    @jax.jit
    @jax.value_and_grad
    def total(radius):
        result = solve(PLAIN | {"radius": radius}, covariance="diagonal")
        assert result.covariance is None
        return result.standard_errors["mean"] + 2 * result.standard_errors["width"]

    np.testing.assert_allclose(total(3.0)[1], (total(3.0001)[0] - total(2.9999)[0]) / 2e-4, rtol=1e-5)


def test_a_product_in_float32_is_undetermined_and_a_saddle_has_no_errors():
    def fun(x, sign):
        return 50 * (x[0] * x[1] - 2) ** 2 + 2 * (x[2] - 1) ** 2 + sign * x[3] ** 2

    options = {"covariance": True, "method": jaxsqp.Lucidi()}
    start = np.float32([1, 1.5, 0, 0])
    results = jax.vmap(lambda sign: jaxsqp.minimize(fun, start, sign, **options))(np.float32([0.5, -0.5]))
    assert results.success.all() and results.covariance.dtype == np.float32
    np.testing.assert_allclose(results.standard_errors[0], [np.inf, np.inf, 0.5, 1], rtol=1e-4)
    assert "use float64" in results.message[0]
    assert np.isnan(results.standard_errors[1]).all() and "may be a saddle" in results.message[1]


def test_a_rotation_is_undetermined_at_any_angle():
    """Beside an axis, the curvature along the circle is largely what the solve's own error adds."""
    rng, t = np.random.default_rng(2), np.linspace(0, 1, 30)
    fun = lambda x, y: jnp.sum((x[0] + jnp.hypot(x[1], x[2]) * t - y) ** 2) / 2
    starts = np.c_[np.ones((40, 2)), np.logspace(-4, 0, 40)]
    data = 10 ** rng.uniform(0, 3, (40, 1)) * (1 + t) + 0.05 * rng.normal(size=(40, t.size))
    results = jax.vmap(lambda x0, y: jaxsqp.minimize(fun, x0, y, covariance=True, presolve=False))(starts, data)
    of_intercept = np.sqrt(np.mean(t**2) / (t.size * t.var()))
    np.testing.assert_allclose(results.standard_errors, [[of_intercept, np.inf, np.inf]] * 40, rtol=1e-4)


def test_a_poisson_regression_on_powers_of_the_year_has_finite_errors():
    powers = (2000 + np.arange(20.0)[:, None]) ** np.arange(3)
    counts = np.random.default_rng(1).poisson(20, len(powers))
    result = jaxsqp.minimize(
        lambda x: jnp.sum(jnp.exp(powers @ x) - counts * (powers @ x)), np.zeros(3), covariance=True
    )
    factor = np.linalg.qr(powers * np.exp(powers @ result.x / 2)[:, None], mode="r")
    np.testing.assert_allclose(result.standard_errors, np.linalg.norm(np.linalg.inv(factor), axis=1), rtol=1e-3)


def test_a_variable_on_a_lifted_kink_has_no_error():
    matrix = np.array([[4.0, 1, 0], [1, 3, 1], [0, 1, 2]])
    result = jaxsqp.minimize(
        lambda x: x @ matrix @ x / 2 - np.array([6, 0.5, -4]) @ x + jnp.abs(x).sum(), np.ones(3), covariance=True
    )
    assert result.success and abs(result.x[1]) < 1e-9
    np.testing.assert_allclose(result.covariance, np.diag([1 / 4, 0, 1 / 2]), atol=1e-12)


def test_it_lowers_for_a_gpu():
    exported = jax.export.export(jax.jit(lambda radius: solve(PLAIN | {"radius": radius})), platforms=["cuda"])(3.0)
    assert "callback" not in exported.mlir_module()


@jax.custom_vjp
def opaque(x):
    return jax.pure_callback(np.asarray, x, x)


opaque.defvjp(lambda x: (jax.pure_callback(np.asarray, x, x), None), lambda _, weights: (weights,))


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"covariance": "full"}, ValueError, "covariance must be True or False, or \"diagonal\", not 'full'"),
        ({"covariance": None}, TypeError, "covariance must be True or False"),
        ({"fun": lambda x: jnp.sum(opaque(x) ** 2)}, ValueError, "needs second derivatives.* of fun"),
        ({"x0": np.ones(5000)}, ValueError, '5,000 variables are too many .* Pass covariance="diagonal"'),
        (
            {"fun": lambda x: jnp.sum(jnp.abs(jnp.fft.fft(x)) ** 4), "x0": np.ones(2**14), "covariance": "diagonal"},
            ValueError,
            "16,384 variables are too many for dense matrices, and sparse ones .* Fourier",
        ),
    ],
)
def test_bad_input(options, error, text):
    with pytest.raises(error, match=text):
        jaxsqp.minimize(**{"fun": lambda x: x @ x, "x0": np.ones(3), "covariance": True, **options})
