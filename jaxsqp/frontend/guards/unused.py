"""Guards for entries that do not move the outputs, from the outputs backwards.

A step may *ignore* some entries of an operand: a selection does, and so does 1/b for a huge b. The steps that compute
nothing else are a *region*. If a slope in it can be infinite or NaN, the derivative is stopped where it enters the
region, for reverse mode, and where it leaves, for forward mode.
"""

import operator
from typing import NamedTuple

import numpy as np
from jax import Array, lax

from jaxsqp.frontend.guards.facts import EXPONENTIALS, LOGARITHMS, PARTIAL, Facts, divisor_of, huge
from jaxsqp.frontend.guards.masks import DEEPEST, Mask, both, either, negated, spread
from jaxsqp.frontend.guards.program import Edge, Node, Program, Step
from jaxsqp.jaxpr.primitives import ENTRYWISE

# Why an operand is ignored: another is selected, or the result has reached its limit.
SELECTION, LIMIT = range(2)

# These have a limit on both sides, and a slope that falls at least as 1/u².
_BOUNDED = ("tanh", "logistic", "erf", "erfc", "atan")
# With an exponent below this, a base must itself be beyond 1/ε for the power to be huge, even in float32.
_STEEP_POWER = 3


class Ignored(NamedTuple):
    mask: Mask
    reason: int


def guard_unused(program: Program, facts: Facts) -> None:
    uses = program.uses
    live = (edge for edges in uses.values() for edge in edges if edge is not None)
    ignored = {edge: found for edge in live if (found := _ignored(*edge, program, facts))}
    # Most steps that could ignore an operand have nothing before them that fails, and need no guard.
    _, ends = _regions(program, ignored)
    needed = {end for step, edges in ends.items() for end in edges if _can_fail(step, ignored[end].reason, facts)}
    ignored = {edge: each for edge, each in ignored.items() if edge in needed}
    masks, ends = _regions(program, ignored)

    # A region begins at its first steps that can fail.
    inside: set[Step | None] = set()
    for step in (each for each in program.steps if each in ends):
        reasons = {ignored[end].reason for end in ends[step]}
        fails = any(_can_fail(step, reason, facts) for reason in reasons)
        # An argument may hold an infinity, such as the logarithm of a zero dose, which is not known while tracing.
        fails |= LIMIT in reasons and step.name == "mul" and all(each.literal is None for each in step.operands)
        if fails or any(each.step in inside for each in step.operands):
            inside.add(step)
            for place, operand in enumerate(step.operands):
                # Where this is the only use of a step of the region, the stops before that step serve for both.
                if operand.varies and not (operand.step in inside and len(uses[operand]) == 1):
                    step.stop(place, masks[step, place])
    for edge, each in ignored.items():
        _end_region(*edge, each)


def _end_region(step: Step, place: int, ignored: Ignored) -> None:
    if step.name != "select_n":  # It drops the derivative itself.
        step.stop(place, ignored.mask)
    # The derivatives of these hold the infinite operand as a factor.
    if ignored.reason == LIMIT and step.name in ("atan", "erf", "erfc"):
        step.hold(ignored.mask)
    if ignored.reason == LIMIT and step.name == "pow":
        step.hold(both(ignored.mask, step.result.test(operator.eq, 0)))


def _regions(program: Program, ignored: dict[Edge, Ignored]) -> tuple[dict[Edge | None, Mask], dict[Step, set[Edge]]]:
    """Where each edge is unused; and for each step of a region, the ignoring edges at which the region ends."""
    masks: dict[Edge | None, Mask] = {edge: each.mask for edge, each in ignored.items()}
    leads_to: dict[Edge | None, set[Edge]] = {edge: {edge} for edge in ignored}
    ends: dict[Step, set[Edge]] = {}
    for step in reversed(program.steps):
        edges = program.uses.get(step.result, []) if len(step.results) == 1 and step.result.is_real else []
        if not edges or not all(edge and edge in masks and not _is_broadcast(*edge) for edge in edges):
            continue
        unused = both(*(masks[edge] for edge in edges))
        if unused is None or unused.depth > DEEPEST or (before := _before(step, unused)) is None:
            continue
        ends[step] = set().union(*(leads_to[edge] for edge in edges))
        for edge in ((step, place) for place, operand in enumerate(step.operands) if operand.varies):
            masks[edge] = either(masks.get(edge), before) or before
            leads_to[edge] = leads_to.get(edge, set()) | ends[step]
    return masks, ends


def _is_broadcast(step: Step, place: int) -> bool:
    """Whether each entry of the operand goes into many of the result, which need not all be unused."""
    return step.name in ENTRYWISE and step.operands[place].aval.shape != step.result.aval.shape


def _before(step: Step, unused: Mask) -> Mask | None:
    """Where the operands are unused, if the result is so there; or None if a region cannot hold this step."""
    if not all(each.is_real for each in step.operands if each.varies):
        return None
    if step.name in ENTRYWISE:
        return unused
    params, old, new = step.equation.params, step.operands[0].aval, step.result.aval
    if step.name == "reduce_sum":
        kept = [axis for axis in range(old.ndim) if axis not in params["axes"]]
        return Mask(lambda mask: lax.broadcast_in_dim(spread(mask, new.shape), old.shape, kept), unused)
    if step.name == "transpose":
        return Mask(lambda mask: lax.transpose(spread(mask, new.shape), np.argsort(params["permutation"])), unused)
    keeps_order = step.name in ("squeeze", "broadcast_in_dim") or (step.name == "reshape" and not params["dimensions"])
    if keeps_order and old.size == new.size:
        return Mask(lambda mask: lax.reshape(spread(mask, new.shape), old.shape), unused)
    return None


def _ignored(step: Step, place: int, program: Program, facts: Facts) -> Ignored | None:
    name, operand = step.name, step.operands[place]
    if not operand.is_real:
        return None
    if name == "select_n":
        mask, reason = step.operands[0].test(operator.ne, place - 1), SELECTION
    elif name in ("max", "min"):
        other, loses = step.operands[1 - place], lax.lt if name == "max" else lax.gt
        mask, reason = Mask(lambda: loses(operand.read(), other.read())), SELECTION
    elif program.feeds(step.result, LOGARITHMS):
        return None  # The logarithm of a tiny result has an ordinary slope.
    else:
        mask, reason = both(_at_limit(step, place, facts), negated(facts.pole(operand))), LIMIT
    return None if mask is None else Ignored(mask, reason)


def _at_limit(step: Step, place: int, facts: Facts) -> Mask | None:
    """Where the operand is so large that JAX's own slope in it underflows. A guard turns only NaN into that zero."""
    name, operand, result = step.name, step.operands[place], step.result
    is_huge = operand.test(operator.gt, huge(operand), magnitude=True)
    if name in _BOUNDED:
        return is_huge
    if name in ("exp", "exp2", "expm1"):
        return operand.test(operator.lt, -huge(operand))
    if name == "div" and place == 1:
        return Mask(lambda: _is_negligible(step.operands[0], operand, facts))
    if name == "pow" and place == 1:
        return both(is_huge, result.test(operator.eq, 0))
    if divisor_of(step) is operand and place == 0 and name != "div":
        # The slope of a power is about its value over its base.
        tiny = np.asarray(huge(operand) ** -2, operand.aval.dtype)
        return both(is_huge, Mask(lambda: abs(result.read()) < tiny * abs(operand.read())))
    return None


def _is_negligible(numerator: Node, denominator: Node, facts: Facts) -> Array:
    """Whether the denominator is huge and the quotient, which is a factor of the derivative, is tiny too."""
    least, ratio = (np.asarray(huge(denominator) ** power, denominator.aval.dtype) for power in (1, 0.5))
    limit = lax.max(least, lax.mul(lax.abs(numerator.read()), ratio))
    # In a logistic or a Hill curve, one logarithm of the limit saves an exponential for each datum.
    if numerator.aval.size < denominator.aval.size and (logarithm := facts.logarithm(denominator)) is not None:
        return lax.gt(logarithm, lax.log(limit))
    return lax.gt(lax.abs(facts.estimate(denominator)), limit)


def _can_fail(step: Step, reason: int, facts: Facts) -> bool:
    """Whether the step can give the kind of value, or of slope, that is ignored for this reason."""
    name, divisor = step.name, divisor_of(step)
    if any(map(facts.may_be_infinite, step.operands)) and name in ("add", "sub", "mul", "div"):
        return True
    if reason == SELECTION:
        return name in PARTIAL or divisor is not None or any(map(facts.may_be_nan, step.operands))
    if name in ("pow", "integer_pow"):
        exponent = step.equation.params["y"] if name == "integer_pow" else step.operands[1].literal
        if exponent is None or abs(exponent) >= _STEEP_POWER:
            return True
    # Otherwise only a constant zero makes an infinity that is not a pole.
    zero = step.operands[0] if name in LOGARITHMS else divisor
    return name in EXPONENTIALS or (zero is not None and facts.constant_zero(zero) is not None)
