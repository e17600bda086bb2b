"""`Controller`: model predictive control as a pure function of its memory and the measured state."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp import compiling
from jaxsqp.api.arguments import time_limit
from jaxsqp.arrays import choose
from jaxsqp.control import checks, inputs, per_step
from jaxsqp.control.bounds import within
from jaxsqp.control.jumps import refitted
from jaxsqp.control.plans import Form, Plan, Start, row
from jaxsqp.control.problem import OPTIONS, Problem, check_options
from jaxsqp.control.ranges import with_ranges
from jaxsqp.control.shifting import shifted_plan, shifted_warm_start
from jaxsqp.control.shooting import Shooting
from jaxsqp.control.unfinished import Salvage, salvaged
from jaxsqp.execution.surroundings import with_native_surroundings
from jaxsqp.frontend.trees import Shapes, namespace, ravel
from jaxsqp.jaxpr.types import under_trace
from jaxsqp.methods.real_time import RealTime, ends_real_time_step
from jaxsqp.result import Multipliers, Result, Status, WarmStart
from jaxsqp.solver.choice import Automatic

INNER_ITERATIONS = 8
# A failure is mostly the state's fault, and a cold start may lead to a worse local minimum. So one is tried only after
# so many failures in a row, or if a function is not finite along the old plan.
PATIENCE = 3
# The `failures` of the memory with which `init` runs the code of a step. Another argument would slow every step.
BEFORE_INIT = -1


class Memory(NamedTuple):
    """What a `Controller` carries from one step to the next.

    Attributes:
        plan: the last good plan, shifted so that its first row is the next step's. With `rate_bounds` or `rate_cost`
            it also has the last action as `"previous"`, which is infinite until there is one.
        warm_start: its multipliers, shifted likewise.
        failures: how many steps in a row have found no plan. Unless it is zero, the last action is an older plan's.
        restart: whether the next step will start cold, because the plan may be why the last one failed.
    """

    plan: Plan
    warm_start: WarmStart
    failures: Array
    restart: Array


class Controller:
    """Solves a `Problem` from each measured state, starting from the last plan, and returns the first control.

    Args:
        problem: what to solve at every step.
        iterations: None solves to convergence. A number takes at most so many SQP iterations, with a fixed bound on
            their work, and acts on the last iterate; 1 is the real-time iteration.
        inner_iterations: with `iterations`, the most factorisations in each one's subproblem; 8 by default.
        **options: those of `minimize`, such as `tol`. A `max_time` limits the solve of each `step`, and not `init`.
    """

    def __init__(
        self, problem: Problem, iterations: int | None = None, *, inner_iterations: int | None = None, **options: Any
    ) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a control.Problem, not {type(problem).__name__}.")
        check_options("Controller", options, [name for name in OPTIONS if name not in ("warm_start", "throw")])
        self._problem, self._real_time, self._jitted_step = problem, iterations is not None, jax.jit(self._step)
        self._eager_step = with_native_surroundings(self._jitted_step)
        # A failed step acts on an older plan. So it needs no second method, and owes no derivative to its own solve.
        self._options: dict[str, Any] = {"method": Automatic(takeover=False), "failed_derivative": "zero"} | options
        self._first_options: dict[str, Any] = self._options
        if time_limit(options.get("max_time"), np.dtype(float)) is not None:
            self._first_options = self._options | {"max_time": np.inf}
        if iterations is not None:
            for name in options.keys() & {"method", "max_iter"}:
                raise TypeError(f"iterations sets the method and its limit. Leave out either {name} or iterations.")
            inner = INNER_ITERATIONS if inner_iterations is None else checks.count("inner_iterations", inner_iterations)
            bounded = {"method": RealTime(inner), "max_iter": checks.count("iterations", iterations)}
            self._options = self._options | bounded
        elif inner_iterations is not None:
            raise TypeError("inner_iterations bounds the work of each of the iterations. Give iterations too.")

    @property
    def problem(self) -> Problem:
        """What it solves."""
        return self._problem

    def init(self, state: Any, args: Any = (), guess: Any = None, *, previous: Any = None) -> Memory:
        """The first memory. It holds the plan from this state, solved to convergence whatever limits a step has.

        If that solve finds no feasible plan that is better than the guess, the memory holds that, and `failures` is 1.

        Args:
            state: the state that the first step is expected to see.
            args: as for `Problem.solve`.
            guess: as for `Problem.solve`.
            previous: the control that acts before the first step, as for `Problem.solve`.
        """
        shooting, plan, start, args = self.problem._posed(state, args, guess, previous)
        options = with_ranges(self._first_options, shooting, plan, args)
        if self._real_time and shooting.objective.squares and not shooting.has_second_derivatives(plan, start, args):
            options = options | {"fun": shooting.objective.for_gauss_newton, "method": "auto"}
        solve = functools.partial(shooting.solve, plan, start, args, **options)
        # With a warm start of zeros, this is the very solver that `step` uses, and is traced once for both.
        blank = jax.eval_shape(lambda: solve(warm_start=WarmStart(Multipliers())).warm_start)
        blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), blank)
        bounds = shooting.bounds(args)
        salvage = functools.partial(salvaged, shooting, options, plan, start=start, args=args)
        if under_trace():
            result = solve(warm_start=blank)
            return _first_memory(plan, blank, bounds, start, result, salvage(result))
        if options is self._options and per_step.is_data(args):
            # And so all of its code is compiled once for both.
            cold = Memory(_with_previous(plan, start), blank, np.int32(BEFORE_INIT), np.False_)  # type: ignore[arg-type]
            _, _, result = self._eager_step(cold, inputs.measured(state), args)
        else:
            with compiling.waiting(False):
                result = solve(warm_start=blank)
        found = Salvage(np.False_, plan) if result.success else salvage(result)  # type: ignore[arg-type]
        # NumPy has nothing to compile.
        return jax.device_put(_first_memory(*jax.device_get((plan, blank, bounds, start, result, found))))

    def step(self, memory: Memory, state: Any, args: Any = ()) -> tuple[Any, Memory, Result]:
        """Plan from the measured state. It is a pure function, so it works under `jit`, `scan`, `vmap` and `grad`.

        Args:
            memory: from `init`, or from the last step.
            state: the measured state.
            args: as for `Problem.solve`. They may change from step to step.

        Returns:
            The action, the next memory, and the solve's `Result`. The action is always finite and within its bounds.
            If the solve did not converge, but found a feasible plan that is better than the old one, it is from that
            plan. Otherwise it is the next control of the last good plan, and `memory.failures` is positive.
        """
        if not isinstance(memory, Memory):
            raise TypeError(
                f"memory must be what init or the last step returned, not {type(memory).__name__}. "
                "The call is step(memory, state, args)."
            )
        state, args = inputs.measured(state), per_step.checked(args, self.problem.horizon)
        if not args or per_step.is_data(args):  # One compiled call saves a millisecond of Python.
            return (self._jitted_step if under_trace() else self._eager_step)(memory, state, args)
        with compiling.waiting(False):  # A later step must not stop to compile.
            return self._step(memory, state, args)

    def _step(self, memory: Memory, state: Any, args: Any) -> tuple[Any, Memory, Result]:
        shooting, state, args = self.problem._prepare(state, args, memory.plan)
        _check_fit(memory, shooting.form)
        memory, start = _split(shooting, memory, state)
        first = _first_state(memory, state)
        plan = refitted(shooting, self._options.get("layout", "auto"), memory.plan, first, args)
        guess, warm_start = _start(memory._replace(plan=plan), first, shooting.first_guess(first))
        fun = shooting.objective.for_gauss_newton if self._real_time else shooting.objective.total
        result = shooting.solve(guess, start, args, warm_start=warm_start, fun=fun, **self._options)
        salvage = None if self._real_time else salvaged(shooting, self._options, memory.plan, result, start, args)
        action, memory = _act(memory, result, salvage)
        action = _within_limits(shooting, action, start, args)
        acted = start._replace(previous=action, has_previous=jnp.bool_(True)) if shooting.has_rates else start
        return action, memory._replace(plan=_with_previous(memory.plan, acted)), result


def _with_previous(plan: Plan, start: Start) -> Plan:
    """The plan as a memory holds it. A `Memory` has no field for this, since programs and pickles count its four."""
    if start.previous is None:
        return plan
    where = namespace(start.previous, start.has_previous).where
    return plan | {"previous": jax.tree.map(lambda leaf: where(start.has_previous, leaf, np.inf), start.previous)}


def _split(shooting: Shooting, memory: Memory, state: Any) -> tuple[Memory, Start]:
    """The memory with the plan's variables alone, and what the solve goes on from.

    A memory from a problem without rates has no previous control.
    """
    plan, form = dict(memory.plan), shooting.form
    previous, start = plan.pop("previous", None), shooting.start(state)
    if shooting.has_rates and previous is not None:
        flat = form.control.spread(previous, np.inf, form.dtype, 'memory.plan["previous"]', "control")
        is_known = jnp.isfinite(flat).all()
        start = start._replace(previous=form.control.unravel(jnp.where(is_known, flat, 0)), has_previous=is_known)
    return memory._replace(plan=plan), start


def _within_limits(shooting: Shooting, action: Any, start: Start, args: tuple[Any, ...]) -> Any:
    """An older plan was made for other limits, and a last iterate may miss those of the rate. The bounds come first."""
    form, limits = shooting.form, shooting.limits
    if "rate_bounds" not in limits and limits["control_bounds"].is_constant:
        return action
    flat = ravel(action, form.dtype)
    if "rate_bounds" in limits:
        previous = ravel(start.previous, form.dtype)
        lower, upper = (previous + side[0] for side in shooting.constraints.hard_rate_limits(args))
        flat = jnp.where(start.has_previous, within(flat, lower, upper), flat)
    return form.control.unravel(within(flat, *row(limits["control_bounds"].rows(args), 0)))


@jax.jit
def _first_state(memory: Memory, measured: Any) -> Any:
    """The state with which the guess is to begin. The guess that `init` was given stays as it is."""
    planned = jax.tree.map(lambda leaf, like: leaf[0].astype(like.dtype), memory.plan["state"], measured)
    return choose(memory.failures == BEFORE_INIT, planned, measured)


def _check_fit(memory: Memory, form: Form) -> None:
    planned, state, horizon = Shapes.of(memory.plan["state"]), form.state, form.horizon
    if form.parameters is not None and "parameters" not in memory.plan:
        raise ValueError("memory holds no parameters, but the problem has some. Make it with this controller's init.")
    if planned != (state.tree, tuple((horizon + 1, *shape) for shape in state.leaves)):
        shapes = [jax.tree.unflatten(*each) for each in (planned, state)]
        raise ValueError(
            f"memory holds states of shape {shapes[0]}, which do not fit {horizon} steps from a state of shape "
            f"{shapes[1]}. Make it with this controller's init and such a state, and use jax.vmap for a batch."
        )
    # An array of the first state that is free has () in place of its equality's multipliers.
    multipliers: Any = memory.warm_start.multipliers
    starts = state.tree.flatten_up_to(multipliers.eq["start"])
    if tuple(isinstance(start, tuple) for start in starts) != form.free:
        raise ValueError(
            "state must be None in the same parts as the state that memory was made with. Give init None for each "
            "part that the steps leave free, and its value in the guess."
        )


def _first_memory(
    guess: Plan, blank: WarmStart, bounds: tuple[Plan, Plan], start: Start, result: Result, salvage: Salvage
) -> Memory:
    xp = jnp if under_trace() else np
    guess = jax.tree.map(lambda leaf: xp.where(xp.isfinite(leaf), leaf, 0), guess)
    guess["control"] = jax.tree.map(within, *(each["control"] for each in (guess, *bounds)))
    guess = jax.tree.map(functools.partial(xp.where, salvage.is_usable), salvage.plan, guess)
    failures = ~(result.success | salvage.is_usable)
    if_solved = functools.partial(xp.where, result.success)
    plan, warm_start = jax.tree.map(if_solved, (result.x, result.warm_start), (guess, blank))
    return Memory(
        _with_previous(plan, start),
        warm_start,
        failures.astype(np.int32),
        result.status == Status.INVALID_INPUT,
    )


@jax.jit
def _start(memory: Memory, state: Any, cold: Plan) -> tuple[Plan, WarmStart]:
    """The guess and the warm start of the next solve. A state that is not finite makes it end at once."""
    guess = jax.tree.map(lambda new, old: jnp.where(memory.restart, new, old).astype(new.dtype), cold, memory.plan)
    guess["state"] = jax.tree.map(lambda plan, first: jnp.concatenate([first[None], plan[1:]]), guess["state"], state)
    return guess, jax.tree.map(lambda old: jnp.where(memory.restart, 0, old), memory.warm_start)


@jax.jit
def _act(memory: Memory, result: Result, salvage: Salvage | None) -> tuple[Any, Memory]:
    """A real-time step has no `salvage`: its last iterate is the one to act on."""
    if salvage is None:
        good, new = result.success | ends_real_time_step(result.status, result.stats.n_iter), result.x
    else:
        good, new = result.success | salvage.is_usable, choose(salvage.is_usable, salvage.plan, result.x)
    plan, warm_start = choose(good, (new, result.warm_start), memory[:2])
    failures = ~good * (memory.failures + 1)
    restart = ~good & ~memory.restart & ((result.status == Status.NONFINITE) | (failures % PATIENCE == 0))
    restart = jnp.where(result.status == Status.INVALID_INPUT, memory.restart, restart)
    following = Memory(shifted_plan(plan), shifted_warm_start(warm_start), failures, restart)
    return row(plan["control"], 0), following
