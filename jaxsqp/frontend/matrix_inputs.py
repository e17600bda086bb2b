"""The user's matrices: dense, SciPy's sparse ones, or JAX's BCOO and BCSR."""

import functools
from typing import Any

import numpy as np

from jaxsqp.frontend.trees import dense_array
from jaxsqp.jaxpr.internals import constant_of
from jaxsqp.jaxpr.types import is_traced
from jaxsqp.linalg.sparse import Pattern, Sparse, add_at, take


def matrix_of(name: str, given: Any) -> Any:
    """An array, or a `Sparse` that holds every stored entry, zero or not. A sparse vector becomes one row."""
    if hasattr(given, "tocoo") and given.ndim <= 2:
        compressed = given.ndim == 2 and given.format in ("csr", "csc")
        stored = given if compressed else given.tocoo()
        kind, indices, data = (
            stored.format,
            [stored.indices, stored.indptr] if compressed else stored.coords,
            stored.data,
        )
    elif hasattr(given, "n_batch") and given.ndim <= 2 and not given.n_batch + given.n_dense:
        kind, data = "csr" if hasattr(given, "indptr") else "coo", given.data
        indices = [constant_of(each) for each in ([given.indices, given.indptr] if kind == "csr" else [given.indices])]
        if any(map(is_traced, indices)):
            return _with_traced_indices(name, given)
        indices = indices if kind == "csr" else list(np.asarray(indices[0]).T)
    else:
        return dense_array(name, given)
    shape, data = (1, 1, *given.shape)[-2:], dense_array(name, data)
    pattern, sources, places = _layout(kind, shape, *(np.asarray(each, np.int64).tobytes() for each in indices))
    data = take(data, sources)
    if places is not None:
        data = add_at(pattern.size, places, data) if is_traced(data) else np.bincount(places, data).astype(data.dtype)
    return Sparse(data, pattern)


def _with_traced_indices(name: str, given: Any) -> Any:
    try:
        return dense_array(name, given)
    except ValueError:
        raise ValueError(
            f"{name} has traced indices, but a sparse solve must know where the entries are. Build the matrix outside "
            "jit and close over it, or pass only its data and write BCOO((data, matrix.indices), shape=matrix.shape)."
        ) from None


@functools.lru_cache(maxsize=32)
def _layout(kind: str, shape: tuple[int, int], *indices: bytes) -> tuple[Pattern, np.ndarray, np.ndarray | None]:
    """The pattern; the stored entries in its order; and if some share a place, the place of each."""
    arrays = [np.frombuffer(each, np.int64) for each in indices]
    if kind != "coo":
        outer = np.repeat(np.arange(arrays[1].size - 1), np.diff(arrays[1]))
        arrays = [outer, arrays[0][: outer.size]][:: 1 if kind == "csr" else -1]
    rows, columns = [np.zeros_like(arrays[0]), *arrays][-2:]
    # BCOO pads with entries that are out of range.
    sources = np.flatnonzero((rows < shape[0]) & (columns < shape[1]))
    pattern, places = Pattern.of(shape, rows[sources] % max(shape[0], 1), columns[sources] % shape[1])
    order = np.argsort(places, kind="stable")
    return pattern, sources[order], places[order] if pattern.size < places.size else None


def as_rows(matrix: Any, dtype: Any) -> Any:
    """A matrix or a vector as a matrix of this dtype."""
    if isinstance(matrix, Sparse):
        return Sparse(matrix.entries.astype(dtype), matrix.pattern)
    return matrix.reshape(-1, matrix.shape[-1]).astype(dtype)
