"""A function's Jacobian and Hessian from those of its elements, by the chain rule on lists of entries."""

import contextlib
import copy
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.derivatives import estimates
from jaxsqp.derivatives.elements.element import Element
from jaxsqp.derivatives.elements.partition import partition
from jaxsqp.derivatives.elements.sums import Sums
from jaxsqp.derivatives.elements.terms import DEEPEST, NotSeparable, evaluated, expand, times
from jaxsqp.expression.nodes import Graph
from jaxsqp.expression.patterns import Patterns
from jaxsqp.expression.tape import Tape
from jaxsqp.linalg.sparse import Pattern, add_at, distinct, key_starts, ranges, sorting_order, take

# With more terms than this for each nonzero, whole elements are tried too.
MOST_PRODUCTS = 4


class Products(NamedTuple):
    """Entry `places[k]` of a matrix gets derivative `sources[k]` of the elements, times two terms' coefficients."""

    places: np.ndarray
    sources: np.ndarray
    first: np.ndarray
    second: np.ndarray

    @classmethod
    def of(cls, *fields: np.ndarray) -> "Products":
        return cls(*(field.astype(np.int32, copy=False) for field in fields))


class Coefficients(NamedTuple):
    """The numbers that depend on the parameters alone. Each is a NumPy array if it is known while tracing.

    Attributes:
        of_kinds: each kind's coefficients.
        of_sums: the weights of each stage of `Sums`.
        linear: the Jacobian's entries from C.
        top: the terms of A.
        slopes, curvatures: the multiple of each of the `Products`.
    """

    of_kinds: list[Any]
    of_sums: list[Any]
    linear: Any
    top: Any
    slopes: Any
    curvatures: Any


def plan_elements(graph: Graph, tape: Tape, deepest: int = DEEPEST) -> list["Elements"]:
    """The plans that are worth comparing, if there are any with no longer chain of operations than `deepest`.

    Cutting off the sums leaves the smallest elements. But where sums are used again and again, as in the stages of a
    Runge-Kutta step, multiplying them out costs more than it saves.
    """
    plans: list[Elements] = []
    for whole in False, True:
        with contextlib.suppress(NotSeparable):
            plans.append(Elements(graph, tape, whole, deepest))
        if plans and plans[0].products <= MOST_PRODUCTS * sum(pattern.size for pattern in plans[0].patterns):
            break
    return plans


class Elements:
    """The plan for one function. If `whole`, elements keep their sums. Raises `NotSeparable` if they are huge.

    Attributes:
        elements: one for each kind.
        looped: for each, whether loops run its tasks, which are otherwise written out.
    """

    def __init__(self, graph: Graph, tape: Tape, whole: bool, deepest: int = DEEPEST) -> None:
        n, terms = graph.n, expand(graph, graph.outputs, graph.nonlinear() if whole else None)
        self._tape, self._linear, top = tape, terms.select(terms.nodes < n), terms.select(terms.nodes > n)
        kinds = partition(graph, distinct(top.nodes), whole, deepest)
        self.elements = [Element(graph, kind) for kind in kinds]
        self._kinds = [element.sparsity for element in self.elements]
        self.looped = [False] * len(kinds)

        # Sums that are inputs are numbered after x and the constant 1, and the roots kind by kind.
        roots = _joined([kind.roots for kind in kinds])
        sums = distinct(_joined([kind.inputs[kind.inputs > n] for kind in kinds]))
        numbers = np.arange(graph.kinds.size, dtype=np.int32)
        numbers[sums] = n + 1 + np.arange(sums.size)
        self._inputs = [numbers[kind.inputs] for kind in kinds]
        numbers[roots] = np.arange(roots.size)
        top = top._replace(nodes=numbers[top.nodes])
        bottom, self._sums = expand(graph, sums), Sums(graph, sums)
        self._top, self._root_starts = top, np.cumsum([0, *(kind.roots.size for kind in kinds)])

        # B, with a row and a term of coefficient 1 for each variable.
        self._bottom = bottom.select(bottom.nodes < n)
        of_sums, self._bottom_places = Pattern.of((sums.size, n), self._bottom.rows, self._bottom.nodes)
        self._bottom_size = of_sums.size
        self._bottom_terms = _joined([np.zeros(n, np.int32), 1 + np.arange(of_sums.size)])
        rows, variables = _joined([np.arange(n), n + 1 + of_sums.rows]), _joined([np.arange(n), of_sums.columns])
        self.patterns = Patterns(
            self._plan_jacobian(graph, rows, variables), self._plan_hessian(graph, rows, variables)
        )

    def with_loops(self, wanted: Callable[[Element], bool]) -> "Elements":
        """The same plan with loops for these elements, where their dtypes allow that."""
        plan = copy.copy(self)
        plan.looped = [element.has_routines and wanted(element) for element in self.elements]
        return plan

    def forget_graph(self) -> None:
        for element in self.elements:
            element.forget_graph()

    @property
    def estimate(self) -> estimates.Estimate:
        return estimates.of_chain_rule(self.products).plus(*map(Element.estimate, self.elements, self.looped))

    @property
    def products(self) -> int:
        """How many terms the chain rule adds up."""
        return self._slopes.places.size + self._curvatures.places.size

    def _plan_jacobian(self, graph: Graph, rows: np.ndarray, variables: np.ndarray) -> Pattern:
        outputs = zip(self._kinds, self._root_starts, strict=False)
        roots = _joined([start + f.slopes[0, :, None] * f.copies + np.arange(f.copies) for f, start in outputs])
        inputs = _joined([each[f.slopes[1]] for f, each in zip(self._kinds, self._inputs, strict=True)])
        order = sorting_order(roots)
        first, sources = _matches(self._top.nodes, roots[order], graph.most_nonzeros)
        which, second = _matches(inputs[order[sources]], rows, graph.most_nonzeros)
        first, sources, count = first[which], order[sources[which]], self._linear.rows.size
        entries = np.append(self._linear.rows, self._top.rows[first]), np.append(self._linear.nodes, variables[second])
        pattern, places = Pattern.of((graph.outputs.size, graph.n), *entries)
        self._linear_places, self._slopes = places[:count], Products.of(places[count:], sources, first, second)
        return pattern

    def _plan_hessian(self, graph: Graph, rows: np.ndarray, variables: np.ndarray) -> Pattern:
        pairs = list(zip(self._kinds, self._inputs, strict=True))
        left, right = (_joined([inputs[f.curvatures[side]] for f, inputs in pairs]) for side in (0, 1))
        sources, first = _matches(left, rows, graph.most_nonzeros)
        which, second = _matches(right[sources], rows, graph.most_nonzeros)
        sources, first = sources[which], first[which]
        # A derivative in one input gives every pair of its variables in both orders, and one in two inputs only once.
        kept = (left != right)[sources] | (variables[first] >= variables[second])
        sources, first, second = sources[kept], first[kept], second[kept]
        i, j = variables[first], variables[second]
        pattern, places = Pattern.of((graph.n, graph.n), np.maximum(i, j), np.minimum(i, j))
        self._curvatures, self._twice = Products.of(places, sources, first, second), (left != right)[sources] & (i == j)
        return pattern

    def coefficients(self, parameters: Sequence[Array], dtype: np.dtype) -> Coefficients:
        """From the function's inputs other than x."""
        lists = [self._linear, self._top, self._bottom, *self._sums.stages]
        own = [element.weights.coefficients for element in self.elements]
        wanted = [*itertools.chain(*own), *(each.multiples(dtype) for each in lists)]
        values = iter(evaluated(self._tape, parameters, wanted))
        of_kinds = [[next(values) for _ in matrices] for matrices in own]
        linear, top, bottom, *of_sums = values

        # A variable's terms in one sum are added first. Their products would lose twice the digits where they cancel.
        bottom = _added(self._bottom_size, self._bottom_places, bottom)
        xp = np if isinstance(bottom, np.ndarray) else jnp
        of_inputs = take(xp.append(np.ones(1, dtype), bottom), self._bottom_terms)
        slopes, curvatures = self._slopes, self._curvatures
        doubled = times((1 + self._twice).astype(dtype), take(of_inputs, curvatures.first))
        return Coefficients(
            of_kinds=of_kinds,
            of_sums=of_sums,
            linear=_added(self.patterns.jacobian.size, self._linear_places, linear),
            top=top,
            slopes=times(take(top, slopes.first), take(of_inputs, slopes.second)),
            curvatures=times(doubled, take(of_inputs, curvatures.second)),
        )

    def _inputs_at(self, coefficients: Coefficients, x: Array) -> list[Array]:
        known = self._sums.after(x, coefficients.of_sums)
        return [take(known, inputs) for inputs in self._inputs]

    def jacobian(self, coefficients: Coefficients, x: Array) -> Array:
        arguments = self.looped, coefficients.of_kinds, self._inputs_at(coefficients, x)
        found = list(map(Element.first_derivatives, self.elements, *arguments))
        return _assembled(jnp.asarray(coefficients.linear), self._slopes, coefficients.slopes, found)

    def hessian(self, coefficients: Coefficients, x: Array, weights: Array, drops_idle: bool = False) -> Array:
        """With `drops_idle`, a copy whose weights are all zero adds nothing, even if its derivatives are NaN."""
        top, starts = self._top, self._root_starts
        weights = add_at(int(starts[-1]), top.nodes, times(coefficients.top, take(weights, top.rows)))
        of_roots = [
            weights[a:b].reshape(-1, f.copies) for f, a, b in zip(self._kinds, starts, starts[1:], strict=False)
        ]
        arguments = self.looped, coefficients.of_kinds, self._inputs_at(coefficients, x), of_roots
        found = list(map(Element.second_derivatives, self.elements, *arguments))
        if drops_idle:
            found = list(map(_without_idle_copies, found, of_roots))
        return _assembled(
            jnp.zeros(self.patterns.hessian.size, x.dtype), self._curvatures, coefficients.curvatures, found
        )


def _without_idle_copies(derivatives: Array, weights: Array) -> Array:
    if not derivatives.size:
        return derivatives
    return jnp.where((weights != 0).any(axis=0), derivatives.reshape(-1, weights.shape[1]), 0).ravel()


def _joined(arrays: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0, np.int32), *(array.ravel() for array in arrays)], dtype=np.int32)


def _matches(keys: np.ndarray, ordered: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Every pair of a place in `keys` and one in `ordered` that hold the same number, up to so many pairs."""
    firsts = key_starts(ordered, 1 + int(max(keys.max(initial=0), ordered.max(initial=0)))).astype(np.int32)
    starts = firsts[keys]
    counts = firsts[1:][keys] - starts
    if counts.sum() > most:
        raise NotSeparable
    return np.repeat(np.arange(keys.size), counts), ranges(starts, counts)


def _added(size: int, places: np.ndarray, values: Any) -> Any:
    """So many zeros, with each value added at its place. NumPy's values stay NumPy's."""
    if isinstance(values, np.ndarray):
        return np.bincount(places, values, size).astype(values.dtype)
    return add_at(size, places, values)


def _assembled(start: Array, products: Products, multiples: Any, derivatives: list[Array]) -> Array:
    if not products.places.size:
        return start
    return add_at(start, products.places, times(multiples, take(jnp.concatenate(derivatives), products.sources)))
