"""`Problem`: the statement of an optimal control problem, and the checks of it."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsqp.api.explain import Statement
from jaxsqp.control import checks, per_step
from jaxsqp.control.shooting import Plan, Shooting, Stages
from jaxsqp.frontend.trees import ARRAYS, NUMBERS, Shapes, lists_as_arrays, namespace
from jaxsqp.jaxpr.types import is_traced
from jaxsqp.messages import label, suggest
from jaxsqp.model.assembly import labels_of
from jaxsqp.model.rows import leaves_room
from jaxsqp.result import Result

# The options of `minimize` that leave the statement of a problem alone.
OPTIONS = """method tol feasibility_tol max_iter max_time max_memory warm_start scale presolve failed_derivative layout
callback history verbose throw""".split()
CACHED_SHAPES = 16


class Problem(Statement):
    """Choose the controls of `horizon` steps to minimise Σ cost(state, control) + final_cost(last state).

    States and controls are arrays or pytrees. The functions describe one step, and are also passed `*args`.

    Args:
        step: `step(state, control, *args)` is the next state. `rk4` makes one from a differential equation.
        cost: `cost(state, control, *args)` is the cost of one step.
        horizon: the number of steps.
        final_cost: `final_cost(state, *args)`, of the state after the last step.
        ineq: `ineq(state, control, *args)` gives values that must be at most zero at every step. At the first step,
            those that do not involve the control are left out.
        final_eq: `final_eq(state, *args)` gives values that must be zero after the last step.
        final_ineq: likewise, values that must be at most zero.
        state_bounds: `(lower, upper)` for every state but the first. Each is None, a scalar, or shaped like the state.
        control_bounds: the same for every control.
        control: the control of the first guess, which also gives its shape. By default it is zero, shaped like
            `control_bounds` or like a row of the guess.
        soft: a weight. The state's bounds and the three kinds of constraint may then be broken, at that cost for each
            unit of violation. `step` and `control_bounds` always hold.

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
        ineq: Callable[..., Any] | None = None,
        final_eq: Callable[..., Any] | None = None,
        final_ineq: Callable[..., Any] | None = None,
        state_bounds: Any = None,
        control_bounds: Any = None,
        control: Any = None,
        soft: Any = None,
    ) -> None:
        self._stages = Stages(step, cost, final_cost, ineq, final_eq, final_ineq)
        for name, given in self._stages._asdict().items():
            if given is not None or name in ("step", "cost"):
                checks.function(name, given, "state, *args" if name.startswith("final") else "state, control, *args")
        self._horizon = checks.count("horizon", horizon)
        self._state_bounds = _pair("state_bounds", state_bounds)
        self._control_bounds = _pair("control_bounds", control_bounds)
        self._control = None if control is None else _copied(checks.real_arrays("control", control))
        checks.warn_of_integers("control", self._control)
        self._soft = None if soft is None else _weight(soft)
        self._cache: dict[Hashable, Shooting] = {}

    @property
    def horizon(self) -> int:
        """The number of steps."""
        return self._horizon

    @property
    def state_bounds(self) -> tuple[Any, Any]:
        """The lower and the upper bounds of a state."""
        return self._state_bounds

    @property
    def control_bounds(self) -> tuple[Any, Any]:
        """The lower and the upper bounds of a control."""
        return self._control_bounds

    @property
    def step(self) -> Callable[..., Any]:
        """The step function, for a simulation."""
        return self._stages.step

    def solve(self, state: Any, args: Any = (), guess: Any = None, **options: Any) -> Result:
        """Find the best plan from this state, by multiple shooting.

        Args:
            state: the first state. The solve runs in its dtype.
            args: a tuple of further arguments for every function. Anything else is one argument.
            guess: a dict with `"state"`, `"control"` or both, such as an earlier `result.x`. By default the plant
                stays at `state`.
            **options: those of `minimize`, such as `tol`, `method` or `warm_start`.

        Returns:
            A `Result` whose `x` is `{"state": ..., "control": ...}`, with `horizon + 1` and `horizon` rows. With `soft`
            it also has `"slack"`: by how much each limit is broken.
        """
        check_options("Problem.solve", options)
        shooting, state, args = self._prepare(state, args, guess)
        return shooting.solve(completed(shooting, guess, state), state, args, **options)

    def _arguments_of_minimize(self, state: Any, args: Any, options: dict[str, Any]) -> dict[str, Any]:
        check_options("explain, for a control.Problem,", options, ["guess", *OPTIONS])
        options = dict(options)
        guess = options.pop("guess", None)
        shooting, state, args = self._prepare(state, args, guess)
        return shooting.arguments(completed(shooting, guess, state), state, args) | options

    def _prepare(self, state: Any, args: Any, guess: Any) -> tuple[Shooting, Any, tuple[Any, ...]]:
        """The problem for these shapes, with the state and the arguments as it takes them."""
        state, args = in_one_dtype(state), per_step.checked(args, self.horizon)
        dtype = jax.tree.leaves(state)[0].dtype
        shapes = Shapes.of(state), self._control_shapes(guess)
        # The number of slacks may depend on the arguments.
        key = shapes, dtype, None if self._soft is None else _signature(args)
        if (shooting := self._cache.get(key)) is None:
            shooting = self._shooting(*shapes, dtype)
            shooting = shooting if self._soft is None else shooting.with_slack(args)
            if namespace(shooting.state_limits, shooting.control_limits, shooting.rest) is np:
                self._cache = dict([*self._cache.items(), (key, shooting)][-CACHED_SHAPES:])
        return shooting, state, args

    def _shooting(self, state: Shapes, control: Shapes, dtype: np.dtype) -> Shooting:
        state_limits = _limits("state", self.state_bounds, state, dtype)
        control_limits = _limits("control", self.control_bounds, control, dtype)
        rest = control.spread(self._control, 0, dtype, "control", "control")
        if isinstance(rest, np.ndarray) and not np.isfinite(rest).all():
            raise ValueError("control must be finite, since it is the first guess. Give a typical control.")
        rest = namespace(rest, control_limits).clip(rest, *control_limits)
        return Shooting(self._stages, self.horizon, state, control, state_limits, control_limits, rest, self._soft)

    def _control_shapes(self, guess: Any) -> Shapes:
        if guess is not None and (not isinstance(guess, dict) or not guess.keys() <= {"state", "control", "slack"}):
            found = f"the keys {list(guess)}" if isinstance(guess, dict) else type(guess).__name__
            raise TypeError(f'guess must be a dict with "state", "control" or both, such as result.x, not {found}.')
        if self._control is not None:
            return Shapes.of(self._control)
        if guess is not None and guess.get("control") is not None:
            controls = checks.real_arrays("guess['control']", guess["control"])
            tree, shapes = Shapes.of(controls)
            if all(shape[:1] == (self.horizon,) for shape in shapes):
                checks.warn_of_integers("guess['control']", controls)
                return Shapes(tree, tuple(shape[1:] for shape in shapes))
        return self._bounds_shapes

    @functools.cached_property
    def _bounds_shapes(self) -> Shapes:
        """Those of the fuller side, where None is a scalar."""
        sides = [side for side in self.control_bounds if side is not None]
        if not sides:
            raise ValueError(
                "The shape of the control is not known. Give Problem one, as in control=jnp.zeros(2), or "
                f"control_bounds of that shape; or pass a guess whose control has {self.horizon} rows."
            )
        filled = (jax.tree.map(lambda leaf: 0.0 if leaf is None else leaf, side, is_leaf=_is_none) for side in sides)
        return max((Shapes.of(lists_as_arrays(side)) for side in filled), key=_fullness)


def in_one_dtype(state: Any) -> Any:
    """The state as arrays of the solve's dtype, with no weak type. So `jit` compiles once for numbers and arrays."""
    leaves, tree = jax.tree.flatten(checks.real_arrays("state", state))
    dtype = _dtype(*(getattr(leaf, "dtype", float) for leaf in leaves), jax.enable_x64.value)

    def converted(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array):
            return np.asarray(leaf, dtype)
        return leaf if leaf.dtype == dtype and not leaf.weak_type else jnp.asarray(leaf, dtype)  # type: ignore[attr-defined]

    with np.errstate(over="ignore"):
        return jax.tree.unflatten(tree, list(map(converted, leaves)))


def completed(shooting: Shooting, guess: Plan | None, state: Any) -> Plan:
    """The first guess, with the parts that the user gave."""
    plan, dtype = shooting.first_guess(state), shooting.rest.dtype
    for key, part in (guess or {}).items():
        if key in plan and part is not None:
            shapes = Shapes.of(plan[key])
            plan[key] = shapes.unravel(shapes.spread(part, 0, dtype, f"guess[{key!r}]", f"the plan's {key}"))
    return plan


def check_options(caller: str, options: dict[str, Any], known: list[str] = OPTIONS) -> None:
    for name in options.keys() - known:
        raise TypeError(f"{caller} has no option {name!r}. {suggest(name, known)}")


def _is_none(node: Any) -> bool:
    return node is None


def _fullness(shapes: Shapes) -> tuple[int, int, int]:
    return shapes.tree.num_nodes, shapes.size, sum(map(len, shapes.leaves))


def _copied(tree: Any) -> Any:
    """The pytree with its own copy of each array that is known, since the owner may change it later."""
    return jax.tree.map(lambda leaf: np.array(leaf) if isinstance(leaf, ARRAYS) and not is_traced(leaf) else leaf, tree)


def _pair(name: str, bounds: Any) -> tuple[Any, Any]:
    if bounds is None:
        return None, None
    if not (isinstance(bounds, tuple | list) or (isinstance(bounds, ARRAYS) and bounds.ndim)) or len(bounds) != 2:
        what = name.removesuffix("_bounds")
        raise ValueError(f"{name} must be one pair (lower, upper), each None, a scalar, or shaped like one {what}.")
    return _copied(bounds[0]), _copied(bounds[1])


def _limits(what: str, bounds: tuple[Any, Any], shapes: Shapes, dtype: np.dtype) -> tuple[Any, Any]:
    lower = shapes.spread(bounds[0], -np.inf, dtype, f"{what}_bounds[0] (lower)", what)
    upper = shapes.spread(bounds[1], np.inf, dtype, f"{what}_bounds[1] (upper)", what)
    if namespace(lower, upper) is np and not (valid := leaves_room(lower, upper)).all():
        at = int(valid.argmin())
        raise ValueError(
            f"{what}_bounds leave no room for {label(labels_of((what, shapes)), at)}: the lower is {lower[at]:g} and "
            f"the upper {upper[at]:g}. Make lower ≤ upper, with None, -inf or inf for a side that is free."
        )
    return lower, upper


def _weight(soft: Any) -> Any:
    is_number = isinstance(soft, NUMBERS + ARRAYS) and not np.ndim(soft) and jnp.result_type(soft).kind in "fiu"
    if not is_number or not (is_traced(soft) or 0 < soft < np.inf):
        raise ValueError(f"soft must be None for hard limits, or one positive weight such as 1e3, not {soft!r}.")
    return soft if is_traced(soft) else float(soft)


@functools.lru_cache(maxsize=64)
def _dtype(*dtypes_and_x64: Any) -> np.dtype:
    floats = [each for each in dtypes_and_x64[:-1] if each is not float and jnp.issubdtype(each, jnp.floating)]
    floats = list(map(jax.dtypes.canonicalize_dtype, floats))
    with jax.numpy_dtype_promotion("standard"):
        return np.dtype(jnp.promote_types(jnp.result_type(*floats, float), jnp.float32))


def _signature(args: tuple[Any, ...]) -> Hashable:
    """What the shapes of a function's outputs can depend on."""

    def of_leaf(leaf: Any) -> Hashable:
        if isinstance(leaf, (float, np.floating, *ARRAYS)):
            return np.shape(leaf)
        return (leaf,) if isinstance(leaf, Hashable) else object()

    leaves, tree = jax.tree.flatten(args)
    return tree, *map(of_leaf, leaves)
