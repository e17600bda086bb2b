"""Finding which derivatives are always zero, and skipping them by colouring (Curtis, Powell and Reid, 1974).

The dense derivative is traced, and its jaxpr is run once on masks of what may be nonzero. Any
operation without a rule here gives a full mask, so a pattern can be too large but never too small.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxsqp.backend.jaxprs import JAXPRS, opened
from jaxsqp.model.traced import FORWARD, REVERSE, Traced
from jaxsqp.model.trees import ravel

# With fewer variables, the search costs more compile time than it saves.
LEAST_VARIABLES = 24

# Applied to masks of zeros and ones, these give the result's mask.
_MONOTONE = set(
    "broadcast_in_dim reshape squeeze transpose rev slice pad concatenate split stack unstack tile copy "
    "reduce_sum cumsum add add_any mul dot_general".split()
)
# So do these, if their indices are known.
_INDEXED = set("gather dynamic_slice dynamic_update_slice scatter scatter-add select_n".split())
_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call"}


class Entry(NamedTuple):
    """An intermediate array: its value if that depends on no input, and otherwise its mask."""

    array: Array
    known: bool

    @property
    def mask(self) -> Array:
        return (self.array != 0).astype(self.array.dtype)


def _unknown(aval: Any) -> Entry:
    real = jnp.issubdtype(getattr(aval, "dtype", bool), jnp.floating)
    return Entry(jnp.ones(getattr(aval, "shape", ()), aval.dtype if real else bool), False)


def _run(jaxpr: Any, inputs: Sequence[Entry]) -> list[Entry]:
    inner = opened(jaxpr)
    constants = [Entry(jnp.asarray(value), True) for value in getattr(jaxpr, "consts", ())]
    entries = dict(zip([*inner.constvars, *inner.invars], [*constants, *inputs], strict=True))

    def read(variable: Any) -> Entry:
        literal = isinstance(variable, core.Literal)
        return Entry(jnp.asarray(variable.val, variable.aval.dtype), True) if literal else entries[variable]

    for equation in inner.eqns:
        entries.update(zip(equation.outvars, _apply(equation, list(map(read, equation.invars))), strict=True))
    return list(map(read, inner.outvars))


def _apply(equation: Any, operands: list[Entry]) -> list[Entry]:
    primitive, avals = equation.primitive, [variable.aval for variable in equation.outvars]
    name, inner = primitive.name, [value for value in equation.params.values() if isinstance(value, JAXPRS)]

    def bind(arrays: list[Array], known: bool) -> list[Entry]:
        outputs = primitive.bind(*arrays, **equation.params)
        return [Entry(output, known) for output in (outputs if primitive.multiple_results else [outputs])]

    if name in _CALLS and len(inner) == 1:
        return _run(inner[0], operands)
    plain = name in _INDEXED or not (primitive.multiple_results or inner or equation.effects) or name in _MONOTONE
    if plain and all(operand.known for operand in operands):
        return bind([operand.array for operand in operands], True)

    real = [jnp.issubdtype(operand.array.dtype, jnp.floating) for operand in operands]
    if operands and all(jnp.issubdtype(getattr(aval, "dtype", bool), jnp.floating) for aval in avals):
        indices_known = all(is_real or operand.known for operand, is_real in zip(operands, real, strict=True))
        if (name in _MONOTONE and all(real)) or (name in _INDEXED and indices_known):
            return bind([o.mask if is_real else o.array for o, is_real in zip(operands, real, strict=True)], False)
        sources = {"neg": operands, "convert_element_type": operands, "div": operands[:1], "sub": operands}
        if name == "select_n" or (name in sources and all(real)):
            union = functools.reduce(jnp.logical_or, (o.array != 0 for o in sources.get(name, operands[1:])))
            return [Entry(jnp.broadcast_to(union, avals[0].shape).astype(avals[0].dtype), False)]
    return [_unknown(aval) for aval in avals]


def _derivative(function: Traced, second: bool) -> Any:
    """The jaxpr of the dense Jacobian, or of the Hessian of any weighted sum of the outputs."""
    avals, at = function.jaxpr.in_avals, function.n_constants

    def dense(weights: Array, *inputs: Array) -> Array:
        def values(x: Array) -> Array:
            return ravel(function(inputs[:at], x, inputs[at + 1 :]), x.dtype)

        return jax.jacfwd(jax.grad(lambda x: jnp.sum(weights * values(x))) if second else values)(inputs[at])

    return jax.make_jaxpr(dense)(jax.ShapeDtypeStruct((function.outputs.size,), avals[at].dtype), *avals)


@functools.lru_cache(maxsize=128)
def patterns(functions: tuple[Traced, ...], n: int, second: bool) -> dict[str, np.ndarray]:
    """By name, where each function's Jacobian or Hessian may be nonzero. One that is left out counts as dense."""
    modes = (REVERSE, FORWARD) if second else (FORWARD,)
    jaxprs = {f.name: _derivative(f, second) for f in functions if n >= LEAST_VARIABLES and f.allows(*modes)}
    if not jaxprs:
        return {}

    def masks() -> dict[str, Array]:
        return {name: _run(jaxpr, list(map(_unknown, jaxpr.in_avals)))[0].array != 0 for name, jaxpr in jaxprs.items()}

    # Compiled ahead of time, it runs now even though a solve is being traced.
    return {name: np.asarray(mask) for name, mask in jax.jit(masks).lower().compile()().items()}


def colour(pattern: np.ndarray) -> np.ndarray:
    """A colour for each column, such that two of one colour share no row."""
    colours, taken = np.zeros(pattern.shape[1], np.int32), np.zeros((0, len(pattern)), bool)
    for column, rows in enumerate(pattern.T):
        free = np.flatnonzero(~taken[:, rows].any(axis=1))
        if not free.size:
            free, taken = np.array([len(taken)]), np.vstack([taken, np.zeros_like(rows)])
        colours[column] = free[0]
        taken[free[0]] |= rows
    return colours


class Packed(NamedTuple):
    """A matrix as flat values and, for each entry, the index of its value, or -1 for a zero."""

    values: Array
    sources: np.ndarray


def packed(matrix: Array, pattern: np.ndarray | None) -> Packed:
    sources = np.arange(matrix.size).reshape(matrix.shape)
    return Packed(matrix.ravel(), sources if pattern is None else np.where(pattern, sources, -1))


def stack(parts: Sequence[Packed]) -> Packed:
    starts = np.cumsum([0, *(part.values.size for part in parts[:-1])])
    sources = [np.where(part.sources < 0, -1, part.sources + start) for part, start in zip(parts, starts, strict=True)]
    return Packed(jnp.concatenate([part.values for part in parts]), np.concatenate(sources))


def compressed_jacobian(function: Callable[[Array], Array], x: Array, pattern: np.ndarray | None) -> Packed | None:
    """The Jacobian from one forward pass for each colour, or None if that would save too little."""
    if pattern is None or 2 * pattern.sum(axis=1).max() > min(pattern.shape):
        return None
    colours = colour(pattern)
    count = int(colours.max()) + 1
    if 2 * count > min(pattern.shape):
        return None
    seeds = jnp.asarray(colours == np.arange(count)[:, None], x.dtype)
    sums = jax.vmap(lambda seed: jax.jvp(function, (x,), (seed,))[1])(seeds)
    return Packed(sums.ravel(), np.where(pattern, colours * len(pattern) + np.arange(len(pattern))[:, None], -1))
