"""A cache of traces, in which a number is a constant only where tracing it fails or would change the result."""

import operator
import threading
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from jaxsqp.frontend.scalars.arithmetic import Arithmetic
from jaxsqp.frontend.scalars.type_checks import checked_types

T = TypeVar("T")

# The settings that change what a function traces to. Not every version of JAX has them all.
_SETTINGS = [
    f"jax_{name}"
    for name in """enable_x64 explicit_x64_dtypes default_matmul_precision numpy_rank_promotion numpy_dtype_promotion
    default_prng_impl threefry_partitionable random_seed_offset softmax_custom_jvp check_static_indices""".split()
]
_read_settings = operator.attrgetter(*(name for name in _SETTINGS if hasattr(jax.config, name)))


def is_integer(leaf: Any) -> bool:
    return type(leaf) is int or isinstance(leaf, np.integer)


def is_number(leaf: Any) -> bool:
    """Whether its arithmetic is done by Python or NumPy when a function is called directly."""
    return type(leaf) is float or isinstance(leaf, np.floating) or is_integer(leaf)


def record(arithmetic: Arithmetic, jaxpr: Any, leaves: Sequence[Any], positions: Iterable[int | None]) -> None:
    """Note what the jaxpr does with its last inputs, which are the leaves at these positions."""
    numbers = [(i, leaves[i]) if i is not None and is_number(leaves[i]) else None for i in positions]
    if any(numbers):
        arithmetic.record(jaxpr, numbers)


class TraceCache(Generic[T]):
    """The latest `size` traces."""

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, threading.Lock()
        self._entries: dict[Hashable, tuple[T | None, Arithmetic]] = {}

    def get(
        self,
        key: Hashable,
        leaves: Sequence[Any],
        functions: Any,
        build: Callable[[frozenset[int], Arithmetic], tuple[T, bool]],
        may_fix: Callable[[int], bool],
    ) -> T:
        """The trace for these arguments.

        Args:
            key: all that the trace depends on, except JAX's settings and the values of numbers.
            leaves: the arguments.
            functions: the code that is traced.
            build: traces with the leaves at the given positions as constants, and records the arithmetic on the
                other numbers. It returns the trace, and whether that may be kept.
            may_fix: whether to make the leaf at a position constant if tracing raises.
        """
        key = (key, _read_settings(jax.config))
        full_key: Hashable = key
        fixed: frozenset[int] = frozenset()
        failed: list[Any] = []
        while True:
            try:
                entry = self._entries.get(full_key)
            except TypeError:  # An unhashable function or object.
                entry, key = None, None
            if entry is None:
                entry, keep = _trace(leaves, functions, build, may_fix, fixed)
                if entry[0] is None:
                    failed.append((full_key, entry))
                elif keep and key is not None:
                    self._store([*failed, (full_key, entry)])
            elif failed and entry[0] is not None:
                self._store(failed)
            trace, arithmetic = entry
            more = arithmetic.mismatches(leaves)
            if trace is not None and not more:
                return trace
            fixed |= more
            full_key = (key, *((i, _identity(leaves[i])) for i in sorted(fixed)))

    def _store(self, entries: list[tuple[Hashable, tuple[T | None, Arithmetic]]]) -> None:
        with self._lock:
            self._entries.update(entries)
            while len(self._entries) > self._size:
                del self._entries[next(iter(self._entries))]


def _identity(leaf: Any) -> Hashable:
    """As text, -0.0 differs from 0.0 and NaN equals NaN."""
    return leaf if is_integer(leaf) else repr(leaf) if is_number(leaf) else None


def _trace(
    leaves: Sequence[Any],
    functions: Any,
    build: Callable[[frozenset[int], Arithmetic], tuple[T, bool]],
    may_fix: Callable[[int], bool],
    fixed: frozenset[int],
) -> tuple[tuple[T | None, Arithmetic], bool]:
    """A trace; or None, with the positions that must be constant first."""
    arithmetic, free = Arithmetic(), [i for i in range(len(leaves)) if i not in fixed]
    if numbers := [i for i in free if is_number(leaves[i])]:
        checked = checked_types([functions, *filter(callable, leaves)])
        arithmetic.always = {i for i in numbers if (int if is_integer(leaves[i]) else float) in checked}
    if not arithmetic.always:
        try:
            trace, keep = build(fixed, arithmetic)
        except Exception:
            arithmetic = Arithmetic()
            # Integers first, since the usual cause is one that sets a shape.
            candidates = set(filter(may_fix, free))
            arithmetic.always = {i for i in candidates if is_integer(leaves[i])} or candidates
            if not arithmetic.always:
                raise
        else:
            return (trace, arithmetic), keep
    return (None, arithmetic), False
