"""A cache of traces, in which a number is a constant only where tracing it fails or would change the result."""

import operator
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import jax

from jaxsqp.frontend.scalars.arithmetic import Arithmetic, is_integer, is_number
from jaxsqp.frontend.scalars.type_tests import FirstTrace, Model, Outline, Retrace, listening

T = TypeVar("T")

# The settings that change what a function traces to. Not every version of JAX has them all.
_SETTINGS = [
    f"jax_{name}"
    for name in """enable_x64 explicit_x64_dtypes default_matmul_precision numpy_rank_promotion numpy_dtype_promotion
    default_prng_impl threefry_partitionable random_seed_offset softmax_custom_jvp check_static_indices""".split()
]
_read_settings = operator.attrgetter(*(name for name in _SETTINGS if hasattr(jax.config, name)))


class Built(NamedTuple, Generic[T]):
    """A trace, whether it may be kept, and the jaxprs that it was made from."""

    trace: T
    may_keep: bool
    outlines: Sequence[Outline]


class Tracing(NamedTuple, Generic[T]):
    """How to trace some functions.

    Attributes:
        build: traces them with the arguments at the given positions as constants.
        retrace: does so for other arguments too, and makes nothing of the jaxprs.
        may_fix: whether to make the argument at a position constant, now that tracing has raised this error.
    """

    build: Callable[[frozenset[int]], Built[T]]
    retrace: Retrace
    may_fix: Callable[[int, Exception], bool]


class TraceCache(Generic[T]):
    """The latest `size` traces."""

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, threading.Lock()
        self._entries: dict[Hashable, tuple[T | None, Arithmetic]] = {}

    def get(self, key: Hashable, leaves: Sequence[Any], tracing: Tracing[T]) -> T:
        """The trace for these arguments. `key` is all that it depends on but JAX's settings and the numbers."""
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
                entry, keep = _trace(leaves, tracing, fixed)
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
    leaves: Sequence[Any], tracing: Tracing[T], fixed: frozenset[int]
) -> tuple[tuple[T | None, Arithmetic], bool]:
    """A trace, and whether it may be kept; or None, with the positions that must be constant first."""
    arithmetic, models = Arithmetic(), list[Model]()
    try:
        with listening(models.append):
            built = tracing.build(fixed)
    except Exception as error:
        candidates = {i for i in range(len(leaves)) if i not in fixed and tracing.may_fix(i, error)}
        # Integers first, since the usual cause is one that sets a shape.
        arithmetic.always = {i for i in candidates if is_integer(leaves[i])} or candidates
        if not arithmetic.always:
            raise
        return (None, arithmetic), False
    for outline in built.outlines:
        arithmetic.record(outline.jaxpr, outline.positions, leaves)
    if not arithmetic.always:
        arithmetic.always = FirstTrace(built.outlines, models, leaves, fixed, tracing.retrace).tested_numbers()
    return (None if arithmetic.always else built.trace, arithmetic), built.may_keep
