"""One function's graph, built when it is first needed and then kept, and all that is read from it."""

import contextlib
import functools
from collections.abc import Sequence

import numpy as np
from jax import Array

from jaxsqp.execution.layout import solver_settings
from jaxsqp.execution.sharding.meshes import in_current_mesh
from jaxsqp.expression import kinks, patterns
from jaxsqp.expression.dependence import changeable, with_derivative
from jaxsqp.expression.follow import graph_of
from jaxsqp.expression.nodes import Graph, OutOfRoom
from jaxsqp.expression.outline import Outline, outline_of
from jaxsqp.expression.tape import Tape
from jaxsqp.frontend.size import BYTES_FOR_AN_EDGE, DEFAULT_MEMORY, MORE_MEMORY, most_nonzeros
from jaxsqp.frontend.traced import Traced
from jaxsqp.jaxpr.primitives import kink_word
from jaxsqp.jaxpr.walk import calls_host, equations
from jaxsqp.linalg.sparse import TooDense

# A function's graph may have this many nodes and edges for each variable and output.
ROOM = 4000
# Any may have this many in all, which take about as long to follow as a solve does to compile.
LEAST_ROOM = 2**21
# Colouring compiles each equation of a function several times, which takes about as long as following this many edges.
# So in the hope of elements, a function of more than a few equations gets that much more room, and as much for
# `expansions.py`.
SPARE_FOR_AN_EQUATION, FEW_EQUATIONS, MOST_SPARE = 2000, 200, 2**23
# The degree of a function that is not known to be linear or quadratic.
NONLINEAR = 3


class Expression:
    """A traced function of x, as a graph."""

    def __init__(self, function: Traced, max_memory: int = DEFAULT_MEMORY) -> None:
        self.function, self.most_nonzeros = function, most_nonzeros(max_memory)
        self._most_room = max_memory // BYTES_FOR_AN_EDGE
        # The graph, and the room in which it was made.
        self._graph: tuple[Graph, Tape] | None = None
        self._enough = 0
        # The most room that has proved too little, and why.
        self._too_little, self._reason = 0, ""

    @property
    def _room(self) -> int:
        return min(max(LEAST_ROOM, ROOM * (self.function.n + self.function.outputs.size)), self._most_room)

    @functools.cached_property
    def spare(self) -> int:
        """How many more nodes and edges its length pays for."""
        count = sum(1 for _ in equations(self.function.jaxpr))
        return min(SPARE_FOR_AN_EQUATION * max(count - FEW_EQUATIONS, 0), MOST_SPARE)

    def graph_and_tape(self) -> tuple[Graph, Tape]:
        """Raises `TooDense` if the graph would be too large."""
        return self._graph_within(self._room + self.spare)

    def forget_graph(self) -> None:
        """Free its memory, but keep the degree. Any other question has the graph built again."""
        self.degree, self._graph = self.degree, None

    def _graph_within(self, room: int) -> tuple[Graph, Tape]:
        if self._graph is None and room > self._too_little:
            try:
                self._graph, self._enough = self._followed(room, self.spare), room
            except TooDense as error:
                is_for_memory = isinstance(error, OutOfRoom) and room >= self._most_room
                self._too_little, self._reason = room, f"{error} {MORE_MEMORY}" if is_for_memory else str(error)
        if self._graph is None:
            raise TooDense(self._reason)
        return self._graph

    def _check_fits(self, room: int) -> None:
        """Raises `TooDense` if the graph needs more room, even if it has already been made with more."""
        self._graph_within(room)
        if self._enough > room:
            self._followed(room, self.spare)

    def _followed(self, room: int, spare: int) -> tuple[Graph, Tape]:
        function = self.function
        with solver_settings():
            return graph_of(function.jaxpr, function.n_constants, room, function.masks, spare, self.most_nonzeros)

    @functools.cached_property
    def survey(self) -> patterns.Survey:
        """Raises `TooDense`."""
        try:
            return patterns.survey(self.graph_and_tape()[0])
        except TooDense:
            if not self.spare:
                raise
        # Expansions make a graph larger and deeper, and the patterns do not need them.
        return patterns.survey(self._followed(self._room, spare=0)[0])

    @property
    def patterns(self) -> patterns.Patterns:
        """Raises `TooDense`."""
        return self.survey.patterns

    @functools.cached_property
    def degree(self) -> int:
        """See `patterns.degree`."""
        with contextlib.suppress(TooDense):
            return patterns.degree(self.graph_and_tape()[0])
        return NONLINEAR

    @functools.cached_property
    def linear_variables(self) -> np.ndarray:
        """A set of variables in which the function is surely linear, such as a fit's amplitudes and offsets."""
        linear = np.zeros(self.function.n, bool)
        with contextlib.suppress(TooDense):
            self._check_fits(LEAST_ROOM)  # The answer only speeds a fit up, so it is not worth a larger graph.
            lower = self.patterns.hessian
            for k in range(0 if lower is None else linear.size):
                linear[k] = True  # So that its own second derivative counts too.
                linear[k] = not linear[lower.columns[lower.starts[k] : lower.starts[k + 1]]].any()
        return linear

    @functools.cached_property
    def _outline(self) -> Outline:
        jaxpr, place = self.function.jaxpr, self.function.n_constants
        return outline_of(jaxpr, [k == place for k in range(len(jaxpr.in_avals))])

    @functools.cached_property
    def without_derivative(self) -> np.ndarray:
        """Which of the flat outputs have a zero derivative by their formula."""
        graph = self._outline.graph
        return ~with_derivative(graph)[graph.outputs]

    @functools.cached_property
    def only_jumps(self) -> np.ndarray:
        """Which of those x can change all the same, as it does a count."""
        flat, graph = self.without_derivative, self._outline.graph
        return flat & changeable(graph)[graph.outputs] if flat.any() else flat

    @functools.cached_property
    def kinks(self) -> list[kinks.Kink]:
        jaxpr = self.function.jaxpr
        # Looking for a kink would call the host at points that the user never asked for.
        if calls_host(jaxpr) or not any(map(kink_word, equations(jaxpr))):
            return []
        return kinks.find_kinks(self._outline)

    def kink_gaps(self, constants: Sequence[Array], x: Array, args: Sequence[Array]) -> list[Array]:
        """For each of `kinks`, values of which one is zero where x is on that kink."""
        return kinks.kink_gaps(in_current_mesh(self.function.jaxpr), self.kinks, [*constants, x, *args])
