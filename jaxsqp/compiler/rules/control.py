"""Loops, branches and calls. Each rule gets `run`, which translates an inner jaxpr."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxsqp.arrays import ONCE, RARE
from jaxsqp.compiler.arrays import Array, Stored, objects
from jaxsqp.compiler.ir import Callback, Value
from jaxsqp.compiler.loops import Loops
from jaxsqp.compiler.rules import indexing, shapes
from jaxsqp.compiler.rules.complexes import stored_type
from jaxsqp.compiler.rules.reductions import reduce
from jaxsqp.jaxpr.primitives import CALLBACKS, CALLS, called
from jaxsqp.jaxpr.walk import carries_of, equations, linear_solve_call, opened, while_operands
from jaxsqp.jaxpr.work import is_marked, seldom_repeats

# A scan over small arrays is written out if that takes at most this many equations.
UNROLLED = 400

Translate = Callable[[Loops, Any, Sequence[Array]], list[Array]]


class Variables:
    """Arrays that a loop or a branch assigns more than once: a scalar for each entry of a small one, or a buffer."""

    def __init__(self, loops: Loops, avals: Sequence[Any]) -> None:
        self.loops, self.avals = loops, avals
        self.buffers = [loops.allocate(a.shape, a.dtype) if a.size > loops.small else None for a in avals]

    def assign(self, arrays: Sequence[Array]) -> list[Value]:
        """Fill the buffers, all as if at once, and return the scalars."""
        loops, pairs = self.loops, list(zip(self.buffers, arrays, strict=True))
        scalars = [value for buffer, array in pairs if buffer is None for value in loops.values(array).flat]
        moves = [(buffer, loops.store(array)) for buffer, array in pairs if buffer is not None]
        for k, (target, source) in enumerate(moves):
            if source is not target and any(source is other for other, _ in moves):
                moves[k] = target, loops.allocate(source.shape, source.dtype)
                loops.copy(moves[k][1], source)
        for target, source in moves:
            loops.copy(target, source)
        return scalars

    def read(self, scalars: Sequence[Value]) -> list[Array]:
        remaining, arrays = iter(scalars), list[Array]()
        for buffer, aval in zip(self.buffers, self.avals, strict=True):
            if buffer is None:
                arrays.append(self.loops.table(objects(itertools.islice(remaining, aval.size), aval.shape), aval.dtype))
            else:
                arrays.append(_written(self.loops, buffer))
        return arrays


def _written(loops: Loops, array: Stored) -> Stored:
    """The array, once the statement that writes it lies behind."""
    array.refresh(loops.builder.floor)
    return array


def _avals(variables: Sequence[Any]) -> list[Any]:
    return [stored_type(variable.aval) for variable in variables]


def _while(run: Translate, loops: Loops, equation: Any, *operands: Array) -> list[Array]:
    params = equation.params
    given = while_operands(equation, operands)
    of_test, of_body = list(map(loops.share, given.test)), list(map(loops.share, given.body))
    carry = Variables(loops, _avals(equation.outvars))
    (outcome,) = opened(params["cond_jaxpr"]).outvars

    def going(arrays: list[Array]) -> Array:
        return run(loops, params["cond_jaxpr"], [*of_test, *arrays])[0]

    def test(scalars: list[Value]) -> Value:
        return reduce(loops, "or", going(carry.read(scalars)), range(outcome.aval.ndim), loops.small).at([])

    def step(scalars: list[Value]) -> list[Value]:
        old = carry.read(scalars)
        new = run(loops, params["body_jaxpr"], [*of_body, *old])
        if outcome.aval.ndim:  # Under `vmap` the test is an array, and each entry's loop ends by itself.
            active = loops.share(going(old))
            new = [
                loops.map(Value.select, a.dtype, loops.broadcast(active, a.shape), a, b)
                for a, b in zip(new, old, strict=True)
            ]
        return carry.assign(new)

    return carry.read(loops.builder.while_loop(carry.assign(given.carry), test, step, seldom_repeats(equation)))


def repeat(
    loops: Loops, count: int, carried: Sequence[Array], stacked: Sequence[Any], step: Callable[..., Sequence[Any]]
) -> list[Array]:
    """`step(counter, carried)` returns the new carry and then, for each `stacked` type, a row and its place."""
    carry, outputs = Variables(loops, carried), [loops.allocate(aval.shape, aval.dtype) for aval in stacked]

    def trip(counter: Value, scalars: list[Value]) -> list[Value]:
        found = step(counter, carry.read(scalars))
        for output, (place, row) in zip(outputs, found[len(carried) :], strict=True):
            loops.write(output.region([place, *[loops.builder.index(0)] * len(row.shape)], row.shape), row)
        return carry.assign(found[: len(carried)])

    final = carry.read(loops.builder.for_loop(count, carry.assign(carried), trip))
    return [*final, *(_written(loops, output) for output in outputs)]


def row_of(loops: Loops, array: Array, place: Value) -> Array:
    starts, shape = [place, *[loops.builder.index(0)] * (len(array.shape) - 1)], array.shape[1:]
    return shapes.reshape(loops, indexing.window(loops, array, starts, (1, *shape)), shape)


def _scan(run: Translate, loops: Loops, equation: Any, *operands: Array) -> list[Array]:
    body, length, reverse = equation.params["jaxpr"], equation.params["length"], equation.params["reverse"]
    carries, builder = carries_of(equation), loops.builder
    n_fixed, n_carry = carries.start, len(carries)
    stacked = _avals(equation.outvars[n_carry:])
    fixed, carried = list(map(loops.share, operands[:n_fixed])), list(operands[n_fixed : n_fixed + n_carry])
    scanned = list(map(loops.share, operands[n_fixed + n_carry :]))
    if length == 0:
        return [*carried, *(shapes.zeros(loops, aval.shape, aval.dtype) for aval in stacked)]

    if length == 1 or _is_short(loops, body, length):
        rows = []
        for k in reversed(range(length)) if reverse else range(length):
            found = run(loops, body, [*fixed, *carried, *(row_of(loops, x, builder.index(k)) for x in scanned)])
            carried = found[:n_carry]
            rows.append(found[n_carry:])
        return [*carried, *(shapes.stack(loops, each, 0) for each in zip(*rows[:: -1 if reverse else 1], strict=True))]

    scanned = [loops.view(array) if array.size else array for array in scanned]

    def step(counter: Value, carried: list[Array]) -> list[Any]:
        place = length - 1 - counter if reverse else counter
        found = run(loops, body, [*fixed, *carried, *(row_of(loops, array, place) for array in scanned)])
        return [*found[:n_carry], *((place, row) for row in found[n_carry:])]

    return repeat(loops, length, carried, stacked, step)


def _is_short(loops: Loops, body: Any, length: int) -> bool:
    inner = list(itertools.islice(equations(body), UNROLLED // length + 1))
    small = all(getattr(v.aval, "size", 0) <= loops.small for e in inner for v in e.outvars)
    nested = any(e.primitive.name in ("scan", "while") for e in inner)
    return length <= loops.small and length * len(inner) <= UNROLLED and small and not nested


def _cond(run: Translate, loops: Loops, equation: Any, which: Array, *operands: Array) -> list[Array]:
    branches, index = equation.params["branches"], which.at([])
    if index.op == "constant":
        return run(loops, branches[int(np.clip(index.detail, 0, len(branches) - 1))], operands)
    operands, results = tuple(map(loops.share, operands)), Variables(loops, _avals(equation.outvars))

    def take(branch: Any) -> Sequence[Value]:
        loops.builder.block.is_rare |= is_marked(branch, RARE)
        loops.builder.block.is_run_once |= is_marked(branch, ONCE)
        return results.assign(run(loops, branch, operands))

    return results.read(_among(index, 0, len(branches), lambda number: take(branches[number])))


def _among(index: Value, low: int, high: int, take: Callable[[int], Sequence[Value]]) -> Sequence[Value]:
    """`take(index)`, by bisection of the range from `low` to `high`."""
    if high - low == 1:
        return take(low)
    middle = (low + high) // 2
    is_flag = index.op == "convert" and index.args[0].dtype == bool and middle == 1
    upper = index.args[0] if is_flag else index >= middle
    return index.builder.branch(
        upper, lambda: _among(index, middle, high, take), lambda: _among(index, low, middle, take)
    )


def _platform_index(run: Translate, loops: Loops, equation: Any) -> Array:
    fits = [names is None or "cpu" in names for names in equation.params["platforms"]]
    return loops.table(np.int32(fits.index(True)), np.dtype(np.int32))


def _call(run: Translate, loops: Loops, equation: Any, *operands: Array) -> list[Array]:
    return run(loops, called(equation), operands)


def _linear_solve(run: Translate, loops: Loops, equation: Any, *operands: Array) -> list[Array]:
    return run(loops, *linear_solve_call(equation, operands))


def _solve(run: Translate, loops: Loops, equation: Any, *operands: Array) -> list[Array]:
    """A solve within another's functions. Its rows run one after another."""

    def rows(axes: Sequence[Any], avals: list[Any], arrays: Sequence[Array]) -> list[Array]:
        if not axes:
            return run(loops, equation.params["body"], arrays)
        shared = [loops.addressable(loops.share(array)) for array in arrays]

        def step(counter: Value, _: Any) -> list[Any]:
            inputs = [row_of(loops, x, counter) if has else x for x, has in zip(shared, axes[0].mapped, strict=True)]
            return [(counter, row) for row in rows(axes[1:], [a.update(shape=a.shape[1:]) for a in avals], inputs)]

        return repeat(loops, axes[0].size, [], avals, step)

    return rows(equation.params["axes"], _avals(equation.outvars), operands)


def _callback(run: Translate, loops: Loops, equation: Any, *operands: Array) -> list[Array]:
    inputs = [loops.allocate(array.shape, array.dtype, plain=True) for array in operands]
    for target, array in zip(inputs, operands, strict=True):
        loops.write(target, array)
    outputs = [loops.allocate(aval.shape, aval.dtype, plain=True) for aval in _avals(equation.outvars)]
    reads, writes = (tuple(array.buffer for array in arrays) for arrays in (inputs, outputs))
    loops.builder.perform(Callback(equation, reads, writes, bool(equation.effects)))
    return [_written(loops, output) for output in outputs]


RULES: dict[str, Callable[..., Any]] = {
    "while": _while,
    "scan": _scan,
    "cond": _cond,
    "platform_index": _platform_index,
    "custom_linear_solve": _linear_solve,
    "jaxsqp_solve": _solve,
    **dict.fromkeys(CALLS, _call),
    **dict.fromkeys(CALLBACKS, _callback),
}
