"""SciPy's `minimize`, solved by jaxsqp. It needs the extra `jaxsqp[scipy]`."""

try:
    import scipy.optimize as _  # noqa: F401
except ImportError as error:
    raise ImportError("jaxsqp.scipy needs SciPy. Install it with: pip install scipy") from error

from jaxsqp.scipy.interface import minimize, sqp

__all__ = ["minimize", "sqp"]
