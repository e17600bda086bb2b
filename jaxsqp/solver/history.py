"""Writing the rows of a `History`."""

from typing import Any

import jax
from jax import Array, lax

from jaxsqp.arrays import pick
from jaxsqp.methods.state import Info
from jaxsqp.result import History
from jaxsqp.tracing import jnp


def unknown(shape: tuple[int, ...], dtype: Any) -> Array:
    """What a row holds until it is written."""
    return jnp.full(shape, jnp.nan if jnp.issubdtype(dtype, jnp.floating) else 0, dtype)


def blank(rows: int, x: Array, record: dict[str, Any]) -> History:
    """`record` has the types of the method's own diagnostics."""
    scalar = jax.ShapeDtypeStruct((), x.dtype)
    one_row = dict(x=x, fun=scalar, feasibility=scalar, stationarity=scalar, step_size=scalar, penalty=scalar)
    return History(**jax.tree.map(lambda entry: unknown((rows, *entry.shape), entry.dtype), one_row | {"info": record}))


def written(history: History | None, row: Array, **fields: Any) -> History | None:
    if history is None:
        return None

    def write(column: Array, value: Array) -> Array:
        return lax.dynamic_update_index_in_dim(column, jnp.asarray(value, column.dtype), row, 0)

    columns = {name: jax.tree.map(write, getattr(history, name), value) for name, value in fields.items()}
    return history._replace(**columns)


def with_step(history: History | None, row: Array, info: Info, counts: Array) -> History | None:
    """The history with what a step did, if that `counts`."""
    if history is None:
        return None

    def new_or_old(value: Array, column: Array) -> Array:
        return jnp.where(counts, value, pick(column, row))

    fields = {"step_size": info.step_size, "penalty": info.penalty, "info": info.record}
    chosen = {name: jax.tree.map(new_or_old, value, getattr(history, name)) for name, value in fields.items()}
    return written(history, row, **chosen)


def spliced(earlier: History, later: History, row: Array) -> History:
    """The earlier one's rows before this one, and the later one's from it on."""

    def splice(first: Array, second: Array) -> Array:
        return jnp.where(lax.broadcasted_iota(jnp.int32, first.shape, 0) < row, first, second)

    return jax.tree.map(splice, earlier, later)
