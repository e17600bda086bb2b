"""`least_squares`."""

import inspect
import operator
from collections.abc import Callable
from typing import Any, cast

import jax

from jaxsqp import compiling
from jaxsqp.api.arguments import covariance_wanted, options_of, scalar
from jaxsqp.api.minimize import minimize, run
from jaxsqp.api.presolve import choose
from jaxsqp.api.throw import raise_on_failure
from jaxsqp.frontend.losses import LOSSES
from jaxsqp.messages import check_choice, suggest
from jaxsqp.model.assembly import Assembly, assemble
from jaxsqp.result import FitResult
from jaxsqp.solver.choice import seeks_sparsity

_DEFAULTS = {
    name: each.default
    for name, each in inspect.signature(minimize).parameters.items()
    if each.kind == each.KEYWORD_ONLY
}
_STATEMENT = "eq", "ineq", "bounds", "constraints", "has_aux", "callback", "shared", "max_memory"
_FIXED = operator.itemgetter("max_iter", "layout", "failed_derivative", "history", "verbose")
_TRACED = operator.itemgetter("tol", "feasibility_tol", "scale", "warm_start", "max_time")
_SCIPYS = "jac", "f_scale", "x_scale", "max_nfev", "ftol", "xtol", "gtol", "kwargs"


def least_squares(
    residual: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    loss: str = "linear",
    loss_scale: Any = 1.0,
    covariance: bool | str = False,
    **options: Any,
) -> FitResult:
    """Find a local minimum of the cost ½·s²·Σρ((r/s)²), where r = residual(x, *args), ρ is `loss` and s `loss_scale`.

    With the default loss the cost is half the sum of squares. The method is Levenberg-Marquardt, with second
    derivatives where the residuals stay large. Like `minimize`, it works inside `jit`, `vmap`, `scan` and `grad`.

    Args:
        residual: returns a scalar, an array or any pytree of them, real or complex. Divide each by its noise, if that
            varies. For a complex residual, |r|² takes the place of r².
        x0: the start, as for `minimize`.
        args: as for `minimize`.
        loss: `"linear"`, or for data with outliers `"soft_l1"`, `"huber"`, `"cauchy"` or `"arctan"`, as in SciPy.
        loss_scale: the size beyond which a residual counts as an outlier. It may be traced.
        covariance: True to estimate the covariance and the standard errors of x, or `"diagonal"` for the standard
            errors alone, at any size.
        **options: any option of `minimize`, such as `bounds`, `eq`, `ineq` and `shared`. With `has_aux=True`,
            `residual` returns `(residuals, aux)`. A `method` other than `"auto"` sees only the cost.

    Returns:
        A `FitResult`, which is a `Result` whose `fun` is the cost.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxsqp
        >>> t, y = jnp.arange(5.0), jnp.array([2.0, 1.3, 0.7, 0.5, 0.2])
        >>> fit = jaxsqp.least_squares(lambda x: x[0] * jnp.exp(-x[1] * t) - y, [1.0, 1.0], covariance=True)
        >>> print(f"{fit.x[1]:.2f} ± {fit.standard_errors[1]:.2f}")
        0.50 ± 0.03
    """
    for name in options.keys() - _DEFAULTS.keys():
        hint = "For SciPy's arguments use jaxsqp.scipy.least_squares. " if name in _SCIPYS else ""
        known = ["loss", "loss_scale", *_DEFAULTS]
        raise TypeError(f"least_squares has no option {name!r}. {hint}{suggest(name, known)}")
    covariance = covariance_wanted(covariance, "To weight the data, divide each residual by its noise.")
    given = _DEFAULTS | options
    compiling.begin(bool(given["verbose"]))
    assembly = assemble_fit(residual, x0, args, given | {"loss": loss, "loss_scale": loss_scale})
    fixed = options_of(choose(given["method"], given["presolve"], assembly), *_FIXED(given))
    tol, feasibility_tol, scale, warm_start, max_time = _TRACED(given)
    result = run(assembly, fixed, tol, feasibility_tol, scale, warm_start, max_time, covariance)
    return cast(FitResult, raise_on_failure(result) if given["throw"] else result)


def assemble_fit(residual: Callable[..., Any], x0: Any, args: Any, given: dict[str, Any]) -> Assembly:
    """`given` has every option of `minimize`, and may have those of the loss."""
    loss, size = given.get("loss", "linear"), given.get("loss_scale", 1.0)
    check_choice("loss", loss, LOSSES)
    if size is None:
        raise TypeError("loss_scale must be one real number, such as 1.0, not None.")
    size = scalar("loss_scale", size, jax.dtypes.canonicalize_dtype(float), may_be_zero=False)
    args = (*(args if type(args) is tuple else (args,)), size)
    statement = {name: given[name] for name in _STATEMENT}
    return assemble(residual, x0, args, loss=loss, seeks_sparsity=seeks_sparsity(given["method"]), **statement)
