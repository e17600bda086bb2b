"""The iterate of the dual active-set method."""

from typing import NamedTuple

from jax import Array

from jaxsqp.linalg.null_space import Basis


class DualState(NamedTuple):
    """A minimiser d on the active constraints, with its multipliers u, for the normals A of `Limits`:

        (H + τI + A'·diag(added_curvature)·A)d + gradient + A'u = 0

    Attributes:
        added_curvature: along each constraint's normal, where H had too little when that constraint was dropped.
        gradient: g, with the terms that centre all added curvature.
        side: for each constraint, 1 if its upper limit is the one in question, and -1 for its lower.
        allowance: for each constraint, the violation that counts as none.
        convexified: whether any curvature has been added.
        pivots_left: zero after a failure.
    """

    basis: Basis
    added_curvature: Array
    gradient: Array
    step: Array
    multipliers: Array
    side: Array
    allowance: Array
    convexified: Array
    pivots_left: Array
