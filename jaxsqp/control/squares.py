"""`Squares`: a cost that is a sum of squares, and says so."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp.frontend.returns import is_numeric
from jaxsqp.frontend.trees import lists_as_arrays


@dataclasses.dataclass(frozen=True)
class Squares:
    """The cost ‖residual‖², for `cost`, `final_cost` or `rate_cost`. It is called like any cost.

    A `Controller` with `iterations` then uses the Gauss-Newton Hessian, and takes no second derivative of the residual,
    the step or a constraint. A full solve, and the derivative of a solution, use the exact Hessian as with any cost.

    Args:
        residual: takes the arguments of the cost, and returns a scalar, an array or a pytree of them. There is no
            factor ½, so multiply each entry by the root of its weight.

    Examples:
        >>> from jaxsqp import control
        >>> cost = control.Squares(lambda state, force: {"error": state - 1, "effort": 0.5 * force})
        >>> print(cost(3.0, 2.0))
        5.0
    """

    residual: Callable[..., Any]

    def __post_init__(self) -> None:
        if not callable(self.residual):
            raise TypeError(
                f"residual must be a function of the cost's arguments, not {type(self.residual).__name__}. "
                "Write Squares(lambda state, control: ...) in place of the cost."
            )

    def __call__(self, *arguments: Any) -> Array:
        first, *others = (jnp.sum(part * part) for part in real_residuals(self, *arguments))
        return sum(others, first)


def real_residuals(cost: Squares, *arguments: Any) -> list[Array]:
    """The residual's arrays, checked. A complex one gives its real and its imaginary part."""
    output = lists_as_arrays(cost.residual(*arguments))
    if not (leaves := jax.tree.leaves(output)):
        raise TypeError(f"The residual of Squares returned {output!r}. End it with a `return` of its values.")
    parts = []
    for leaf in leaves:
        if isinstance(leaf, bool) or (is_numeric(leaf) and jnp.result_type(leaf) == jnp.bool_):
            raise TypeError("The residual of Squares returned a comparison. Return the difference: for a = b, a - b.")
        if not is_numeric(leaf):
            raise TypeError(f"The residual of Squares must return numbers or arrays, but returned {leaf!r}.")
        parts += [jnp.real(leaf), jnp.imag(leaf)] if jnp.iscomplexobj(leaf) else [jnp.asarray(leaf)]
    return parts
