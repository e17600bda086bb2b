"""The limits lbg ≤ g ≤ ubg, in a form in which `minimize` treats the rows with equal limits as equalities.

Known limits need nothing. But whether two traced ones are equal is not known when the solver is compiled, and as two
inequalities they would leave an interior-point method no interior. So such a row becomes g − s = 0, with its limits as
the bounds of a slack s. Bounds may be equal or infinite at run time.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

# IPOPT's default `nlp_upper_bound_inf`. Models write 1e20 for a side that is free.
INFINITE = 1e19


def checked(name: str, lower: Any, upper: Any) -> tuple[Any, Any]:
    """The limits of x or g, with the huge ones infinite."""

    def opened(side: Any, sign: int) -> Any:
        return (np if isinstance(side, np.ndarray) else jnp).where(sign * side >= INFINITE, sign * np.inf, side)

    sides = opened(lower, -1), opened(upper, 1)
    if all(isinstance(side, np.ndarray) for side in sides):
        has_room = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
        if not has_room.all():
            k = has_room.argmin()
            raise ValueError(
                f"lb{name}[{k}] = {lower[k]:g} and ub{name}[{k}] = {upper[k]:g} leave no room. "
                "Make lower ≤ upper, with -inf or inf for a side that is free."
            )
    return sides


class Rows(NamedTuple):
    """The constraint `lower` ≤ g − `shift` − slacks ≤ `upper`, whose limits are known.

    Attributes:
        shift: None if the limits of g are known.
        has_slack: a mask of the rows.
    """

    lower: np.ndarray
    upper: np.ndarray
    shift: Any
    has_slack: np.ndarray


def rows_of(lower: Any, upper: Any, is_equality: np.ndarray) -> Rows:
    """`is_equality` marks the rows whose limits are promised to be equal."""
    knows_lower, knows_upper = isinstance(lower, np.ndarray), isinstance(upper, np.ndarray)
    nowhere = np.zeros(is_equality.size, bool)
    if knows_lower and knows_upper:
        return Rows(lower, upper, None, nowhere)
    lacks_lower = (lower == -np.inf) if knows_lower else nowhere
    lacks_upper = (upper == np.inf) if knows_upper else nowhere
    # A broken promise must not end in a success.
    common = jnp.where(is_equality, jnp.where(lower == upper, (lower + upper) / 2, jnp.nan), 0)
    shift = jnp.where(lacks_lower, upper, jnp.where(lacks_upper, lower, common))
    has_slack = ~(is_equality | lacks_lower | lacks_upper)
    return Rows(np.where(lacks_lower, -np.inf, 0), np.where(lacks_upper, np.inf, 0), shift, has_slack)
