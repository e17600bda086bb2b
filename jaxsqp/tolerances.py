"""The six tolerances of the package. Each is a power of ε, so that it keeps its meaning in either precision.

| Name | Power | float64 | float32 |
|---|---|---|---|
| `epsilon` | 1 | 2.2e-16 | 1.2e-7 |
| `noise` | 3/4 | 1.8e-12 | 6.4e-6 |
| `rank_tolerance` | 2/3 | 3.7e-11 | 2.4e-5 |
| `resolution` | 1/2 | 1.5e-8 | 3.5e-4 |
| `vicinity` | 1/3 | 6.1e-6 | 4.9e-3 |
| `coarse` | 1/4 | 1.2e-4 | 1.9e-2 |

All are relative. Each function takes an array, or anything else with a dtype. The reciprocal of a tolerance is the
largest ratio at which the smaller of two terms still counts, in that tolerance's sense.
"""

from typing import Any

import jax.numpy as jnp


def epsilon(like: Any) -> float:
    """The distance from 1 to the next number: twice the error of one operation."""
    return float(jnp.finfo(like.dtype).eps)


def noise(like: Any) -> float:
    """What may be left of a quantity that is zero in theory, after a computation that loses a quarter of the digits.

    That allows for a condition number of 8,000 in float64. A perturbation of this size does no harm either.
    """
    return epsilon(like) ** (3 / 4)


def rank_tolerance(like: Any) -> float:
    """A vector depends on others if no more than this share of it lies outside their span.

    A solve with a pivot of this size still has a third of its digits. It is also the error of a central difference.
    """
    return epsilon(like) ** (2 / 3)


def resolution(like: Any) -> float:
    """The shortest move from a minimum that the function's values can show, since they change with its square.

    It is also the best step of a forward difference, and its error (Nocedal and Wright, 2006, section 8.1).
    """
    return epsilon(like) ** (1 / 2)


def vicinity(like: Any) -> float:
    """The distance within which a function equals its quadratic model, to rounding.

    It is also the best step of a central difference (Nocedal and Wright, 2006, section 8.1).
    """
    return epsilon(like) ** (1 / 3)


def coarse(like: Any) -> float:
    """The least accuracy that counts as agreement. One more Newton step from there reaches the `resolution`."""
    return epsilon(like) ** (1 / 4)
