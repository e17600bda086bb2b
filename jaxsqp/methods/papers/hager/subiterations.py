"""The two kinds of subiteration: Newton's on the constraints, and a round of conjugate gradients."""

from typing import NamedTuple

from jax import Array

from jaxsqp.arrays import choose, norm_inf
from jaxsqp.methods.globalization.line_search import Trial, search
from jaxsqp.methods.papers.hager.conjugate_gradient import Descent
from jaxsqp.methods.papers.hager.standard_form import Cone, StandardForm
from jaxsqp.methods.state import Counts
from jaxsqp.model.problem import Point
from jaxsqp.tracing import jnp

# A round has diverged if it leaves |h| this many times larger than moving a variable by its own size would.
DIVERGENCE = 10.0


class Move(NamedTuple):
    """One subiteration's outcome.

    Attributes:
        size: Armijo's s, or one for a round of conjugate gradients. It is zero if the point has not moved.
        failed: whether a step was wanted and none was found.
        finite: False if the search for it ended on values that were not finite.
        empty: whether the feasible set of (5) was empty.
        diverged: whether the round was discarded because the violation grew too large.
        iterations: of conjugate gradients.
    """

    point: Point
    size: Array
    failed: Array
    finite: Array
    empty: Array
    diverged: Array
    iterations: Array
    counts: Counts


def newton_armijo(form: StandardForm, start: Point, rows: Array, cone: Cone, sigma: float, tau: float) -> Move:
    """One iteration (4)–(6) on these rows."""
    solution, n_qp = form.newton_direction(start, rows, cone)

    def error(point: Point | Trial) -> Array:
        return jnp.linalg.norm(jnp.where(rows, form.residuals(point), 0))

    def locate(size: Array) -> Array:
        return form.along(start.x, size * solution.step)

    def accept(size: Array, trial: Trial) -> Array:
        """(6), up to rounding."""
        return error(trial) <= (1 - tau * size) * error(start) + size * jnp.linalg.norm(start.rounding)

    wanted = ~form.satisfies(start, rows)
    one = jnp.ones_like(start.fun)
    found = search(form, start, one, locate, accept, lambda size, _: sigma * size, begin=wanted & solution.solved)
    return Move(
        point=found.point,
        size=jnp.where(found.accepted, found.plan, 0),
        failed=wanted & ~found.accepted,
        finite=found.finite,
        empty=wanted & ~solution.solved,
        diverged=jnp.bool_(False),
        iterations=jnp.int32(0),
        counts=found.counts.plus(Counts(n_qp=n_qp)),
    )


def conclude_round(form: StandardForm, start: Point, run: Descent) -> Move:
    """Keep the point that conjugate gradients reached, unless they diverged.

    Departure: the paper's Ω is compact. Without that, Lₚ can be unbounded below away from the constraints.
    """
    expected = jnp.abs(form.h(start)) + jnp.maximum(1, start.row_sizes(form.sizes(start.x)))
    diverged = norm_inf(form.h(run.point)) > DIVERGENCE * norm_inf(expected)
    moved = (run.iterations > 0) & ~diverged
    return Move(
        point=choose(moved, run.point, start),
        size=moved.astype(start.x.dtype),
        failed=~moved,
        finite=run.finite | diverged,
        empty=jnp.bool_(False),
        diverged=diverged,
        iterations=run.iterations,
        counts=run.counts,
    )
