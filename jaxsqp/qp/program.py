"""What a quadratic subproblem is, and what its solver returns."""

from typing import Any, NamedTuple

from jax import Array

from jaxsqp.arrays import gather
from jaxsqp.linalg.matrices import Matrix
from jaxsqp.tracing import jnp

# A working set has one signed code for each row, then one for each variable if there are bounds:
# zero for a slack constraint, positive at the upper limit and negative at the lower.
# A saturated row is an elastic one that is left violated, with its multiplier at its penalty.
ACTIVE = 1
SATURATED = 2


class Program(NamedTuple):
    """A quadratic program in the step d.

        minimise    g'd + d'Hd/2
        subject to  c + Ad = 0 in the first `n_eq` rows,  c + Ad ≤ 0 in the rest,  lower ≤ d ≤ upper

    Attributes:
        hessian, gradient, jacobian, constraints: H, g, A and c.
        lower, upper: both None if no variable has a bound.
        penalty: the cost of a unit of violation in any row. A finite one makes the program
            elastic, so that it always has a solution; it is also the largest multiplier.
        radius: H may be indefinite or singular. The solver then adds curvature only where the
            working set leaves room to move, and enough to keep the step about this long.
        proximal_iterations: how often the added curvature may be centred anew on the step so far. Each time
            lowers the true objective, towards a local minimum or out to the radius.
        shift_share: a number up to 1, by which the least curvature that may be added is multiplied.
        dependence: a row of the first working set that lies within this angle of the others' span is
            left out, and then has to hold only to this share of the step's length.
        rounding: for each row, a violation too small to mean anything.
        least_multipliers: whether a row that holds may not keep a multiplier at its penalty. That matters with a
            huge penalty, since two opposed rows can both keep one and cancel.
    """

    hessian: Matrix
    gradient: Array
    jacobian: Matrix
    constraints: Array
    n_eq: int
    lower: Array | None = None
    upper: Array | None = None
    penalty: Array | float = float("inf")
    radius: Array | float = float("inf")
    rounding: Array | float = 0.0
    proximal_iterations: Array | int = 0
    shift_share: Array | float = 1.0
    dependence: Array | float = 0.0
    least_multipliers: bool = False


class Response(NamedTuple):
    """An m×n matrix for products with vectors: row i is column `slot[i]` of the basis, times `weights[i]`.

    `owner` is the inverse of `slot`. Both are -1 where they point to nothing.
    """

    columns: Array
    slot: Array
    owner: Array
    weights: Array

    def __matmul__(self, vector: Array) -> Array:
        return self.weights * gather(vector @ self.columns, jnp.maximum(self.slot, 0))

    def __rmatmul__(self, vector: Array) -> Array:
        return self.columns @ gather(jnp.append(0, self.weights * vector), self.owner + 1)


class Solution(NamedTuple):
    """A solution, with Hd + g + A'multipliers + bound_multipliers = 0 for the convexified H.

    Attributes:
        working_set: where to start the next, similar program.
        solved: False if hard constraints are inconsistent, or the pivots ran out.
        elastic: whether a row is left violated at the cost of its `penalty`.
        convexified: whether curvature was added to H.
        negative_direction: a unit direction of negative curvature along the first working set, or zeros.
        response: if the rows' constants c change by δ and the working set stays, the step changes
            by `-δ @ response`. A second-order correction therefore needs no second solve.
    """

    step: Array
    multipliers: Array
    bound_multipliers: Array
    working_set: Any
    solved: Array
    elastic: Array
    convexified: Array
    negative_direction: Array
    response: Any
