"""The matrix-free method beside L-BFGS-B and moving asymptotes: `python -m bench.matrix_free [problem ...]`.

A problem is a name and its sizes, as in deblurring:320 or beam:60:20. The beam needs NLopt.
deblurring-lbfgs is deblurring from gradients alone.
"""

import argparse
import os
import time
from typing import NamedTuple

import jax

import jaxsqp
from bench.common import table
from bench.speed.isolation import isolated, peak_megabytes
from bench.speed.report import number
from bench.yardstick import fields

PROBLEMS = ("deblurring:320", "deblurring:1000", "deblurring-lbfgs:160", "beam:60:20", "beam:120:40")
BUILDERS = {"deblurring": fields.deblurring, "deblurring-lbfgs": fields.deblurring, "beam": fields.beam}
# The most iterations for a beam. NLopt gets as many evaluations.
BEAM_ITERATIONS = 300


class Comparison(NamedTuple):
    """`first` is the CPU time of jaxsqp's first solve, with compilation, and `megabytes` the process's peak by then."""

    variables: int
    status: str
    ours: fields.Answer
    peer: fields.Answer
    first: float
    megabytes: float


def compare(problem: str) -> Comparison:
    """Run it in a process of its own."""
    name, *sizes = problem.split(":")
    case, max_iter = BUILDERS[name](*map(int, sizes)), BEAM_ITERATIONS if name == "beam" else None
    method = jaxsqp.MatrixFree(hessian="lbfgs") if name.endswith("-lbfgs") else "auto"

    def solve() -> tuple[jaxsqp.Result, float]:
        began = time.process_time()
        result = jaxsqp.minimize(
            case.f, case.x0, ineq=case.ineq, bounds=(case.lo, case.hi), method=method, max_iter=max_iter
        )
        return jax.block_until_ready(result), time.process_time() - began

    first, megabytes = solve()[1], peak_megabytes()
    result, seconds = solve()
    evaluations = int(result.stats.n_grad + result.stats.n_hess)
    ours = fields.Answer(float(result.fun), float(result.residuals.feasibility), evaluations, seconds)
    peer = fields.mma(case, BEAM_ITERATIONS) if name == "beam" else fields.lbfgsb(case)
    return Comparison(case.x0.size, jaxsqp.Status(int(result.status)).name, ours, peer, first, megabytes)


def report(found: dict[str, Comparison]) -> str:
    rows = [
        [
            f"`{problem}`",
            f"`{each.status}`",
            f"{each.variables:,}",
            f"{each.ours.fun / each.peer.fun - 1:+.0e}",
            f"{each.ours.violation:.0e}" if each.ours.violation else "0",
            f"{each.ours.evaluations} and {each.peer.evaluations}",
            f"{number(each.ours.seconds)} and {number(each.peer.seconds)}",
            number(each.peer.seconds / each.ours.seconds),
            f"{number(each.first)} s, {each.megabytes / 1e3:.1f} GB",
        ]
        for problem, each in found.items()
    ]
    header = ["Problem", "Status", "Variables", "f over the peer's, less 1", "Violation", "Evaluations, and the peer's"]
    return table([*header, "Seconds, and the peer's", "Times faster", "First solve"], rows, text_columns=2)


def main() -> None:
    parser = argparse.ArgumentParser("python -m bench.matrix_free", description=__doc__)
    parser.add_argument("problems", nargs="*", default=PROBLEMS, metavar="problem")
    problems = parser.parse_args().problems
    if unknown := [each for each in problems if each.split(":")[0] not in BUILDERS]:
        parser.error(f"no problem {unknown[0]!r}; write one like {' or '.join(PROBLEMS[::3])}")
    # A hit in the cache would pass for a first solve, and BLAS threads would add to the CPU times.
    os.environ.update(JAXSQP_CACHE="", OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")
    print(report({problem: isolated(compare, problem) for problem in problems}))


if __name__ == "__main__":
    main()
