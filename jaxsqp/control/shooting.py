"""Multiple shooting: a control problem as the arguments of `minimize`, whose variables are a plan."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jaxsqp.api.minimize import minimize
from jaxsqp.api.throw import raise_on_failure
from jaxsqp.control import soft as softness
from jaxsqp.control.bounds import Limits, Rows, as_data, only_where, within
from jaxsqp.control.constraints import Constraints
from jaxsqp.control.names import with_names
from jaxsqp.control.objective import Objective
from jaxsqp.control.plans import Form, Plan, Start, repeated, row
from jaxsqp.control.soft import Soft
from jaxsqp.control.stages import Stages
from jaxsqp.frontend.trees import Flat, Shapes, namespace
from jaxsqp.model.assembly import assemble
from jaxsqp.result import Result
from jaxsqp.solver.choice import has_no_hessian


@dataclasses.dataclass(frozen=True, eq=False)
class Shooting:
    """A problem whose shapes are known.

    Attributes:
        limits: by the name of each argument that holds bounds.
        rest: the flat control of the first guess.
        parameters: their first guess, or None.
        has_slack: whether `soft` was given.
    """

    stages: Stages
    form: Form
    limits: dict[str, Limits]
    rest: Any
    parameters: Any
    objective: Objective
    constraints: Constraints
    has_slack: bool

    @classmethod
    def of(cls, stages: Stages, form: Form, limits: dict[str, Limits], rest: Any, parameters: Any) -> "Shooting":
        """The problem with hard limits."""
        hard, no_rows = Soft({}, np.zeros(0, int)), np.zeros((form.horizon + 1, form.state.size), bool)
        constraints = Constraints(stages, form, limits, hard, (no_rows, no_rows))
        return cls(stages, form, limits, rest, parameters, Objective(stages, hard), constraints, has_slack=False)

    def softened(self, stated: dict[str, Any], args: tuple[Any, ...]) -> "Shooting":
        """The same, with slacks for the limits that have these weights."""
        form, weights, soft_rows = self.form, {}, self.constraints.soft_rows
        columns = self.soft.columns
        for group, given in stated.items():
            if group == "state_bounds":
                flat, is_soft = softness.flat_weights(group, given, form.state, form.dtype)
                soft_rows = tuple(mask & is_soft & self._is_unknown for mask in self.limits[group].may_limit(args))
                columns = np.flatnonzero(np.any(soft_rows, axis=(0, 1)))
                weights[group] = flat[columns] if columns.size else None
            else:
                weights[group] = softness.tree_of_weights(group, given, self._shapes_of(group, args), form.dtype)
        soft = Soft({group: each for group, each in weights.items() if jax.tree.leaves(each)}, columns)
        objective = dataclasses.replace(self.objective, soft=soft)
        constraints = dataclasses.replace(self.constraints, soft=soft, soft_rows=soft_rows)
        return dataclasses.replace(self, objective=objective, constraints=constraints, has_slack=True)

    def _shapes_of(self, group: str, args: tuple[Any, ...]) -> Shapes:
        """Those of a group's values at one step."""
        if group == "rate_bounds":
            return self.form.control
        if group.startswith("final"):
            return Shapes.of(jax.eval_shape(lambda plan: self.stages.final(group, plan, args), self._any_plan))
        return Shapes.of(jax.eval_shape(lambda plan: row(self.stages.along(group, plan, args), 0), self._any_plan))

    @property
    def _any_plan(self) -> Plan:
        return self.first_guess(self.form.state.unravel(np.zeros(self.form.state.size, self.form.dtype)))

    @property
    def soft(self) -> Soft:
        return self.constraints.soft

    @property
    def has_rates(self) -> bool:
        """Whether the control before the first matters."""
        return "rate_bounds" in self.limits or self.stages.has("rate_cost")

    @functools.cached_property
    def is_traced(self) -> bool:
        """Traced values belong to the transformation that made them, and nothing that is made from them can be kept."""
        bounds = [each.bounds for each in self.limits.values()]
        return namespace(bounds, self.rest, self.parameters, self.soft.weights) is not np

    @functools.cached_property
    def following_args(self) -> list[Limits]:
        return [each for each in self.limits.values() if each.follows_args]

    def start(self, state: Any, previous: Any = None) -> Start:
        """`previous` is shaped like a control, or None."""
        if not self.has_rates:
            return Start(self.form.given(state))
        zeros = self.form.control.unravel(np.zeros(self.form.control.size, self.form.dtype))
        return Start(self.form.given(state), zeros if previous is None else previous, np.array(previous is not None))

    def first_guess(self, state: Any) -> Plan:
        """The plant stays where it is."""
        others = self._other_guesses() if self.is_traced else self._known_other_guesses
        return {"state": repeated(state, self.form.horizon + 1)} | others

    def _other_guesses(self) -> Plan:
        plan = {"control": repeated(self.form.control.unravel(self.rest), self.form.horizon)}
        if self.parameters is not None:
            plan["parameters"] = self.parameters
        if self.has_slack:
            plan["slack"] = self._like_slack(lambda weights: np.zeros(weights.shape, self.form.dtype))
        return plan

    _known_other_guesses = functools.cached_property(_other_guesses)

    def _like_slack(self, value_of_weight: Any) -> dict[str, Any]:
        return self.soft.like_slack(self.form.horizon, self.constraints.first_limited, value_of_weight)

    def solve(self, guess: Plan, start: Start, args: tuple[Any, ...], throw: bool = False, **options: Any) -> Result:
        first_limited = self.constraints.first_limited
        try:
            result = with_names(minimize(**self.arguments(guess, start, args) | options), first_limited)
        except KeyboardInterrupt as interrupt:
            if hasattr(interrupt, "result"):
                interrupt.result = with_names(interrupt.result, first_limited)
            raise
        return raise_on_failure(result) if throw else result

    def arguments(self, guess: Plan, start: Start, args: tuple[Any, ...]) -> dict[str, Any]:
        """Those of `minimize` that state the problem."""
        bounds: tuple[Any, ...]
        if self.following_args:
            bounds = tuple(as_data(side, self.form.dtype) for side in self.bounds(args))
        else:
            bounds = self.bounds(args) if self.is_traced else self._known_bounds
        statement = {"fun": self.objective.total, "x0": guess, "args": (start, *args), "bounds": bounds}
        return statement | self.constraints.arguments(args)

    def has_second_derivatives(self, guess: Plan, start: Start, args: tuple[Any, ...]) -> bool:
        """Whether JAX can take those of every function."""
        unused: dict[str, Any] = {"has_aux": False, "callback": None, "seeks_sparsity": False}
        return has_no_hessian(assemble(**self.arguments(guess, start, args), **unused).model) is None

    @property
    def _is_unknown(self) -> np.ndarray:
        """Which entries of the states have bounds. An equality holds the others, which may lie outside them."""
        return (np.arange(self.form.horizon + 1) > 0)[:, None] | self.form.free_entries[None]

    def hard_state_limits(self, args: tuple[Any, ...]) -> Rows:
        """The functions are never called outside these."""
        is_hard = ~np.isin(np.arange(self.form.state.size), self.soft.columns)
        return only_where(self._is_unknown & is_hard, self.limits["state_bounds"].rows(args))

    def bounds(self, args: tuple[Any, ...]) -> tuple[Plan, Plan]:
        """The lower and the upper bounds of a plan."""
        form, states, controls = self.form, self.hard_state_limits(args), self.limits["control_bounds"].rows(args)
        lower, upper = (
            {"state": form.state.unravel(state), "control": form.control.unravel(control)}
            for state, control in zip(states, controls, strict=True)
        )
        if form.parameters is not None:
            sides = self.limits["parameter_bounds"].rows(args)
            lower["parameters"], upper["parameters"] = (form.parameters.unravel(side[0]) for side in sides)
        if self.has_slack:
            lower["slack"] = self._like_slack(lambda weights: np.zeros(weights.shape, form.dtype))
            upper["slack"] = self._like_slack(softness.largest_slack)
        return lower, upper

    @functools.cached_property
    def _known_bounds(self) -> tuple[Flat, ...]:
        shapes = Shapes.of(self._any_plan)
        return tuple(Flat(shapes.spread(side, np.nan, self.form.dtype, "bounds", "plan")) for side in self.bounds(()))

    def within_bounds(self, plan: Plan, args: tuple[Any, ...]) -> Plan:
        return jax.tree.map(within, plan, *self.bounds(args))
