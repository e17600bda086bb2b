"""The README's headline figures, which repeat some of the manual's."""

import textwrap

from bench import fits
from bench.manual import dependability, speed, topics
from bench.manual.store import Results
from bench.speed.first_solve import HORIZON
from bench.speed.report import geometric_mean
from bench.sweep import report
from bench.yardstick import cutest

WIDTH = 120


def rounded(value: float) -> str:
    """Two significant figures, never with an exponent."""
    return f"{float(f'{value:.2g}'):,g}"


def _dependable(results: Results) -> str:
    solvers = dependability.all_solvers(results)
    problems = [problem for names in cutest.SETS.values() for problem in names]
    runs = dict(zip(solvers, report.select(solvers, problems), strict=True))
    solved = {solver: f"{sum(record.solved for record in records):,}" for solver, records in runs.items()}
    false = sum(record.false_success for record in runs["jaxsqp"])
    wrong = "no wrong answer" if not false else "one wrong answer" if false == 1 else f"{false} wrong answers"
    return (
        f"It solves {solved['jaxsqp']} of {len(runs['jaxsqp']):,} runs on the standard test problems that it was "
        f"developed on, and calls {wrong} a success. IPOPT solves {solved['IPOPT']}, POUNCE {solved['POUNCE']}, "
        f"Uno {solved['Uno']} and SLSQP {solved['SLSQP']}."
    )


def _batches(results: Results) -> str:
    times = {name: found["jaxsqp"].seconds for name, found in results["batch"].items()}
    largest, ratios = times.pop("mpc"), speed.batch_ratios(results).values()
    return (
        f"In a batch on two cores, a solve of 2 to 7 variables takes {rounded(1e6 * min(times.values()))} to "
        f"{rounded(1e6 * max(times.values()))} µs, and one of 50 variables {rounded(1e3 * largest)} ms. That is "
        f"{rounded(min(ratios))} to {rounded(max(ratios))} times faster than CasADi's SQP compiled to C."
    )


def _sparse(results: Results) -> str:
    large, networks = (rounded(topics.sparse_ratio(results[name])) for name in ("large", "networks"))
    run, size, _ = results["largest"]["horizons"][-1]
    longest = f" A first solve of {rounded(size)} variables takes {rounded(run.first)} s." if run.solved else ""
    return (
        f"On [sparse problems](docs/sparse.md#measurements) of {topics.large_sizes()} it is {large} times faster "
        f"than IPOPT, and on power networks {networks} times.{longest}"
    )


def _control(results: Results) -> str:
    ratio = geometric_mean(topics.lead_over_peer(found, "minimize") for found in results["control"].values())
    return (
        f"It solves [trajectories](docs/control.md#measurements) {rounded(ratio)} times faster than fatrop or IPOPT, "
        "and a controller [exports to C](docs/deployment.md#a-c-library), also as C99 source."
    )


def _fits(results: Results) -> str:
    right, *_ = fits.nist_counts(results["fit-counts"]["nist"], results["fit-peers"]["nist"])
    decays = results["fit-times"]["decays"]
    ratio = decays[fits.SCIPY].seconds / decays[fits.OURS].seconds
    return (
        f"It [fits](docs/fitting.md#measurements) NIST's certified regressions to {fits.PARAMETER_DIGITS} digits in "
        f"{right} runs, and a batch of small curves {rounded(ratio)} times faster than SciPy."
    )


def _first_solve(results: Results) -> str:
    (small, small_again), (large, large_again) = (
        [rounded(each.seconds) for each in results["compile"][name]] for name in ("HS71", f"quadrotor({HORIZON})")
    )
    return (
        f"A first solve, compilation included, takes {small} s for a small problem and {large} s for a quadrotor's "
        f"trajectory. In a second process they take {small_again} and {large_again} s."
    )


def headline(results: Results) -> str:
    items = (item(results) for item in (_dependable, _batches, _sparse, _control, _fits, _first_solve))
    style = {"initial_indent": "- ", "subsequent_indent": "  ", "break_on_hyphens": False}
    return "\n".join(textwrap.fill(item, WIDTH, **style) for item in items)


WRITERS = {"headline": headline}
