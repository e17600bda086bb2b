"""How one function's derivatives are computed. Whether they are then stored dense or sparse is the model's choice."""

import contextlib
import functools
import math
import weakref
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.derivatives import estimates
from jaxsqp.derivatives.colouring import Coloured, Function, HessianColouring, JacobianColouring, full_patterns
from jaxsqp.derivatives.elements.derivatives import Elements, plan_elements
from jaxsqp.derivatives.elements.terms import DEEPEST
from jaxsqp.derivatives.estimates import Estimate
from jaxsqp.derivatives.modes import FORWARD, JACOBIAN, REVERSE, gradient_for_hessian
from jaxsqp.derivatives.ways import COLOURING, Way, choose_way, passes_for
from jaxsqp.expression.expression import Expression
from jaxsqp.expression.patterns import Patterns
from jaxsqp.frontend.size import DEFAULT_MEMORY
from jaxsqp.frontend.traced import Traced
from jaxsqp.frontend.trees import DENSE_LIMIT
from jaxsqp.jaxpr.work import multiplications, work
from jaxsqp.linalg.sparse import Pattern, Sparse, TooDense

# With fewer variables, looking for zero derivatives costs more compile time than it saves.
LEAST_SPARSE = 24
# But a loop of unknown length has only forward mode, in which a full Hessian takes n² passes.
LEAST_SPARSE_WITH_LOOP = 10
# A function is long if JAX's own derivatives would take this many seconds to compile. Elements are then sought for any
# number of variables, and for any method.
LONG_COMPILATION = 4.0
# A long function's elements may be deeper too. Each level takes less time to find than this many edges take to follow.
EDGES_FOR_A_LEVEL = 500
# A dense method also seeks elements if its passes would take this many seconds. Quicker ones, such as those of the
# pairs of 40 atoms, cost less than the elements' longer compilation.
SLOW_PASSES = 2e-3
# There must then be this many passes for each variable of a term, or its elements would hardly be faster.
SMALL_TERMS = 8
# A function with more operations than this for each nonzero that a sparse problem may have is most likely dense.
MUCH_WORK = 10
# The graph is larger than the plan, and only a dense method reads it again. That takes at most so many variables.
MOST_KEEPING_GRAPH = math.isqrt(DENSE_LIMIT)


class Plan:
    """Each part is made when it is first asked for, so a small dense problem pays for none.

    A sparse method gets its entries in the way that `ways.py` chooses. A dense method gets them from colouring where
    that halves the passes, and otherwise takes a pass for each column or row. It keeps the elements of a long function,
    or of one whose passes are slow.
    """

    def __init__(self, function: Traced, max_memory: int = DEFAULT_MEMORY) -> None:
        self.function, self.expression = function, Expression(function, max_memory)

    @functools.cached_property
    def _is_long(self) -> bool:
        return estimates.of_passes(self.function.jaxpr, 1).compiling >= LONG_COMPILATION

    @property
    def _seeks_zeros(self) -> bool:
        least = LEAST_SPARSE_WITH_LOOP if self.function.has_open_loop else LEAST_SPARSE
        return self.function.n >= least or self._is_long

    @functools.cached_property
    def _way(self) -> Way | str:
        """The way to the sparse derivatives, or why there is none."""
        shape, most = (self.function.outputs.size, self.function.n), self.expression.most_nonzeros
        try:
            if not self._seeks_zeros:
                return Way(COLOURING, self._coloured(full_patterns(*shape, most)), {})
            way = choose_way(self.function, self._partitions(), lambda: self._coloured(self.expression.patterns))
        except TooDense as error:
            with contextlib.suppress(TooDense):
                return Way(COLOURING, self._coloured(full_patterns(*shape, most)), {})
            return str(error)
        if self.function.n > MOST_KEEPING_GRAPH:
            self.expression.forget_graph()
            if isinstance(way.derivatives, Elements):
                way.derivatives.forget_graph()
        return way

    def _partitions(self) -> list[Elements]:
        with contextlib.suppress(TooDense):
            deepest = DEEPEST + self.expression.spare // EDGES_FOR_A_LEVEL
            return plan_elements(*self.expression.graph_and_tape(), deepest)
        return []

    def _coloured(self, patterns: Patterns) -> Coloured:
        allowed = [mode for mode in JACOBIAN if self.function.allows(mode)]
        return Coloured(patterns, allowed or [self.function.first_mode(REVERSE)], self.expression.most_nonzeros)

    @property
    def way(self) -> Way:
        """Raises `TooDense`, with the function's name."""
        if isinstance(self._way, str):
            raise TooDense(self._way, self.function.name)
        return self._way

    @property
    def sparse(self) -> Elements | Coloured:
        """Raises `TooDense`, with the function's name."""
        return self.way.derivatives

    @property
    def sparse_estimates(self) -> dict[str, Estimate]:
        """That of each way that was open. Raises `TooDense`."""
        if self.way.estimates or not isinstance(self.sparse, Coloured):
            return self.way.estimates
        return {COLOURING: estimates.of_passes(self.function.jaxpr, self.sparse.passes)}

    def check_hessian_passes(self) -> None:
        """Raises `TooDense`, with the function's name, if colouring would take too many for `sparse_hessian`."""
        if isinstance(self.sparse, Coloured):
            try:
                self.sparse.colouring_for(self.function.second_modes())
            except TooDense as error:
                raise TooDense(str(error), self.function.name) from None

    def describe(self) -> str:
        """The way to the sparse derivatives with its estimate, and then the others'. Raises `TooDense`."""
        name, others = self.way.name, dict(self.sparse_estimates)
        return (
            "; ".join([f"By {name}, about {others.pop(name)}", *(f"by {way}, {each}" for way, each in others.items())])
            + "."
        )

    @functools.cached_property
    def keeps_elements(self) -> bool:
        """Whether a dense method that `takes_sparse` uses the elements."""
        return self._elements_compile_sooner() or self._elements_run_faster()

    @functools.cached_property
    def keeps_sparse_hessian(self) -> bool:
        """Whether such a method uses `sparse_hessian`: with the elements, or if that halves the n² forward passes."""
        if self.keeps_elements:
            return True
        function = self.function
        if function.n < LEAST_SPARSE_WITH_LOOP or function.second_modes() != (FORWARD, FORWARD):
            return False
        with contextlib.suppress(TooDense):
            if isinstance(self.sparse, Coloured) and self.patterns.hessian is not None:
                return 2 * self.sparse.forward_hessian_passes <= function.n**2
        return False

    def _elements_compile_sooner(self) -> bool:
        """Whether they halve the compile time of a long function."""
        if not self._is_long or (elements := self._chosen_elements()) is None:
            return False
        return 2 * elements.estimate.compiling <= estimates.of_passes(self.function.jaxpr, 1).compiling

    def _elements_run_faster(self) -> bool:
        """Whether they beat slow passes. A sum over all pairs takes n³ operations in passes, and n² in elements."""
        function = self.function
        most_passes = function.n + min(function.n, function.outputs.size)
        if function.n < LEAST_SPARSE or estimates.of_passes(function.jaxpr, most_passes).running < SLOW_PASSES:
            return False
        if self.known_patterns is None:
            return False
        count = passes_for(self.known_patterns)
        passes = estimates.of_passes(function.jaxpr, count)
        has_small_terms = SMALL_TERMS * self.expression.survey.term_width <= count
        if passes.running < SLOW_PASSES or not has_small_terms or (elements := self._chosen_elements()) is None:
            return False
        beside = estimates.of_dense_method(function.n, function.outputs.size)
        return estimates.best({COLOURING: passes, self.way.name: elements.estimate}, beside) != COLOURING

    def _chosen_elements(self) -> Elements | None:
        return self.sparse if isinstance(self._way, Way) and isinstance(self.sparse, Elements) else None

    def is_plainly_dense(self, most: float) -> bool:
        """Whether its Hessian is known to have more nonzeros than this, without a search for elements.

        The patterns are found only for a short function with far more work than that, such as a fit to much data.
        Its elements would take many times as long to find.
        """
        jaxpr = self.function.jaxpr
        if work(jaxpr) + multiplications(jaxpr) <= MUCH_WORK * most or self._is_long:
            return False
        return self.known_patterns is not None and self.known_patterns.hessian.size > most

    @property
    def patterns(self) -> Patterns:
        """Raises `TooDense`, with the function's name."""
        return self.sparse.patterns

    @functools.cached_property
    def known_patterns(self) -> Patterns | None:
        """For a dense method, which needs no elements: both patterns, or None if the derivatives count as full."""
        with contextlib.suppress(TooDense):
            if self.function.n >= LEAST_SPARSE and self.expression.patterns.hessian is not None:
                return self.expression.patterns
        return None

    @property
    def is_full(self) -> bool:
        """Whether the sparse Jacobian is simply JAX's own. One that is too large to have a pattern is not."""
        if isinstance(self._way, str):
            return False
        pattern = self.patterns.jacobian
        return isinstance(self.sparse, Coloured) and pattern.size == math.prod(pattern.shape)

    def coefficients(self, parameters: Sequence[Array], dtype: np.dtype) -> Any:
        """What the sparse derivatives need that does not depend on x, from the function's other inputs."""
        return self.sparse.coefficients(parameters, dtype) if isinstance(self.sparse, Elements) else None

    def sparse_jacobian(self, values: Function, coefficients: Any, x: Array) -> Sparse:
        """`values` is the function of x alone."""
        if isinstance(self.sparse, Elements):
            return Sparse(self.sparse.jacobian(coefficients, x), self.patterns.jacobian)
        return Sparse(self.sparse.jacobian(values, x, self.function.entries), self.patterns.jacobian)

    def sparse_hessian(
        self, values: Function, coefficients: Any, x: Array, weights: Array, drops_idle: bool = False
    ) -> Sparse:
        """The lower triangle, for this weighted sum of the outputs.

        With `drops_idle`, an output of zero weight spreads no NaN. Colouring cannot tell it from the others, so
        there every entry that it may have spoilt is zero.
        """
        modes = self.function.second_modes()
        if isinstance(self.sparse, Elements):
            return Sparse(self.sparse.hessian(coefficients, x, weights, drops_idle), self.patterns.hessian)
        entries = self.sparse.hessian(values, x, weights, modes, self.function.taped_entries)
        if drops_idle:
            entries = jnp.where(jnp.isnan(entries) & (weights == 0).any(), 0, entries)
        return Sparse(entries, self.patterns.hessian)

    def dense_jacobian(self, values: Function, x: Array) -> Array:
        """JAX's own, in the mode that takes the fewer passes."""
        function = self.function
        mode = function.first_mode(REVERSE if function.outputs.size < function.n else FORWARD)
        return JACOBIAN[mode](values, function.entries)(x)

    def colouring(self, first_row: int) -> JacobianColouring | None:
        """For a dense method: that of the rows from this one on, or None if it would not halve the passes.

        It is in forward mode alone, so that the function is compiled once, as it is without colouring.
        """
        if self.known_patterns is None or not self.function.allows(FORWARD):
            return None
        whole = self.known_patterns.jacobian
        kept = whole.rows >= first_row
        pattern = Pattern(whole.shape, whole.keys[kept])
        # The longest row needs as many colours as it has entries.
        if 2 * np.diff(pattern.starts).max(initial=0) > min(pattern.shape):
            return None
        colouring = JacobianColouring(pattern, [FORWARD])
        return colouring if 2 * max(colouring.counts[FORWARD], 1) <= min(pattern.shape) else None


class DenseHessian:
    """How a dense method gets the Hessian of a weighted sum of functions, which all have the same `second_modes`."""

    def __init__(self, plans: Sequence[Plan]) -> None:
        n, self._modes = plans[0].function.n, plans[0].function.second_modes()
        self._entries, self._colouring = sum(plan.function.taped_entries for plan in plans), None
        if self._modes == (REVERSE, FORWARD) and all(plan.known_patterns for plan in plans):
            triangles = [plan.expression.patterns.hessian for plan in plans]
            # In a triangle that is over half full, the average row already needs over n/2 colours.
            if all(4 * each.size <= n * (n + 2) for each in triangles):
                colouring = HessianColouring(Pattern.symmetric(n, triangles))
                self._colouring = colouring if 2 * colouring.count <= n else None

    def __call__(self, total: Function, x: Array) -> Array | Sparse:
        if self._colouring is not None:
            return self._colouring.hessian(total, x, self._modes, self._entries)
        gradient, entries = gradient_for_hessian(total, x.size, self._modes[0], self._entries)
        return JACOBIAN[self._modes[1]](gradient, entries)(x)


# Models that share a function share its plan. It lives as long as one of them does.
_plans = weakref.WeakValueDictionary[tuple[Traced, int], Plan]()


def plan_of(function: Traced, max_memory: int) -> Plan:
    return _plans.setdefault((function, max_memory), Plan(function, max_memory))
