"""`Problem`: the statement of an optimal control problem, and the checks of it."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jaxsqp.api.explain import Statement
from jaxsqp.control import bounds, checks, inputs, per_step
from jaxsqp.control import soft as softness
from jaxsqp.control.plans import Form, Plan, Start
from jaxsqp.control.ranges import with_ranges
from jaxsqp.control.shooting import Shooting
from jaxsqp.control.stages import INPUTS, Stages
from jaxsqp.frontend.trees import ARRAYS, Shapes, lists_as_arrays
from jaxsqp.messages import suggest
from jaxsqp.result import Result

# The options of `minimize` that leave the statement of a problem alone.
OPTIONS = """method tol feasibility_tol max_iter max_time max_memory warm_start scale presolve failed_derivative layout
callback history verbose throw""".split()
CACHED_SHAPES = 16


class Problem(Statement):
    """Choose the controls of `horizon` steps to minimise Σ cost(state, control) + final_cost(last state).

    States and controls are arrays or pytrees. The functions describe one step, and are also passed `*args`.
    If there are `parameters`, each function gets them just before `*args`.

    Args:
        step: `step(state, control, *args)` is the next state. `rk4` makes one from a differential equation.
        cost: `cost(state, control, *args)` is the cost of one step.
        horizon: the number of steps.
        final_cost: `final_cost(state, *args)`, of the state after the last step.
        rate_cost: `rate_cost(change, *args)`, of each control less the one before it.
        eq: `eq(state, control, *args)` gives values that must be zero at every step. At the first step, those that
            involve only the given state are left out.
        ineq: likewise, values that must be at most zero.
        final_eq: `final_eq(state, *args)` gives values that must be zero after the last step.
        final_ineq: likewise, values that must be at most zero.
        state_bounds: `(lower, upper)` for every state but the first. Each is None, a scalar, or shaped like the state.
            Any part may be `PerStep`, and the pair or a side may be a function of `*args`.
        control_bounds: the same for every control.
        rate_bounds: the same for each control less the one before it.
        control: the control of the first guess, which also gives its shape. By default it is zero, shaped like
            `control_bounds` or like a row of the guess.
        parameters: the guess of unknowns that all steps share, such as the final time: an array or a pytree.
        parameter_bounds: `(lower, upper)` for them, or a function of `*args`.
        soft: a weight. The state's bounds and the four kinds of constraint may then be broken, at that cost for each
            unit of violation. Or a dict with any of the keys `"state_bounds"`, `"rate_bounds"`, `"eq"`, `"ineq"`,
            `"final_eq"` and `"final_ineq"`, each with one weight or a pytree of them; what is left out, None or
            infinite stays hard. `step` and the bounds of controls and parameters always hold.

    Examples:
        >>> from jaxsqp import control
        >>> problem = control.Problem(lambda x, u: x + u, lambda x, u: x**2 + u**2, 3, control_bounds=(-1, 1))
        >>> print(problem.solve(3.0).x["control"].round(3) + 0)
        [-1. -1.  0.]
    """

    def __init__(
        self,
        step: Callable[..., Any],
        cost: Callable[..., Any],
        horizon: int,
        *,
        final_cost: Callable[..., Any] | None = None,
        rate_cost: Callable[..., Any] | None = None,
        eq: Callable[..., Any] | None = None,
        ineq: Callable[..., Any] | None = None,
        final_eq: Callable[..., Any] | None = None,
        final_ineq: Callable[..., Any] | None = None,
        state_bounds: Any = None,
        control_bounds: Any = None,
        rate_bounds: Any = None,
        control: Any = None,
        parameters: Any = None,
        parameter_bounds: Any = None,
        soft: Any = None,
    ) -> None:
        self._stages = Stages(step, cost, final_cost, rate_cost, eq, ineq, final_eq, final_ineq, parameters is not None)
        self._stages.check()
        self._horizon = checks.count("horizon", horizon)
        if parameters is None and parameter_bounds is not None:
            raise ValueError("parameter_bounds has nothing to bound. Give the parameters' guess too, as parameters=.")
        given = {"state_bounds": state_bounds, "control_bounds": control_bounds}
        given |= {} if rate_bounds is None else {"rate_bounds": rate_bounds}
        given |= {} if parameters is None else {"parameter_bounds": parameter_bounds}
        self._bounds = {name: bounds.stated(name, each, self.horizon) for name, each in given.items()}
        self._control = None if control is None else checks.copied(checks.real_arrays("control", control))
        checks.warn_of_integers("control", self._control)
        self._parameters = None if parameters is None else checks.copied(checks.real_arrays("parameters", parameters))
        groups = [*filter(self._stages.has, INPUTS), *(name for name, each in given.items() if each is not None)]
        self._soft = softness.stated(soft, groups)
        self._cache: dict[Hashable, Shooting] = {}

    @property
    def horizon(self) -> int:
        """The number of steps."""
        return self._horizon

    @property
    def state_bounds(self) -> Any:
        """The lower and the upper bounds of a state, or the function that gives them."""
        return self._bounds["state_bounds"]

    @property
    def control_bounds(self) -> Any:
        """The lower and the upper bounds of a control, or the function that gives them."""
        return self._bounds["control_bounds"]

    @property
    def step(self) -> Callable[..., Any]:
        """The step function, for a simulation."""
        return self._stages.step

    def solve(self, state: Any, args: Any = (), guess: Any = None, *, previous: Any = None, **options: Any) -> Result:
        """Find the best plan from this state, by multiple shooting.

        Args:
            state: the first state. The solve runs in its dtype. If it is None, or a part of it is, the solve chooses
                that too, within `state_bounds`; the guess's states then give its shape.
            args: a tuple of further arguments for every function. Anything else is one argument.
            guess: a dict with any of `"state"`, `"control"` and `"parameters"`, such as an earlier `result.x`. By
                default the plant stays at `state`.
            previous: the control before the first, for `rate_bounds` and `rate_cost`. Without it the first control
                has no limit on its change, which counts as zero.
            **options: those of `minimize`, such as `tol`, `method` or `warm_start`.

        Returns:
            A `Result` whose `x` is `{"state": ..., "control": ...}`, with `horizon + 1` and `horizon` rows. With
            `parameters` it also has that key, and with `soft` it has `"slack"`: by how much each limit is broken.
        """
        check_options("Problem.solve", options)
        shooting, plan, start, args = self._posed(state, args, guess, previous)
        return shooting.solve(plan, start, args, **with_ranges(options, shooting, plan, args))

    def _arguments_of_minimize(self, state: Any, args: Any, options: dict[str, Any]) -> dict[str, Any]:
        check_options("explain, for a control.Problem,", options, ["guess", "previous", *OPTIONS])
        options = dict(options)
        shooting, plan, start, args = self._posed(
            state, args, options.pop("guess", None), options.pop("previous", None)
        )
        return shooting.arguments(plan, start, args) | with_ranges(options, shooting, plan, args)

    def _bounds_by_step(self, name: str, count: int, args: Any) -> list[Any]:
        """For a picture of so many rows: a pair for each, or one for all. It is None if they cannot be told."""
        given = self._bounds[name]
        if bounds.has_function(given) and args is None:
            return [None]
        args = per_step.checked(() if args is None else args, self.horizon)
        fits = count == self.horizon + (name == "state_bounds")
        steps = range(count if fits and (bounds.has_function(given) or per_step.is_in(given)) else 1)
        # In a closed loop, the first row is the one that holds.
        return [bounds.at_step(name, given, args, step, self.horizon) for step in steps]

    def _posed(self, state: Any, args: Any, guess: Any, previous: Any) -> tuple[Shooting, Plan, Start, tuple[Any, ...]]:
        """The problem for these shapes, and what its `solve` takes."""
        shooting, state, args = self._prepare(state, args, guess)
        for limits in shooting.following_args:
            limits.check(args)
        start = shooting.start(state, inputs.previous_control(shooting, previous))
        return shooting, inputs.completed(shooting, guess, state), start, args

    def _prepare(self, state: Any, args: Any, guess: Any) -> tuple[Shooting, Any, tuple[Any, ...]]:
        """The problem for these shapes, with the state and the arguments as it takes them."""
        inputs.check_guess(guess, self._stages.has_parameters)
        (state, free), args = inputs.first_state(state, guess, self.horizon), per_step.checked(args, self.horizon)
        parameters = None if self._parameters is None else Shapes.of(self._parameters)
        dtype = jax.tree.leaves(state)[0].dtype
        form = Form(self.horizon, dtype, Shapes.of(state), self._control_shapes(guess, args), parameters, free)
        # The number of slacks may depend on the arguments.
        key = form, None if self._soft is None else _signature(args)
        if (shooting := self._cache.get(key)) is None:
            shooting = self._shooting(form)
            shooting = shooting if self._soft is None else shooting.softened(self._soft, args)
            if not shooting.is_traced:
                self._cache = dict([*self._cache.items(), (key, shooting)][-CACHED_SHAPES:])
        return shooting, state, args

    def _shooting(self, form: Form) -> Shooting:
        limits = {
            name: bounds.Limits(name, each, getattr(form, bounds.OWNERS[name]), form.dtype, self.horizon)
            for name, each in self._bounds.items()
        }
        for each in limits.values():
            if each.is_known:
                each.check(())
        rest = _first_guess("control", self._control, form.control, form.dtype)
        parameters = None
        if form.parameters is not None:
            parameters = form.parameters.unravel(
                _first_guess("parameters", self._parameters, form.parameters, form.dtype)
            )
        return Shooting.of(self._stages, form, limits, rest, parameters)

    def _control_shapes(self, guess: Any, args: tuple[Any, ...]) -> Shapes:
        if self._control is not None:
            return Shapes.of(self._control)
        if guess is not None and guess.get("control") is not None:
            controls = checks.real_arrays("guess['control']", guess["control"])
            tree, shapes = Shapes.of(controls)
            if all(shape[:1] == (self.horizon,) for shape in shapes):
                checks.warn_of_integers("guess['control']", controls)
                return Shapes(tree, tuple(shape[1:] for shape in shapes))
        return self._shapes_of_bounds(args) if self._controls_follow_args else self._shapes_of_fixed_bounds

    @functools.cached_property
    def _bounds_of_controls(self) -> dict[str, Any]:
        return {name: each for name, each in self._bounds.items() if bounds.OWNERS[name] == "control"}

    @functools.cached_property
    def _controls_follow_args(self) -> bool:
        return any(map(bounds.has_function, self._bounds_of_controls.values()))

    @functools.cached_property
    def _shapes_of_fixed_bounds(self) -> Shapes:
        return self._shapes_of_bounds(())

    def _shapes_of_bounds(self, args: tuple[Any, ...]) -> Shapes:
        """Those of the fullest side of the control's bounds and of its rate's, where None is a scalar."""
        pairs = [bounds.at_step(name, each, args, 0, self.horizon) for name, each in self._bounds_of_controls.items()]
        sides = [side for pair in pairs for side in pair if side is not None]
        if not sides:
            raise ValueError(
                "The shape of the control is not known. Give Problem one, as in control=jnp.zeros(2), or "
                f"control_bounds of that shape; or pass a guess whose control has {self.horizon} rows."
            )
        filled = (jax.tree.map(lambda leaf: 0.0 if leaf is None else leaf, side, is_leaf=_is_none) for side in sides)
        return max((Shapes.of(lists_as_arrays(side)) for side in filled), key=_fullness)


def check_options(caller: str, options: dict[str, Any], known: list[str] = OPTIONS) -> None:
    for name in options.keys() - known:
        raise TypeError(f"{caller} has no option {name!r}. {suggest(name, known)}")


def _first_guess(name: str, given: Any, shapes: Shapes, dtype: np.dtype) -> Any:
    flat = shapes.spread(given, 0, dtype, name, name)
    if isinstance(flat, np.ndarray) and not np.isfinite(flat).all():
        raise ValueError(f"{name} must be finite, since it is the first guess. Give a typical value.")
    return flat


def _is_none(node: Any) -> bool:
    return node is None


def _fullness(shapes: Shapes) -> tuple[int, int, int]:
    return shapes.tree.num_nodes, shapes.size, sum(map(len, shapes.leaves))


def _signature(args: tuple[Any, ...]) -> Hashable:
    """What the shapes of a function's outputs can depend on."""

    def of_leaf(leaf: Any) -> Hashable:
        if isinstance(leaf, (float, np.floating, *ARRAYS)):
            return np.shape(leaf)
        return (leaf,) if isinstance(leaf, Hashable) else object()

    leaves, tree = jax.tree.flatten(args)
    return tree, *map(of_leaf, leaves)
