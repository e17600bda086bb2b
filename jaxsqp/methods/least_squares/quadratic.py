"""What Levenberg-Marquardt asks of its model of the cost. `dense.py` and `sparse.py` each have one."""

from typing import Any, NamedTuple, Protocol

from jax import Array

# A Hessian is clearly positive definite if each pivot, as a share of its diagonal entry, is this many times the
# entries' error. Below that, the Jacobian's factor is the more accurate model.
LEAST_PIVOT = 1e3


class Decrement(NamedTuple):
    """g'B⁻¹g, the square of the Newton decrement. It is twice the most by which the model can decrease."""

    estimate: Array
    upper_bound: Array


class Quadratic(Protocol):
    """The model m(u) = g'u + u'Bu/2, in which B has no negative curvature. A variable held by a bound has no part."""

    @property
    def gradient(self) -> Array:
        """g."""

    def product(self, step: Array) -> Array:
        """Bu."""

    def decrease(self, step: Array) -> Array:
        """m(0) − m(u)."""

    def blank_factors(self) -> Any:
        """Something of the shape of `minimiser`'s factors, for a loop to start from."""

    def minimiser(self, damping: Array, fixed: Array, current: Array, last: Any) -> tuple[Any, Array]:
        """The factors of B + λI, and its step with the `fixed` variables at their `current` values, there zero.

        The `last` factors are blank, or of this model. They may be returned again if they are the right ones.
        """

    def solve(self, factors: Any, right: Array) -> Array:
        """(B + λI)⁻¹b."""

    def inverse_norm(self, factors: Any, vector: Array) -> Array:
        """The root of v'(B + λI)⁻¹v."""
