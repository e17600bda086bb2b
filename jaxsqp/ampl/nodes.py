"""The graph of a file's expressions, which grows by one node at a time."""

import numpy as np

from jaxsqp.importer import Graph, Op


class Nodes:
    """A node is known by its number. The first `n` are the variables."""

    def __init__(self, n: int) -> None:
        self._n = n
        self._operations: list[int] = []
        self._ends: list[int] = []
        self._operands: list[int] = []
        # The places in `_operands` that have a weight, and those weights.
        self._weighted: list[int] = []
        self._weights: list[float] = []
        self._constants: dict[float, int] = {}
        self.values: dict[int, float] = {}  # Of the nodes that are constants.
        self.defined: dict[int, int] = {}  # The node of each defined variable, by its number in the file.

    def variable(self, index: int) -> int | None:
        """The node of a variable, or of one that has been defined so far."""
        return index if 0 <= index < self._n else self.defined.get(index)

    def apply(self, operation: Op, *operands: int) -> int:
        self._operands += operands
        self._ends.append(len(self._operands))
        self._operations.append(operation)
        return self._n + len(self._operations) - 1

    def constant(self, value: float) -> int:
        node = self._constants.get(value)
        if node is None:
            node = self._constants[value] = self.apply(Op.CONSTANT)
            self.values[node] = value
        return node

    def weighted_sum(self, operands: list[int], weights: list[float]) -> int:
        self._weighted += range(len(self._operands), len(self._operands) + len(operands))
        self._weights += weights
        return self.apply(Op.SUM, *operands)

    def graph(self, outputs: list[int]) -> Graph:
        n = self._n
        weights, constants = np.ones(len(self._operands)), np.zeros(n + len(self._operations))
        weights[self._weighted] = self._weights
        constants[list(self.values)] = list(self.values.values())
        return Graph(
            sizes=(n,),
            operations=np.concatenate([np.full(n, Op.INPUT), np.array(self._operations, int)]),
            starts=np.concatenate([np.zeros(n + 1, int), np.array(self._ends, int)]),
            operands=np.array(self._operands, int),
            weights=weights,
            constants=constants,
            outputs=np.array(outputs, int),
        )
