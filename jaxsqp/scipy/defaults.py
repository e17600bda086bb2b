"""The options of the method that SciPy takes when none is named, as options of `sqp`."""

from typing import Any

from scipy.optimize import OptimizeWarning

from jaxsqp.scipy.statement import warn

# These tune the line search, the matrix or a further stopping test of BFGS and of L-BFGS-B, and have no counterpart.
_TUNING = {"BFGS": ("norm", "xrtol", "c1", "c2", "hess_inv0"), "L-BFGS-B": ("maxcor", "maxls")}
# `sqp` has these for the sake of those two methods. SLSQP ignores them.
_NOT_OF_SLSQP = ("maxfun", "return_all")


def options_for(method: Any, bounds: Any, constraints: Any, options: dict[str, Any]) -> dict[str, Any]:
    """Without a method, SciPy takes SLSQP for constraints, L-BFGS-B for bounds alone, and otherwise BFGS."""
    if callable(method):
        return options
    has_constraints = len(constraints) > 0 if hasattr(constraints, "__len__") else constraints is not None
    if method is not None or has_constraints:
        if ignored := [name for name in options if name in _NOT_OF_SLSQP]:
            warn(f"Unknown solver options: {', '.join(ignored)}", OptimizeWarning)
        return {name: value for name, value in options.items() if name not in _NOT_OF_SLSQP}
    unused = _TUNING["BFGS" if bounds is None else "L-BFGS-B"]
    options = {"hess_inv": True} | {name: value for name, value in options.items() if name not in unused}
    # Their `gtol` limits the gradient, which is what `ftol` does here.
    if (gtol := options.pop("gtol", None)) is not None:
        options["ftol"] = gtol
    return options
