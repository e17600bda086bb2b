"""A dual active-set method for dense quadratic programs, after Goldfarb and Idnani (1983).

It starts from the minimiser on a given working set and moves the multipliers, never out of their
intervals, until no constraint is violated. An elastic row is one whose interval is finite, so
elasticity needs no extra variables.
"""

from typing import NamedTuple

import chex
import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.arrays import argmax, gather, norm_inf, one_hot, pick, when
from jaxsqp.linalg.matrices import Matrix, dense, nonzeros
from jaxsqp.qp.active_set import basis
from jaxsqp.qp.active_set.limits import Limits, limits_of
from jaxsqp.qp.program import ACTIVE, SATURATED, Program, Response, Solution
from jaxsqp.tolerances import epsilon

SETTLED = 1e-2


class Working(NamedTuple):
    """The basis, and which constraint holds which of its columns."""

    columns: Array
    owner: Array
    slot: Array

    @property
    def free(self) -> Array:
        return self.owner < 0

    @property
    def active(self) -> Array:
        return self.slot >= 0

    def by_constraint(self, by_slot: Array) -> Array:
        return jnp.where(self.active, gather(by_slot, jnp.maximum(self.slot, 0)), 0)

    def add(self, index: Array, way: basis.Approach) -> "Working":
        columns, slot = basis.hold(self.columns, self.free, way)
        owner = jnp.where(one_hot(slot, self.owner.size), index, self.owner)
        return Working(columns, owner, jnp.where(one_hot(index, self.slot.size), slot, self.slot))


class Curvature(NamedTuple):
    """The Hessian, the sums of its absolute rows, and the multiple of the identity that is added to it."""

    hessian: Matrix
    row_sums: Array
    shift: Array

    def __matmul__(self, vector: Array) -> Array:
        return self.hessian @ vector + self.shift * vector


class DualState(NamedTuple):
    """The solution so far.

    Attributes:
        added: the curvature that has been added along each constraint's normal.
        gradient: with the terms that centre all added curvature.
        excused: the violation that counts as none.
    """

    working: Working
    added: Array
    gradient: Array
    step: Array
    multipliers: Array
    side: Array
    excused: Array
    convexified: Array
    pivots_left: Array


def solve(program: Program, working_set: Array | None = None) -> Solution:
    """Solve the program, starting from `working_set`, or else from the equalities alone."""
    limits = limits_of(program)
    (m, n), count = limits.rows.shape, limits.low.size
    chex.assert_shape([program.hessian, program.gradient, program.constraints], [(n, n), (n,), (m,)])
    dtype = program.gradient.dtype
    codes = jnp.zeros(count, jnp.int32) if working_set is None or not working_set.size else working_set
    side = jnp.where(codes < 0, -1, 1).astype(dtype)
    reachable = jnp.isfinite(jnp.where(side > 0, limits.high, limits.low))
    saturated = (jnp.abs(codes) == SATURATED) & jnp.isfinite(limits.penalty) & reachable
    wanted = (((codes != 0) & reachable) | (limits.low == limits.high)) & ~saturated
    multipliers = jnp.where(saturated, side * limits.penalty, 0)

    radius = jnp.asarray(program.radius, dtype)
    working = _factorise(limits, wanted, program.dependence)
    limits = limits._replace(looseness=jnp.where(wanted & ~working.active, program.dependence, 0).astype(dtype))
    force = program.gradient + multipliers[:m] @ limits.rows
    row_sums = jnp.abs(nonzeros(program.hessian)).sum(axis=1)
    columns, shift, negative_direction, _ = basis.conjugate(
        working.columns, working.free, program.hessian, row_sums, force, radius
    )
    curvature = Curvature(program.hessian, row_sums, shift)
    budget = jnp.int32(10 + 5 * (n + count))
    start = DualState(
        working._replace(columns=columns),
        jnp.zeros(count, dtype),
        program.gradient,
        jnp.zeros(n, dtype),
        multipliers,
        side,
        limits.rounding,
        shift > 0,
        budget,
    )
    solution = _solution(limits, _optimise(program, limits, curvature, start, radius), negative_direction)
    return solution._replace(working_set=solution.working_set[: m if program.lower is None else count])


def _factorise(limits: Limits, wanted: Array, dependence: Array | float) -> Working:
    m, n = limits.rows.shape
    fixed = wanted[m:] if limits.has_bounds else jnp.zeros(n, bool)
    columns, owner = basis.eliminate(dense(limits.rows), wanted[:m], fixed, dependence)
    slots = lax.iota(jnp.int32, n)
    slot = jnp.max(jnp.where(owner == lax.iota(jnp.int32, m)[:, None], slots, -1), axis=1)
    return Working(columns, owner, jnp.concatenate([slot, jnp.where(owner >= m, slots, -1)])[: wanted.size])


def _settle(limits: Limits, curvature: Curvature, iterate: DualState) -> DualState:
    """Move to the minimiser on the working set. From a point already there, this is iterative refinement."""
    working = iterate.working
    error = jnp.where(iterate.side > 0, limits.high, limits.low) - limits.values(iterate.step)
    step = iterate.step + working.columns @ jnp.where(working.free, 0, gather(error, jnp.maximum(working.owner, 0)))
    fixed = jnp.where(working.active, 0, iterate.multipliers)
    forces = limits.combine(fixed + iterate.added * limits.values(step))
    slopes = (curvature @ step + iterate.gradient + forces) @ working.columns
    step -= working.columns @ jnp.where(working.free, slopes, 0)
    return iterate._replace(step=step, multipliers=fixed - working.by_constraint(slopes))


class Choice(NamedTuple):
    """The next constraint to work on. An active one has a multiplier outside its interval.

    `errors` is how far each active constraint is from its limit, by rounding.
    """

    number: Array
    gap: Array
    errors: Array
    needed: Array


def _choose(limits: Limits, iterate: DualState, least_multipliers: bool) -> Choice:
    u, values, eps = iterate.multipliers, limits.values(iterate.step), epsilon(iterate.step)
    above = jnp.where(u < limits.penalty, values - jnp.where(u < 0, limits.low, limits.high), 0)
    below = jnp.where(u > -limits.penalty, values - jnp.where(u > 0, limits.high, limits.low), 0)
    gap = jnp.maximum(above, 0) + jnp.minimum(below, 0)
    active = iterate.working.active
    distances = jnp.abs(values - jnp.where(jnp.where(active, iterate.side, u) > 0, limits.high, limits.low))
    errors = jnp.where(active, distances, 0)
    allowed = iterate.excused + (limits.looseness + 16 * eps) * norm_inf(iterate.step)
    needless = least_multipliers & ~active & (u != 0) & (distances <= allowed + norm_inf(errors))
    gap = jnp.where(needless, -jnp.sign(u) * jnp.finfo(u.dtype).tiny ** 0.5, gap)
    violation = jnp.abs(gap) - allowed
    # A multiplier caught between the ends of its interval must finish its move before any other starts.
    entering = (u != 0) & (jnp.abs(u) < limits.penalty)
    least, most = limits.interval(iterate.side)
    excess = jnp.maximum(u - most, least - u) - 16 * eps * norm_inf(u)
    urgent = jnp.where(active, excess, jnp.where(entering | needless, jnp.inf, 0))
    score = jnp.where((urgent > 0).any(), urgent, jnp.where(active, 0, violation))
    index = argmax(score)
    return Choice(index, pick(gap, index), errors, (pick(score, index) > 0) & (iterate.pivots_left > 0))


def _optimise(program: Program, limits: Limits, curvature: Curvature, start: DualState, radius: Array) -> DualState:
    """Pivot to the solution; if that changed anything, refine it and check it once more."""

    def pivot(carry: tuple[DualState, Choice]) -> tuple[DualState, Choice]:
        iterate = _pivot(limits, curvature, *carry, radius)
        return iterate, _choose(limits, iterate, program.least_multipliers)

    def sweep(carry: tuple[DualState, Array, Array]) -> tuple[DualState, Array, Array]:
        previous, refinements, proximal_iterations = carry
        settled = _settle(limits, curvature, previous)
        first = _choose(limits, settled, program.least_multipliers)
        iterate, _ = lax.while_loop(lambda inner: inner[1].needed, pivot, (settled, first))
        length = norm_inf(iterate.step)
        moving = norm_inf(iterate.step - previous.step) > SETTLED * length
        proximal = iterate.convexified & (proximal_iterations > 0) & moving & (2 * length < radius)

        def centred(_: Array) -> Array:
            step = iterate.step
            return program.gradient - curvature.shift * step - limits.combine(iterate.added * limits.values(step))

        iterate = iterate._replace(gradient=when(proximal, centred, iterate.gradient))
        return iterate, jnp.where(proximal, 2, jnp.where(first.needed, refinements - 1, 0)), proximal_iterations - 1

    budgets = jnp.int32(3), jnp.asarray(program.proximal_iterations, jnp.int32)
    return lax.while_loop(lambda carry: carry[1] > 0, sweep, (start, *budgets))[0]


def _pivot(limits: Limits, curvature: Curvature, iterate: DualState, choice: Choice, radius: Array) -> DualState:
    """Move the chosen multiplier until its constraint holds, or until some multiplier meets a limit."""
    working, u = iterate.working, iterate.multipliers
    chosen, misplaced = one_hot(choice.number, u.size), pick(working.active, choice.number)
    sign = jnp.where(choice.gap < 0, -1, 1).astype(u.dtype)
    side = jnp.where(chosen & ~misplaced, jnp.where(u == 0, sign, jnp.sign(u)), iterate.side)
    way = basis.approach(working.columns, working.free, limits.normal(choice.number))
    change = sign * jnp.where(chosen, 1, -working.by_constraint(way.coordinates))
    least, most = limits.interval(side)
    end = jnp.where(change > 0, most, least)
    matters = chosen | (jnp.abs(change) > epsilon(u) ** (3 / 4) * norm_inf(change))
    room = jnp.where(matters, jnp.maximum((end - u) / change, 0), jnp.inf)
    blocker = jnp.where(misplaced, choice.number, argmax(-room))
    full = jnp.where(way.independent, jnp.abs(choice.gap) / way.rate, jnp.inf)
    # A constraint that depends on the active ones inherits their rounding. Chasing that would inflate the multipliers.
    inherited = jnp.abs(change) @ (limits.rounding + choice.errors + 16 * epsilon(u) * norm_inf(iterate.step))
    idle = ~misplaced & ~way.independent & (pick(u, choice.number) == 0) & (jnp.abs(choice.gap) <= inherited)
    length = jnp.where(misplaced | idle, 0, jnp.minimum(full, pick(room, blocker)))
    possible = jnp.isfinite(length)
    length = jnp.where(possible, length, 0)
    adding = ~misplaced & possible & (length == full)
    moved = u + length * change
    blocked = one_hot(blocker, u.size) & ~adding & ~idle & possible
    multipliers = jnp.where(blocked, jnp.where(misplaced, jnp.clip(u, least, most), end), moved)
    excess = jnp.where(misplaced, pick(u - multipliers, blocker), 0)
    iterate = iterate._replace(
        step=iterate.step - jnp.where(way.independent, sign * length, 0) * way.direction,
        multipliers=multipliers,
        side=side,
        excused=jnp.where(chosen & idle, 2 * inherited, iterate.excused),
        pivots_left=jnp.where(possible, iterate.pivots_left - 1, 0),
    )
    iterate = iterate._replace(working=when(adding, lambda w: w.add(choice.number, way), working))
    dropping = (blocked & working.active).any()
    return when(dropping, lambda current: _drop(limits, curvature, current, blocker, excess, radius), iterate)


def _drop(
    limits: Limits, model: Curvature, iterate: DualState, index: Array, excess: Array, radius: Array
) -> DualState:
    """Free an active constraint whose multiplier has just lost `excess`, and restore stationarity."""
    working = iterate.working
    slot = pick(working.slot, index)
    vector = basis.column(working.columns, slot)
    pushed = model @ vector + limits.combine(iterate.added * limits.values(vector))
    coupling, found, size = pushed @ working.columns, vector @ pushed, norm_inf(vector)
    # Missing curvature is supplied by a penalty on leaving this constraint. Its gradient is zero here.
    noise = basis.curvature_noise(vector, model.row_sums + model.shift)
    radius = jnp.maximum(radius, norm_inf(iterate.step))
    force = jnp.maximum(jnp.abs(excess), norm_inf(iterate.gradient) * size)
    force = jnp.where(force > 0, force, norm_inf(iterate.multipliers))
    # The second term keeps the other columns, which are made conjugate to this one, from growing.
    floor = jnp.maximum(jnp.maximum(force / radius, norm_inf(pushed)) * size, 4 * noise)
    enough = found > jnp.maximum(noise, jnp.abs(excess) * size / (basis.OVERSHOOT * radius))
    curvature = jnp.where(enough, found, jnp.maximum(-found, jnp.where(floor > 0, floor, epsilon(vector) ** 0.5)))
    normal = limits.normal(index)
    released = Working(
        basis.release(working.columns, slot, vector, coupling, curvature),
        jnp.where(working.owner == index, -1, working.owner),
        jnp.where(working.slot == slot, -1, working.slot),
    )
    return iterate._replace(
        working=released,
        added=iterate.added + jnp.where(one_hot(index, iterate.added.size), curvature - found, 0),
        gradient=iterate.gradient - (curvature - found) * (normal @ iterate.step) * normal,
        step=iterate.step + excess / curvature * vector,
        multipliers=iterate.multipliers - excess / curvature * released.by_constraint(coupling),
        convexified=iterate.convexified | ~enough,
    )


def _solution(limits: Limits, iterate: DualState, negative_direction: Array) -> Solution:
    m, working, step = limits.m, iterate.working, iterate.step
    u = jnp.clip(iterate.multipliers, *limits.interval(iterate.side))
    saturated = ~working.active & (u != 0)
    codes = jnp.sign(u).astype(jnp.int32) * jnp.where(saturated, jnp.int32(SATURATED), jnp.int32(ACTIVE))
    bound_multipliers = jnp.zeros_like(step)
    if limits.has_bounds:
        low, high, bound_multipliers = limits.low[m:], limits.high[m:], u[m:]
        step = jnp.where(working.active[m:], jnp.where(iterate.side[m:] > 0, high, low), jnp.clip(step, low, high))
    weights = jnp.where(working.active[:m], 1 / limits.lengths, 0)
    return Solution(
        step=step,
        multipliers=u[:m] / limits.lengths,
        bound_multipliers=bound_multipliers,
        working_set=codes,
        solved=iterate.pivots_left > 0,
        elastic=saturated.any(),
        convexified=iterate.convexified,
        negative_direction=negative_direction,
        response=Response(working.columns, working.slot[:m], jnp.where(working.owner < m, working.owner, -1), weights),
    )
