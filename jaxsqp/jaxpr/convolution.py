"""Which entries a convolution multiplies.

With the signal padded and spread out by its dilation, row n of the batch and feature f of group g have at place o

    result[n, g, f, o] = Σ signal[n, g, c, o·stride + k·dilation] · kernel[g, f, c, k]

summed over the channels c of that group and the places k of the window. Both o and k have an entry for each spatial
axis. The *terms* of these sums make an array with the axes (n, g, f, *o, c, *k).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


class Term(NamedTuple):
    """An index into the terms, or their shape."""

    row: Any
    group: Any
    feature: Any
    place: Sequence[Any]
    channel: Any
    offset: Sequence[Any]

    @classmethod
    def of(cls, index: Sequence[Any]) -> "Term":
        row, group, feature, *rest = index
        spatial = len(rest) // 2
        return cls(row, group, feature, place=rest[:spatial], channel=rest[spatial], offset=rest[spatial + 1 :])

    @property
    def kept(self) -> tuple[Any, ...]:
        return self.row, self.group, self.feature, *self.place

    @property
    def summed(self) -> tuple[Any, ...]:
        return self.channel, *self.offset


class Convolution:
    """The layout of one `conv_general_dilated`. An index may hold integers of any kind, or arrays of them.

    Attributes:
        sizes: those of the terms' axes, and `shape` the same in a row.
        padding: for each axis of the signal, as `lax.pad` takes it.
    """

    def __init__(self, equation: Any) -> None:
        self._params = params = equation.params
        self._signal_axes, self._kernel_axes, self._result_axes = params["dimension_numbers"]
        signal, kernel, result = (atom.aval.shape for atom in (*equation.invars, *equation.outvars))
        rows, features, *places = (result[axis] for axis in self._result_axes)
        _, channels, *offsets = (kernel[axis] for axis in self._kernel_axes)
        groups = params["feature_group_count"] * params["batch_group_count"]  # At least one of them is 1.
        self.sizes = Term(rows, groups, features // groups, tuple(places), channels, tuple(offsets))
        self.shape = (*self.sizes.kept, *self.sizes.summed)
        self.padding = [(0, 0, 0)] * len(signal)
        for axis, (low, high), gap in zip(
            self._signal_axes[2:], params["padding"], params["lhs_dilation"], strict=True
        ):
            self.padding[axis] = int(low), int(high), int(gap) - 1

    def in_signal(self, index: Sequence[Any]) -> list[Any]:
        """Where a term reads the padded signal. The groups divide either its rows or its channels."""
        term, params = Term.of(index), self._params
        row, channel = term.row, term.channel
        if params["batch_group_count"] > 1:
            row = term.group * self.sizes.row + row
        if params["feature_group_count"] > 1:
            channel = term.group * self.sizes.channel + channel
        spatial = zip(term.place, params["window_strides"], term.offset, params["rhs_dilation"], strict=True)
        places = [place * int(stride) + offset * int(dilation) for place, stride, offset, dilation in spatial]
        return _in_order([row, channel, *places], self._signal_axes)

    def in_kernel(self, index: Sequence[Any]) -> list[Any]:
        term = Term.of(index)
        return _in_order([term.group * self.sizes.feature + term.feature, *term.summed], self._kernel_axes)

    @property
    def channel_axis(self) -> int:
        """The signal's."""
        return self._signal_axes[1]

    @property
    def grouped_shape(self) -> tuple[int, ...]:
        """That of the sums, with one axis for the groups and their features."""
        return self.sizes.row, self.sizes.group * self.sizes.feature, *self.sizes.place

    @property
    def result_order(self) -> list[int]:
        """The transposition from that to the result."""
        return np.argsort(self._result_axes).tolist()


def _in_order(entries: Sequence[Any], axes: Sequence[int]) -> list[Any]:
    """An index that has each entry at its axis."""
    return [entries[k] for k in np.argsort(axes)]
