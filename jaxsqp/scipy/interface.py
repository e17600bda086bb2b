"""The two entry points, and their options."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize
from scipy.optimize import OptimizeResult, OptimizeWarning

from jaxsqp.scipy.curvature import inverse_hessian, inverse_operator
from jaxsqp.scipy.defaults import options_for
from jaxsqp.scipy.outcome import optimize_result, print_summary
from jaxsqp.scipy.statement import NO_LIMIT, Settings, state, warn
from jaxsqp.scipy.strategy import solve
from jaxsqp.scipy.tracing import refuse_if_tracing

DEFAULT_MAXITER = 1000


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: Any = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: dict[str, Any] | None = None,
) -> OptimizeResult:
    """Take the place of `scipy.optimize.minimize(method="SLSQP")`, computing in float64.

    Functions that JAX can trace are differentiated by autodiff and compiled. Any others are called
    from the solver as they are, with their `jac` or with finite differences inside the bounds.

    Args:
        fun: the objective, called as `fun(x, *args)`.
        x0: the start, a vector.
        args: further arguments for `fun` and `jac`.
        method: None or `"SLSQP"`. A call that names any other method is handed to SciPy unchanged.
        jac: the gradient's function; True if `fun` returns `(value, gradient)`; or `"2-point"`,
            `"3-point"` or `"cs"`. Autodiff takes its place where `fun` can be traced.
        hess: not used.
        hessp: not used.
        bounds: a `Bounds`, or one `(lower, upper)` for each variable, with None for a free side.
        constraints: dicts, `NonlinearConstraint` and `LinearConstraint`. `"ineq"` means ≥ 0.
        tol: the default for the option `ftol`.
        callback: `callback(x)` or `callback(intermediate_result)`. It may raise `StopIteration`.
        options: see `sqp`. With no `method` and no constraints, also those of BFGS, or with bounds of L-BFGS-B.

    Returns:
        An `OptimizeResult` with SLSQP's fields and status codes, and `traced`, which says whether
        every function was compiled. With no `method` and no constraints it also has `hess_inv`.

    Examples:
        >>> from jaxsqp.scipy import minimize
        >>> result = minimize(lambda x: x @ x, [2, 3], constraints={"type": "ineq", "fun": lambda x: x.sum() - 1})
        >>> print(result.x.round(6), result.multipliers.round(6))
        [0.5 0.5] [1.]
    """
    if method is None or method is sqp or (isinstance(method, str) and method.lower() == "slsqp"):
        options = options_for(method, bounds, constraints, {"tol": tol, **(options or {})})
        return sqp(fun, x0, args, jac, hess, hessp, bounds, constraints, callback, **options)
    return scipy.optimize.minimize(fun, x0, args, method, jac, hess, hessp, bounds, constraints, tol, callback, options)


def sqp(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    *,
    tol: float | None = None,
    ftol: float | None = None,
    maxiter: float | None = None,
    disp: bool = False,
    iprint: int = 1,
    eps: Any = None,
    finite_diff_rel_step: Any = None,
    trace: bool = True,
    hess_inv: bool = False,
    maxfun: float | None = None,
    return_all: bool = False,
    max_memory: float | None = None,
    **unknown: Any,
) -> OptimizeResult:
    """A custom method for SciPy: `scipy.optimize.minimize(..., method=jaxsqp.scipy.sqp)`.

    Args:
        fun: as for `minimize`.
        x0: as for `minimize`.
        args: as for `minimize`.
        jac: as for `minimize`.
        hess: not used.
        hessp: not used.
        bounds: as for `minimize`.
        constraints: as for `minimize`.
        callback: as for `minimize`.
        tol: the default for `ftol`.
        ftol: the tolerance of the KKT test.
        maxiter: the most iterations; 1000 by default. It may be infinite.
        disp: whether to print how the solve ended.
        iprint: with `disp`, 2 or more also prints the iterations.
        eps: the absolute step of finite differences.
        finite_diff_rel_step: their step relative to each variable's size.
        trace: False calls every function as it is, for one whose side effects matter.
        hess_inv: whether the result of a problem without constraints has the inverse Hessian: an array, or with
            bounds an operator that has `todense`.
        maxfun: ends the solve after the iteration in which `fun` has been called more often. For a traced function it
            limits the iterations.
        return_all: whether the result has `allvecs`, a list of the start and every iterate.
        max_memory: as for `jaxsqp.minimize`, for a problem that is too large for dense matrices.
        **unknown: ignored, with a warning.

    Returns:
        An `OptimizeResult`, as from `minimize`.
    """
    refuse_if_tracing(x0, args)
    if hess is not None:
        warn("Method SLSQP does not use Hessian information (hess).", RuntimeWarning)
    if hessp is not None:
        warn("Method SLSQP does not use Hessian-vector product information (hessp).", RuntimeWarning)
    # These values of `workers` ask for what happens anyway: every call on this thread.
    if ignored := [name for name, value in unknown.items() if name != "workers" or value not in (None, 1, map)]:
        warn(f"Unknown solver options: {', '.join(ignored)}", OptimizeWarning)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function, not {type(callback).__name__}.")
    # SciPy hands a custom method jac=True as an object that remembers its last call, which cannot be traced.
    if getattr(jac, "__self__", None) is fun and type(fun).__name__ == "MemoizeJac":
        fun, jac = operator.attrgetter("fun")(fun), True
    settings = Settings(
        tol=_tolerance(tol if ftol is None else ftol),
        maxiter=_limit("maxiter", maxiter, DEFAULT_MAXITER),
        verbose=bool(disp) and iprint >= 2,
        trace=bool(trace),
        callback=callback,
        maxfun=_limit("maxfun", maxfun, NO_LIMIT),
        keeps_path=bool(return_all),
        max_memory=max_memory,
    )
    with jax.enable_x64(True):
        statement = state(fun, x0, args, jac, bounds, constraints, eps, finite_diff_rel_step)
        ending, objective = solve(statement, settings), statement.objective
        result = optimize_result(statement, ending)
        if return_all:
            result.allvecs = [statement.x0.copy(), *ending.path]
        if hess_inv and not statement.constraints:
            calls, jacobians = objective.n_calls, objective.n_jacobians
            invert = inverse_hessian if bounds is None else inverse_operator
            result.hess_inv = invert(statement, ending, settings.maxfun)
            result.nfev += objective.n_calls - calls
            result.njev += objective.n_jacobians - jacobians
    if disp and iprint >= 1:
        print_summary(result)
    return result


def _limit(name: str, given: Any, default: int) -> int:
    try:
        return default if given is None else int(np.clip(float(given), 0, NO_LIMIT))
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a number, such as 1000, or np.inf for no limit, not {given!r}.") from None


def _tolerance(given: Any) -> float | None:
    """An infinite one says nothing of the accuracy that is wanted, so it stands for the default."""
    if given is not None and not float(given) >= 0:
        raise ValueError(f"ftol, gtol and tol must be zero or positive, such as 1e-8, not {given}.")
    return None if given is None or given == np.inf else float(given)
