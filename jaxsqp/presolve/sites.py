"""An array that can be lifted, and where its arguments come from."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsqp.presolve.forms import Form
from jaxsqp.presolve.program import Node, Step


class Columns(NamedTuple):
    """Some columns of a form's matrix u: `sign` times the entries of the node at these flat places."""

    node: Node
    places: np.ndarray
    sign: int = 1


@dataclasses.dataclass(frozen=True, eq=False)
class Site:
    """The result is `sign` times the form's value, so a concave kink has the sign −1.

    Attributes:
        word: the user's word for it.
        places: for each row of the form's value, the flat places of the result that it gives.
        is_long: whether it has so many terms that lifting it is worth while even where it has no kink.
    """

    word: str
    form: Form
    result: Node
    places: np.ndarray
    columns: tuple[Columns, ...]
    sign: int = 1
    is_long: bool = False

    @property
    def step(self) -> Step:
        assert self.result.step is not None
        return self.result.step

    @property
    def repeats(self) -> tuple[int, ...]:
        """The lengths of the scans that hold it, the outermost first."""
        return tuple(loop.params["length"] for loop in self.step.program.loops)


def lines(places: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """A matrix with a row for each line of the array along these axes."""
    others = [axis for axis in range(places.ndim) if axis not in axes]
    length = math.prod(places.shape[axis] for axis in axes)
    return places.transpose([*others, *axes]).reshape(math.prod(places.shape[axis] for axis in others), length)


def column_of(node: Node, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """The node's flat places as one column, after it has been broadcast to this shape."""
    return np.broadcast_to(node.places, node.shape if shape is None else shape).reshape(-1, 1)


def running_lines(step: Step) -> np.ndarray:
    """The lines of a cumulative operation, each in the order in which it runs."""
    return lines(step.result.places, [step.params["axis"]])[:, :: -1 if step.params["reverse"] else 1]
