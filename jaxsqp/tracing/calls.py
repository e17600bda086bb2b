"""Entering the recorder, and calling a function that was recorded before."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxsqp.tracing.recorder import Recorded, current, flattened, record

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

# How the name of a jitted function begins if native code may compile it once for all its call sites.
SUBROUTINE = "jaxsqp_subroutine"


def quickly(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, which must be pure, take arrays alone and need no derivative. Call it under `jit`.

    If the recorder fails in any way, JAX traces the function. So an error in it is reported as it would be anyway.
    """
    if current() is not None:
        return function(*args)
    try:
        call = _recorded(function, *args)
    except Exception:  # Another version of JAX may ask anything of a trace.
        call = function
    return call(*args)


def _recorded(function: Callable[..., T], *args: Any) -> Callable[..., T]:
    leaves, tree = jax.tree.flatten(args)
    recording = record(lambda *arrays: function(*jax.tree.unflatten(tree, arrays)), list(map(jax.typeof, leaves)))
    inputs = [*(variable for variable, _ in recording.captured), *recording.inputs]
    jaxpr = recording.jaxpr(inputs, recording.outputs, recording.effects).jaxpr

    def call(*args: Any) -> T:
        values = [*(value for _, value in recording.captured), *jax.tree.leaves(args)]
        return jax.tree.unflatten(recording.tree, list(map(jnp.asarray, jax.core.eval_jaxpr(jaxpr, [], *values))))

    return call


def staged(function: Callable[[Any], T], example: Any) -> tuple[Callable[[Any], T], T]:
    """The function, traced once for arguments of the example's types; and the shapes of its result."""
    if current() is None:
        jitted = jax.jit(function)
        return jitted, jax.eval_shape(jitted, example)
    leaves, tree = jax.tree.flatten(example)
    types = list(map(jax.typeof, leaves))
    recording = record(lambda *arrays: function(jax.tree.unflatten(tree, arrays)), types)

    def call(argument: Any) -> T:
        if (recorder := current()) is not None:
            arrays, structure = jax.tree.flatten(argument)
            if (structure, list(map(jax.typeof, arrays))) == (tree, types):
                return recorder.replay(recording, map(recorder.atom, arrays))
        return function(argument)

    shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type) for aval in recording.types]
    return call, jax.tree.unflatten(recording.tree, shapes)


def subroutine(function: Callable[..., T], name: str = "") -> Callable[..., T]:
    """The function, traced once by JAX however often it is called. If it is large, it is compiled once too.

    In exported C it has this name.
    """

    def call(*args: Any) -> T:
        return function(*args)

    call.__name__ = f"{SUBROUTINE}_{name}"
    return jax.jit(call)


def shared(function: F) -> F:
    """A function of the solver's own, as a subroutine that is kept only for as long as one solve is recorded.

    It may close over nothing that is traced. Its arguments that are no arrays are constants.
    """

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if (recorder := current()) is None:
            return function(*args, **kwargs)
        key, flat, atoms = flattened(recorder, function, args, kwargs)
        if key not in recorder.subroutines:
            name = f"{function.__module__.rpartition('.')[2]}_{function.__name__.strip('_')}"
            recorder.subroutines[key] = subroutine(functools.partial(quickly, flat), name)
        return recorder.subroutines[key](*(Recorded(recorder, atom) for atom in atoms))

    return call  # type: ignore[return-value]
