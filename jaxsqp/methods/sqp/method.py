"""The default method: its options, and one step."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp import qp
from jaxsqp.backend.arrays import all_finite, choose, epsilon, largest
from jaxsqp.messages import check_choice
from jaxsqp.methods.base import Method
from jaxsqp.model.problem import Problem
from jaxsqp.parts.hessian_table import HESSIANS
from jaxsqp.parts.search import Trial, merit_rounding, search
from jaxsqp.parts.state import Counts, Info, Start, State
from jaxsqp.parts.subproblem import first_working_set, linearise
from jaxsqp.result import RUNNING, Status

P = dict(price=1e2, radius=2.0, mem=1, wfloor=0.1, grow=4.0, starve=0.1, wdecay=0.5, box=0, crawl=4, lam=0, guess=0, refresh=0, vmax=1e2, exit=0.1, wm=1.1, rec=4, lsm=0, escapes=4, fb=1, spread=1., smin=0.1, sing=1e4, lee=0.1, small=0.05, raises=1, age=30, pg=3, pleave=1e3)


class Memory(NamedTuple):
    working_set: Array
    weights: Array
    price: Array
    radius: Array
    sizes: Array
    past_fun: Array
    past_violations: Array
    restoring: Array
    target: Array
    raises: Array
    failures: Array
    crawls: Array
    push: Array
    pushes: Array
    fresh: Array
    offset: Array
    escapes: Array
    jumping: Array
    age: Array


class Plan(NamedTuple):
    size: Array
    correction: Array
    corrected: Array


@dataclasses.dataclass(frozen=True)
class SQP(Method):
    """The default method."""

    hessian: str = "exact"

    def __post_init__(self) -> None:
        check_choice("hessian", self.hessian, HESSIANS)

    def init(self, problem: Problem, start: Start) -> State:
        point, model = start.point, HESSIANS[self.hessian]
        one, count = jnp.ones_like(point.fun), jnp.int32(0)
        violations = problem.violations(point.constraints)
        working = first_working_set(problem, start)
        if P["guess"]:
            guess = (point.constraints >= 0) * (P["guess"] & 1)
            if problem.has_bounds:
                guess = jnp.concatenate([guess, (P["guess"] >> 1) * (1 * (point.x >= problem.upper) - 1 * (point.x <= problem.lower))])
            working = jnp.where(working.any(), working, guess).astype(jnp.int32)
        memory = Memory(
            working,
            0 * violations,
            P["price"] * one,
            P["radius"] * one,
            jnp.ones_like(violations),
            jnp.full(P["mem"], point.fun),
            jnp.tile(violations, (P["mem"], 1)),
            jnp.bool_(False),
            0 * one,
            count,
            count,
            count,
            0 * point.x,
            count,
            jnp.bool_(True),
            0 * violations,
            count,
            jnp.bool_(False),
            count,
        )
        return State(point, start.multipliers, start.bound_multipliers, model.init(problem, start), memory, not model.measured)

    def step(self, problem: Problem, state: State) -> tuple[State, Info]:
        point, mem, model = state.point, state.memory, HESSIANS[self.hessian]
        point = point._replace(constraints=point.constraints - mem.offset)
        eps, restoring = epsilon(point.x), mem.restoring
        weight = jnp.where(restoring, 0, jnp.ones_like(point.fun))
        hessian, counts = model.matrix(problem, state, weight)
        violations = problem.violations(point.constraints)
        reach = jnp.maximum(1, largest(point.x))
        slope = largest(point.gradient)
        row_sizes = point.row_sizes(1.0)
        pull = largest(state.multipliers * row_sizes)
        share = jnp.where(pull > slope, slope / pull, 1)
        gauge = jnp.maximum(slope, share * largest(hessian))
        gauge = jnp.where(gauge > 0, gauge, 1)
        sizes = jnp.where(restoring, mem.sizes, jnp.maximum(jnp.maximum(row_sizes, 1e-2 * violations), eps**0.75))
        prices = jnp.where(restoring, 1, mem.price * gauge) / sizes
        safe = hessian + jnp.where(mem.failures > 1, largest(jnp.abs(hessian).sum(1)), 0) * jnp.eye(problem.n, dtype=hessian.dtype)
        program = linearise(problem, point, safe)._replace(
            gradient=weight * point.gradient + mem.push, penalty=prices, radius=mem.radius, recentrings=jnp.where(mem.failures > 0, 0, P['rec'])
        )
        if P["box"] and problem.has_bounds:
            box = jnp.where(restoring, P["box"] * mem.radius, jnp.inf)
            program = program._replace(lower=jnp.maximum(program.lower, -box), upper=jnp.minimum(program.upper, box))
        solution = qp.solve(program, mem.working_set)
        jumping = mem.jumping
        phase = (jnp.arange(1, problem.n + 1) * 0.6180339887498949 * (1 + mem.escapes) + 0.7548776662466927 * mem.escapes) % 1
        spread = P["spread"] * (1 + jnp.abs(point.x))
        low, high = jnp.maximum(problem.lower, point.x - spread), jnp.minimum(problem.upper, point.x + spread)
        d = jnp.where(jumping, low + phase.astype(low.dtype) * (high - low) - point.x, solution.step)
        length = largest(d)
        linear = problem.violations(point.constraints + point.jacobian @ d)
        gains = violations - linear
        total, gain = jnp.sum(violations / sizes), jnp.sum(gains / sizes)
        pushing = mem.pushes > 0
        sound = all_finite(d, solution.multipliers)

        # weights
        needed = P["wm"] * jnp.abs(solution.multipliers)
        weights = jnp.maximum(needed, P["wdecay"] * mem.weights + (1 - P["wdecay"]) * needed)
        weights = jnp.maximum(weights, P["wfloor"] * slope / sizes)
        descent, bending = weight * (point.gradient @ d), d @ hessian @ d
        short = descent + jnp.maximum(bending, 0) / 2 - 0.9 * (jnp.minimum(weights, prices) @ gains)
        weights += jnp.where((short > 0) & (gain > 0), short / (0.9 * gain), 0) / sizes
        weights = jnp.where(restoring, prices, jnp.minimum(weights, prices))
        downhill = weights @ gains - descent
        predicted = jnp.maximum(downhill, downhill - bending / 2)
        noise = merit_rounding(point, weights, weight)
        merit = weight * point.fun + weights @ violations
        reference = jnp.where(restoring | pushing, merit, jnp.max(mem.past_fun + mem.past_violations @ weights))

        tiny = jnp.all(jnp.abs(d) <= 2 * eps * jnp.maximum(jnp.abs(point.x), eps))
        stuck = restoring & ~pushing & ~jumping & ((jnp.abs(gain) <= eps**0.6 * total) | tiny)
        resting = (state.passes & ~restoring) | stuck
        starved = solution.elastic & ~restoring & ~resting & ~pushing & ~jumping & (gain < P["starve"] * total) & (mem.price < 1 / eps**0.8)
        estimate = bool(P["lam"] and model.measured) & mem.fresh & (largest(state.multipliers) == 0) & (problem.m > 0) & (solution.convexified | (P["lam"] > 1)) & (largest(solution.multipliers) > 0) & ~starved & ~state.passes & ~solution.elastic
        begin = jumping | (sound & ~starved & ~tiny & ~estimate & jnp.where(pushing, bending < 0, ~resting & (predicted > -noise)))

        def locate(plan: Plan) -> Array:
            return point.x + plan.size * (d + plan.size * plan.correction)

        def value(trial: Trial) -> Array:
            return weight * trial.fun + weights @ problem.violations(trial.constraints - mem.offset)

        def accept(plan: Plan, trial: Trial) -> Array:
            demand = jnp.where(pushing, 0.1 * plan.size**2 * -bending / 2 + noise, 1e-4 * plan.size * predicted - noise)
            tame = jnp.sum(problem.violations(trial.constraints) / sizes) <= P["vmax"] * jnp.maximum(reach, total)
            return ((value(trial) <= reference - demand) & tame) | (~pushing & (length <= eps**0.5 * reach)) | jumping

        def revise(plan: Plan, trial: Trial) -> Plan:
            error = trial.constraints - mem.offset - point.constraints - plan.size * (point.jacobian @ d)
            correction = -(error @ solution.response) / plan.size**2
            useful = trial.finite & ~plan.corrected & (plan.size * largest(correction) <= length)
            useful &= largest(correction) > 1e-8 * length
            rise = value(trial) - merit + plan.size * predicted
            shrink = jnp.clip(jnp.where(rise > 0, plan.size * predicted / (2 * rise), 0.5), P["smin"], 0.5)
            shrink = jnp.where(trial.finite, jnp.where(pushing, 0.25, shrink), jnp.where(plan.size == 1, 0.9, 0.3))
            return Plan(
                jnp.where(useful, 1, shrink) * plan.size,
                jnp.where(useful, correction, plan.correction),
                plan.corrected | useful,
            )

        first = jnp.where(jumping, 1, jnp.minimum(1, jnp.where(solution.convexified, 1, 10) * P["grow"] * mem.radius / length))
        trials = jnp.where(pushing, 10, jnp.where((downhill < -noise) & ~jumping, 2, jnp.where(mem.failures > 0, 40, 8)))
        found = search(problem, state.point, Plan(first, 0 * d, jnp.bool_(False)), locate, accept, revise, begin=begin, most_trials=trials)
        moved, new = found.accepted, found.point
        size = jnp.where(moved, found.plan.size, 0)
        relax = starved & state.feasible & (total > 0)
        offset = jnp.where(relax, jnp.sign(new.constraints) * problem.violations(new.constraints), mem.offset)
        singular = state.feasible & ~restoring & (jnp.abs(solution.multipliers) > P["sing"] * gauge) & (offset == 0) & ~solution.elastic
        offset = jnp.where(singular, P["lee"] * state.leeway * jnp.sign(solution.multipliers), offset)
        new_violations = problem.violations(new.constraints - offset)
        new_total = jnp.sum(new_violations / sizes)

        # negative curvature
        curved = model.measured & (largest(solution.bend) > 0)
        start_push = resting & ~pushing & curved
        again = pushing & ~moved & (mem.pushes == 1)
        strength = jnp.abs(solution.bend @ hessian @ solution.bend) * jnp.minimum(mem.radius, reach)
        push = jnp.where(start_push, strength * solution.bend, jnp.where(again, -mem.push, 0))
        pushes = jnp.where(start_push | again, mem.pushes + 1, 0)
        exhausted = (resting | pushing) & ~moved & (pushes == 0)

        failed = ~moved & ~starved & ~resting & ~pushing & ~estimate & ~(tiny & state.feasible & sound)
        failures = jnp.where(moved, 0, mem.failures + failed)
        trouble = (size < P["small"]) | solution.elastic
        crawls = jnp.where(moved, jnp.where(trouble & (new_total > total / 2), mem.crawls + 1, jnp.where(trouble, mem.crawls, 0)), mem.crawls)
        raises = jnp.where(starved, mem.raises + 1, 0)
        enter = ~restoring & ~state.feasible & ((raises > P["raises"]) | (failures > 2) | (crawls >= P["crawl"]))
        leave = restoring & (((new_total <= mem.target) & ~solution.elastic) | state.feasible | jumping)
        switch = enter | leave
        gave_up = (failures > 2) & ~switch
        hopeless = restoring & ~leave & (exhausted | (gave_up & found.finite))
        escape = (hopeless | (restoring & ~leave & (mem.age > P["age"]) & (new_total > 0.99 * total) & (mem.escapes + 1 < P["escapes"]))) & (mem.escapes < P["escapes"])
        hopeless, gave_up, switch = hopeless & ~escape, gave_up & ~escape, switch | escape
        reset = switch | failed
        status = jnp.where(hopeless, Status.INFEASIBLE, jnp.where(gave_up, found.status, RUNNING)).astype(jnp.int32)

        if P["lsm"]:
            sat = jnp.abs(solution.working_set[:problem.m]) == 2
            plain = -(solution.response @ (weight * point.gradient + jnp.where(sat, solution.multipliers, 0) @ point.jacobian))
            plain = jnp.where(sat, solution.multipliers, plain)
            wild = solution.convexified & moved & (largest(solution.multipliers * sizes) > P["lsm"] * largest(plain * sizes))
            solution = solution._replace(multipliers=jnp.where(wild, plain, solution.multipliers))
        blend = jnp.where(moved, size, 1)
        keep = ~sound | starved | ((pushing | state.passes) & ~moved) | failed
        multipliers = jnp.where(keep, state.multipliers, state.multipliers + blend * (solution.multipliers - state.multipliers))
        bounds = jnp.where(keep, state.bound_multipliers, solution.bound_multipliers)
        if P["refresh"]:
            fix = solution.response @ problem.lagrangian_gradient(new, multipliers, weight)
            multipliers = jnp.where(moved & (size == 1) & (largest(fix * row_sizes) < P["refresh"] * largest(multipliers * row_sizes)), multipliers - fix, multipliers)
        multipliers = jnp.where(problem.is_equality, multipliers, jnp.maximum(multipliers, 0))
        multipliers = jnp.where(enter, jnp.sign(new.constraints) * (new_violations > 0) / sizes, jnp.where(leave | (failed & ~restoring & (failures > 1)), 0, multipliers))
        stored = model.update(problem, state, new, jnp.where(sound, solution.multipliers, 0), weight)
        stored = choose(reset, model.init(problem, Start(new, multipliers, bounds, None)), stored)

        taken = size * length
        radius = jnp.where(size < first, jnp.maximum(taken, mem.radius / 10), jnp.maximum(mem.radius, P["grow"] * taken))
        radius = jnp.where(moved, radius, jnp.where(failed, jnp.minimum(mem.radius, reach) / 10, mem.radius))
        used = largest(solution.multipliers * sizes) / gauge
        price = jnp.where(solution.elastic, mem.price * jnp.where(starved, 100, P["pg"]), jnp.maximum(jnp.maximum(P["price"], P['fb'] * 10 * used), mem.price / 3))
        price = jnp.where(restoring | ~sound | resting | pushing, mem.price, jnp.minimum(price, 1 / eps**0.8))
        price = jnp.where(leave, P["pleave"], price)
        working = jnp.where(reset | ~sound, 0, jnp.where(pushing & ~moved, mem.working_set, solution.working_set))
        working = jnp.where(starved, jnp.sign(working), working)
        past_fun = jnp.where(moved, jnp.concatenate([new.fun[None], mem.past_fun[:-1]]), mem.past_fun)
        past_violations = jnp.where(moved, jnp.concatenate([new_violations[None], mem.past_violations[:-1]]), mem.past_violations)
        forget = reset | pushing
        memory = Memory(
            working,
            jnp.where(reset, 0, jnp.where(moved, weights, mem.weights)),
            price,
            jnp.where(switch, P["radius"], radius),
            sizes,
            jnp.where(forget, new.fun, past_fun),
            jnp.where(forget, new_violations, past_violations),
            (restoring | enter) & ~leave,
            jnp.where(enter, P["exit"] * new_total, mem.target),
            jnp.where(switch, 0, raises),
            jnp.where(switch, 0, failures),
            jnp.where(switch, 0, crawls),
            jnp.where(switch, 0, push),
            jnp.where(switch, 0, pushes),
            jnp.bool_(False),
            offset,
            mem.escapes + escape,
            escape,
            jnp.where(switch, 0, mem.age + 1),
        )
        may_stop = (jnp.where(moved, ~solution.convexified & ~pushing, exhausted | (~curved & ~starved & ~failed)) & (pushes == 0)) | (not model.measured)
        record = {"restoring": restoring, "elastic": solution.elastic, "convexified": solution.convexified, "corrected": found.plan.corrected, "radius": mem.radius, "length": length, "price": mem.price, "unsolved": ~solution.solved, "pushing": pushing, "jumping": jumping, "offset": largest(offset) > 0}
        curvature = weight * share * (jnp.abs(hessian) @ jnp.abs(point.x)) if model.measured else 0.0
        info = Info(size, largest(weights), counts.plus(found.counts).plus(Counts(n_qp=1)), record, status, curvature)
        return State(new, multipliers, bounds, stored, memory, may_stop), info


@dataclasses.dataclass(frozen=True)
class OneStep(SQP):
    """The default method for a problem that equals its own model."""
