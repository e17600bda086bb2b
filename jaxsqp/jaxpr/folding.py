"""Evaluating one equation on known arrays while something else is being traced.

JAX would compile each operation first, which takes far longer than running it. So the usual ones are done in NumPy.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxsqp.jaxpr.primitives import HIGH_LEVEL, called, is_call
from jaxsqp.jaxpr.types import avals_of, is_plain
from jaxsqp.jaxpr.walk import equations, evaluate, interpret
from jaxsqp.jaxpr.windows import places_of

# A rule takes the equation and its operands. It returns None to leave the case to JAX.
Rule = Callable[..., Any]


def fold(equation: Any, operands: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The equation's results."""
    name = equation.primitive.name
    if name in _MOVES:
        return moved(equation, operands)
    if name in _RULES:
        with np.errstate(all="ignore"):
            found = _RULES[name](equation, *operands)
        if found is not None:
            out = equation.outvars[0].aval
            return [np.broadcast_to(np.asarray(found).astype(out.dtype, copy=False), out.shape)]
    if name == HIGH_LEVEL and all(map(_may_fold, equations(called(equation)))):
        return _inside(equation, operands)
    with jax.core.eval_context():
        return list(map(np.asarray, evaluate(equation, operands)))


def _may_fold(equation: Any) -> bool:
    """Whether it has a rule, or is a call. Otherwise JAX had better compile all that surrounds it at once."""
    is_known = equation.primitive.name in _MOVES or equation.primitive.name in _RULES or is_call(equation)
    return is_known and all(map(is_plain, avals_of([*equation.invars, *equation.outvars])))


def _inside(call: Any, operands: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The results of a call such as `einsum`, from those of its equations."""

    def apply(equation: Any, inputs: list[np.ndarray]) -> list[np.ndarray]:
        return _inside(equation, inputs) if is_call(equation) else fold(equation, inputs)

    return interpret(called(call), operands, apply, lambda value, aval: np.asarray(value, aval.dtype))


def moved(equation: Any, operands: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The results of one of `primitives.MOVES`, on arrays of any dtype."""
    found = _MOVES[equation.primitive.name](equation, *operands)
    return list(map(np.asarray, found if equation.primitive.multiple_results else [found]))


def compact(array: np.ndarray) -> np.ndarray:
    """The array with length one along each axis on which it was broadcast."""
    return np.asarray(array[tuple(slice(None if stride else 1) for stride in array.strides)])


def _shape(equation: Any) -> tuple[int, ...]:
    return equation.outvars[0].aval.shape


def _broadcast(equation: Any, array: np.ndarray) -> np.ndarray:
    axes, shape = equation.params["broadcast_dimensions"], _shape(equation)
    new_axes = tuple(axis for axis in range(len(shape)) if axis not in axes)
    return np.broadcast_to(np.expand_dims(array.transpose(np.argsort(axes)), new_axes), shape)


def _reshape(equation: Any, array: np.ndarray) -> np.ndarray:
    order = equation.params["dimensions"]
    return (array if order is None else array.transpose(order)).reshape(_shape(equation))


def _slice(equation: Any, array: np.ndarray) -> np.ndarray:
    params = equation.params
    return array[
        tuple(map(slice, params["start_indices"], params["limit_indices"], params["strides"] or [1] * array.ndim))
    ]


def padded_shape(shape: tuple[int, ...], padding: Sequence[tuple[int, int, int]]) -> tuple[int, ...]:
    axes = zip(shape, padding, strict=True)
    return tuple(int(low + length + max(length - 1, 0) * interior + high) for length, (low, high, interior) in axes)


def padded(array: np.ndarray, filler: Any, padding: Sequence[tuple[int, int, int]]) -> np.ndarray:
    """Entry k of an axis goes to place low + k·(interior + 1). Negative padding puts some places out of range."""
    result, sources, targets = np.full(padded_shape(array.shape, padding), filler, array.dtype), [], []
    for (low, _, interior), old, new in zip(padding, array.shape, result.shape, strict=True):
        places = low + np.arange(old) * (interior + 1)
        sources.append(np.flatnonzero((places >= 0) & (places < new)))
        targets.append(places[sources[-1]])
    result[np.ix_(*targets)] = array[np.ix_(*sources)]
    return result


_MOVES: dict[str, Rule] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": lambda e, array: array.reshape(_shape(e)),
    "transpose": lambda e, array: array.transpose(e.params["permutation"]),
    "rev": lambda e, array: np.flip(array, e.params["dimensions"]),
    "slice": _slice,
    "tile": lambda e, array: np.tile(array, e.params["reps"]),
    "split": lambda e, array: np.split(array, np.cumsum(e.params["sizes"])[:-1], e.params["axis"]),
    "unstack": lambda e, array: list(np.moveaxis(array, e.params["axis"], 0)),
    "concatenate": lambda e, *arrays: np.concatenate(arrays, e.params["dimension"]),
    "stack": lambda e, *arrays: np.stack(arrays, e.params["axis"]),
    "pad": lambda e, array, filler: padded(array, filler, e.params["padding_config"]),
}


def _entrywise(function: Callable[..., Any]) -> Rule:
    return lambda equation, *arrays: function(*map(compact, arrays))


def _multiply(equation: Any, *arrays: np.ndarray) -> np.ndarray:
    """The result may have a wider dtype than the factors."""
    return np.multiply(*(compact(array).astype(equation.outvars[0].aval.dtype) for array in arrays))


def _divide(a: np.ndarray, b: np.ndarray) -> np.ndarray | None:
    """A quotient of integers is rounded towards zero."""
    if a.dtype.kind == "f":
        return a / b
    return (a - np.fmod(a, b)) // b if b.all() else None


def _convert(equation: Any, array: np.ndarray) -> np.ndarray | None:
    """NumPy and XLA differ on a float that is out of an integer's range."""
    array, dtype = compact(array), equation.outvars[0].aval.dtype
    if array.dtype.kind == "f" and dtype.kind in "iu":
        return array if ((array > np.iinfo(dtype).min - 1) & (array < np.iinfo(dtype).max)).all() else None
    return array


def _select(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    chosen = cases[0]
    for k, case in enumerate(cases[1:], 1):
        chosen = np.where(which >= k, case, chosen)
    return chosen


def _iota(equation: Any) -> np.ndarray:
    return np.indices(_shape(equation), sparse=True)[equation.params["dimension"]]


def _reduction(function: np.ufunc) -> Rule:
    return lambda e, array: function.reduce(array, tuple(e.params["axes"]), array.dtype) if array.size else None


def _cumsum(equation: Any, array: np.ndarray) -> np.ndarray:
    axis = equation.params["axis"]
    ordered = functools.partial(np.flip, axis=axis if equation.params["reverse"] else ())
    return ordered(np.cumsum(ordered(array), axis, array.dtype))


def _dot(equation: Any, *arrays: np.ndarray) -> np.ndarray | None:
    summed, batch = equation.params["dimension_numbers"]
    left, right = (array.astype(equation.outvars[0].aval.dtype) for array in arrays)
    return None if len(batch[0]) else np.tensordot(left, right, summed)


def _window(array: np.ndarray, shape: tuple[int, ...], starts: Sequence[np.ndarray]) -> tuple[Any, ...]:
    firsts = [min(max(int(start), 0), n - k) for start, n, k in zip(starts, array.shape, shape, strict=True)]
    return (*(slice(first, first + k) for first, k in zip(firsts, shape, strict=True)), ...)


def _dynamic_update(equation: Any, array: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    result = array.copy()
    result[_window(array, update.shape, starts)] = update
    return result


def _gather(equation: Any, array: np.ndarray, indices: np.ndarray) -> np.ndarray | None:
    if not array.size:
        return None
    places = places_of(equation, equation.params["dimension_numbers"], array.shape, _shape(equation), indices)
    found = array.ravel()[places]
    return found if (places >= 0).all() else np.where(places < 0, equation.params["fill_value"], found)


def _scatter(equation: Any, array: np.ndarray, indices: np.ndarray, updates: np.ndarray) -> np.ndarray | None:
    adds = equation.primitive.name == "scatter-add"
    if not array.size or not (adds or equation.params["update_jaxpr"] is None):
        return None
    places = places_of(equation, equation.params["dimension_numbers"], array.shape, updates.shape, indices)
    result, kept = array.flatten(), places >= 0
    if adds:
        np.add.at(result, places[kept], updates[kept])
    else:
        result[places[kept]] = updates[kept]
    return result.reshape(array.shape)


_ENTRYWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in "abs sign floor ceil square sqrt exp expm1 log log1p".split()},
    **{name: getattr(np, name) for name in "sin cos tan sinh cosh tanh".split()},
    **{name: getattr(np, f"bitwise_{name}") for name in "and or xor not".split()},
    **dict.fromkeys(["copy", "name", "stop_gradient"], lambda array: array),
    **dict.fromkeys(["add", "add_any"], np.add),
    "sub": np.subtract,
    "neg": np.negative,
    "div": _divide,
    "rem": lambda a, b: np.fmod(a, b) if b.all() else None,
    "pow": lambda a, b: np.power(a, b.astype(a.dtype)),
    "max": np.maximum,
    "min": np.minimum,
    "clamp": lambda low, array, high: np.minimum(np.maximum(array, low), high),
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "is_finite": np.isfinite,
    "select_n": _select,
}
_RULES: dict[str, Rule] = {
    **{name: _entrywise(function) for name, function in _ENTRYWISE.items()},
    "mul": _multiply,
    "integer_pow": lambda e, array: compact(array) ** e.params["y"],
    "convert_element_type": _convert,
    "iota": _iota,
    "empty": lambda e: 0,
    "reduce_sum": _reduction(np.add),
    "reduce_prod": _reduction(np.multiply),
    "reduce_max": _reduction(np.maximum),
    "reduce_min": _reduction(np.minimum),
    "reduce_and": _reduction(np.bitwise_and),
    "reduce_or": _reduction(np.bitwise_or),
    "cumsum": _cumsum,
    "dot_general": _dot,
    "dynamic_slice": lambda e, array, *starts: array[_window(array, _shape(e), starts)],
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "scatter": _scatter,
    "scatter-add": _scatter,
}
