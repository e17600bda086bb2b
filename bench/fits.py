"""`least_squares` beside SciPy and Optimistix: `python -m bench.fits [parts] --data FOLDER`. Times are CPU times."""

import argparse
import functools
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxsqp
from bench.common import table
from bench.speed.isolation import peak_megabytes
from bench.yardstick import fits

PARAMETER_DIGITS, ERROR_DIGITS = 6, 4
# Its residuals are rounding errors, so its standard errors mean nothing.
EXACT_FIT = "Lanczos1"
DECAYS, FAR_STARTS = 10_000, 200
OURS, OPTIMISTIX, SCIPY = "jaxsqp.least_squares", "Optimistix, without bounds", "SciPy"


class Digits(NamedTuple):
    """From each of a regression's two starts: the digits that are right, and the iterations."""

    parameters: list[float]
    errors: list[float]
    iterations: list[int]


class Decays(NamedTuple):
    """The share of the fits that end at the best cost, and the seconds for each."""

    share: float
    seconds: float


class Million(NamedTuple):
    """jaxsqp's fit, whose `first` call compiles, and SciPy's."""

    seconds: float
    first: float
    gigabytes: float
    cost: float
    peer_seconds: float
    peer_cost: float


def cpu_time(call: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    """The least of so many, and what the call returned. With more than one, that leaves out the compilation."""
    times = []
    for _ in range(repeats):
        start, found = time.process_time(), jax.block_until_ready(call())
        times.append(time.process_time() - start)
    return min(times), found


def nist_digits(folder: Path, name: str) -> Digits:
    problem = fits.nist(folder, name)
    found = jax.vmap(functools.partial(jaxsqp.least_squares, problem.residual, covariance=True))(problem.starts)
    return Digits(
        [fits.digits(x, problem.best) * bool(success) for x, success in zip(found.x, found.success, strict=True)],
        [fits.digits(each, problem.errors) for each in found.standard_errors],
        found.stats.n_iter.tolist(),
    )


def nist_digits_of_scipy(folder: Path, name: str) -> list[float]:
    problem = fits.nist(folder, name)
    residual = jax.jit(problem.residual)
    return [fits.digits(scipy.optimize.least_squares(residual, x0).x, problem.best) for x0 in problem.starts]


def nist_counts(ours: dict[str, Digits], peer: dict[str, list[float]]) -> list[str]:
    """How many runs have enough digits: in our parameters, in our standard errors, and in SciPy's parameters."""
    enough = (
        np.array([each.parameters for each in ours.values()]) >= PARAMETER_DIGITS,
        np.array([each.errors for name, each in ours.items() if name != EXACT_FIT]) >= ERROR_DIGITS,
        np.array(list(peer.values())) >= PARAMETER_DIGITS,
    )
    return [f"{each.sum()} of {each.size}" for each in enough]


def nist(options: argparse.Namespace) -> str:
    if options.data is None:
        return "NIST's regressions need --data, a folder of their .dat files."
    ours = {name: nist_digits(options.data, name) for name in fits.NIST}
    peer = {name: nist_digits_of_scipy(options.data, name) for name in fits.NIST}
    rows = []
    for name, found in ours.items():
        pairs = found.parameters, found.errors, peer[name]
        digits = (" and ".join(f"{value:.1f}" for value in pair) for pair in pairs)
        rows.append([name, *digits, " and ".join(map(str, found.iterations))])
    rows.append([f"to {PARAMETER_DIGITS}, {ERROR_DIGITS} and {PARAMETER_DIGITS} digits", *nist_counts(ours, peer), ""])
    return table(["Digits, from each start", "parameters", "standard errors", "SciPy's parameters", "iterations"], rows)


def decay_runs(count: int = DECAYS) -> dict[str, Decays]:
    import optimistix

    residual, x0, bounds, curves = fits.decays(np.random.default_rng(0), count)

    def cost(x: Any, y: Any) -> Any:
        return jnp.sum(residual(x, y) ** 2) / 2

    def by_optimistix(y: Any) -> Any:
        solver = optimistix.LevenbergMarquardt(rtol=1e-8, atol=1e-8)
        return optimistix.least_squares(lambda x, y: residual(x, y), solver, x0, y, throw=False).value

    def with_errors(y: Any) -> Any:
        fit = jaxsqp.least_squares(residual, x0, y, bounds=bounds, covariance=True)
        return fit.x, fit.standard_errors

    solvers = {
        OURS: lambda y: jaxsqp.least_squares(residual, x0, y, bounds=bounds).x,
        "with covariance=True": with_errors,
        "jaxsqp.minimize": lambda y: jaxsqp.minimize(cost, x0, y, bounds=bounds).x,
        OPTIMISTIX: by_optimistix,
    }
    on_device = jnp.asarray(curves)
    runs = {name: cpu_time(functools.partial(jax.jit(jax.vmap(f)), on_device), 4) for name, f in solvers.items()}
    runs[SCIPY] = cpu_time(
        lambda: np.array([scipy.optimize.least_squares(residual, x0, bounds=bounds, args=(y, np)).x for y in curves]), 1
    )
    points = {name: jax.tree.leaves(found)[0] for name, (_, found) in runs.items()}
    costs = {name: np.asarray(jax.vmap(cost)(x, curves)) for name, x in points.items()}
    best = np.min([costs[name] for name in costs if name != OPTIMISTIX], axis=0)
    return {
        name: Decays(float(np.mean(costs[name] <= best * (1 + 1e-6))), seconds / count)
        for name, (seconds, _) in runs.items()
    }


def decays(options: argparse.Namespace) -> str:
    found = decay_runs(options.fits)
    rows = [
        [name, f"{share:.2%}", f"{1e6 * seconds:.1f}", f"{seconds / found[OURS].seconds:.1f}"]
        for name, (share, seconds) in found.items()
    ]
    return table([f"{options.fits:,} decays", "at the best cost", "µs a fit", "times as long"], rows)


def _far_problems() -> Iterator[tuple[str, Callable[..., Any], np.ndarray, Any, float]]:
    """Each problem's name, residual, starts and bounds, and the highest cost that counts as its best."""
    rng, t = np.random.default_rng(5), np.linspace(0, 10, 60)
    for name, (curve, truth, box, bounds) in fits.FAR_STARTS.items():
        y, starts = curve(truth, t, np) + 0.05 * rng.normal(size=t.size), rng.uniform(*box, (FAR_STARTS, len(truth)))

        def residual(x: Any, m: Any = jnp, curve: Any = curve, y: Any = y) -> Any:
            return curve(x, t, m) - y

        best = scipy.optimize.least_squares(residual, truth, bounds=bounds, args=(np,)).cost
        yield name, residual, starts, bounds, best * (1 + 1e-4)


def far_counts() -> dict[str, int]:
    """For each problem, how many starts end at the best cost."""
    counts = {}
    for name, residual, starts, bounds, best in _far_problems():
        found = jaxsqp.multistart(residual, starts, solver=jaxsqp.least_squares, bounds=bounds)
        counts[name] = int(np.sum(found.runs.fun <= best))
    return counts


def far_counts_of_scipy() -> dict[str, int]:
    return {
        name: sum(scipy.optimize.least_squares(residual, x0, bounds=bounds, args=(np,)).cost <= best for x0 in starts)
        for name, residual, starts, bounds, best in _far_problems()
    }


def far(_: argparse.Namespace) -> str:
    ours, peer = far_counts(), far_counts_of_scipy()
    rows = [[name, ours[name], peer[name]] for name in ours]
    return table([f"At the best cost, of {FAR_STARTS} far starts", "jaxsqp", "SciPy"], rows)


def million_run(residuals: int = 10**6) -> Million:
    """Run it alone, since the memory is the process's peak."""
    rng, t = np.random.default_rng(0), np.linspace(0, 10, residuals)
    truth = np.r_[1, 0.1, np.c_[rng.uniform(1, 2, 6), np.linspace(1, 9, 6), np.full(6, 0.5)].ravel()]

    def residual(x: Any, t: Any, y: Any, m: Any = jnp) -> Any:
        return x[0] + x[1] * t + sum(fits.bell(t, *x[k : k + 3], m) for k in range(2, 20, 3)) - y

    y, x0 = residual(truth, t, 0.1 * rng.normal(size=t.size), np), truth * rng.uniform(0.97, 1.03, truth.size)
    solve = functools.partial(jaxsqp.least_squares, residual, x0, (t, y), covariance=True)
    (first, _), (seconds, fit) = cpu_time(solve, 1), cpu_time(solve, 1)
    peak = peak_megabytes() / 1e3
    peer_seconds, peer = cpu_time(lambda: dict(scipy.optimize.least_squares(residual, x0, args=(t, y, np))), 1)
    return Million(seconds, first, peak, float(fit.fun), peer_seconds, float(peer["cost"]))


def million(_: argparse.Namespace) -> str:
    run = million_run()
    return (
        f"A million residuals of 20 parameters: {run.seconds:.1f} s, or {run.first:.1f} s with compiling, in "
        f"{run.gigabytes:.1f} GB. SciPy takes {run.peer_seconds:.1f} s. "
        f"The costs are {run.cost:.6f} and {run.peer_cost:.6f}."
    )


PARTS = {part.__name__: part for part in (million, nist, decays, far)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--data", type=Path, help="the folder of NIST's .dat files")
    parser.add_argument("--fits", type=int, default=DECAYS, help="how many decays")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)  # SciPy's trial points overflow.
    for name in options.parts or PARTS:
        print(PARTS[name](options), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
