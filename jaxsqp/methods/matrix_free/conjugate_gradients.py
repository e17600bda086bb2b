"""Minimising a quadratic on a face, by projected conjugate gradients (Gould, Hribar and Nocedal, 2001)."""

from typing import NamedTuple

from jax import Array

from jaxsqp.methods.matrix_free.face import Face
from jaxsqp.model.few_rows import Product
from jaxsqp.tolerances import resolution
from jaxsqp.tracing import jnp, lax


class FaceStep(NamedTuple):
    """A move along a face.

    Attributes:
        downhill: a direction from its end along which the quadratic has no minimum, or zeros.
        products: how many were taken with the Hessian.
    """

    move: Array
    downhill: Array
    products: Array


class _Iterate(NamedTuple):
    """`square` is r'Wr for the `residual` r, and `last_square` the one before."""

    move: Array
    residual: Array
    direction: Array
    square: Array
    last_square: Array
    products: Array
    is_convex: Array


def conjugate_gradients(
    product: Product, face: Face, gradient: Array, share: Array, enough: Array, most: Array, least_curvature: Array
) -> FaceStep:
    """Go on until √(r'Wr) has fallen to this `share` or to `enough`, for at `most` so many products.

    It stops at a direction p with p'Hp ≤ `least_curvature`·r'Wr.
    """
    residual = face.reduced(-gradient)
    square = residual @ (face.weights * residual)
    # If the rows leave no room to move, the residual is only the projection's error.
    unresolved = resolution(square) ** 2 * (gradient @ (face.weights * gradient))
    target = jnp.maximum(jnp.maximum(share * share * square, enough * enough), unresolved)

    def iterate(old: _Iterate) -> _Iterate:
        direction = face.weights * old.residual + old.square / old.last_square * old.direction
        image = product(direction)
        curvature = direction @ image
        is_convex = curvature > least_curvature * old.square
        size = jnp.where(is_convex, old.square / curvature, 0)
        residual = face.reduced(old.residual - size * image)
        return _Iterate(
            move=old.move + size * direction,
            residual=residual,
            direction=direction,
            square=residual @ (face.weights * residual),
            last_square=old.square,
            products=old.products + 1,
            is_convex=is_convex,
        )

    zeros = jnp.zeros_like(residual)
    first = _Iterate(
        move=zeros,
        residual=residual,
        direction=zeros,
        square=square,
        last_square=square,
        products=jnp.int32(0),
        is_convex=jnp.bool_(True),
    )
    last = lax.while_loop(lambda at: at.is_convex & (at.square > target) & (at.products < most), iterate, first)
    downhill = jnp.where(last.is_convex, 0, last.direction)
    return FaceStep(move=last.move, downhill=downhill, products=last.products)
