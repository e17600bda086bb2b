"""Bounds as the user states them, and as a lower and an upper row for each step.

A pair, one of its sides, or any part of a side may be `PerStep`. A pair or a side may be a function of *args.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsqp.control import checks, per_step
from jaxsqp.control.per_step import PerStep
from jaxsqp.frontend.trees import ARRAYS, Flat, Shapes, lists_as_arrays, namespace
from jaxsqp.jaxpr.types import under_trace
from jaxsqp.messages import label
from jaxsqp.model.assembly import labels_of
from jaxsqp.model.rows import leaves_room

# The lower and the upper limits, each with a flat row for every step.
Rows = tuple[Any, ...]

FREE = (-np.inf, np.inf)
SIDES = ("[0] (lower)", "[1] (upper)")
# What each argument bounds.
OWNERS = {
    "state_bounds": "state",
    "control_bounds": "control",
    "rate_bounds": "control",
    "parameter_bounds": "parameters",
}


def stated(name: str, bounds: Any, horizon: int) -> Any:
    """The argument as a function, or as a pair with its own copies of the arrays."""
    return bounds if _is_function(bounds) else checks.copied(_pair(name, bounds, horizon))


def _is_function(node: Any) -> bool:
    """A state may be a pytree that can be called, such as a network, and so may its bounds."""
    return callable(node) and (isinstance(node, jax.tree_util.Partial) or jax.tree_util.all_leaves([node]))


def _pair(name: str, bounds: Any, horizon: int) -> tuple[Any, Any]:
    if bounds is None:
        return None, None
    sides = bounds.data if isinstance(bounds, PerStep) else bounds
    if not (isinstance(sides, tuple | list) or (isinstance(sides, ARRAYS) and sides.ndim)) or len(sides) != 2:
        raise ValueError(
            f"{name} must be one pair (lower, upper), each None, a scalar, shaped like the {OWNERS[name]}, or PerStep; "
            "or a function of *args that returns such a pair."
        )
    pair = tuple(map(PerStep, sides)) if isinstance(bounds, PerStep) else tuple(sides)
    if name == "parameter_bounds" and per_step.is_in(pair):
        raise ValueError("parameter_bounds cannot be PerStep, since all steps share the parameters. Give one pair.")
    return per_step.with_checked_rows(pair, horizon, name)


def has_function(bounds: Any) -> bool:
    return _is_function(bounds) or any(map(_is_function, bounds))


def at_step(name: str, bounds: Any, args: tuple[Any, ...], step: Any, horizon: int) -> tuple[Any, Any]:
    """The pair of one step, whose number may be traced."""

    def called(part: Any) -> Any:
        try:
            return part(*per_step.at_row(args, step)) if _is_function(part) else part
        except Exception as error:
            error.add_note(f"control.Problem called {name}(*args), with no state, control or parameters.")
            raise

    if has_function(bounds):
        pair = called(bounds) if _is_function(bounds) else tuple(map(called, bounds))
        if pair is None:
            raise TypeError(f"{name} returned None. End it with a `return` of (lower, upper).")
        bounds = _pair(name, pair, horizon)
    return per_step.at_row(bounds, step)


@dataclasses.dataclass(frozen=True, eq=False)
class Limits:
    """One argument's bounds, for known shapes.

    Attributes:
        name: that of the argument.
        bounds: what `stated` gave for it.
        shapes: those of what it bounds, at one step.
    """

    name: str
    bounds: Any
    shapes: Shapes
    dtype: np.dtype
    horizon: int

    @functools.cached_property
    def follows_args(self) -> bool:
        return has_function(self.bounds)

    @functools.cached_property
    def is_known(self) -> bool:
        """Whether they are the same numbers in every solve."""
        return not self.follows_args and namespace(self.bounds) is np

    @property
    def is_constant(self) -> bool:
        """Whether they are also the same at every step."""
        return self.is_known and not per_step.is_in(self.bounds)

    @property
    def steps(self) -> np.ndarray:
        """The step of each row. The parameters have one row, which is the final one."""
        if self.name == "parameter_bounds":
            return np.array([self.horizon])
        return np.arange(self.horizon + (self.name == "state_bounds"))

    def rows(self, args: tuple[Any, ...]) -> Rows:
        """They are NumPy arrays if their values are known now."""
        if self.is_known:
            return self._known_rows
        if under_trace() or not self.follows_args:
            return self._rows(args)
        return jax.device_get((self._jitted_rows if per_step.is_data(args) else self._rows)(args))

    def may_limit(self, args: tuple[Any, ...]) -> Rows:
        """Masks that are False where no solve has a limit. Those of a function are False only where it gives None."""
        if not self.follows_args:
            return tuple(np.isfinite(s) if isinstance(s, np.ndarray) else np.ones(s.shape, bool) for s in self.rows(()))
        zeros = jax.tree.map(lambda leaf: np.zeros(np.shape(leaf)), lists_as_arrays(self._pair(args, 0)))
        return tuple(map(np.isfinite, self._in_every_row(self._flat(zeros))))

    def check(self, args: tuple[Any, ...]) -> None:
        """Raise if they are known to leave no room."""
        lower, upper = self.rows(args)
        if namespace(lower, upper) is not np or (valid := leaves_room(lower, upper)).all():
            return
        step, entry = np.argwhere(~valid)[0]
        where = label(labels_of((OWNERS[self.name], self.shapes)), entry)
        where += "" if (~valid[:, entry]).all() else f" at step {step}"
        raise ValueError(
            f"{self.name} leave no room for {where}: the lower is {lower[step, entry]:g} and the upper "
            f"{upper[step, entry]:g}. Make lower ≤ upper, with None, -inf or inf for a side that is free."
        )

    @functools.cached_property
    def _known_rows(self) -> Rows:
        if self.is_constant:
            return self._rows(())
        rows = [self._flat(self._pair((), step)) for step in self.steps]
        return tuple(map(np.stack, zip(*rows, strict=True)))

    @functools.cached_property
    def _jitted_rows(self) -> Any:
        return jax.jit(self._rows)

    def _rows(self, args: tuple[Any, ...]) -> Rows:
        if not (self.follows_args or per_step.is_in(self.bounds)):
            return self._in_every_row(self._flat(self.bounds))
        return jax.vmap(lambda step: self._flat(self._pair(args, step)))(jnp.asarray(self.steps, jnp.int32))

    def _pair(self, args: tuple[Any, ...], step: Any) -> tuple[Any, Any]:
        return at_step(self.name, self.bounds, args, step, self.horizon)

    def _flat(self, pair: tuple[Any, Any]) -> Rows:
        return tuple(
            self.shapes.spread(side, free, self.dtype, self.name + words, OWNERS[self.name])
            for side, free, words in zip(pair, FREE, SIDES, strict=True)
        )

    def _in_every_row(self, pair: Rows) -> Rows:
        return tuple(namespace(side).broadcast_to(side, (self.steps.size, side.size)) for side in pair)


def only_where(mask: Any, rows: Rows) -> Rows:
    """The limits, with none where the mask is False."""
    return tuple(namespace(mask, side).where(mask, side, free) for side, free in zip(rows, FREE, strict=True))


def as_data(tree: Any, dtype: np.dtype) -> Flat:
    """Limits that `minimize` takes as if they were traced: it neither raises at them nor compiles for their pattern."""
    flat = Shapes.of(tree).spread(tree, np.nan, dtype, "limits", "limits")
    return Flat(flat if under_trace() else jax.device_put(flat))


def within(values: Any, lower: Any, upper: Any) -> Any:
    """The values, moved inside each limit that is finite. So they stay finite, whatever the limits are."""
    xp = namespace(values, lower, upper)
    values = xp.where(xp.isfinite(lower) & (values < lower), lower, values)
    return xp.where(xp.isfinite(upper) & (values > upper), upper, values)
