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
from jaxsqp.control.collocation.search import find_root
from jaxsqp.jaxpr.rows import row_by_row


@functools.partial(jax.jit, static_argnums=(0, 1))
def integrate(equations: Equations, substeps: int, state: Array, data: Sequence[Array]) -> Array:
    """The flat state after so many steps."""
    search = row_by_row(lambda start, *data: find_root(equations, start, data), state, *data)

    @jax.custom_jvp
    def root(*inputs: Array) -> tuple[Array, Any]:
        return search(*inputs)

    def derivative(inputs: Sequence[Array], tangents: Sequence[Any]) -> tuple[tuple[Array, Any], tuple[Array, Any]]:
        values, factors, validity = root(*inputs)
        moving = {k: tangent for k, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)}

        def residual(values: Array, moved: dict[int, Array]) -> Array:
            start, *data = (moved.get(k, each) for k, each in enumerate(inputs))
            return equations.left_sides(values, start, jax.vmap(functools.partial(equations.rate, data))(values))

        right = jax.jvp(functools.partial(residual, values), ({k: inputs[k] for k in moving},), (moving,))[1]
        # A higher derivative differentiates this product, and never the factors.
        times_matrix = jax.linearize(lambda values: residual(values, {}), values)[1]
        solve, solve_transposed = equations.matrix.solvers(factors)
        change = lax.custom_linear_solve(
            times_matrix,
            -validity * right,
            solve=lambda _, side: solve(side),
            transpose_solve=lambda _, side: solve_transposed(side),
        )
        zeros = jax.tree.map(lambda part: SymbolicZero(jax.typeof(part).to_tangent_aval()), (factors, validity))
        return (values, factors, validity), (change, *zeros)

    root.defjvp(derivative, symbolic_zeros=True)

    def substep(start: Array, _: None) -> tuple[Array, None]:
        return root(start, *data)[0][-1], None

    return (substep(state, None) if substeps == 1 else lax.scan(substep, state, length=substeps))[0]
