"""Count what the lanes of the GPU layout spend their steps on. Counts do not depend on the device."""

from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np

from bench.common import table
from bench.speed.isolation import Failed, isolated
from bench.speed.measure import Options, judged
from bench.speed.solvers import problem_arguments
from bench.yardstick.judge import SEED
from bench.yardstick.workloads import WORKLOADS, jax_ops


def count(name: str, rows: int, replacing: bool) -> tuple[np.ndarray, float]:
    """The shares of lane-steps that are working, waiting and finished; and the share of rows solved."""
    import jaxsqp
    from jaxsqp.execution.lockstep import machine as lockstep
    from jaxsqp.execution.sharding import chunks

    workload, tallies, run = WORKLOADS[name](jax_ops()), [], lockstep.run
    x0, p = workload.draw(np.random.default_rng(SEED), rows)

    def solve(start: jax.Array, parameters: jax.Array) -> jax.Array:
        arguments = problem_arguments(workload)
        return jaxsqp.minimize(workload.f, start, (parameters,), layout="lockstep", **arguments).x

    def watched(*arguments: Any) -> Any:
        outputs, tally = run(*arguments)
        jax.debug.callback(tallies.append, tally)
        return outputs, tally

    # A chunk with one row for each lane leaves no row waiting.
    with mock.patch.object(lockstep, "run", watched):
        x = jaxsqp.batch(solve, chunk_size=None if replacing else chunks.MOST_CPU_LANES)(x0, p)
    jax.effects_barrier()
    steps = np.sum(tallies, axis=0, dtype=float)
    return steps / steps.sum(), float(np.isfinite(judged(workload, np.asarray(x), p)).mean())


def lane_use(options: Options, images: Path) -> str:
    """Lane-steps wasted on finished rows in lockstep, with and without replacement."""
    from jaxsqp.execution.sharding.chunks import MOST_CPU_LANES, ROWS_A_LANE

    lines = []
    for name in options.workloads:
        rows = min(options.rows_of(name), MOST_CPU_LANES * ROWS_A_LANE)
        for replacing in (False, True):
            label = [name, "with" if replacing else "without", f"{rows:,}"]
            try:
                (working, waiting, finished), solved = isolated(count, name, rows, replacing)
            except Failed as error:
                lines.append([*label, str(error), "-", "-", "-"])
            else:
                lines.append([*label, *(f"{share:.1%}" for share in (finished, waiting, working, solved))])
    header = ["Workload", "Replacement", "Rows", "Finished", "At another block", "Working", "Rows solved"]
    return f"## Lane-steps in lockstep, on {MOST_CPU_LANES} lanes\n\n{table(header, lines, text_columns=2)}"
