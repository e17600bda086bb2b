"""SciPy's `least_squares` and `curve_fit`."""

from jaxsqp.scipy.fitting.curves import curve_fit
from jaxsqp.scipy.fitting.interface import least_squares

__all__ = ["curve_fit", "least_squares"]
