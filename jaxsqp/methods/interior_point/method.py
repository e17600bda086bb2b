"""The interior-point method: its options, and one step."""

import dataclasses
import functools
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import lax

from jaxsqp.backend.arrays import when
from jaxsqp.globalization.filter import Filter
from jaxsqp.hessians.limited_memory import Pairs
from jaxsqp.messages import check_choice
from jaxsqp.methods.base import Method
from jaxsqp.methods.interior_point import newton, quadratic, restoration, warm
from jaxsqp.methods.interior_point.memory import (
    ACTIVE_SET,
    NEWTON,
    PREDICTOR_CORRECTOR,
    RELEASE,
    START,
    Memory,
    Restoration,
    Streaks,
    box_of,
)
from jaxsqp.methods.interior_point.start import first_iterate, is_warm
from jaxsqp.model.functions import Model
from jaxsqp.model.problem import Problem
from jaxsqp.model.sparse import structure_of
from jaxsqp.model.state import Info, Start, State


@dataclasses.dataclass(frozen=True)
class InteriorPoint(Method):
    """A primal-dual interior-point method with a filter line search, on sparse matrices.

    Attributes:
        hessian: `"exact"` takes second derivatives by autodiff, and `"lbfgs"` uses limited-memory BFGS.
            `"auto"` is the first if JAX can take them, and otherwise the second.

    References:
        A. Wächter and L. T. Biegler, Mathematical Programming 106 (2006), 25–57.
    """

    hessian: str = "auto"

    needs_sparse: ClassVar[bool] = True
    most_refinements: ClassVar[int] = 3

    def __post_init__(self) -> None:
        check_choice("hessian", self.hessian, ("auto", "exact", "lbfgs"))

    def is_exact(self, model: Model) -> bool:
        has_second_derivatives = all(piece.function.has_second_derivatives for piece in model.pieces)
        return self.hessian == "exact" or (self.hessian == "auto" and has_second_derivatives)

    def init(self, problem: Problem, start: Start) -> State:
        model, x = problem.functions.model, start.point.x
        zero, none = jnp.zeros((), x.dtype), jnp.int32(0)
        at, barrier = first_iterate(problem, box_of(problem), start)
        filter = Filter.empty(jnp.maximum(1, problem.violations(start.point.constraints).sum()))
        pairs = None if self.is_exact(model) else Pairs.none(x)
        task = jnp.where(jnp.any(at.values[: x.size] != x), START, NEWTON).astype(jnp.int32)
        memory = Memory(
            task=task,
            at=at,
            barrier=barrier,
            holds_barrier=~is_warm(start),
            shift=zero,
            damping=zero,
            sizes=jnp.ones_like(start.multipliers),
            streaks=Streaks(none, none, none),
            escapes=none,
            filter=filter,
            restoration=Restoration(zero, zero, zero, zero + restoration.FIRST_SHARE),
            pairs=pairs,
        )
        # The phases that may come before the line search, by their tasks.
        phases: dict[int, Any] = {}
        if pairs is None and structure_of(model).is_quadratic:
            task, phases[PREDICTOR_CORRECTOR] = jnp.int32(PREDICTOR_CORRECTOR), quadratic.begin(problem, start)
        if pairs is None and start.has_estimates:
            # The phase moves x, so the line search has to go back to its own first point.
            phases[ACTIVE_SET] = warm.begin(problem, start, jnp.where(task == NEWTON, START, task))
            task = jnp.where(is_warm(start), ACTIVE_SET, task)
        return State(*start[:3], None, (memory._replace(task=task), phases), may_stop=is_warm(start))

    def step(self, problem: Problem, state: State) -> tuple[State, Info]:
        memory, phases = state.memory
        flags: Any = state[-4:]
        state = state._replace(memory=memory)

        def general() -> tuple[State, Info]:
            new, info = newton.step(problem, state)
            if may_release:
                new = warm.release_if_trapped(new, phases[ACTIVE_SET])
            return State(*new[:-4], *flags)._replace(memory=(new.memory, phases)), info

        def of_phase(task: int) -> tuple[State, Info]:
            new, phase, info = _PHASES[task](problem, state, phases[task])
            if may_release:
                new = when(memory.task == RELEASE, cold, new)
            return new._replace(memory=(new.memory, phases | {task: phase})), info

        def cold(new: State) -> State:
            zeros = jnp.zeros_like(new.multipliers), jnp.zeros_like(new.bound_multipliers)
            start = Start(new.point, *zeros, None, has_estimates=False)
            memory = self.init(problem, start).memory[0]
            return State(*start[:3], None, memory, jnp.bool_(False), *flags)

        # With linear constraints, the violation has no local minimum that is not global.
        may_release = list(phases) == [ACTIVE_SET] and problem.has_bounds
        own = jnp.where(memory.task == RELEASE, ACTIVE_SET, memory.task)
        which = sum((own == task) * jnp.int32(place) for place, task in enumerate(phases, 1))
        return lax.switch(which, [general, *(functools.partial(of_phase, task) for task in phases)])


_PHASES: dict[int, Any] = {PREDICTOR_CORRECTOR: quadratic.step, ACTIVE_SET: warm.step}
