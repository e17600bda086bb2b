"""The constraints of a control problem, as `minimize` takes them. Each function takes (plan, start, *args)."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.control.bounds import FREE, Limits, Rows, as_data, only_where, within
from jaxsqp.control.per_step import at_row
from jaxsqp.control.plans import Form, Plan, Start, changes, flat_rows, row
from jaxsqp.control.soft import Soft
from jaxsqp.control.stages import Stages, with_parameters
from jaxsqp.expression.dependence import depends
from jaxsqp.frontend.constraints import Constraint
from jaxsqp.frontend.trees import namespace

# A constant that always holds, for an entry that is left out.
HOLDS = {"eq": 0, "ineq": -1}


@dataclasses.dataclass(frozen=True, eq=False)
class Constraints:
    """`minimize` finds its traces by this object, which is made once for each form of a problem.

    Attributes:
        limits: by the name of each argument that holds bounds.
        soft_rows: masks of the state's lower and upper bounds that are constraints with a slack.
    """

    stages: Stages
    form: Form
    limits: dict[str, Limits]
    soft: Soft
    soft_rows: Rows

    @property
    def first_limited(self) -> int:
        """The first step whose state has bounds. A state that is given may lie outside them."""
        return 0 if any(self.form.free) else 1

    def arguments(self, args: tuple[Any, ...]) -> dict[str, Any]:
        """Those of `minimize`."""
        others = self._soft_state_bounds(args) if "state_bounds" in self.soft.weights else {}
        if "rate_bounds" in self.limits:
            limits = list(map(self.form.control.unravel, self.rate_limits(args)))
            if self.limits["rate_bounds"].follows_args:
                limits = [as_data(side, self.form.dtype) for side in limits]
            others["rate"] = Constraint(self._rates, *limits)
        has_ineq = self.stages.has("ineq") or self.stages.has("final_ineq")
        return {"eq": self._eq, "ineq": self._ineq if has_ineq else None, "constraints": others or ()}

    def rate_limits(self, args: tuple[Any, ...]) -> Rows:
        return self.limits["rate_bounds"].rows(args)

    def hard_rate_limits(self, args: tuple[Any, ...]) -> Rows:
        weights = self.form.control.spread(
            self.soft.weights.get("rate_bounds"), np.inf, self.form.dtype, "soft", "rate"
        )
        return only_where(namespace(weights).isinf(weights)[None], self.rate_limits(args))

    def defects(self, plan: Plan, args: tuple[Any, ...]) -> Any:
        """By how much each state differs from the step that leads to it."""
        return jax.tree.map(jnp.subtract, row(plan["state"], slice(1, None)), self.stages.along("step", plan, args))

    def values(self, group: str, plan: Plan, args: tuple[Any, ...]) -> Any:
        """Those of the user's function of this name, before any slack."""
        if group.startswith("final"):
            return self.stages.final(group, plan, args)
        values = self.stages.along(group, plan, args)

        def left_out(can_change: np.ndarray, rows: Array) -> Array:
            first = jnp.where(can_change, rows[0], HOLDS[group])
            return rows if can_change.all() else jnp.concatenate([first[None], rows[1:]])

        # No plan can mend what the first state alone breaks, and a measurement often does break it.
        return jax.tree.map(left_out, self._can_change_at_first_step(group, plan, args), values)

    def _can_change_at_first_step(self, group: str, plan: Plan, args: tuple[Any, ...]) -> Any:
        state = row(plan["state"], 0)
        given = self.form.given(state)

        def at_first_step(unknown: Plan) -> Any:
            first = jax.tree.map(lambda free, fixed: free if fixed is None else fixed, unknown["state"], given)
            return self.stages.call(group, first, unknown["control"], *with_parameters(unknown, at_row(args, 0)))

        return depends(at_first_step, plan | {"state": state, "control": row(plan["control"], 0), "slack": None})

    def _stated(self, kind: str, plan: Plan, args: tuple[Any, ...]) -> dict[str, Any]:
        groups = {"path": kind, "final": f"final_{kind}"}
        return {
            key: self.soft.eased(group, self.values(group, plan, args), plan)
            for key, group in groups.items()
            if self.stages.has(group)
        }

    def _eq(self, plan: Plan, start: Start, *args: Any) -> dict[str, Any]:
        first = jax.tree.map(lambda x, given: () if given is None else x - given, row(plan["state"], 0), start.state)
        return {"start": first, "step": self.defects(plan, args)} | self._stated("eq", plan, args)

    def _ineq(self, plan: Plan, start: Start, *args: Any) -> dict[str, Any]:
        return self._stated("ineq", plan, args)

    def limited_changes(self, plan: Plan, start: Start, args: tuple[Any, ...]) -> Any:
        """The changes of the control. Without a previous control, the first is a constant that keeps its limits."""
        lower, upper = (side[0] for side in self.rate_limits(args))
        inside = self.form.control.unravel(_between(lower, upper))

        def of_array(rows: Array, constant: Array) -> Array:
            return jnp.concatenate([jnp.where(start.has_previous, rows[0], constant)[None], rows[1:]])

        return jax.tree.map(of_array, changes(plan, start), inside)

    def _rates(self, plan: Plan, start: Start, *args: Any) -> Any:
        return self.soft.eased("rate_bounds", self.limited_changes(plan, start, args), plan)

    def excess(self, plan: Plan, start: Start, args: tuple[Any, ...]) -> dict[str, Any]:
        """For each group, by how much its values are above their limits, or negative, below them; with no slack."""
        found = {group: self.values(group, plan, args) for group in ("eq", "final_eq") if self.stages.has(group)}
        for group in filter(self.stages.has, ("ineq", "final_ineq")):
            found[group] = jax.tree.map(lambda rows: jnp.maximum(rows, 0), self.values(group, plan, args))
        if "rate_bounds" in self.limits:
            rates = flat_rows(self.limited_changes(plan, start, args), self.form.dtype)
            found["rate_bounds"] = self.form.control.unravel(rates - within(rates, *self.rate_limits(args)))
        if "state_bounds" in self.soft.weights:
            states = flat_rows(plan["state"], self.form.dtype)[self.first_limited :]
            found["state_bounds"] = jnp.abs(states - within(states, *self.soft_state_limits(args)))[
                :, self.soft.columns
            ]
        return found

    def soft_state_limits(self, args: tuple[Any, ...]) -> Rows:
        """Those of the steps from `first_limited` on."""
        rows = self.limits["state_bounds"].rows(args)
        return tuple(only_where(mask, rows)[side][self.first_limited :] for side, mask in enumerate(self.soft_rows))

    def _soft_state_bounds(self, args: tuple[Any, ...]) -> dict[str, Constraint]:
        if self.limits["state_bounds"].follows_args:
            # The functions subtract these limits. So one compiled solver serves wherever the infinite ones lie.
            masks = (mask[self.first_limited :] for mask in self.soft_rows)
            limits = tuple(np.where(mask, 0, free) for mask, free in zip(masks, FREE, strict=True))
        else:
            limits = self.soft_state_limits(args)
        lower, upper = map(self.form.state.unravel, limits)
        return {"lower": Constraint(self._raised, lower, None), "upper": Constraint(self._lowered, None, upper)}

    def _raised(self, plan: Plan, start: Start, *args: Any) -> Any:
        return self._moved(plan, args, side=0)

    def _lowered(self, plan: Plan, start: Start, *args: Any) -> Any:
        return self._moved(plan, args, side=1)

    def _moved(self, plan: Plan, args: tuple[Any, ...], side: int) -> Any:
        """The states that have bounds, each moved by its slack away from the lower (0) or the upper (1) bound."""
        inwards, slack = (1, -1)[side], plan["slack"]["state_bounds"]
        places = np.full(self.form.state.size, self.soft.columns.size)
        places[self.soft.columns] = np.arange(self.soft.columns.size)
        states = flat_rows(row(plan["state"], slice(self.first_limited, None)), slack.dtype)
        moved = states + inwards * jnp.pad(slack, ((0, 0), (0, 1)))[:, places]
        if self.limits["state_bounds"].follows_args:
            limit = self.soft_state_limits(args)[side]
            is_free = limit == FREE[side]
            moved = jnp.where(is_free, inwards, moved - jnp.where(is_free, 0, limit))
        return self.form.state.unravel(moved)


def _between(lower: Any, upper: Any) -> Array:
    """A point inside each pair of limits, and off them if they differ."""
    has_lower, has_upper = jnp.isfinite(lower), jnp.isfinite(upper)
    low, high = jnp.where(has_lower, lower, 0), jnp.where(has_upper, upper, 0)
    beside = jnp.where(has_lower, low + jnp.abs(low) + 1, high - jnp.abs(high) - 1)
    return jnp.where(has_lower & has_upper, low / 2 + high / 2, beside)
