"""What a result's message needs that the statement of the problem shows, and a solve does not."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.messages import BLOCKED, CUT_SHORT, NO_DERIVATIVE
from jaxsqp.model.cache import kept_on_disk
from jaxsqp.model.functions import Model, Parameters
from jaxsqp.result import CAUSE, Status
from jaxsqp.solver.solve import Options, Outputs


def with_causes(model: Model, options: Options, parameters: Parameters, outputs: Outputs) -> Array:
    """`outputs.last`, completed as `Result` keeps it. Most problems need no operation for that."""
    last, status = outputs.last, outputs.status
    flat = _flat_values(model)
    if flat.any():
        # These endings name the most violated value, or -1 if the point is feasible.
        names_worst = (status == Status.INFEASIBLE) | (status == Status.STALLED) | (status == Status.MAX_ITER)
        names_worst &= last[CAUSE] != BLOCKED
        is_flat = jnp.asarray(np.append(False, flat))[outputs.worst + 1]
        last = last.at[CAUSE].set(jnp.where(names_worst & is_flat, NO_DERIVATIVE, last[CAUSE]))

    # Outside a trace a takeover is a solve of its own, with its limit in the options.
    if options.most_steps is not None or any(each.most_steps is not None for each in options.takeovers):
        cut_short = (status == Status.MAX_ITER) & (outputs.stats.n_iter < options.max_iter)
        last = last.at[CAUSE].set(jnp.where(cut_short, last[CAUSE] + CUT_SHORT, last[CAUSE]))

    if parameters.limits is not None:
        lower, upper = parameters.limits
        last = jnp.append(last, (lower == upper).astype(last.dtype))
    return last


@kept_on_disk
def _flat_values(model: Model) -> np.ndarray:
    """Which of the stacked constraint values have no derivative at any x."""
    return model.of_values(lambda function: model.plan[function].expression.without_derivative)
