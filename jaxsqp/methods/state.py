"""What passes between the driver and a method, all in scaled units."""

from typing import Any, NamedTuple

from jax import Array

from jaxsqp.methods.timer import Timer
from jaxsqp.model.curvature import Curvature
from jaxsqp.model.problem import Point
from jaxsqp.result import RUNNING
from jaxsqp.tracing import jnp


class Start(NamedTuple):
    """The first point, with a warm start's estimates, or zeros for a cold one.

    Attributes:
        tol: the KKT test's tolerance, for a method that judges whether its next step would be negligible.
        given_sizes: which variables have a scaling factor that the user chose.
        has_ranges: whether those factors are `Ranges`.
        has_estimates: False if the start is known to be cold, so that nothing need be compiled for a warm one.
        timer: that of `max_time`, for a method that can cut a long step short.
    """

    point: Point
    multipliers: Array
    bound_multipliers: Array
    hessian: Array | None
    tol: Array | float = 0.0
    given_sizes: Array | bool = False
    has_ranges: bool = False
    has_estimates: bool = True
    timer: Timer | None = None

    @classmethod
    def cold(cls, point: Point) -> "Start":
        return cls(
            point=point,
            multipliers=jnp.zeros_like(point.constraints),
            bound_multipliers=jnp.zeros_like(point.x),
            hessian=None,
            has_estimates=False,
        )

    @property
    def is_warm(self) -> Array:
        return jnp.any(self.multipliers != 0) | jnp.any(self.bound_multipliers != 0)


class HessianState(NamedTuple):
    """A stored model of the Lagrangian's Hessian. `updates` is zero while the matrix is only a guess."""

    matrix: Array
    updates: Array
    memory: Any = None


class State(NamedTuple):
    """An iterate, and all that the next step needs.

    Attributes:
        bound_multipliers: z_upper − z_lower.
        hessian: the quasi-Newton matrix, if the method keeps one. It becomes the warm start's.
        memory: anything else that the method keeps.
        may_stop: False refuses to stop at a point that passes the KKT test, to look for a way down.
        is_close: False if the method's own model puts the answer further away than the gradient suggests.
        is_unresolved: True if the method could not tell how far the answer is. If it then gives up, the solve has
            failed even at a point that passes. None for a method that can always tell.
        feasible: the KKT test's verdict on this iterate's violations, filled in by the driver.
        is_settled: whether it passes the whole test, and the next step would be negligible; filled in likewise.
        feasibility_tol: the violation that the test allows each constraint, filled in likewise.
        complementarity_tol: the same for the product of a multiplier and the distance to its limit.
    """

    point: Point
    multipliers: Array
    bound_multipliers: Array
    hessian: HessianState | None = None
    memory: Any = None
    may_stop: Array | bool = True
    is_close: Array | bool = True
    is_unresolved: Array | None = None
    feasible: Array | bool = False
    is_settled: Array | bool = False
    feasibility_tol: Array | float = 0.0
    complementarity_tol: Array | float = 0.0

    @classmethod
    def at(cls, start: Start, **fields: Any) -> "State":
        """The state with the start's point and estimates."""
        return cls(
            point=start.point, multipliers=start.multipliers, bound_multipliers=start.bound_multipliers, **fields
        )

    def judged_as(self, other: "State") -> "State":
        """This state with the fields that the driver has filled in for the other."""
        return self._replace(
            feasible=other.feasible,
            is_settled=other.is_settled,
            feasibility_tol=other.feasibility_tol,
            complementarity_tol=other.complementarity_tol,
        )


class Counts(NamedTuple):
    """Work done: see `Stats` and `RealTimeStats`."""

    n_fun: Array | int = 0
    n_grad: Array | int = 0
    n_hess: Array | int = 0
    n_qp: Array | int = 0
    n_inner: Array | int = 0

    @classmethod
    def none(cls) -> "Counts":
        """Zeros that a loop can carry."""
        return cls().plus(cls())

    def plus(self, other: "Counts") -> "Counts":
        return Counts(*(jnp.asarray(a + b, jnp.int32) for a, b in zip(self, other, strict=True)))


class Info(NamedTuple):
    """What one step did.

    Attributes:
        step_size: zero for a step that only revised the method's state. That is no iteration.
        status: RUNNING, or the `Status` with which the method gives up. Only the driver converges.
        record: the method's own diagnostics, for `history.info`.
        curvature: that at the step's start, if the method measured it.
        full_step: the step in x to the minimum of the method's second-order model, whether or not it was taken.
            A method that gives it also says in its `record` whether that model was `convexified`.
    """

    step_size: Array
    penalty: Array
    counts: Counts
    record: dict[str, Array]
    status: Array | int = RUNNING
    curvature: Curvature | None = None
    full_step: Array | None = None
