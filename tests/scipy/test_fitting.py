"""`least_squares`, `curve_fit` and `hess_inv` beside SciPy's. Fits of two parameters on the host share one solver."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxsqp.scipy
from jaxsqp.scipy import curve_fit, least_squares, minimize

T = np.linspace(0, 4, 30)
NOISE = 0.05 * np.random.default_rng(0).normal(size=T.size)
Y = 2 * np.exp(-0.7 * T) + NOISE
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}


def decay(t, a, b):
    return a * np.exp(-b * t)


def residual(x, y=Y):
    return decay(T, *x) - y


def cubic_loss(z):
    return np.array([3 * ((1 + z) ** (1 / 3) - 1), (1 + z) ** (-2 / 3), -2 / 3 * (1 + z) ** (-5 / 3)])


@pytest.mark.parametrize(
    "options",
    [
        {"method": "lm", "kwargs": {"y": 1e6 * Y}},
        {"jac": lambda x: np.c_[decay(T, 1, x[1]), -T * decay(T, *x)]},
        {"loss": cubic_loss, "f_scale": 0.05},
        {"loss": "soft_l1", "f_scale": 0.05, "bounds": ([0, 0], [1.5, 5])},
    ],
)
def test_every_field_is_scipys(options):
    ours, peer = (
        least_squares(residual, [1, 1], **options),
        scipy.optimize.least_squares(residual, [1, 1], **options, **TIGHT),
    )
    assert ours.success and ours.status == 1 and not ours.traced and set(peer) <= set(ours)
    for name in ("x", "cost", "fun", "jac", "active_mask"):
        assert_allclose(ours[name], peer[name], atol=1e-5 * np.abs(peer[name]).max(), err_msg=name)


def test_a_traced_model_with_correlated_noise():
    sigma, model = 0.05**2 * 0.5 ** np.abs(T[:, None] - T), lambda t, a, b: a / (1 + b * t)
    assert least_squares(lambda x: model(T, *x) - Y, [1, 1], max_nfev=1).traced
    *ours, details, _, code = curve_fit(model, T, Y, sigma=sigma, absolute_sigma=True, full_output=True, maxfev=50)
    *peer, expected, _, _ = scipy.optimize.curve_fit(model, T, Y, None, sigma, True, full_output=True, ftol=1e-15)
    assert_allclose(np.vstack(ours), np.vstack(peer), rtol=1e-5)
    assert code == 1 and details.keys() == expected.keys()


def test_other_lengths_of_data_compile_nothing(compilations):
    curve_fit(decay, T, Y)
    compilations.clear()
    spoiled = np.where(T < 1, np.nan, Y)
    ours, peer = (fit(decay, T, spoiled, nan_policy="omit") for fit in (curve_fit, scipy.optimize.curve_fit))
    assert_allclose(np.vstack(ours), np.vstack(peer), rtol=1e-4)
    assert not compilations


@pytest.mark.parametrize(("offset", "start"), [(0, 1e-12), (1e7, 1.0)])
def test_differences_suit_a_tiny_start_and_a_narrow_peak_far_from_zero(offset, start):
    peak = lambda t, height, centre: height * np.exp(-((t - centre) ** 2))
    y = peak(T, 2, 1.7) + NOISE
    expected, covariance = scipy.optimize.curve_fit(peak, T, y, [2, 1.7], ftol=1e-15)
    found = curve_fit(peak, T + offset, y, [start, offset + 2])
    assert_allclose(found[0] - [0, offset], expected, rtol=1e-6)
    assert_allclose(np.diag(found[1]), np.diag(covariance), rtol=1e-4)


def test_a_minimum_on_a_kink_is_certified_and_a_wrong_jac_is_no_success():
    kinked = least_squares(lambda x: np.array([np.abs(x[0] - 1) + 1, x[1] - 2 * x[0]]), [3, 3])
    assert kinked.success and "kink" in kinked.message
    assert_allclose(kinked.x, [1, 2], atol=1e-4)
    wrong = least_squares(residual, [1, 1], lambda x: np.c_[decay(T, 1, x[1]) + 1, T * decay(T, *x)])
    assert not wrong.success or np.allclose(wrong.x, least_squares(residual, [1, 1]).x, rtol=1e-4)


def test_a_bend_that_lands_on_a_data_point_is_found():
    """Steps across it raise and lower the cost by about its rounding error, which must not count as progress."""
    ramp, generator = lambda x: x[0] * np.minimum(T, x[1]), np.random.default_rng(1)
    fits = [
        least_squares(lambda x, y: ramp(x) - y, [1, 1], args=(y,))
        for y in ramp([2, 1.93]) + 0.3 * generator.normal(size=(20, T.size))
    ]
    assert all(fit.success for fit in fits) and any("kink" in fit.message for fit in fits)


def test_the_limit_on_evaluations_counts_calls():
    calls = []
    counted = lambda x: calls.append(x) or residual(x)
    fit = least_squares(counted, [1, 5], lambda x: np.c_[decay(T, 1, x[1]), -T * decay(T, *x)], max_nfev=3)
    assert (fit.status, fit.success, fit.nfev, len(calls)) == (0, False, 3, 3)
    with pytest.raises(RuntimeError, match="Optimal parameters not found"):
        curve_fit(decay, T, Y, [1, 5], maxfev=3)


def test_a_callback_can_stop_the_fit():
    def stop(intermediate_result):
        assert intermediate_result.cost == pytest.approx(np.sum(residual(intermediate_result.x) ** 2) / 2)
        raise StopIteration

    assert least_squares(residual, [1, 5], callback=stop).status == -2


def test_a_parameter_without_effect_warns_as_in_scipy():
    with pytest.warns(scipy.optimize.OptimizeWarning, match="could not be estimated"):
        assert np.isinf(curve_fit(lambda t, a, b: decay(t, a, 1), T, Y)[1]).all()


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"bounds": (2, 3)}, "outside of provided bounds"),
        ({"loss": "hinge"}, "`loss` must be one of"),
        ({"args": (Y * np.nan,)}, "not finite in the initial point"),
        ({"args": (Y[:, None],)}, r"returned shape \(30, 30\)"),
        ({"jac": lambda x: np.ones((2, 30))}, "wrong shape"),
    ],
)
def test_bad_input(options, text):
    with pytest.raises(ValueError, match=text):
        least_squares(residual, [1, 1], **options)


@pytest.mark.parametrize(("trace", "jac"), [(True, None), (False, None), (False, scipy.optimize.rosen_der)])
def test_an_unconstrained_minimize_has_the_inverse_hessian(trace, jac):
    rosenbrock = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    result = minimize(rosenbrock, [0, 0], jac=jac, options={"trace": trace})
    assert result.traced == trace
    assert_allclose(result.hess_inv, np.linalg.inv(scipy.optimize.rosen_hess(np.ones(2))), rtol=1e-4)
    assert "hess_inv" not in minimize(rosenbrock, [0, 0], method="SLSQP", options={"trace": trace})


def test_scipys_classes_are_its_own():
    for name in ("Bounds", "LinearConstraint", "NonlinearConstraint", "OptimizeResult"):
        assert getattr(jaxsqp.scipy, name) is getattr(scipy.optimize, name)
