"""What the procedures on supernodes share: a panel, and the product of matrices that takes most of their time.

The product follows Goto and van de Geijn (2008). Its right factor is first copied into *strips*, each as wide as a
register. A tile of the result then stays in registers while a few rows of the left factor pass over two strips.
"""

from typing import NamedTuple

from jaxsqp.jaxpr.procedures import Vector, lanes, load, procedure, store, unrolled, zeros
from jaxsqp.linalg.supernodal.layout import Supernodes

# With two strips, a tile's sums take 12 registers and its operands 3. Every CPU has 16.
TILE_ROWS, TILE_STRIPS = 6, 2


class Panel(NamedTuple):
    """Its entry (i, k) is `values[i * stride + k]`, in row `rows[i]` and column `first + k` of L."""

    values: Vector
    rows: Vector
    first: int
    width: int
    height: int
    stride: int


@procedure
def panel_of(nodes: Supernodes, memory: Vector, node: int) -> Panel:
    return Panel(
        values=memory[nodes.starts[node] :],
        rows=nodes.rows[nodes.row_starts[node] :],
        first=nodes.firsts[node],
        width=nodes.firsts[node + 1] - nodes.firsts[node],
        height=nodes.row_starts[node + 1] - nodes.row_starts[node],
        stride=nodes.strides[node],
    )


@procedure
def note_places(panel: Panel, places: Vector) -> None:
    """Afterwards row r of L is row `places[r]` of this panel, if it has that row."""
    for i in range(panel.height):
        places[panel.rows[i]] = i


@procedure
def first_from(rows: Vector, low: int, high: int, row: int) -> int:
    """The first index from `low` at which these ascending rows have reached `row`, or else `high`."""
    while low < high:
        middle = (low + high) // 2
        if rows[middle] < row:
            low = middle + 1
        else:
            high = middle
    return low


class Left(NamedTuple):
    """A left factor. Its entry (i, k) is `values[i * stride + k * step]`, in row `rows[i]` of L."""

    values: Vector
    rows: Vector
    height: int
    depth: int
    stride: int
    step: int


class Strips(NamedTuple):
    """A right factor. Row k of strip s is the register at `(s * depth + k) * lanes()`.

    Attributes:
        columns: for each strip, the column of the result that its first lane belongs to. They ascend.
    """

    values: Vector
    columns: Vector


@procedure
def subtract_product(target: Panel, places: Vector, left: Left, right: Strips, n_strips: int) -> None:
    """Subtract it from the panel, whose `places` have been noted. Above the diagonal, that may be left half done.

    A strip may reach past the end of a row. Those of its lanes must hold zeros.
    """
    for top in range(0, left.height, TILE_ROWS):
        # The last tile repeats the last row.
        factors = [left.values[min(top + i, left.height - 1) * left.stride :] for i in unrolled(TILE_ROWS)]
        rows = [places[left.rows[min(top + i, left.height - 1)]] for i in unrolled(TILE_ROWS)]
        strip = 0
        for across in unrolled(TILE_STRIPS, 0, -1):
            while strip + across <= n_strips and right.columns[strip + across - 1] <= rows[TILE_ROWS - 1]:
                sums = [[zeros() for _ in unrolled(across)] for _ in unrolled(TILE_ROWS)]
                strips = [right.values[(strip + j) * left.depth * lanes() :] for j in unrolled(across)]
                for k in range(left.depth):
                    registers = [load(strips[j], k * lanes()) for j in unrolled(across)]
                    for i in unrolled(TILE_ROWS):
                        for j in unrolled(across):
                            sums[i][j] += factors[i][k * left.step] * registers[j]
                results = [target.values[right.columns[strip + j] :] for j in unrolled(across)]
                for i in unrolled(TILE_ROWS):
                    if top + i < left.height:
                        start = rows[i] * target.stride
                        for j in unrolled(across):
                            store(results[j], start, load(results[j], start) - sums[i][j])
                strip += across
