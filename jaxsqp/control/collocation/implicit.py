"""The next state, with the derivatives that the implicit function theorem gives it.

F(Y, p) = 0 gives Ẏ = −K⁻¹ ∂F/∂p ṗ, where K = ∂F/∂Y. Newton's method leaves the inverse of K, so a derivative of any
order runs it once, and each seed costs only products with that.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxsqp.control.collocation.equations import Equations
from jaxsqp.control.collocation.search import Stages, find_stages
from jaxsqp.control.plans import row
from jaxsqp.frontend.modes import refusal
from jaxsqp.jaxpr.primitives import has_both_modes
from jaxsqp.jaxpr.rows import row_by_row
from jaxsqp.jaxpr.walk import distinct_equations


@functools.partial(jax.jit, static_argnums=(0, 1))
def integrate(equations: Equations, substeps: int, state: Array, data: Sequence[Array]) -> Array:
    """The flat state after so many steps."""

    def search(state: Array, *data: Array) -> Stages:
        def substep(start: Array, _: None) -> tuple[Array, Stages]:
            stages = find_stages(equations, start, data)
            return stages.values[-1], stages

        return lax.scan(substep, state, length=substeps)[1]

    stages_of = jax.custom_jvp(row_by_row(search, (state, *data), equations.matrix.scalars))

    def with_tangent(inputs: Sequence[Array], tangents: Sequence[Any]) -> tuple[Stages, Stages]:
        (state, *data), (change, *others), stages = inputs, tangents, stages_of(*inputs)

        def substep(change: Any, own: tuple[Array, Stages]) -> tuple[Array, Array]:
            changes = _tangent(equations, own[1], [own[0], *data], [change, *others])
            return changes[-1], changes

        if substeps == 1:  # JAX takes long to differentiate a loop.
            changes = substep(change, (state, row(stages, 0)))[1][None]
        else:
            starts = jnp.concatenate([state[None], stages.values[:-1, -1]])
            first = jnp.zeros_like(state) if isinstance(change, SymbolicZero) else change
            changes = lax.scan(substep, first, (starts, stages))[1]
        zeros = jax.tree.map(lambda part: SymbolicZero(jax.typeof(part).to_tangent_aval()), stages)
        return stages, zeros._replace(values=changes)

    stages_of.defjvp(with_tangent, symbolic_zeros=True)
    return stages_of(state, *data).values[-1, -1]


def _tangent(equations: Equations, stages: Stages, inputs: Sequence[Array], tangents: Sequence[Any]) -> Array:
    """Ẏ, from the tangents of the state and of the data."""
    moving = {k: tangent for k, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)}

    def left_sides(values: Array, moved: dict[int, Array]) -> Array:
        start, *data = (moved.get(k, each) for k, each in enumerate(inputs))
        return equations.left_sides(values, start, jax.vmap(functools.partial(equations.rate, data))(values))

    push = jax.jvp(functools.partial(left_sides, stages.values), ({k: inputs[k] for k in moving},), (moving,))[1]
    # A higher derivative differentiates this product, and never the inverse.
    times_matrix = jax.linearize(lambda values: left_sides(values, {}), stages.values)[1]
    inverse = equations.matrix.inverse(stages.inverse)

    def solve(matrix: Array, _: Any, right: Array) -> Array:
        return jnp.dot(matrix, right.ravel(), precision="highest").reshape(right.shape)

    return lax.custom_linear_solve(
        times_matrix,
        -stages.validity * push,
        solve=functools.partial(solve, inverse),
        transpose_solve=functools.partial(solve, inverse.T) if _has_reverse_mode(equations) else None,
    )


def _has_reverse_mode(equations: Equations) -> bool:
    """Whether the rate has. With a `while_loop` in it, the step still has forward mode."""
    if all(map(has_both_modes, distinct_equations(equations.jaxpr))):
        return True
    *data, state = equations.jaxpr.in_avals
    return refusal(jax.grad(lambda state, data: equations.rate(data, state).sum()), state, data) is None
