"""A check by values alone of a success that rests on rounding errors.

Along a valley so flat that the Hessian is singular to rounding, the true slope is within the error allowed for each
entry of ∇L, and regularisation makes the steps short however far the minimum is. But the last step still points along
the valley. So it is lengthened, and a feasible point on it with a clearly lower f refutes the success.
"""

from typing import NamedTuple

from jax import Array

from jaxsqp.arrays import divisor, norm_inf, rarely
from jaxsqp.methods.globalization.merit import objective_rounding
from jaxsqp.methods.state import Counts
from jaxsqp.result import Status
from jaxsqp.solver.driver import NEEDS_UNITS, Driver, SolveState
from jaxsqp.solver.scales import clear_change
from jaxsqp.tolerances import resolution, vicinity
from jaxsqp.tracing import jnp, lax

# A parabola is below three quarters of its depth from half to 1.5 times the way to its minimum. So with this ratio of
# one trial to the last, one of them gains at least 40% of what the line offers.
GROWTH = 8


class _Trial(NamedTuple):
    """`size` is the next trial's signed length in the sizes of x. `x` is the lowest point so far, with its `value`."""

    size: Array
    x: Array
    value: Array
    n_fun: Array
    goes_on: Array


def checked_along_the_step(driver: Driver, run: SolveState) -> SolveState:
    """The run, or one that is to go on from a lower point."""
    step = run.progress.full_step
    if step is None:
        return run

    def check(claim: tuple[Array, Array, Counts]) -> tuple[Array, Array, Counts]:
        found, is_lower = _lowest_along(driver, run, step)
        status, x, counts = claim
        status = jnp.where(is_lower, driver.status_if_refuted(run), status)
        return status, jnp.where(status == NEEDS_UNITS, found.x, x), counts.plus(Counts(n_fun=found.n_fun))

    is_in_doubt = (run.status == Status.CONVERGED) & run.rests_on_rounding
    status, x, counts = rarely(is_in_doubt, check, (run.status, run.last.x, run.counts))
    return run._replace(status=status, last=run.last._replace(x=x), counts=counts)


def _lowest_along(driver: Driver, run: SolveState, step: Array) -> tuple[_Trial, Array]:
    """Forwards and then backwards, since the noise in the gradient may have set the step's sign.

    Each way ends where f has clearly risen, a constraint is violated, or x has moved by ε^−⅓ times its sizes.
    """
    problem, state, point = driver.problem, run.state, run.state.point
    length = norm_inf(step / problem.sizes(point.x))
    direction = step / divisor(length)
    # Over less than the resolution, f can change clearly only by its noise.
    first_size = jnp.maximum(length, resolution(step))
    share = jnp.maximum(driver.tolerances.optimality, resolution(step))
    clear = clear_change(problem, point.fun, driver.tolerances.floors, share) + objective_rounding(point)
    allowed = jnp.maximum(state.feasibility_tol, problem.violations(point.constraints)) + point.rounding

    def attempt(last: _Trial) -> _Trial:
        x = problem.clip(point.x + last.size * direction)
        fun, constraints = problem.values(x)
        violations = problem.violations(constraints)
        # What a violation within the tolerance gains does not count.
        value = fun + jnp.abs(state.multipliers) @ violations
        is_usable = jnp.all(violations <= allowed) & jnp.isfinite(value)
        is_lowest = is_usable & (value < last.value)
        goes_further = is_usable & (value <= last.value + clear) & (jnp.abs(last.size) < 1 / vicinity(step))
        return _Trial(
            size=jnp.where(goes_further, GROWTH * last.size, -first_size),
            x=jnp.where(is_lowest, x, last.x),
            value=jnp.where(is_lowest, value, last.value),
            n_fun=last.n_fun + 1,
            goes_on=goes_further | (last.size > 0),
        )

    first = _Trial(first_size, point.x, value=point.fun, n_fun=jnp.int32(0), goes_on=length > 0)
    found = lax.while_loop(lambda last: last.goes_on, attempt, first)
    return found, found.value < point.fun - clear
