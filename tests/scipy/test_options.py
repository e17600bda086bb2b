"""Options that SciPy takes from a call without a method, and values that it ignores."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

from jaxsqp.scipy import curve_fit, least_squares, minimize

pytestmark = pytest.mark.filterwarnings("error")

START, BOX = [-1.2, 1], [(-2, 0.5), (-2, 2)]
TRACED_OR_NOT = pytest.mark.parametrize("trace", [True, False])


def valley(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


@TRACED_OR_NOT
def test_with_bounds_hess_inv_is_an_operator_that_was_found_inside_them(trace):
    def inside(x):
        assert trace or x[0] <= 0.5
        return valley(x)

    result = minimize(inside, START, bounds=BOX, options={"trace": trace})
    expected = np.linalg.inv(scipy.optimize.rosen_hess(np.array([0.5, 0.25])))
    assert result.traced == trace and isinstance(result.hess_inv, scipy.optimize.LbfgsInvHessProduct)
    assert_allclose(result.hess_inv.todense(), expected, rtol=1e-6 if trace else 0.05)
    assert_allclose(result.hess_inv @ [1, 2], result.hess_inv.todense() @ [1, 2])


@TRACED_OR_NOT
def test_return_all_gives_the_start_and_every_iterate(trace):
    result = minimize(valley, START, options={"trace": trace, "return_all": True, "maxiter": np.inf})
    assert result.success and len(result.allvecs) == result.nit + 1
    assert_array_equal([result.allvecs[0], result.allvecs[-1]], [START, result.x])


@TRACED_OR_NOT
def test_maxfun_ends_a_solve(trace):
    result = minimize(valley, START, bounds=BOX, options={"trace": trace, "maxfun": 10})
    assert result.status == 9 and not result.success and result.nit <= 10 and result.nfev < 40


@pytest.mark.parametrize(
    ("bounds", "options"),
    [
        (None, {"gtol": 1e-7, "norm": 2, "xrtol": 0, "c1": 1e-3, "c2": 0.5, "hess_inv0": np.eye(2), "workers": 1}),
        (BOX, {"gtol": 1e-7, "maxcor": 5, "maxls": 50, "maxfun": np.inf, "finite_diff_rel_step": 0}),
    ],
)
def test_the_options_of_the_default_method_are_taken(bounds, options):
    result = minimize(valley, START, bounds=bounds, constraints={}, options=options | {"trace": False})
    assert_allclose(result.x, [1, 1] if bounds is None else [0.5, 0.25], atol=1e-5)


def test_gtol_sets_the_tolerance():
    loose, tight = (minimize(valley, START, options={"trace": False, "gtol": gtol}) for gtol in (1e-2, 1e-9))
    assert loose.success and loose.nit < tight.nit


def test_slsqp_ignores_them_with_a_warning_as_scipys_does():
    with pytest.warns(scipy.optimize.OptimizeWarning, match="Unknown solver options: maxfun"):
        assert minimize(valley, START, method="SLSQP", options={"trace": False, "maxfun": 1}).success


def test_a_limit_that_is_no_number_is_named():
    with pytest.raises(ValueError, match="maxiter must be a number"):
        minimize(valley, START, options={"maxiter": np.nan})


TIMES = np.linspace(0, 3, 12)
HEIGHTS = 2 * np.exp(-TIMES) + 0.01 * np.sin(9 * TIMES)


def decay(t, height, rate):
    return height * np.exp(-rate * t)


@pytest.mark.parametrize(
    "options",
    [
        {"f_scale": 0},
        {"f_scale": None},
        {"f_scale": -0.005, "loss": "huber"},
        {"diff_step": 0},
        {"diff_step": [0, 1e-6]},
        {"max_nfev": np.inf},
        {"max_nfev": np.array(100)},
        {"x_scale": np.array([1, 2], object)},
    ],
)
def test_a_fit_takes_what_scipy_takes(options):
    expected = scipy.optimize.curve_fit(decay, TIMES, HEIGHTS, method="trf", **options)[0]
    assert_allclose(curve_fit(decay, TIMES, HEIGHTS, method="trf", trace=False, **options)[0], expected, rtol=1e-5)


def test_a_robust_loss_needs_a_scale():
    with pytest.raises(ValueError, match="`f_scale` must be a finite number other than 0"):
        least_squares(lambda x: x, [1.0], loss="huber", f_scale=0)
