"""Functions that are translated and compiled once for all their call sites: those that `tracing.subroutine` has marked.

A call passes the address of each array, so a subroutine is specific to how its arguments lie in memory. Constants are
built into it. The rule gets `run`, which translates an inner jaxpr.
"""

import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from jaxsqp.arrays import LONG
from jaxsqp.compiler.arrays import Array, Stored, Table, compact
from jaxsqp.compiler.ir import DTYPES, Buffer, Call, Function
from jaxsqp.compiler.loops import Loops
from jaxsqp.compiler.rules.control import Translate
from jaxsqp.jaxpr.primitives import called
from jaxsqp.jaxpr.walk import equations
from jaxsqp.tracing import SUBROUTINE

# A call costs about as much as twenty scalar operations, and hides the constants in its results. So a function is
# written out unless it has the first number of equations, or the second if it works on short arrays alone.
LEAST_EQUATIONS, LEAST_SCALAR_EQUATIONS = 60, 400

Compute = Callable[[Loops, Sequence[Array]], list[Array]]


def _jit(run: Translate, loops: Loops, equation: Any, *operands: Array) -> list[Array]:
    jaxpr = called(equation)
    if not (equation.params["name"].startswith(SUBROUTINE) and _pays(loops, equation)):
        return run(loops, jaxpr, operands)
    arguments = [_passable(loops, operand) for operand in operands]
    return call(
        loops, equation, jaxpr, arguments, functools.partial(of_arrays, lambda own, arrays: run(own, jaxpr, arrays))
    )


def call(
    loops: Loops, equation: Any, identity: Hashable, arguments: list[Table | Stored], make: Callable[..., Function]
) -> list[Array]:
    """The equation's results, from the subroutine that `make(its own loops, arguments)` gives if there is none yet."""
    key, builder = (identity, *map(_form, arguments)), loops.builder
    if key not in loops.subroutines:
        inner = loops.for_subroutine()
        loops.subroutines[key] = _with_kept(make(inner, arguments), inner.kept)
        loops.subroutines[key].name = equation.params.get("name", "search").removeprefix(SUBROUTINE).strip("_")

    results = [loops.allocate(variable.aval.shape, variable.aval.dtype) for variable in equation.outvars]
    reads = tuple(argument.buffer for argument in arguments if isinstance(argument, Stored))
    kept = (loops.kept_buffer(name, each.dtype, each.size) for name, each in loops.subroutines[key].kept.items())
    writes = (*(result.buffer for result in results), *kept)
    builder.perform(Call(loops.subroutines[key], reads, writes, builder.floor, has_effect=bool(equation.effects)))
    for result in results:
        result.refresh(builder.floor)
    return [loops.table(loops.values(each), each.dtype) if each.size <= loops.small else each for each in results]


def _with_kept(function: Function, kept: dict[Hashable, Buffer]) -> Function:
    """The subroutine, with a parameter for each buffer that it or its own subroutines keep."""
    function.kept = kept
    for buffer in kept.values():
        buffer.offset = len(function.parameters)
        function.parameters.append(buffer)
    return function


def _pays(loops: Loops, equation: Any) -> bool:
    """Whether a call is possible, and better than a copy."""
    avals = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    if loops.small > loops.most_scalars_in_calls or any(getattr(aval, "dtype", None) not in DTYPES for aval in avals):
        return False
    least = LEAST_EQUATIONS if any(aval.size > LONG for aval in avals) else LEAST_SCALAR_EQUATIONS
    sizes = itertools.accumulate(map(_size, equations(called(equation))))
    return any(size >= least for size in sizes)


def _size(equation: Any) -> int:
    """For how many equations it stands. Each task of a routine becomes an instruction, or else a list is run."""
    if equation.primitive.name == "jaxsqp_routine":
        return sum(len(kind.addresses) for kind in equation.params["routine"].kinds)
    return 1


def _passable(loops: Loops, array: Array) -> Table | Stored:
    """The array as plain numbers, or else from the start of a buffer."""
    if not array.size:
        return loops.table(np.zeros(array.shape, array.dtype), array.dtype)
    if isinstance(array, Table) and array.is_constant:
        return array
    if isinstance(array, Stored) and array.start is loops.builder.index(0):
        return array
    return loops.store(array)


def _kind(buffer: Buffer) -> str:
    """What the buffer is to a subroutine that reads it."""
    return "input" if buffer.kind == "input" else "argument"


def _form(argument: Table | Stored) -> Hashable:
    """All that a subroutine assumes of an argument, besides its shape and dtype."""
    if isinstance(argument, Table):
        numbers = compact(argument.data)
        return numbers.shape, numbers.tobytes()
    return _kind(argument.buffer), argument.buffer.size, argument.strides


def own_arguments(loops: Loops, arguments: list[Table | Stored]) -> tuple[list[Array], list[Buffer]]:
    """The arguments as the subroutine sees them, and its parameters for them."""
    body, zero = loops.builder.body, loops.builder.index(0)
    parameters: list[Buffer] = []

    def own(argument: Table | Stored) -> Array:
        if isinstance(argument, Table):
            return loops.table(argument.data, argument.dtype)
        buffer = Buffer(argument.dtype, argument.buffer.size, _kind(argument.buffer), body, body.first, len(parameters))
        parameters.append(buffer)
        array = Stored(buffer, argument.shape, argument.strides, zero)
        return loops.table(loops.values(array), array.dtype) if array.size <= loops.small else array

    return list(map(own, arguments)), parameters


def own_result(loops: Loops, number: int, like: Any) -> Stored:
    """Where the subroutine puts a result of this shape and dtype."""
    (strides, size), body = loops.layout(like.shape), loops.builder.body
    buffer = Buffer(like.dtype, size, "output", body, body.first, number)
    return Stored(buffer, like.shape, strides, loops.builder.index(0), whole=True)


def of_arrays(compute: Compute, loops: Loops, arguments: list[Table | Stored]) -> Function:
    """The subroutine whose results these are."""
    arrays, parameters = own_arguments(loops, arguments)
    for number, array in enumerate(compute(loops, arrays)):
        result = own_result(loops, number, array)
        parameters.append(result.buffer)
        loops.write(result, array)
    return Function(loops.builder.body, [], 1, 1, np.zeros(0, np.uint8), parameters=parameters)


RULES: dict[str, Callable[..., Any]] = {"jit": _jit}
