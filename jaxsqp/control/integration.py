"""From a differential equation to a step function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp.control import checks
from jaxsqp.control.collocation import algebraic as masks
from jaxsqp.control.collocation.equations import Equations
from jaxsqp.control.collocation.implicit import integrate
from jaxsqp.frontend.rewrites import rewritten
from jaxsqp.frontend.trees import ARRAYS, NUMBERS, Shapes, lists_as_arrays, ravel
from jaxsqp.jaxpr.edit import hoist
from jaxsqp.jaxpr.types import is_inexact, is_traced

# Up to so many substeps are written out, which makes their derivatives faster and their compilation slower.
UNROLLED = 4
# Nine stages have the order 17, whose error is already below rounding wherever the solution is smooth.
MOST_STAGES = 9
# The stages times the entries of the state. Each step of a plan may hold a dense matrix of this order, which is 8 MB.
MOST_UNKNOWNS = 1000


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
    length = _length(dt, substeps)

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


def radau(
    rate: Callable[..., Any], dt: Any, stages: int = 3, substeps: int = 1, algebraic: Any = None
) -> Callable[..., Any]:
    """A step function that integrates `rate` by the implicit Radau IIA method, with the control held constant.

    It is for stiff plants, and for differential-algebraic equations of index 1. Where its Newton iteration finds no
    root, the next state is NaN throughout, which makes a solver shorten its step.

    Args:
        rate: `rate(state, control, *args)` is the state's derivative in time, shaped like the state.
        dt: the time that one step covers.
        stages: from 1 to 9. The order is 2·stages − 1, and one stage is the implicit Euler method.
        substeps: the number of Radau steps within `dt`.
        algebraic: the entries of the state for which `rate` returns a residual that must be zero. It is a mask of
            booleans like the state, in which one may stand for a whole part; or the keys of such parts. The values
            that a step gets for them are only its first guess.

    Returns:
        `step(state, control, *args)`, which gives the state after `dt`.

    Examples:
        >>> from jaxsqp import control
        >>> print(f"{control.radau(lambda x, u: 1e9 * (u - x), 1.0)(0.0, 2.0):.4f}")
        2.0000

        A tank drains through a valve, whose flow solves flow² = level:

        >>> def rate(x, inflow):
        ...     return {"level": inflow - x["flow"], "flow": x["flow"] ** 2 - x["level"]}
        >>> step = control.radau(rate, 1.0, algebraic={"flow"})
        >>> print(f"{step({'level': 4.0, 'flow': 1.0}, 0.0)['flow']:.4f}")
        1.5000
    """
    checks.function("rate", rate, "state, control, *args")
    stages, substeps = checks.count("stages", stages), checks.count("substeps", substeps)
    if stages > MOST_STAGES:
        raise ValueError(f"stages must be at most {MOST_STAGES}, not {stages}. For more accuracy, raise substeps.")
    length, mask = _length(dt, substeps), masks.checked(algebraic)

    def step(state: Any, control: Any, *args: Any) -> Any:
        state = checks.real_arrays("state", state)
        shapes = Shapes.of(state)
        if stages * shapes.size > MOST_UNKNOWNS:
            raise ValueError(
                f"radau solves for at most {MOST_UNKNOWNS:,} unknowns, but {stages} stages of a state of "
                f"{shapes.size:,} entries are {stages * shapes.size:,}. Use fewer stages, or a coarser model."
            )
        is_algebraic = masks.flags(mask, state)

        def scaled_rate(flat: Array, length: Any, control: Any, args: tuple[Any, ...]) -> Array:
            at = shapes.unravel(flat)
            rates = ravel(checks.like_state("rate", rate(at, control, *args), at), flat.dtype)
            scaled = jnp.asarray(length, flat.dtype) * rates
            return jnp.where(is_algebraic, rates, scaled) if is_algebraic.any() else scaled

        start = ravel(state, _float_dtype(state))
        jaxpr, data = _with_data(scaled_rate, start, length, control, args)
        return shapes.unravel(integrate(Equations(jaxpr, stages, is_algebraic), substeps, start, data))

    return step


def _length(dt: Any, substeps: int) -> Any:
    """That of a substep."""
    if not isinstance(dt, NUMBERS + ARRAYS) or np.ndim(dt) or not (is_traced(dt) or 0 < np.real(dt) < np.inf):
        raise ValueError(f"dt must be one positive, finite number, not {dt!r}. To vary it, multiply rate by it.")
    return (dt if is_traced(dt) else np.asarray(dt).item()) / substeps  # type: ignore[operator]


def _float_dtype(state: Any) -> np.dtype:
    """That of the state's floats, but at least float32."""
    with jax.numpy_dtype_promotion("standard"):
        return np.dtype(jnp.promote_types(jnp.result_type(*jax.tree.leaves(state), float), jnp.float32))


def _with_data(function: Callable[..., Array], state: Array, *others: Any) -> tuple[Any, list[Any]]:
    """The jaxpr of `function(state, *others)` as a function of (*data, state), and the data.

    They are the floats and the traced values that it gets or closes over. A derivative rule sees only its own
    arguments, and new numbers must not compile a step again.
    """

    def is_data(value: Any) -> bool:
        return is_traced(value) or (isinstance(value, NUMBERS + ARRAYS) and is_inexact(jax.typeof(value)))

    leaves, tree = jax.tree.flatten(others)
    given = {k: leaf for k, leaf in enumerate(leaves) if is_data(leaf)}

    def call(data: dict[int, Any], state: Array) -> Array:
        return function(state, *jax.tree.unflatten(tree, [data.get(k, leaf) for k, leaf in enumerate(leaves)]))

    jaxpr, closed_over = hoist(rewritten(jax.make_jaxpr(call)(given, state)), is_data)
    return jaxpr, [*closed_over, *given.values()]


def _promoted(state: Any, substep: Callable[[Any], Any]) -> Any:
    """The state in the dtypes that a substep returns, since a loop's carry may not change them."""
    return jax.tree.map(lambda x, like: jnp.asarray(x, like.dtype), state, jax.eval_shape(substep, state))
