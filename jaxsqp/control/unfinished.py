"""What a controller can still use of a solve that has not converged.

With a kink in the model, as in a ReLU network, the KKT conditions need not hold even at the best plan. And a solve that
runs out of iterations or of time has often found a good one. The question is whether to act on it, or on the old plan.

The old plan begins at the state that it predicted, so its own cost is that of another problem. What it would really do
is shown by following its controls from the measurement. The same turns the solve's iterates, whose dynamics may not yet
hold, into trajectories. So these are compared, each with the least slacks that it needs:

    the solve's best point, as it is;   its controls, simulated;   those of the last iterate, simulated

The cheapest that keeps every hard limit is taken, unless the old controls keep them too and cost less.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.arrays import all_finite, choose, once
from jaxsqp.control.plans import Plan, Start, flat_rows, row
from jaxsqp.control.shooting import Shooting
from jaxsqp.control.simulation import ROUNDINGS, simulate, without_derivative
from jaxsqp.frontend.trees import ravel
from jaxsqp.result import Result, Status
from jaxsqp.solver.best import Standing, is_better
from jaxsqp.solver.solve import default_tolerances
from jaxsqp.tolerances import epsilon, resolution


class Salvage(NamedTuple):
    """`plan` is the one to act on, if it `is_usable`."""

    is_usable: Array
    plan: Plan


def salvaged(
    shooting: Shooting, options: dict[str, Any], old: Plan, result: Result, start: Start, args: tuple[Any, ...]
) -> Salvage:
    """`options` are those of the solve. Like any failed solve's, the plan has no derivative."""
    given = options.get("feasibility_tol")
    tolerance = default_tolerances(shooting.form.dtype)[1] if given is None else given
    ending = result.status, result.stats.n_iter, result.last.x, result.x
    inputs = ending, old, start, jnp.asarray(tolerance, shooting.form.dtype)
    return without_derivative(_salvaged, shooting, options.get("layout", "auto"), inputs, args)


def _has_tried(status: Array, n_iter: Array) -> Array:
    """Whether the solve has looked for a better plan, and has found nothing wrong with the problem."""
    was_cut_short = (status == Status.MAX_ITER) | (status == Status.MAX_TIME) | (status == Status.STOPPED)
    return (status == Status.STALLED) | (was_cut_short & (n_iter > 0))


def _salvaged(shooting: Shooting, ending: Any, old: Plan, start: Start, tolerance: Array, args: Any) -> Salvage:
    status, n_iter, last, best = ending

    def simulated(plan: Plan) -> Plan:
        plan = shooting.within_bounds(plan, args)
        first = jax.tree.map(lambda x, given: x[0] if given is None else given, plan["state"], start.state)
        states, _ = simulate(shooting, plan, ravel(first, shooting.form.dtype), args)
        return plan | {"state": shooting.form.state.unravel(states)}

    def compare(_: Salvage) -> Salvage:
        # Loops, so that the functions are compiled once for all.
        plans = lax.map(simulated, jax.tree.map(lambda *each: jnp.stack(each), old, last, best))
        plans = jax.tree.map(lambda rows, one: jnp.concatenate([rows, one[None]]), plans, best)
        plans, standings = lax.map(lambda plan: _judged(shooting, plan, start, tolerance, args), plans)

        # A later one wins a tie. A difference in cost that violations within the tolerance could explain is a tie.
        chosen = jnp.int32(0)
        for number in range(1, len(standings.fun)):
            new, so_far = row(standings, number), row(standings, chosen)
            wins = new.feasible & is_better(new, so_far, resolution(new.fun) * jnp.abs(so_far.fun))
            chosen = choose(wins, jnp.int32(number), chosen)
        return Salvage(chosen > 0, row(plans, chosen))

    return once(_has_tried(status, n_iter), compare, Salvage(jnp.bool_(False), best))


def _judged(shooting: Shooting, plan: Plan, start: Start, tolerance: Array, args: Any) -> tuple[Plan, Standing]:
    """The plan with the least slacks that it needs, and its standing."""
    dtype, constraints = shooting.form.dtype, shooting.constraints
    slack, excess = shooting.soft.least_slack(constraints.excess(plan, start, args))
    plan = plan | {"slack": jax.tree.map(lambda part: part.astype(dtype), slack)} if "slack" in plan else plan

    first = jax.tree.map(lambda x, given: x[0] - (x[0] if given is None else given), plan["state"], start.state)
    gaps = jnp.concatenate([ravel(first, dtype)[None], flat_rows(constraints.defects(plan, args), dtype)])
    rounding = ROUNDINGS * epsilon(gaps) * jnp.abs(flat_rows(plan["state"], dtype)).max(axis=0, keepdims=True)
    violation = ravel((jnp.abs(gaps) - rounding, excess), dtype).max()

    cost = shooting.objective.total(plan, start, *args).astype(dtype)
    is_feasible = (violation <= tolerance) & all_finite(cost, ravel(plan, dtype))
    return plan, Standing(feasible=is_feasible, violation=violation, fun=cost)
