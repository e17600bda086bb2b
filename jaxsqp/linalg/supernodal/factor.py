"""The supernodal factorisation in native code. It is the left-looking method of Ng and Peyton (1993).

Each panel in turn loses LᵢDLⱼ' for every earlier panel L that has rows Lⱼ among its columns, and is then factorised as
a dense matrix. Threads share a large panel by rows, so each entry gets the same operations whatever their number.
"""

from typing import NamedTuple

import numpy as np

from jaxsqp.jaxpr.procedures import (
    MOST_LANES,
    Vector,
    in_parallel,
    integers,
    lanes,
    load,
    procedure,
    reals,
    store,
    unrolled,
    zeros,
)
from jaxsqp.linalg.supernodal.layout import Supernodes, Updates, by_target, narrowed
from jaxsqp.linalg.supernodal.panels import (
    TILE_STRIPS,
    Left,
    Panel,
    Strips,
    first_from,
    note_places,
    panel_of,
    subtract_product,
)
from jaxsqp.linalg.supernodal.partition import WIDEST
from jaxsqp.linalg.symbolic import Lists

# A thread must get so many multiplications, which take about ten times as long as starting it.
LEAST_SHARE = 4_000_000
# Each copies the right factors for itself. Beyond this many, that and starting them outweigh the gain.
MOST_THREADS = 8
# A panel is factorised so many rows at a time, which stay in the second cache. The first lot holds its square.
ROWS_AT_ONCE = 2 * WIDEST


class Tables(NamedTuple):
    """Attributes:
    threads: the most that each supernode's updates may take.
    room: the entries of one thread's strips.
    """

    nodes: Supernodes
    updates: Updates
    by_target: Lists
    threads: Vector
    most_threads: int
    room: int


class Workspace(NamedTuple):
    """`places` are those of the panel in hand. The others hold the strips of each thread."""

    places: Vector
    columns: Vector
    strips: Vector


def prepared(nodes: Supernodes, updates: Updates) -> tuple[Tables, Workspace]:
    """The tables of `factor`, and the shapes and dtypes of its workspace."""
    sources = updates.sources
    sizes = (nodes.heights[sources] - updates.tops) * (updates.ends - updates.tops).astype(float)
    multiplications = np.bincount(updates.targets, sizes * nodes.widths[sources], nodes.number)
    # Elsewhere a register at the end of one thread's row could reach into another's.
    may_share = nodes.strides % MOST_LANES == 0
    threads = np.clip(may_share * multiplications // LEAST_SHARE, 1, MOST_THREADS)
    most, side = int(threads.max()), -(-int(nodes.widths.max()) // MOST_LANES) * MOST_LANES
    tables = Tables(nodes, updates, by_target(nodes, updates), narrowed(threads), most_threads=most, room=side**2)
    return tables, Workspace(
        places=integers(int(nodes.firsts[-1])), columns=integers(most * WIDEST), strips=reals(most * side**2)
    )


@procedure
def factor(tables: Tables, work: Workspace, memory: Vector) -> None:
    for node in range(tables.nodes.number):
        panel = panel_of(tables.nodes, memory, node)
        note_places(panel, work.places)
        in_parallel(_update, tables.threads[node], tables, work, memory, node)
        _eliminate(panel, 0, min(panel.height, ROWS_AT_ONCE), memory, work.places, _strips_of(tables, work, 0))
        if panel.height > ROWS_AT_ONCE:
            shares = panel.height * panel.width * panel.width // (2 * LEAST_SHARE)
            in_parallel(_eliminate_rest, max(1, min(shares, tables.threads[node])), tables, work, memory, node)


@procedure
def _strips_of(tables: Tables, work: Workspace, part: int) -> Strips:
    return Strips(values=work.strips[part * tables.room :], columns=work.columns[part * WIDEST :])


@procedure
def _update(part: int, parts: int, tables: Tables, work: Workspace, memory: Vector, node: int) -> None:
    """All the updates of one share of a panel's rows."""
    target, strips = panel_of(tables.nodes, memory, node), _strips_of(tables, work, part)
    for number in range(tables.by_target.starts[node], tables.by_target.starts[node + 1]):
        update = tables.by_target.members[number]
        source = panel_of(tables.nodes, memory, tables.updates.sources[update])
        top, end = tables.updates.tops[update], tables.updates.ends[update]
        low, high = top, source.height
        if part > 0:
            low = first_from(source.rows, low, high, target.rows[part * target.height // parts])
        if part + 1 < parts:
            high = first_from(source.rows, low, high, target.rows[(part + 1) * target.height // parts])
        if low < high:
            pivots = memory[source.first :]
            count = _copy_strips(_rows_of(source, top, end, 0, source.width), pivots, target.first, strips)
            subtract_product(target, work.places, _rows_of(source, low, high, 0, source.width), strips, count)


@procedure
def _rows_of(panel: Panel, low: int, high: int, start: int, end: int) -> Left:
    """Those from `low` up to `high`, in the columns from `start` up to `end`."""
    return Left(
        values=panel.values[low * panel.stride + start :],
        rows=panel.rows[low:],
        height=high - low,
        depth=end - start,
        stride=panel.stride,
        step=1,
    )


@procedure
def _copy_strips(lower: Left, pivots: Vector, first: int, strips: Strips) -> int:
    """DL' as strips, for a panel that starts at column `first`. Returns how many.

    Each row of L takes the lane that its column has in the panel, so whole registers can be subtracted there.
    """
    count = 0
    for j in range(lower.height):
        column = lower.rows[j] - first
        lane = column % lanes()
        if count == 0 or strips.columns[count - 1] != column - lane:
            strips.columns[count] = column - lane
            for k in range(lower.depth):
                store(strips.values, (count * lower.depth + k) * lanes(), zeros())
            count += 1
        row, copy = lower.values[j * lower.stride :], strips.values[(count - 1) * lower.depth * lanes() + lane :]
        for k in range(lower.depth):
            copy[k * lanes()] = row[k] * pivots[k]
    return count


@procedure
def _eliminate_rest(part: int, parts: int, tables: Tables, work: Workspace, memory: Vector, node: int) -> None:
    """One share of the rows below the first lot."""
    panel = panel_of(tables.nodes, memory, node)
    rest = panel.height - ROWS_AT_ONCE
    end = ROWS_AT_ONCE + (part + 1) * rest // parts
    for low in range(ROWS_AT_ONCE + part * rest // parts, end, ROWS_AT_ONCE):
        _eliminate(panel, low, min(low + ROWS_AT_ONCE, end), memory, work.places, _strips_of(tables, work, part))


@procedure
def _eliminate(panel: Panel, low: int, high: int, memory: Vector, places: Vector, strips: Strips) -> None:
    """Turn these rows of a panel that has had all its updates into those of L, a register's width at a time."""
    pivots, tile = memory[panel.first :], TILE_STRIPS * lanes()
    for start in range(0, panel.width, lanes()):
        end = min(start + lanes(), panel.width)
        if start > 0:
            # The first block of a tile's width brings all of that up to date. Each later one lacks only the tile's own.
            since, until = start - start % tile, end
            if since == start:
                since, until = 0, min(start + tile, panel.width)
            count = _copy_strips(_rows_of(panel, start, until, since, start), pivots[since:], panel.first, strips)
            subtract_product(panel, places, _rows_of(panel, max(low, start), high, since, start), strips, count)
        if low == 0:
            _factor_block(panel, start, end, pivots)
        _substitute(panel, max(low, end), high, start, end, pivots, strips.values)


@procedure
def _factor_block(panel: Panel, start: int, end: int, pivots: Vector) -> None:
    """LDL' of this block on the diagonal. It is left with zeros there and above."""
    for k in range(start, end):
        own = panel.values[k * panel.stride :]
        pivots[k] = own[k]
        reciprocal = 1 / own[k]
        for i in range(k + 1, end):
            _eliminate_entry(panel, i, k, i + 1, reciprocal)
            own[i] = 0.0
        own[k] = 0.0


@procedure
def _eliminate_entry(panel: Panel, i: int, k: int, end: int, reciprocal: float) -> None:
    """Turn entry (i, k) from one of LD into one of L, and update those after it in its row, up to `end`."""
    row = panel.values[i * panel.stride :]
    entry = row[k]
    row[k] = entry * reciprocal
    for j in range(k + 1, end):
        row[j] -= entry * panel.values[j * panel.stride + k]


@procedure
def _substitute(panel: Panel, low: int, high: int, start: int, end: int, pivots: Vector, spare: Vector) -> None:
    """Multiply these rows, in at most a register's columns, by the L'⁻¹D⁻¹ of the block on the diagonal above them."""
    if start + lanes() > panel.stride:
        for k in range(start, end):
            reciprocal = 1 / pivots[k]
            for i in range(low, high):
                _eliminate_entry(panel, i, k, end, reciprocal)
        return
    # The block's columns, and in place of the last one, which is empty, the reciprocals of its pivots.
    last = (lanes() - 1) * lanes()
    for k in unrolled(lanes()):
        store(spare, k * lanes(), zeros())
    for j in range(end - start):
        spare[last + j] = 1 / pivots[start + j]
        for k in range(j):
            spare[k * lanes() + j] = panel.values[(start + j) * panel.stride + start + k]
    columns = [load(spare, k * lanes()) for k in unrolled(lanes())]
    for i in range(low, high):
        entries = load(panel.values, i * panel.stride + start)
        for k in unrolled(lanes() - 1):
            entries -= entries[k] * columns[k]
        store(panel.values, i * panel.stride + start, entries * columns[lanes() - 1])
