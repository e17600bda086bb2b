"""Minimising a quadratic on a face, by projected conjugate gradients (Gould, Hribar and Nocedal, 2001)."""

from typing import NamedTuple

from jax import Array

from jaxsqp.methods.matrix_free.face import Face
from jaxsqp.model.few_rows import Product
from jaxsqp.tolerances import resolution
from jaxsqp.tracing import jnp, lax


class Effort(NamedTuple):
    """A run ends when the norm √(r'Wr) of its residual is `enough`, or after at `most` so many products."""

    enough: Array
    most: Array


class FaceStep(NamedTuple):
    """A move along a face.

    Attributes:
        direction: the last one that was tried, and `image` its product with the Hessian.
        is_convex: False if the quadratic has no minimum along that direction, which then leads downhill.
    """

    move: Array
    direction: Array
    image: Array
    is_convex: Array
    products: Array

    @classmethod
    def of(cls, move: Array) -> "FaceStep":
        """One that was found without conjugate gradients."""
        zeros = jnp.zeros_like(move)
        return cls(move=move, direction=zeros, image=zeros, is_convex=jnp.bool_(True), products=jnp.int32(0))


class _Iterate(NamedTuple):
    """`square` is r'Wr for the `residual` r. The next direction is Wr plus `beta` times the last."""

    step: FaceStep
    residual: Array
    square: Array
    beta: Array


def conjugate_gradients(
    product: Product, face: Face, gradient: Array, effort: Effort, last: FaceStep, least_curvature: Array
) -> FaceStep:
    """The first direction is conjugate to the `last` run's, if that has one, so that a new face loses little.

    It stops at a direction p with p'Hp ≤ `least_curvature`·r'Wr.
    """
    residual = face.reduced(-gradient)
    square = residual @ (face.weights * residual)
    # If the rows leave no room to move, the residual is only the projection's error.
    unresolved = resolution(square) ** 2 * (gradient @ (face.weights * gradient)) if len(face.jacobian) else 0
    target = jnp.maximum(effort.enough * effort.enough, unresolved)

    def iterate(old: _Iterate) -> _Iterate:
        direction = face.weights * old.residual + old.beta * old.step.direction
        image = product(direction)
        curvature, descent = direction @ image, direction @ old.residual
        is_convex = curvature > least_curvature * old.square
        size = jnp.where(is_convex, descent / curvature, 0)
        residual = face.reduced(old.residual - size * image)
        square = residual @ (face.weights * residual)
        step = FaceStep(old.step.move + size * direction, direction, image, is_convex, old.step.products + 1)
        return _Iterate(step=step, residual=residual, square=square, beta=square / old.square)

    def goes_on(at: _Iterate) -> Array:
        return at.step.is_convex & (at.square > target) & (at.step.products < effort.most)

    # Hestenes and Stiefel's formula. Like Polak and Ribière's, it is a restart where it is negative.
    beta = -((face.weights * residual) @ last.image) / (last.direction @ last.image)
    kept = face.nearest(last.direction)
    is_downhill = (beta > 0) & (square + beta * (kept @ residual) > 0)
    begun = FaceStep.of(jnp.zeros_like(residual))._replace(direction=kept, image=last.image)
    first = _Iterate(step=begun, residual=residual, square=square, beta=jnp.where(is_downhill, beta, 0))
    return lax.while_loop(goes_on, iterate, first).step
