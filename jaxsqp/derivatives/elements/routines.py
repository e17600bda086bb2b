"""An element's derivatives as lists of tasks, most of them `memory[i] += memory[j] · memory[k]`.

The lists are the sweeps of `sparsity.py`, with a task for each edge and seed. Native code can write a short list out,
with an instruction for each task. A long one stays data, and only the loops that run it are compiled: one for that
product, and a few for each other operation that occurs. That code is the same whatever the element's length and its
number of inputs.
"""

import collections
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp.derivatives.elements.sparsity import Sparsity, Sweeps
from jaxsqp.derivatives.elements.weights import BOOL, Weights
from jaxsqp.expression.nodes import LINEAR, PRODUCT, Graph, Operation
from jaxsqp.jaxpr.tasks import Routine, Tasks, product

Function = Callable[..., Array]

# The addresses of the first two numbers of every routine.
ZERO, ONE = 0, 1
# In place of the number of an operation: the two whose derivatives are plain products.
A_SUM, A_PRODUCT = -2, -1
# The step at which the adjoints get their seeds. Those of the nodes are their levels, which start from 1.
SEEDING = 0


class Routines:
    """The element must pass `fits_one_dtype`.

    A copy's memory holds the known weights, the inputs, the outputs' weights if it is for the Hessian, the
    coefficients, and then what the tasks compute.
    """

    def __init__(self, graph: Graph, sparsity: Sparsity, weights: Weights) -> None:
        self._sparsity, self._weights, self._dtype = sparsity, weights, graph.dtypes[0]
        self._levels = sparsity.kind.levels[sparsity.targets - sparsity.first_node]
        self._first_edges = np.arange(sparsity.sources.size) - sparsity.positions
        self._operations, self._of_edges = _operations(graph, sparsity)
        self._functions: dict[Hashable, Function] = {}

    @functools.cached_property
    def jacobian(self) -> Routine:
        """Its results are those in `Sparsity.slopes`."""
        sparsity, sweeps = self._sparsity, self._sparsity.of_jacobian
        (outputs, inputs), lists = sparsity.slopes, _Lists(sparsity, self._weights, n_given=sparsity.n_inputs)
        self._values(lists)
        if sweeps.tangents.size:
            return lists.routine(self._tangents(lists, sweeps)[sparsity.outputs[outputs], inputs])
        adjoints = lists.addresses(sweeps.adjoints)
        self._seed(lists, np.diagonal(adjoints[sparsity.outputs]), ONE)
        self._sweep(lists, adjoints, sweeps.adjoints, backwards=True)
        return lists.routine(adjoints[inputs, outputs])

    @functools.cached_property
    def hessian(self) -> Routine:
        """Its results are those in `Sparsity.curvatures`."""
        sparsity, sweeps = self._sparsity, self._sparsity.of_hessian
        lists = _Lists(sparsity, self._weights, n_given=sparsity.n_inputs + sparsity.outputs.size)
        self._values(lists)
        tangents = self._tangents(lists, sweeps)
        adjoints, second_adjoints = lists.addresses(sweeps.adjoints), lists.addresses(sweeps.second_adjoints)
        self._seed(lists, adjoints[sparsity.outputs, 0], lists.given[sparsity.n_inputs :])
        self._sweep(lists, adjoints, sweeps.adjoints, backwards=True)
        self._sweep(lists, second_adjoints, sweeps.second_adjoints, backwards=True)

        # The terms that hold a second derivative. That of a product is 1.
        pairs, seeds = sparsity.along_pairs(sweeps).nonzero()
        left, right = sparsity.pairs[:, pairs]
        steps, adjoint = self._steps(left, backwards=True), adjoints[sparsity.targets[left], 0]
        written, tangent = second_adjoints[sparsity.sources[left], seeds], tangents[sparsity.sources[right], seeds]
        lists.add(product, steps, written, adjoint, tangent, where=self._of_edges[left] == A_PRODUCT)
        for which, function, operands in self._others(lists, _curvature_term, left, right):
            lists.add(function, steps[which], written[which], adjoint[which], tangent[which], *operands)
        return lists.routine(second_adjoints[tuple(sparsity.curvatures)])

    def _values(self, lists: "_Lists") -> None:
        """List a task for each term of a sum, and one for each other node."""
        sparsity = self._sparsity
        written, read = lists.values[sparsity.targets], lists.values[sparsity.sources]
        is_term = (self._of_edges == A_SUM) & ~sparsity.is_constant[sparsity.targets - sparsity.first_node]
        is_product = (self._of_edges == A_PRODUCT) & (sparsity.positions == 0)
        lists.add(product, self._levels, written, self._partials(lists), read, where=is_term | is_product)
        firsts = np.flatnonzero(sparsity.positions == 0)
        for which, function, operands in self._others(lists, _value, firsts):
            lists.add(function, self._levels[firsts[which]], written[firsts[which]], *operands)

    def _tangents(self, lists: "_Lists", sweeps: Sweeps) -> np.ndarray:
        """List their sweep, and return their addresses."""
        tangents = lists.addresses(sweeps.tangents)
        np.fill_diagonal(tangents, ONE)
        self._sweep(lists, tangents, sweeps.tangents, backwards=False)
        return tangents

    @staticmethod
    def _seed(lists: "_Lists", adjoints: np.ndarray, seeds: Any) -> None:
        """An output that has no derivative has no adjoint either."""
        lists.add(product, SEEDING, adjoints, seeds, ONE, where=adjoints != ZERO)

    def _sweep(self, lists: "_Lists", addresses: np.ndarray, computed: np.ndarray, backwards: bool) -> None:
        """List the tasks that carry these derivatives along the edges."""
        sparsity = self._sparsity
        edges, seeds = sparsity.along_edges(computed).nonzero()
        ends = addresses[sparsity.sources[edges], seeds], addresses[sparsity.targets[edges], seeds]
        (read, written), steps = ends[::-1] if backwards else ends, self._steps(edges, backwards)
        lists.add(product, steps, written, self._partials(lists)[edges], read, where=self._of_edges[edges] < 0)
        for which, function, operands in self._others(lists, _adjoint_term if backwards else _tangent_term, edges):
            lists.add(function, steps[which], written[which], read[which], *operands)

    def _steps(self, edges: np.ndarray, backwards: bool) -> np.ndarray:
        """One step for each level on the way up, and then one for each on the way down."""
        return 2 * self._levels.max() + 1 - self._levels[edges] if backwards else self._levels[edges]

    def _partials(self, lists: "_Lists") -> np.ndarray:
        """The address of each edge's partial derivative: its weight in a sum, and the other factor in a product."""
        partials, edges = lists.weights.copy(), np.flatnonzero(self._of_edges == A_PRODUCT)
        others = self._first_edges[edges] + 1 - self._sparsity.positions[edges]
        partials[edges] = lists.values[self._sparsity.sources[others]]
        return partials

    def _others(self, lists: "_Lists", term: Function, *edges: np.ndarray) -> Iterator[tuple[Any, Function, Any]]:
        """The entries of these lists of edges that are in no sum or plain product, by operation and by position.

        Each group comes with its task's function, and with the addresses of all the operands of its nodes.
        """
        sparsity, others = self._sparsity, np.flatnonzero(self._of_edges[edges[0]] >= 0)
        keys = np.array([self._of_edges[edges[0][others]], *(sparsity.positions[each[others]] for each in edges)])
        distinct, groups = np.unique(keys, axis=1, return_inverse=True)
        for group, (number, *positions) in enumerate(distinct.T.tolist()):
            which, operation = others[groups.ravel() == group], self._operations[number]
            operands = self._first_edges[edges[0][which]] + np.arange(len(operation.dtypes))[:, None]
            # The Jacobian and the Hessian share each function, so that it is traced only once.
            function = functools.partial(term, _in_one_dtype(operation, self._dtype), *positions)
            function = self._functions.setdefault((term, number, *positions), function)  # type: ignore[assignment]
            yield which, function, lists.values[sparsity.sources[operands]]


def _operations(graph: Graph, sparsity: Sparsity) -> tuple[list[Operation], np.ndarray]:
    """The operations other than sums and plain products, and for each edge the number of its node's."""
    kinds, dtype, owners = sparsity.kind.kinds, graph.dtypes[0], sparsity.targets - sparsity.first_node
    operations, numbers = list[Operation](), np.full(kinds.size, A_SUM)
    found = {kind: graph.operation(kind) for kind in np.unique(kinds[kinds > LINEAR])}
    for kind, operation in found.items():
        if operation.curvature == PRODUCT and operation.dtypes == (dtype, dtype):
            numbers[kinds == kind] = A_PRODUCT
        else:
            numbers[kinds == kind] = len(operations)
            operations.append(operation)

    # A product with a mask is a selection, and models such as (x > 0)·log(x) rely on that.
    masks = np.flatnonzero(np.isin(kinds, [kind for kind, each in found.items() if each.dtypes == (BOOL,)]))
    reads_mask = np.isin(sparsity.sources, sparsity.first_node + masks) & (numbers[owners] == A_PRODUCT)
    for position, function in enumerate([_masked, lambda value, mask: _masked(mask, value)]):
        numbers[owners[reads_mask & (sparsity.positions == position)]] = len(operations)
        operations.append(Operation(function, (dtype, dtype), PRODUCT))
    return operations, numbers[owners]


def _masked(mask: Array, value: Array) -> Array:
    return lax.select(mask != 0, value, jnp.zeros_like(value))


class _Lists:
    """The addresses and the tasks of one routine.

    Attributes:
        given: the addresses of the inputs, and of the outputs' weights.
        weights, values: the address of each edge's weight, and of each of the element's values.
    """

    def __init__(self, sparsity: Sparsity, weights: Weights, n_given: int) -> None:
        self._tasks: dict[Function, list[np.ndarray]] = collections.defaultdict(list)
        numbers, places = np.unique(np.where(weights.rows < 0, weights.numbers, 1), return_inverse=True)
        self._known = np.append([0.0, 1.0], numbers)
        self.given = self._known.size + np.arange(n_given)
        first_row = self._known.size + n_given
        self.weights = np.where(weights.rows < 0, ONE + 1 + places, first_row + weights.rows)
        self._size = first_row + int(weights.rows.max(initial=-1)) + 1

        # A constant is its one weight, and needs no task.
        is_computed = np.append(np.zeros(sparsity.first_node, bool), ~sparsity.is_constant)
        self.values = self.addresses(is_computed)
        self.values[: sparsity.n_inputs], self.values[sparsity.one] = self.given[: sparsity.n_inputs], ONE
        of_constants = ~is_computed[sparsity.targets]
        self.values[sparsity.targets[of_constants]] = self.weights[of_constants]

    def addresses(self, computed: np.ndarray) -> np.ndarray:
        """A new address for each entry of the mask that is set, and that of zero for the others."""
        addresses, count = np.full(computed.shape, ZERO), int(np.count_nonzero(computed))
        addresses[computed] = self._size + np.arange(count)
        self._size += count
        return addresses

    def add(self, function: Function, steps: Any, *addresses: Any, where: Any = slice(None)) -> None:
        """Tasks that add the function of what the addresses hold to the first of them."""
        self._tasks[function].append(np.stack(np.broadcast_arrays(steps, *addresses), 1, dtype=np.int32)[where])

    def routine(self, results: np.ndarray) -> Routine:
        kinds = []
        for function, parts in self._tasks.items():
            table = np.concatenate(parts)
            steps, addresses = np.hsplit(table[np.argsort(table[:, 0], kind="stable")], [1])
            kinds.append(Tasks(function, addresses, steps=steps.ravel))
        return Routine(kinds=tuple(kinds), known=self._known, size=self._size, results=results)


def _in_one_dtype(operation: Operation, dtype: np.dtype) -> Function:
    def function(*values: Array) -> Array:
        result = operation.function(*map(lax.convert_element_type, values, operation.dtypes))
        return lax.convert_element_type(result, dtype)

    return function


# The tasks of an operation φ. Each gets what its addresses hold, and returns what to add to the first. They take their
# derivatives by JAX's own rules, so that a selection still drops a NaN, and a custom rule counts.


def _value(function: Function, _position: int, _old: Array, *operands: Array) -> Array:
    return function(*operands)


def _of_operand(function: Function, operands: Sequence[Array], k: int) -> Function:
    return lambda operand: function(*operands[:k], operand, *operands[k + 1 :])


def _tangent_term(function: Function, k: int, _old: Array, tangent: Array, *operands: Array) -> Array:
    """∂φ/∂a · ȧ, where a is operand k."""
    return jax.jvp(_of_operand(function, operands, k), (operands[k],), (tangent,))[1]


def _adjoint_term(function: Function, k: int, _old: Array, adjoint: Array, *operands: Array) -> Array:
    """∂φ/∂a · ȳ."""
    return jax.vjp(_of_operand(function, operands, k), operands[k])[1](adjoint)[0]


def _curvature_term(
    function: Function, k: int, other: int, old: Array, adjoint: Array, tangent: Array, *operands: Array
) -> Array:
    """ȳ · ∂²φ/∂a∂b · ḃ, where b is operand number `other`."""
    return _tangent_term(functools.partial(_adjoint_term, function, k, old, adjoint), other, old, tangent, *operands)
