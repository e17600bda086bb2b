"""Gathering the equations that do not depend on x into one call.

Every derivative, and every trial of one, applies each equation again, but passes over such a call as a whole. Diffrax
has hundreds of them ahead of its loop.
"""

from collections.abc import Sequence
from typing import Any

from jax.extend import core

from jaxsqp.jaxpr.edit import call_of
from jaxsqp.jaxpr.walk import evaluate, opened

# Tracing the call takes as long as applying about this many equations in every derivative.
LEAST_EQUATIONS = 50


def with_fixed_work_apart(jaxpr: Any, varies: Sequence[bool]) -> Any:
    """A jaxpr that computes the same, or this one if there is too little to gather. `varies` marks its inputs."""
    inner = opened(jaxpr)
    varying = {variable for variable, flag in zip(inner.invars, varies, strict=True) if flag}
    fixed, others, has_changed = [], [], False
    for equation in inner.eqns:
        flags = [isinstance(atom, core.Var) and atom in varying for atom in equation.invars]
        if not (any(flags) or equation.effects):
            fixed.append(equation)
            continue
        varying.update(equation.outvars)
        if equation.primitive.name == "jit":
            body = with_fixed_work_apart(equation.params["jaxpr"], flags)
            has_changed |= body is not equation.params["jaxpr"]
            equation = equation.replace(params=equation.params | {"jaxpr": body})
        others.append(equation)
    if inner.effects or not (has_changed or len(fixed) >= LEAST_EQUATIONS):
        return jaxpr
    made = {variable for equation in fixed for variable in equation.outvars}
    needed = [variable for variable in _read_by(others, inner.outvars) if variable in made]
    calls = [_call(fixed, [each for each in _read_by(fixed) if each not in made], needed)] if needed else []
    changed = inner.replace(eqns=[*calls, *others])
    return changed if isinstance(jaxpr, core.Jaxpr) else core.ClosedJaxpr(changed, jaxpr.consts)


def _read_by(equations: Sequence[Any], outputs: Sequence[Any] = ()) -> list[Any]:
    atoms = [*(atom for equation in equations for atom in equation.invars), *outputs]
    return list(dict.fromkeys(atom for atom in atoms if isinstance(atom, core.Var)))


def _call(equations: Sequence[Any], inputs: list[Any], outputs: list[Any]) -> Any:
    def fixed_work(*values: Any) -> list[Any]:
        known = dict(zip(inputs, values, strict=True))
        for equation in equations:
            operands = [known[atom] if isinstance(atom, core.Var) else atom.val for atom in equation.invars]
            known.update(zip(equation.outvars, evaluate(equation, operands), strict=True))
        return [known[variable] for variable in outputs]

    return call_of(fixed_work, inputs, outputs)
