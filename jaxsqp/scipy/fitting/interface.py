"""`least_squares`: SciPy's arguments, errors and result."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
from scipy.optimize import Bounds, OptimizeResult

from jaxsqp import Status
from jaxsqp.scipy.driver import DEFAULT_TOL, TIGHTEST_TOL
from jaxsqp.scipy.fitting.driver import MOST_ENTRIES, Fitter, Settings, solve
from jaxsqp.scipy.fitting.residuals import LOSSES, Residuals, loss_terms
from jaxsqp.scipy.function import as_numbers
from jaxsqp.scipy.probes import EPS
from jaxsqp.scipy.statement import SCHEMES, checked_share, warn
from jaxsqp.scipy.tracing import refuse_if_tracing

METHODS = ("trf", "dogbox", "lm")
# With more variables than this, a call that declares a sparse Jacobian is handed to SciPy.
MOST_DENSE = 500
# SciPy has no code for a failure other than the limit, so those share −1.
_EXITS = {
    Status.CONVERGED: (1, "`gtol` termination condition is satisfied."),
    Status.MAX_ITER: (0, "The maximum number of function evaluations is exceeded."),
    Status.STOPPED: (-2, "Stopped because `callback` function raised `StopIteration`."),
    Status.STALLED: (
        -1,
        "No step makes progress, but the gradient is not zero. Check any `jac`, or try another start.",
    ),
    Status.NONFINITE: (-1, "A residual or a derivative is NaN or infinite. Keep the variables in range with bounds."),
    Status.UNBOUNDED: (-1, "A variable grows without limit. Give it a bound, or try another start."),
}


def least_squares(
    fun: Callable[..., Any],
    x0: Any,
    jac: Any = "2-point",
    bounds: Any = (-np.inf, np.inf),
    method: str = "trf",
    ftol: float | None = 1e-8,
    xtol: float | None = 1e-8,
    gtol: float | None = 1e-8,
    x_scale: Any = None,
    loss: Any = "linear",
    f_scale: float = 1.0,
    diff_step: Any = None,
    tr_solver: str | None = None,
    tr_options: dict[str, Any] | None = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: Any = (),
    kwargs: dict[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    workers: Any = None,
    *,
    trace: bool = True,
) -> OptimizeResult:
    """Take the place of `scipy.optimize.least_squares`, computing in float64.

    Residuals that JAX can trace are differentiated by autodiff and compiled. Any others are called as they are,
    with their `jac` or with finite differences inside the bounds.

    Args:
        fun: returns the vector of residuals, called as `fun(x, *args, **kwargs)`.
        x0: the start, a vector inside the bounds.
        jac: the Jacobian's function, `"2-point"`, `"3-point"` or `"cs"`. Autodiff takes its place where it can.
        bounds: a `Bounds`, or a pair `(lower, upper)`.
        method: `"trf"`, `"dogbox"` or `"lm"`. All three mean `jaxsqp.least_squares`.
        ftol: the loosest of the three tolerances is that of the KKT test.
        xtol: see `ftol`.
        gtol: see `ftol`.
        x_scale: not used, as the variables' sizes are found.
        loss: the name of a loss, or a function that returns ρ(z) and its two derivatives.
        f_scale: the size beyond which a residual counts as an outlier.
        diff_step: the least relative step of finite differences.
        tr_solver: not used.
        tr_options: not used.
        jac_sparsity: with more than 500 variables, this or a sparse `jac` hands the call to SciPy unchanged.
        max_nfev: the most evaluations, apart from those for derivatives; of a traced function, the most points.
        verbose: 1 prints how the fit ended, and 2 also the iterations.
        args: further arguments for `fun` and `jac`.
        kwargs: further keyword arguments for them.
        callback: `callback(x)` or `callback(intermediate_result)`. It may raise `StopIteration`.
        workers: not used.
        trace: False calls `fun` as it is, which compiles nothing for other data or another model of as many variables.

    Returns:
        An `OptimizeResult` with SciPy's fields, and `traced`, which says whether `fun` was compiled.

    Examples:
        >>> from jaxsqp.scipy import least_squares
        >>> fit = least_squares(lambda x: [x[0] + x[1] - 3, x[0] * x[1] - 2], [0, 5], trace=False)
        >>> print(fit.x.round(6), fit.success)
        [1. 2.] True
    """
    given = {name: value for name, value in locals().items() if name != "trace"}
    refuse_if_tracing(x0, args)
    max_nfev = max_nfev.item() if isinstance(max_nfev, np.ndarray) and max_nfev.size == 1 else max_nfev
    _check_choices(method, jac, loss, tr_solver, verbose, max_nfev)
    f_scale = _loss_scale(loss, f_scale)
    start, tol = _start(x0), _tolerance(method, ftol, xtol, gtol)
    lower, upper = box = bounds_of(bounds, start.size)
    _check_x_scale(x_scale, start.size)
    if not ((lower <= start) & (start <= upper)).all():
        raise ValueError("Initial guess is outside of provided bounds. Make lower ≤ x0 ≤ upper.")
    if method == "lm" and (np.isfinite(box).any() or loss != "linear"):
        raise ValueError("Method 'lm' doesn't support bounds or a `loss` other than 'linear'. Use method='trf'.")
    if method == "lm" and callback is not None:
        warn("Callback function specified, but not supported with `lm` method.", UserWarning)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function, not {type(callback).__name__}.")

    with jax.enable_x64(True):
        step = checked_share("diff_step", diff_step, start.size)
        residuals = Residuals(fun, jac, (tuple(args), kwargs or {}), start, box, step)
        kind = "sparse" if jac_sparsity is not None and not callable(jac) else residuals.kind
        _check_residuals(residuals, kind, method, tr_solver, x_scale, None if callable(jac) else jac_sparsity)
        if kind != "dense" and start.size > MOST_DENSE:
            return scipy.optimize.least_squares(
                **{name: value for name, value in given.items() if value is not None or "tol" in name}
            )
        _check_size(residuals)
        watcher, limit = None if method == "lm" else callback, None if max_nfev is None else int(min(max_nfev, 2**31))
        fit = solve(residuals, Settings(loss, f_scale, tol, limit, verbose == 2, bool(trace), watcher))
        result = _result(fit, kind)
    if method == "lm" and not callable(jac):
        result.njev = None
    if verbose:
        first = loss_terms(loss, f_scale, residuals.function.start)[0].sum() / 2
        print(result.message)
        print(
            f"Function evaluations {result.nfev}, initial cost {first:.4e}, final cost {result.cost:.4e}, "
            f"first-order optimality {result.optimality:.2e}."
        )
    return result


def _result(fit: Fitter, kind: str) -> OptimizeResult:
    x, (values, jacobian), (lower, upper) = np.array(fit.x), fit.linearised(), fit.residuals.bounds
    costs, slopes, curvatures = loss_terms(fit.settings.loss, fit.settings.loss_scale, values)
    gradient = (slopes * values) @ jacobian
    held = ((x == lower) & (gradient > 0)) | ((x == upper) & (gradient < 0))
    modified: Any = jacobian * np.sqrt(np.maximum(curvatures, EPS))[:, None]
    if kind != "dense":
        modified = (scipy.sparse.csr_array if kind == "sparse" else scipy.sparse.linalg.aslinearoperator)(modified)
    code, message = _EXITS[fit.status]
    traced = fit.program is not None
    return OptimizeResult(
        x=x,
        cost=costs.sum() / 2,
        fun=values.copy(),
        jac=modified,
        grad=gradient,
        optimality=np.abs(np.where(held, 0, gradient)).max(),
        active_mask=(x == upper).astype(int) - (x == lower),
        nfev=fit.n_fun if traced else fit.residuals.n_values,
        njev=fit.n_grad if traced else fit.residuals.n_jacobians,
        status=code,
        message=f"{message} {fit.note}".strip(),
        success=code > 0,
        traced=traced,
    )


def _check_choices(method: Any, jac: Any, loss: Any, tr_solver: Any, verbose: Any, max_nfev: Any) -> None:
    for name, value, known in (
        ("method", method, METHODS),
        ("jac", SCHEMES[0] if callable(jac) else jac, SCHEMES),
        ("loss", "linear" if callable(loss) else loss, tuple(LOSSES)),
        ("tr_solver", tr_solver, (None, "exact", "lsmr")),
        ("verbose", verbose, (0, 1, 2)),
    ):
        if np.ndim(value) or value not in known:
            function = " or a function" * (name in ("jac", "loss"))
            raise ValueError(f"`{name}` must be one of {', '.join(map(repr, known))}{function}, not {value!r}.")
    if max_nfev is not None and not (isinstance(max_nfev, numbers.Real) and float(max_nfev) >= 1):
        raise ValueError(f"`max_nfev` must be None or a positive integer, not {max_nfev!r}.")


def _loss_scale(loss: Any, f_scale: Any) -> float:
    """As in SciPy, the linear loss does not look at it, and the others use only its square."""
    if isinstance(loss, str) and loss == "linear":
        return 1.0
    if np.size(f_scale) != 1 or np.asarray(f_scale).dtype.kind not in "iuf" or not 0 < np.abs(f_scale) < np.inf:
        raise ValueError(f"`f_scale` must be a finite number other than 0, such as 1.0, not {f_scale!r}.")
    return float(np.abs(f_scale).item())


def _start(given: Any) -> np.ndarray:
    x0 = np.atleast_1d(as_numbers(given))
    if np.iscomplexobj(x0):
        raise ValueError("`x0` must be real. Make its real and imaginary parts separate variables.")
    if x0.ndim != 1 or not x0.size or not np.isfinite(x0 := x0.astype(float)).all():
        raise ValueError(f"`x0` must be a finite number or a vector of them, but is {x0}.")
    return x0


def _tolerance(method: str, *given: float | None) -> float:
    usable = [float(tol) for tol in given if tol is not None and tol >= EPS]
    if not usable or (method == "lm" and len(usable) < len(given)):
        count = "With method 'lm', all" if method == "lm" else "At least one"
        raise ValueError(
            f"{count} of the tolerances ftol, xtol and gtol must be higher than machine epsilon ({EPS:.2e})."
        )
    # An infinite tolerance says nothing of the accuracy that is wanted.
    return max(*([tol for tol in usable if tol < np.inf] or [DEFAULT_TOL]), TIGHTEST_TOL)


def bounds_of(bounds: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(bounds, Bounds):
        bounds = [side.item() if side.size == 1 else side for side in map(np.asarray, (bounds.lb, bounds.ub))]
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError("`bounds` must contain 2 elements, (lower, upper), or be a Bounds.")
    sides = [np.asarray(side, float) for side in bounds]
    if any(side.shape not in ((), (n,)) for side in sides):
        raise ValueError(f"Inconsistent shapes between bounds and `x0`. Give a number or {n} of them for each side.")
    lower, upper = (np.broadcast_to(side, n) for side in sides)
    if not (lower < upper).all():
        raise ValueError("Each lower bound must be strictly less than each upper bound.")
    return lower, upper


def _check_x_scale(x_scale: Any, n: int) -> None:
    if x_scale is None or (isinstance(x_scale, str) and x_scale == "jac"):
        return
    sizes = np.asarray(as_numbers(x_scale))
    if sizes.dtype.kind not in "iuf" or sizes.shape not in ((), (n,)) or not (np.isfinite(sizes) & (sizes > 0)).all():
        raise ValueError(f"`x_scale` must be 'jac', a positive number or one for each variable, not {x_scale!r}.")


def _check_size(residuals: Residuals) -> None:
    count, n = residuals.function.size, residuals.x0.size
    if count * n > MOST_ENTRIES:
        raise ValueError(
            f"`fun` returns {count:,} residuals and `x0` has {n:,} variables, too many for a dense Jacobian: the limit "
            f"is residuals × variables ≤ {MOST_ENTRIES:,}. Fit at most {MOST_ENTRIES // n:,} residuals, or minimise "
            'the sum of their squares with minimize(method="L-BFGS-B").'
        )


def _check_residuals(residuals: Residuals, kind: str, method: str, tr_solver: Any, x_scale: Any, sparsity: Any) -> None:
    shape = residuals.function.size, residuals.x0.size
    if not shape[0]:
        raise ValueError("`fun` returned no residuals.")
    if not np.isfinite(residuals.function.start).all():
        raise ValueError("Residuals are not finite in the initial point. Look for NaN in the data, or change `x0`.")
    if method == "lm" and shape[0] < shape[1]:
        raise ValueError("Method 'lm' doesn't work with fewer residuals than variables. Use method='trf'.")
    if kind != "dense" and (method == "lm" or tr_solver == "exact"):
        raise ValueError("method='lm' and tr_solver='exact' work only with a dense Jacobian. Leave them out.")
    if kind == "operator" and isinstance(x_scale, str):
        raise ValueError("x_scale='jac' can't be used when `jac` returns a LinearOperator. Leave it out.")
    if sparsity is not None and np.shape(sparsity) != shape:
        raise ValueError(f"`jac_sparsity` has wrong shape: expected {shape}, actual {np.shape(sparsity)}.")
