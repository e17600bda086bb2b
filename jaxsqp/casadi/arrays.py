"""Between the values that a user passes and the nonzeros of CasADi's matrices, which run column by column."""

from typing import Any

import casadi
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.casadi.builder import places_of


def as_array(name: str, given: Any) -> Any:
    """A NumPy array if its values are known, and otherwise a JAX array."""
    if isinstance(given, jax.core.Tracer) or (type(given) is np.ndarray and given.dtype == float):
        return given
    if isinstance(given, casadi.DM):
        return np.fromiter(given.elements(), float).reshape(given.shape, order="F")  # `full` is slower.
    if isinstance(given, casadi.SX | casadi.MX):
        if not given.is_constant():
            raise TypeError(
                f"{name} is a CasADi symbol, but must be numbers. Call this from JAX, not in CasADi's graph."
            )
        return casadi.evalf(given).full()
    if hasattr(given, "__DM__"):  # A structure of casadi.tools.
        return casadi.DM(given).full()
    if hasattr(given, "todense"):
        return as_array(name, given.todense())
    try:
        if isinstance(given, list | tuple) and not all(isinstance(each, float | int) for each in given):
            parts = [as_array(name, each) for each in given]
            xp = jnp if any(isinstance(each, jax.core.Tracer) for each in parts) else np
            return xp.stack([each.reshape(()) if each.size == 1 else each for each in parts])
        array = np.asarray(given)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be a number, or a DM, a list or an array of real numbers, not {given!r:.60}.")
    return array


class Layout:
    """How the nonzeros of one input or output lie in its matrix."""

    def __init__(self, name: str, sparsity: Any) -> None:
        self.name, self.shape, self.size = name, sparsity.shape, sparsity.nnz()
        self._places = None if sparsity.is_dense() else places_of(sparsity)

    def nonzeros(self, array: Any) -> Any:
        """From the matrix, all its entries or its nonzeros as a vector, or one number for all."""
        (rows, columns), is_vector = self.shape, array.ndim <= 2 and array.size in array.shape
        if array.shape == self.shape or (is_vector and array.size == rows * columns):
            entries = array.T.ravel()
            return entries if self._places is None else entries[self._places]
        if is_vector and array.size == self.size:
            return array.ravel()
        if array.size == 1:
            return array.ravel().repeat(self.size)
        if not array.size and not self.size:
            return np.zeros(0)
        wanted = f"{rows} entries" if columns == 1 else f"the shape {self.shape}"
        raise ValueError(
            f"{self.name} must have {wanted}, or be one number for all, but has the shape {array.shape}. "
            "For many calls at once, use jax.vmap."
        )

    def is_given_as_column(self, array: Any) -> bool:
        return self.shape[1] == 1 and np.shape(array) == self.shape

    def matrix(self, nonzeros: Array) -> Array:
        rows, columns = self.shape
        if self._places is not None:
            nonzeros = jnp.zeros(rows * columns, nonzeros.dtype).at[self._places].set(nonzeros)
        return nonzeros.reshape(columns, rows).T

    def squeezed(self, nonzeros: Array) -> Array:
        """The matrix, but a column as a vector, and one entry as a scalar."""
        matrix = self.matrix(nonzeros) if self._places is not None or self.shape[1] != 1 else nonzeros
        return matrix if self.shape[1] != 1 else matrix.reshape(() if self.shape[0] == 1 else self.shape[0])
