"""A trace that writes a jaxpr, and remembers which equations each array function gave for each set of types.

JAX's own trace treats every operator as a jitted function, which takes ten times as long as writing its equation.
This one knows no rule of promotion or broadcasting. It runs JAX's function once, and later copies what that wrote.
What it records is never differentiated, so it drops custom derivative rules.

It rests on details of JAX's traces and equations that are no stable interface. `calls.quickly` is their guard.
"""

import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend import core
from jax.extend.core import Literal, Var, primitives

from jaxsqp.tracing.origins import caller

F = TypeVar("F", bound=Callable[..., Any])

# A jitted function of so few equations is written out, as JAX does with those of `jax.numpy`.
SHORT_CALL = 8
# How many recordings of array functions are kept. A solve makes about 600, and most serve the next problem too.
MOST_REMEMBERED = 20_000

_ARRAYS = (Tracer, np.ndarray, np.floating, jax.Array)
# These may also be options, such as a length or an axis.
_NUMBERS = (bool, int, float, np.bool_, np.integer)


class NotRecordable(Exception):
    """The function does something that only JAX's own trace can follow."""


class Recording(NamedTuple):
    """A function as equations. `captured` has the variable and the value of each array that it closes over."""

    inputs: list[Var]
    captured: list[tuple[Var, Any]]
    equations: list[Any]
    outputs: list[Any]
    tree: Any

    @property
    def types(self) -> list[Any]:
        return [atom.aval for atom in self.outputs]

    @property
    def effects(self) -> set[Any]:
        return {effect for equation in self.equations for effect in equation.effects}

    def jaxpr(self, inputs: Sequence[Var], outputs: Sequence[Any], effects: set[Any]) -> Any:
        """Its equations as a jaxpr without constants."""
        origin = core.DebugInfo("recording", "jaxsqp", None, None)
        return core.ClosedJaxpr(core.Jaxpr([], inputs, outputs, self.equations, effects, origin), [])


class Recorded(Tracer):
    """An array of a recording: a variable of its jaxpr, or a literal."""

    __slots__ = ("atom",)

    def __init__(self, recorder: "Recorder", atom: Any) -> None:
        super().__init__(recorder, atom.aval)
        self.atom = atom

    def get_const(self) -> Any:
        """The constant that it merely wraps, if any."""
        if type(self.atom) is Literal:
            return self.atom.val
        return next((value for variable, value in self._trace.captured.values() if variable is self.atom), None)


class Recorder(jax.core.Trace):
    """The equations of one function so far, and what it has closed over, by identity.

    Attributes:
        subroutines: what `calls.shared` has traced, for this recorder and all those around it and within it.
    """

    def __init__(self, outer: "Recorder | None") -> None:
        super().__init__()
        self.subroutines: dict[Hashable, Any] = {} if outer is None else outer.subroutines
        self.equations: list[Any] = []
        self.captured: dict[int, tuple[Var, Any]] = {}

    def atom(self, value: Any) -> Any:
        """What stands for this value in the equations."""
        if type(value) is Recorded:
            if value._trace is self or type(value.atom) is Literal:
                return value.atom
            if not value._trace.is_valid():
                raise NotRecordable("an array has escaped from its function")
            key = id(value.atom)
        else:
            key = id(value)
        if key not in self.captured:
            aval = jax.typeof(value)
            if not isinstance(value, jax.Array) and not aval.shape:
                return _literal(value, aval)
            self.captured[key] = Var(aval), value
        return self.captured[key][0]

    def write(self, primitive: Any, atoms: list[Any], params: dict[str, Any], types: Any, effects: Any) -> list[Any]:
        """Add one equation, and return its results."""
        if any(hasattr(effect, "input") or hasattr(effect, "input_index") for effect in effects):
            raise NotRecordable("a mutable array")
        results = list(map(Var, types))
        self.equations.append(core.new_jaxpr_eqn(atoms, results, primitive, params, effects, caller()))
        return [Recorded(self, variable) for variable in results]

    def copy(self, equations: Iterable[Any], known: dict[Var, Any], outputs: Sequence[Any], source: Any) -> list[Any]:
        """Add these equations, with the `known` atoms for their inputs, and return these outputs of theirs.

        They get this `source` as their origin, or with None keep their own.

        It runs for every operator of a solver and needs no values, so it does without `interpret`'s call for each.
        """
        for old in equations:
            atoms = [atom if type(atom) is Literal else known[atom] for atom in old.invars]
            if old.primitive is primitives.convert_element_type_p and type(atoms[0]) is Literal:
                known[old.outvars[0]] = _literal(atoms[0].val, old.outvars[0].aval)
                continue
            results = [Var(variable.aval) for variable in old.outvars]
            known.update(zip(old.outvars, results, strict=True))
            origin = source or old.source_info
            self.equations.append(
                core.JaxprEqn(atoms, results, old.primitive, old.params, old.effects, origin, old.ctx)
            )
        return [Recorded(self, atom if type(atom) is Literal else known[atom]) for atom in outputs]

    def replay(self, recording: Recording, atoms: Iterable[Any], source: Any = None) -> Any:
        """The recorded function of these inputs."""
        known = dict(zip(recording.inputs, atoms, strict=True))
        for variable, value in recording.captured:
            known[variable] = self.atom(value)
        return jax.tree.unflatten(recording.tree, self.copy(recording.equations, known, recording.outputs, source))

    # What JAX calls.

    def stage_value(self, value: Any) -> Any:
        return Recorded(self, self.atom(value))

    def process_primitive(self, primitive: Any, values: Sequence[Any], params: dict[str, Any], /) -> Any:
        atoms = list(map(self.atom, values))
        if primitive.name == "stage":
            return Recorded(self, atoms[0])
        if primitive.name == "device_put":  # `jnp.asarray` asks for it.
            return [Recorded(self, atom) for atom in atoms]
        if primitive is primitives.jit_p and _is_short(called := params["jaxpr"]):
            return self.copy(called.eqns, dict(zip(called.invars, atoms, strict=True)), called.outvars, caller())
        avals = [atom.aval for atom in atoms]
        if primitive.multiple_results:
            return self.write(primitive, atoms, params, *primitive.abstract_eval(*avals, **params))
        # This package's own primitives have large tables as parameters, which the cache would keep alive.
        result_type = _result_type.__wrapped__ if primitive.name.startswith("jaxsqp_") else _result_type
        aval, effects = result_type(primitive, jax.enable_x64.value, *avals, **params)
        if primitive is primitives.convert_element_type_p and type(atoms[0]) is Literal:
            return Recorded(self, _literal(atoms[0].val, aval))
        return self.write(primitive, atoms, params, [aval], effects)[0]

    def process_call(self, primitive: Any, function: Any, values: Sequence[Any], *_: Any, **__: Any) -> Any:
        with core.set_current_trace(self):
            return function.call_wrapped(*values)

    def process_custom_jvp_call(self, primitive: Any, function: Any, rule: Any, values: Any, /, **_: Any) -> Any:
        return self.process_call(primitive, function, values)

    def process_custom_vjp_call(self, primitive: Any, function: Any, *rules_and_values: Any, **_: Any) -> Any:
        return self.process_call(primitive, function, rules_and_values[-1])


def _literal(value: Any, aval: Any) -> Literal:
    number = np.asarray(value)
    return _literal_of(number.dtype, number.tobytes(), aval, jax.enable_x64.value)


@functools.lru_cache(maxsize=MOST_REMEMBERED)
def _literal_of(dtype: np.dtype, data: bytes, aval: Any, x64: bool) -> Literal:
    """The number, converted to this type, in the form that keeps its dtype under any later setting of x64."""
    with np.errstate(all="ignore"):
        number = np.ndarray((), dtype, data).astype(aval.dtype)
    is_python_number = aval.weak_type and aval.dtype == jax.dtypes.canonicalize_dtype(type(number.item()))
    with jax.core.eval_context():
        value = _canonical_p.bind(number.item() if is_python_number else number)
    if jax.typeof(value).dtype != aval.dtype:
        raise NotRecordable("a number of 64 bits while x64 is off")
    return Literal(value, aval)


# Binding gives an operand the form in which JAX itself keeps literals.
_canonical_p = core.Primitive("jaxsqp_canonical")
_canonical_p.def_impl(lambda value: value)


def _is_short(called: Any) -> bool:
    return len(called.eqns) <= SHORT_CALL and not called.consts and not called.effects


@functools.lru_cache(maxsize=MOST_REMEMBERED, typed=True)
def _result_type(primitive: Any, x64: bool, /, *avals: Any, **params: Any) -> Any:
    return primitive.abstract_eval(*avals, **params)


def current() -> Recorder | None:
    """The recorder, unless there is none or a transformation such as `jvp` lies over it."""
    trace = core.find_top_trace(())
    return trace if type(trace) is Recorder else None


def record(function: Callable[..., Any], types: Sequence[Any]) -> Recording:
    """The function of flat arrays of these types. It may return any pytree."""
    recorder, inputs = Recorder(current()), list(map(Var, types))
    try:
        with core.set_current_trace(recorder):
            results, tree = jax.tree.flatten(function(*(Recorded(recorder, variable) for variable in inputs)))
        outputs = list(map(recorder.atom, results))
    finally:
        recorder.invalidate()
    # An array may have been captured only for its shape.
    used = {id(atom) for equation in recorder.equations for atom in equation.invars} | set(map(id, outputs))
    captured = [(variable, value) for variable, value in recorder.captured.values() if id(variable) in used]
    return Recording(inputs, captured, recorder.equations, outputs, tree)


_remembered: dict[Hashable, Recording] = {}


def remembered(function: F, *, entrywise: bool = False) -> F:
    """An array function, such as one of JAX's, which is run only once for the same types and options.

    The numbers of an `entrywise` function are operands, as under `jit`. Those of any other are options.
    """
    operands = _ARRAYS + _NUMBERS if entrywise else _ARRAYS

    def call(*args: Any, **kwargs: Any) -> Any:
        if (recorder := current()) is None:
            return function(*args, **kwargs)
        key, flat, atoms = flattened(recorder, function, args, kwargs, operands)
        if (recording := _remembered.get(key)) is None:
            with jax.disable_jit():
                recording = record(flat, [atom.aval for atom in atoms])
            if len(_remembered) >= MOST_REMEMBERED:
                _remembered.clear()
            _remembered[key] = recording
        return recorder.replay(recording, atoms, caller())

    return call  # type: ignore[return-value]


def flattened(
    recorder: Recorder, function: Callable[..., Any], args: Any, kwargs: Any, operands: tuple[type, ...] = _ARRAYS
) -> tuple[Hashable, Callable[..., Any], list[Any]]:
    """A call as a key for all that decides its equations, a function of its operands alone, and their atoms."""
    leaves, tree = jax.tree.flatten((args, kwargs))
    atoms = {k: recorder.atom(x) for k, x in enumerate(leaves) if type(x) is Recorded or isinstance(x, operands)}
    kinds = [atoms[k].aval if k in atoms else _option(leaf) for k, leaf in enumerate(leaves)]

    def flat(*arrays: Any) -> Any:
        given = dict(zip(atoms, arrays, strict=True))
        args, kwargs = jax.tree.unflatten(tree, [given.get(k, leaf) for k, leaf in enumerate(leaves)])
        return function(*args, **kwargs)

    key = function, tree, jax.enable_x64.value, jax.default_matmul_precision.value, *kinds
    return key, flat, list(atoms.values())


def _option(value: Any) -> tuple[Any, ...]:
    """Equality alone would confuse 1 with 1.0 and True, and 0.0 with −0.0."""
    if isinstance(value, slice):
        return slice, value.start, value.stop, value.step
    return type(value), value.hex() if isinstance(value, float) else value


def _operator(name: str, applies: Callable[..., bool], *, entrywise: bool) -> Callable[..., Any]:
    """JAX's operator, which is remembered if it `applies` to the other operands."""
    usual = getattr(Tracer, name)
    quick = remembered(usual, entrywise=entrywise)
    return lambda self, *others: (quick if applies(*others) else usual)(self, *others)


def _are_arrays(*values: Any) -> bool:
    return all(isinstance(value, _ARRAYS + _NUMBERS) for value in values)


def _is_plain_index(index: Any) -> bool:
    if type(index) is tuple:
        return all(map(_is_plain_index, index))
    if type(index) is slice:
        return _is_plain_index((index.start, index.stop, index.step))
    return index is None or index is ... or type(index) is int


def _add_methods() -> None:
    arithmetic = "add sub mul truediv and or matmul".split()
    for name in (*arithmetic, *(f"r{each}" for each in arithmetic), *"lt le gt ge eq ne neg invert".split()):
        setattr(Recorded, f"__{name}__", _operator(f"__{name}__", _are_arrays, entrywise=True))
    for name, applies in (("__pow__", lambda power: type(power) in (int, float)), ("__getitem__", _is_plain_index)):
        setattr(Recorded, name, _operator(name, applies, entrywise=False))
    for name in ("sum", "max", "min", "any", "all", "astype", "ravel"):
        setattr(Recorded, name, remembered(getattr(jnp, name)))


_add_methods()
