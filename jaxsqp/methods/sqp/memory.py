"""What SQP carries from one step to the next."""

from typing import NamedTuple

from jax import Array

from jaxsqp.methods.state import Start
from jaxsqp.tracing import jnp

# What the next step is for. Users see these numbers in `history.info["task"]`.
ORDINARY, NEGATIVE_CURVATURE, REVERSED_CURVATURE, RESTART, PROJECTION, RELEASE = range(6)


class Recovery(NamedTuple):
    """The part that changes only after a step has gone badly.

    Attributes:
        task: one of the six numbers above.
        vector: what a step of negative curvature adds to the gradient, or the step of a restart.
        restoring: whether the objective is set aside until the infeasibility falls to `target`.
        scales: the constraints' scales, which restoration holds fixed so that it lowers one measure.
        relaxation: how far each constraint is relaxed, always within the feasibility tolerance.
        redundant: whether some equalities seem to follow from the others.
        failures: line searches that have failed in a row.
        raises: how often the penalty has been raised at this point.
        slow_steps: short or elastic steps in a row that did not halve the infeasibility.
        least_x, least_violation: the least violated point that a restart has left, until the solve goes back to it.
        projected: whether a projection onto the linearised constraints has failed in this restoration.
        pending: whether the next step must go through `recover` even if it goes well.
        warm: whether the solve still follows a warm start's active set.
        released: how far a release moves each variable off the bound that blocked it. It stays until the next phase.
    """

    task: Array
    vector: Array
    restoring: Array
    target: Array
    scales: Array
    relaxation: Array
    redundant: Array
    failures: Array
    raises: Array
    slow_steps: Array
    restarts: Array
    least_x: Array
    least_violation: Array
    projected: Array
    pending: Array
    warm: Array
    released: Array

    @classmethod
    def at_start(cls, start: Start) -> "Recovery":
        no, none = jnp.bool_(False), jnp.int32(0)
        for_variables, for_rows = jnp.zeros_like(start.point.x), jnp.zeros_like(start.point.constraints)
        return cls(
            task=jnp.int32(ORDINARY),
            vector=for_variables,
            restoring=no,
            target=jnp.ones_like(start.point.fun),
            scales=for_rows,
            relaxation=for_rows,
            redundant=no,
            failures=none,
            raises=none,
            slow_steps=none,
            restarts=none,
            least_x=for_variables,
            least_violation=jnp.full_like(start.point.fun, jnp.inf),
            projected=no,
            pending=no,
            warm=start.is_warm,
            released=for_variables,
        )

    @property
    def jumps(self) -> Array:
        """Whether the step goes to a new start, and is taken without a test."""
        return (self.task == RESTART) | (self.task == RELEASE)

    @property
    def follows_curvature(self) -> Array:
        return (self.task == NEGATIVE_CURVATURE) | (self.task == REVERSED_CURVATURE)


class Memory(NamedTuple):
    """SQP's own state.

    Attributes:
        weights: each constraint's weight in the ℓ₁ merit function.
        penalty: the subproblem's penalty on a violation, relative to the objective's slope.
        radius: how long a step the models are trusted for.
        convexified_steps: full steps in a row for which curvature was added.
        phase_steps: steps since restoration last began or ended.
        first_scales: the constraints' scales at the start, but no more than one.
    """

    working_set: Array
    weights: Array
    penalty: Array
    radius: Array
    convexified_steps: Array
    phase_steps: Array
    first_scales: Array
    recovery: Recovery
