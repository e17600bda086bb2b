"""What a solve is given besides its `args`: the first state, the guess and the previous control."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsqp.control import checks
from jaxsqp.control.plans import Plan
from jaxsqp.control.shooting import Shooting
from jaxsqp.frontend.trees import Shapes, lists_as_arrays

# The last is that of a controller's `memory.plan`, which may serve as a guess.
GUESS_KEYS = frozenset({"state", "control", "parameters", "slack", "previous"})


def check_guess(guess: Any, has_parameters: bool) -> None:
    if guess is None:
        return
    if not isinstance(guess, dict) or not guess.keys() <= GUESS_KEYS:
        found = f"the keys {list(guess)}" if isinstance(guess, dict) else type(guess).__name__
        raise TypeError(
            f'guess must be a dict with any of "state", "control" and "parameters", such as result.x, not {found}.'
        )
    if guess.get("parameters") is not None and not has_parameters:
        raise ValueError('guess has "parameters", but the problem has none. Give Problem their guess as parameters=.')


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


@functools.lru_cache(maxsize=64)
def _dtype(*dtypes_and_x64: Any) -> np.dtype:
    floats = [each for each in dtypes_and_x64[:-1] if each is not float and jnp.issubdtype(each, jnp.floating)]
    floats = list(map(jax.dtypes.canonicalize_dtype, floats))
    with jax.numpy_dtype_promotion("standard"):
        return np.dtype(jnp.promote_types(jnp.result_type(*floats, float), jnp.float32))


def measured(state: Any) -> Any:
    """`in_one_dtype`, for a state that may be wholly free."""
    return state if _is_ready(state) or not jax.tree.leaves(state) else in_one_dtype(state)


def _is_ready(state: Any) -> bool:
    """Whether it is an array, or a dict of them, that needs no change. Checking takes a tenth of a short step."""
    dtype = np.float64 if jax.enable_x64.value else np.float32

    def is_plain(leaf: Any) -> bool:
        return type(leaf) is np.ndarray or (isinstance(leaf, jax.Array) and not leaf.weak_type)  # type: ignore[attr-defined]

    leaves = state.values() if type(state) is dict else (state,)
    return all(is_plain(leaf) and leaf.dtype == dtype and leaf.size for leaf in leaves)


def first_state(state: Any, guess: Plan | None, horizon: int) -> tuple[Any, tuple[bool, ...]]:
    """The state, with the guess's first row for each part that is None; and which of its arrays those are."""
    states = None if guess is None else guess.get("state")
    parts = jax.tree.leaves(state, is_leaf=_is_none)
    if states is None or not any(map(_is_none, parts)):
        if state is None:
            raise ValueError(
                f"state is None, so the first state is free, and its shape is not known. Pass a guess whose state has "
                f"{horizon + 1} rows."
            )
        state = in_one_dtype(state)
        return state, (False,) * len(jax.tree.leaves(state))

    def first_row(rows: Any) -> Any:
        if np.shape(rows)[:1] != (horizon + 1,):
            raise ValueError(
                f"guess['state'] must have {horizon + 1} rows for each part of state that is None, since it gives "
                f"that part's shape; but one has shape {np.shape(rows)}."
            )
        return rows[0]

    def filled(given: Any, rows: Any) -> Any:
        return jax.tree.map(first_row, rows) if given is None else given

    state, states = lists_as_arrays((state, states))
    try:
        jax.tree.map(lambda *_: None, state, states, is_leaf=_is_none)
    except ValueError:  # The guess is then a scalar for many parts, and says nothing of those that are None.
        return first_state(state, None, horizon)
    whole = in_one_dtype(jax.tree.map(filled, state, states, is_leaf=_is_none))
    return whole, tuple(jax.tree.leaves(jax.tree.map(lambda _, given: given is None, whole, _like(state, whole))))


def _like(state: Any, whole: Any) -> Any:
    """The state, with a None for each array of a part that is None."""

    def expanded(given: Any, part: Any) -> Any:
        return jax.tree.map(lambda _: None, part) if given is None else given

    return jax.tree.map(expanded, state, whole, is_leaf=_is_none)


def _is_none(node: Any) -> bool:
    return node is None


def completed(shooting: Shooting, guess: Plan | None, state: Any) -> Plan:
    """The first guess, with the parts that the user gave."""
    plan = shooting.first_guess(state)
    for key, part in (guess or {}).items():
        if key in plan and part is not None:
            shapes = Shapes.of(plan[key])
            flat = shapes.spread(part, 0, shooting.form.dtype, f"guess[{key!r}]", f"the plan's {key}")
            plan[key] = shapes.unravel(flat)
    return plan


def previous_control(shooting: Shooting, previous: Any) -> Any:
    """The argument `previous`, shaped like a control and in its dtype; or None."""
    if previous is None:
        return None
    checks.real_arrays("previous", previous)
    flat = shooting.form.control.spread(previous, np.nan, shooting.form.dtype, "previous", "control")
    if isinstance(flat, np.ndarray) and not np.isfinite(flat).all():
        raise ValueError("previous must be a whole control, and finite. If there is none, leave it out.")
    return shooting.form.control.unravel(flat)
