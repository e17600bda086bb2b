"""`curve_fit`: SciPy's arguments, errors and results."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

from jaxsqp.scipy.fitting.interface import bounds_of, least_squares
from jaxsqp.scipy.probes import DOUBLE, EPS
from jaxsqp.scipy.statement import warn
from jaxsqp.tolerances import resolution


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """Take the place of `scipy.optimize.curve_fit`, by way of `jaxsqp.scipy.least_squares`.

    Args:
        f: the model, called as `f(xdata, *parameters)`.
        xdata: what the model takes: an array, or any object.
        ydata: the values to fit.
        p0: the start. By default every parameter of `f` starts at 1, or inside its bounds.
        sigma: the noise of `ydata`: one standard deviation, one for each value, or a covariance matrix.
        absolute_sigma: whether `sigma` is the noise itself. Otherwise its size is estimated from the residuals.
        check_finite: whether NaN or infinity in the data raises; by default, unless there is a `nan_policy`.
        bounds: a `Bounds`, or a pair `(lower, upper)`.
        method: `"lm"`, the default without bounds; `"trf"`, the default with them; or `"dogbox"`. All solve alike.
        jac: the model's Jacobian, called as `jac(xdata, *parameters)`, or the name of a scheme of differences.
        full_output: whether to return `infodict`, `mesg` and `ier` too.
        nan_policy: None, `"raise"` or `"omit"`.
        **kwargs: options of `least_squares`, or `maxfev` and the others of SciPy's `leastsq`.

    Returns:
        The parameters and their covariance. As in SciPy, that ignores the bounds.

    Raises:
        RuntimeError: if the fit fails.

    Examples:
        >>> from jaxsqp.scipy import curve_fit
        >>> parameters, covariance = curve_fit(lambda t, a, b: a * t + b, [0, 1, 2], [1, 3, 5.3], trace=False)
        >>> print(parameters.round(2), covariance.diagonal().round(4))
        [2.15 0.95] [0.0075 0.0125]
    """
    n = _count_parameters(f) if p0 is None else np.size(p0)
    lower, upper = bounds_of(bounds, n)
    bounded = np.isfinite([lower, upper]).any()
    method = method or ("trf" if bounded else "lm")
    if "args" in kwargs:
        raise ValueError("'args' is not a supported keyword argument. Put other data in xdata, or in a closure.")
    xdata, ydata, sigma = _data(
        xdata, ydata, sigma, nan_policy is None if check_finite is None else check_finite, nan_policy
    )
    if method == "lm" and 1 < ydata.size < n:
        raise TypeError(f"The number of func parameters={n} must not exceed the number of data points={ydata.size}")
    weights = _weights(sigma, ydata.size)
    # SciPy's `leastsq`, which its "lm" calls, has other names for the options, and takes zero for a default.
    if method == "lm":
        if kwargs.pop("col_deriv", False) and callable(jac):
            jac = functools.partial(_transposed, jac)
        if step := kwargs.pop("epsfcn", None):
            kwargs["diff_step"] = max(max(step, 0) ** 0.5, resolution(DOUBLE))
        tolerances = {name: max(kwargs[name], 1e-15) for name in ("ftol", "xtol", "gtol") if kwargs.get(name)}
        kwargs = {
            name: value for name, value in kwargs.items() if name not in ("ftol", "xtol", "gtol", "factor", "diag")
        }
        kwargs |= tolerances
    kwargs.setdefault("max_nfev", kwargs.pop("maxfev", None) or None)
    fit = least_squares(
        functools.partial(_weighted, f, xdata, ydata, weights),
        _inside(lower, upper) if p0 is None else np.ravel(p0),
        functools.partial(_weighted_jacobian, jac, xdata, weights) if callable(jac) else jac or "2-point",
        Bounds(lower, upper),
        method,
        **kwargs,
    )
    if not fit.success:
        raise RuntimeError(f"Optimal parameters not found: {fit.message}")
    covariance = _covariance(fit, method, absolute_sigma)
    return (fit.x, covariance, _details(fit, method), fit.message, fit.status) if full_output else (fit.x, covariance)


def _count_parameters(f: Callable[..., Any]) -> int:
    parameters = inspect.signature(f).parameters.values()
    count = sum(each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD) for each in parameters) - 1
    if count < 1:
        raise ValueError("Unable to determine number of fit parameters. Give p0.")
    return count


def _inside(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """SciPy's start: the middle of two bounds, one away from a single bound, and otherwise 1."""
    below, above = np.isfinite(lower), np.isfinite(upper)
    lower, upper = np.where(below, lower, 0), np.where(above, upper, 0)
    return np.select([below & above, below, above], [(lower + upper) / 2, lower + 1, upper - 1], 1.0)


def _data(xdata: Any, ydata: Any, sigma: Any, check_finite: bool, nan_policy: str | None) -> tuple[Any, Any, Any]:
    read = np.asarray_chkfinite if check_finite else np.asarray
    ydata, sigma = read(ydata, float), None if sigma is None else np.asarray(sigma, float)
    if isinstance(xdata, list | tuple | np.ndarray):
        xdata = read(xdata, float)
    if not ydata.size:
        raise ValueError("`ydata` must not be empty!")
    if nan_policy == "propagate":
        raise ValueError("`nan_policy='propagate'` is not supported by this function.")
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f"nan_policy must be one of {{'raise', 'omit', None}}, not {nan_policy!r}.")
    if nan_policy is None:
        return xdata, ydata, sigma
    missing = np.isnan(np.asarray(xdata, float))
    keep = ~(missing.any(axis=tuple(range(missing.ndim - 1))) | np.isnan(ydata))
    if keep.all():
        return xdata, ydata, sigma
    if nan_policy == "raise":
        raise ValueError("The input contains nan values. Pass nan_policy='omit' to leave those points out.")
    if sigma is not None and sigma.size > 1:
        sigma = sigma[np.ix_(*[keep] * sigma.ndim)]
    return np.asarray(xdata)[..., keep], ydata[keep], sigma


def _weights(sigma: np.ndarray | None, count: int) -> np.ndarray | None:
    """What makes the noise of the residuals independent and equal: a factor for each, or a matrix."""
    if sigma is None:
        return None
    if sigma.size == 1 or sigma.shape == (count,):
        return 1 / sigma.ravel()
    if sigma.shape != (count, count):
        raise ValueError(f"`sigma` has incorrect shape {sigma.shape}. Give one number, {count}, or a square matrix.")
    try:
        return scipy.linalg.solve_triangular(scipy.linalg.cholesky(sigma, lower=True), np.eye(count), lower=True)
    except scipy.linalg.LinAlgError as error:
        raise ValueError("`sigma` must be positive definite.") from error


def _weighted(f: Callable[..., Any], xdata: Any, ydata: np.ndarray, weights: Any, parameters: Any) -> Any:
    residuals = f(xdata, *parameters) - ydata
    return residuals if weights is None else weights * residuals if weights.ndim == 1 else weights @ residuals


def _weighted_jacobian(jac: Callable[..., Any], xdata: Any, weights: Any, parameters: Any) -> Any:
    found = jac(xdata, *parameters)
    return found if weights is None else weights[:, None] * np.asarray(found) if weights.ndim == 1 else weights @ found


def _transposed(jac: Callable[..., Any], *arguments: Any) -> np.ndarray:
    return np.transpose(jac(*arguments))


def _covariance(fit: OptimizeResult, method: str, absolute: bool) -> np.ndarray:
    """As in SciPy, a singular Jacobian gives infinities with "lm", and a pseudoinverse with the other methods."""
    jacobian = fit.jac @ np.eye(fit.x.size)
    (m, n), norms = jacobian.shape, np.linalg.norm(jacobian, axis=0)
    # Columns of equal norm, so that the rank does not depend on the parameters' units.
    norms = np.where(norms > 0, norms, 1)
    _, singular, directions = scipy.linalg.svd(jacobian / norms, full_matrices=False)
    kept = singular > EPS * max(m, n) * singular[0]
    if (kept.sum() < n and method == "lm") or (m <= n and not absolute):
        warn("Covariance of the parameters could not be estimated", OptimizeWarning)
        return np.full((n, n), np.inf)
    root = directions[kept] / singular[kept, None] / norms
    if kept.sum() < n:
        root = np.linalg.pinv(singular[kept, None] * directions[kept] * norms, 0).T
    return root.T @ root * (1 if absolute else 2 * fit.cost / (m - n))


def _details(fit: OptimizeResult, method: str) -> dict[str, Any]:
    details = {"nfev": fit.nfev, "fvec": fit.fun}
    if method == "lm":
        orthogonal, triangle, order = scipy.linalg.qr(fit.jac, mode="economic", pivoting=True)
        columns = np.pad(triangle.T, ((0, 0), (0, fit.fun.size - fit.x.size)))
        details |= {"fjac": columns, "ipvt": order, "qtf": fit.fun @ orthogonal}
    return details
