"""The Gauss-Newton model ‖Jd + r‖²/2 at a point, and what it says of rounding errors."""

from typing import NamedTuple

from jax import Array

from jaxsqp.linalg.sparse import Sparse
from jaxsqp.methods.globalization.merit import ROUNDINGS
from jaxsqp.methods.least_squares.dense import Factored
from jaxsqp.methods.least_squares.sparse import Unformed
from jaxsqp.model.curvature import Curvature
from jaxsqp.model.problem import Point, Problem
from jaxsqp.model.residuals import linearise
from jaxsqp.model.sparse import structure_of
from jaxsqp.tolerances import epsilon
from jaxsqp.tracing import jnp

# A variable has lost its effect if its column of J shrinks to less than this share. With a hundredth, sparse fits of
# many peaks end at a wrong minimum from several times as many starts.
LEAST_EFFECT = 0.1


class Linearisation(NamedTuple):
    """The model in the free variables, and the norms of all the Jacobian's columns and of r."""

    model: Factored | Unformed
    column_norms: Array
    residual_norm: Array

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.model, Unformed)

    def rounding(self, x: Array) -> Array:
        """ε‖|J||x|‖: the error in r, in norm, that rounding x can cause.

        εΣ‖Jⱼ‖|xⱼ| is a close bound if every column has every row, and up to √n times too large otherwise.
        """
        if isinstance(self.model, Unformed):
            return epsilon(x) * self.model.terms
        return epsilon(x) * (self.column_norms @ jnp.abs(x))

    def cost_rounding(self, point: Point) -> Array:
        """The error of the sum itself, and the r'δr that an error δr in the residuals adds.

        The second has the margin of 4 that the KKT test gives the rounding of x.
        """
        return ROUNDINGS * epsilon(point.x) * point.fun + 4 * self.rounding(point.x) * self.residual_norm

    def is_exact(self, x: Array) -> Array:
        """Whether the residuals are within two digits of their rounding error."""
        return self.residual_norm <= 100 * self.rounding(x)

    def negligible(self, x: Array, tol: Array) -> Array:
        """A change in r this small moves no variable by more than about tol·√m of its standard error."""
        return tol * self.residual_norm + self.rounding(x)

    def loses_effect(self, before: "Linearisation") -> Array:
        """Whether a variable of a sparse fit has been sent to where it has little effect.

        A column may also shrink because its residuals do, as an angle's does when the two ends of a loop meet.
        """
        assert isinstance(self.model, Unformed) and isinstance(before.model, Unformed)
        of_residuals = jnp.fmin(jnp.sqrt(self.model.own_squares / before.model.own_squares), 1)
        return jnp.any(self.column_norms < LEAST_EFFECT * of_residuals * before.column_norms)

    def curvature(self, problem: Problem, x: Array) -> Curvature:
        """Bounds for H = J'J, from |Hᵢⱼ| ≤ ‖Jᵢ‖‖Jⱼ‖. The gradient's own terms, |J|'|r|, are rounded too."""
        norms = self.column_norms
        return Curvature(
            diagonal=norms**2,
            over_sizes=norms * (norms @ problem.local_sizes(x)),
            over_x=norms * (norms @ jnp.abs(x) + self.residual_norm),
        )


def free_variables(problem: Problem, point: Point) -> Array:
    """All but those that the gradient holds against a bound, and those whose bounds are equal."""
    if not problem.has_bounds:
        return jnp.ones(problem.n, bool)
    at_lower, at_upper = point.x <= problem.lower, point.x >= problem.upper
    is_held = (at_lower & (point.gradient > 0)) | (at_upper & (point.gradient < 0))
    return ~(is_held | (at_lower & at_upper))


def linearise_at(problem: Problem, point: Point, residuals: Array) -> tuple[Point, Linearisation]:
    """The point with its gradient J'r, and the model there."""
    jacobian, weighted = linearise(problem, point.x, residuals)
    model: Factored | Unformed
    if isinstance(jacobian, Sparse):
        whole = Unformed.of(jacobian, weighted, point.x, structure_of(problem.functions.model).hessian)
        point = point._replace(gradient=whole.gradient)
        model = whole.restricted(free_variables(problem, point))
        column_norms = jnp.sqrt(whole.diagonal)
    else:
        columns = jacobian.T
        point = point._replace(gradient=columns @ weighted)
        model = Factored.of(jnp.where(free_variables(problem, point)[:, None], columns, 0), weighted)
        column_norms = jnp.linalg.norm(columns, axis=1)
    return point, Linearisation(model=model, column_norms=column_norms, residual_norm=jnp.linalg.norm(weighted))
