"""Minimising a quadratic on a face, by projected conjugate gradients (Gould, Hribar and Nocedal, 2001)."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxsqp.arrays import choose
from jaxsqp.methods.matrix_free.face import Face
from jaxsqp.model.few_rows import Product
from jaxsqp.tolerances import resolution
from jaxsqp.tracing import jnp, lax


class Effort(NamedTuple):
    """A run ends when the norm √(r'Wr) of its residual has fallen to `enough` or to this `share` of the first.

    It takes at `most` so many products.
    """

    enough: Array
    share: Array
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

    def times(self, units: Array) -> "FaceStep":
        """The same step, for variables that are multiplied by these."""
        return self._replace(move=self.move * units, direction=self.direction * units, image=self.image / units)


class _Iterate(NamedTuple):
    """`square` is r'Wr for the `residual` r. The next direction p is Wr plus `beta` times the last.

    `descent` is p'r, which after the first step is `square`.
    """

    step: FaceStep
    residual: Array
    square: Array
    beta: Array
    descent: Array
    goes_on: Array


def conjugate_gradients(
    product: Product,
    face: Face,
    gradient: Array,
    effort: Effort,
    last: FaceStep,
    least_curvature: Array,
    is_late: Callable[[Array], Array],
) -> FaceStep:
    """The first direction is conjugate to the `last` run's, if that has one, so that a new face loses little.

    It stops at a direction p with p'Hp ≤ `least_curvature`·r'Wr, and after a product if it `is_late`.
    """
    residual = face.reduced(-gradient)
    square = residual @ (face.weights * residual)
    # If the rows leave no room to move, the residual is only the projection's error.
    unresolved = resolution(square) ** 2 * (gradient @ (face.weights * gradient)) if len(face.jacobian) else 0
    target = jnp.maximum(jnp.maximum(effort.enough**2, effort.share**2 * square), unresolved)

    def iterate(old: _Iterate) -> _Iterate:
        direction = face.weights * old.residual + old.beta * old.step.direction
        image = product(direction)
        curvature = direction @ image
        is_convex = curvature > least_curvature * old.square
        size = jnp.where(is_convex, old.descent / curvature, 0)
        residual = face.reduced(old.residual - size * image)
        square = residual @ (face.weights * residual)
        step = FaceStep(old.step.move + size * direction, direction, image, is_convex, old.step.products + 1)
        goes_on = is_convex & (square > target) & (step.products < effort.most) & ~is_late(square)
        return _Iterate(step, residual, square, beta=square / old.square, descent=square, goes_on=goes_on)

    # Hestenes and Stiefel's formula. Like Polak and Ribière's, it is a restart where it is negative.
    beta = -((face.weights * residual) @ last.image) / (last.direction @ last.image)
    kept = face.nearest(last.direction)
    descent = square + beta * (kept @ residual)
    beta, descent = choose((beta > 0) & (descent > 0), (beta, descent), (jnp.zeros_like(beta), square))
    begun = FaceStep.of(jnp.zeros_like(residual))._replace(direction=kept, image=last.image)
    first = _Iterate(begun, residual, square, beta=beta, descent=descent, goes_on=(square > target) & (effort.most > 0))
    return lax.while_loop(lambda at: at.goes_on, iterate, first).step
