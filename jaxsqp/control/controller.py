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
from jaxsqp.control import checks, per_step
from jaxsqp.control.jumps import refitted
from jaxsqp.control.problem import OPTIONS, Problem, check_options, completed, in_one_dtype
from jaxsqp.control.shooting import Plan, row
from jaxsqp.frontend.trees import ARRAYS, Shapes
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
        plan: the last good plan, shifted so that its first row is the next step's.
        warm_start: its multipliers, shifted likewise.
        failures: how many steps in a row have failed. Unless it is zero, the last action came from an older plan.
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

    def init(self, state: Any, args: Any = (), guess: Any = None) -> Memory:
        """The first memory. It holds the plan from this state, solved to convergence whatever limits a step has.

        If that solve fails, the memory holds the guess, and its `failures` is 1.

        Args:
            state: the state that the first step is expected to see.
            args: as for `Problem.solve`.
            guess: as for `Problem.solve`.
        """
        measured, data = in_one_dtype(state), per_step.checked(args, self.problem.horizon)
        shooting, state, args = self.problem._prepare(measured, data, guess)
        plan = completed(shooting, guess, state)
        solve = functools.partial(shooting.solve, plan, state, args, **self._first_options)
        # With a warm start of zeros, this is the very solver that `step` uses, and is traced once for both.
        blank = jax.eval_shape(lambda: solve(warm_start=WarmStart(Multipliers())).warm_start)
        blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), blank)
        limits = tuple(map(shooting.control.unravel, shooting.control_limits))
        if under_trace():
            return _first_memory(plan, blank, limits, solve(warm_start=blank))
        if self._first_options is self._options and _is_data(data):
            # And so all of its code is compiled once for both.
            cold = Memory(plan, blank, failures=np.int32(BEFORE_INIT), restart=np.False_)  # type: ignore[arg-type]
            _, _, result = self._jitted_step(cold, measured, data)
        else:
            with compiling.waiting(False):
                result = solve(warm_start=blank)
        # NumPy has nothing to compile.
        return jax.device_put(_first_memory(*jax.device_get((plan, blank, limits, result))))

    def step(self, memory: Memory, state: Any, args: Any = ()) -> tuple[Any, Memory, Result]:
        """Plan from the measured state. It is a pure function, so it works under `jit`, `scan`, `vmap` and `grad`.

        Args:
            memory: from `init`, or from the last step.
            state: the measured state.
            args: as for `Problem.solve`. They may change from step to step.

        Returns:
            The action, the next memory, and the solve's `Result`. The action is always finite and within its bounds.
            If the solve failed or the state is not finite, it is the next control of the last good plan, and
            `memory.failures` is positive.
        """
        if not isinstance(memory, Memory):
            raise TypeError(
                f"memory must be what init or the last step returned, not {type(memory).__name__}. "
                "The call is step(memory, state, args)."
            )
        state, args = in_one_dtype(state), per_step.checked(args, self.problem.horizon)
        if _is_data(args):  # One compiled call saves a millisecond of Python.
            return self._jitted_step(memory, state, args)
        with compiling.waiting(False):  # A later step must not stop to compile.
            return self._step(memory, state, args)

    def _step(self, memory: Memory, state: Any, args: Any) -> tuple[Any, Memory, Result]:
        shooting, state, args = self.problem._prepare(state, args, memory.plan)
        _check_fit(memory, shooting.state, shooting.horizon)
        first = _first_state(memory, state)
        plan = refitted(shooting, self._options.get("layout", "auto"), memory.plan, first, args)
        guess, warm_start = _start(memory._replace(plan=plan), first, shooting.control.unravel(shooting.rest))
        result = shooting.solve(guess, state, args, warm_start=warm_start, **self._options)
        action, memory = _act(memory, result, self._real_time)
        return action, memory, result


def _is_data(args: Any) -> bool:
    """Whether `jit` may trace them all. An integer or an object may have to stay a constant."""
    return all(isinstance(leaf, (float, np.floating, *ARRAYS)) for leaf in jax.tree.leaves(args))


@jax.jit
def _first_state(memory: Memory, measured: Any) -> Any:
    """The state with which the guess is to begin. The guess that `init` was given stays as it is."""
    planned = jax.tree.map(lambda leaf, like: leaf[0].astype(like.dtype), memory.plan["state"], measured)
    return choose(memory.failures == BEFORE_INIT, planned, measured)


def _check_fit(memory: Memory, state: Shapes, horizon: int) -> None:
    planned = Shapes.of(memory.plan["state"])
    if planned != (state.tree, tuple((horizon + 1, *shape) for shape in state.leaves)):
        shapes = [jax.tree.unflatten(*each) for each in (planned, state)]
        raise ValueError(
            f"memory holds states of shape {shapes[0]}, which do not fit {horizon} steps from a state of shape "
            f"{shapes[1]}. Make it with this controller's init and such a state, and use jax.vmap for a batch."
        )


def _first_memory(guess: Plan, blank: WarmStart, limits: tuple[Any, Any], result: Result) -> Memory:
    xp = jnp if under_trace() else np
    guess = jax.tree.map(lambda leaf: xp.where(xp.isfinite(leaf), leaf, 0), guess)
    guess["control"] = jax.tree.map(lambda u, low, high: xp.clip(u, low[None], high[None]), guess["control"], *limits)
    if_solved = functools.partial(xp.where, result.success)
    plan, warm_start = jax.tree.map(if_solved, (result.x, result.warm_start), (guess, blank))
    return Memory(plan, warm_start, (~result.success).astype(np.int32), result.status == Status.INVALID_INPUT)


@jax.jit
def _start(memory: Memory, state: Any, rest: Any) -> tuple[Plan, WarmStart]:
    """The guess and the warm start of the next solve. A state that is not finite makes it end at once."""
    cold = {"state": state, "control": rest}
    guess = {
        key: jax.tree.map(
            lambda old, new: jnp.where(memory.restart, new[None], old).astype(new.dtype), memory.plan[key], cold[key]
        )
        for key in cold
    }
    guess["state"] = jax.tree.map(lambda plan, first: jnp.concatenate([first[None], plan[1:]]), guess["state"], state)
    rest_of_plan = {key: part for key, part in memory.plan.items() if key not in cold}
    others, warm_start = jax.tree.map(lambda old: jnp.where(memory.restart, 0, old), (rest_of_plan, memory.warm_start))
    return guess | others, warm_start


@functools.partial(jax.jit, static_argnums=2)
def _act(memory: Memory, result: Result, real_time: bool) -> tuple[Any, Memory]:
    good = result.success | (real_time & ends_real_time_step(result.status, result.stats.n_iter))
    plan, warm_start = choose(good, (result.x, result.warm_start), memory[:2])
    failures = ~good * (memory.failures + 1)
    restart = ~good & ~memory.restart & ((result.status == Status.NONFINITE) | (failures % PATIENCE == 0))
    restart = jnp.where(result.status == Status.INVALID_INPUT, memory.restart, restart)
    following = Memory(_shifted_plan(plan), _shifted_warm_start(warm_start), failures, restart)
    return row(plan["control"], 0), following


def _shifted(tree: Any) -> Any:
    """Every row moved one step earlier, and the last one repeated."""
    return jax.tree.map(lambda leaf: jnp.concatenate([leaf[1:], leaf[-1:]]), tree)


def _shifted_plan(plan: Plan) -> Plan:
    """A plan, or the multipliers of its bounds. What belongs to the final constraints stays."""
    shifted = {key: _shifted(plan[key]) for key in ("state", "control")}
    if "slack" in plan:
        shifted["slack"] = {key: part if "final" in key else _shifted(part) for key, part in plan["slack"].items()}
    return shifted


def _shifted_warm_start(warm_start: Any) -> WarmStart:
    eq, ineq, constraints, *bounds = warm_start.multipliers
    lower, upper = map(_shifted_plan, bounds)
    # The state that is now the first has no bounds, so its equality takes over their multipliers.
    start = jax.tree.map(lambda y, low, high: y[0] + high[0] - low[0], eq["step"], lower["state"], upper["state"])
    for side in (lower, upper):
        side["state"] = jax.tree.map(lambda leaf: jnp.concatenate([jnp.zeros_like(leaf[:1]), leaf[1:]]), side["state"])
    multipliers = warm_start.multipliers._replace(
        eq=eq | {"start": start, "step": _shifted(eq["step"])},
        ineq=ineq and {key: _shifted(part) if key == "path" else part for key, part in ineq.items()},
        constraints=_shifted(constraints),
        lower=lower,
        upper=upper,
    )
    return warm_start._replace(multipliers=multipliers)
