"""Convex problems as their users write them, with `abs`, `max`, norms and factor models. CVXPY gives each optimum.

A problem is written once for a maths module `m`: `JAX` gives the functions for `minimize`, and `peer` uses CVXPY.
"""

import time
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

ASSETS, FACTORS, DAYS = 2000, 20, 250
WEIGHTS = 0.0, 0.1
# For the violations, and for the objective over the larger of 1 and the optimum.
TOLERANCE = 1e-6
_SHARED = "abs", "max", "maximum", "sum", "diff", "cumsum"

JAX = SimpleNamespace(
    **{name: getattr(jnp, name) for name in _SHARED},
    cummax=jax.lax.cummax,
    times=jnp.multiply,
    join=jnp.hstack,
    norm=jnp.linalg.norm,
    squares=lambda v: jnp.sum(v**2),
)


class Problem(NamedTuple):
    """Each function takes (x, m)."""

    f: Callable[..., Any]
    x0: np.ndarray
    eq: Callable[..., Any] | None = None
    ineq: Callable[..., Any] | None = None
    bounds: tuple[float, float] = (-np.inf, np.inf)


class Market(NamedTuple):
    """A factor model. `own` is each asset's own volatility, `days` are daily returns, and `held` is the portfolio."""

    exposure: np.ndarray
    own: np.ndarray
    mean: np.ndarray
    days: np.ndarray
    held: np.ndarray

    @classmethod
    def drawn(cls, assets: int = ASSETS, seed: int = 0) -> "Market":
        rng = np.random.default_rng(seed)
        exposure, own = 0.04 * rng.normal(size=(assets, FACTORS)), rng.uniform(0.15, 0.4, assets)
        exposure[:, 0] = 0.15 * (1 + 0.3 * rng.normal(size=assets))
        mean = 0.05 + 0.03 * rng.normal(size=assets)
        shocks = rng.normal(size=(DAYS, FACTORS)) @ exposure.T + rng.normal(size=(DAYS, assets)) * own
        return cls(exposure, own, mean, days=shocks / 252**0.5 + mean / 252, held=rng.dirichlet(np.full(assets, 2.0)))


class Samples(NamedTuple):
    """A sparse regression with outliers; a curve with the powers of its abscissae; noisy steps; points in a plane."""

    A: np.ndarray
    y: np.ndarray
    powers: np.ndarray
    curve: np.ndarray
    steps: np.ndarray
    towns: np.ndarray

    @classmethod
    def drawn(cls, seed: int = 0) -> "Samples":
        rng = np.random.default_rng(seed)
        A, t = rng.normal(size=(300, 40)), np.linspace(-1, 1, 1000)
        y = A @ (rng.normal(size=40) * (rng.random(40) < 0.2)) + 0.3 * rng.standard_t(2, 300)
        steps = np.sign(np.sin(7 * t)) + 0.3 * rng.normal(size=t.size)
        towns = np.r_[np.zeros((4, 2)), rng.normal(size=(5, 2))]
        return cls(A, y, powers=t[:, None] ** np.arange(7), curve=np.exp(3 * t), steps=steps, towns=towns)


def portfolios(market: Market) -> dict[str, Problem]:
    exposure, own, mean, days, held = market

    def utility(w: Any, m: Any) -> Any:
        return 2.5 * (m.squares(w @ exposure) + m.squares(m.times(own, w))) - mean @ w

    def traded(w: Any, m: Any) -> Any:
        return m.sum(m.abs(w - held))

    def risk(w: Any, m: Any) -> Any:
        return m.norm(m.join([w @ exposure, m.times(own, w)]))

    def wealth(w: Any, m: Any) -> Any:
        return m.cumsum(np.vstack([np.zeros(held.size), days]) @ w)

    def invested(f: Callable[..., Any], ineq: Callable[..., Any] | None = None) -> Problem:
        return Problem(f, held, eq=lambda w, m: m.sum(w) - 1, ineq=ineq, bounds=WEIGHTS)

    return {
        "mean-variance": invested(utility),
        "turnover": invested(lambda w, m: utility(w, m) + 0.002 * traded(w, m), lambda w, m: traded(w, m) - 0.3),
        "risk-limit": invested(lambda w, m: -mean @ w, lambda w, m: risk(w, m) - 0.12),
        "worst-day": invested(lambda w, m: m.max(-days @ w)),
        "drawdown": invested(lambda w, m: m.max(m.cummax(wealth(w, m)) - wealth(w, m))),
    }


def fits(samples: Samples) -> dict[str, Problem]:
    A, y, powers, curve, steps, towns = samples

    def groups(x: Any, m: Any) -> Any:
        return sum(m.norm(x[k : k + 5]) for k in range(0, 40, 5))

    def hinge(x: Any, m: Any) -> Any:
        return m.sum(m.maximum(0, 1 - m.times(np.sign(y), A @ x)))

    return {
        "lasso": Problem(lambda x, m: m.squares(A @ x - y) / 2 + 30 * m.sum(m.abs(x)), np.zeros(40)),
        "least-deviations": Problem(lambda x, m: m.sum(m.abs(A @ x - y)), np.zeros(40)),
        "minimax": Problem(lambda x, m: m.max(m.abs(powers @ x - curve)), np.zeros(7)),
        "hinge": Problem(lambda x, m: m.squares(x) + hinge(x, m), np.zeros(40)),
        "total-variation": Problem(lambda x, m: m.squares(x - steps) / 2 + 2 * m.sum(m.abs(m.diff(x))), steps),
        "group-lasso": Problem(lambda x, m: m.squares(A @ x - y) / 2 + 150 * groups(x, m), np.zeros(40)),
        "meeting-point": Problem(lambda x, m: sum(m.norm(x - town) for town in towns), np.ones(2)),
    }


def problems(assets: int = ASSETS, seed: int = 0) -> dict[str, Problem]:
    return portfolios(Market.drawn(assets, seed)) | fits(Samples.drawn(seed))


def arguments(problem: Problem) -> dict[str, Any]:
    """Those of `minimize`."""

    def bound(function: Callable[..., Any] | None) -> Any:
        return function and (lambda x: function(x, JAX))

    return dict(
        fun=bound(problem.f), x0=problem.x0, eq=bound(problem.eq), ineq=bound(problem.ineq), bounds=problem.bounds
    )


def solved(problem: Problem, x: Any, best: float) -> bool:
    """Whether x is feasible and at the optimum, within the `TOLERANCE`."""
    x, (lower, upper) = np.asarray(x), problem.bounds
    gaps = [lower - x, x - upper, problem.eq and abs(problem.eq(x, JAX)), problem.ineq and problem.ineq(x, JAX)]
    is_feasible = max(np.max(gap) for gap in gaps if gap is not None) <= TOLERANCE
    return bool(is_feasible and problem.f(x, JAX) <= best + TOLERANCE * max(1, abs(best)))


def peer(problem: Problem) -> tuple[float, float]:
    """The optimum and the seconds of CPU, from CVXPY with Clarabel. Its time includes CVXPY's own rewriting."""
    import cvxpy as cp

    shared = {name: getattr(cp, name) for name in (*_SHARED, "cummax", "norm")}
    m = SimpleNamespace(**shared, times=cp.multiply, join=cp.hstack, squares=cp.sum_squares)
    x, (lower, upper) = cp.Variable(problem.x0.size), problem.bounds
    limits = [x >= lower] * bool(np.isfinite(lower)) + [x <= upper] * bool(np.isfinite(upper))
    limits += [problem.eq(x, m) == 0] if problem.eq else []
    limits += [problem.ineq(x, m) <= 0] if problem.ineq else []
    stated, began = cp.Problem(cp.Minimize(problem.f(x, m)), limits), time.process_time()
    return float(stated.solve(solver="CLARABEL")), time.process_time() - began
