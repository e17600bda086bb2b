"""The method: a model of the Hessian, the subproblem, the line search, and what they teach the next iteration."""

import dataclasses
import os
from typing import ClassVar, NamedTuple

import jax
from jax import Array

from jaxsqp.arrays import choose, norm_inf, when
from jaxsqp.messages import check_choice
from jaxsqp.methods.base import Method
from jaxsqp.methods.globalization.line_search import Outcome
from jaxsqp.methods.matrix_free import limited_memory, subproblem
from jaxsqp.methods.matrix_free.acceptance import Merit, search_along, violation
from jaxsqp.methods.matrix_free.conjugate_gradients import FaceStep, conjugate_gradients
from jaxsqp.methods.matrix_free.equilibration import equilibrate, probe, sharpened
from jaxsqp.methods.matrix_free.face import Face
from jaxsqp.methods.matrix_free.limited_memory import Pairs
from jaxsqp.methods.matrix_free.projection import Limits
from jaxsqp.methods.matrix_free.subproblem import Solution, Subproblem
from jaxsqp.methods.state import Counts, Info, Start, State
from jaxsqp.methods.subproblem import objective_share
from jaxsqp.model.curvature import Curvature
from jaxsqp.model.few_rows import hessian_product
from jaxsqp.model.functions import Model
from jaxsqp.model.problem import Point, Problem
from jaxsqp.result import RUNNING, Status
from jaxsqp.tolerances import coarse, noise, resolution, vicinity
from jaxsqp.tracing import jnp

MOST_ROWS = 64
FIRST_RADIUS = 1.0
GROWTH = 4.0
LEAST_FORCING, MOST_FORCING = 1e-3, 0.3
MOST_PRODUCTS = 200
MOST_CG = 2000
PENALTY_MARGIN, PENALTY_GROWTH = 100.0, 10.0
MOST_FAILURES = 3
SADDLE_PRODUCTS = 15


class Memory(NamedTuple):
    metric: Array
    pairs: Pairs | None
    gradient_size: Array
    radius: Array
    forcing: Array
    penalty: Array
    merit_weight: Array
    last_length: Array
    failures: Array
    is_cornered: Array
    seed: Array
    tol: Array


@dataclasses.dataclass(frozen=True)
class MatrixFree(Method):
    hessian: str = "auto"

    matrix_free: ClassVar[bool] = True
    may_rescale: ClassVar[bool] = True
    most_refinements: ClassVar[int] = int(os.environ.get("REF", 1))

    def __post_init__(self) -> None:
        check_choice("hessian", self.hessian, ("auto", "exact", "lbfgs"))

    def takes_products(self, model: Model) -> bool:
        has_second_derivatives = all(piece.function.has_second_derivatives for piece in model.pieces)
        return self.hessian == "exact" or (self.hessian == "auto" and has_second_derivatives)

    def init(self, problem: Problem, start: Start) -> State:
        x, one = start.point.x, jnp.ones_like(start.point.fun)
        is_exact = self.takes_products(problem.functions.model)
        memory = Memory(
            metric=jnp.ones_like(x) * float(os.environ.get("D0", 1)),
            pairs=None if is_exact else Pairs.none(x),
            gradient_size=one,
            radius=FIRST_RADIUS * one,
            forcing=MOST_FORCING * one,
            penalty=PENALTY_MARGIN * jnp.maximum(1, norm_inf(start.multipliers)),
            merit_weight=0 * one,
            last_length=0 * one,
            failures=jnp.int32(0),
            is_cornered=jnp.bool_(False),
            seed=jnp.int32(0),
            tol=start.tol * one,
        )
        return State(start.point, start.multipliers, jnp.zeros_like(x), memory=memory, may_stop=start.is_warm | (not is_exact))

    def conflict(self, problem: Problem, state: State) -> Array:
        return state.multipliers / state.memory.penalty

    def step(self, problem: Problem, state: State) -> tuple[State, Info]:
        point, memory = state.point, state.memory
        limits = Limits.at(problem, point, memory.penalty)
        gradient = problem.lagrangian_gradient(point, state.multipliers)
        gradient = jnp.where(jnp.where(gradient > 0, limits.lower, limits.upper) == 0, 0, gradient)
        radii = memory.radius * problem.sizes(point.x)
        is_exact = memory.pairs is None
        is_probing = (state.is_settled | memory.is_cornered) & is_exact
        curvature = None
        if is_exact:
            product = hessian_product(problem, point.x, state.multipliers)
            found = equilibrate(problem, point.x, product, memory.metric, memory.seed, ~is_probing)
            is_near = (memory.last_length <= 0.1) & ~is_probing
            curvature = when(is_near, lambda seen: sharpened(seen, problem, point.x, product), found.curvature)
            curvature = choose(is_probing, Curvature.unknown(point.x), curvature)
            curvature = curvature._replace(diagonal=jnp.where(found.is_curved, found.metric, 0))
            curvature = curvature.times(objective_share(state))
            products = found.products + 2 * is_near
            memory = memory._replace(metric=found.metric, seed=memory.seed + found.products)
            flat = jnp.maximum(coarse(radii) * found.metric, norm_inf(gradient) / radii)
            flat = jnp.where(found.is_curved.any() | (norm_inf(gradient) == 0), flat, norm_inf(gradient) / radii)
            metric = jnp.where(found.is_curved, jnp.maximum(found.metric, jnp.abs(gradient) / radii), flat)
            allowed = memory.tol * jnp.minimum(curvature.over_sizes, 1 / problem.scaling.gradient)
            shortfall = norm_inf(jnp.where(gradient == 0, 0, gradient / allowed))
            forcing = jnp.maximum(memory.forcing, jnp.minimum(MOST_FORCING, 0.3 / shortfall))

            def on_face(face: Face, gradient: Array, share: Array, enough: Array) -> FaceStep:
                noise = probe(memory.seed, gradient) * jnp.sqrt(metric)
                found = conjugate_gradients(
                    product,
                    face,
                    jnp.where(is_probing, noise, gradient),
                    share=jnp.where(is_probing, coarse(share), share),
                    enough=jnp.where(is_probing, 0, enough),
                    most=jnp.where(is_probing, SADDLE_PRODUCTS, min(MOST_CG, 5 * gradient.size)),
                    least_curvature=jnp.where(is_probing, -vicinity(share), 0).astype(share.dtype),
                )
                return found._replace(move=jnp.where(is_probing, 0, found.move))

            most = jnp.where(is_probing, 0, MOST_PRODUCTS)
        else:
            metric, products, forcing, most = memory.metric, 0, memory.forcing, int(os.environ.get("MOST", 0))
            matrix = limited_memory.Matrix.of(memory.pairs, metric)
            product = matrix.product

            def on_face(face: Face, gradient: Array, share: Array, enough: Array) -> FaceStep:
                return FaceStep(matrix.minimum_on(face, gradient), jnp.zeros_like(gradient), jnp.int32(0))

        quadratic = Subproblem(point.gradient, product, limits, 1 / metric, on_face, radii, forcing, most)
        solution = subproblem.solve(quadratic, state.multipliers, jnp.minimum(1, 2 * memory.gradient_size))
        is_idle = is_probing & ~solution.is_cut_short
        solution = solution._replace(step=jnp.where(is_idle, 0, solution.step))
        merit = Merit.of(problem, point, limits, solution, memory.merit_weight)
        outcome = search_along(problem, state, limits, quadratic.weights, solution, merit, ~solution.is_cut_short)
        new, accepted, size = outcome.point, outcome.accepted, outcome.plan.size

        y = solution.multipliers
        change = problem.lagrangian_gradient(new, y) - problem.lagrangian_gradient(point, y)
        length = norm_inf(solution.step / problem.sizes(point.x))
        if is_exact:
            is_free = limits.is_free(solution.step)
            error = jnp.where(is_free, change - size * solution.image, 0)
            ratio = jnp.sqrt((error @ (error / metric)) / (gradient @ (gradient / metric)))
            memory = memory._replace(forcing=jnp.where(accepted & (size == 1) & (ratio < MOST_FORCING), jnp.maximum(ratio, LEAST_FORCING), MOST_FORCING))
        else:
            pairs, metric = limited_memory.updated(memory.pairs, metric, new.x - point.x, change, size * solution.image)
            pairs = when(~accepted, lambda _: Pairs.none(point.x), pairs)
            memory = memory._replace(pairs=pairs, metric=metric)
        radius = jnp.where(size == 1, jnp.maximum(memory.radius, GROWTH * length), 2 * size * length)
        radius = jnp.where((radius > 0) & ~is_probing, radius, memory.radius)

        is_saturated = jnp.any(jnp.abs(y) >= memory.penalty)
        slope = jnp.maximum(1, norm_inf(new.gradient))
        wanted = jnp.where(is_saturated, PENALTY_GROWTH * memory.penalty, PENALTY_GROWTH * norm_inf(y))
        penalty = jnp.maximum(jnp.minimum(jnp.maximum(wanted, memory.penalty), slope / noise(y)), PENALTY_MARGIN * slope)
        can_raise = is_saturated & (penalty > memory.penalty)
        multipliers = jnp.where(accepted, state.multipliers + size * (y - state.multipliers), y)
        multipliers = jnp.where(is_saturated, y * (penalty / memory.penalty), multipliers)
        multipliers = jnp.where(is_idle, state.multipliers, multipliers)

        is_cornered = jnp.bool_(False)
        if problem.m:
            weights = y / memory.penalty
            slopes = weights @ point.jacobian
            room = jnp.minimum(jnp.where(slopes > 0, -limits.lower, limits.upper), problem.sizes(point.x))
            total = violation(problem, point, point.constraints)
            gain = total - violation(problem, point, new.constraints)
            is_least = jnp.maximum(jnp.abs(slopes) @ room, gain) <= vicinity(y) * total
            is_cornered = is_saturated & ~state.feasible & is_least
        is_infeasible = (memory.is_cornered & ~accepted) if is_exact else is_cornered
        failures = jnp.where(accepted, 0, memory.failures + (~is_probing & ~can_raise))
        status = jnp.where(is_infeasible, Status.INFEASIBLE, jnp.where(failures >= MOST_FAILURES, outcome.status, RUNNING))
        memory = memory._replace(
            gradient_size=solution.gradient_size,
            radius=radius,
            penalty=penalty,
            merit_weight=merit.weight,
            last_length=size * length,
            failures=failures,
            is_cornered=is_cornered & ~is_probing,
        )
        info = Info(
            step_size=jnp.where(accepted, size, 0),
            penalty=merit.weight,
            counts=outcome.counts.plus(Counts(n_hess=(products + solution.products) * is_exact, n_qp=1)),
            record={"convexified": solution.is_cut_short, "products": products + solution.products, "radius": radius, "forcing": forcing, "alpha": solution.gradient_size},
            status=status,
            curvature=curvature,
            full_step=jnp.where(is_probing, jnp.nan, solution.step),
        )
        may_stop = (is_probing & ~accepted) | (not is_exact)
        return State(new, multipliers, state.bound_multipliers, memory=memory, may_stop=may_stop), info
