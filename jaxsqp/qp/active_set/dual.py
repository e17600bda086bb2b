"""A dual active-set method for dense quadratic programs, after Goldfarb and Idnani (1983).

It starts from the minimiser on a given working set, where theirs starts from the unconstrained one. It then moves the
multipliers, never out of their intervals, until no constraint is violated. An elastic row is one whose interval is
finite, so elasticity needs no extra variables.
"""

from typing import NamedTuple

import chex
from jax import Array

from jaxsqp.arrays import norm_inf, when
from jaxsqp.linalg.matrices import dense
from jaxsqp.linalg.null_space import Basis, eliminate
from jaxsqp.qp.active_set.convexify import ShiftedHessian, convexify
from jaxsqp.qp.active_set.limits import Limits, limits_of
from jaxsqp.qp.active_set.pivot import Choice, choose_constraint, pivot
from jaxsqp.qp.active_set.state import DualState
from jaxsqp.qp.program import ACTIVE, SATURATED, Program, Response, Solution
from jaxsqp.tracing import jnp, lax

# Proximal iterations end once one changes the step by less than this share of its length.
PROXIMAL_TOL = 1e-2
# A pass that pivots is followed by one that refines its answer and checks it, up to this many passes in all.
MOST_PASSES = 3


class _Guess(NamedTuple):
    """What a working set says of each constraint. The multipliers are those of the saturated ones."""

    side: Array
    active: Array
    multipliers: Array


class _Pivoting(NamedTuple):
    iterate: DualState
    choice: Choice


class _Passes(NamedTuple):
    iterate: DualState
    passes_left: Array
    proximal_iterations_left: Array


def solve(program: Program, working_set: Array | None = None) -> Solution:
    """Solve the program, starting from `working_set`, or else from the equalities alone."""
    limits = limits_of(program)
    (m, n), count = limits.rows.shape, limits.low.size
    chex.assert_shape([program.hessian, program.gradient, program.constraints], [(n, n), (n,), (m,)])
    dtype = program.gradient.dtype
    radius = jnp.asarray(program.radius, dtype)

    # Step 0: factorise for the first working set.
    guess = _read_working_set(limits, working_set)
    basis = _first_basis(limits, guess.active, program.dependence)
    left_out = guess.active & ~basis.active
    limits = limits._replace(dependence=jnp.where(left_out, program.dependence, 0).astype(dtype))
    elastic_gradient = program.gradient + guess.multipliers[:m] @ limits.rows
    convex = convexify(basis, program.hessian, elastic_gradient, radius, program.shift_share)
    start = DualState(
        basis=convex.basis,
        added_curvature=jnp.zeros(count, dtype),
        gradient=program.gradient,
        step=jnp.zeros(n, dtype),
        multipliers=guess.multipliers,
        side=guess.side,
        allowance=limits.rounding,
        convexified=convex.hessian.shift > 0,
        # Only a solve that cycles adds and drops each constraint this often.
        pivots_left=jnp.int32(10 + 5 * (n + count)),
    )

    end = _optimise(program, limits, convex.hessian, start, radius)
    solution = _solution(limits, end, convex.negative_direction)
    # `limits_of` may have added bounds that the program does not have.
    return solution._replace(working_set=solution.working_set[: m if program.lower is None else count])


def _read_working_set(limits: Limits, codes: Array | None) -> _Guess:
    if codes is None or not codes.size:
        codes = jnp.zeros(limits.low.size, jnp.int32)
    side = jnp.where(codes < 0, -1, 1).astype(limits.low.dtype)
    has_limit = jnp.isfinite(limits.at(side))
    saturated = (jnp.abs(codes) == SATURATED) & jnp.isfinite(limits.penalty) & has_limit
    active = (((codes != 0) & has_limit) | limits.is_equality) & ~saturated
    return _Guess(side=side, active=active, multipliers=jnp.where(saturated, side * limits.penalty, 0))


def _first_basis(limits: Limits, active: Array, dependence: Array | float) -> Basis:
    m, n = limits.rows.shape
    fixed = active[m:] if limits.has_bounds else jnp.zeros(n, bool)
    basis = eliminate(dense(limits.rows), active[:m], fixed, dependence)
    return basis._replace(slot=basis.slot[: active.size])


def _minimise_on_working_set(limits: Limits, hessian: ShiftedHessian, iterate: DualState) -> DualState:
    """One solve by the null-space method. From a point that is there already, it is iterative refinement.

    With q for the objective, in which each inactive constraint counts with its multiplier,

        d ← d + Y(b − Nd),    then    d ← d − ZZ'∇q(d)    and    u = −Y'∇q(d).
    """
    basis = iterate.basis
    residuals = limits.at(iterate.side) - limits.values(iterate.step)
    step = iterate.step + basis.columns @ basis.by_slot(residuals)

    of_inactive = jnp.where(basis.active, 0, iterate.multipliers)
    penalty_gradient = limits.combine(of_inactive + iterate.added_curvature * limits.values(step))
    slopes = (hessian @ step + iterate.gradient + penalty_gradient) @ basis.columns
    step -= basis.columns @ jnp.where(basis.free, slopes, 0)
    return iterate._replace(step=step, multipliers=of_inactive - basis.by_constraint(slopes))


def _optimise(program: Program, limits: Limits, hessian: ShiftedHessian, start: DualState, radius: Array) -> DualState:
    """Pivot to the solution, in passes that each begin by solving on the working set."""

    def with_choice(iterate: DualState) -> _Pivoting:
        return _Pivoting(iterate=iterate, choice=choose_constraint(limits, iterate, program.least_multipliers))

    def pivot_once(last: _Pivoting) -> _Pivoting:
        return with_choice(pivot(limits, hessian, last.iterate, last.choice, radius))

    def one_pass(last: _Passes) -> _Passes:
        first = with_choice(_minimise_on_working_set(limits, hessian, last.iterate))
        iterate = lax.while_loop(lambda state: state.choice.is_needed, pivot_once, first).iterate
        passes_left = jnp.where(first.choice.is_needed, last.passes_left - 1, 0)

        # The proximal point method: added curvature is centred on the step so far, and the program is solved again.
        length = norm_inf(iterate.step)
        is_moving = norm_inf(iterate.step - last.iterate.step) > PROXIMAL_TOL * length
        has_room = 2 * length < radius
        recentres = iterate.convexified & (last.proximal_iterations_left > 0) & is_moving & has_room
        gradient = when(recentres, lambda _: _centred_gradient(program, limits, hessian, iterate), iterate.gradient)
        return _Passes(
            iterate=iterate._replace(gradient=gradient),
            passes_left=jnp.where(recentres, MOST_PASSES - 1, passes_left),
            proximal_iterations_left=last.proximal_iterations_left - 1,
        )

    passes = _Passes(
        iterate=start,
        passes_left=jnp.int32(MOST_PASSES),
        proximal_iterations_left=jnp.asarray(program.proximal_iterations, jnp.int32),
    )
    return lax.while_loop(lambda state: state.passes_left > 0, one_pass, passes).iterate


def _centred_gradient(program: Program, limits: Limits, hessian: ShiftedHessian, iterate: DualState) -> Array:
    """g − Ed, for the added curvature E. With it, E changes nothing of the objective's slope at this step d."""
    along_normals = limits.combine(iterate.added_curvature * limits.values(iterate.step))
    return program.gradient - hessian.shift * iterate.step - along_normals


def _solution(limits: Limits, iterate: DualState, negative_direction: Array) -> Solution:
    """The iterate in the program's own terms. A variable on its bound lies on it exactly."""
    m, basis, step = limits.m, iterate.basis, iterate.step
    u = jnp.clip(iterate.multipliers, *limits.interval(iterate.side))
    saturated = ~basis.active & (u != 0)
    codes = jnp.sign(u).astype(jnp.int32) * jnp.where(saturated, jnp.int32(SATURATED), jnp.int32(ACTIVE))

    bound_multipliers = jnp.zeros_like(step)
    if limits.has_bounds:
        bound_multipliers = u[m:]
        low, high = limits.low[m:], limits.high[m:]
        on_bound = jnp.where(iterate.side[m:] > 0, high, low)
        step = jnp.where(basis.active[m:], on_bound, jnp.clip(step, low, high))

    response = Response(
        columns=basis.columns,
        slot=basis.slot[:m],
        owner=jnp.where(basis.owner < m, basis.owner, -1),
        weights=jnp.where(basis.active[:m], 1 / limits.lengths, 0),
    )
    return Solution(
        step=step,
        multipliers=u[:m] / limits.lengths,
        bound_multipliers=bound_multipliers,
        working_set=codes,
        solved=iterate.pivots_left > 0,
        elastic=saturated.any(),
        convexified=iterate.convexified,
        negative_direction=negative_direction,
        response=response,
    )
