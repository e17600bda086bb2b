"""Solving to a tolerance that the derivatives can bear.

Compiled functions have exact derivatives and need one round. With functions on the host, a round
ends with an audit of the finite differences. The solve goes on with better steps if there are any,
and is otherwise tested again at a tolerance as large as their error, provided that is small.
"""

from typing import Any, NamedTuple

import numpy as np

import jaxsqp
from jaxsqp import Status
from jaxsqp.scipy.bridge import Bridge, Round
from jaxsqp.scipy.function import Function
from jaxsqp.scipy.monitor import Monitor, Progress
from jaxsqp.scipy.outcome import Ending
from jaxsqp.scipy.probes import WIDE, bending, sizes
from jaxsqp.scipy.statement import Settings

# A solve aims at AIM, or at the user's tolerance down to TIGHTEST. One on the host that can get
# no further settles for SLSQP's default.
AIM, TIGHTEST, SETTLE = 1e-8, 1e-10, 1e-6
# No tolerance is accepted that leaves x unknown by more than this share of its size, or the slopes by this share.
LOOSEST = 2e-3
FIRST_PATIENCE = 15
MOST_ROUNDS = 12


class Target(NamedTuple):
    """A round's tolerance, and the objective's typical change. Fixing that keeps a restart from tightening the test."""

    tol: float
    size: float

    def good_enough(self, slope: float) -> float:
        """The residual, or the error in it, to settle for."""
        return max(self.tol, SETTLE) * min(max(1, slope), max(self.size, slope))


def _tolerances(settings: Settings) -> tuple[float, float]:
    """On optimality and on feasibility."""
    tol = AIM if settings.tol is None else max(settings.tol, TIGHTEST)
    return tol, min(tol, AIM)


def solve_compiled(bridge: Bridge, settings: Settings) -> Ending:
    progress, (tol, feasibility_tol) = Progress(settings.callback), _tolerances(settings)
    monitor = None if settings.callback is None else progress
    options = {"tol": tol, "feasibility_tol": feasibility_tol, "max_iter": settings.maxiter}
    last = bridge.run(bridge.statement.x0, monitor, verbose=settings.verbose, **options)
    n_iter, n_fun, n_grad, *_ = map(int, last.result.stats)
    return Ending(last, Status(int(last.result.status)), n_iter, n_fun, n_grad, progress.interrupted, traced=True)


def solve_on_host(bridge: Bridge, settings: Settings) -> Ending:
    objective, progress = bridge.statement.objective, Progress(settings.callback)
    differences = [function.differences for function in bridge.hosted if function.differences is not None]
    tol, feasibility_tol = _tolerances(settings)
    x, warm_start, target = bridge.statement.x0, _cold_start(bridge), Target(tol, _objective_size(bridge))
    patience, note, rounds = FIRST_PATIENCE + x.size, "", []
    # The monitor keeps the limit on iterations, so that another limit compiles nothing.
    fixed = {"feasibility_tol": feasibility_tol, "max_iter": (2**31 - 1) * (settings.maxiter > 0)}
    for _ in range(MOST_ROUNDS):
        monitor = Monitor(progress, settings.maxiter, objective, differences, target.good_enough, patience)
        varying = {"tol": target.tol, "scale": jaxsqp.Scale(fun=target.size), "warm_start": warm_start}
        rounds.append(last := bridge.run(x, monitor, verbose=settings.verbose, **fixed, **varying))
        x, warm_start, status = last.result.x, last.result.warm_start, Status(int(last.result.status))
        if progress.interrupted or status not in (Status.CONVERGED, Status.STALLED, Status.STOPPED):
            break
        was_rough = any(function.was_rough for function in bridge.hosted)
        slope = float(np.abs(objective.slopes(x) if last.gradient is None else last.gradient).max())
        errors, retuned = _audit(bridge, last, target.good_enough(slope))
        accurate = errors.max() <= target.good_enough(slope)
        if status == Status.CONVERGED and accurate and not (was_rough or retuned):
            if target.tol > max(tol, SETTLE):
                note = f"The error of the finite differences limited the tolerance to {target.tol:.1g}."
            break
        status = Status.MAX_ITER if progress.n_iter >= settings.maxiter else Status.STALLED
        if status == Status.MAX_ITER:
            break
        if monitor.idle >= patience:
            patience *= 2
            if retuned:  # The matrix was built from bad differences.
                warm_start = warm_start._replace(hessian=_cold_start(bridge).hessian)
            elif accurate and monitor.x is not None and _noise(bridge, last) < AIM**2 * target.size:
                # Merely slow: go on from the last point, not the best.
                x = monitor.x
                continue
        if was_rough or retuned:
            continue
        looser = _loosened(bridge, last, target, errors, slope)
        if looser is None:
            note = "The functions are too noisy, or too rough, for finite differences to judge the point."
        if looser is None or (looser.tol <= target.tol and not monitor.is_stuck):
            break
        target = looser
    if status != Status.CONVERGED:
        last = min(rounds[::-1], key=lambda one: (max(one.result.residuals.feasibility, AIM), one.result.fun))
    n_fun, n_grad = map(int, np.sum([one.result.stats[1:3] for one in rounds], axis=0))
    if objective in bridge.hosted:
        n_fun, n_grad = objective.n_calls, objective.n_slopes
    return Ending(last, status, progress.n_iter, n_fun, n_grad, progress.interrupted, traced=False, note=note)


def _loosened(bridge: Bridge, last: Round, target: Target, errors: np.ndarray, slope: float) -> Target | None:
    """The target that these errors permit, or None if they are too large to call any point a solution."""
    x, box = last.result.x, (bridge.statement.lower, bridge.statement.upper)
    reach, steepness, curvature = sizes(x, *box), np.zeros(x.size), np.zeros(x.size)
    for function, weights in _weighted(bridge, last):
        slopes = function.slopes(x)
        steepness += np.abs(weights) @ np.abs(slopes)
        curvature += np.abs(weights) @ bending(function.evaluate, x, function.value(x), slopes, *box) * 2 / WIDE
    target = Target(max(target.tol, SETTLE), max(target.size, float(np.max(curvature * reach))))
    # A line search cannot see a gain below the noise, which a gradient of √(noise·curvature) promises.
    needed = 4 * errors + 2 * np.sqrt(_noise(bridge, last) * curvature / np.where(reach > 0, reach, 1))
    if not (needed <= np.maximum(target.good_enough(slope), LOOSEST * np.maximum(curvature, steepness))).all():
        return None
    return target._replace(tol=target.tol * max(1, needed.max() / target.good_enough(slope)))


def _noise(bridge: Bridge, last: Round) -> float:
    """The noise in the Lagrangian, as last measured, beyond the rounding that the solver allows for."""
    total, x = 0.0, last.result.x
    for function, weights in _weighted(bridge, last):
        if function.differences is not None:
            rounding = np.spacing(np.abs(function.value(x)) + np.abs(function.slopes(x)) @ np.abs(x))
            total += np.abs(weights) @ np.maximum(function.differences.noise - 10 * rounding, 0)
    return total


def _objective_size(bridge: Bridge) -> float:
    """How much the objective changes over a typical move from the start."""
    x0, lower, upper, objective, _ = bridge.statement
    reach = sizes(x0, lower, upper)
    slopes = objective.slopes(x0)
    size = np.abs(slopes * reach).max()
    if size < WIDE:  # The start may be a solution, where the slope says nothing.
        size = max(size, np.max(bending(objective.evaluate, x0, objective.start, slopes, lower, upper) * reach))
    size = max(size, AIM * abs(objective.start[0]))
    return float(size) if 1e-200 < size < np.inf else 1.0


def _cold_start(bridge: Bridge) -> jaxsqp.WarmStart:
    """Shaped like a later round's warm start, so that all rounds share one compiled solver."""
    hessian: Any = np.zeros((bridge.statement.x0.size,) * 2)
    return jaxsqp.WarmStart(jaxsqp.Multipliers(), hessian)


def _weighted(bridge: Bridge, last: Round) -> list[tuple[Function, np.ndarray]]:
    """The functions in the Lagrangian, each with its multipliers."""
    pairs: list[tuple[Any, np.ndarray]] = [(bridge.statement.objective, np.ones(1))]
    pairs += zip((item.source for item in bridge.statement.conditions), last.weights, strict=True)
    return [(source, weights) for source, weights in pairs if isinstance(source, Function) and weights.any()]


def _audit(bridge: Bridge, last: Round, allowed: float) -> tuple[np.ndarray, bool]:
    """The error of the Lagrangian's gradient for each variable, and whether a step was retuned to lessen it."""
    x, multipliers = last.result.x, last.result.multipliers
    # An error that cannot free a variable from its bound is harmless.
    harmless = (multipliers.lower + multipliers.upper) / 2
    errors, retuned, weights = np.zeros(x.size), False, dict(_weighted(bridge, last))
    for function in bridge.hosted:
        if (scheme := function.differences) is not None:
            scheme.refine()
            if function in weights:
                revision, limits = scheme.revision, np.maximum(allowed, harmless)
                errors += scheme.errors(x, function.value(x), function.slopes(x), weights[function], limits)
                retuned |= scheme.revision != revision
    return np.where(errors < harmless, 0, errors), retuned
