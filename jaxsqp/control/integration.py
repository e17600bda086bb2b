"""From a differential equation to a step function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsqp.control import checks
from jaxsqp.frontend.trees import ARRAYS, NUMBERS, lists_as_arrays
from jaxsqp.jaxpr.types import is_traced

# Up to so many substeps are written out, which makes their derivatives faster and their compilation slower.
UNROLLED = 4


def rk4(rate: Callable[..., Any], dt: Any, substeps: int = 1) -> Callable[..., Any]:
    """A step function that integrates `rate` by the classical Runge-Kutta method, with the control held constant.

    Args:
        rate: `rate(state, control, *args)` is the state's derivative in time, shaped like the state.
        dt: the time that one step covers.
        substeps: the number of Runge-Kutta steps within it.

    Returns:
        `step(state, control, *args)`, which gives the state after `dt`.

    Examples:
        >>> from jaxsqp import control
        >>> print(f"{control.rk4(lambda x, u: u - x, 1.0, substeps=20)(0.0, 1.0):.6f}")
        0.632121
    """
    checks.function("rate", rate, "state, control, *args")
    substeps = checks.count("substeps", substeps)
    if not isinstance(dt, NUMBERS + ARRAYS) or np.ndim(dt) or not (is_traced(dt) or 0 < np.real(dt) < np.inf):
        raise ValueError(f"dt must be one positive, finite number, not {dt!r}. To vary it, multiply rate by it.")
    length = (dt if is_traced(dt) else np.asarray(dt).item()) / substeps  # type: ignore[operator]

    def step(state: Any, control: Any, *args: Any) -> Any:
        def slope(at: Any) -> Any:
            return checks.like_state("rate", rate(at, control, *args), at)

        def substep(start: Any) -> Any:
            def ahead(slopes: Any, share: float) -> Any:
                return jax.tree.map(lambda x, k: x + share * length * k, start, slopes)

            stages = [slope(start)]
            for share in (0.5, 0.5, 1.0):
                stages.append(slope(ahead(stages[-1], share)))
            return ahead(jax.tree.map(lambda a, b, c, d: a + 2 * b + 2 * c + d, *stages), 1 / 6)

        state = lists_as_arrays(state)
        if substeps > UNROLLED:
            return lax.scan(lambda carry, _: (substep(carry), None), _promoted(state, substep), length=substeps)[0]
        for _ in range(substeps):
            state = substep(state)
        return state

    return step


def _promoted(state: Any, substep: Callable[[Any], Any]) -> Any:
    """The state in the dtypes that a substep returns, since a loop's carry may not change them."""
    return jax.tree.map(lambda x, like: jnp.asarray(x, like.dtype), state, jax.eval_shape(substep, state))
