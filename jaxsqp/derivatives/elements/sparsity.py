"""Which derivatives inside one kind of element may be nonzero, and which of those its Jacobian and Hessian need.

With values v, a node y = φ(a, b, …) and a seed s, the three sweeps of automatic differentiation are

    tangents, forwards:     ẏₛ  += ∂φ/∂a · ȧₛ
    adjoints, backwards:    ā   += ∂φ/∂a · ȳ
    second-order adjoints:  ā̇ₛ += ∂φ/∂a · ȳ̇ₛ + ȳ · Σ_b ∂²φ/∂a∂b · ḃₛ

for each operand a. If the tangents start from input s and the adjoints from the outputs' weights, the second-order
adjoints of the inputs are column s of the Hessian.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxsqp.derivatives.elements.partition import INPUT, ONE, Kind
from jaxsqp.expression.nodes import FLAT, PRODUCT, QUOTIENT, Graph
from jaxsqp.linalg.sparse import ranges


class Sweeps(NamedTuple):
    """The derivatives that are computed. Each is a mask with a row for each value and a column for each seed."""

    tangents: np.ndarray
    adjoints: np.ndarray
    second_adjoints: np.ndarray


class Sparsity:
    """The element's *values* are numbered: its inputs, then the constant 1, then its nodes.

    Attributes:
        sources, targets, positions: for each edge, the operand, its node, and which of that node's operands it is.
        is_constant: which nodes are zero, or a multiple of the constant 1.
        pairs: two rows of edges. Each column holds two edges of one node, in which it has a second derivative.
        slopes: the output and the input of each first derivative that may be nonzero.
        curvatures: the two inputs of each such second derivative, the later input first.
    """

    def __init__(self, graph: Graph, kind: Kind) -> None:
        self.kind = kind
        self.n_inputs, self.copies = kind.inputs.shape
        self.one, self.first_node = self.n_inputs, self.n_inputs + 1
        self.size, self.outputs = self.first_node + kind.kinds.size, self.first_node + kind.outputs

        codes, owners = kind.operands, np.repeat(np.arange(kind.kinds.size), kind.arities)
        self.sources = np.select([codes >= 0, codes == ONE], [self.first_node + codes, self.one], INPUT - codes)
        self.targets = self.first_node + owners
        self.positions = np.arange(owners.size) - (np.cumsum(kind.arities) - kind.arities)[owners]
        reads_one = np.bincount(owners[codes == ONE], minlength=kind.kinds.size) > 0
        self.is_constant = (kind.arities == 0) | ((kind.arities == 1) & reads_one)
        self._curvatures = graph.curvatures_of(kind.kinds)[owners]
        self._passes = self._curvatures != FLAT
        self._links = list(zip(self.sources[self._passes].tolist(), self.targets[self._passes].tolist(), strict=True))

        self._reads = _spread(np.eye(self.size, self.n_inputs, dtype=bool), self._links)
        self._varies = np.asarray(self._reads.any(axis=1))
        self.pairs = self._curved_pairs(kind.arities[owners])
        left, right = self._reads[self.sources[self.pairs]].astype(np.float32)
        self.slopes = np.array(self._reads[self.outputs].nonzero())
        self.curvatures = np.array(np.tril(left.T @ right).nonzero())

    def _curved_pairs(self, arities: np.ndarray) -> np.ndarray:
        edges = np.flatnonzero(self._curvatures >= PRODUCT)
        left, right = np.repeat(edges, arities[edges]), ranges(edges - self.positions[edges], arities[edges])
        # A product is linear in each factor, and a quotient in its numerator.
        curvatures, is_first = self._curvatures[left], self.positions[left] == 0
        is_linear = (left == right) & ((curvatures == PRODUCT) | ((curvatures == QUOTIENT) & is_first))
        pairs = np.array([left, right])
        return pairs[:, ~is_linear & self._varies[self.sources[pairs]].all(axis=0)]

    def _backwards(self, marked: np.ndarray) -> np.ndarray:
        """Each mark also goes to all the values whose derivatives reach the marked one."""
        return _spread(marked, ((target, source) for source, target in reversed(self._links)))

    @functools.cached_property
    def _reaches(self) -> np.ndarray:
        """For each value that varies, the outputs that its derivative reaches."""
        marked = np.arange(self.size)[:, None] == self.outputs
        return self._backwards(marked) & self._varies[:, None]

    @functools.cached_property
    def _is_live(self) -> np.ndarray:
        """A column: whether a value lies on a path of the derivative from an input to an output."""
        return self._backwards(np.isin(np.arange(self.size), self.outputs)[:, None]) & self._varies[:, None]

    @functools.cached_property
    def of_jacobian(self) -> Sweeps:
        """A seed for each input or for each output, whichever takes the fewer products."""
        none = np.zeros((self.size, 0), bool)
        ways = [Sweeps(tangents=self._reads & self._is_live, adjoints=none, second_adjoints=none)]
        if self.outputs.size < self.n_inputs:
            ways.append(Sweeps(tangents=none, adjoints=self._reaches, second_adjoints=none))
        return min(ways, key=self.products)

    @functools.cached_property
    def of_hessian(self) -> Sweeps:
        """Only the lower triangle is wanted, so seed s needs only the values that read input s or a later one."""
        is_wanted = np.logical_or.accumulate(self._reads[:, ::-1], axis=1)[:, ::-1]
        left, right = self.sources[self.pairs]
        bends = self._is_live[self.targets[self.pairs[0]]] & is_wanted[left] & self._reads[right]
        which, seeds = bends.nonzero()
        read, written = np.zeros((2, *self._reads.shape), bool)
        read[right[which], seeds] = written[left[which], seeds] = True
        return Sweeps(
            tangents=self._backwards(read) & self._reads,
            adjoints=self._is_live,
            second_adjoints=self._backwards(written) & is_wanted,
        )

    def along_edges(self, computed: np.ndarray) -> np.ndarray:
        """For each edge and seed, whether the sweep of these derivatives takes a product there."""
        return computed[self.sources] & computed[self.targets] & self._passes[:, None]

    def along_pairs(self, sweeps: Sweeps) -> np.ndarray:
        """The same for each of the `pairs`, and the term of a second-order adjoint that holds a second derivative."""
        (left, right), nodes = self.sources[self.pairs], self.targets[self.pairs[0]]
        return sweeps.adjoints[nodes] & sweeps.second_adjoints[left] & sweeps.tangents[right]

    def products(self, sweeps: Sweeps) -> int:
        """How many these sweeps take."""
        masks = [*map(self.along_edges, sweeps), *([self.along_pairs(sweeps)] if sweeps.second_adjoints.size else [])]
        return int(sum(map(np.count_nonzero, masks)))


def _spread(marked: np.ndarray, links: Iterable[tuple[int, int]]) -> np.ndarray:
    """The mask after each link in turn has added the marks of its first row to its second.

    A row is held as the bits of an integer, so that the time follows the links and not the depth of the formula.
    """
    packed = np.packbits(marked, axis=1)
    rows = [int.from_bytes(row) for row in map(bytes, packed.tolist())]
    for first, second in links:
        rows[second] |= rows[first]
    joined = np.frombuffer(b"".join([row.to_bytes(packed.shape[1]) for row in rows]), np.uint8)
    return np.unpackbits(joined.reshape(packed.shape), axis=1, count=marked.shape[1]).astype(bool)
