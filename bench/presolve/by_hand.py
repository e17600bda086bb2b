"""The problems of `yardstick/natural.py` as an expert would lift them. In each, x is the entry "x" of a dict."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from bench.yardstick.natural import WEIGHTS, Market, Samples

Statement = dict[str, Any]


def _statement(fun: Callable[..., Any], x0: dict[str, Any], lower: dict[str, float], **constraints: Any) -> Statement:
    """The arguments of `minimize`. `lower` has the bounds of those variables that have one."""
    bounds = ({name: lower.get(name) for name in x0}, None) if lower else None
    return dict(fun=fun, x0=x0, bounds=bounds, presolve=False, **constraints)


def _parts(u: np.ndarray) -> dict[str, np.ndarray]:
    """u = p − q and |u| = p + q."""
    return dict(p=np.maximum(u, 0), q=np.maximum(-u, 0))


def _magnitude(v: Any) -> Any:
    return jnp.sum(v["p"] + v["q"])


def _split(u: Any, v: Any) -> Any:
    return u - v["p"] + v["q"]


def portfolios(market: Market) -> dict[str, Statement]:
    exposure, own, mean, days, held = market
    returns = np.vstack([np.zeros(held.size), days])
    wealth = np.cumsum(returns @ held)
    peak = np.maximum.accumulate(wealth)

    def invested(fun: Callable[..., Any], new: dict[str, Any], eq: Any = lambda v: (), ineq: Any = None) -> Statement:
        x0, lower = dict(x=held, **new), dict(x=WEIGHTS[0], p=0, q=0)
        statement = _statement(fun, x0, lower, eq=lambda v: (v["x"].sum() - 1, eq(v)), ineq=ineq)
        return statement | dict(bounds=(statement["bounds"][0], dict.fromkeys(x0) | dict(x=WEIGHTS[1])))

    def variance(v: Any) -> Any:
        return v["factors"] @ v["factors"] + jnp.sum((own * v["x"]) ** 2)

    def utility(v: Any) -> Any:
        return 2.5 * variance(v) - mean @ v["x"]

    def exposed(v: Any) -> Any:
        return v["x"] @ exposure - v["factors"]

    factors = dict(factors=held @ exposure)
    return {
        "mean-variance": invested(utility, factors, exposed),
        "turnover": invested(
            lambda v: utility(v) + 0.002 * _magnitude(v),
            factors | _parts(0 * held),
            eq=lambda v: (exposed(v), _split(v["x"] - held, v)),
            ineq=lambda v: _magnitude(v) - 0.3,
        ),
        "risk-limit": invested(lambda v: -mean @ v["x"], factors, exposed, ineq=lambda v: variance(v) - 0.12**2),
        "worst-day": invested(lambda v: v["t"], dict(t=np.max(-days @ held)), ineq=lambda v: -days @ v["x"] - v["t"]),
        "drawdown": invested(
            lambda v: v["t"],
            dict(wealth=wealth, peak=peak, t=np.max(peak - wealth)),
            eq=lambda v: jnp.diff(v["wealth"], prepend=0.0) - returns @ v["x"],
            ineq=lambda v: (v["wealth"] - v["peak"], -jnp.diff(v["peak"]), v["peak"] - v["wealth"] - v["t"]),
        ),
    }


def fits(samples: Samples) -> dict[str, Statement]:
    A, y, powers, curve, steps, towns = samples
    zeros, signs = np.zeros(40), dict(p=0.0, q=0.0, t=0.0)

    def misfit(v: Any) -> Any:
        return jnp.sum((A @ v["x"] - y) ** 2) / 2

    def on_both_sides(u: Any, t: Any) -> Any:
        return u - t, -u - t

    def in_cones(rows: Any, t: Any) -> Any:
        return jnp.sum(rows**2, axis=1) / t - t

    return {
        "lasso": _statement(
            lambda v: misfit(v) + 30 * _magnitude(v),
            dict(x=zeros, **_parts(zeros)),
            signs,
            eq=lambda v: _split(v["x"], v),
        ),
        "least-deviations": _statement(
            _magnitude, dict(x=zeros, **_parts(-y)), signs, eq=lambda v: _split(A @ v["x"] - y, v)
        ),
        "minimax": _statement(
            lambda v: v["t"],
            dict(x=np.zeros(7), t=curve.max()),
            {},
            ineq=lambda v: on_both_sides(powers @ v["x"] - curve, v["t"]),
        ),
        "hinge": _statement(
            lambda v: v["x"] @ v["x"] + v["t"].sum(),
            dict(x=zeros, t=np.ones_like(y)),
            signs,
            ineq=lambda v: 1 - np.sign(y) * (A @ v["x"]) - v["t"],
        ),
        "total-variation": _statement(
            lambda v: jnp.sum((v["x"] - steps) ** 2) / 2 + 2 * _magnitude(v),
            dict(x=steps, **_parts(np.diff(steps))),
            signs,
            eq=lambda v: _split(jnp.diff(v["x"]), v),
        ),
        "group-lasso": _statement(
            lambda v: misfit(v) + 150 * v["t"].sum(),
            dict(x=zeros, t=np.ones(8)),
            signs,
            ineq=lambda v: in_cones(v["x"].reshape(8, 5), v["t"]),
            method="interior-point",
        ),
        "meeting-point": _statement(
            lambda v: v["t"].sum(),
            dict(x=np.ones(2), t=np.linalg.norm(1 - towns, axis=1)),
            signs,
            ineq=lambda v: in_cones(v["x"] - towns, v["t"]),
            method="interior-point",
        ),
    }


def statements() -> dict[str, Statement]:
    return portfolios(Market.drawn()) | fits(Samples.drawn())
