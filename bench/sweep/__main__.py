"""Count the test problems that each solver solves. Finished runs are kept, so a sweep resumes.

python -m bench.sweep                                   every solver on every set
python -m bench.sweep jaxsqp --fresh --only 'HS1*'      redo some of one solver's runs
python -m bench.sweep jaxsqp --restated                 in other units and from other origins
python -m bench.sweep lucidi ipopt --problems HAGER1:10 BT1
"""

import argparse
import importlib.util
import sys
from fnmatch import fnmatch
from pathlib import Path

from bench.common import IMAGES, RESULTS
from bench.sweep import report, runs
from bench.sweep.records import Key, Store
from bench.sweep.schedule import SETS, STARTS, TIME_LIMIT, complete, keys_of
from bench.yardstick import cutest
from bench.yardstick.hard_cases import CASES
from bench.yardstick.judge import SEED
from bench.yardstick.peers import PEERS

SOLVERS = ["jaxsqp", "jaxsqp-bfgs", runs.FLOAT32, *PEERS]
PACKAGES = {"slsqp": "scipy", "ipopt": "ipyopt", "pounce": "pounce", "uno": "unopy"}


def command_line() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m bench.sweep", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("solvers", nargs="*", default=SOLVERS, help=f"{', '.join(SOLVERS)}, or the name of a jaxsqp method")
    add("--sets", nargs="+", choices=list(SETS), help="default: all, or none if --problems is given")
    add("--problems", nargs="+", default=[], metavar="NAME[:SIZE]", help="CUTEst problems of your choice")
    add("--only", nargs="+", default=["*"], metavar="PATTERN", help="keep the problems that match")
    add("--starts", choices=list(STARTS), default="all")
    add("--seed", type=int, default=SEED, help="seed of the far starts and of the restatements")
    add("--restated", action="store_true", help="restate each problem in four ways, and use its published start")
    add("--jobs", type=int, default=1, help="worker processes")
    add("--time-limit", type=float, default=TIME_LIMIT, help="seconds for one run, compilation included")
    add("--fresh", action="store_true", help="redo the selected runs; needed after a solver changes")
    add("--results", type=Path, default=RESULTS, help="folder of the records and of sweep.md")
    add("--output", type=Path, default=IMAGES, help="folder of the plots")
    return parser


def chosen_sets(options: argparse.Namespace) -> dict[str, list[str]]:
    sets = {name: SETS[name] for name in options.sets or ([] if options.problems else SETS)}
    listed = {problem for problems in sets.values() for problem in problems}
    sets["named"] = [problem for problem in dict.fromkeys(options.problems) if problem not in listed]
    return {
        name: [problem for problem in problems if any(fnmatch(problem, pattern) for pattern in options.only)]
        for name, problems in sets.items()
    }


def check_solver(solver: str) -> None:
    """Stop at a missing package or an unknown name, which would otherwise be recorded as misses."""
    package = PACKAGES.get(solver, "jaxsqp")
    if importlib.util.find_spec(package) is None:
        raise ValueError(f"{solver} needs the {package} package")
    if solver not in PEERS and solver not in SOLVERS:
        import jax

        import jaxsqp

        # Every method takes one equality and no bounds, so a ValueError here is about the name.
        method = runs.method_of(solver)
        jax.eval_shape(
            lambda x: jaxsqp.minimize(lambda y: y @ y, x, eq=lambda y: y.sum() - 1, method=method).x,
            jax.numpy.ones(2),
        )


def check(options: argparse.Namespace, keys: list[Key], pending: list[Key]) -> None:
    if not keys:
        raise ValueError("no run matches this selection")
    if options.jobs < 1 or options.time_limit <= 0 or options.seed < 0:
        raise ValueError("--jobs and --time-limit must be positive, and --seed not negative")
    for solver in {key.solver for key in pending}:
        if options.restated and (solver in PEERS or solver == runs.FLOAT32):
            raise ValueError(
                "--restated is for jaxsqp's methods in float64, as in: python -m bench.sweep jaxsqp --restated"
            )
        check_solver(solver)
    for problem in {key.problem for key in pending} - set(CASES):
        if not cutest.exists(problem.split(":")[0]):
            raise ValueError(f"S2MPJ has no problem named {problem!r}")


def main() -> None:
    parser = command_line()
    options = parser.parse_args()
    solvers, sets = list(dict.fromkeys(options.solvers)), chosen_sets(options)
    keys = keys_of(solvers, sets, options.starts, options.seed, options.restated)
    store = Store(options.results, solvers)
    pending = [key for key in keys if options.fresh or key not in store.records]
    try:
        check(options, keys, pending)
    except (ValueError, ModuleNotFoundError) as error:
        parser.error(str(error))
    if options.fresh:
        store.forget(keys)
    records = complete(store, keys, options.jobs, options.time_limit)
    summary = report.restated(records) if options.restated else report.summary(records, sets)
    misses = {solver: f"## Misses of {solver}\n\n{report.misses(records[solver])}" for solver in solvers}
    (options.results / "sweep.md").write_text("\n\n".join([summary, *misses.values()]) + "\n")
    # The peers' misses run to hundreds of lines, so they are printed only for a peer swept alone.
    shown = [misses[solver] for solver in solvers if solver not in PEERS or len(solvers) == 1]
    print(*shown, summary, f"Every miss is listed in {options.results / 'sweep.md'}.", sep="\n\n")
    if len(solvers) > 1 and not options.restated:
        report.plot_profiles(records, sets, options.output)


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit("Interrupted. The same command, without --fresh, resumes.")
