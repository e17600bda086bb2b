"""Starts spread over the bounds."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp.api.batch import positive_integer
from jaxsqp.execution.layout import solver_settings
from jaxsqp.frontend.trees import Shapes, ravel
from jaxsqp.model.assembly import assemble

# Where a variable has no bound, its starts reach this many times max(1, |like|) from `like`.
REACH = 2.0


@functools.partial(jax.tree_util.register_dataclass, data_fields=["key", "like"], meta_fields=["count"])
@dataclasses.dataclass(frozen=True, eq=False)
class Sample:
    """Random starts for `multistart`, in a Latin hypercube over the bounds.

    Each variable's range is cut into `count` equal parts, and each part gets one start. On a side
    without a bound, the range ends 2·max(1, |like|) from `like`, after `like` is moved into the bounds.

    Attributes:
        key: a JAX random key.
        count: how many starts.
        like: a point, which gives the structure and the dtype.
    """

    key: Array
    count: int
    like: Any


def draw(sample: Sample, bounds: Any) -> Any:
    """The starts, as a pytree like `sample.like` with a leading axis."""
    count = positive_integer("Sample's count", sample.count)
    key = sample.key
    dtype, rank = getattr(key, "dtype", object), getattr(key, "ndim", None)
    if not (rank == 0 if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) else (dtype, rank) == (jnp.uint32, 1)):
        raise TypeError(f"Sample's key must be one JAX random key, such as jax.random.key(0), not {key!r}.")
    try:
        model, _, like, _, box = assemble(_nothing, sample.like, (), None, None, bounds, (), False, None)
    except (TypeError, ValueError) as error:
        error.add_note("Here x0 stands for Sample's `like`.")
        raise
    with solver_settings():
        return _hypercube(key, like, box, count, model.staged.variables, model.staged.dtype)


def _nothing(_: Any) -> float:
    return 0.0


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def _hypercube(key: Array, like: list[Array], box: Array | None, count: int, variables: Shapes, dtype: Any) -> Any:
    lower, upper = jnp.array([[-jnp.inf], [jnp.inf]], dtype) if box is None else box
    centre = jnp.clip(ravel(like, dtype), lower, upper)
    reach = REACH * jnp.maximum(1, jnp.abs(centre))
    lower = jnp.where(jnp.isfinite(lower), lower, centre - reach)
    upper = jnp.where(jnp.isfinite(upper), upper, centre + reach)
    shape, (order_key, offset_key) = (count, variables.size), jax.random.split(key)
    parts = jax.random.permutation(order_key, jax.lax.broadcasted_iota(jnp.int32, shape, 0), independent=True)
    share = (parts + jax.random.uniform(offset_key, shape, dtype)) / count
    return variables.unravel(jax.lax.stop_gradient(jnp.clip((1 - share) * lower + share * upper, lower, upper)))
