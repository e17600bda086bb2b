"""Which limits are active, where a barrier has left both a gap s and a multiplier λ of much the same size.

Their sizes cannot tell, but their fate can as the products sλ go on to zero: an active limit keeps its multiplier, and
an inactive one its gap. The path is followed on the quadratic model at the solution, by Newton's steps for

    H dx + N'dy = 0,    λ ds + s dλ = −(1 − σ)sλ,

where y = ±λ and ds = ∓N dx, with the upper signs at an upper limit. Limits that are not in doubt are held or left out.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.arrays import norm_inf
from jaxsqp.linalg import kkt
from jaxsqp.linalg.matrices import Matrix
from jaxsqp.linalg.sparse import Pattern, Sparse
from jaxsqp.tolerances import epsilon, vicinity

# σ: a full step cuts each product to this share.
CENTRING = 0.1
# A step goes at most this share of the way to a zero gap or multiplier.
FRACTION = 0.99
# Six full steps are enough, and this allows for many short ones.
MOST_STEPS = 30


class Limits(NamedTuple):
    """Those of the rows, and then those of the variables if they have bounds.

    Attributes:
        signs: 1 at an upper limit, and −1 at a lower one.
        is_held: whether one that is not in doubt is active.
    """

    gaps: Array
    multipliers: Array
    signs: Array
    is_doubtful: Array
    is_held: Array


class _Path(NamedTuple):
    """The share that is left of each gap, of each multiplier, and of the products as the steps predict it."""

    gaps: Array
    multipliers: Array
    products: Array
    steps: Array


def stay_active(guess: Array, hessian: Matrix, jacobian: Matrix, limits: Limits) -> Array:
    """The `guess`, with each doubtful limit decided, unless the path cannot be followed. The problem must be scaled."""
    (m, n), has_bounds = jacobian.shape, guess.size > jacobian.shape[0]
    hessian, jacobian = _as_sparse(hessian), _as_sparse(jacobian)
    is_doubtful, signs, goal = limits.is_doubtful, limits.signs, vicinity(limits.gaps)

    def step(path: _Path) -> _Path:
        s, multipliers = limits.gaps * path.gaps, limits.multipliers * path.multipliers
        # A row has s/λ on the diagonal. A bound's multiplier is eliminated, which leaves λ/s on its variable's.
        of_rows = jnp.where(is_doubtful, s / multipliers, jnp.where(limits.is_held, 0, kkt.HELD))[:m]
        to_rows = jnp.where(is_doubtful, signs * s, 0)[:m]
        of_variables = to_variables = jnp.zeros(n, s.dtype)
        if has_bounds:
            of_variables = jnp.where(is_doubtful, multipliers / s, jnp.where(limits.is_held, kkt.HELD, 0))[m:]
            to_variables = jnp.where(is_doubtful, signs * multipliers, 0)[m:]
        system = kkt.System(hessian, jacobian, diagonal=jnp.append(of_variables, of_rows).astype(s.dtype))
        right = (1 - CENTRING) * jnp.append(to_variables, to_rows)
        factorisation, _ = kkt.factor_convex(system, size=jnp.ones((), s.dtype), added=jnp.zeros((), s.dtype))
        dx = kkt.solve(factorisation, right, epsilon(s) * norm_inf(right))[:n]

        # The relative changes ds/s and dλ/λ.
        moves = jnp.append(jacobian @ dx, dx) if has_bounds else jacobian @ dx
        of_gaps = jnp.where(is_doubtful, -signs * moves / s, 0)
        of_multipliers = jnp.where(is_doubtful, CENTRING - 1 - of_gaps, 0)
        size = FRACTION / jnp.maximum(FRACTION, -jnp.minimum(of_gaps, of_multipliers).min())
        return _Path(
            gaps=path.gaps * (1 + size * of_gaps),
            multipliers=path.multipliers * (1 + size * of_multipliers),
            products=path.products * (1 - size * (1 - CENTRING)),
            steps=path.steps + 1,
        )

    whole = jnp.ones_like(limits.gaps)
    start = _Path(gaps=whole, multipliers=whole, products=jnp.ones((), whole.dtype), steps=jnp.int32(0))
    end = lax.while_loop(lambda path: (path.products > goal) & (path.steps < MOST_STEPS), step, start)
    # The exponent leans to the inactive side a limit whose gap and multiplier both vanish, and at the same rate.
    keeps_multiplier = end.multipliers**3 > end.gaps
    return jnp.where(is_doubtful & (end.products <= goal), keeps_multiplier, guess)


def _as_sparse(matrix: Matrix) -> Sparse:
    if isinstance(matrix, Sparse):
        return matrix
    assert isinstance(matrix, Array)
    return Sparse(matrix.ravel(), Pattern.full((matrix.shape[0], matrix.shape[1])))
