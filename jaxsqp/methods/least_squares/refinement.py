"""Conjugate gradients for a step that the factors of J'J cannot give (Nocedal and Wright, 2006, Algorithm 5.3).

The factors are those of M = B + δD, where D is the diagonal of B. Along a direction whose curvature μ is far below δ,
their step is too short by μ/δ. A dense fit still follows such a direction down to μ = τ², where τ is the
`column_tolerance`. So a residual r of Bu = b may hide a decrease of

    r'B⁻¹r ≤ (δ/τ²)·r'M⁻¹r,

and the iteration ends only when that is negligible, or r is no more than the rounding of b.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxsqp.linalg.qr import column_tolerance
from jaxsqp.tracing import jnp, lax

# A step is good enough if it misses less than this share of the model's decrease.
NEGLIGIBLE_SHARE = 1e-3
# Weak directions whose curvatures are within a factor of 100 take about this many iterations.
MOST_ITERATIONS = 400


class Preconditioned(NamedTuple):
    """The system Bu = b.

    Attributes:
        product, by_factors: Bv and M⁻¹v.
        diagonal, regularisation: D and δ.
        slope_error: the rounding error of v'b, for a direction with v'Dv = 1.
    """

    product: Callable[[Array], Array]
    by_factors: Callable[[Array], Array]
    diagonal: Array
    regularisation: Array
    slope_error: Array


class Refined(NamedTuple):
    answer: Array
    is_unfinished: Array


class _Iterate(NamedTuple):
    """`square` is r'M⁻¹r. `closest` is the last answer that halved it, to `least_square`."""

    answer: Array
    residual: Array
    direction: Array
    square: Array
    closest: Array
    least_square: Array
    steps: Array
    is_finished: Array


def refine(system: Preconditioned, right: Array, first: Array, most: int = MOST_ITERATIONS) -> Refined:
    """B⁻¹b without its undetermined directions. `first` is M⁻¹b."""
    least_curvature = column_tolerance(right) ** 2

    def iterate(old: _Iterate) -> _Iterate:
        product = system.product(old.direction)
        curvature = old.direction @ product
        alpha = old.square / curvature
        answer, residual = old.answer + alpha * old.direction, old.residual - alpha * product
        preconditioned = system.by_factors(residual)
        square = residual @ preconditioned

        # Along a direction without curvature, as of a gauge freedom, the slope is mere rounding. The answers drift
        # that way for a few iterations before it is found, during which the residual does not fall.
        is_determined = curvature > least_curvature * (system.diagonal @ (old.direction * old.direction))
        is_closer = is_determined & (jnp.abs(square) < old.least_square / 2)
        allowed = NEGLIGIBLE_SHARE * least_curvature * (right @ answer) + system.slope_error**2
        return _Iterate(
            answer=jnp.where(is_determined, answer, old.closest),
            residual=residual,
            direction=preconditioned + (square / old.square) * old.direction,
            square=square,
            closest=jnp.where(is_closer, answer, old.closest),
            least_square=jnp.where(is_closer, jnp.abs(square), old.least_square),
            steps=old.steps + 1,
            is_finished=~is_determined | (jnp.abs(system.regularisation * square) <= allowed),
        )

    start = _Iterate(
        answer=jnp.zeros_like(right),
        residual=right,
        direction=first,
        square=right @ first,
        closest=first,
        least_square=jnp.abs(right @ first),
        steps=jnp.int32(0),
        is_finished=jnp.bool_(False),
    )
    last = lax.while_loop(lambda at: ~at.is_finished & (at.steps < most), iterate, start)
    return Refined(answer=last.answer, is_unfinished=~last.is_finished)
