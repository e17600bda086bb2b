"""What kind of thing a value, or the type of a value, is."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def under_trace() -> bool:
    """Whether any transformation is active. A function's arguments cannot tell, as it may close over tracers."""
    return core.get_opaque_trace_state() != _outside_any_trace()


@functools.cache
def _outside_any_trace() -> Any:
    with jax.core.eval_context():
        return core.get_opaque_trace_state()


def avals_of(atoms: Sequence[Any]) -> list[Any]:
    return [atom.aval for atom in atoms]


def is_inexact(aval: Any) -> bool:
    """Whether it holds real or complex floats, which are all that can have a derivative."""
    return jax.dtypes.issubdtype(getattr(aval, "dtype", bool), np.inexact)


def is_complex(aval: Any) -> bool:
    return getattr(getattr(aval, "dtype", None), "kind", None) == "c"


def part_dtype(dtype: np.dtype) -> np.dtype:
    """That of the real and the imaginary part of a complex dtype."""
    return np.finfo(dtype).dtype


def is_plain(aval: Any) -> bool:
    """Whether it holds booleans, integers or real floats of a dtype that NumPy has."""
    return isinstance(getattr(aval, "dtype", None), np.dtype) and aval.dtype.kind in "biuf"
