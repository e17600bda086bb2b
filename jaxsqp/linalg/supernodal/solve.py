"""Solving with the supernodes of L and of L' in native code. Each reads the panels once, a few rows at a time.

A panel's own unknowns are held in `own`, in whole registers. So its rows may be read past their ends.
"""

from jaxsqp.jaxpr.procedures import Static, Vector, lanes, load, procedure, store, total, unrolled, zeros
from jaxsqp.linalg.supernodal.layout import Supernodes
from jaxsqp.linalg.supernodal.panels import Panel, panel_of

# So many rows share each load of the unknowns, and hide the latency of each other's sums.
ROWS = 4


@procedure
def forward(nodes: Supernodes, own: Vector, vector: Vector, memory: Vector) -> None:
    """x ← L⁻¹x."""
    for node in range(nodes.number):
        panel = panel_of(nodes, memory, node)
        unknowns = vector[panel.first :]
        for start in range(0, panel.width, lanes()):
            end = min(start + lanes(), panel.width)
            if start > 0:
                _subtract_rows(panel, start, end, start, own, vector)
            store(own, start, zeros())
            for i in range(start, end):
                row, unknown = panel.values[i * panel.stride :], unknowns[i]
                for k in range(start, i):
                    unknown -= row[k] * own[k]
                own[i] = unknowns[i] = unknown
        _subtract_rows(panel, panel.width, panel.height, panel.width, own, vector)


@procedure
def _subtract_rows(panel: Panel, top: int, end: int, width: int, own: Vector, vector: Vector) -> None:
    """Each of these rows' unknowns loses the product of the row's first entries with the panel's own unknowns."""
    for count in unrolled(ROWS, 0, 1 - ROWS):
        while top + count <= end:
            rows = [panel.values[(top + i) * panel.stride :] for i in unrolled(count)]
            sums = [zeros() for _ in unrolled(count)]
            for k in range(0, width, lanes()):
                known = load(own, k)
                for i in unrolled(count):
                    sums[i] += load(rows[i], k) * known
            for i in unrolled(count):
                vector[panel.rows[top + i]] -= total(sums[i])
            top += count


@procedure
def backward(nodes: Supernodes, own: Vector, vector: Vector, memory: Vector) -> None:
    """x ← L'⁻¹x."""
    for node in reversed(range(nodes.number)):
        panel = panel_of(nodes, memory, node)
        unknowns = vector[panel.first :]
        for k in range(0, panel.width, lanes()):
            store(own, k, zeros())
        top = panel.width
        for count in unrolled(ROWS, 0, 1 - ROWS):
            while top + count <= panel.height:
                _add_rows(panel, top, count, panel.width, own, vector)
                top += count
        for i in reversed(range(panel.width)):
            unknowns[i] -= own[i]
            _add_rows(panel, i, 1, i, own, vector)


@procedure
def _add_rows(panel: Panel, top: int, count: Static, width: int, sums: Vector, vector: Vector) -> None:
    """Add the first entries of so many rows, each times its unknown, to the sums."""
    rows = [panel.values[(top + i) * panel.stride :] for i in unrolled(count)]
    known = [vector[panel.rows[top + i]] for i in unrolled(count)]
    for k in range(0, width, lanes()):
        added = known[0] * load(rows[0], k)
        for i in unrolled(1, count):
            added += known[i] * load(rows[i], k)
        store(sums, k, load(sums, k) + added)
