"""Bringing a plan to a measurement that it no longer fits, as after a jump of the state or an angle that wrapped.

A solve linearises the plant along the plan, so it mends a small gap between the plan and the measurement.
Over a large gap that linearisation is wrong. There are then two other guesses, with the same controls:

    simulated:  x₀ = measurement,  xₖ₊₁ = step(xₖ, uₖ)
    moved:      xₖ = planned xₖ + gap

The simulation keeps the dynamics, but an unstable plant runs away in it. The moved plan keeps them if the plant is
the same on both sides of the gap, as it is after a whole turn. If neither serves, the plan stays as it is.

Each test compares an entry of the state only with itself, or a cost with a cost, and only through differences. So none
depends on the units or the origin of the state.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jaxsqp.api.batch import batch
from jaxsqp.arrays import all_finite, when
from jaxsqp.control.per_step import at_row
from jaxsqp.control.shooting import Plan, Shooting, row
from jaxsqp.execution.layout import lay_out
from jaxsqp.frontend.trees import ravel
from jaxsqp.jaxpr.edit import hoist
from jaxsqp.jaxpr.types import is_traced, under_trace
from jaxsqp.tolerances import epsilon

# The share of the gap at which the model is sampled between its ends. A half would be a whole number of turns for every
# second gap that is. This is the golden section, whose multiples stay furthest from whole numbers.
PART = (3 - 5**0.5) / 2
# A gap that an integrator adds up grows in proportion to time, so it doubles from the middle of the horizon to its end.
# Anything faster counts as running away.
GROWTH = 2.0
# One change clearly exceeds another if it is this many times as large. Any factor well above 1 would do: in a linear
# plant with a convex cost, a part of the gap changes at most PART times as much as the whole does.
MARGIN = 2.0
# A step of RK4 adds to the state four times, and each of its substeps rounds again. This allows for sixteen substeps.
ROUNDINGS = 64


def refitted(shooting: Shooting, layout: str, plan: Plan, state: Any, args: tuple[Any, ...]) -> Plan:
    """The plan, with states that fit the measured one. A guess has no derivative."""
    refit = _Refit(shooting, layout).states
    if under_trace():
        return plan | {"state": refit(plan, state, args)}
    # `batch` keeps its trace, even if args holds integers or objects that `jit` could not take.
    states = batch(refit, (None, 0, None))(plan, jax.tree.map(lambda leaf: leaf[None], state), args)
    return plan | {"state": row(states, 0)}


@dataclasses.dataclass(frozen=True)
class _Refit:
    """`batch` finds its trace by this object, which is equal for equal problems."""

    shooting: Shooting
    layout: str

    def states(self, plan: Plan, state: Any, args: tuple[Any, ...]) -> Any:
        def run(plan: Plan, state: Any) -> Any:
            dtype = self.shooting.rest.dtype
            planned = jax.vmap(lambda each: ravel(each, dtype))(plan["state"])
            guesses = _Guesses(self.shooting, plan, args, planned, ravel(state, dtype))
            return self.shooting.state.unravel(when(guesses.may_have_jumped(), lambda _: guesses.best(), planned))

        # Whatever the functions close over becomes an input too, so that its derivative can be stopped.
        jaxpr, shapes = jax.make_jaxpr(run, return_shape=True)(plan, state)
        jaxpr, constants = hoist(jaxpr, is_traced)
        inputs = lax.stop_gradient([*constants, *jax.tree.leaves((plan, state))])
        states = lay_out(core.jaxpr_as_fun(jaxpr), self.layout)(*inputs)
        return jax.tree.unflatten(jax.tree.structure(shapes), states)


class _Values(NamedTuple):
    """The cost of a guess, and by how much each of its states differs from the step that leads to it."""

    cost: Array
    defects: Array


@dataclasses.dataclass(frozen=True, eq=False)
class _Guesses:
    """The states of a guess are an array, with a flat state in each row."""

    shooting: Shooting
    plan: Plan
    args: tuple[Any, ...]
    planned: Array
    measured: Array

    @property
    def gap(self) -> Array:
        return self.measured - self.planned[0]

    @property
    def travel(self) -> Array:
        """How far each entry ranges over the plan."""
        return jnp.ptp(self.planned, axis=0)

    def may_have_jumped(self) -> Array:
        """Whether some entry is further from its plan than it moves in any step of that plan. This costs little."""
        longest_move = _largest(jnp.diff(self.planned, axis=0))
        return jnp.any(jnp.abs(self.gap) > longest_move) & all_finite(self.gap)

    def best(self) -> Array:
        simulated, is_finite = self._simulated()
        partly_simulated = self.planned + PART * (simulated - self.planned)
        partly_moved, moved = self.planned + PART * self.gap, self.planned + self.gap
        # One loop, so that the functions are compiled once for all.
        values = lax.map(self._evaluate, jnp.stack([self.planned, partly_moved, moved, partly_simulated, simulated]))
        changes = jax.tree.map(lambda leaf: leaf - leaf[0], values)
        of_part, of_moving, of_partly_simulating, of_simulating = (row(changes, k) for k in range(1, 5))

        # If a part of the gap changes the model more than the whole does, the model has come round again.
        has_wrapped = jnp.any(_largest(of_part.defects) > MARGIN * _largest(of_moving.defects) + self._rounding(moved))
        has_wrapped |= of_part.cost > MARGIN * jnp.abs(of_moving.cost)
        has_wrapped &= all_finite(*of_moving)
        # Noise is about as large as the moves by which the plan undoes the last noise. A jump is larger.
        has_jumped = has_wrapped | jnp.any(jnp.abs(self.gap) > MARGIN * self.travel)

        # A plant may fall over early and then stay put, as a pendulum does. Only the cost shows that, and only a
        # nonlinear plant can do it.
        bends = _largest(of_partly_simulating.defects - PART * of_simulating.defects)
        is_linear = jnp.all(bends <= self._rounding(simulated))
        stays_up = is_linear | (of_simulating.cost <= MARGIN * jnp.abs(of_moving.cost))
        can_simulate = is_finite & jnp.isfinite(of_simulating.cost) & self._keeps_near(simulated) & stays_up
        return jnp.where(has_jumped & can_simulate, simulated, jnp.where(has_wrapped, moved, self.planned))

    def _simulated(self) -> tuple[Array, Array]:
        """The states that the plan's controls lead to from the measurement, and whether all of them were finite."""
        shooting = self.shooting

        def advance(flat: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
            state, control = shooting.state.unravel(flat), row(self.plan["control"], k)
            following = ravel(shooting.stages.call("step", state, control, *at_row(self.args, k)), flat.dtype)
            # The functions must not see NaN, which might keep a loop in them running.
            is_finite = all_finite(following)
            following = self._within_limits(jnp.where(is_finite, following, flat))
            return following, (following, is_finite)

        states, are_finite = lax.scan(advance, self.measured, jnp.arange(shooting.horizon))[1]
        return jnp.concatenate([self.measured[None], states]), are_finite.all()

    def _keeps_near(self, simulated: Array) -> Array:
        """Whether the distance from the plan grows no faster than time, apart from what the plan itself travels."""
        distances, middle = simulated - self.planned, (self.shooting.horizon + 1) // 2
        allowed = GROWTH * _largest(distances[: middle + 1]) + self.travel + self._rounding(simulated)
        return jnp.all(_largest(distances) <= allowed)

    def _rounding(self, states: Array) -> Array:
        """For each entry, the error that rounding may leave in a difference between this guess and the plan."""
        return ROUNDINGS * epsilon(states) * jnp.maximum(_largest(states), _largest(self.planned))

    def _evaluate(self, states: Array) -> _Values:
        # The first state has no limits.
        states = jnp.concatenate([states[:1], self._within_limits(states[1:])])
        plan = self.plan | {"state": self.shooting.state.unravel(states)}
        reached = jax.vmap(lambda each: ravel(each, states.dtype))(self.shooting.along("step", plan, self.args))
        return _Values(self.shooting.objective(plan, None, *self.args).astype(states.dtype), states[1:] - reached)

    def _within_limits(self, states: Array) -> Array:
        """The functions are never called outside hard limits."""
        return jnp.clip(states, *self.shooting.state_limits) if self.shooting.soft is None else states


def _largest(rows: Array) -> Array:
    """The largest magnitude of each entry of the state, over the steps."""
    return jnp.abs(rows).max(axis=0)
