"""Two-sided and linear constraints, as a user states them."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Constraint:
    """The constraint lower ≤ fn(x, *args) ≤ upper.

    Attributes:
        fn: returns a scalar, an array or a pytree of them.
        lower: None, a scalar, or a pytree like the output of `fn`. Entries may be infinite.
        upper: the same. Where it equals `lower`, the constraint is an equality.

    Examples:
        >>> import jax.numpy as jnp, jaxsqp
        >>> ring = jaxsqp.Constraint(lambda x: x @ x, 1.0, 4.0)
        >>> result = jaxsqp.minimize(lambda x: x[0], jnp.array([-1.0, 1.0]), constraints=ring)
        >>> print(f"{result.fun:.3f}")
        -2.000
    """

    fn: Callable[..., Any] = dataclasses.field(metadata={"static": True})
    lower: Any = -math.inf
    upper: Any = math.inf


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class LinearConstraint:
    """The constraint lower ≤ A x ≤ upper.

    Attributes:
        A: a matrix with one column for each variable, or a vector for a single row. The variables
            of a pytree are numbered as `jax.flatten_util.ravel_pytree` numbers them.
        lower: None, a scalar, or a vector with one entry for each row. Entries may be infinite.
        upper: the same. Where it equals `lower`, the row is an equality.
    """

    A: Any
    lower: Any = -math.inf
    upper: Any = math.inf
