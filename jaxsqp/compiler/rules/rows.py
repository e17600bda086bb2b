"""The primitive of `jaxpr/rows.py`: a subroutine that loops over the rows in lanes, with each row's arrays as scalars.

Its rule gets `run`, which translates an inner jaxpr.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxsqp.compiler.arrays import Array, Stored, Table, objects, row_major
from jaxsqp.compiler.ir import Function, Store, Value
from jaxsqp.compiler.loops import Loops
from jaxsqp.compiler.rules import subroutines
from jaxsqp.compiler.rules.control import Translate
from jaxsqp.jaxpr.fingerprint import fingerprint
from jaxsqp.jaxpr.primitives import ROWS
from jaxsqp.jaxpr.rows import under_vmap
from jaxsqp.jaxpr.types import avals_of
from jaxsqp.jaxpr.walk import calls_host, equations
from jaxsqp.jaxpr.work import multiplications_of

# Each entry of a row's arrays becomes code. With more in one array, or more products of matrices in all, that would
# take over a few seconds to compile, and loops over arrays take its place.
LARGEST_ARRAY, MOST_MULTIPLICATIONS = 1024, 20_000


def _rows(run: Translate, loops: Loops, equation: Any, *operands: Array) -> list[Array]:
    body, axes = equation.params["body"], equation.params["axes"]
    if not axes:
        return run(loops, body, operands)
    if loops.small > loops.most_scalars_in_calls or not _fits_scalars(body):
        with jax.enable_x64(True):
            jaxpr = jax.make_jaxpr(functools.partial(under_vmap, **equation.params))(*avals_of(equation.invars))
        return run(loops, jaxpr, operands)

    # A function's value and its derivatives each have a copy of the body. With one layout, they share its code.
    arguments = [each if isinstance(each, Table) and each.is_constant else loops.store(each) for each in operands]
    make = functools.partial(_in_lanes, run, equation)
    return subroutines.call(loops, equation, (fingerprint(body), axes), arguments, make)


def _fits_scalars(body: Any) -> bool:
    inside = list(equations(body))
    largest = max(getattr(variable.aval, "size", 0) for each in inside for variable in each.outvars)
    products = sum(multiplications_of(each) for each in inside if each.primitive.name == "dot_general")
    return largest <= LARGEST_ARRAY and products <= MOST_MULTIPLICATIONS and not calls_host(body)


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
    loops.small, loops.lanes, loops.most_scalars_in_calls, loops.per_row = LARGEST_ARRAY, 1, -1, True

    def row_of(array: Array, place: Sequence[Value]) -> Array:
        if not place and (isinstance(array, Table) or array.size > loops.small):
            return array
        shape = array.shape[len(place) :]
        return loops.table(objects((array.at([*place, *index]) for index in loops.indices(shape)), shape), array.dtype)

    def one_row(counter: Value, _: Any) -> list[Value]:
        # Spare lanes repeat the last row, so they need no mask.
        row = counter.min(count - 1) if count % lanes else counter
        strides = zip(row_major(sizes), sizes, strict=True)
        place = [row] if len(sizes) == 1 else [(row / stride).remainder(size) for stride, size in strides]
        inputs = [
            row_of(array, [*np.compress(flags, objects(place, (len(place),)))])
            for array, flags in zip(arrays, mapped, strict=True)
        ]
        for result, array in zip(results, run(loops, body, inputs), strict=True):
            for index, value in zip(loops.indices(array.shape), loops.values(array).flat, strict=True):
                builder.perform(Store(result.buffer, result.address([*place, *index]), value))
        return []

    builder.for_loop(count, [], one_row, lanes)
    parameters += [result.buffer for result in results]
    return Function(builder.body, [], count, lanes, np.zeros(0, np.uint8), parameters=parameters)


RULES: dict[str, Callable[..., Any]] = {ROWS: _rows}
