"""`least_squares` beside SciPy and Optimistix: `python -m bench.fits [parts] --data FOLDER`. Times are CPU times."""

import argparse
import functools
import resource
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxsqp
from bench.common import table
from bench.yardstick import fits


def cpu_time(call: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    """The least of so many, and what the call returned. With more than one, that leaves out the compilation."""
    times = []
    for _ in range(repeats):
        start, found = time.process_time(), jax.block_until_ready(call())
        times.append(time.process_time() - start)
    return min(times), found


def nist(options: argparse.Namespace) -> str:
    if options.data is None:
        return "NIST's regressions need --data, a folder of their .dat files."
    rows, counts = [], np.zeros(3, int)
    for name in fits.NIST:
        problem = fits.nist(options.data, name)
        found = jax.vmap(functools.partial(jaxsqp.least_squares, problem.residual, covariance=True))(problem.starts)
        ours = [fits.digits(x, problem.best) * bool(success) for x, success in zip(found.x, found.success, strict=True)]
        errors = [fits.digits(each, problem.errors) for each in found.standard_errors]
        residual = jax.jit(problem.residual)
        peer = [fits.digits(scipy.optimize.least_squares(residual, x0).x, problem.best) for x0 in problem.starts]
        # The residuals of Lanczos1 are rounding errors.
        counts += np.sum(np.array([ours, errors, peer]) >= [[6], [np.inf if name == "Lanczos1" else 4], [6]], axis=1)
        digits = (" and ".join(f"{value:.1f}" for value in pair) for pair in (ours, errors, peer))
        rows.append([name, *digits, " and ".join(map(str, found.stats.n_iter))])
    rows.append(["to 6, 4 and 6 digits", f"{counts[0]} of 54", f"{counts[1]} of 52", f"{counts[2]} of 54", ""])
    return table(["Digits, from each start", "parameters", "standard errors", "SciPy's parameters", "iterations"], rows)


def decays(options: argparse.Namespace) -> str:
    import optimistix

    residual, x0, bounds, curves = fits.decays(np.random.default_rng(0), options.fits)

    def cost(x: Any, y: Any) -> Any:
        return jnp.sum(residual(x, y) ** 2) / 2

    def by_optimistix(y: Any) -> Any:
        solver = optimistix.LevenbergMarquardt(rtol=1e-8, atol=1e-8)
        return optimistix.least_squares(lambda x, y: residual(x, y), solver, x0, y, throw=False).value

    def with_errors(y: Any) -> Any:
        fit = jaxsqp.least_squares(residual, x0, y, bounds=bounds, covariance=True)
        return fit.x, fit.standard_errors

    solvers = {
        "jaxsqp.least_squares": lambda y: jaxsqp.least_squares(residual, x0, y, bounds=bounds).x,
        "with covariance=True": with_errors,
        "jaxsqp.minimize": lambda y: jaxsqp.minimize(cost, x0, y, bounds=bounds).x,
        "Optimistix, without bounds": by_optimistix,
    }
    on_device = jnp.asarray(curves)
    runs = {name: cpu_time(functools.partial(jax.jit(jax.vmap(f)), on_device), 4) for name, f in solvers.items()}
    runs["SciPy"] = cpu_time(
        lambda: np.array([scipy.optimize.least_squares(residual, x0, bounds=bounds, args=(y, np)).x for y in curves]), 1
    )
    points = {name: jax.tree.leaves(found)[0] for name, (_, found) in runs.items()}
    costs = {name: np.asarray(jax.vmap(cost)(x, curves)) for name, x in points.items()}
    best, ours = (
        np.min([costs[name] for name in costs if "Optimistix" not in name], axis=0),
        runs["jaxsqp.least_squares"][0],
    )
    rows = [
        [
            name,
            f"{np.mean(costs[name] <= best * (1 + 1e-6)):.2%}",
            f"{1e6 * seconds / len(curves):.1f}",
            f"{seconds / ours:.1f}",
        ]
        for name, (seconds, _) in runs.items()
    ]
    return table([f"{len(curves):,} decays", "at the best cost", "µs a fit", "times as long"], rows)


def far(_: argparse.Namespace) -> str:
    rng, t, rows = np.random.default_rng(5), np.linspace(0, 10, 60), []
    for name, (curve, truth, box, bounds) in fits.FAR_STARTS.items():
        y, starts = curve(truth, t, np) + 0.05 * rng.normal(size=t.size), rng.uniform(*box, (200, len(truth)))

        def residual(x: Any, m: Any = jnp, curve: Any = curve, y: Any = y) -> Any:
            return curve(x, t, m) - y

        peer = functools.partial(scipy.optimize.least_squares, residual, bounds=bounds, args=(np,))
        costs = [
            jaxsqp.multistart(residual, starts, solver=jaxsqp.least_squares, bounds=bounds).runs.fun,
            np.array([peer(x0).cost for x0 in starts]),
        ]
        rows.append([name, *(int(np.sum(each <= peer(truth).cost * (1 + 1e-4))) for each in costs)])
    return table(["At the best cost, of 200 far starts", "jaxsqp", "SciPy"], rows)


def million(_: argparse.Namespace) -> str:
    """Run it alone, since the memory is the process's peak."""
    rng, t = np.random.default_rng(0), np.linspace(0, 10, 10**6)
    truth = np.r_[1, 0.1, np.c_[rng.uniform(1, 2, 6), np.linspace(1, 9, 6), np.full(6, 0.5)].ravel()]

    def residual(x: Any, t: Any, y: Any, m: Any = jnp) -> Any:
        return x[0] + x[1] * t + sum(fits.bell(t, *x[k : k + 3], m) for k in range(2, 20, 3)) - y

    y, x0 = residual(truth, t, 0.1 * rng.normal(size=t.size), np), truth * rng.uniform(0.97, 1.03, truth.size)
    solve = functools.partial(jaxsqp.least_squares, residual, x0, (t, y), covariance=True)
    (first, _), (seconds, fit) = cpu_time(solve, 1), cpu_time(solve, 1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    peer_seconds, peer = cpu_time(lambda: dict(scipy.optimize.least_squares(residual, x0, args=(t, y, np))), 1)
    return (
        f"A million residuals of 20 parameters: {seconds:.1f} s, or {first:.1f} s with compiling, in {peak:.1f} GB. "
        f"SciPy takes {peer_seconds:.1f} s. The costs are {fit.fun:.6f} and {peer['cost']:.6f}."
    )


PARTS = {part.__name__: part for part in (million, nist, decays, far)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--data", type=Path, help="the folder of NIST's .dat files")
    parser.add_argument("--fits", type=int, default=10_000, help="how many decays")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)  # SciPy's trial points overflow.
    for name in options.parts or PARTS:
        print(PARTS[name](options), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
