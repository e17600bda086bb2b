"""A problem's program with its sites, and the choice of those to lift."""

import contextlib
import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsqp.expression.expression import Expression
from jaxsqp.frontend.size import DEFAULT_MEMORY
from jaxsqp.frontend.staging import Staged
from jaxsqp.frontend.traced import Traced
from jaxsqp.frontend.trees import Shapes
from jaxsqp.jaxpr.primitives import COLLECTIVES
from jaxsqp.jaxpr.types import is_traced
from jaxsqp.jaxpr.walk import equations
from jaxsqp.linalg.sparse import TooDense
from jaxsqp.presolve import sums
from jaxsqp.presolve.intervals import Interval, Intervals
from jaxsqp.presolve.kinks import SUSPECTS, find_kinks
from jaxsqp.presolve.monotonicity import Decision, decide
from jaxsqp.presolve.program import Node, Program
from jaxsqp.presolve.running import run
from jaxsqp.presolve.sites import Site
from jaxsqp.presolve.spellings import respell

# For each closed-over array of the functions, in their order: the place of the first that is equal to it.
Aliases = tuple[int, ...]
# A study takes about ten bytes for each entry of an array that depends on x. None is made of a larger one than this.
MOST_ENTRIES = 2**27


class Lift(NamedTuple):
    """One site that is lifted, as plain data.

    Attributes:
        site: its place in `Study.sites`.
        entries: a byte for each row of its form, which says whether that is lifted.
        is_switched: whether a solve decides that for each of those, by a sign that only it knows.
        is_curved: whether that sign is a slope's, which may vanish at the start.
    """

    site: int
    entries: bytes
    is_switched: bool = False
    is_curved: bool = False


class Lifts(NamedTuple):
    """All that the lifted problem depends on, besides the problem as written."""

    aliases: Aliases
    lifts: tuple[Lift, ...]


def functions_of(staged: Staged) -> tuple[Traced, ...]:
    return staged.objective, *staged.constraints, *staged.of_split


def may_have_kinks(staged: Staged) -> bool:
    """A quick test, by the names of the primitives."""
    return any(each.primitive.name in SUSPECTS for f in functions_of(staged) for each in equations(f.unguarded))


def aliases_of(constants: Sequence[Any]) -> Aliases:
    """Equal arrays count as one, so that a kink which is written twice is lifted once."""
    firsts: dict[Any, list[int]] = {}

    def first(place: int, value: Any) -> int:
        alike = firsts.setdefault(id(value) if is_traced(value) else (value.shape, value.dtype), [])
        alike.append(place)
        equal = (k for k in alike[:-1] if is_traced(value) or np.array_equal(constants[k], value))
        if (found := next(equal, place)) != place:
            alike.pop()
        return found

    return tuple(itertools.starmap(first, enumerate(constants)))


class Study:
    """The program's inputs are the closed-over arrays of all the functions, then x, then the arrays in `args`.

    Attributes:
        outputs: those of each function, by its name.
    """

    def __init__(self, staged: Staged, aliases: Aliases | None = None) -> None:
        self.staged, functions = staged, functions_of(staged)
        constants = [Node(aval) for each in functions for aval in each.jaxpr.in_avals[: each.n_constants]]
        x, *args = staged.objective.jaxpr.in_avals[staged.objective.n_constants :]
        self.constants, self.x, self.args = constants, Node(x, varies=True), list(map(Node, args))
        self.program = Program([*constants, self.x, *self.args], respell)
        self.outputs: dict[str, list[Node]] = {}
        remaining = iter(constants if aliases is None else [constants[k] for k in aliases])
        for function in functions:
            inputs = [*itertools.islice(remaining, function.n_constants), self.x, *self.args]
            self.outputs[function.name] = self.program.add_function(function.name, function.unguarded, inputs)

    @functools.cached_property
    def can_be_restated(self) -> bool:
        """The lifted functions each run some of the steps. That is wrong for one whose result rests on an effect."""
        inside = (each for function in functions_of(self.staged) for each in equations(function.jaxpr))
        has_effects = any(step.equation.effects and step.results for step in self.program.steps)
        return not (has_effects or any(each.primitive.name in COLLECTIVES for each in inside))

    @functools.cached_property
    def kinks(self) -> list[Site]:
        return [] if self._is_huge else find_kinks(self.program)

    @functools.cached_property
    def _is_huge(self) -> bool:
        results = (result for step in self.program.varying_steps() for result in step.results)
        return any(math.prod(result.shape) > MOST_ENTRIES for result in results)

    @functools.cached_property
    def sites(self) -> list[Site]:
        """The kinks, and then the long sums."""
        taken, found = {site.result for site in self.kinks}, [] if self._is_huge else sums.find_sums(self.program)
        return self.kinks + [site for site in found if site.result not in taken]

    def intervals(self, constants: Sequence[Any], bounds: np.ndarray | None) -> Intervals:
        """With those of the closed-over arrays that are known, and the bounds if they are."""
        known = {node: value for node, value in zip(self.constants, constants, strict=True) if not is_traced(value)}
        sides = np.array([-np.inf, np.inf]) if bounds is None else bounds.astype(float)
        return Intervals(known, (self.x, Interval(*map(np.asarray, sides))))

    def decisions(self, effects: Mapping[str, Any], intervals: Intervals) -> dict[Site, Decision]:
        """`effects` has those of each function's flat outputs."""
        of_outputs = [part for each in functions_of(self.staged) for part in each.outputs.split(effects[each.name])]
        return decide(self.program, self.kinks, of_outputs, intervals)

    def kink_lifts(self, decisions: Mapping[Site, Decision]) -> tuple[Lift, ...]:
        numbered = ((k, decisions[site]) for k, site in enumerate(self.kinks) if site in decisions)
        return tuple(
            Lift(k, each.is_lifted.tobytes(), each.is_switched, each.is_switched and each.is_curved)
            for k, each in numbered
            if each.is_lifted.any() and self.can_be_restated
        )

    def sum_lifts(self, kink_lifts: Sequence[Lift], max_memory: int = DEFAULT_MEMORY) -> tuple[Lift, ...]:
        """Those that pay once these kinks are lifted."""
        stated = [
            node for each in (self.staged.objective, *self.staged.constraints) for node in self.outputs[each.name]
        ]
        constraints, kinks = stated[1:], [self.sites[lift.site] for lift in kink_lifts]
        reaches = sums.reaches(self.program, constraints, kinks, self.sites[len(self.kinks) :])
        if not (reaches and self.can_be_restated):
            return ()
        with contextlib.suppress(TooDense):
            widths = self._widths(list(reaches), max_memory)
            paying = [site for site, reach in reaches.items() if sums.pays(site, reach, widths[site])]
            return tuple(Lift(self.sites.index(site), b"\1" * len(site.places)) for site in paying)
        return ()

    def _widths(self, sites: list[Site], max_memory: int) -> dict[Site, sums.Widths]:
        """From the graph of a function that returns the sums and their arguments. Raises `TooDense`."""
        nodes = list(dict.fromkeys(node for site in sites for node in (site.result, site.columns[0].node)))

        def values(*inputs: Any) -> list[Any]:
            return run(self.program, inputs, nodes, {}, {})[0]

        jaxpr, outputs = jax.make_jaxpr(values, return_shape=True)(*(node.aval for node in self.program.inputs))
        masks = [mask for function in functions_of(self.staged) for mask in function.masks]
        graph, _ = Expression(Traced("the sums", jaxpr, outputs, masks), max_memory).graph_and_tape()
        entries = dict(zip(nodes, map(np.ravel, Shapes.of(outputs).split(graph.outputs)), strict=True))  # type: ignore[arg-type]
        return {site: sums.Widths.of(graph, entries[site.result], entries[site.columns[0].node]) for site in sites}
