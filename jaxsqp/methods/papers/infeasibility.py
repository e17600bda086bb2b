"""Evidence that a point at which a method has failed has no feasible one near it."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxsqp.arrays import one_hot, pick
from jaxsqp.methods.globalization.merit import ROUNDINGS
from jaxsqp.methods.state import State
from jaxsqp.model.problem import Point, Problem
from jaxsqp.tolerances import coarse, epsilon
from jaxsqp.tracing import jnp, lax

# The constraints are probed at these distances, relative to the sizes,
PROBE_DISTANCES = (1e-1, -1e-1, 1e-3, -1e-3)
# along each axis and along this many oblique directions.
OBLIQUE_PROBES = 8


class Probes(NamedTuple):
    """What the constraints did at `tried` points around an iterate, beyond rounding.

    Attributes:
        reduced: whether the ℓ₁ violation fell at any of them.
        nonconvex: whether an inequality fell below its linearisation, or an equality differed from its own.
        changed: for each constraint, whether its value changed.
        nonlinear: for each constraint, whether it left its linearisation.
    """

    tried: Array
    reduced: Array
    nonconvex: Array
    changed: Array
    nonlinear: Array


def rounding_along(point: Point, step: Array) -> Array:
    """For each constraint, a change between the point and the end of this step that rounding alone may have caused."""
    return 4 * point._replace(x=jnp.abs(point.x) + jnp.abs(step)).rounding


def is_infeasible(
    problem: Problem, state: State, restoring_step: Array, inconsistent: Array, suspect: Array
) -> tuple[Array, Array]:
    """Whether there is such evidence at a `suspect` point, and the evaluations spent.

    An inconsistent linearisation is evidence only for convex constraints. For others the violation must be at
    a local minimum, which its slope cannot tell from a maximum or a saddle. Probes look for the difference.
    """
    if not problem.m:
        return jnp.bool_(False), jnp.int32(0)
    point = state.point
    before = problem.violations(point.constraints)
    after = problem.violations(point.constraints + point.jacobian @ restoring_step)
    is_conflicting = inconsistent & jnp.any(after > state.feasibility_tol + 4 * point.rounding)
    is_stationary = before.sum() - after.sum() <= coarse(before) * before.sum()
    probes = _probe(problem, point, suspect & (is_conflicting | is_stationary))

    # A violated constraint that no probe changes may be on a plateau, of which nothing can be said.
    is_known = probes.changed | problem.is_linear | (before <= state.feasibility_tol)
    is_informative = is_known.all() | jnp.all(problem.lower == problem.upper)
    # A distant linear constraint also looks stationary, so consistent linear ones are never evidence.
    violates_nonlinear = jnp.any(probes.nonlinear & (before > state.feasibility_tol))
    is_local_minimum = is_stationary & ~probes.reduced & (inconsistent | violates_nonlinear)
    is_convex_conflict = is_conflicting & ~probes.nonconvex
    return suspect & is_informative & (is_convex_conflict | is_local_minimum), probes.tried


def _probe(problem: Problem, point: Point, wanted: Array) -> Probes:
    """The directions are fixed, so a solve is repeatable. Oblique ones find descent at the saddle of 1 + xy."""
    x, n = point.x, problem.n
    total = problem.violations(point.constraints).sum()
    oblique = jnp.asarray(np.random.default_rng(0).uniform(-1, 1, (OBLIQUE_PROBES, n)), x.dtype)
    distances = jnp.asarray(PROBE_DISTANCES, x.dtype)

    def probe(seen: Probes) -> Probes:
        line, distance = jnp.divmod(seen.tried, jnp.int32(len(distances)))
        direction = jnp.where(line < n, one_hot(line, n), pick(oblique, line - n))
        move = pick(distances, distance) * problem.sizes(x) * direction
        # At a bound the move is reversed. Clipping it would put an oblique probe on an axis.
        is_blocked = problem.clip(x + move) == x
        trial = problem.clip(jnp.where(is_blocked, x - move, x + move))
        _, values = problem.values(trial)
        nonlinearity = values - point.constraints - point.jacobian @ (trial - x)
        rounding = rounding_along(point, move) + ROUNDINGS * epsilon(x) * jnp.abs(point.constraints)
        return Probes(
            tried=seen.tried + 1,
            reduced=seen.reduced | (problem.violations(values).sum() < total - rounding.sum()),
            nonconvex=seen.nonconvex | jnp.any(problem.violations(-nonlinearity) > rounding),
            changed=seen.changed | (jnp.abs(values - point.constraints) > rounding),
            nonlinear=seen.nonlinear | (jnp.abs(nonlinearity) > rounding),
        )

    no, none = jnp.bool_(False), jnp.zeros(problem.m, bool)
    first = Probes(tried=jnp.int32(0), reduced=no, nonconvex=no, changed=none, nonlinear=none)
    count = len(distances) * (n + OBLIQUE_PROBES)
    return lax.while_loop(lambda seen: wanted & (seen.tried < count), probe, first)
