"""What `verbose=True` prints: a table as one solve runs, or one summary of a batch."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap

from jaxsqp.display import count_statuses, headline
from jaxsqp.result import Iterate, Status
from jaxsqp.tracing import jnp, lax

# Each column's title, width and format.
_COLUMNS = (
    ("iter", 5, ".0f"),
    ("objective", 16, ".8e"),
    ("violation", 10, ".2e"),
    ("stationarity", 13, ".2e"),
    ("complementarity", 16, ".2e"),
    ("evaluations", 12, ".0f"),
)


def log_iterate(iterate: Iterate, n_fun: Array, is_new: Array) -> None:
    """Print the iterate's row, unless it has been printed already."""
    residuals = iterate.residuals
    values = jnp.stack([iterate.fun, residuals.feasibility, residuals.stationarity, residuals.complementarity])
    # The host may read this on a thread where x64 is off, which would round floats but spares bytes.
    raw = lax.bitcast_convert_type(values, jnp.uint8)
    lax.cond(is_new, lambda: jax.debug.callback(_print_row, iterate.n_iter, raw, n_fun), lambda: None)


def _print_row(n_iter: Array, raw: Array, n_fun: Array) -> None:
    row = (int(n_iter), *np.frombuffer(np.asarray(raw).tobytes(), f"f{raw.shape[1]}"), int(n_fun))
    if int(n_iter) == 0:
        print(" ".join(title.rjust(width) for title, width, _ in _COLUMNS))
    cells = (f"{value:{width}{style}}" for value, (_, width, style) in zip(row, _COLUMNS, strict=True))
    print(" ".join(cells), flush=True)


def logged(solver: Callable[[Any], Callable[[Any], Any]], options: Any) -> Callable[[Any], Any]:
    """`solver(options)`, which if it is verbose ends with a summary, and under `vmap` prints nothing else.

    A batch is solved with `verbose` off, so it stays on the fast path. Put this inside `custom_jvp`.
    """
    if not options.verbose:
        return solver(options)
    return _summarised(solver(options), solver(dataclasses.replace(options, verbose=False)))


def _summarised(solve: Callable[[Any], Any], quiet: Callable[[Any], Any]) -> Callable[[Any], Any]:
    @custom_vmap
    def call(inputs: Any) -> Any:
        outputs = solve(inputs)
        jax.debug.callback(_print_summary, outputs.status, outputs.stats.n_iter)
        return outputs

    @call.def_vmap
    def _(size: int, mapped: Any, inputs: Any) -> tuple[Any, Any]:
        rows = jax.vmap(quiet, tuple(jax.tree.map(lambda has: 0 if has else None, mapped)), axis_size=size)
        # Wrapped again, so that of several nested vmaps only the outermost prints.
        outputs = _summarised(rows, rows)(inputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return call


def _print_summary(status: Array, n_iter: Array) -> None:
    codes, steps = np.asarray(status), np.asarray(n_iter)
    counts = f" {count_statuses(codes, Status)}." if codes.ndim and codes.size else ""
    print(f"{headline(codes, steps, Status)}.{counts}", flush=True)
