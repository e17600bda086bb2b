"""Problems that need no data files: a portfolio, a long horizon, a gradient, and where the methods cross."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsqp
from bench.sparse.runs import Run, best_time, nonlinear, timed
from bench.speed.isolation import peak_megabytes
from bench.yardstick import control, judge
from bench.yardstick.case import Case

ASSETS, SCENARIOS = 50, 10_000
LONG_HORIZONS = 2000, 20_000


def portfolio(assets: int, scenarios: int) -> list[Run]:
    """The least conditional value at risk, at 95%, for a mean return. x is the weights, a threshold and excesses."""
    generator = np.random.default_rng(0)
    means, market = generator.uniform(0, 0.02, assets), generator.normal(size=(scenarios, 3))
    returns = (
        means + 0.03 * market @ generator.uniform(size=(3, assets)) + 0.04 * generator.normal(size=(scenarios, assets))
    )

    def limits(x: jax.Array) -> jax.Array:
        return jnp.append(-(returns @ x[:assets]) - x[assets] - x[assets + 1 :], 0.012 - jnp.sum(means * x[:assets]))

    size = assets + 1 + scenarios
    case = Case(
        "cvar",
        lambda x: x[assets] + x[assets + 1 :].sum() / (0.05 * scenarios),
        lambda x: x[:assets].sum() - 1,
        limits,
        np.where(np.arange(size) < assets, 1 / assets, 0),
        np.where(np.arange(size) == assets, -np.inf, 0),
        np.full(size, np.inf),
    )
    return nonlinear(case, lambda *measures: judge.solved(*measures[:3], -np.inf, measures[3]))


def _statement(name: str, steps: int) -> dict[str, Any]:
    plant = control.PLANTS[name](steps)
    return control.statement(plant, plant.draw(np.random.default_rng(0), 1)[0])


def horizon(name: str, steps: int, method: Any) -> tuple[Run, int, float]:
    """The run, the number of variables, and the process's peak memory in megabytes."""
    statement = _statement(name, steps)
    result, first = timed(lambda: jaxsqp.minimize(**statement, method=method))
    seconds = best_time(lambda: timed(lambda: jaxsqp.minimize(**statement, method=method))[1])
    run = Run(bool(result.success), False, bool(result.success), int(result.stats.n_iter), seconds, first)
    return run, sum(leaf.size for leaf in jax.tree.leaves(result.x)), peak_megabytes()


def gradient(name: str, steps: int) -> float:
    """The time of a loss and its gradient in the first state, over that of the loss alone."""
    statement = _statement(name, steps)

    def loss(start: jax.Array) -> jax.Array:
        return jnp.sum(jaxsqp.minimize(**statement | {"args": (start,)}).x["control"] ** 2)

    (start,), times = statement["args"], []
    for function in (jax.jit(loss), jax.jit(jax.value_and_grad(loss))):
        function(start)
        times.append(min(timed(lambda function=function: function(start))[1] for _ in range(9)))
    return times[1] / times[0]


def filled(size: int, share: float, method: str) -> float:
    """The time of a problem with bounds and size/2 equalities, with about this share of nonzero derivatives."""
    generator = np.random.default_rng(0)
    places = generator.integers(size, size=(size // 2, max(2, round(share * size))))
    weights, target = generator.normal(size=places.shape), generator.normal(size=size)
    pairs = generator.integers(size, size=(2, round(share * size**2 / 2)))

    def objective(x: jax.Array) -> jax.Array:
        return jnp.sum(jnp.cosh(x - target)) + jnp.sum((x[pairs[0]] - x[pairs[1]]) ** 2) / (share * size)

    def solve() -> jaxsqp.Result:
        return jaxsqp.minimize(objective, np.zeros(size), eq=balance, bounds=(-0.3, 0.3), method=method)

    def balance(x: jax.Array) -> jax.Array:
        return jnp.sum(weights * jnp.sinh(x)[places], axis=1)

    return best_time(lambda: timed(solve)[1]) if solve().success else np.nan
