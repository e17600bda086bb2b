"""Moving a plan and its multipliers one step on, for a controller's next solve."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxsqp.control.plans import Plan
from jaxsqp.result import WarmStart


def _shifted(tree: Any) -> Any:
    """Every row moved one step earlier, and the last one repeated."""
    return jax.tree.map(lambda leaf: jnp.concatenate([leaf[1:], leaf[-1:]]), tree)


def _all_but_final(groups: dict[str, Any]) -> dict[str, Any]:
    """What belongs to the final constraints stays."""
    return {key: part if "final" in key else _shifted(part) for key, part in groups.items()}


def shifted_plan(plan: Plan) -> Plan:
    """A plan, or the multipliers of its bounds. The parameters stay."""
    shifted = plan | {key: _shifted(plan[key]) for key in ("state", "control")}
    return shifted | {"slack": _all_but_final(plan["slack"])} if "slack" in plan else shifted


def shifted_warm_start(warm_start: Any) -> WarmStart:
    eq, ineq, constraints, *bounds = warm_start.multipliers
    lower, upper = map(shifted_plan, bounds)

    # A first state that is given has no bounds, so its equality takes over their multipliers. An array of it that is
    # free has () for an equality, and keeps them.
    def of_start(step: Any, low: Any, high: Any, old: Any) -> Any:
        return old if isinstance(old, tuple) else step[0] + high[0] - low[0]

    def of_bound(rows: Any, start: Any) -> Any:
        return rows if isinstance(start, tuple) else jnp.concatenate([jnp.zeros_like(rows[:1]), rows[1:]])

    start = jax.tree.map(of_start, eq["step"], lower["state"], upper["state"], eq["start"])
    multipliers = warm_start.multipliers._replace(
        eq=_all_but_final({key: part for key, part in eq.items() if key != "start"}) | {"start": start},
        ineq=ineq and _all_but_final(ineq),
        constraints=_shifted(constraints),
        lower=lower | {"state": jax.tree.map(of_bound, lower["state"], start)},
        upper=upper | {"state": jax.tree.map(of_bound, upper["state"], start)},
    )
    return warm_start._replace(multipliers=multipliers)
