"""Operations on whole arrays, as nodes: rearranging, indexing, reducing and multiplying."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsqp.expression import nodes
from jaxsqp.expression.convolutions import follow_convolution
from jaxsqp.expression.nodes import LINEAR, OPAQUE, OPAQUE_NONLINEAR, Operation
from jaxsqp.expression.tape import Parameter
from jaxsqp.expression.values import Context, Value, Varying
from jaxsqp.jaxpr.folding import moved
from jaxsqp.jaxpr.primitives import EQUINOX_IDENTITIES, IDENTITIES, MOVES, SCATTERS, STACKED
from jaxsqp.jaxpr.types import avals_of
from jaxsqp.jaxpr.windows import WindowLayout, places_of

# A product with more terms than this, in sums longer than that, is worth following only if it is linear in x itself.
LARGE_PRODUCT, LONG_SUM = 2**17, 16

Rule = Callable[..., Sequence[np.ndarray]]


def _moved(context: Context, equation: Any, *operands: Value) -> list[np.ndarray]:
    """Its results are copies of entries, so applying it to their nodes gives the results' nodes."""
    return moved(equation, list(map(context.nodes, operands)))


def _dtype(equation: Any) -> np.dtype:
    return equation.outvars[0].aval.dtype


def _known(index: Value, shape: tuple[int, ...] = ()) -> np.ndarray:
    return index if isinstance(index, np.ndarray) else np.zeros(shape, np.int32)


def _places(equation: Any, operand: tuple[int, ...], windows: tuple[int, ...], indices: Value) -> Any:
    """Where a gather reads or a scatter writes, as flat places or -1; and the axes along which that is not known."""
    numbers = equation.params["dimension_numbers"]
    unknown = () if isinstance(indices, np.ndarray) else WindowLayout.of(numbers, operand, windows).indexed
    return places_of(equation, numbers, operand, windows, _known(indices, equation.invars[1].aval.shape)), unknown


def _anywhere(context: Context, array: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """The array with each entry standing for any other along these axes."""
    return np.broadcast_to(context.merged(array, axes), array.shape) if axes else array


def _gather(context: Context, equation: Any, operand: Value, indices: Value) -> list[np.ndarray]:
    shape = equation.outvars[0].aval.shape
    if not (isinstance(operand, Varying) and operand.nodes.size):
        return [np.broadcast_to(context.graph.unknown, shape)]
    places, unknown = _places(equation, operand.nodes.shape, shape, indices)
    found = _anywhere(context, operand.nodes, unknown).ravel()[places]
    if (places < 0).any():
        found = np.where(places < 0, context.nodes(np.asarray(equation.params["fill_value"])), found)
    return [found]


def _scatter(context: Context, equation: Any, operand: Value, indices: Value, updates: Value) -> list[np.ndarray]:
    name, graph, old, new = equation.primitive.name, context.graph, context.nodes(operand), context.nodes(updates)
    places, unknown = _places(equation, old.shape, new.shape, indices)
    places, new, result = places[places >= 0], new[places >= 0], old.flatten()
    kind = {"scatter-add": LINEAR, "scatter-sub": LINEAR, "scatter-mul": OPAQUE_NONLINEAR}.get(name, OPAQUE)
    if name == "scatter" and equation.params["update_jaxpr"] is not None:
        kind = OPAQUE_NONLINEAR
    if unknown:
        lines = graph.nodes(tuple(1 if k in unknown else n for k, n in enumerate(old.shape)), max(kind, OPAQUE))
        graph.link(np.broadcast_to(lines, old.shape).ravel()[places], new)
        return [graph.join(max(kind, OPAQUE), old.shape, old, lines)]
    touched, which = np.unique(places, return_inverse=True)
    if name == "scatter" and kind == OPAQUE and touched.size == places.size:
        result[places] = new
    else:
        before, result[touched] = result[touched], graph.nodes(touched.shape, kind, _dtype(equation))
        graph.link(result[touched], before, before != graph.zero)
        graph.link(result[touched][which], new, -1 if name == "scatter-sub" else 1)
    return [result.reshape(old.shape)]


def _window(outer: tuple[int, ...], inner: tuple[int, ...], starts: Sequence[Value]) -> tuple[Any, list[int]]:
    """A dynamic slice, and the axes along which its place is not known."""
    firsts = [int(np.clip(_known(start), 0, n - k)) for start, n, k in zip(starts, outer, inner, strict=True)]
    unknown = [axis for axis, s in enumerate(starts) if not isinstance(s, np.ndarray) and inner[axis] < outer[axis]]
    return (*(slice(first, first + k) for first, k in zip(firsts, inner, strict=True)), ...), unknown


def _dynamic_slice(context: Context, equation: Any, operand: Value, *starts: Value) -> list[np.ndarray]:
    window, unknown = _window(equation.invars[0].aval.shape, equation.outvars[0].aval.shape, starts)
    return [_anywhere(context, context.nodes(operand), unknown)[window]]


def _dynamic_update(context: Context, equation: Any, operand: Value, update: Value, *starts: Value) -> list[np.ndarray]:
    result, new = context.nodes(operand).copy(), context.nodes(update)
    window, unknown = _window(result.shape, new.shape, starts)
    if unknown:
        window = tuple(slice(None) if axis in unknown else part for axis, part in enumerate(window))
        new = context.graph.join(OPAQUE, result[window].shape, result[window], context.merged(new, unknown))
    result[window] = new
    return [result]


def _reduction(kind: int) -> Rule:
    def rule(context: Context, equation: Any, operand: Varying) -> list[np.ndarray]:
        lines = context.merged(operand.nodes, equation.params["axes"], kind, _dtype(equation))
        return [lines.reshape(equation.outvars[0].aval.shape)]

    return rule


def _running(kind: int) -> Rule:
    def rule(context: Context, equation: Any, operand: Varying) -> list[np.ndarray]:
        result = context.graph.join(kind, operand.nodes.shape, operand.nodes, dtype=_dtype(equation))
        line = np.moveaxis(result, equation.params["axis"], 0)[:: -1 if equation.params["reverse"] else 1]
        context.graph.link(line[1:], line[:-1])
        return [result]

    return rule


def _sort(context: Context, equation: Any, *operands: Value) -> list[np.ndarray]:
    return [_anywhere(context, context.nodes(operand), [equation.params["dimension"]]) for operand in operands]


def _triangular_solve(context: Context, equation: Any, matrix: Value, right: Value) -> list[np.ndarray]:
    """Right sides are solved apart, and `vmap` puts its axis among them if all rows share the matrix."""
    shape = equation.outvars[0].aval.shape
    lines = context.merged(context.nodes(right), [len(shape) - 1 - bool(equation.params["left_side"])])
    if isinstance(matrix, Varying):
        whole = context.merged(matrix.nodes, [len(shape) - 2, len(shape) - 1], OPAQUE_NONLINEAR)
        lines = context.graph.join(_product(context, equation), lines.shape, lines, whole)
    return [np.broadcast_to(lines, shape)]


def _dot(context: Context, equation: Any, *operands: Value) -> list[np.ndarray]:
    graph, shape = context.graph, equation.outvars[0].aval.shape

    def arranged(array: Any, side: int) -> np.ndarray:
        """With the axes (batch, left's own, right's own, summed)."""
        summed, batch = (axes[side] for axes in equation.params["dimension_numbers"])
        whole = np.broadcast_to(array, equation.invars[side].aval.shape)
        groups = batch, [axis for axis in range(whole.ndim) if axis not in (*summed, *batch)], summed
        sizes = [math.prod(whole.shape[axis] for axis in group) for group in groups]
        return np.expand_dims(whole.transpose([axis for group in groups for axis in group]).reshape(sizes), 2 - side)

    varying = {k: arranged(each.nodes, k) for k, each in enumerate(operands) if isinstance(each, Varying)}
    terms = np.broadcast_shapes(*(arranged(0, side).shape for side in (0, 1)))
    size, sums = math.prod(terms), (*terms[:3], 1)
    for side in (k for k, each in enumerate(operands) if isinstance(each, Parameter) and each.mask is not None):
        # Only the nonzeros get edges. Both arrays are seen as if the matrix were on the left.
        result = graph.nodes(sums, LINEAR, _dtype(equation))
        mask, numbers = (arranged(part, side) for part in context.weights(operands[side]))
        mask, numbers, array, rows = (
            np.swapaxes(each, 1, 1 + side) for each in (mask, numbers, varying[1 - side], result)
        )
        batch, own, _, summed = mask.nonzero()
        graph.link(rows[batch, own, :, 0], array[batch, 0, :, summed], 1.0, numbers[batch, own, :, summed])
        return [result.reshape(shape)]
    is_cheap = size <= LARGE_PRODUCT or terms[3] <= LONG_SUM or any(isinstance(each, np.ndarray) for each in operands)
    is_linear = len(varying) == 1 and all(each.max(initial=0) < graph.n for each in varying.values())
    if 4 * size > graph.room or not (is_cheap or is_linear or size == terms[0] * terms[3]):
        lines = [context.merged(each, [3]) for each in varying.values()]
        found = graph.join(_product(context, equation), sums, *lines) if len(lines) == 2 else lines[0]
        return [np.broadcast_to(found, sums).reshape(shape)]
    if len(varying) == 2:
        products = graph.join(_product(context, equation), terms, *varying.values())
        return [graph.join(LINEAR, sums, products, dtype=_dtype(equation)).reshape(shape)]
    ((side, array),) = varying.items()
    result = graph.nodes(sums, LINEAR, _dtype(equation))
    graph.link(result, array, *(arranged(part, 1 - side) for part in context.weights(operands[1 - side])))
    return [result.reshape(shape)]


def _product(context: Context, equation: Any) -> int:
    dtypes = (_dtype(equation),) * 2
    return context.graph.kind_of(("dot", dtypes), Operation(jnp.multiply, dtypes, nodes.PRODUCT))


def _convolution(context: Context, equation: Any, signal: Value, kernel: Value) -> list[np.ndarray]:
    return [follow_convolution(context, equation, signal, kernel, _product(context, equation))]


def _under_vmap(context: Context, equation: Any, *operands: Value) -> list[np.ndarray]:
    """One of equinox's operations, applied to each row by itself. Every result has the rows as its first axis."""
    rows = context.graph.nodes((equation.params["__axis_size"],), OPAQUE_NONLINEAR)
    for operand, axis in zip(operands, equation.params["__batch_axes"], strict=True):
        if isinstance(operand, Varying) and axis is None:
            context.graph.link(rows, context.merged(operand.nodes.ravel(), [0]))
        elif isinstance(operand, Varying):
            context.graph.link(rows, np.moveaxis(operand.nodes, axis, -1))
    outs = avals_of(equation.outvars)
    return [context.spread(np.expand_dims(rows, tuple(range(1, aval.ndim))), aval).nodes for aval in outs]


RULES: dict[str, Rule] = {
    **dict.fromkeys(MOVES, _moved),
    **dict.fromkeys(IDENTITIES | EQUINOX_IDENTITIES, lambda c, _, *each: list(map(c.nodes, each))),
    **dict.fromkeys(SCATTERS, _scatter),
    "gather": _gather,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "reduce_sum": _reduction(LINEAR),
    "reduce_prod": _reduction(OPAQUE_NONLINEAR),
    **dict.fromkeys(["reduce_max", "reduce_min"], _reduction(OPAQUE)),
    "cumsum": _running(LINEAR),
    **dict.fromkeys(["cummax", "cummin"], _running(OPAQUE)),
    **dict.fromkeys(["cumprod", "cumlogsumexp"], _running(OPAQUE_NONLINEAR)),
    "sort": _sort,
    "triangular_solve": _triangular_solve,
    "dot_general": _dot,
    "conv_general_dilated": _convolution,
    "select_if_vmap": lambda context, _, goes_on, new, old: [context.nodes(new)],
    "vprim": _under_vmap,
}


def stacked_axes(equation: Any) -> int:
    """How many leading axes of an operation without a rule hold independent rows."""
    if equation.primitive.name not in STACKED:
        return 0
    return equation.invars[0].aval.ndim - (
        len(equation.params.get("fft_lengths", ())) or STACKED[equation.primitive.name]
    )
