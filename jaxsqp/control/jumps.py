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

from jaxsqp.arrays import all_finite, when
from jaxsqp.control.bounds import within
from jaxsqp.control.plans import Plan, flat_rows, row
from jaxsqp.control.shooting import Shooting
from jaxsqp.control.simulation import ROUNDINGS, simulate, without_derivative
from jaxsqp.frontend.trees import ravel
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


def refitted(shooting: Shooting, layout: str, plan: Plan, state: Any, args: tuple[Any, ...]) -> Plan:
    """The plan, with states that fit the measured one. A guess has no derivative."""
    return plan | {"state": without_derivative(_refitted_states, shooting, layout, (plan, state), args)}


def _refitted_states(shooting: Shooting, plan: Plan, state: Any, args: tuple[Any, ...]) -> Any:
    form = shooting.form
    planned = flat_rows(plan["state"], form.dtype)
    guesses = _Guesses(shooting, shooting.within_bounds(plan, args), args, planned, ravel(state, form.dtype))
    return form.state.unravel(when(guesses.may_have_jumped(), lambda _: guesses.best(), planned))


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
        simulated, is_finite = simulate(self.shooting, self.plan, self.measured, self.args)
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

    def _keeps_near(self, simulated: Array) -> Array:
        """Whether the distance from the plan grows no faster than time, apart from what the plan itself travels."""
        distances, middle = simulated - self.planned, (self.shooting.form.horizon + 1) // 2
        allowed = GROWTH * _largest(distances[: middle + 1]) + self.travel + self._rounding(simulated)
        return jnp.all(_largest(distances) <= allowed)

    def _rounding(self, states: Array) -> Array:
        """For each entry, the error that rounding may leave in a difference between this guess and the plan."""
        return ROUNDINGS * epsilon(states) * jnp.maximum(_largest(states), _largest(self.planned))

    def _evaluate(self, states: Array) -> _Values:
        shooting = self.shooting
        plan = self.plan | {
            "state": shooting.form.state.unravel(within(states, *shooting.hard_state_limits(self.args)))
        }
        # The guesses have the same controls, so the previous one would add the same to each cost.
        cost = shooting.objective.total(plan, shooting.start(row(plan["state"], 0)), *self.args)
        defects = flat_rows(shooting.constraints.defects(plan, self.args), states.dtype)
        return _Values(cost.astype(states.dtype), defects)


def _largest(rows: Array) -> Array:
    """The largest magnitude of each entry of the state, over the steps."""
    return jnp.abs(rows).max(axis=0)
