"""The body of a solve: a jaxpr, or a `Body` that stands for one which some process has traced before.

Tracing a solver takes as long as translating it. But JAX needs only the types of its outputs, and the choice of layout
only a few facts. Those are cached, and so is the machine code. The body is then traced only if something else needs it,
such as a batch of a new size or a GPU.
"""

import contextlib
import ctypes
import dataclasses
import functools
import gc
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsqp import cache, compiler, compiling
from jaxsqp.compiler.lowering import LARGE_CONSTANTS
from jaxsqp.execution.sharding import meshes
from jaxsqp.jaxpr.cores import for_many_cores, many_cores
from jaxsqp.jaxpr.deferred import deferred_p, expanded
from jaxsqp.jaxpr.lazy import Lazy
from jaxsqp.jaxpr.primitives import COLLECTIVES, HOST
from jaxsqp.jaxpr.types import is_traced
from jaxsqp.jaxpr.walk import distinct_equations
from jaxsqp.jaxpr.work import work

# Each argument adds about a microsecond to a call, so from this many they show beside a sparse solve.
MANY_CONSTANTS = 32

# It frees what a function keeps for its next trace. It is called once a large body has been compiled.
Release = Callable[[], None] | None


@contextlib.contextmanager
def solver_settings() -> Iterator[None]:
    """Keep the solver's own arithmetic independent of the user's settings, with matrix products at full precision."""
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
    ):
        yield


@contextlib.contextmanager
def staging() -> Iterator[None]:
    """A solve is always compiled: `disable_jit` would only unroll its loops."""
    # Tracing and compiling make many objects and little garbage. Searching them would take a fifth of the time.
    collecting = gc.isenabled()
    gc.disable()
    try:
        with solver_settings(), jax.disable_jit(False), meshes.no_mesh():
            yield
    finally:
        if collecting:
            gc.enable()


@dataclasses.dataclass(frozen=True)
class Output:
    """The type of one, as a leaf of a pytree."""

    shape: tuple[int, ...]
    dtype: np.dtype


class Summary(NamedTuple):
    """All that is read from a body that runs as native code. `work_once` counts each loop once."""

    outputs: Any
    work: int
    work_once: int
    large_algebra: str | None


class _Tracing:
    """A function with the types of its arguments, and the precision in which it was called."""

    def __init__(
        self, function: Callable[..., Any], types: tuple[Any, ...], key: cache.Key | None, release: Release = None
    ) -> None:
        self._release = release
        self._function, self._types, self._key, self.x64 = function, types, key, jax.enable_x64.value
        self._result: tuple[Any, Any] | None = None

    @property
    def result(self) -> tuple[Any, Any]:
        """Its jaxpr, and the types of its outputs."""
        # Python 3.11's `cached_property` would hold one lock for all bodies while any is traced.
        if (found := self._result) is None:
            # The key does not say on behalf of which platform the body is first looked into.
            with staging(), jax.enable_x64(self.x64), many_cores(False), compiling.stage("tracing the solver"):
                # JAX's caches would keep the jaxpr for as long as the function lives, so they get a copy of that.
                trace = jax.make_jaxpr(functools.partial(self._function), return_shape=True)
                found = compiling.on_a_large_stack(trace)(*self._types)
                if self._key is not None:
                    self._key.check()
            self._result = found
        return found

    def forget(self) -> None:
        self._result = None
        if self._release is not None:
            self._release()


class Body(Lazy):
    """Equal to another that has the same key. One without a key only keeps large constants out of JAX's sight."""

    def __init__(self, key: cache.Key | None, summary: Summary, tracing: _Tracing) -> None:
        self.key, self.summary, self._tracing, self.x64 = key, summary, tracing, tracing.x64
        self._name = id(self) if key is None else key.name
        self.out_avals = [jax.core.ShapedArray(each.shape, each.dtype) for each in jax.tree.leaves(summary.outputs)]

    def trace(self) -> Any:
        return self._tracing.result[0]

    def forget(self) -> None:
        """Free the jaxpr and its index tables, before the solve takes its own memory."""
        self._tracing.forget()
        gc.collect()
        # glibc keeps the pages of arrays under 32 MB when they are freed, unless it is asked.
        with contextlib.suppress(AttributeError, OSError, TypeError):
            ctypes.CDLL(None).malloc_trim(0)

    def work(self, *, repeats: bool) -> int:
        return self.summary.work if repeats else self.summary.work_once

    def __hash__(self) -> int:
        return hash(self._name)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Body) and self._name == other._name

    def __str__(self) -> str:
        """A printed jaxpr shows the solver, as it does without the cache."""
        return str(self.trace())

    def __repr__(self) -> str:
        return "Body()" if self.key is None else f"Body({self.key.name.hex()})"


@dataclasses.dataclass(frozen=True)
class Retracing:
    """How to trace a body again, for many cores. The body beside it says what it computes, so all compare equal."""

    _tracing: _Tracing = dataclasses.field(compare=False, repr=False)

    @classmethod
    def of(cls, function: Callable[..., Any], types: tuple[Any, ...]) -> "Retracing":
        return cls(_Tracing(functools.partial(for_many_cores, function), types, None))

    def body(self) -> Any:
        """With its deferred calls, which are traced for many cores too."""
        with staging():
            return for_many_cores(expanded, self._tracing.result[0])


def body_of(function: Callable[..., Any], types: tuple[Any, ...], release: Release = None) -> tuple[Any, Any]:
    """The function's body for arguments of these types, and the structure of its outputs.

    It can be cached if it is one of this package's functions, or a `functools.partial` of one.
    """
    with staging():
        key = compiler.key_of(function, types)
        tracing = _Tracing(function, types, key, release)
        summary = None if key is None else cache.recall(key, lambda: _summary(*tracing.result))
    # A rule that has changed since its first digest makes a body that no key describes.
    if key is None or summary is None or not key.describes_the_work:
        jaxpr, outputs = tracing.result
        summary = _summary(jaxpr, outputs) if _is_worth_hiding(jaxpr) else None
        return jaxpr if summary is None else Body(None, summary, tracing), jax.tree.structure(outputs)
    return Body(key, summary, tracing), jax.tree.structure(summary.outputs)


def _is_worth_hiding(jaxpr: Any) -> bool:
    """JAX would copy the constant of each use of a table to the device, and pass it to every call.

    Native code holds them all itself.
    """
    if any(map(is_traced, jaxpr.consts)):
        return False
    size = sum(getattr(each, "nbytes", 0) for each in jaxpr.consts)
    if size < LARGE_CONSTANTS and len(jaxpr.consts) < MANY_CONSTANTS:
        return False
    if any(jax.export.is_symbolic_dim(length) for each in jaxpr.in_avals for length in each.shape):
        return False  # It is being saved by `jax.export`, and will not be native code.
    names = {equation.primitive.name for equation in distinct_equations(jaxpr)}
    return names.isdisjoint({*COLLECTIVES, "jaxsqp_solve"}) and not meshes.has_mesh(jaxpr)


def _summary(jaxpr: Any, outputs: Any) -> Summary | None:
    """None if JAX has to see the jaxpr itself."""
    calls_python = any(
        each.primitive.name in HOST and each.primitive is not deferred_p for each in distinct_equations(jaxpr)
    )
    if jaxpr.effects or calls_python:
        return None
    return Summary(
        outputs=jax.tree.map(lambda each: Output(each.shape, each.dtype), outputs),
        work=work(jaxpr),
        work_once=work(jaxpr, repeats=False),
        large_algebra=compiler.large_algebra(jaxpr),
    )


def large_algebra(body: Any) -> str | None:
    """See `compiler.large_algebra`."""
    return body.summary.large_algebra if isinstance(body, Body) else compiler.large_algebra(body)


def has_mesh(body: Any) -> bool:
    """A mesh has no digest, so a `Body` holds none."""
    return not isinstance(body, Body) and meshes.has_mesh(body)
