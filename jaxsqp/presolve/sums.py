"""Long sums, and whether a variable of its own for each would make the problem much sparser.

A sum of w variables couples them all in the Hessian if it enters a nonlinear function, and fills w entries of each row
that it enters. As a variable it costs one row of w entries.
"""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from jaxsqp.expression.nodes import Graph
from jaxsqp.jaxpr import primitives
from jaxsqp.presolve.forms import RunningSum
from jaxsqp.presolve.intervals import SUMS
from jaxsqp.presolve.program import Node, Program, Step
from jaxsqp.presolve.sites import Columns, Site, column_of, running_lines

# A shorter sum makes a dense block that is factorised in microseconds.
LONG_SUM = 32
# Less work than that of a dense matrix of 100 variables is not worth another variable, whatever would be saved.
LEAST_WORK = 100**3 / 3
# The estimates of work are rough, and more variables take more iterations.
LEAST_GAIN = 3


def find_sums(program: Program) -> list[Site]:
    """All that are long by their shapes, outside scans."""
    steps = (step for step in program.steps if step.results and step.result.varies and step.result in program.users)
    return [_site(step) for step in steps if step.result.is_real and _terms(step) >= LONG_SUM]


def _terms(step: Step) -> int:
    """How many each entry of the result adds up."""
    if not step.result.aval.size:
        return 0
    match step.name:
        case "reduce_sum" | "scatter-add":
            return step.operands[-1].aval.size // step.result.aval.size
        case "dot_general":
            return math.prod(step.operands[0].shape[axis] for axis in step.params["dimension_numbers"][0][0])
        case "cumsum":
            return step.result.shape[step.params["axis"]]
    return 0


def _site(step: Step) -> Site:
    if step.name == "cumsum":
        places = running_lines(step)
        return Site("cumsum", RunningSum(places.shape[1]), step.result, places, (Columns(step.operands[0], places),))
    word, places = "product" if step.name == "dot_general" else "sum", column_of(step.result)
    return Site(word, RunningSum(), step.result, places, (Columns(step.result, places),))


@dataclasses.dataclass
class Reach:
    """Where an array's entries go by way of linear steps.

    Attributes:
        is_curved: whether that is into a nonlinear one.
        fan_out: about how many constraints each entry gets into, if no two of its copies meet.
        rows: how many there are in all the arrays of constraints that it reaches.
    """

    is_curved: bool = False
    fan_out: float = 0
    rows: int = 0

    def add(self, other: "Reach", copies: float = 1) -> None:
        self.is_curved |= other.is_curved
        self.fan_out += copies * other.fan_out
        self.rows += other.rows


def reaches(
    program: Program, constraints: Sequence[Node], kinks: Collection[Site], sums: Sequence[Site]
) -> dict[Site, Reach]:
    """For those of the sums that may make something dense, once these kinks are lifted."""
    found: dict[Node, Reach] = defaultdict(Reach)
    # A running sum is taken to be lifted, so that the sums before it need not be.
    cuts = {site.result: site for site in (*kinks, *(each for each in sums if each.form.width > 1))}
    for node in constraints:
        found[node].add(Reach(fan_out=1, rows=node.aval.size))
    for step in reversed(program.steps):
        for result in (each for each in step.results if each.varies and each in program.users):
            if result in cuts:
                for node, places, _ in cuts[result].columns:
                    found[node].add(Reach(fan_out=1, rows=places.size), copies=max(places.size / node.aval.size, 1))
                continue
            for place, operand in enumerate(step.operands):
                if not _is_linear(step):
                    found[operand].is_curved = True
                elif operand.varies and operand.aval.size:
                    found[operand].add(found[result], _copies(step, place))
    return {site: reach for site in sums if _may_pay(site, reach := found[site.result])}


def _is_linear(step: Step) -> bool:
    varies = [operand.varies for operand in step.operands]
    if step.name in ("mul", "dot_general", "div"):
        return sum(varies) == 1 and (varies[0] or step.name != "div")
    adds = step.name in SUMS or step.name in "add sub neg copy convert_element_type select_n scatter".split()
    return adds and all(operand.is_real for operand in step.operands if operand.varies)


def _copies(step: Step, place: int) -> float:
    """How many entries of the result each entry of this operand gets into."""
    if step.name == "dot_general":
        return step.result.aval.size * _terms(step) / step.operands[place].aval.size
    spreads = step.name in primitives.ENTRYWISE or step.name in ("broadcast_in_dim", "tile", "gather")
    return max(step.result.aval.size / step.operands[place].aval.size, 1) if spreads else 1


def _rows(site: Site, reach: Reach) -> float:
    return min(reach.fan_out * site.places.size, reach.rows)


def _may_pay(site: Site, reach: Reach) -> bool:
    """Before its width is known. Sums that are as many as their terms, as in a square matrix, are no low-rank term."""
    if site.form.width > 1:
        return reach.is_curved or reach.rows > 0
    terms = max(operand.aval.size for operand in site.step.operands if operand.varies)
    return site.places.size < terms and (reach.is_curved or _rows(site, reach) > 2 * site.places.size)


class Widths(NamedTuple):
    """On how many variables an entry of a sum depends, an argument of it, and all its entries together."""

    of_entry: int
    of_argument: int
    of_all: int

    @classmethod
    def of(cls, graph: Graph, entries: np.ndarray, arguments: np.ndarray) -> "Widths":
        """From their nodes. The middle one stands for all."""

        def width(nodes: np.ndarray) -> int:
            return int(graph.ancestors(nodes, graph.passes_derivatives)[: graph.n].sum())

        middle = slice(entries.size // 2, entries.size // 2 + 1)
        return cls(of_entry=width(entries[middle]), of_argument=width(arguments[middle]), of_all=width(entries))


def pays(site: Site, reach: Reach, widths: Widths) -> bool:
    """By the multiplications of a factorisation, which are about the sum of the squares of its columns' lengths."""
    n, width = max(widths.of_all, 1), widths.of_entry
    of_rows = n * min(_rows(site, reach) * width / n, width) ** 2
    as_written = max(of_rows, reach.is_curved * n * width**2 / 3)
    lifted = n * (site.places.size * widths.of_argument / n) ** 2
    return as_written >= max(LEAST_WORK, LEAST_GAIN * lifted)
