"""The KKT system of a problem with equalities only, solved from products with it and no matrix."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.arrays import norm_inf
from jaxsqp.tolerances import epsilon

Pair = tuple[Array, Array]

PROBES = 8
ITERATIONS_PER_UNKNOWN = 20
MOST_ITERATIONS = 50_000


def solve(product: Callable[[Array], Array], right: Array, *, n: int) -> Array:
    """(dx, dy) for n variables, or NaN if none is found that satisfies the system."""
    scales = _scales(product, right, n)
    size = norm_inf(scales * right)
    answer = _minimum_residual(lambda vector: scales * product(scales * vector), scales * right / size)
    return jnp.where(size == 0, 0, scales * size * answer)


def _scales(product: Callable[[Array], Array], like: Array, n: int) -> Array:
    """Scaling factors that give H and each row of N a norm of about one, from products with fixed random vectors."""

    def probe(key: Array) -> Array:
        return jnp.abs(product(jnp.pad(jax.random.normal(key, (n,), like.dtype), (0, like.size - n))))

    sizes = lax.map(probe, jax.random.split(jax.random.key(0), PROBES)).mean(axis=0)
    curvature, lengths = (jnp.where(size > 0, size, 1) for size in (sizes[:n].mean(), sizes[n:]))
    return jnp.concatenate([jnp.full(n, lax.rsqrt(curvature)), jnp.sqrt(curvature) / lengths])


class _Krylov(NamedTuple):
    """The state of MINRES. Each pair holds the older item, then the newer.

    Attributes:
        vectors: Lanczos vectors, and `coupling` the entry that joins them.
        cosines, sines: the Givens rotations that make the Lanczos matrix triangular.
        residual: the residual's length, with a sign.
    """

    answer: Array
    vectors: Pair
    directions: Pair
    cosines: Pair
    sines: Pair
    coupling: Array
    residual: Array
    steps: Array


def _minimum_residual(product: Callable[[Array], Array], target: Array) -> Array:
    """MINRES (Paige and Saunders, 1975), for a symmetric matrix that may be indefinite or singular."""
    eps, length = epsilon(target), jnp.linalg.norm(target)
    most = min(ITERATIONS_PER_UNKNOWN * target.size, MOST_ITERATIONS)

    def step(state: _Krylov) -> _Krylov:
        (before, vector), (old_cosine, cosine), (old_sine, sine) = state.vectors, state.cosines, state.sines
        following = product(vector) - state.coupling * before
        diagonal = vector @ following
        following -= diagonal * vector
        coupling = jnp.linalg.norm(following)
        # The new column of the Lanczos matrix, after the last two rotations.
        far, near = old_sine * state.coupling, old_cosine * state.coupling
        near, pivot = cosine * near + sine * diagonal, cosine * diagonal - sine * near
        radius = jnp.hypot(pivot, coupling)
        direction = (vector - near * state.directions[1] - far * state.directions[0]) / radius
        return _Krylov(
            state.answer + pivot / radius * state.residual * direction,
            (vector, following / coupling),
            (state.directions[1], direction),
            (cosine, pivot / radius),
            (sine, coupling / radius),
            coupling,
            -coupling / radius * state.residual,
            state.steps + 1,
        )

    def more(state: _Krylov) -> Array:
        return (jnp.abs(state.residual) > eps**0.8 * length) & (state.steps < most)

    blank, zero, one = jnp.zeros_like(target), jnp.zeros_like(length), jnp.ones_like(length)
    start = _Krylov(
        blank, (blank, target / length), (blank, blank), (one, one), (zero, zero), zero, length, jnp.int32(0)
    )
    answer = lax.while_loop(more, step, start).answer
    # The recurrence's residual drifts from the true one, so only the true one is tested.
    return jnp.where(jnp.linalg.norm(product(answer) - target) <= eps**0.5 * length, answer, jnp.nan)
