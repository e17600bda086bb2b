"""The user's functions, each of which describes one step, and their values along a plan."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsqp.control import checks, per_step
from jaxsqp.control.plans import Plan, row
from jaxsqp.frontend.trees import Shapes, lists_as_arrays

Function = Callable[..., Any]

# What each function takes before the parameters and *args.
INPUTS = {
    "step": ("state", "control"),
    "cost": ("state", "control"),
    "final_cost": ("state",),
    "rate_cost": ("change",),
    "eq": ("state", "control"),
    "ineq": ("state", "control"),
    "final_eq": ("state",),
    "final_ineq": ("state",),
}


class Stages(NamedTuple):
    """The user's functions, and whether each takes the parameters."""

    step: Function
    cost: Function
    final_cost: Function | None
    rate_cost: Function | None
    eq: Function | None
    ineq: Function | None
    final_eq: Function | None
    final_ineq: Function | None
    has_parameters: bool

    def has(self, name: str) -> bool:
        return getattr(self, name) is not None

    def check(self) -> None:
        for name in INPUTS:
            if self.has(name) or name in ("step", "cost"):
                checks.function(name, getattr(self, name), self._signature(name))

    def _signature(self, name: str) -> str:
        return ", ".join([*INPUTS[name], *["parameters"] * self.has_parameters, "*args"])

    def call(self, name: str, *inputs: Any) -> Any:
        """One of them, with its output checked."""
        try:
            output = getattr(self, name)(*inputs)
        except Exception as error:
            shapes = [jax.tree.map(np.shape, part) for part in inputs[: len(INPUTS[name])]]
            first = f"a {INPUTS[name][0]} of shape {shapes[0]}"
            control = f" and a control of shape {shapes[1]}, which the argument control can set" if shapes[1:] else ""
            error.add_note(f"control.Problem called {name}({self._signature(name)}), with {first}{control}.")
            if INPUTS[name][0] == "state" and any(leaf is None for leaf in _with_nones(inputs[0])):
                error.add_note("A part of the state that is None is free only if guess['state'] gives its rows.")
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

    def along(self, name: str, plan: Plan, args: tuple[Any, ...], inputs: tuple[Any, ...] = ()) -> Any:
        """Its value at every step. `inputs` have a row for each, and replace the states and the controls."""
        inputs = inputs or (plan["state"], plan["control"])
        return per_step.along(functools.partial(self.call, name), inputs, with_parameters(plan, args))

    def final(self, name: str, plan: Plan, args: tuple[Any, ...]) -> Any:
        """Its value at the last state."""
        return self.call(name, row(plan["state"], -1), *with_parameters(plan, per_step.at_row(args, -1)))


def with_parameters(plan: Plan, args: tuple[Any, ...]) -> tuple[Any, ...]:
    """What every function takes last."""
    return (plan["parameters"], *args) if "parameters" in plan else args


def _with_nones(tree: Any) -> list[Any]:
    return jax.tree.leaves(tree, is_leaf=lambda node: node is None)
