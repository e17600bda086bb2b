"""`least_squares`: its answers against SciPy's, its covariance against the textbook formula, and their derivatives."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import jaxsqp
from jaxsqp import Status
from jaxsqp.frontend import losses

T = np.linspace(0, 4, 24)
NOISE = np.random.default_rng(0).normal(size=(40, T.size))
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "jac": "cs"}
FREE = np.full(4, -np.inf), np.full(4, np.inf)


def two_decays(x, y, m=jnp):
    return x[0] * m.exp(-x[1] * T) + x[2] * m.exp(-x[3] * T) - y


TRUTH = np.array([3, 2, 1, 0.3])
DATA = two_decays(TRUTH, 0, np) + 0.01 * NOISE


@jax.jit
@jax.vmap
def _fit_rows(x0, y, bounds):
    return jaxsqp.least_squares(two_decays, x0, (y,), bounds=bounds, covariance=True)


def fit_decays(x0=(1, 1, 1, 0.1), y=DATA, bounds=FREE):
    """Forty fits, by one compiled solver."""
    x0, lower, upper = (np.broadcast_to(np.array(each, float), (len(DATA), 4)) for each in (x0, *bounds))
    return jax.device_get(_fit_rows(x0, y, (lower, upper)))


def textbook(jacobian, residuals, normals=None):
    basis = np.eye(jacobian.shape[1]) if normals is None else scipy.linalg.null_space(normals)
    reduced = jacobian @ basis
    return residuals @ residuals / np.subtract(*reduced.shape) * basis @ np.linalg.inv(reduced.T @ reduced) @ basis.T


@pytest.mark.parametrize("upper", [np.inf, 1.9])
def test_a_batch_agrees_with_scipy_and_a_bound_that_holds_has_no_error(upper):
    bounds = np.zeros(4), np.array([np.inf, upper, np.inf, 1])
    fits = fit_decays(bounds=bounds)
    assert fits.success.all() and (fits.degrees_of_freedom == T.size - 3 - (upper == np.inf)).all()
    for row in range(3):
        peer = scipy.optimize.least_squares(two_decays, [1, 1, 1, 0.1], bounds=bounds, args=(DATA[row], np), **TIGHT)
        np.testing.assert_allclose(fits.x[row], peer.x, rtol=1e-6)
        np.testing.assert_allclose(fits.fun[row], peer.cost, rtol=1e-9)
        expected = textbook(peer.jac, peer.fun, None if upper == np.inf else np.eye(4)[1:2])
        np.testing.assert_allclose(fits.covariance[row], expected, rtol=1e-5, atol=1e-20)
        np.testing.assert_allclose(fits.standard_errors[row] ** 2, np.diag(expected), rtol=1e-5, atol=1e-20)
    assert (fits.multipliers.upper[:, 1] > 0).all() == (upper < np.inf)


@pytest.mark.parametrize("start", [0, 1e-9, 1])
def test_a_symmetric_start_does_not_end_at_the_saddle(start):
    np.testing.assert_allclose(fit_decays(x0=start).fun, fit_decays().fun, rtol=1e-9)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_unit_of_the_data_does_not_matter(unit):
    units = np.array([unit, 1, unit, 1])
    fits, plain = fit_decays(units * [1, 1, 1, 0.1], DATA * unit), fit_decays()
    assert fits.success.all()
    np.testing.assert_allclose(fits.x / units, plain.x, rtol=1e-7)
    np.testing.assert_allclose(fits.standard_errors / units, plain.standard_errors, rtol=1e-6)


def test_a_nan_fails_its_row_alone():
    spoiled = DATA.copy()
    spoiled[1, 5] = np.nan
    fits, plain, others = fit_decays(y=spoiled), fit_decays(), np.arange(len(DATA)) != 1
    assert fits.status[1] == Status.NONFINITE and "NaN in the data" in fits.message[1]
    assert np.isnan(fits.standard_errors[1]).all()
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a[others], b[others]), fits, plain)


def test_a_rate_whose_amplitude_is_zero_is_named_and_the_others_keep_their_errors():
    fits = fit_decays(bounds=([0, 0, 0, 0], [9, 9, 0, 9]))
    single = scipy.optimize.least_squares(lambda x: two_decays([*x, 0, 0], DATA[0], np), [1, 1], **TIGHT)
    errors = np.sqrt(np.diag(textbook(single.jac, single.fun)))
    np.testing.assert_allclose(fits.standard_errors[0], [*errors, 0, np.inf], rtol=1e-6)
    first = pickle.loads(pickle.dumps(jax.tree.map(lambda leaf: leaf[0], fits)))
    assert first.success and "do not determine x[3], so" in first.message and "standard_errors" in repr(first)


def test_a_product_of_two_parameters_from_its_saddle_with_pytrees_and_aux():
    def residual(x, y):
        line = x["a"] * x["b"] * T + x["offset"]
        return {"early": (line - y)[:4].reshape(2, 2), "late": [(line - y)[4:]]}, line

    y = 2 * T + 0.1 * NOISE[0]
    fit = jaxsqp.least_squares(residual, {"a": 0, "b": 0, "offset": 0}, y, has_aux=True, covariance=True, history=True)
    line, covariance = np.polyfit(T, y, 1, cov=True)
    np.testing.assert_allclose(fit.aux, np.polyval(line, T), atol=1e-8)
    assert fit.history.info["negative_curvature"].any() and fit.degrees_of_freedom == T.size - 2
    assert fit.standard_errors == {"a": np.inf, "b": np.inf, "offset": pytest.approx(covariance[1, 1] ** 0.5)}
    assert "x['a'] and x['b']" in fit.message


def test_large_residuals_get_second_derivatives():
    """Brown and Dennis's function, on which Gauss-Newton alone takes hundreds of steps."""
    t = np.arange(1, 21) / 5
    residual = lambda x: (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2
    fit = jaxsqp.least_squares(residual, [25, 5, -5, -1])
    assert fit.success and 2 * fit.fun == pytest.approx(85822.2016) and fit.stats.n_iter < 30 and fit.covariance is None


@pytest.mark.parametrize("loss", losses.LOSSES)
def test_each_cost_and_its_gradient_are_scipys(loss):
    values = np.array([-30, -0.6, 0, 1e-9, 0.5, 2])
    peer = scipy.optimize.least_squares(lambda x: x, values, lambda x: np.eye(6), loss=loss, f_scale=0.5, max_nfev=1)
    np.testing.assert_allclose(losses.cost(loss, values, 0.5), peer.cost, rtol=1e-14)
    np.testing.assert_allclose(values * losses.weights(loss, values, 0.5), peer.grad, rtol=1e-12)


@pytest.mark.parametrize("loss", losses.LOSSES)
def test_a_complex_residual_enters_a_loss_by_its_modulus(loss):
    entries, moduli = np.array([0.7, 3, -0.03, 4, 0.04]), np.array([0.7, 5, 0.05])
    cost = functools.partial(losses.cost, loss, scale=0.5, n_complex=2)

    @jax.jit
    def both(entries):
        found = cost(entries), entries * losses.weights(loss, entries, 0.5, 2), losses.curvatures(loss, entries, 0.5, 2)
        return found, (losses.cost(loss, moduli, 0.5), jax.grad(cost)(entries), jnp.diag(jax.hessian(cost)(entries)))

    for found, expected in zip(*both(entries), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-15)


def test_a_complex_fit_counts_both_parts_and_is_native():
    def model(x, m=jnp):
        return x[0] / m.sqrt(1 + 1j * x[1] * T)

    def residual(x, y):
        return {"spectrum": model(x) - y, "prior": x[1] - 2}, model(x)

    def stacked(x):
        return np.append((model(x, np) - y).view(float), x[1] - 2)

    y = model([3, 2], np) + 0.01 * (NOISE[0] + 1j * NOISE[1])
    options = {"has_aux": True, "covariance": True}
    fit = jaxsqp.least_squares(residual, [1.0, 1.0], y, **options)
    peer = scipy.optimize.least_squares(stacked, [1.0, 1.0], **TIGHT | {"jac": "3-point"})
    freedom = 2 * T.size + 1 - 2
    assert fit.success and fit.degrees_of_freedom == freedom and fit.fun == pytest.approx(peer.cost, rel=1e-10)
    np.testing.assert_allclose(fit.aux, model(peer.x, np), rtol=1e-7)
    np.testing.assert_allclose(fit.covariance, np.linalg.inv(peer.jac.T @ peer.jac) * 2 * peer.cost / freedom, 1e-6)
    assert jaxsqp.explain(residual, [1.0, 1.0], y, solver=jaxsqp.least_squares, **options).layout == "kernel"


def test_a_robust_fit_in_float32_ignores_outliers_in_its_errors_too():
    y = (DATA[0] + 2 * (np.arange(T.size) % 9 == 4)).astype(np.float32)
    x0 = np.float32([1, 1, 1, 0.1])
    solve = jax.vmap(lambda s: jaxsqp.least_squares(two_decays, x0, y, loss="cauchy", loss_scale=s, covariance=True))
    fits = solve(np.float32([0.03, -1]))
    peer = scipy.optimize.least_squares(two_decays, TRUTH, args=(y, np), loss="cauchy", f_scale=0.03, **TIGHT)
    assert fits.status.tolist() == [Status.CONVERGED, Status.INVALID_INPUT] and fits.covariance.dtype == np.float32
    np.testing.assert_allclose(fits.x[0], peer.x, rtol=1e-4)
    np.testing.assert_allclose(fits.standard_errors[0], fit_decays().standard_errors[0], rtol=0.3)


def test_constraints_with_a_shared_model_and_the_derivatives_of_the_errors():
    """One equality is given twice, and one inequality is slack."""
    curve = lambda x, y, area: two_decays(x, 0)
    integral = lambda x, curve, y, area: jnp.array([1, 2]) * (jnp.mean(curve**2) - area)

    def solve(area, y):
        options = {"shared": curve, "eq": integral, "ineq": lambda x, *_: x[3] - 5, "failed_derivative": "zero"}
        residual = lambda x, curve, y, area: curve - y
        return jaxsqp.least_squares(residual, TRUTH, (y, area), covariance=True, **options)

    @jax.jit
    def with_gradient(area):
        def total(area):
            fits = jax.vmap(solve, (None, 0))(area, np.array([DATA[0], DATA[0] * np.nan]))
            return fits.standard_errors[0].sum() + 1e-2 * fits.x[0, 1], jax.tree.map(lambda leaf: leaf[0], fits)

        return jax.value_and_grad(total, has_aux=True)(area)

    (_, fit), slope = jax.device_get(with_gradient(1.9))
    assert fit.success and fit.degrees_of_freedom == T.size - 3
    normal = jax.jit(jax.jacfwd(lambda x: integral(x, curve(x, 0, 0), 0, 0)[:1]))(fit.x)
    expected = textbook(jax.jit(jax.jacfwd(two_decays))(fit.x, 0), two_decays(fit.x, DATA[0], np), normal)
    np.testing.assert_allclose(fit.covariance, expected, rtol=1e-7)
    above, below = (with_gradient(1.9 + step)[0][0] for step in (1e-4, -1e-4))
    np.testing.assert_allclose(slope, (above - below) / 2e-4, rtol=1e-5)


def test_many_variables_of_a_model_without_second_derivatives():
    matrix = np.random.default_rng(1).normal(size=(T.size, 12))

    @jax.custom_vjp
    def opaque(x):
        return jax.pure_callback(np.asarray, x, x)

    opaque.defvjp(lambda x: (jax.pure_callback(np.asarray, x, x), None), lambda _, weights: (weights,))
    problem = lambda x: matrix @ opaque(x) - NOISE[0], np.ones(12)
    explained = jaxsqp.explain(*problem, solver=jaxsqp.least_squares, layout="xla")
    assert explained.residuals == T.size and "from differences" in repr(explained)
    fit = jaxsqp.least_squares(*problem, bounds=(0, None))
    assert fit.success
    np.testing.assert_allclose(fit.x, scipy.optimize.nnls(matrix, NOISE[0])[0], atol=1e-10)


def test_a_sparse_fit_from_a_saddle():
    """Fifty curves share one factor and one rate. The factor and the amplitudes start at zero."""
    t, x0 = T[::4], np.r_[0, 1, np.zeros(100)]
    y = np.linspace(0.5, 2, 50)[:, None] * np.exp(-0.7 * t) + 0.05 * np.random.default_rng(2).normal(size=(50, t.size))
    residual = lambda x, m=jnp: (x[0] * x[2:52, None] * m.exp(-x[1] * t) + x[52:, None] - y).ravel()
    options = {"bounds": (-np.inf, np.r_[np.full(52, np.inf), np.zeros(50)]), "loss": "soft_l1"}
    explain = functools.partial(jaxsqp.explain, residual, x0, solver=jaxsqp.least_squares, layout="xla")
    assert "sparse fit" in explain(**options).method_reason and explain(eq=lambda x: x[0] - 1).method.needs_sparse
    fit = jaxsqp.least_squares(residual, x0, loss_scale=0.1, **options)
    peer = scipy.optimize.least_squares(residual, x0 + (np.arange(102) < 52), args=(np,), f_scale=0.1, **options)
    assert fit.success and 0 < np.sum(fit.x[52:] == 0) < 50
    np.testing.assert_allclose([fit.fun, fit.x[1]], [peer.cost, peer.x[1]], rtol=1e-4)
    with pytest.raises(ValueError, match="covariance=True needs dense matrices"):
        jaxsqp.least_squares(lambda x: x - 1, np.zeros(5000), covariance=True)


def test_float32_amplitudes_far_above_their_start():
    residual = lambda x, y: x[0] * jnp.exp(-x[1] * T) + x[2] - y
    data = 1e5 * (np.exp(-0.7 * T) + 0.3 + 0.02 * NOISE)
    fits = jax.vmap(lambda y: jaxsqp.least_squares(residual, np.ones(3, np.float32), y))(data.astype(np.float32))
    assert fits.success.all()
    np.testing.assert_allclose(fits.x[:, 1], 0.7, atol=0.1)


def test_multistart_finds_a_peak_from_most_far_starts():
    peak = lambda x, y: x[0] * jnp.exp(-(((T - x[1]) / x[2]) ** 2)) - y
    starts = np.random.default_rng(0).uniform([0.1, 0, 0.3], [6, 4, 2], (40, 3))
    found = jaxsqp.multistart(peak, starts, (peak([3, 2.5, 0.5], 0.05 * NOISE[0]),), solver=jaxsqp.least_squares)
    np.testing.assert_allclose(np.abs(found.best.x), [3, 2.5, 0.5], atol=0.1)
    assert np.sum(found.runs.fun < found.best.fun * 1.001) >= 32


def test_it_lowers_for_a_gpu_and_its_result_is_serialised():
    solve = jax.vmap(lambda y: jaxsqp.least_squares(lambda x: jnp.exp(x * T) - y, 1.0, bounds=(0, 2), covariance=True))
    exported = jax.export.export(jax.jit(solve), platforms=["cuda"])(DATA)
    assert "callback" not in exported.mlir_module()
    assert jax.export.deserialize(exported.serialize()).out_tree == exported.out_tree


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"loss": "hubber"}, ValueError, "Did you mean 'huber'"),
        ({"loss_scale": 0}, ValueError, "loss_scale must be a positive"),
        ({"f_scale": 1}, TypeError, "jaxsqp.scipy.least_squares"),
        ({"covariance": np.eye(2)}, TypeError, "covariance must be True or False"),
        ({"residual": lambda x: None}, TypeError, "residual must return real numbers, but returned None"),
        ({"residual": lambda x: "text"}, TypeError, "residual must return real numbers"),
        ({"residual": lambda x: ()}, ValueError, "residual returned no values"),
        ({"has_aux": True}, TypeError, r"pair \(residuals, aux\)"),
    ],
)
def test_bad_input(options, error, text):
    with pytest.raises(error, match=text):
        jaxsqp.least_squares(**{"residual": lambda x: x, "x0": np.ones(3), **options})
