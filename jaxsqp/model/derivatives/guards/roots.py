"""Guards for single steps whose value is finite, but whose slope is not, or overflows on its way."""

import operator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp.model.derivatives.guards.facts import Facts
from jaxsqp.model.derivatives.guards.masks import both, either
from jaxsqp.model.derivatives.guards.program import Node, Step

# The magnitude of the operand at which each has an infinite slope.
STEEP_AT = {"sqrt": 0, "cbrt": 0, "asin": 1, "acos": 1, "acosh": 1}


def guard_step(step: Step, facts: Facts) -> None:
    name, operands = step.name, step.operands
    if name in STEEP_AT:
        is_steep = operands[0].test(operator.eq, STEEP_AT[name], magnitude=STEEP_AT[name] > 0)
        step.hold(both(facts.constant(operands[0]), is_steep))
    elif name == "atan2":
        step.hold(both(*map(facts.constant_zero, operands)))
    elif name == "pow" and operands[0].varies:
        _guard_power(step, facts)
    elif name == "div" and all(map(facts.is_exponential, operands)):
        step.scale = lambda: _scale_of(operands[1])


def _guard_power(step: Step, facts: Facts) -> None:
    """The derivatives b·aᵇ⁻¹ and b(b − 1)·aᵇ⁻² have an infinite factor at a = 0, if b < 2."""
    base, exponent = step.operands
    is_zero, is_one = base.test(operator.eq, 0), None
    is_steep = both(exponent.test(operator.gt, 0), exponent.test(operator.lt, 2))
    held = both(facts.constant(base), is_steep)
    if not exponent.varies:
        # a⁰ and a¹ are smooth even where a moves through zero, as in a polynomial written `x ** arange(n)`.
        is_one = exponent.test(operator.eq, 1)
        held = either(held, exponent.test(operator.eq, 0), is_one)
    step.hold(both(is_zero, held))
    if (is_base := both(is_zero, is_one)) is not None:
        step.substitute = is_base, lambda: base.value


def _scale_of(denominator: Node) -> Array:
    """A power of two that brings a large denominator b of a/b near 1, as in eᵘ/(1 + eᵘ).

    JAX's slope is a·b⁻², and its second derivative holds b⁻³. With floats up to 2ᴱ, both are in range while b is
    within 2^(±E/4). So a b up to 2^(3E/4) is scaled by 2^(−E/2), and a larger one by 2^(−7E/8).
    """
    dtype, size = denominator.aval.dtype, lax.abs(denominator.value)

    def power(share: float) -> np.ndarray:
        return np.asarray(2.0 ** (share * jnp.finfo(dtype).maxexp), dtype)

    return jnp.where(size > power(3 / 4), power(-7 / 8), jnp.where(size > power(1 / 4), power(-1 / 2), power(0)))
