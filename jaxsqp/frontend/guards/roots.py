"""Guards for single steps whose value is finite, but whose slope is not, or overflows on its way."""

import functools
import operator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp.frontend.guards.facts import LOGARITHMS, Facts
from jaxsqp.frontend.guards.masks import both, either
from jaxsqp.frontend.guards.program import Node, Program, Step

# The magnitude of the operand at which each has an infinite slope.
STEEP_AT = {"sqrt": 0, "cbrt": 0, "asin": 1, "acos": 1, "acosh": 1}


def guard_step(step: Step, program: Program, facts: Facts) -> None:
    name, operands = step.name, step.operands
    if name in STEEP_AT:
        is_steep = operands[0].test(operator.eq, STEEP_AT[name], magnitude=STEEP_AT[name] > 0)
        step.hold(both(facts.constant(operands[0]), is_steep))
        if name == "sqrt":
            _guard_squared_root(step, program)
    elif name == "atan2":
        step.hold(both(*map(facts.constant_zero, operands)))
    elif name == "pow" and operands[0].varies:
        _guard_power(step, facts)
    elif name == "div":
        # A slope that underflows matters only if something as large multiplies it.
        is_magnified = facts.is_exponential(operands[0]) or program.feeds(step.result, LOGARITHMS)
        if is_magnified and facts.is_exponential(operands[1]):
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


def _guard_squared_root(root: Step, program: Program) -> None:
    """(√s)²ᵏ is sᵏ, which is smooth at zero. The squared norm is the usual case."""
    radicand, users = root.operands[0], [edge[0] for edge in program.uses[root.result] if edge is not None]
    is_zero = radicand.test(operator.eq, 0)
    if is_zero is None or len(users) < len(program.uses[root.result]) or not all(map(_even_power, users)):
        return
    root.stop(0, is_zero)
    for user in users:
        user.substitute = is_zero, functools.partial(_power, radicand, _even_power(user) // 2)


def _power(node: Node, exponent: int) -> Array:
    return lax.integer_pow(node.value, exponent)


def _even_power(step: Step) -> int:
    """The exponent, if the step raises its operand to a positive even power; or else 0."""
    exponent = step.equation.params["y"] if step.name == "integer_pow" else 0
    if step.name == "pow" and step.operands[1].literal is not None:
        exponent = float(step.operands[1].literal)
    if step.name == "square" or (step.name == "mul" and step.operands[0] is step.operands[1]):
        exponent = 2
    return int(exponent) if exponent > 0 and exponent % 2 == 0 else 0


def _scale_of(denominator: Node) -> Array:
    """A power of two that brings a large denominator b of a/b nearer to 1, as in eᵘ/(1 + eᵘ).

    JAX's slope is a·b⁻², and its second derivative holds b⁻³. With floats up to 2ᴱ, both are in range while b is below
    2^(E/4). So b is divided by the largest power of that number which leaves it above 1, and a/b is unchanged.
    """
    dtype, size = denominator.aval.dtype, lax.abs(denominator.value)
    scale = lax.full_like(size, 1)
    for quarters in 1, 2, 3:
        power = np.asarray(2.0 ** (quarters * jnp.finfo(dtype).maxexp // 4), dtype)
        scale = lax.select_n(lax.gt(size, power), scale, lax.full_like(size, 1 / power))
    return scale
