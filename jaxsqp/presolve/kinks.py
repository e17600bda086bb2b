"""Finding the kinks of a program."""

import numpy as np

from jaxsqp.jaxpr import primitives
from jaxsqp.presolve.forms import Magnitude, Maximum, Norm, RunningMaximum
from jaxsqp.presolve.intervals import Intervals
from jaxsqp.presolve.program import Node, Program, Step
from jaxsqp.presolve.ranks import Ranks
from jaxsqp.presolve.safeguards import safeguards
from jaxsqp.presolve.sites import Columns, Site, column_of, lines, running_lines
from jaxsqp.presolve.spellings import COMPARISONS, exponent_of
from jaxsqp.presolve.sums import LONG_SUM

# A function without any of these has no kink that `spellings.py` or this file would find.
SUSPECTS = frozenset([*primitives.KINKS, *COMPARISONS, "sign", "clamp", "pow", "cummax", "cummin", "sort", "top_k"])
_SIGNS = {"max": 1, "reduce_max": 1, "cummax": 1, "min": -1, "reduce_min": -1, "cummin": -1}


def find_kinks(program: Program) -> list[Site]:
    """In the program's order, those in scans included. They depend on its jaxprs alone, and on no input."""
    finder = _Finder()
    for step in program.varying_steps():
        site = finder.ranks.site_of(step)
        if site is None and step.result.is_real and step.result.aval.size:
            site = finder.site_of(step)
        if site is not None:
            finder.sites[site.result] = site
    kept = safeguards(finder.sites.values())
    return [site for site in finder.sites.values() if not (_is_smoothed(site) or site in kept)]


class _Finder:
    def __init__(self) -> None:
        self.sites: dict[Node, Site] = {}
        self._intervals = Intervals()
        self.ranks = Ranks(self._intervals)

    def site_of(self, step: Step) -> Site | None:
        name, result, operands = step.name, step.result, step.operands
        if name == "abs" and operands[0].is_real and self._intervals.of(operands[0]).crosses_zero.any():
            return Site(step.word or "abs", Magnitude(), result, column_of(result), _whole(operands[0]))
        if name == "sqrt" and (count := _count_squares(operands[0])):
            return Site("norm", Norm(), result, column_of(result), _whole(operands[0]), is_long=count >= LONG_SUM)
        if name in ("max", "min"):
            return self._maximum(step, [Columns(each, column_of(each, result.shape)) for each in operands])
        if name in ("reduce_max", "reduce_min"):
            return self._maximum(step, [Columns(operands[0], lines(operands[0].places, step.params["axes"]))])
        if name in ("cummax", "cummin") and (places := running_lines(step)).shape[1] > 1:
            columns = (Columns(operands[0], places, _SIGNS[name]),)
            return Site(name, RunningMaximum(places.shape[1]), result, places, columns, _SIGNS[name])
        return None

    def _maximum(self, step: Step, arguments: list[Columns]) -> Site | None:
        """A known number becomes the floor. An argument that is itself a maximum gives its own arguments."""
        sign, floor, columns = _SIGNS[step.name], -np.inf, list[Columns]()
        numbers = [sign * each.node.number for each in arguments if each.node.number is not None]
        others = [each._replace(sign=sign) for each in arguments if each.node.number is None]
        for argument in others:
            inner = self.sites.get(argument.node)
            is_only_use = step.program.users[argument.node] == [step]
            if inner is None or inner.sign != sign or not is_only_use or not _is_maximum(inner):
                columns.append(argument)
                continue
            del self.sites[argument.node]
            floor = max(floor, getattr(inner.form, "floor", -np.inf))
            columns += [_composed(each, argument.places) for each in _arguments_of_maximum(inner)]
        floor = max([floor, *numbers])
        width = sum(each.places.shape[1] for each in columns)
        if width == 0 or np.isnan(numbers).any() or (width == 1 and self._is_above(columns[0], floor)):
            return None
        word = step.word or step.name.removeprefix("reduce_")
        return Site(word, Maximum(width, floor), step.result, column_of(step.result), tuple(columns), sign)

    def _is_above(self, columns: Columns, floor: float) -> bool:
        interval = self._intervals.of(columns.node)
        return floor == -np.inf or bool(np.all((interval.lower if columns.sign > 0 else -interval.upper) >= floor))


def _whole(node: Node) -> tuple[Columns, ...]:
    return (Columns(node, column_of(node)),)


def _is_maximum(site: Site) -> bool:
    return isinstance(site.form, Maximum | Magnitude)


def _arguments_of_maximum(site: Site) -> tuple[Columns, ...]:
    """|u| is max(u, −u)."""
    if isinstance(site.form, Magnitude):
        return site.columns[0], site.columns[0]._replace(sign=-1)
    return site.columns


def _composed(inner: Columns, entries: np.ndarray) -> Columns:
    """For each row of entries of the inner site, all their arguments."""
    return inner._replace(places=inner.places[entries].reshape(len(entries), -1))


def _is_scaling(step: Step) -> bool:
    """Whether each entry of the result is a multiple of one entry of the only operand that depends on x."""
    varies = [operand.varies for operand in step.operands]
    is_product = step.name == "mul" or (step.name == "div" and varies[0])
    return sum(varies) == 1 and (is_product or step.name in (*primitives.COPIES, "neg", "convert_element_type"))


def _is_square(step: Step) -> bool:
    """Whether it is u², w·u·u, u'u or u'Wu."""
    if exponent_of(step.result) == 2:
        return True
    if step.name not in ("mul", "dot_general") or not all(operand.varies for operand in step.operands):
        return False
    a, b = step.operands

    def is_multiple(node: Node, of: Node) -> bool:
        return node.made_by in ("mul", "div", "dot_general") and [each for each in node.operands if each.varies] == [of]

    return a is b or is_multiple(a, b) or is_multiple(b, a)


def _count_squares(radicand: Node) -> int:
    """About how many squares each entry adds up; or 0 if it has another term, as the smooth √(u² + δ) has."""
    count, waiting, seen = 0, [radicand], set[Node]()
    while waiting:
        if (node := waiting.pop()) in seen or node.number == 0:
            continue
        seen.add(node)
        step, varying = node.step, [operand for operand in node.operands if operand.varies]
        if step is None or not varying:
            return 0
        if _is_square(step):
            count += max(operand.aval.size for operand in step.operands)
        elif step.name in ("add", "reduce_sum", "concatenate", "stack"):
            waiting += step.operands
        elif step.name == "gather" and not step.operands[1].varies:
            waiting.append(step.operands[0])
        elif step.name == "scatter-add" and not step.operands[1].varies:
            waiting += step.operands[::2]
        elif (step.name == "select_n" and not step.operands[0].varies) or (
            step.name != "neg" and (_is_scaling(step) or (step.name == "dot_general" and len(varying) == 1))
        ):
            waiting += varying
        else:
            return 0
    return max(count // radicand.aval.size, 1)


def _is_smoothed(site: Site) -> bool:
    """Whether it is zero at its kink and only raised to powers above 1, as in a squared hinge. That has no kink."""
    form = site.form
    if not (isinstance(form, Magnitude | Norm) or form == Maximum(width=1, floor=0.0)):
        return False
    users, waiting = site.step.program.users, [site.result]
    while waiting:
        for step in users.get(waiting.pop(), []):
            if step is None:
                return False
            if _is_scaling(step) or step.name in primitives.MOVES:
                waiting += step.results
            elif not (_is_square(step) or (exponent_of(step.result) or 0) > 1):
                return False
    return True
