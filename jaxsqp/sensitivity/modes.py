"""Derivatives in both modes, to any order, of a function for which JAX has only one."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.flatten_util import ravel_pytree

from jaxsqp.derivatives.modes import FORWARD, JACOBIAN, REVERSE
from jaxsqp.execution.layout import solver_settings
from jaxsqp.frontend.modes import refusal
from jaxsqp.frontend.traced import Traced
from jaxsqp.jaxpr.types import is_inexact
from jaxsqp.jaxpr.work import work

# A reverse-only model's Jacobian is formed up to this many entries, as that works to any order.
LARGEST_JACOBIAN = 2**16


class Differentiated(NamedTuple):
    """Which leaves of a pytree have a tangent. The others may be integers, or be used in ways that have none."""

    flags: tuple[bool, ...]

    @classmethod
    def of(cls, tangents: Any) -> "Differentiated":
        leaves = jax.tree.leaves(tangents)
        return cls(tuple(not isinstance(leaf, SymbolicZero) and is_inexact(leaf) for leaf in leaves))

    def take(self, tree: Any) -> list[Array]:
        """The leaves that have a tangent."""
        return [leaf for leaf, moves in zip(jax.tree.leaves(tree), self.flags, strict=True) if moves]

    def put(self, tree: Any, values: list[Array]) -> Any:
        """The tree with these values in place of those leaves."""
        leaves, structure = jax.tree.flatten(tree)
        given = iter(values)
        leaves = [next(given) if moves else leaf for leaf, moves in zip(leaves, self.flags, strict=True)]
        return jax.tree.unflatten(structure, leaves)


def keep_custom_jvp(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function with a `custom_jvp` rule, kept from losing it.

    Before JAX 0.12, reverse mode through a `scan` drops such rules from the forward pass, so that a
    second derivative is silently wrong. It leaves them alone inside a checkpoint.
    """
    if jax.__version_info__ >= (0, 12):
        return function
    return jax.checkpoint(function, prevent_cse=False, policy=jax.checkpoint_policies.everything_saveable)


def jvp_of(function: Callable[..., Any], inputs: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    """The tangent of `function(*inputs)`, where some of the `tangents` are symbolic zeros."""
    differentiated = Differentiated.of(tangents)
    return jax.jvp(
        lambda part: function(*differentiated.put(inputs, part)),
        (differentiated.take(inputs),),
        (differentiated.take(tangents),),
    )[1]


def in_both_modes(function: Callable[..., Any], source: Traced) -> Callable[..., Any]:
    """`function`, which is built from `source` and closes over no array, with the mode that it lacks.

    The modes are tried again for the inputs that have a tangent: a loop over a parameter alone
    prevents no derivative in x, and one over x prevents none in a parameter that is added after it.
    """
    if source.is_plain:
        return function
    wrapped = jax.custom_jvp(function)

    def rule(inputs: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        outputs = keep_custom_jvp(wrapped)(*inputs)
        with solver_settings():
            return outputs, _tangent(function, source, inputs, tangents, outputs)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return keep_custom_jvp(wrapped)


def _tangent(
    function: Callable[..., Any], source: Traced, inputs: tuple[Any, ...], tangents: tuple[Any, ...], outputs: Any
) -> Any:
    """The tangent of the outputs, in a form that JAX can transpose."""
    differentiated, real = Differentiated.of(tangents), Differentiated.of(outputs)
    zeros = jax.tree.map(zero_from_primal, outputs)
    if not any(differentiated.flags) or not any(real.flags):
        return zeros

    def restricted(inputs: tuple[Any, ...]) -> Callable[[list[Array]], list[Array]]:
        return lambda part: real.take(function(*differentiated.put(inputs, part)))

    def forward(inputs: tuple[Any, ...], direction: list[Array]) -> list[Array]:
        return jax.jvp(restricted(inputs), (differentiated.take(inputs),), (direction,))[1]

    def reverse(inputs: tuple[Any, ...], weights: list[Array]) -> list[Array]:
        _, pull_back = jax.vjp(restricted(inputs), differentiated.take(inputs))
        return pull_back(weights)[0]

    def reverse_transposed(inputs: tuple[Any, ...], direction: list[Array]) -> list[Array]:
        values, pull_back = jax.vjp(restricted(inputs), differentiated.take(inputs))
        return jax.linear_transpose(pull_back, values)((direction,))[0]

    def jacobian(mode: str, *inputs: Any) -> Array:
        flat, unravel = ravel_pytree(differentiated.take(inputs))

        def values(part: Array) -> Array:
            return ravel_pytree(restricted(inputs)(unravel(part)))[0]

        # `function` may hold passes of its own, so the size of `source` says too little.
        return JACOBIAN[mode](values, work(jax.make_jaxpr(values)(flat)))(flat)

    direction, values = differentiated.take(tangents), real.take(outputs)
    no_forward, no_reverse = refusal(forward, inputs, direction), refusal(reverse, inputs, values)
    if no_forward and no_reverse:
        raise TypeError(
            f"JAX cannot take the derivatives of {source.name} that the derivative of a solution needs, in either "
            "mode. Some operation in it has none with respect to x or a parameter. Give that a jax.custom_jvp, "
            "or pass its inputs through jax.lax.stop_gradient."
        ) from no_forward
    if not no_forward and not no_reverse:
        return real.put(zeros, forward(inputs, direction))
    flat_direction, _ = ravel_pytree(direction)
    flat_values, unravel = ravel_pytree(values)
    is_large = flat_direction.size * flat_values.size > LARGEST_JACOBIAN
    if no_forward and is_large and not refusal(reverse_transposed, inputs, direction):
        return real.put(zeros, reverse_transposed(inputs, direction))
    # A product with a formed matrix can be transposed, whatever it took to form it.
    matrix = in_both_modes(functools.partial(jacobian, REVERSE if no_forward else FORWARD), source)(*inputs)
    product = (matrix @ flat_direction).astype(flat_values.dtype)
    return real.put(zeros, unravel(product))
