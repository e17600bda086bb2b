"""The KKT system of the active limits, solved from products with it and no matrix."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.arrays import norm_inf
from jaxsqp.sensitivity.sizes import divisor
from jaxsqp.tolerances import noise, resolution

Product = Callable[[Array], Array]

# This many random vectors give the norm of a row to about a quarter of itself.
PROBES = 8
# Equilibration leaves a row alone if its norm is within this factor of one. Random scaling would only slow MINRES.
BALANCED = 30.0
# Each sweep halves the logarithm of the imbalance, so these cover any in float64.
MOST_SWEEPS = 10
ITERATIONS_PER_UNKNOWN = 20
MOST_ITERATIONS = 50_000


def solve_within_bounds(product: Product, right: Array, *, n: int, active: Array, most: int = MOST_ITERATIONS) -> Array:
    """`solve`, where the last n values are x itself.

    A variable on its bound moves with it, and its row of H only gives its multiplier. So MINRES gets just the others.
    """
    is_held, head = active[-n:], right.size - n
    is_solved_for = jnp.concatenate([~is_held, active[:-n]])
    held_moves = jnp.pad(jnp.where(is_held, right[head:], 0), (0, head))

    def reduced(vector: Array) -> Array:
        return jnp.where(is_solved_for, product(jnp.pad(jnp.where(is_solved_for, vector, 0), (0, n)))[:head], 0)

    remainder = jnp.where(is_solved_for, (right - product(held_moves))[:head], 0)
    found = solve(reduced, remainder, n=n, active=active[:-n], most=most)
    answer = held_moves + jnp.pad(found, (0, n))
    return answer.at[head:].set(jnp.where(is_held, (right - product(answer))[:n], 0))


def solve(product: Product, right: Array, *, n: int, active: Array | None = None, most: int = MOST_ITERATIONS) -> Array:
    """(dx, dy) for n variables, or NaN if `most` iterations do not solve the system. dy is zero where not `active`."""
    if active is not None:
        right = jnp.where(jnp.pad(active, (n, 0), constant_values=True), right, 0)
    scales = _scales(product, right, n)
    size = norm_inf(scales * right)
    answer = _minres(lambda vector: scales * product(scales * vector), scales * right / size, most)
    return jnp.where(size == 0, 0, scales * size * answer)


class _Equilibration(NamedTuple):
    scales: Array
    sweeps: Array
    goes_on: Array


def _scales(product: Product, like: Array, n: int) -> Array:
    """Scaling factors that give each row of the matrix a norm of about one, from products with fixed random vectors.

    The first sweep scales H as a whole, and each row of N. That is enough unless the variables' units differ widely.
    Later sweeps are Ruiz's: each row and column is divided by the root of its norm.
    """
    is_variable = jnp.arange(like.size) < n

    def sweep(old: _Equilibration) -> _Equilibration:
        is_first = old.sweeps == 0

        def probe(key: Array) -> Array:
            vector = jnp.where(is_variable | ~is_first, jax.random.normal(key, like.shape, like.dtype), 0)
            return jnp.abs(old.scales * product(old.scales * vector))

        norms = lax.map(probe, jax.random.split(jax.random.key(0), PROBES)).mean(axis=0)
        root = jnp.sqrt(divisor(norms[:n].mean()))
        by_blocks = jnp.where(is_variable, 1 / root, root / divisor(norms))
        is_unbalanced = (norms > BALANCED) | (divisor(norms) < 1 / BALANCED)
        by_rows = jnp.where(is_unbalanced, lax.rsqrt(norms), 1)
        return _Equilibration(
            scales=old.scales * jnp.where(is_first, by_blocks, by_rows),
            sweeps=old.sweeps + 1,
            goes_on=is_first | (is_unbalanced.any() & (old.sweeps < MOST_SWEEPS)),
        )

    start = _Equilibration(scales=jnp.ones_like(like), sweeps=jnp.int32(0), goes_on=jnp.bool_(True))
    return lax.while_loop(lambda state: state.goes_on, sweep, start).scales


class _Step(NamedTuple):
    """What one step of MINRES leaves to the next two.

    Attributes:
        vector: the Lanczos vector v that it found.
        cosine, sine: its Givens rotation, towards the QR factorisation of the tridiagonal Lanczos matrix.
        direction: its column of VR⁻¹.
    """

    vector: Array
    cosine: Array
    sine: Array
    direction: Array


class _Minres(NamedTuple):
    """`beta` is the Lanczos matrix's entry between the last two vectors. `residual` is a length, with a sign."""

    answer: Array
    older: _Step
    last: _Step
    beta: Array
    residual: Array
    steps: Array


def _minres(product: Product, right: Array, most: int) -> Array:
    """MINRES (Paige and Saunders, 1975), for a symmetric matrix that may be indefinite or singular."""
    length = jnp.linalg.norm(right)
    most = min(ITERATIONS_PER_UNKNOWN * right.size, most)

    def step(state: _Minres) -> _Minres:
        older, last = state.older, state.last
        # The Lanczos recurrence: βₖ₊₁vₖ₊₁ = Avₖ − αₖvₖ − βₖvₖ₋₁.
        vector = product(last.vector) - state.beta * older.vector
        alpha = last.vector @ vector
        vector -= alpha * last.vector
        beta = jnp.linalg.norm(vector)

        # The last two rotations, applied to the new column (βₖ, αₖ, βₖ₊₁).
        second_above = older.sine * state.beta
        rotated_beta = older.cosine * state.beta
        first_above = last.cosine * rotated_beta + last.sine * alpha
        rotated_alpha = last.cosine * alpha - last.sine * rotated_beta

        # A new rotation removes βₖ₊₁, and leaves R's diagonal entry.
        diagonal = jnp.hypot(rotated_alpha, beta)
        cosine, sine = rotated_alpha / diagonal, beta / diagonal
        direction = (last.vector - first_above * last.direction - second_above * older.direction) / diagonal
        return _Minres(
            answer=state.answer + cosine * state.residual * direction,
            older=last,
            last=_Step(vector=vector / beta, cosine=cosine, sine=sine, direction=direction),
            beta=beta,
            residual=-sine * state.residual,
            steps=state.steps + 1,
        )

    def goes_on(state: _Minres) -> Array:
        return (jnp.abs(state.residual) > noise(right) * length) & (state.steps < most)

    zeros, zero = jnp.zeros_like(right), jnp.zeros_like(length)
    none = _Step(vector=zeros, cosine=jnp.ones_like(length), sine=zero, direction=zeros)
    start = _Minres(
        answer=zeros,
        older=none,
        last=none._replace(vector=right / length),
        beta=zero,
        residual=length,
        steps=jnp.int32(0),
    )
    answer = lax.while_loop(goes_on, step, start).answer
    # The recurrence's residual drifts from the true one, so only the true one is tested.
    is_solution = jnp.linalg.norm(product(answer) - right) <= resolution(right) * length
    return jnp.where(is_solution, answer, jnp.nan)
