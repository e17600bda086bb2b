"""The primitive of `jaxpr/rows.py`: a subroutine that loops over the rows in lanes, with each row's arrays as scalars.

A solver asks for a function's value, its Jacobian and its Hessian at one point, and each begins with the same search.
So the subroutine keeps its last arguments and results. The rule gets `run`, which translates an inner jaxpr.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxsqp.compiler.arrays import Array, Stored, Table, objects, row_major
from jaxsqp.compiler.ir import BOOL, Function, Value
from jaxsqp.compiler.loops import Loops
from jaxsqp.compiler.rules import subroutines
from jaxsqp.compiler.rules.control import Translate
from jaxsqp.compiler.rules.reductions import reduce
from jaxsqp.jaxpr.fingerprint import fingerprint
from jaxsqp.jaxpr.primitives import ROWS
from jaxsqp.jaxpr.rows import under_vmap
from jaxsqp.jaxpr.types import avals_of
from jaxsqp.jaxpr.walk import calls_host, equations
from jaxsqp.jaxpr.work import multiplications_of

# Rows with a larger product of matrices, as a neural network has, are left to the tiled products of whole arrays.
MOST_MULTIPLICATIONS = 20_000
# Arrays of up to so many entries are scalars whatever the search asks for, as in a batch's lanes.
LEAST_SCALARS = 64


def _rows(run: Translate, loops: Loops, equation: Any, *operands: Array) -> list[Array]:
    body, axes = equation.params["body"], equation.params["axes"]
    if loops.small > loops.most_scalars_in_calls or calls_host(body):
        return _as_arrays(run, equation, loops, operands)
    # A function's value and its derivatives each have a copy of the body, and all must find one subroutine.
    identity = fingerprint(body), axes

    def compute(loops: Loops, arrays: Sequence[Array]) -> list[Array]:
        if not axes or _has_large_product(body):
            return _as_arrays(run, equation, loops, arrays)
        make = functools.partial(_in_lanes, run, equation)
        return subroutines.call(loops, equation, (identity, "lanes"), _in_one_layout(loops, arrays), make)

    make = functools.partial(subroutines.of_arrays, functools.partial(_remembered, compute, equation))
    return subroutines.call(loops, equation, identity, _in_one_layout(loops, operands), make)


def _has_large_product(body: Any) -> bool:
    products = (each for each in equations(body) if each.primitive.name == "dot_general")
    return any(multiplications_of(each) > MOST_MULTIPLICATIONS for each in products)


def _in_one_layout(loops: Loops, arrays: Sequence[Array]) -> list[Table | Stored]:
    def passable(array: Array) -> Table | Stored:
        numbers = array.numbers() if isinstance(array, Table) else None if array.size else np.zeros(array.shape)
        return loops.store(array) if numbers is None else loops.table(numbers.astype(array.dtype), array.dtype)

    return list(map(passable, arrays))


def _as_arrays(run: Translate, equation: Any, loops: Loops, arrays: Sequence[Array]) -> list[Array]:
    with jax.enable_x64(True):
        jaxpr = jax.make_jaxpr(functools.partial(under_vmap, **equation.params))(*avals_of(equation.invars))
    return run(loops, jaxpr, arrays)


def _remembered(compute: subroutines.Compute, equation: Any, loops: Loops, arrays: Sequence[Array]) -> list[Array]:
    """The results, which are those of the last call if that had the same arguments, bit for bit."""
    builder = loops.builder

    def kept(like: Any) -> Stored:
        strides, size = loops.layout(like.shape)
        buffer = loops.kept_buffer(object(), like.dtype, max(size, 1))
        return Stored(buffer, like.shape, strides, builder.index(0))

    given = [array for array in arrays if not (isinstance(array, Table) and array.is_constant)]
    last_given, results = list(map(kept, given)), list(map(kept, avals_of(equation.outvars)))
    has_run = kept(jax.ShapeDtypeStruct((), BOOL))

    def is_same() -> list[Value]:
        flags = (loops.map(_has_same_bits, BOOL, *pair) for pair in zip(given, last_given, strict=True))
        whole = (reduce(loops, "and", each, range(len(each.shape)), loops.small).at([]) for each in flags)
        return [functools.reduce(operator.and_, whole, builder.constant(True, BOOL))]

    def run_again() -> list[Value]:
        news = [*compute(loops, arrays), *given, loops.table(True, BOOL)]
        for target, array in zip([*results, *last_given, has_run], news, strict=True):
            loops.write(target, array)
        return []

    (is_known,) = builder.branch(has_run.at([]), is_same, lambda: [builder.constant(False, BOOL)])
    builder.branch(is_known, list, run_again)
    for result in results:
        result.refresh(builder.floor)
    return list(results)


def _has_same_bits(first: Value, second: Value) -> Value:
    if first.dtype.kind != "f":
        return first.equals(second)
    bits = np.dtype(f"i{first.dtype.itemsize}")
    return first.view(bits).equals(second.view(bits))


def _in_lanes(run: Translate, equation: Any, loops: Loops, arguments: list[Table | Stored]) -> Function:
    builder, axes, body = loops.builder, equation.params["axes"], equation.params["body"]
    sizes = tuple(axis.size for axis in axes)
    count = math.prod(sizes)
    lanes = min(loops.lanes, 1 << (count - 1).bit_length())
    arrays, parameters = subroutines.own_arguments(loops, arguments)
    results = [subroutines.own_result(loops, k, aval) for k, aval in enumerate(avals_of(equation.outvars))]
    # A constant with rows is read at a row that is not known yet.
    mapped = [[axis.mapped[k] for axis in axes] for k in range(len(arrays))]
    arrays = [
        loops.view(array) if any(flags) and array.size else array for array, flags in zip(arrays, mapped, strict=True)
    ]
    # From here on the lanes hold rows, so an array's loop has none, and no subroutine is called.
    loops.small = max(equation.params["scalars"], LEAST_SCALARS)
    loops.lanes, loops.most_scalars_in_calls, loops.per_row = 1, -1, True

    def row_of(array: Array, place: Sequence[Value]) -> Array:
        shape = array.shape[len(place) :]
        if not place and (isinstance(array, Table) or array.size > loops.small):
            return array
        if isinstance(array, Stored) and math.prod(shape) > loops.small:
            return loops.store(array.region([*place, *[builder.index(0)] * len(shape)], shape))
        return loops.table(objects((array.at([*place, *index]) for index in loops.indices(shape)), shape), array.dtype)

    def one_row(counter: Value, _: Any) -> list[Value]:
        # Spare lanes repeat the last row, so they need no mask.
        row = counter.min(count - 1) if count % lanes else counter
        strides = zip(row_major(sizes), sizes, strict=True)
        place = [row] if len(sizes) == 1 else [(row / stride).remainder(size) for stride, size in strides]
        inputs = [
            row_of(array, list(itertools.compress(place, flags))) for array, flags in zip(arrays, mapped, strict=True)
        ]
        for result, array in zip(results, run(loops, body, inputs), strict=True):
            loops.write(result.region([*place, *[builder.index(0)] * len(array.shape)], array.shape), array)
        return []

    builder.for_loop(count, [], one_row, lanes)
    parameters += [result.buffer for result in results]
    return Function(builder.body, [], count, lanes, np.zeros(0, np.uint8), parameters=parameters)


RULES: dict[str, Callable[..., Any]] = {ROWS: _rows}
