"""The control of heat on a square and on cubes, whose factors fill in, beside IPOPT."""

from typing import NamedTuple

import numpy as np

import jaxsqp
from bench.common import table
from bench.sparse.runs import timed
from bench.speed.isolation import peak_megabytes
from bench.speed.report import number
from bench.yardstick import judge
from bench.yardstick.heating import heating

# The side, the dimensions, and whether the solve is timed beside IPOPT's. That would take minutes on the last.
GRIDS = (300, 2, True), (30, 3, True), (40, 3, False)
PEER_LIMIT = 200.0


class Grid(NamedTuple):
    """`megabytes` is the process's peak before IPOPT is loaded. A time is NaN if the judge rejects its solve."""

    side: int
    dimensions: int
    iterations: int
    megabytes: float
    seconds: float
    peer_seconds: float | None


def measure(side: int, dimensions: int, with_peer: bool) -> Grid:
    """Without the peer there is only one solve, whose time includes compiling."""
    case = heating(side, dimensions)

    def solve() -> jaxsqp.Result:
        return jaxsqp.minimize(case.f, case.x0, eq=case.eq, bounds=(case.lo, case.hi))

    def if_solved(seconds: float, success: bool, x: np.ndarray, multipliers: np.ndarray) -> float:
        return seconds if success and judge.solved(*judge.certify(case, x, multipliers), -np.inf) else np.nan

    if with_peer:
        timed(solve)
    (result, seconds), megabytes = timed(solve), peak_megabytes()
    seconds = if_solved(seconds, bool(result.success), result.x, result.multipliers.eq)
    ours = Grid(side, dimensions, int(result.stats.n_iter), megabytes, seconds, peer_seconds=None)
    if not with_peer:
        return ours
    from bench.yardstick import twin

    answer = twin.ipopt(case, PEER_LIMIT)(case.x0)
    return ours._replace(peer_seconds=if_solved(answer.seconds, answer.success, answer.x, answer.multipliers))


def report(grids: list[Grid]) -> str:
    def time(seconds: float) -> str:
        return "not solved" if np.isnan(seconds) else f"{number(seconds)} s"

    def times(ours: float, peer: float | None) -> list[str]:
        if peer is None:
            return [f"{time(ours)}, with compiling", "", ""]
        return [time(ours), time(peer), "" if np.isnan(peer / ours) else number(peer / ours)]

    rows = [
        [
            " × ".join([str(grid.side)] * grid.dimensions),
            f"{2 * grid.side**grid.dimensions:,}",
            grid.iterations,
            f"{grid.megabytes / 1e3:.1f} GB",
            *times(grid.seconds, grid.peer_seconds),
        ]
        for grid in grids
    ]
    return table(["Grid", "Variables", "Iterations", "Peak memory", "jaxsqp", "IPOPT", "Times faster"], rows)
