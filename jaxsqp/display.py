"""How a `Result` reads in a terminal and in a notebook."""

import enum
import html
import textwrap
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

WIDTH = 100
# Beyond these a pytree's leaves and an array's entries are left out.
MOST_LEAVES = 8
MOST_ENTRIES = 12

Row = tuple[str, str]
Names = type[enum.IntEnum]


def as_text(result: Any, names: Names) -> str:
    """A title and aligned rows. `names` is `Status`."""
    title, rows = _describe(result, names)
    width = max((len(label) for label, _ in rows), default=0)
    lines = [title]
    for label, text in rows:
        parts = text.splitlines() if "\n" in text else textwrap.wrap(text, max(40, WIDTH - width - 4))
        lines += [f"  {'' if i else label:<{width}}  {part}" for i, part in enumerate(parts)]
    return "\n".join(lines)


def as_html(result: Any, names: Names) -> str:
    """The same as a table, in the notebook's own colours."""
    title, rows = _describe(result, names)
    left = "text-align: left; vertical-align: top"
    body = "".join(
        f'<tr><th style="{left}">{html.escape(label)}</th>'
        f'<td style="{left}; font-family: monospace; white-space: pre-wrap">{html.escape(text)}</td></tr>'
        for label, text in rows
    )
    return f'<table><thead><tr><th colspan="2" style="{left}">{html.escape(title)}</th></tr></thead>{body}</table>'


def headline(status: np.ndarray, n_iter: np.ndarray, names: Names) -> str:
    """How one solve or a batch ended."""
    if not status.ndim:
        return f"{names(int(status)).name} after {n_iter} iteration{'s' * int(n_iter != 1)}"
    solves = f"{' × '.join(f'{size:,}' for size in status.shape)} solve{'s' * (status.size != 1)}"
    return f"{solves} of {_spread(n_iter, 'g')} iterations" if status.size else solves


def count_statuses(status: np.ndarray, names: Names) -> str:
    """How many solves ended in each way."""
    codes, counts = np.unique(status, return_counts=True)
    return ", ".join(f"{count:,} {names(int(code)).name}" for code, count in zip(codes, counts, strict=True))


def _describe(result: Any, names: Names) -> tuple[str, list[Row]]:
    if not _is_outcome(result, names):
        fields = [name for name in vars(result) if not name.startswith("_")]
        return "Result", [row for name in fields for row in _rows(name, getattr(result, name))]
    status = np.asarray(result.status)
    title = f"Result: {headline(status, np.asarray(result.stats.n_iter), names)}"
    if not status.size:
        return title, []
    return title, list(_batch(result, status, names) if status.ndim else _single(result))


def _is_outcome(result: Any, names: Names) -> bool:
    """Whether this holds a solve's values. JAX also fills a `Result` with tracers, shapes, axes or anything."""
    summary = jax.tree.leaves((result.status, result._worst, result.fun, result.residuals, result.stats))
    return (
        all(map(_is_concrete, [result.status, result._worst, result.fun, *summary]))
        and all(isinstance(part, tuple) and all(map(_is_concrete, part)) for part in (result.residuals, result.stats))
        and len({leaf.shape for leaf in summary}) == 1
        and result.status.dtype.kind == "i"
        and bool(np.isin(result.status, list(names)).all())
        and np.array_equal(result.success, np.asarray(result.status) == 0)
    )


def _is_concrete(leaf: Any) -> bool:
    if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer):
        return isinstance(leaf.dtype, np.dtype) and not leaf.is_deleted() and leaf.is_fully_addressable
    return isinstance(leaf, np.ndarray | np.generic)


def _single(result: Any) -> Iterator[Row]:
    errors = getattr(result, "standard_errors", None)
    if not result.success or not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(errors) if _is_concrete(leaf)):
        yield "message", result.message
    yield "fun", f"{float(result.fun):.10g}"
    yield from _rows("x", result.x)
    yield from _rows("standard_errors", errors)
    yield from _rows("aux", result.aux)
    for name, part in result.multipliers._asdict().items():
        idle = name in ("lower", "upper") and not any(np.any(z) for z in jax.tree.leaves(part) if _is_concrete(z))
        yield from _rows(f"multipliers.{name}", None if idle else part)
    yield "residuals", ", ".join(f"{name} {float(value):.2g}" for name, value in result.residuals._asdict().items())
    yield "stats", ", ".join(f"{name} {value}" for name, value in result.stats._asdict().items())
    if result.history is not None:
        yield "history", f"{int(result.stats.n_iter) + 1} iterates"


def _batch(result: Any, status: np.ndarray, names: Names) -> Iterator[Row]:
    success = np.asarray(result.success)
    yield "status", count_statuses(status, names)
    if success.any():
        yield "fun", f"{_spread(np.asarray(result.fun)[success], '.6g')} where converged"
    yield from _rows("x", result.x, values=False)
    yield from _rows("standard_errors", getattr(result, "standard_errors", None), values=False)
    yield from _rows("aux", result.aux, values=False)
    if not success.all():
        row = np.unravel_index(success.argmin(), success.shape)
        # Only this row's message is composed, however large the batch.
        first = jax.tree.map(lambda a: np.asarray(a)[row] if _is_concrete(a) and a.ndim >= len(row) else a, result)
        yield f"first failure {list(map(int, row))}", first.message


def _spread(values: np.ndarray, style: str) -> str:
    low, middle, high = (format(value, style) for value in (values.min(), np.median(values), values.max()))
    return low if low == high else f"{low} to {high} (median {middle})"


def _rows(name: str, tree: Any, values: bool = True) -> Iterator[Row]:
    found = [pair for pair in jax.tree.leaves_with_path(tree) if getattr(pair[1], "shape", ()) != (0,)]
    for path, leaf in found[:MOST_LEAVES]:
        yield name + jax.tree_util.keystr(path), _leaf(leaf, values)
    if len(found) > MOST_LEAVES:
        yield name, f"and {len(found) - MOST_LEAVES} more arrays"


def _leaf(leaf: Any, values: bool) -> str:
    if values and _is_concrete(leaf):
        floats: Any = {"float_kind": lambda value: f"{value + 0.0:.7g}"}
        return np.array2string(np.asarray(leaf), 72, separator=", ", threshold=MOST_ENTRIES, formatter=floats)
    if hasattr(leaf, "shape") and hasattr(leaf, "dtype"):
        return f"{leaf.dtype}[{','.join(map(str, leaf.shape))}]"
    return repr(leaf)
