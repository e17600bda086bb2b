"""Multiple shooting: a control problem as the arguments of `minimize`.

The variables are a *plan*: every state and every control along the horizon, and with soft limits their slacks.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.api.minimize import minimize
from jaxsqp.api.throw import raise_on_failure
from jaxsqp.control import checks
from jaxsqp.control.per_step import along, at_row
from jaxsqp.expression.dependence import depends
from jaxsqp.frontend.constraints import Constraint
from jaxsqp.frontend.trees import Flat, Shapes, lists_as_arrays, namespace, ravel
from jaxsqp.messages import Labels
from jaxsqp.result import Result

Plan = dict[str, Any]
Function = Callable[..., Any]

# What a message calls each group of constraints, and the step of its first row if it has one for every step.
_NAMES: dict[str, tuple[Any, ...]] = {
    "eq['start']": ("the initial condition on state", 0),
    "eq['step']": ("the dynamics of state", 0),
    "eq['final']": ("final_eq",),
    "ineq['path']": ("ineq", 0),
    "ineq['final']": ("final_ineq",),
    "constraints['lower']": ("the lower limit of state", 1),
    "constraints['upper']": ("the upper limit of state", 1),
}


class Stages(NamedTuple):
    """The user's functions."""

    step: Function
    cost: Function
    final_cost: Function | None
    ineq: Function | None
    final_eq: Function | None
    final_ineq: Function | None

    def call(self, name: str, *inputs: Any) -> Any:
        """One of them, with its output checked."""
        try:
            output = getattr(self, name)(*inputs)
        except Exception as error:
            shapes = [jax.tree.map(np.shape, part) for part in inputs[: 1 if name.startswith("final") else 2]]
            call = "state, *args" if len(shapes) == 1 else "state, control, *args"
            control = f" and a control of shape {shapes[1]}, which the argument control can set" if shapes[1:] else ""
            error.add_note(f"control.Problem called {name}({call}), with a state of shape {shapes[0]}{control}.")
            raise
        if output is None:
            raise TypeError(f"{name} returned None. End it with a `return` of its value.")
        if name == "step":
            return checks.like_state(name, output, inputs[0])
        output = lists_as_arrays(output)
        if any(jnp.issubdtype(jnp.result_type(leaf), bool) for leaf in jax.tree.leaves(output)):
            raise TypeError(f"{name} returned a comparison. Return the difference: write a ≤ b, or a = b, as a - b.")
        if not name.endswith("cost"):
            return jax.tree.map(jnp.asarray, output)
        if Shapes.of(output).size != 1:
            shape = jax.tree.map(np.shape, output)
            raise ValueError(f"{name} must return a scalar, but returned shape {shape}. Reduce it, say with jnp.sum.")
        return jnp.reshape(jax.tree.leaves(output)[0], ())


def row(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def repeated(tree: Any, count: int) -> Any:
    """So many rows that each equal the pytree."""
    return jax.tree.map(lambda leaf: namespace(leaf).broadcast_to(leaf, (count, *leaf.shape)), tree)


@dataclasses.dataclass(frozen=True, eq=False)
class Shooting:
    """A problem whose shapes are known. Its functions take (plan, start, *args).

    Attributes:
        state_limits, control_limits: the flat lower and upper limits of one step.
        rest: the control of the first guess.
        soft: the weight of the slacks, or None for hard limits.
        slack: their starting values, which are zeros.
    """

    stages: Stages
    horizon: int
    state: Shapes
    control: Shapes
    state_limits: tuple[Any, Any]
    control_limits: tuple[Any, Any]
    rest: Any
    soft: Any
    slack: dict[str, Any] | None = None

    def with_slack(self, args: tuple[Any, ...]) -> "Shooting":
        """The same with a slack for each inequality and each bounded state, and two for each final equality."""
        dtype = self.rest.dtype
        plan = self.first_guess(self.state.unravel(self.state.spread(0, 0, dtype, "state", "state")))
        eq, ineq = jax.eval_shape(lambda plan: (self._final("final_eq", plan, args), self._limits(plan, args)), plan)
        bounded = jax.ShapeDtypeStruct((self.horizon, self._bounded.size), dtype) if self._bounded.size else None
        parts = {"state_bounds": bounded, "ineq": ineq.get("path"), "final_ineq": ineq.get("final")}
        parts["final_eq"] = None if eq is None else {"above": eq, "below": eq}
        slack = {name: part for name, part in parts.items() if part is not None}
        return dataclasses.replace(self, slack=jax.tree.map(lambda leaf: np.zeros(leaf.shape, dtype), slack))

    def first_guess(self, state: Any) -> Plan:
        """The plant stays where it is."""
        is_known = isinstance(self.rest, np.ndarray)
        control = self._known_resting_controls if is_known else self._resting_controls()
        plan = {"state": repeated(state, self.horizon + 1), "control": control}
        return plan if self.slack is None else plan | {"slack": self.slack}

    def _resting_controls(self) -> Any:
        return repeated(self.control.unravel(self.rest), self.horizon)

    # Traced ones cannot be kept.
    _known_resting_controls = functools.cached_property(_resting_controls)

    def solve(self, guess: Plan, state: Any, args: tuple[Any, ...], throw: bool = False, **options: Any) -> Result:
        try:
            result = _with_names(minimize(**self.arguments(guess, state, args), **options))
        except KeyboardInterrupt as interrupt:
            if hasattr(interrupt, "result"):
                interrupt.result = _with_names(interrupt.result)
            raise
        return raise_on_failure(result) if throw else result

    def arguments(self, guess: Plan, state: Any, args: tuple[Any, ...]) -> dict[str, Any]:
        """Those of `minimize` that state the problem."""
        return {"fun": self.objective, "x0": guess, "args": (state, *args), **self._statement}

    @property
    def _statement(self) -> dict[str, Any]:
        has_ineq = self.stages.ineq is not None or self.stages.final_ineq is not None
        constraints: Any = ()
        if self.slack and "state_bounds" in self.slack:
            lower, upper = (repeated(self.state.unravel(side), self.horizon) for side in self.state_limits)
            constraints = {
                "lower": Constraint(self._raised, lower, None),
                "upper": Constraint(self._lowered, None, upper),
            }
        bounds = self._known_bounds or self._bounds()
        return {"eq": self._eq, "ineq": self._ineq if has_ineq else None, "bounds": bounds, "constraints": constraints}

    @functools.cached_property
    def _known_bounds(self) -> tuple[Flat, ...] | None:
        """Traced ones belong to the transformation that made them, and cannot be kept."""
        if namespace(self.state_limits, self.control_limits) is not np:
            return None
        shapes, dtype = Shapes.of(self.first_guess(self.state.unravel(self.state_limits[0]))), self.rest.dtype
        return tuple(Flat(shapes.spread(side, np.nan, dtype, "bounds", "the plan")) for side in self._bounds())

    def _bounds(self) -> tuple[Plan, ...]:
        def side(state: Any, control: Any, free: float) -> Plan:
            # An equality holds the first state, which may lie outside its limits.
            is_limited = (np.arange(self.horizon + 1) > 0) & (self.soft is None)
            states = namespace(state).where(is_limited[:, None], state[None], free)
            plan = {
                "state": self.state.unravel(states),
                "control": self.control.unravel(repeated(control, self.horizon)),
            }
            return plan if self.slack is None else plan | {"slack": max(free, 0.0)}

        return tuple(map(side, self.state_limits, self.control_limits, (-np.inf, np.inf)))

    def along(self, name: str, plan: Plan, args: tuple[Any, ...]) -> Any:
        return along(functools.partial(self.stages.call, name), plan["state"], plan["control"], args)

    def _final(self, name: str, plan: Plan, args: tuple[Any, ...]) -> Any:
        given = getattr(self.stages, name) is not None
        return self.stages.call(name, row(plan["state"], -1), *at_row(args, -1)) if given else None

    def objective(self, plan: Plan, start: Any, *args: Any) -> Array:
        total, final = self.along("cost", plan, args).sum(), self._final("final_cost", plan, args)
        total = total if final is None else total + final
        return total + self.soft * sum(map(jnp.sum, jax.tree.leaves(plan["slack"]))) if self.slack else total

    def _eq(self, plan: Plan, start: Any, *args: Any) -> dict[str, Any]:
        values = {
            "start": _minus(row(plan["state"], 0), start),
            "step": _minus(row(plan["state"], slice(1, None)), self.along("step", plan, args)),
        }
        if (final := self._final("final_eq", plan, args)) is not None:
            slack = None if self.slack is None else plan["slack"]["final_eq"]
            values["final"] = final if slack is None else _minus(final, _minus(slack["above"], slack["below"]))
        return values

    def _limits(self, plan: Plan, args: tuple[Any, ...]) -> dict[str, Any]:
        values = {} if self.stages.ineq is None else {"path": self.along("ineq", plan, args)}
        final = self._final("final_ineq", plan, args)
        return values if final is None else values | {"final": final}

    def _ineq(self, plan: Plan, start: Any, *args: Any) -> dict[str, Any]:
        values = self._limits(plan, args)
        if self.slack is not None:
            slack = plan["slack"]
            values = {
                key: _minus(part, slack["ineq" if key == "path" else "final_ineq"]) for key, part in values.items()
            }
        if "path" in values:
            # No control can mend what the first state alone breaks, and a measurement often does break it.
            state, control, data = row(plan["state"], 0), row(plan["control"], 0), at_row(args, 0)
            masks = depends(lambda control: self.stages.call("ineq", state, control, *data), control)
            values["path"] = jax.tree.map(_first_row_only_where, masks, values["path"])
        return values

    @functools.cached_property
    def _bounded(self) -> np.ndarray:
        """The entries of the flat state that may have a limit."""
        masks = [
            np.isfinite(side) if isinstance(side, np.ndarray) else np.ones(side.shape) for side in self.state_limits
        ]
        return np.flatnonzero(np.logical_or(*masks))

    def _moved(self, plan: Plan, sign: int) -> Any:
        """The states after the first, each moved by its slack."""

        def move(state: Any, slack: Array) -> Any:
            flat = ravel(state, slack.dtype)
            places = np.full(flat.size, slack.size)
            places[self._bounded] = np.arange(slack.size)
            return self.state.unravel(flat + sign * jnp.pad(slack, (0, 1))[places])

        return jax.vmap(move)(row(plan["state"], slice(1, None)), plan["slack"]["state_bounds"])

    def _raised(self, plan: Plan, *_: Any) -> Any:
        return self._moved(plan, 1)

    def _lowered(self, plan: Plan, *_: Any) -> Any:
        return self._moved(plan, -1)


def _minus(first: Any, second: Any) -> Any:
    return jax.tree.map(jnp.subtract, first, second)


def _first_row_only_where(mask: np.ndarray, values: Array) -> Array:
    """The values, with a constant that always holds in place of the rest of their first row."""
    return values if mask.all() else jnp.concatenate([jnp.where(mask, values[0], -1)[None], values[1:]])


def _with_names(result: Result) -> Result:
    """The result, with the names that a control problem has for its constraints."""
    return dataclasses.replace(result, _labels=_renamed(result._labels))


@functools.lru_cache(maxsize=256)
def _renamed(labels: Labels) -> Labels:
    def rename(path: str, shape: tuple[int, ...]) -> Any:
        group = next(group for group in _NAMES if path.startswith(group))
        name, *first_step = _NAMES[group]
        return name + path.removeprefix(group), (1, *shape) if group == "eq['start']" else shape, *first_step

    return tuple(rename(*label) for label in labels)
