"""The entries of the inverse Z that lie in the supernodes' panels, in native code.

The equations are those of Takahashi, Fagan and Chin (1973). ZL = L'⁻¹D⁻¹ is upper triangular. So for a supernode with
the columns s, and the rows r below them,

    Zᵣₛ·Lₛₛ = −Zᵣᵣ·Lᵣₛ    and, on the diagonal and below it,    Zₛₛ·Lₛₛ = Dₛ⁻¹ − Zᵣₛ'·Lᵣₛ.

All of Zᵣᵣ lies in later panels, where the factorisation sent this supernode's updates.
"""

from typing import NamedTuple

from jaxsqp.jaxpr.procedures import Vector, integers, lanes, load, procedure, reals, store, zeros
from jaxsqp.linalg.supernodal.layout import Supernodes, Updates, narrowed
from jaxsqp.linalg.supernodal.panels import Left, Panel, Strips, first_from, note_places, panel_of, subtract_product
from jaxsqp.linalg.supernodal.partition import WIDEST
from jaxsqp.linalg.symbolic import Lists


class Tables(NamedTuple):
    """Supernode k is the source of the updates from `update_starts[k]` up to those of the next."""

    nodes: Supernodes
    updates: Updates
    update_starts: Vector


class Workspace(NamedTuple):
    """`places` are those of the panel in hand, and `block` holds a part of its Zᵣᵣ."""

    places: Vector
    block: Vector
    strips: Strips


def prepared(nodes: Supernodes, updates: Updates) -> tuple[Tables, Workspace]:
    """The tables of `invert`, and the shapes and dtypes of its workspace."""
    starts = Lists.of(nodes.number, updates.sources, updates.targets).starts
    strips = Strips(values=reals(WIDEST**2), columns=integers(WIDEST))
    work = Workspace(places=integers(int(nodes.firsts[-1])), block=reals(WIDEST**2), strips=strips)
    return Tables(nodes, updates, narrowed(starts)), work


@procedure
def invert(tables: Tables, work: Workspace, inverse: Vector, memory: Vector) -> None:
    """`inverse` starts from zeros, and has the layout of the factor's `memory`."""
    for node in reversed(range(tables.nodes.number)):
        lower, panel = panel_of(tables.nodes, memory, node), panel_of(tables.nodes, inverse, node)
        note_places(panel, work.places)
        for update in range(tables.update_starts[node], tables.update_starts[node + 1]):
            later = panel_of(tables.nodes, inverse, tables.updates.targets[update])
            _subtract_columns(panel, lower, later, tables.updates.tops[update], tables.updates.ends[update], work)
        for i in range(panel.width, panel.height):
            row = panel.values[i * panel.stride :]
            for k in reversed(range(panel.width)):
                _subtract_multiple(row, row[k], lower.values[k * lower.stride :], k)

        for low in range(panel.width, panel.height, WIDEST):
            high = min(low + WIDEST, panel.height)
            transposed = Left(panel.values[low * panel.stride :], panel.rows, panel.width, high - low, 1, panel.stride)
            _subtract_with_rows(panel, transposed, lower, low, work)
        # The entries to the right of the diagonal are those of later rows, by symmetry.
        for i in reversed(range(panel.width)):
            row = panel.values[i * panel.stride :]
            for k in range(i + 1, panel.width):
                _subtract_multiple(row, panel.values[k * panel.stride + i], lower.values[k * lower.stride :], i + 1)
            row[i] += 1 / memory[panel.first + i]
            for k in reversed(range(i + 1)):
                _subtract_multiple(row, row[k], lower.values[k * lower.stride :], k)


@procedure
def _subtract_columns(panel: Panel, lower: Panel, later: Panel, top: int, end: int, work: Workspace) -> None:
    """Subtract the part of Zᵣᵣ·Lᵣₛ whose entries of Z lie in one later panel. Rows `top` to `end` are its columns."""
    count, place = end - top, -1
    for low in range(top, panel.height, WIDEST):
        high = min(low + WIDEST, panel.height)
        for i in range(low, high):
            place += 1
            if later.rows[place] != panel.rows[i]:
                place = first_from(later.rows, place, later.height, panel.rows[i])
            row, copy = later.values[place * later.stride :], work.block[(i - low) * count :]
            for j in range(min(count, i - top + 1)):
                copy[j] = row[panel.rows[top + j] - later.first]
            if i < end:
                for j in range(i - top):
                    work.block[j * count + i - top] = copy[j]
        _subtract_with_rows(panel, Left(work.block, panel.rows[low:], high - low, count, count, 1), lower, top, work)
        below = max(low, end)
        if below < high:
            transposed = Left(work.block[(below - low) * count :], panel.rows[top:], count, high - below, 1, count)
            _subtract_with_rows(panel, transposed, lower, below, work)


@procedure
def _subtract_with_rows(panel: Panel, left: Left, lower: Panel, top: int, work: Workspace) -> None:
    """Subtract the product of `left` with the rows of L from `top` on."""
    count = (lower.width + lanes() - 1) // lanes()
    for strip in range(count):
        start = strip * lanes()
        work.strips.columns[strip] = start
        for k in range(left.depth):
            row = lower.values[(top + k) * lower.stride + start :]
            copy = work.strips.values[(strip * left.depth + k) * lanes() :]
            if start + lanes() <= lower.stride:
                store(copy, 0, load(row, 0))
            else:
                store(copy, 0, zeros())
                for j in range(lower.width - start):
                    copy[j] = row[j]
    subtract_product(panel, work.places, left, work.strips, count)


@procedure
def _subtract_multiple(row: Vector, multiple: float, other: Vector, length: int) -> None:
    whole = length - length % lanes()
    for j in range(0, whole, lanes()):
        store(row, j, load(row, j) - multiple * load(other, j))
    for j in range(whole, length):
        row[j] -= multiple * other[j]
