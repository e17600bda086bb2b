"""The ways to one function's sparse derivatives that are open, and the choice among them by their estimates."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsqp.derivatives import estimates
from jaxsqp.derivatives.colouring import Coloured, fewest_passes
from jaxsqp.derivatives.elements.derivatives import Elements
from jaxsqp.derivatives.elements.element import Element
from jaxsqp.derivatives.estimates import Estimate
from jaxsqp.expression.patterns import Patterns
from jaxsqp.frontend.traced import Traced
from jaxsqp.linalg.sparse import TooDense

# A tie goes to the earliest. Elements skip every zero of a seed, and loops run slowly through XLA.
WAYS = WRITTEN_OUT, COLOURING, LOOPS = "elements", "colouring", "seed loops"
# The code of colouring follows the function as it is written, while that of elements grows with their inputs and their
# matrices. So they are written out only if that takes at most so many times as long to compile, or so many seconds.
MOST_GROWTH, SHORT_COMPILATION = 2, 1.0
# A solve of such iterations takes a millisecond, and little compiling is worth shortening that.
QUICK_ENOUGH = Estimate(running=40e-6)


class Way(NamedTuple):
    """The one that was chosen, and the estimate of each that was open. There are none if only colouring was."""

    name: str
    derivatives: Elements | Coloured
    estimates: dict[str, Estimate]


def choose_way(function: Traced, partitions: list[Elements], coloured: Callable[[], Coloured]) -> Way:
    """Among colouring and these elements, written out or in loops. Raises `TooDense` if none is open."""
    if not partitions:
        return Way(COLOURING, coloured(), {})
    patterns = partitions[0].patterns
    entries = function.n + function.outputs.size + sum(pattern.size for pattern in patterns)
    beside = estimates.of_sparse_method(entries).plus(QUICK_ENOUGH)
    colouring = estimates.of_passes(function.jaxpr, passes_for(patterns))
    plans = _plans(partitions, beside, max(MOST_GROWTH * colouring.compiling, SHORT_COMPILATION))
    costs = {
        name: colouring if name == COLOURING else plans[name].estimate for name in WAYS if name in (*plans, COLOURING)
    }

    # Finding the colours takes time, so it is done only if the fewest that there could be would win.
    if estimates.best(costs, beside) == COLOURING:
        try:
            found = coloured()
            costs[COLOURING] = estimates.of_passes(function.jaxpr, found.passes)
        except TooDense:
            del costs[COLOURING]
    name = estimates.best(costs, beside)
    return Way(name, found if name == COLOURING else plans[name], costs)


def _plans(partitions: list[Elements], beside: Estimate, longest: float) -> dict[str, Elements]:
    """The best that is all written out, if it compiles within so many seconds; and the best that has loops."""
    looped = [plan for plan in (each.with_loops(_is_long) for each in partitions) if any(plan.looped)]
    written = [plan for plan in partitions if plan.estimate.compiling <= longest or not looped]
    groups = {WRITTEN_OUT: written, LOOPS: looped}
    return {
        name: min(group, key=lambda plan: plan.estimate.plus(beside).cost) for name, group in groups.items() if group
    }


def _is_long(element: Element) -> bool:
    return element.estimate(looped=True).compiling < element.estimate(looped=False).compiling


def passes_for(patterns: Patterns) -> int:
    """About the fewest that colouring could take, from the lengths of the rows."""
    jacobian, hessian = patterns
    symmetric = np.append(hessian.rows, hessian.columns[hessian.rows != hessian.columns])
    return fewest_passes(jacobian.rows, jacobian.shape[0]) + fewest_passes(symmetric, hessian.shape[0])
