"""The KKT solver behind interior-point steps, sparse QPs, second-order corrections and derivatives of solutions.

The pivot order is fixed, so a pivot could be zero. A little is therefore added to each before factorising, and
iterative refinement against the true matrix takes that out again. A dense matrix is the case of a full pattern.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp.arrays import norm_inf, when
from jaxsqp.linalg.ldl import LDL, Factors
from jaxsqp.linalg.sparse import Pattern, Sparse, take
from jaxsqp.tolerances import epsilon

# A diagonal entry that holds its unknown at zero.
HELD = 1e30
MOST_REFINEMENTS = 20
# A refinement is kept only if it cuts the squared residual to this share.
LEAST_GAIN = 0.95
# How many times the usual regularisation a matrix may get.
LARGEST_BOOST = 1e4
FIRST_SHIFT, MOST_SHIFTS = 1e-4, 60


class System(NamedTuple):
    """The matrix [[H, J'], [J, 0]], plus `diagonal` in its first n rows and minus it in the others.

    Attributes:
        low_rank: rows u that add uu' to H, then as many that subtract it; or None.
    """

    hessian: Sparse
    jacobian: Sparse
    diagonal: Array
    low_rank: Array | None = None

    @property
    def n(self) -> int:
        return self.hessian.shape[0]

    @property
    def signs(self) -> np.ndarray:
        return np.where(np.arange(self.diagonal.size) < self.n, 1, -1).astype(self.diagonal.dtype)

    @property
    def plan(self) -> LDL:
        return analyse(self.hessian.pattern, self.jacobian.pattern, 0 if self.low_rank is None else len(self.low_rank))

    def curvature(self, x: Array) -> Array:
        """Hx."""
        if self.low_rank is None:
            return self.hessian @ x
        return self.hessian @ x + (_rank_signs(self.low_rank) * (self.low_rank @ x)) @ self.low_rank

    def __matmul__(self, vector: Array) -> Array:
        x, y = vector[: self.n], vector[self.n :]
        return (
            jnp.append(self.curvature(x) + y @ self.jacobian, self.jacobian @ x) + self.signs * self.diagonal * vector
        )


class Factorisation(NamedTuple):
    """`surplus` is how many more pivots are positive than there are variables. It is zero if the inertia is right."""

    system: System
    factors: Factors
    surplus: Array


def _rank_signs(low_rank: Array) -> np.ndarray:
    return np.repeat([1, -1], len(low_rank) // 2).astype(low_rank.dtype)


@functools.lru_cache(maxsize=16)
def analyse(hessian: Pattern, jacobian: Pattern, rank: int = 0) -> LDL:
    """The plan for these patterns. Each low-rank term borders the matrix with one row. Raises `TooDense`."""
    (m, n), below = jacobian.shape, hessian.rows > hessian.columns
    rows = np.concatenate([hessian.rows[below], n + jacobian.rows, np.repeat(n + m + np.arange(rank), n)])
    return LDL(
        n + m + rank,
        rows,
        np.concatenate([hessian.columns[below], jacobian.columns, np.tile(np.arange(n), rank)]),
        range(n, n + m),
    )


def regularisation(system: System, scale: Array | float = 1.0, size: Array | float = 1.0) -> Array:
    """What to add to the diagonal while factorising, if H is of about this `scale` and x of at most this `size`."""
    eps = epsilon(system.diagonal)
    return jnp.where(system.signs > 0, eps**0.75 * scale / jnp.maximum(1, size), eps**0.7 / scale).astype(
        system.diagonal.dtype
    )


def factor(system: System, added: Array) -> Factorisation:
    """Factorise the matrix with `added` joined to its `diagonal`. H's pattern must hold its own diagonal."""
    hessian, n, pattern = system.hessian.entries, system.n, system.hessian.pattern
    own = jnp.pad(take(hessian, np.flatnonzero(pattern.rows == pattern.columns)), (0, added.size - n))
    diagonal, expected = own + system.signs * (system.diagonal + added), n
    entries = [take(hessian, np.flatnonzero(pattern.rows > pattern.columns)), system.jacobian.entries]
    if system.low_rank is not None:
        diagonal, expected = jnp.append(diagonal, -_rank_signs(system.low_rank)), n + len(system.low_rank) // 2
        entries.append(system.low_rank.ravel())
    factors = system.plan.factor(diagonal, *entries)
    surplus = jnp.sum(factors.reciprocals > 0, dtype=jnp.int32) - expected
    return Factorisation(system, factors, jnp.where(jnp.isfinite(norm_inf(factors.reciprocals)), surplus, 1))


def factor_convexified(
    system: System, size: Array, last: Array, sizes: Array | float = 1.0
) -> tuple[Factorisation, Array]:
    """Factorise with enough added to H's diagonal for the right inertia. Returns that shift too.

    This is Algorithm IC of Wächter and Biegler (2006). `last` is the last shift that was needed, or zero; `size` is
    ‖x‖∞; and `sizes` are those of the matrix's rows, where they are far below 1.
    """
    first, zero = system.signs > 0, jnp.zeros((), system.diagonal.dtype)

    def added(shift: Array, boost: Array) -> Array:
        return regularisation(system, 1 + shift, size) * sizes**2 * jnp.minimum(boost, LARGEST_BOOST)

    def attempt(carry: tuple[Factors, Array, Array, Array, Array]) -> tuple[Factors, Array, Array, Array, Array]:
        _, surplus, shift, boost, tries = carry
        # Only rounding makes too many pivots positive, and the cure for that is more regularisation.
        boost = jnp.where(surplus > 0, 100 * boost, boost)
        opening = jnp.where(last > 0, jnp.maximum(last / 3, 1e-20), FIRST_SHIFT)
        raised = jnp.where(shift > 0, shift * jnp.where(last > 0, 4, 100), opening)
        shift = jnp.where((surplus < 0) | ((surplus > 0) & (boost > LARGEST_BOOST)), raised, shift)
        found = factor(system, shift * first + added(shift, boost))
        return found.factors, found.surplus, shift, boost, tries + 1

    def goes_on(carry: tuple[Factors, Array, Array, Array, Array]) -> Array:
        return (carry[4] == 0) | ((carry[1] != 0) & (carry[4] < MOST_SHIFTS))

    start = (system.plan.blank(zero.dtype), jnp.int32(0), zero, zero + 1, jnp.int32(0))
    factors, surplus, shift, _, _ = lax.while_loop(goes_on, attempt, start)
    return Factorisation(system._replace(diagonal=system.diagonal + first * shift), factors, surplus), shift


def factor_convex(system: System, size: Array, added: Array) -> tuple[Factorisation, Array]:
    """Factorise the matrix of a convex program, whose inertia only rounding can spoil, adding no more than it needs.

    `added` is what to try first, which this returns for the next matrix. `size` is ‖x‖∞.
    """
    eps, shape = epsilon(added), jnp.where(system.signs > 0, 1 / jnp.maximum(1, size), 1)
    # Rounding leaves the inertia alone once the product of what the two blocks get is well above ε.
    most = eps**0.4 * jnp.sqrt(jnp.maximum(1, size))

    def attempt(carry: tuple[Factors, Array, Array]) -> tuple[Factors, Array, Array]:
        added = 100 * carry[2]
        found = factor(system, added * shape)
        return found.factors, found.surplus, added

    start = (system.plan.blank(added.dtype), jnp.int32(1), jnp.clip(added, eps**0.9, most) / 100)
    factors, surplus, added = lax.while_loop(lambda carry: (carry[1] != 0) & (carry[2] < most), attempt, start)
    return Factorisation(system, factors, surplus), added / 2


class _Refinement(NamedTuple):
    answer: Array
    residual: Array
    direction: Array
    image: Array
    steps: Array
    goes_on: Array


def solve(factorisation: Factorisation, right: Array, tolerance: Array | float, most: int = MOST_REFINEMENTS) -> Array:
    """The solution, refined until no residual exceeds `tolerance`, or they hardly fall any more.

    Each correction has the length that leaves the least residual, and is conjugate to the one before. That converges
    even where the regularisation is large beside the smallest singular values.
    """
    system, factors = factorisation.system, factorisation.factors
    border = system.plan.size - right.size

    def corrected(residual: Array) -> tuple[Array, Array]:
        direction = system.plan.solve(factors, jnp.pad(residual, (0, border)))[: right.size]
        return direction, system @ direction

    def refine(old: _Refinement) -> _Refinement:
        direction, image = corrected(old.residual)
        overlap = jnp.where(old.steps > 0, (image @ old.image) / (old.image @ old.image), 0)
        direction, image = direction - overlap * old.direction, image - overlap * old.image
        size = (old.residual @ image) / (image @ image)
        residual = old.residual - size * image
        # On a singular matrix, tiny gains in the residual would come with huge corrections.
        gains = residual @ residual < LEAST_GAIN * (old.residual @ old.residual)
        goes_on = gains & (norm_inf(residual) > tolerance) & (old.steps + 1 < most)
        answer = jnp.where(gains, old.answer + size * direction, old.answer)
        return _Refinement(answer, residual, direction, image, old.steps + 1, goes_on)

    def refined(answer: Array) -> Array:
        start = _Refinement(answer, right - image, answer, image, jnp.int32(0), jnp.bool_(True))
        return lax.while_loop(lambda state: state.goes_on, refine, start).answer

    answer, image = corrected(right)
    return when(norm_inf(right - image) > tolerance, refined, answer) if most else answer
