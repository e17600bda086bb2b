"""Primitives that act entry by entry. To add one, add a line to `ELEMENTWISE`."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxsqp.arrays import SEED, UNUSED
from jaxsqp.compiler import elementary
from jaxsqp.compiler.arrays import Array, Shape, Table, View, compact, objects
from jaxsqp.compiler.ir import BOOL, Unsupported, Value
from jaxsqp.compiler.loops import LARGEST_TABLE, Loops


def _instruction(op: str) -> Callable[[Value], Value]:
    return lambda x: x.builder.unary(op, x)


def _library(name: str) -> Callable[..., Value]:
    return lambda *args: args[0].builder.call(name, *args)


_sqrt = _instruction("sqrt")


def _multiply(x: Value, y: Value) -> Value:
    """XLA makes a selection of a product with a mask, and models such as `(x > 0) * log(x)` rely on that."""
    for mask, other in ((x, y), (y, x)):
        if mask.op == "convert" and mask.args[0].dtype == BOOL and other.op != "constant":
            return mask.args[0].select(other, 0)
    return x * y


def _safe_divisor(x: Value, y: Value) -> Value:
    """An integer divisor on which the CPU does not trap."""
    overflows = x.equals(np.iinfo(x.dtype).min) & y.equals(-1) if x.dtype.kind == "i" else False
    return (y.equals(0) | overflows).select(1, y)


def _divide(x: Value, y: Value) -> Value:
    return x / y if x.dtype.kind == "f" else y.equals(0).select(~x.dtype.type(0), x / _safe_divisor(x, y))


def _remainder(x: Value, y: Value) -> Value:
    if x.dtype.kind == "f":
        return x.builder.call("fmod", x, y)
    return y.equals(0).select(x, x.remainder(_safe_divisor(x, y)))


def _sign(x: Value) -> Value:
    return (x > 0).select(1, x if x.dtype.kind == "u" else (x < 0).select(-1, x))


def _shift(op: str, kind: str) -> Callable[[Value, Value], Value]:
    """A shift of a signed ("i") or an unsigned ("u") integer. One by the whole width or more shifts everything out."""

    def shift(x: Value, amount: Value) -> Value:
        size, top = x.dtype.itemsize, 8 * x.dtype.itemsize - 1
        amount = amount.view(f"u{size}")
        shifted = x.builder.binary(op, x.view(f"{kind}{size}"), amount.min(top).view(f"{kind}{size}"))
        return (shifted if kind == "i" else (amount > top).select(0, shifted)).view(x.dtype)

    return shift


def _integer_power(x: Value, y: int) -> Value:
    if y <= 0:
        return _divide(x.builder.constant(1, x.dtype), _integer_power(x, -y)) if y else x.builder.constant(1, x.dtype)
    return x if y == 1 else _integer_power(x * x, y // 2) * x if y % 2 else _integer_power(x * x, y // 2)


def _power(x: Value, y: Value) -> Value:
    y = y.astype(x.dtype)
    if y.op == "constant" and y.detail in (-2, -1, 0, 1, 2, 3, 4):
        return _integer_power(x, int(y.detail))
    return x.builder.call("pow", x, y)


def flipped(bits: Value) -> Value:
    """From a float's bits to an integer in the same order, and back."""
    return (bits < 0).select(bits ^ np.iinfo(bits.dtype).max, bits)


def _total_order(x: Value) -> Value:
    """An integer that is ordered as IEEE's total order puts the floats."""
    return flipped(x.view(f"i{x.dtype.itemsize}")) if x.dtype.kind == "f" else x


def _select(which: Value, *cases: Value) -> Value:
    if which.dtype == BOOL:
        return which.select(cases[-1], cases[0])
    return functools.reduce(lambda chosen, k: (which >= k).select(cases[k], chosen), range(1, len(cases)), cases[0])


def _add_derivatives(x: Value, y: Value) -> Value:
    """Only differentiation adds in this way, so a constant zero here is a structural one."""
    zero = x.builder.structural_zero(x.dtype)
    x, y = (zero if term.op == "constant" and term.detail == 0 else term for term in (x, y))
    return x + y


# These also fold whole arrays of constants, such as the arithmetic that JAX does on indices.
_FOLDED: dict[str, Callable[..., Value]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": _multiply,
    "div": _divide,
    "neg": operator.neg,
    "abs": lambda x: x if x.dtype.kind in "ub" else abs(x),
    "sign": _sign,
    "max": Value.max,
    "min": Value.min,
    "clamp": lambda low, x, high: x.max(low).min(high),
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "not": operator.invert,
    "eq": Value.equals,
    "ne": Value.differs,
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "is_finite": lambda x: abs(x) < np.inf,
    "select_n": _select,
    "square": lambda x: x * x,
    "sqrt": _sqrt,
    "floor": _instruction("floor"),
    "ceil": _instruction("ceil"),
}

ELEMENTWISE: dict[str, Callable[..., Value]] = {
    **_FOLDED,
    "add_any": _add_derivatives,
    "rem": _remainder,
    "pow": _power,
    "rsqrt": lambda x: 1 / _sqrt(x),
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "lt_to": lambda x, y: _total_order(x) < _total_order(y),
    "le_to": lambda x, y: _total_order(x) <= _total_order(y),
    "shift_left": _shift("shl", "u"),
    "shift_right_logical": _shift("shr", "u"),
    "shift_right_arithmetic": _shift("shr", "i"),
    "population_count": _instruction("ctpop"),
    "clz": _instruction("ctlz"),
    "exp": elementary.exp,
    "expm1": elementary.expm1,
    "log": elementary.log,
    "log1p": elementary.log1p,
    "logistic": lambda x: 1 / (1 + elementary.exp(-x)),
    "sin": elementary.sin,
    "cos": elementary.cos,
    "tan": elementary.tan,
    "tanh": elementary.tanh,
    **{
        name: _library(name)
        for name in "acos acosh asin asinh atan atan2 atanh cbrt cosh erf erfc exp2 lgamma log2 nextafter sinh".split()
    },
}

# Primitives whose function depends on their parameters.
WITH_PARAMETERS: dict[str, Callable[..., Callable[..., Value]]] = {
    "integer_pow": lambda y: lambda x: _integer_power(x, y),
    "polynomial": lambda **_: lambda x, *coefficients: elementary.horner(x, coefficients),
    "round": lambda rounding_method: _instruction("roundeven" if rounding_method else "round"),
}


def apply(loops: Loops, equation: Any, *operands: Array) -> Array:
    name, out = equation.primitive.name, equation.outvars[0].aval
    function = ELEMENTWISE.get(name) or WITH_PARAMETERS[name](**equation.params)
    converts = name == "mul" and not operands[0].dtype == operands[1].dtype == out.dtype
    if not converts and (columns := _columns(operands, out.shape, loops.small)) is not None:
        return Table(loops.builder, objects(map(function, *columns), out.shape), out.dtype)
    arrays = [loops.broadcast(operand, out.shape) for operand in operands]
    if converts:
        arrays = [convert(loops, array, out.dtype) for array in arrays]
    if name == "add_any" and out.size > loops.small:
        arrays = [with_structural_zeros(loops, array) for array in arrays]
    if name in _FOLDED or name == "integer_pow":
        return _folded(loops, function, out.dtype, arrays) or loops.map(function, out.dtype, *arrays)
    return loops.map(function, out.dtype, *arrays)


def _columns(operands: Sequence[Array], shape: Shape, small: int) -> list[list[Value]] | None:
    """Each operand's entries, if all are small tables or scalars and not all constant.

    Most equations are like that, and NumPy's broadcasting would take longer than their instructions do.
    """
    size, columns, varies = math.prod(shape), [], False
    for operand in operands:
        if size > small or type(operand) is not Table or operand.shape not in (shape, ()):
            return None
        columns.append(operand.entries() * (1 if operand.shape else size))
        varies |= not operand.is_constant
    return columns if varies else None


def convert(loops: Loops, array: Array, dtype: np.dtype) -> Array:
    if array.dtype == dtype:
        return array
    function = operator.methodcaller("astype", dtype)
    if array.dtype == BOOL and isinstance(array, View):
        # A mask is stored as booleans, so that every product with it still sees a mask.
        mask = loops.view(loops.share(array))
        return View(mask.shape, dtype, lambda index: function(mask.at(index)), 0, mask.ready, mask.ready_in_step)
    return _folded(loops, function, dtype, [array]) or loops.map(function, dtype, array)


def _folded(loops: Loops, function: Callable[..., Value], dtype: np.dtype, arrays: list[Array]) -> Table | None:
    """The result, if every operand is constant and it takes no more memory than they do."""
    parts = [compact(array.data) for array in arrays if isinstance(array, Table) and array.is_constant]
    if len(parts) < len(arrays):
        return None
    if math.prod(np.broadcast_shapes(*(part.shape for part in parts))) > max(LARGEST_TABLE, *map(np.size, parts)):
        return None
    result = function(*(loops.builder.constant(part if part.ndim else part[()], part.dtype) for part in parts))
    return loops.table(np.broadcast_to(result.detail, arrays[0].shape), dtype)


def with_structural_zeros(loops: Loops, array: Array) -> Array:
    if not isinstance(array, Table) or array.dtype.kind != "f" or compact(array.data).size > LARGEST_TABLE:
        return array
    plain, structural = loops.builder.constant(0, array.dtype), loops.builder.structural_zero(array.dtype)
    values = compact(array.values)
    marked = objects((structural if value is plain else value for value in values.flat), values.shape)
    return loops.table(np.broadcast_to(marked, array.shape), array.dtype)


def _name(loops: Loops, equation: Any, array: Array) -> Array:
    if equation.params["name"] == UNUSED and array.size > loops.small:
        # Memory planning knows a buffer from its first store.
        result = loops.allocate(array.shape, array.dtype)
        loops.write(result.region([loops.builder.index(0)], (1,)), loops.table(np.zeros(1, array.dtype), array.dtype))
        result.refresh()
        return result
    return with_structural_zeros(loops, array) if equation.params["name"] == SEED else array


def _reduce_precision(loops: Loops, equation: Any, array: Array) -> Array:
    info = np.finfo(array.dtype)
    if equation.params["exponent_bits"] < info.nexp or equation.params["mantissa_bits"] < info.nmant:
        raise Unsupported("the operation reduce_precision")
    return array


def _bitcast(loops: Loops, equation: Any, array: Array) -> Array:
    """Between dtypes of different sizes, the smaller has a last axis, with the least significant part first."""
    out, old = equation.outvars[0].aval, array.dtype
    if old.itemsize == out.dtype.itemsize:
        return loops.map(lambda x: x.view(out.dtype), out.dtype, array)
    narrow, wide = (np.dtype(f"u{size}") for size in sorted((old.itemsize, out.dtype.itemsize)))
    bits = 8 * narrow.itemsize

    def part(index: Any, array: Array) -> Value:
        return (array.at(index[:-1]).view(wide) >> (index[-1] * bits).astype(wide)).astype(narrow).view(out.dtype)

    def whole(index: Any, array: Array) -> Value:
        parts = (array.at([*index, loops.builder.index(k)]).view(narrow) for k in range(array.shape[-1]))
        return functools.reduce(operator.or_, (p.astype(wide) << k * bits for k, p in enumerate(parts))).view(out.dtype)

    return loops.generate(out.shape, out.dtype, part if old.itemsize == wide.itemsize else whole, array, cost=4)


RULES: dict[str, Callable[..., Any]] = {
    **{name: apply for name in (*ELEMENTWISE, *WITH_PARAMETERS)},
    "convert_element_type": lambda loops, equation, array: convert(loops, array, equation.outvars[0].aval.dtype),
    "name": _name,
    "reduce_precision": _reduce_precision,
    "bitcast_convert_type": _bitcast,
}
