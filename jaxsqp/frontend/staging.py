"""Checking and tracing the user's functions, once for each set of functions and shapes."""

from __future__ import annotations

import dataclasses
import functools
import types
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp import compiling
from jaxsqp.arrays import is_key, snapshot
from jaxsqp.frontend import losses
from jaxsqp.frontend.returns import (
    aux_value,
    constraint_values,
    count_complex,
    is_numeric,
    objective_value,
    residual_values,
)
from jaxsqp.frontend.scalars.arithmetic import is_integer, is_number
from jaxsqp.frontend.scalars.cache import Built, TraceCache, Tracing
from jaxsqp.frontend.scalars.type_tests import Model, Outline, announce
from jaxsqp.frontend.size import check_static
from jaxsqp.frontend.traced import Traced, explaining, trace
from jaxsqp.frontend.trees import Shapes, ravel
from jaxsqp.frontend.warn import warn
from jaxsqp.jaxpr.internals import named_axes
from jaxsqp.jaxpr.types import is_traced
from jaxsqp.result import Iterate, Residuals

Function = Callable[..., Any]

CACHED_TRACES = 128
_RESIDUALS, _REST = "the residuals", "the rest of fun"
# Any other object in `args` may have changed since the last call, so it is traced afresh.
_IMMUTABLE = (str, bytes, bool, int, types.FunctionType)


@dataclasses.dataclass(frozen=True)
class WithSquares:
    """An objective that asks for the Gauss-Newton Hessian. All three are functions of (x, *args).

    `total` must equal the sum of the squares of `residuals`, plus `rest`. Values and gradients come from it alone.
    """

    total: Function
    residuals: Function
    rest: Function

    def __call__(self, *arguments: Any) -> Any:
        return self.total(*arguments)


class Source(NamedTuple):
    """The user's functions. `constraints` pairs each name with its function.

    With a `loss`, `fun` returns residuals, and the last of the arguments is the loss's scale, which no function takes.
    """

    fun: Function
    has_aux: bool
    constraints: tuple[tuple[str, Function], ...]
    callback: Function | None
    shared: Function | None = None
    loss: str | None = None

    @property
    def reuses_residuals(self) -> bool:
        """Whether the objective is made from the trace of the residuals, so that JAX differentiates their loops once.

        A bounded loss needs guards that span both.
        """
        return self.loss is not None and self.shared is None and self.loss not in losses.BOUNDED


class Fit(NamedTuple):
    """The flat residuals of a least-squares problem, whose objective is their cost under this loss."""

    residuals: Traced
    loss: str

    def cost(self, residuals: Array, scale: Array) -> Array:
        return losses.cost(self.loss, residuals, scale, count_complex(self.residuals.outputs))

    def weights(self, residuals: Array, scale: Array) -> Array:
        return losses.weights(self.loss, residuals, scale, count_complex(self.residuals.outputs))

    def curvatures(self, residuals: Array, scale: Array) -> Array:
        return losses.curvatures(self.loss, residuals, scale, count_complex(self.residuals.outputs))


class Split(NamedTuple):
    """The parts of an objective `WithSquares`. The Hessian is 2J'J for the `residuals`, plus the exact one of `rest`.

    Attributes:
        places: those of the outputs of `rest` among f and the stacked constraint values, which give their weights.
    """

    residuals: Traced
    rest: Traced
    places: tuple[int, ...] = (0,)


@dataclasses.dataclass(frozen=True)
class Staged:
    """The user's functions as jaxprs of (constants, flat x, the arrays in args).

    Attributes:
        objective: returns f. With `shared` it goes on to return the values of every constraint function, so that
            the simulation is in one jaxpr, and `constraints` is empty.
        outputs: the name of each constraint function, and the shapes of its values.
    """

    variables: Shapes
    dtype: np.dtype
    objective: Traced
    aux: Traced | None
    constraints: tuple[Traced, ...]
    callback: Traced | None
    outputs: tuple[tuple[str, Shapes], ...]
    fit: Fit | None
    split: Split | None = None

    @property
    def of_split(self) -> tuple[Traced, ...]:
        return () if self.split is None else (self.split.residuals, self.split.rest)

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        """Every call of `minimize` looks this object up, so its fields are hashed only once."""
        return hash(tuple(getattr(self, field.name) for field in dataclasses.fields(self)))


class Entry(NamedTuple):
    staged: Staged
    constants: dict[str, list[Array]]
    dynamic: tuple[int, ...]


_cache = TraceCache[Entry](CACHED_TRACES)


def stage(source: Source, x_leaves: list[Any], x_tree: Any, args: tuple[Any, ...]) -> tuple[Entry, list[Any]]:
    """The traced functions, and the leaves of `args` that they take as inputs."""
    leaves, args_tree = jax.tree.flatten(args)
    checked: list[tuple[Shapes, np.dtype]] = []
    outlines: list[Outline] = []

    def program(arguments: Sequence[Any], fixed: frozenset[int]) -> _Program:
        dynamic = [i for i, leaf in enumerate(leaves) if is_numeric(leaf) and i not in fixed]
        return _program(source, *checked[0], arguments, args_tree, dynamic)

    @compiling.stage("tracing your functions")
    def build(fixed: frozenset[int]) -> Built[Entry]:
        checked[:] = checked or [_variables(x_leaves, x_tree)]
        stated = program(leaves, fixed)
        entry = _build(source, *checked[0], stated)
        outlines[:] = stated.outlines()  # JAX has kept the traces that were just made.
        functions = filter(None, (entry.staged.objective, entry.staged.aux, *entry.staged.constraints))
        immutable = all(is_numeric(leaf) or isinstance(leaf, _IMMUTABLE) for leaf in leaves)
        # A tracer or a named axis belongs to the transformation that is running now.
        is_local = any(map(is_traced, jax.tree.leaves(entry.constants))) or any(named_axes(f.jaxpr) for f in functions)
        return Built(entry, immutable and not is_local, outlines)

    def may_fix(i: int, error: Exception) -> bool:
        # A float that went to `math` or to an `if` would compile for each value. The error says what to write instead.
        needed_a_value = isinstance(error.__cause__, jax.errors.JAXTypeError)
        return is_integer(leaves[i]) or (is_number(leaves[i]) and not needed_a_value)

    key = (source, x_tree, args_tree, *map(_kind, x_leaves), *map(_kind, leaves))
    entry = _cache.get(key, leaves, Tracing(build, lambda *given: program(*given).outlines(), may_fix))
    announce(Model(entry.staged, outlines, leaves))
    return entry, [snapshot(leaves[i]) for i in entry.dynamic]


def _kind(leaf: Any) -> Any:
    if type(leaf) in (int, float, complex):
        return type(leaf)
    if isinstance(leaf, jax.Array) or (isinstance(leaf, np.ndarray) and is_numeric(leaf)):
        return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)
    return type(leaf) if is_numeric(leaf) else (leaf,)


def _variables(leaves: list[Any], tree: Any) -> tuple[Shapes, np.dtype]:
    """The shapes of x0, and the dtype of the solve."""
    shapes = Shapes(tree, tuple(getattr(leaf, "shape", ()) for leaf in leaves))
    for path, leaf in zip(shapes.paths("x0"), leaves, strict=True):
        if not (is_numeric(leaf) or isinstance(leaf, bool)) or is_key(leaf):
            raise TypeError(f"{path} must be a number or an array of numbers, not {leaf!r}. Put other data in args.")
        if jnp.iscomplexobj(leaf):
            raise TypeError(f"{path} is complex. Make its real and imaginary parts separate real variables.")
        if jnp.issubdtype(jnp.result_type(leaf), bool):
            warn(
                f"{path} is boolean, but is treated as continuous: the solution may hold any real number there. "
                "If that is meant, give floats, with bounds=(0, 1). Otherwise solve for each choice, passed in args."
            )
    check_static("x0", shapes)
    if not shapes.size:
        raise ValueError("x0 is empty. Give a starting value for at least one variable.")
    floats = [leaf for leaf in leaves if jnp.issubdtype(jnp.result_type(leaf), jnp.floating)]
    with jax.numpy_dtype_promotion("standard"):
        return shapes, np.dtype(jnp.promote_types(jnp.result_type(*floats, float), jnp.float32))


class _Program(NamedTuple):
    """The user's functions as functions of (flat x, the leaves of `args` at the positions `dynamic`), with names.

    If the source `reuses_residuals`, `objective` gives those.
    """

    objective: tuple[str, Function]
    constraints: list[tuple[str, Function]]
    aux: Function | None
    residuals: Function | None
    split: list[tuple[str, Function]]
    input_types: tuple[Any, ...]
    dynamic: list[int]

    def outlines(self) -> list[Outline]:
        functions = filter(None, (*dict([self.objective, *self.constraints]).values(), self.aux))
        return [Outline(jax.make_jaxpr(function)(*self.input_types), self.dynamic) for function in functions]


def _program(
    source: Source, variables: Shapes, dtype: np.dtype, leaves: Sequence[Any], args_tree: Any, dynamic: list[int]
) -> _Program:
    def joined(*parts: _Part) -> Function:
        """One function that runs the simulation, if there is one, and returns the values of these parts."""

        def call(x: Array, values: list[Array]) -> Any:
            given = dict(zip(dynamic, values, strict=True))
            args = jax.tree.unflatten(args_tree, [given.get(i, leaf) for i, leaf in enumerate(leaves)])
            args = args if source.loss is None else args[:-1]
            if source.shared is not None:
                args = (_call(_Part("shared", source.shared, _state), "x", variables.unravel(x), *args), *args)
            leading = "x" if source.shared is None else "x, state"
            outputs = [_call(part, leading, variables.unravel(x), *args) for part in parts]
            if parts[0] is fun and source.loss is not None and not source.reuses_residuals:
                outputs[0] = _cost(source.loss, outputs[0], values)
            return outputs if len(parts) > 1 else outputs[0]

        return call

    def together(*parts: _Part) -> tuple[str, Function]:
        *others, last = ["shared"] * (source.shared is not None) + [part.name for part in parts]
        return f"{', '.join(others)} or {last}" if others else last, joined(*parts)

    name, finish = ("fun", objective_value) if source.loss is None else ("residual", residual_values)
    fun = _Part(name, source.fun, lambda output: finish(output, source.has_aux, dtype))
    parts = [_Part(name, each, functools.partial(constraint_values, name, dtype)) for name, each in source.constraints]
    split = []
    if isinstance(source.fun, WithSquares):
        residuals = _Part(_RESIDUALS, source.fun.residuals, lambda output: residual_values(output, False, dtype))
        split = [residuals, _Part(_REST, source.fun.rest, fun.finish)]
    return _Program(
        objective=together(fun) if source.shared is None else together(fun, *parts),
        constraints=list(map(together, parts)) if source.shared is None else [],
        aux=joined(fun._replace(finish=aux_value)) if source.has_aux else None,
        # A copy of `fun` is not reduced to the cost.
        residuals=None if source.loss is None else joined(_Part(*fun)),
        split=list(map(together, split)),
        input_types=(jax.ShapeDtypeStruct((variables.size,), dtype), [_abstract(leaves[i]) for i in dynamic]),
        dynamic=dynamic,
    )


def _cost(loss: str, residuals: list[Array], args: Sequence[Array]) -> Array:
    dtype = residuals[0].dtype
    return losses.cost(loss, ravel(residuals, dtype), args[-1].astype(dtype), count_complex(Shapes.of(residuals)))


def _build(source: Source, variables: Shapes, dtype: np.dtype, program: _Program) -> Entry:
    constants: dict[str, list[Array]] = {}
    x, arg_types = program.input_types

    def traced(name: str, function: Function, *inputs: Any) -> Traced:
        result, constants[name] = trace(name, function, *inputs)
        return result

    objective = traced(*program.objective, x, arg_types)
    fit = None
    if (loss := source.loss) is not None and source.reuses_residuals:
        residuals = objective.renamed(_RESIDUALS)
        fit, constants[_RESIDUALS] = Fit(residuals, loss), constants[objective.name]
        objective = objective.derived(lambda given, x, args: _cost(loss, residuals(given, x, args), args))
    elif loss is not None and program.residuals is not None:
        fit = Fit(traced(_RESIDUALS, program.residuals, x, arg_types), loss)
    constraints = tuple(traced(name, function, x, arg_types) for name, function in program.constraints)
    shapes = [each.outputs for each in constraints] if source.shared is None else objective.outputs.children()[1:]
    outputs = tuple((name, each) for (name, _), each in zip(source.constraints, shapes, strict=True))
    aux = None if program.aux is None else traced("aux", program.aux, x, arg_types)
    callback = None
    if source.callback is not None:
        scalar: Any = jax.ShapeDtypeStruct((), dtype)
        count: Any = jax.ShapeDtypeStruct((), jnp.int32)
        iterate = Iterate(x, scalar, Residuals(scalar, scalar, scalar), count)
        callback = traced("callback", functools.partial(_asks_to_stop, source.callback, variables), iterate)
    parts = [traced(name, function, x, arg_types) for name, function in program.split]
    split = Split(residuals=parts[0], rest=parts[1]) if parts else None
    staged = Staged(variables, dtype, objective, aux, constraints, callback, outputs, fit, split)
    return Entry(staged, constants, tuple(program.dynamic))


class _Part(NamedTuple):
    """One of the user's functions, and the check of what it returns."""

    name: str
    function: Function
    finish: Callable[[Any], Any]


def _call(part: _Part, leading: str, *arguments: Any) -> Any:
    form = f"{part.name}({leading}, *args)"
    if not callable(part.function):
        raise TypeError(f"{part.name} must be a function called as {form}, not {type(part.function).__name__}.")
    with explaining(part.name, f"every function, as fn({leading}, *args)" if part.name != "shared" else form):
        return part.finish(part.function(*arguments))


def _state(output: Any) -> Any:
    if output is None:
        raise TypeError("shared returned None. End it with a `return` of the state that the other functions take.")
    return output


def _abstract(leaf: Any) -> jax.ShapeDtypeStruct:
    aval = jax.typeof(0 if type(leaf) is int else leaf)  # Its value may fit no dtype.
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def _asks_to_stop(callback: Function, variables: Shapes, iterate: Iterate) -> Array:
    if not callable(callback):
        raise TypeError(f"callback must be a function called as callback(iterate), not {type(callback).__name__}.")
    with explaining("callback", "callback(iterate)"):
        answer = callback(iterate._replace(x=variables.unravel(iterate.x)))
    stop = jnp.asarray(False if answer is None else answer, bool)
    if stop.size != 1:
        raise ValueError(f"callback must return None or one boolean, not shape {stop.shape}. Reduce it with any().")
    return stop.reshape(())
