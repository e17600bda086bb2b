"""The next state, with the derivatives that the implicit function theorem gives it.

F(Y, p) = 0 gives Ẏ = −K⁻¹ ∂F/∂p ṗ, where K = ∂F/∂Y. Newton's method leaves the factors of K, so a derivative of any
order runs it once, and every seed costs only solves with them.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxsqp.control.collocation.equations import Equations
from jaxsqp.control.collocation.search import Stages, find_stages
from jaxsqp.frontend.modes import refusal
from jaxsqp.jaxpr.primitives import has_both_modes
from jaxsqp.jaxpr.rows import row_by_row
from jaxsqp.jaxpr.walk import distinct_equations


@functools.partial(jax.jit, static_argnums=(0, 1))
def integrate(equations: Equations, substeps: int, state: Array, data: Sequence[Array]) -> Array:
    """The flat state after so many steps."""
    search = row_by_row(lambda start, *data: find_stages(equations, start, data), state, *data)
    stages_of = jax.custom_jvp(search)

    def with_tangent(inputs: Sequence[Array], tangents: Sequence[Any]) -> tuple[Stages, Stages]:
        stages = stages_of(*inputs)
        zeros = jax.tree.map(lambda part: SymbolicZero(jax.typeof(part).to_tangent_aval()), stages)
        return stages, zeros._replace(values=_tangent(equations, stages, inputs, tangents))

    stages_of.defjvp(with_tangent, symbolic_zeros=True)

    def substep(start: Array, _: None) -> tuple[Array, None]:
        return stages_of(start, *data).values[-1], None

    return (substep(state, None) if substeps == 1 else lax.scan(substep, state, length=substeps))[0]


def _tangent(equations: Equations, stages: Stages, inputs: Sequence[Array], tangents: Sequence[Any]) -> Array:
    """Ẏ, from the tangents of the state and of the data."""
    moving = {k: tangent for k, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)}

    def left_sides(values: Array, moved: dict[int, Array]) -> Array:
        start, *data = (moved.get(k, each) for k, each in enumerate(inputs))
        return equations.left_sides(values, start, jax.vmap(functools.partial(equations.rate, data))(values))

    push = jax.jvp(functools.partial(left_sides, stages.values), ({k: inputs[k] for k in moving},), (moving,))[1]
    # A higher derivative differentiates this product, and never the factors.
    times_matrix = jax.linearize(lambda values: left_sides(values, {}), stages.values)[1]
    solve, solve_transposed = equations.matrix.solvers(stages.factors)
    return lax.custom_linear_solve(
        times_matrix,
        -stages.validity * push,
        solve=lambda _, right: solve(right),
        transpose_solve=(lambda _, right: solve_transposed(right)) if _has_reverse_mode(equations) else None,
    )


def _has_reverse_mode(equations: Equations) -> bool:
    """Whether the rate has. With a `while_loop` in it, the step still has forward mode."""
    if all(map(has_both_modes, distinct_equations(equations.jaxpr))):
        return True
    *data, state = equations.jaxpr.in_avals
    return refusal(jax.grad(lambda state, data: equations.rate(data, state).sum()), state, data) is None
