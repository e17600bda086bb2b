"""The KKT solver behind interior-point steps, sparse QPs, second-order corrections and derivatives of solutions.

It solves systems with the matrix

    ⎡ H + Dₓ     J' ⎤
    ⎣ J        −D_y ⎦

where the D are diagonal and not negative. The pivot order is fixed, so a pivot could be zero. A little is therefore
added to each D before factorising, and iterative refinement against the true matrix takes that out again. A dense
matrix is the case of a full pattern.
"""

import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxsqp.arrays import leading, norm_inf, when
from jaxsqp.linalg.ldl import LDL, Factors
from jaxsqp.linalg.sparse import Pattern, Sparse, take
from jaxsqp.tolerances import epsilon, noise, rank_tolerance, vicinity
from jaxsqp.tracing import jnp, lax, shared

# A diagonal entry that holds its unknown at zero. Its square root is far beyond 1/ε, and it fits in float32.
HELD = 1e30
# Refinement mostly ends in a step or two. This many cost about as much as a factorisation.
MOST_REFINEMENTS = 20
# A refinement is kept only if it cuts the squared residual to this share.
LEAST_GAIN = 0.95

# The constants of Wächter and Biegler's Algorithm IC: the first shift δ_w⁰ and the least δ_w^min, then κ_w⁻, κ_w⁺, and
# κ̄_w⁺, which applies while no shift has been needed before. Their κ_w⁺ is 8; a larger shift makes a shorter step.
FIRST_SHIFT, LEAST_SHIFT = 1e-4, 1e-20
SHIFT_DECREASE, SHIFT_INCREASE, FIRST_SHIFT_INCREASE = 1 / 3, 4, 100
# A limit on the attempts stands for δ_w^max of step IC-6. So many lead from the least shift to 10¹⁵.
MOST_SHIFTS = 60
# If rounding spoils the inertia, the regularisation grows by this factor, but no more than twice.
BOOST = 100
LARGEST_BOOST = BOOST**2
# A pivot that is this many times smaller than it can be has no correct digit.
LOST_PIVOT = 2


class System(NamedTuple):
    """The matrix, whose `diagonal` holds Dₓ and then D_y.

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
    def is_variable(self) -> np.ndarray:
        """Which rows belong to the first block."""
        return leading(self.n, self.diagonal.size)

    @property
    def signs(self) -> np.ndarray:
        """Those with which `diagonal` enters."""
        return _signs(self.n, self.diagonal.size, self.diagonal.dtype)

    @property
    def plan(self) -> LDL:
        rank = 0 if self.low_rank is None else len(self.low_rank)
        return analyse(self.hessian.pattern, self.jacobian.pattern, rank)

    def curvature(self, x: Array) -> Array:
        """Hx."""
        if self.low_rank is None:
            return self.hessian @ x
        return self.hessian @ x + (_rank_signs(self.low_rank) * (self.low_rank @ x)) @ self.low_rank

    def __matmul__(self, vector: Array) -> Array:
        x, y = vector[: self.n], vector[self.n :]
        off_diagonal = jnp.append(self.curvature(x) + y @ self.jacobian, self.jacobian @ x)
        return off_diagonal + self.signs * self.diagonal * vector


class Factorisation(NamedTuple):
    """A matrix with its LDL' factors.

    Attributes:
        extra_positive: how many more pivots are positive than there are variables. It is negative if H curves downwards
            along the constraints. Only rounding makes it positive.
    """

    system: System
    factors: Factors
    extra_positive: Array

    @classmethod
    def blank(cls, system: System) -> "Factorisation":
        """One for a loop to start from."""
        return cls(system, system.plan.blank(system.diagonal.dtype), extra_positive=jnp.int32(0))

    @property
    def has_right_inertia(self) -> Array:
        """Whether the solution is a minimum of the quadratic model, and not a saddle."""
        return self.extra_positive == 0


@functools.lru_cache(maxsize=2)
def _signs(n: int, size: int, dtype: np.dtype) -> np.ndarray:
    return np.where(leading(n, size), 1, -1).astype(dtype)


def _rank_signs(low_rank: Array) -> np.ndarray:
    return np.repeat([1, -1], len(low_rank) // 2).astype(low_rank.dtype)


@functools.lru_cache(maxsize=16)
def analyse(hessian: Pattern, jacobian: Pattern, rank: int = 0) -> LDL:
    """The plan for these patterns. Each low-rank term borders the matrix with one row."""
    m, n = jacobian.shape
    is_below = hessian.rows > hessian.columns
    rows = np.concatenate([hessian.rows[is_below], n + jacobian.rows, np.repeat(n + m + np.arange(rank), n)])
    columns = np.concatenate([hessian.columns[is_below], jacobian.columns, np.tile(np.arange(n), rank)])
    return LDL(n + m + rank, rows.astype(np.int32), columns.astype(np.int32), range(n, n + m))


def regularisation(system: System, scale: Array | float = 1.0, size: Array | float = 1.0) -> Array:
    """What to add to the diagonal while factorising, if H is of about this `scale` and x of at most this `size`.

    The variables' part changes ∇L by no more than noise. The rows' part is the pivot of a row that depends on others.
    """
    of_variables = noise(system.diagonal) * scale / jnp.maximum(1, size)
    of_rows = rank_tolerance(system.diagonal) / scale
    return jnp.where(system.is_variable, of_variables, of_rows).astype(system.diagonal.dtype)


def factor(system: System, added: Array) -> Factorisation:
    """Factorise the matrix with `added` joined to its `diagonal`. H's pattern must hold its own diagonal."""
    entries, pattern = system.hessian.entries, system.hessian.pattern
    of_hessian = take(entries, np.flatnonzero(pattern.rows == pattern.columns))
    diagonal = jnp.pad(of_hessian, (0, added.size - system.n)) + system.signs * (system.diagonal + added)
    below = [take(entries, np.flatnonzero(pattern.rows > pattern.columns)), system.jacobian.entries]
    expected_positive = system.n
    if system.low_rank is not None:
        diagonal = jnp.append(diagonal, -_rank_signs(system.low_rank))
        below.append(system.low_rank.ravel())
        expected_positive += len(system.low_rank) // 2

    factors = system.plan.factor(diagonal, *below)
    extra_positive = jnp.sum(factors.reciprocals > 0, dtype=jnp.int32) - expected_positive
    is_finite = jnp.isfinite(norm_inf(factors.reciprocals))
    return Factorisation(system, factors, extra_positive=jnp.where(is_finite, extra_positive, 1))


class _Attempt(NamedTuple):
    """A factorisation with this `shift` of H's diagonal, and `boost` times the regularisation."""

    factors: Factors
    extra_positive: Array
    shift: Array
    boost: Array
    number: Array


def factor_convexified(
    system: System, size: Array, last_shift: Array, row_sizes: Array | float = 1.0
) -> tuple[Factorisation, Array]:
    """Factorise with enough added to H's diagonal for the right inertia. Returns that shift δ_w too.

    This is Algorithm IC of Wächter and Biegler (2006), but that δ_c is always there, as the `regularisation`.

    Args:
        size: ‖x‖∞.
        last_shift: the last one that was needed, or zero.
        row_sizes: those of the matrix's rows, where they are far below 1.
    """
    # Steps IC-3 and IC-5.
    first_shift = jnp.where(last_shift > 0, jnp.maximum(SHIFT_DECREASE * last_shift, LEAST_SHIFT), FIRST_SHIFT)
    increase = jnp.where(last_shift > 0, SHIFT_INCREASE, FIRST_SHIFT_INCREASE)

    def attempt(last: _Attempt) -> _Attempt:
        is_rounding = last.extra_positive > 0
        boost = jnp.where(is_rounding, BOOST * last.boost, last.boost)
        needs_shift = (last.extra_positive < 0) | (is_rounding & (boost > LARGEST_BOOST))
        raised = jnp.where(last.shift > 0, increase * last.shift, first_shift)
        shift = jnp.where(needs_shift, raised, last.shift)
        added = regularisation(system, 1 + shift, size) * row_sizes**2 * jnp.minimum(boost, LARGEST_BOOST)
        found = factor(system, shift * system.is_variable + added)
        return _Attempt(found.factors, found.extra_positive, shift=shift, boost=boost, number=last.number + 1)

    def goes_on(last: _Attempt) -> Array:
        return (last.number == 0) | ((last.extra_positive != 0) & (last.number < MOST_SHIFTS))

    # Step IC-1: the first attempt has no shift.
    blank, zero = Factorisation.blank(system), jnp.zeros((), system.diagonal.dtype)
    none = _Attempt(blank.factors, blank.extra_positive, shift=zero, boost=zero + 1, number=jnp.int32(0))
    last = lax.while_loop(goes_on, attempt, none)
    shifted = system._replace(diagonal=system.diagonal + last.shift * system.is_variable)
    return Factorisation(shifted, last.factors, last.extra_positive), last.shift


class _ConvexAttempt(NamedTuple):
    factors: Factors
    extra_positive: Array
    added: Array
    is_spoilt: Array


def factor_convex(system: System, size: Array, added: Array) -> tuple[Factorisation, Array]:
    """Factorise the matrix of a convex program, whose inertia only rounding can spoil, adding no more than it needs.

    `added` is what to try first, which this returns for the next matrix. `size` is ‖x‖∞.
    """
    of_variables = 1 / jnp.maximum(1, size)
    shares = jnp.where(system.is_variable, of_variables, 1)
    # Less would be lost in the rounding of a pivot near 1.
    least = 16 * epsilon(added)
    # Rounding leaves the inertia alone once the product of what the two blocks get is well above ε.
    most = vicinity(added) * jnp.sqrt(jnp.maximum(1, size))

    def attempt(last: _ConvexAttempt) -> _ConvexAttempt:
        added = jnp.minimum(BOOST * last.added, most)
        found = factor(system, added * shares)
        # No pivot of a quasi-definite matrix is smaller than what was added to it. One that is far smaller is rounding
        # error, and would give a huge step even if its sign happens to be right.
        least_pivots = added * jnp.where(system.plan.order < system.n, of_variables, 1)
        has_lost_a_pivot = norm_inf(found.factors.reciprocals * least_pivots) > LOST_PIVOT
        is_spoilt = ~found.has_right_inertia | has_lost_a_pivot
        return _ConvexAttempt(found.factors, found.extra_positive, added, is_spoilt)

    def goes_on(last: _ConvexAttempt) -> Array:
        return last.is_spoilt & (last.added < most)

    blank = Factorisation.blank(system)
    before_first = jnp.clip(added, least, most) / BOOST
    none = _ConvexAttempt(blank.factors, blank.extra_positive, added=before_first, is_spoilt=jnp.bool_(True))
    last = lax.while_loop(goes_on, attempt, none)
    # The next matrix may need less.
    return Factorisation(system, last.factors, last.extra_positive), last.added / 2


class _Refinement(NamedTuple):
    """`direction` is that of the last correction, and `image` its product with the matrix."""

    answer: Array
    residual: Array
    direction: Array
    image: Array
    steps: Array
    goes_on: Array


@shared
def solve(factorisation: Factorisation, right: Array, tolerance: Array | float, most: int = MOST_REFINEMENTS) -> Array:
    """The solution, refined until no residual exceeds `tolerance`, or they hardly fall any more.

    Each correction has the length that leaves the least residual, and its image is orthogonal to the one before. That
    is Orthomin(1), which converges even where the regularisation is large beside the smallest singular values.
    """
    system = factorisation.system
    border = system.plan.size - right.size

    def substitute(residual: Array) -> tuple[Array, Array]:
        """The solution by the factors, and its image under the true matrix."""
        direction = system.plan.solve(factorisation.factors, jnp.pad(residual, (0, border)))[: right.size]
        return direction, system @ direction

    def refine(old: _Refinement) -> _Refinement:
        direction, image = substitute(old.residual)
        overlap = jnp.where(old.steps > 0, (image @ old.image) / (old.image @ old.image), 0)
        direction -= overlap * old.direction
        image -= overlap * old.image
        size = (old.residual @ image) / (image @ image)
        residual = old.residual - size * image
        # On a singular matrix, tiny gains in the residual would come with huge corrections.
        gains = residual @ residual < LEAST_GAIN * (old.residual @ old.residual)
        return _Refinement(
            answer=jnp.where(gains, old.answer + size * direction, old.answer),
            residual=residual,
            direction=direction,
            image=image,
            steps=old.steps + 1,
            goes_on=gains & (norm_inf(residual) > tolerance) & (old.steps + 1 < most),
        )

    def refined(answer: Array) -> Array:
        start = _Refinement(
            answer=answer,
            residual=right - image,
            direction=answer,
            image=image,
            steps=jnp.int32(0),
            goes_on=jnp.bool_(True),
        )
        return lax.while_loop(lambda state: state.goes_on, refine, start).answer

    answer, image = substitute(right)
    return when(norm_inf(right - image) > tolerance, refined, answer) if most else answer
