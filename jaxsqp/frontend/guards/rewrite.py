"""A function's jaxpr with its guards, in its loops and branches too."""

from collections.abc import Sequence
from typing import Any

import jax
from jax.extend import core

from jaxsqp.frontend.guards.facts import PARTIAL, Facts
from jaxsqp.frontend.guards.program import Program, Step
from jaxsqp.frontend.guards.roots import guard_step
from jaxsqp.frontend.guards.unused import guard_unused
from jaxsqp.jaxpr.walk import carries_of, distinct_equations, opened

# A function needs a guard only if it holds one of these, or infinite data.
_SUSPECTS = {*PARTIAL, "div", "integer_pow", "tanh", "logistic", "erf", "erfc", "atan"}


def with_guards(jaxpr: Any, holds_infinity: Sequence[bool] = ()) -> Any:
    """A jaxpr with the same values. Its inputs are an array for each of these flags, then x, then any others."""
    varies = [k == len(holds_infinity) for k in range(len(jaxpr.in_avals))]
    return _guarded(jaxpr, varies, is_outermost=True, holds_infinity=holds_infinity)


def _guarded(
    jaxpr: Any, varies: Sequence[bool], is_outermost: bool = False, holds_infinity: Sequence[bool] = ()
) -> Any:
    if not any(equation.primitive.name in _SUSPECTS for equation in distinct_equations(jaxpr)):
        return jaxpr
    program = Program(jaxpr, varies)
    if any(step.equation.effects and step.results for step in program.steps):
        return jaxpr  # A mask might run such a step out of its turn.
    facts = Facts(program, is_outermost, holds_infinity)
    varying = [step for step in program.steps if any(result in program.uses for result in step.results)]
    changed = [_guard_bodies(step) for step in varying]
    for step in varying:
        if all(each.is_real for each in (step.result, *step.operands) if each.varies):
            guard_step(step, program, facts)
    guard_unused(program, facts)
    if not any(changed) and not any(step.is_guarded for step in varying):
        return jaxpr
    guarded = jax.make_jaxpr(program.run)(*(node.aval for node in program.inputs))
    if isinstance(jaxpr, core.ClosedJaxpr):
        return guarded
    return jaxpr if guarded.consts else opened(guarded)  # An open jaxpr has no place for constants.


def _guard_bodies(step: Step) -> bool:
    """Guard the jaxprs of a loop or a branch. Returns whether any changed. Every carry counts as varying."""
    params, varies = step.equation.params, [each.varies for each in step.operands]
    if step.name == "cond":
        branches = tuple(_guarded(branch, varies[1:]) for branch in params["branches"])
        name, body = "branches", branches
        is_same = all(new is old for new, old in zip(branches, params[name], strict=True))
    elif step.name in ("while", "scan", "remat2"):
        name = "body_jaxpr" if step.name == "while" else "jaxpr"
        for k in _carries(step):
            varies[k] = True
        body = _guarded(params[name], varies[params.get("cond_nconsts", 0) :])
        is_same = body is params[name]
    else:
        return False
    step.equation = step.equation.replace(params=params | {name: body})
    return not is_same


def _carries(step: Step) -> range:
    """The places of a loop's carries among its operands."""
    if step.name == "scan":
        return carries_of(step.equation)
    return range(len(step.operands) - len(step.results), len(step.operands)) if step.name == "while" else range(0)
