"""The parts of which a model's values are stacked."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxsqp.frontend.size import check_values
from jaxsqp.frontend.staging import Staged
from jaxsqp.frontend.traced import Traced
from jaxsqp.frontend.trees import Shapes
from jaxsqp.linalg.sparse import Pattern


class Block(NamedTuple):
    """The values of `eq`, of `ineq`, or of one entry of `constraints`. A linear one has no function.

    Attributes:
        start: where they begin among the function's flat outputs. Only with `shared` does it have others.
        pattern: that of a linear one's matrix, if that is `Sparse`.
    """

    name: str
    shapes: Shapes
    function: Traced | None
    start: int = 0
    pattern: Pattern | None = None

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.shapes.size)

    @property
    def outputs(self) -> np.ndarray:
        """The numbers in `span`."""
        return self.start + np.arange(self.shapes.size)


class Piece(NamedTuple):
    """A function that is evaluated as a whole, and the place of each of its flat outputs in (f, stacked values)."""

    function: Traced
    places: np.ndarray


# The name of each entry of `constraints`. A linear one has its pattern, or if dense its number of rows.
Outlines = tuple[tuple[str, Pattern | int | None], ...]


def blocks_of(staged: Staged, general: Outlines) -> tuple[Block, ...]:
    """`eq`, `ineq`, then the entries of `constraints`. Raises if they have too many values."""
    blocks = {function.name: Block(function.name, function.outputs, function) for function in staged.constraints}
    if not blocks:
        starts = itertools.accumulate((shapes.size for _, shapes in staged.outputs), initial=1)
        blocks = {name: Block(name, shapes, staged.objective, next(starts)) for name, shapes in staged.outputs}
    for name, outline in general:
        if isinstance(outline, Pattern):
            blocks[name] = Block(name, Shapes.of(np.empty(outline.shape[0])), None, pattern=outline)
        elif outline is not None:
            blocks[name] = Block(name, Shapes.of(np.empty(outline)), None)
    check_values(staged.variables, {name: block.shapes for name, block in blocks.items()})
    return tuple(blocks[name] for name in ("eq", "ineq", *dict(general)) if name in blocks)
