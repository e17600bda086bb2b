"""How far each variable of a plan may be expected to move, judged from the guess.

The solver's own units come from the derivatives at the guess, variable by variable. A parameter such as the final time
enters every step, and its problem mostly has a cost without curvature and a guess far from any trajectory. The
derivatives there say little: on a straight course nothing depends on the heading. But an entry of the state means the
same at every step, and its guess shows its size.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp.control.plans import Plan, row
from jaxsqp.control.shooting import Shooting
from jaxsqp.control.simulation import without_derivative
from jaxsqp.model.scaling import Ranges
from jaxsqp.tolerances import coarse


def with_ranges(options: dict[str, Any], shooting: Shooting, guess: Plan, args: tuple[Any, ...]) -> dict[str, Any]:
    """The options of `minimize`, with ranges for a cold solve that has parameters and no scale of its own."""
    scale = options.get("scale", "auto")
    is_automatic = isinstance(scale, str) and scale == "auto"
    if shooting.parameters is None or options.get("warm_start") is not None or not is_automatic:
        return options
    return options | {
        "scale": Ranges(without_derivative(_ranges, shooting, options.get("layout", "auto"), (guess,), args))
    }


def _ranges(shooting: Shooting, guess: Plan, args: tuple[Any, ...]) -> Plan:
    """Zero or None stands for one that is not known."""
    guess = shooting.within_bounds(jax.tree.map(_finite, guess), args)
    reached = shooting.stages.along("step", guess, args)
    travel = jax.tree.map(lambda new, old: jnp.abs(new - old).sum(axis=0), reached, row(guess["state"], slice(-1)))
    return dict.fromkeys(guess) | {
        "state": jax.tree.map(_of_states, guess["state"], travel),
        "control": jax.tree.map(lambda rows: jnp.abs(rows).max(axis=0), guess["control"]),
        "parameters": jax.tree.map(jnp.abs, guess["parameters"]),
    }


def _of_states(rows: Array, travel: Array) -> Array:
    """Each entry's range over the guess; if it stays put, its magnitude; and if that is zero, how far its steps go.

    The steps come last, since off a trajectory they may be wild. A travel below 1 may be an accident of the guess.
    """
    spread, magnitude = jnp.ptp(rows, axis=0), jnp.abs(rows).max(axis=0)
    travel = jnp.where(travel > 1, _finite(travel), 0).astype(rows.dtype)
    return jnp.where(spread > coarse(rows) * magnitude, spread, jnp.where(magnitude > 0, magnitude, travel))


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)
