"""Products of arrays, and the transposes beside them.

`vmap` and reverse mode put a transpose before or after most products. Read in lanes, a transposed array has to be
gathered entry by entry, which can take longer than the product. So a product takes those transposes into itself.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jax.extend import core

from jaxsqp.compiler.arrays import Array, Shape, Stored, Table, View, vector_axis
from jaxsqp.compiler.loops import LONG_AXIS, Loops
from jaxsqp.compiler.rules import elementwise, shapes
from jaxsqp.compiler.rules.reductions import SHORT, TILE, adjacent_axis, in_loops, reduce

# A product of small matrices is computed by scalars up to this many times the size of a small array.
SMALL_PRODUCT = 4
# From so many multiplications, a product of matrices is computed in tiles.
LARGE_PRODUCT = 8192
# The time to gather one entry, and to add up the lanes of one sum, in multiplications of two vectors.
MOVE_COST, SUM_COST = 6, 10
# With lanes along a summed axis, a tile loads more for each multiplication, which then takes this much longer.
SUMMED_AXIS_FACTOR = 1.5


class Axes(NamedTuple):
    """Where each axis of the two factors goes, among those of the result and then the summed ones."""

    left: list[int]
    right: list[int]


def _axes_of(equation: Any) -> Axes:
    if "axes" in equation.params:
        return equation.params["axes"]
    (summed, batch), rank = equation.params["dimension_numbers"], equation.outvars[0].aval.ndim
    places, start = [], len(batch[0])
    for side, atom in enumerate(equation.invars):
        free = [axis for axis in range(atom.aval.ndim) if axis not in (*summed[side], *batch[side])]
        place = {axis: k for k, axis in enumerate(batch[side])} | {axis: start + k for k, axis in enumerate(free)}
        place |= {axis: rank + k for k, axis in enumerate(summed[side])}
        places.append([place[axis] for axis in range(atom.aval.ndim)])
        start += len(free)
    return Axes(*places)


def with_transposes_fused(equations: list[Any], uses: dict[Any, int], small: int) -> list[Any]:
    """The equations, less each transpose of a long array that only a product makes, or only a product reads.

    Such a product has its `Axes` as the parameter "axes", in place of its dimension numbers.
    """
    transposes = [
        each for each in equations if each.primitive.name == "transpose" and each.outvars[0].aval.size > small
    ]
    if not transposes:
        return equations
    readers = {each.invars[0]: each for each in transposes if _is_read_once(each.invars[0], uses)}
    makers = {each.outvars[0]: each for each in transposes if _is_read_once(each.outvars[0], uses)}
    fused: set[int] = set()

    def fuse(product: Any) -> Any:
        places, factors, results = list(_axes_of(product)), list(product.invars), product.outvars
        for side, atom in enumerate(factors):
            if _is_read_once(atom, uses) and atom in makers and id(before := makers[atom]) not in fused:
                order = before.params["permutation"]
                factors[side] = before.invars[0]
                places[side] = [places[side][order.index(axis)] for axis in range(len(order))]
                fused.add(id(before))
        if (after := readers.get(results[0])) is not None:
            order, results = after.params["permutation"], after.outvars
            places = [[order.index(axis) if axis in order else axis for axis in place] for place in places]
            fused.add(id(after))
        return product.replace(invars=factors, outvars=results, params={"axes": Axes(*places)})

    edited = [fuse(each) if each.primitive.name == "dot_general" else each for each in equations]
    return [each for each in edited if id(each) not in fused]


def _is_read_once(atom: Any, uses: dict[Any, int]) -> bool:
    return type(atom) is not core.Literal and uses.get(atom) == 1


def _dot(loops: Loops, equation: Any, left: Array, right: Array) -> Array:
    """Both factors are spread over the result's axes and the summed ones, multiplied, and summed."""
    out, places = equation.outvars[0].aval, _axes_of(equation)
    summed = sorted((axis, length) for axis, length in zip(places.left, left.shape, strict=True) if axis >= out.ndim)
    shape = (*out.shape, *(length for _, length in summed))
    if not math.prod(shape):
        return shapes.zeros(loops, out.shape, out.dtype)
    arrays = [elementwise.convert(loops, each, out.dtype) for each in (left, right)]
    larger = int(right.size > left.size)
    if math.prod(shape) >= max(LARGE_PRODUCT, TILE * arrays[larger].size, (SHORT + 1) * out.size):
        return _tiled_product(loops, arrays, places, shape, out.ndim)
    along = places[larger][adjacent_axis(arrays[larger])] if arrays[larger].size > 1 else None
    smaller, place = arrays[1 - larger], places[1 - larger]
    if along is not None and _lies_across(smaller, place, along):
        # It would be gathered again for each row of the larger, unless its own long axis can take the lanes.
        own = place[adjacent_axis(smaller)]
        along = own if shape[own] >= LONG_AXIS and own not in places[larger] else along
    most = loops.small * (SMALL_PRODUCT if arrays[larger].size <= loops.small else 1)
    factors = (loops.broadcast(array, shape, place) for array, place in zip(arrays, places, strict=True))
    products = loops.map(operator.mul, out.dtype, *factors, most=most)
    return reduce(loops, "add", products, range(out.ndim, len(shape)), most, along)


def _lies_across(array: Array, place: list[int], along: int) -> bool:
    """Whether the factor has the axis `along`, but not with its entries side by side."""
    return along in place and place[adjacent_axis(array)] != along


def _axis_for_lanes(lanes: int, arrays: Sequence[Array], places: Axes, shape: Shape, rank: int) -> int:
    """The long axis along which the product takes the least time, the moves of its factors and its result included."""
    natural, results = vector_axis(shape[:rank], LONG_AXIS), math.prod(shape[:rank])

    def cost(along: int) -> float:
        multiplications = math.prod(shape) // shape[along] * math.ceil(shape[along] / lanes)
        across = [array for array, place in zip(arrays, places, strict=True) if _lies_across(array, place, along)]
        moved = sum(array.size for array in across if not (isinstance(array, Table) and array.is_constant))
        if along >= rank:
            return SUMMED_AXIS_FACTOR * multiplications + MOVE_COST * moved + SUM_COST * results
        # A result in another layout is gathered by each of its readers, and a derivative's mostly has two.
        return multiplications + MOVE_COST * (moved + 2 * results * (along != natural))

    long = [axis for axis in (natural, *range(len(shape))) if shape[axis] >= LONG_AXIS]
    return min(long, key=cost, default=vector_axis(shape, LONG_AXIS))


def _tiled_product(loops: Loops, arrays: Sequence[Array], places: Axes, shape: Shape, rank: int) -> Array:
    """A product of two matrices, where each entry that is loaded serves several sums."""
    along = _axis_for_lanes(loops.lanes, arrays, places, shape, rank)
    factors = []
    for array, place in zip(arrays, places, strict=True):
        if along in place and (not isinstance(array, Stored) or _lies_across(array, place, along)):
            order = sorted(range(len(place)), key=lambda axis: place[axis] == along)
            # A formula is computed in its own layout first, or each array that it reads would be gathered.
            array = loops.share(array) if _lies_across(array, place, along) else array
            array, place = loops.store(shapes.transpose(loops, array, order)), [place[axis] for axis in order]
        factors.append(loops.view(loops.broadcast(array, shape, place)))
    products = View(shape, arrays[0].dtype, lambda index: factors[0].at(index) * factors[1].at(index))
    tiled = max(
        (axis for axis in range(rank) if axis != along and shape[axis] > 1), key=shape.__getitem__, default=None
    )
    kept = list(range(rank))
    if along != vector_axis(shape[:rank], LONG_AXIS):
        kept.sort(key=along.__eq__)
    result = in_loops(loops, "add", loops.builder.constant(0, products.dtype), products, kept, along, tiled)
    return shapes.transpose(loops, result, [kept.index(axis) for axis in range(rank)])


RULES: dict[str, Callable[..., Any]] = {"dot_general": _dot}
