"""The clips that only keep a function inside its domain, as in log(max(p, 10⁻¹²)).

A solution is not meant to lie on one. To lift it would add a variable and a nonlinear row for each entry, and could
turn a convex function such as p·log(p) into one that is not, p·log(t).
"""

from collections.abc import Iterable

from jaxsqp.jaxpr import primitives
from jaxsqp.presolve.forms import Maximum
from jaxsqp.presolve.program import Node, Step
from jaxsqp.presolve.sites import Site
from jaxsqp.presolve.spellings import exponent_of
from jaxsqp.tolerances import coarse

# The values of a function's last operand at which its slope is infinite.
_POLES = {
    **dict.fromkeys(["log", "log2", "sqrt", "rsqrt", "div"], (0,)),
    **dict.fromkeys(["acos", "asin", "atanh"], (-1, 1)),
    "log1p": (-1,),
}


def safeguards(sites: Iterable[Site]) -> set[Site]:
    """Those whose limit is at a pole, or next to one; and the other sides of the same clips."""
    limits = {site.result: site for site in sites if isinstance(site.form, Maximum) and site.form.width == 1}
    found = {site for site in limits.values() if _reaches_a_pole(site)}
    clips = [(outer, limits[inner]) for outer in limits.values() if (inner := outer.columns[0].node) in limits]
    return found.union(*(clip for clip in clips if found.intersection(clip)))


def _reaches_a_pole(site: Site) -> bool:
    """Follows the limit's value forwards, through the steps that copy it or add a known number."""
    assert isinstance(site.form, Maximum)
    users, waiting = site.step.program.users, {site.result: site.sign * site.form.floor}
    while waiting:
        node, value = waiting.popitem()
        for step in filter(None, users.get(node, [])):
            if any(abs(value - pole) <= coarse(site.result.aval) for pole in _poles(step, node)):
                return True
            if (after := _value_after(step, node, value)) is not None:
                waiting |= dict.fromkeys(step.results, after)
    return False


def _poles(step: Step, operand: Node) -> tuple[int, ...]:
    if (exponent := exponent_of(step.result)) is not None:
        return (0,) if exponent < 1 else ()
    return _POLES.get(step.name, ()) if step.operands[-1] is operand else ()


def _value_after(step: Step, operand: Node, value: float) -> float | None:
    """That of the step's results, if this operand has this value."""
    if step.name in primitives.COPIES or step.name in ("convert_element_type", "gather"):
        return value
    if step.name == "neg":
        return -value
    first, last = (value if each is operand else each.number for each in (step.operands[0], step.operands[-1]))
    if first is None or last is None:
        return None
    return {"add": first + last, "sub": first - last, "max": max(first, last), "min": min(first, last)}.get(step.name)
