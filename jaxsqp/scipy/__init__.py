"""SciPy's `minimize`, `least_squares` and `curve_fit`, solved by jaxsqp. It needs the extra `jaxsqp[scipy]`."""

try:
    import scipy.optimize as _  # noqa: F401
except ImportError as error:
    raise ImportError("jaxsqp.scipy needs SciPy. Install it with: pip install scipy") from error

from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult

from jaxsqp.scipy.fitting import curve_fit, least_squares
from jaxsqp.scipy.interface import minimize, sqp

__all__ = [
    "Bounds",
    "LinearConstraint",
    "NonlinearConstraint",
    "OptimizeResult",
    "curve_fit",
    "least_squares",
    "minimize",
    "sqp",
]
