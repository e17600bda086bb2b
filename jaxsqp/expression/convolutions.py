"""Convolutions as nodes. Each result reads one window of the signal, so its derivatives are banded."""

import math
from typing import Any

import numpy as np

from jaxsqp.expression.nodes import LINEAR, OPAQUE
from jaxsqp.expression.values import Context, Value, Varying
from jaxsqp.jaxpr.convolution import Convolution
from jaxsqp.jaxpr.folding import padded

# A sum of more terms than this is not written out, as a product of matrices is not. A 3 × 3 × 3 stencil has 27.
MOST_TERMS = 32


def follow_convolution(context: Context, equation: Any, signal: Value, kernel: Value, product: int) -> np.ndarray:
    """The nodes of the result. `product` is the kind of node that multiplies two others."""
    layout, dtype = Convolution(equation), equation.outvars[0].aval.dtype
    if not equation.invars[0].aval.size or not equation.invars[1].aval.size:
        return np.broadcast_to(context.graph.zero, equation.outvars[0].aval.shape)
    is_short = math.prod(layout.sizes.summed) <= MOST_TERMS
    # A term takes up to a node and three edges.
    if is_short and 4 * math.prod(layout.shape) <= context.graph.room:
        sums = _term_by_term(context, layout, signal, kernel, product, dtype)
    else:
        sums = _window_by_window(context, layout, signal, kernel, product)
    sums = np.broadcast_to(sums, _shape_of_sums(layout))
    return sums.reshape(layout.grouped_shape).transpose(layout.result_order)


def _shape_of_sums(layout: Convolution) -> tuple[int, ...]:
    return (*layout.sizes.kept, *[1] * len(layout.sizes.summed))


def _windows(layout: Convolution, signal: Any, filler: Any, shape: tuple[int, ...]) -> np.ndarray:
    """The entry of the signal in each term. The features' axis has length one, as they all read the same."""
    return padded(signal, filler, layout.padding)[tuple(layout.in_signal(np.indices(shape, sparse=True)))]


def _taps(layout: Convolution, kernel: Any) -> np.ndarray:
    """The same for the kernel, which all rows and places share."""
    return kernel[tuple(layout.in_kernel(np.indices(layout.shape, sparse=True)))]


def _term_by_term(
    context: Context, layout: Convolution, signal: Value, kernel: Value, product: int, dtype: np.dtype
) -> np.ndarray:
    graph = context.graph
    sums = graph.nodes(_shape_of_sums(layout), LINEAR, dtype)
    if not isinstance(signal, Varying):
        weights = (_windows(layout, part, 0, layout.shape) for part in np.broadcast_arrays(*context.weights(signal)))
        graph.link(sums, _taps(layout, context.nodes(kernel)), *weights)
        return sums
    windows = _windows(layout, signal.nodes, graph.zero, layout.shape)
    is_inside = windows != graph.zero
    if isinstance(kernel, Varying):
        graph.link(sums, graph.join(product, layout.shape, windows, _taps(layout, kernel.nodes)), is_inside)
    else:
        scale, factor = (_taps(layout, part) for part in np.broadcast_arrays(*context.weights(kernel)))
        graph.link(sums, windows, np.where(is_inside, scale, 0), factor)
    return sums


def _across_channels(context: Context, layout: Convolution, signal: np.ndarray) -> np.ndarray:
    """The signal with each entry standing for all the channels of its group."""
    axis = layout.channel_axis
    grouped = signal.reshape(*signal.shape[:axis], -1, layout.sizes.channel, *signal.shape[axis + 1 :])
    return np.broadcast_to(context.merged(grouped, [axis + 1]), grouped.shape).reshape(signal.shape)


def _window_by_window(context: Context, layout: Convolution, signal: Value, kernel: Value, product: int) -> np.ndarray:
    """One opaque node for each window, and one for the kernel of each feature."""
    summed, factors = range(len(layout.sizes.kept), len(layout.shape)), []
    if isinstance(signal, Varying):
        first_channel = layout.sizes._replace(feature=1, channel=1)
        shape = (*first_channel.kept, *first_channel.summed)
        context.graph.spend(math.prod(shape))  # It raises before an array of that size is made.
        windows = _windows(layout, _across_channels(context, layout, signal.nodes), context.graph.zero, shape)
        factors.append(context.merged(windows, summed, OPAQUE))
    if isinstance(kernel, Varying):
        factors.append(context.merged(_taps(layout, kernel.nodes), summed, OPAQUE))
    return factors[0] if len(factors) == 1 else context.graph.join(product, _shape_of_sums(layout), *factors)
