"""Whether a function computes the same with its numbers traced as with them constant.

The two traces are followed side by side, from their outputs back to their inputs. They may differ in what Python or
NumPy has worked out beforehand, and in the form that JAX gives to an index or a count. The function is never run, so
the answer holds at every x. Only constants are evaluated, and only where the two traces state them differently.
"""

import enum
import math
from collections.abc import Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsqp.frontend.scalars.arithmetic import ROUNDING_ERRORS
from jaxsqp.frontend.scalars.terms import Kind, Term, value_of

Pairs = Iterable[tuple[Term, Term]]

# What `array[k]` is traced to. Each takes entries of its first operand.
_SELECTIONS = ("slice", "dynamic_slice", "gather", "squeeze", "reshape", "broadcast_in_dim")
# These parameters do not change a result's value.
_HINTS = ("weak_type", "name", "indices_are_sorted", "unique_indices")


def agree(traced: Sequence[Term], constant: Sequence[Term]) -> bool:
    """A pair of terms counts as equal from when it is first met, which is induction over the trips of a loop."""
    if len(traced) != len(constant):
        return False
    waiting, met = list(zip(traced, constant, strict=True)), set()
    while waiting:
        if (pair := waiting.pop()) not in met:
            met.add(pair)
            if (conditions := _conditions(*pair)) is None:
                return False
            waiting += conditions
    return True


def _conditions(a: Term, b: Term) -> Pairs | None:
    """The pairs that must be equal for the traced term a to equal the constant term b; None if it cannot."""
    if _is_same_operation(a, b) and a.name != "constant":
        if not _holds_other_code(a, b):
            return zip(a.operands, b.operands, strict=True)
    elif a.kind == b.kind == Kind.KNOWN:
        return () if _are_close(a, b) else None
    if _opened(a) is not a or _opened(b) is not b:
        return [(_opened(a), _opened(b))]
    if a.name == b.name and _holds_other_code(a, b):
        return _paired_operands(a, b)
    if max(a.kind, b.kind) == Kind.HIDDEN:  # Both are constant, and there is no telling their values.
        return ()
    if a.name == "after while" and b.name == "after scan":  # A `fori_loop`, whose count is traced and then constant.
        return [(a.operands[0], b.operands[0])]
    return _same_selection(a, b)


def _is_same_operation(a: Term, b: Term) -> bool:
    if (a.name, a.index, len(a.operands)) != (b.name, b.index, len(b.operands)):
        return False
    return _params(a, are_data=True) == _params(b, are_data=True)


def _holds_other_code(a: Term, b: Term) -> bool:
    """Whether their equations hold jaxprs or other objects that are not the very same."""
    of_a, of_b = _params(a, are_data=False), _params(b, are_data=False)
    return of_a.keys() != of_b.keys() or any(value is not of_b[name] for name, value in of_a.items())


def _params(term: Term, are_data: bool) -> dict[str, Any]:
    params = {} if term.call is None else term.call.equation.params
    return {name: value for name, value in params.items() if name not in _HINTS and _is_data(value) == are_data}


def _is_data(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_data, value))
    return value is None or isinstance(value, int | float | str | np.integer | np.dtype | enum.Enum)


def _opened(term: Term) -> Term:
    inside = term.call and term.call.inside
    return inside[term.index] if inside else term


def _paired_operands(a: Term, b: Term) -> Pairs:
    """For an operation that cannot be opened. The numbers that its code closes over are further operands of a."""
    if len(a.operands) == len(b.operands):
        return zip(a.operands, b.operands, strict=True)
    of_a, of_b = ([each for each in term.operands if each.kind == Kind.VARYING] for term in (a, b))
    return zip(of_a, of_b, strict=True) if len(of_a) == len(of_b) else ()


def _are_close(a: Term, b: Term) -> bool:
    """Python and NumPy compute in float64, where JAX may compute in float32."""
    first, second = (value_of(term) if term.call else np.asarray(term.value) for term in (a, b))
    if first.shape != second.shape:
        return False
    dtypes = [each.dtype for each in (first, second) if jnp.issubdtype(each.dtype, jnp.inexact)]
    if not dtypes:
        return bool(np.all(first == second))
    tolerance = ROUNDING_ERRORS * max(float(jnp.finfo(dtype).eps) for dtype in (*dtypes, jnp.result_type(float)))
    first, second = first.astype(complex), second.astype(complex)
    # An entry may have cancelled, so its error follows the largest entry.
    size = np.abs(second[np.isfinite(second)]).max(initial=0)
    return bool(np.allclose(first, second, rtol=0, atol=tolerance * size, equal_nan=True))


def _same_selection(a: Term, b: Term) -> Pairs | None:
    """`array[k]` is a slice for a constant k, and a dynamic slice or a gather for a traced one."""
    (source_a, shape_a, indices_a), (source_b, shape_b, indices_b) = _selection(a), _selection(b)
    if not indices_a or shape_b not in (shape_a, None):
        return None
    if all(index.kind == Kind.KNOWN for index in indices_a + indices_b):
        places = np.arange(math.prod(shape_a)).reshape(shape_a)
        if not np.array_equal(value_of(a, {source_a: places}), value_of(b, {source_b: places})):
            return None
    return [(source_a, source_b)]


def _selection(term: Term) -> tuple[Term, Any, list[Term]]:
    """The array from which the term takes its entries, the shape of that array, and the indices."""
    shape, indices = None, []
    while term.call is not None and term.name in _SELECTIONS:
        shape = term.call.equation.invars[0].aval.shape
        term, *more = term.operands
        indices += more
    return term, shape, indices
