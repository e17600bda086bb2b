"""Linear and B-spline interpolants, in any number of dimensions."""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.casadi.builder import MatrixBuilder, by_itself, refusal
from jaxsqp.casadi.fields import Fields
from jaxsqp.importer import Callee, pieces


def linear(builder: MatrixBuilder, function: Any) -> np.ndarray:
    """The outputs of a `LinearInterpolant`. A grid or values that it does not hold are its further inputs."""
    fields = Fields(function, f"the interpolant {function.name()!r}")
    lengths, width = np.diff(fields["Interpolant::offset"]), fields["Interpolant::m"][0]
    tables = fields["Interpolant::grid"].tobytes(), fields["Interpolant::values"].tobytes()
    points, *given = builder.inputs
    points = points.reshape(-1, lengths.size)
    callee = _interpolant(None, tuple(lengths.tolist()), int(width), *tables, tuple(map(len, given)))
    return builder.call(callee, np.hstack([points, *(np.tile(each, (len(points), 1)) for each in given)])).ravel()


def spline(builder: MatrixBuilder, node: Any, point: np.ndarray, *coefficients: np.ndarray) -> np.ndarray:
    """The results of an `OP_BSPLINE`, which either holds its coefficients or reads them."""
    if len(coefficients) > 1:
        raise refusal("the operation OP_BSPLINE with knots that are symbols", "Give it numbers for its knots.")
    fields = Fields(by_itself(node), "the operation OP_BSPLINE")
    degrees, lengths = fields["BSplineCommon::degree"].tolist(), np.diff(fields["BSplineCommon::offset"]).tolist()
    tables = fields["BSplineCommon::knots"].tobytes(), b"" if coefficients else fields["BSpline::coeffs"].tobytes()
    callee = _interpolant(tuple(degrees), tuple(lengths), node.nnz(), *tables, tuple(map(len, coefficients)))
    return builder.called(callee, point, *coefficients)


@functools.lru_cache(maxsize=32)
def _interpolant(
    degrees: tuple[int, ...] | None, lengths: tuple[int, ...], width: int, *tables_and_sizes: Any
) -> Callee:
    """`degrees` is None for a linear one. Then come the bytes of the knots and of the coefficients, each empty if it
    is an argument; and the sizes of those arguments."""
    *tables, sizes = tables_and_sizes

    def interpolate(point: Array, *arguments: Array) -> list[Array]:
        given = iter(arguments)
        knots, coefficients = (np.frombuffer(each).astype(point.dtype) if each else next(given) for each in tables)
        axes, coefficients = pieces(knots, lengths), jnp.asarray(coefficients.reshape(-1, width))
        if degrees is None:  # That is a spline of degree 1, whose pieces at the ends go on.
            return [_spline_at(point, [jnp.pad(each, 1, "edge") for each in axes], [1] * len(axes), coefficients)]
        ends = np.array([[each[0], each[-1]] for each in axes])
        is_inside = ((ends[:, 0] <= point) & (point <= ends[:, 1])).all()
        return [jnp.where(is_inside, _spline_at(point, list(map(jnp.asarray, axes)), degrees, coefficients), 0)]

    return Callee(interpolate, (len(lengths), *sizes), (width,))


def interval_of(grid: Array, points: Array) -> Array:
    """The number of the grid's interval in which each point lies. Those at the ends go on without limit."""
    return jnp.searchsorted(grid[1:-1], points, side="right", method="compare_all" if grid.size < 64 else "scan")


def _spline_at(point: Array, axes: Sequence[Array], degrees: Sequence[int], coefficients: Array) -> Array:
    """A tensor product of B-splines, whose coefficients have the first axis running fastest."""
    places, weights, stride = jnp.zeros(1, int), jnp.ones(1, point.dtype), 1
    for k, (knots, degree) in enumerate(zip(axes, degrees, strict=True)):
        first = interval_of(knots[degree : knots.size - degree], point[k])
        basis = _basis(point[k], knots[first + np.arange(2 * degree + 2)], degree)
        places = (places[:, None] + stride * (first + np.arange(degree + 1))).ravel()
        weights = (weights[:, None] * basis).ravel()
        stride *= knots.size - degree - 1
    return jnp.sum(weights[:, None] * coefficients[places], axis=0)


def _basis(x: Array, knots: Array, degree: int) -> Array:
    """The B-splines that do not vanish between the two middle knots, by the recurrence of Cox and de Boor."""
    values = jnp.ones(1, x.dtype)
    for order in range(1, degree + 1):
        left, right = knots[degree + 1 - order : degree + 1], knots[degree + 1 : degree + 1 + order]
        shares = values / (right - left)
        values = jnp.pad((right - x) * shares, (0, 1)) + jnp.pad((x - left) * shares, (1, 0))
    return values
