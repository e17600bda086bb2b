"""Cutting a long function into shorter ones, which a person can read and a C compiler can optimise quickly."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxsqp.compiler import outlining
from jaxsqp.compiler.ir import Function, Region, Value

# A block of more instructions than this is cut into pieces, each of at least the second number.
LONGEST, SHORTEST = 500, 100
# A piece must have so many instructions for each value that it takes or gives.
LEAST_SIZE_A_VALUE = 5


class Piece(NamedTuple):
    """Consecutive items of a block, with the values that they take from earlier ones and give to later ones."""

    items: Sequence[Any]
    inputs: list[Value]
    outputs: list[Value]


class Pieces:
    """Those of one function. `uses` says how often each value is read."""

    def __init__(self, function: Function) -> None:
        self.uses = outlining.flow_of(function.body.items).uses

    def of(self, block: Region) -> list[Any]:
        """The block's items, with pieces in place of some."""
        sizes = [outlining.size_of([item]) for item in block.items]
        if sum(sizes) <= LONGEST or getattr(block.owner, "over_array", False):
            return block.items
        # A long loop or branch stands alone. Whatever lies between two of those goes together, as far as it fits.
        groups: list[list[Any]] = []
        room = 0
        for item, size in zip(block.items, sizes, strict=True):
            stands_alone = size >= SHORTEST and bool(getattr(item, "blocks", ()))
            if stands_alone or size > room:
                groups.append([])
                room = 0 if stands_alone else LONGEST
            groups[-1].append(item)
            room -= size
        return [each for group in groups for each in self._as_piece(group)] if len(groups) > 1 else block.items

    def _as_piece(self, items: list[Any]) -> list[Any]:
        flow = outlining.flow_of(items)
        outputs = [value for value in flow.defined if self.uses[value] > flow.uses[value]]
        least = max(SHORTEST, LEAST_SIZE_A_VALUE * (len(flow.inputs) + len(outputs)))
        return [Piece(items, flow.inputs, outputs)] if outlining.size_of(items) >= least else items
