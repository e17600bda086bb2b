"""The interior-point method of Wächter and Biegler (2006). Step and equation numbers in this folder are their paper's.

| Their Algorithm A | Here |
|---|---|
| A-1, the start | `start.py` |
| A-2, convergence | the driver, with `solver/kkt.py` |
| A-3, the barrier parameter | `barrier_parameter.py` |
| A-4, the direction | `direction.py`; Algorithm IC in `linalg/kkt.py`; the algebra in `qp/interior/barrier.py` |
| A-5, the line search | `acceptance.py`, with the tests in `methods/globalization/filter.py` |
| A-6 and A-7, the next iterate and filter | `newton.py`, which runs A-3 to A-9 in order |
| A-8, the next iteration | the driver's loop |
| A-9, restoration | `restoration.py` |

`method.py` chooses between that algorithm and the phases that the paper does not have: `quadratic.py`, `active_set.py`
and `finish.py`. Its other additions are in `safeguards.py` and `saddle.py`.
"""

from jaxsqp.methods.interior_point.method import InteriorPoint

__all__ = ["InteriorPoint"]
