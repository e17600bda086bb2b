"""The problem for a method that works on sparse matrices: one Jacobian and one Hessian from those of its functions."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.derivatives.colouring import Coloured
from jaxsqp.derivatives.elements.derivatives import Elements
from jaxsqp.derivatives.patterns import MOST_NONZEROS
from jaxsqp.frontend.size import broadcasting_hint, check_equalities
from jaxsqp.frontend.traced import Traced
from jaxsqp.linalg import kkt
from jaxsqp.linalg.matrices import nonzeros
from jaxsqp.linalg.sparse import Pattern, Sparse, TooDense, add_at, take
from jaxsqp.model.functions import Functions, Model, Parameters


class Structure:
    """The patterns of a model's derivatives, and where their entries come from. Raises `TooDense`.

    Attributes:
        stacked: that of the Jacobian of f and of the stacked constraint values.
        jacobian: that of the solver's rows.
    """

    def __init__(self, model: Model) -> None:
        self._model, n = model, model.n
        parts = [(function.sparsity.patterns.jacobian, places) for function, places in model.pieces]
        start = 1
        for block in model.blocks:
            if block.function is None:
                parts.append(
                    (block.pattern or Pattern.full((block.shapes.size, n)), start + np.arange(block.shapes.size))
                )
            start += block.shapes.size
        keys = np.concatenate(
            [places[pattern.rows].astype(np.int64) * n + pattern.columns for pattern, places in parts]
        )
        self._order = np.argsort(keys, kind="stable")
        self.stacked = Pattern((start, n), keys[self._order])
        self.jacobian, self._sources = self.stacked.select(1 + model.rows.source)

    @functools.cached_property
    def hessian(self) -> Pattern:
        """That of the Lagrangian's Hessian, with both triangles, and the diagonal so that curvature can be added."""
        return self._hessian[0]

    @functools.cached_property
    def _hessian(self) -> tuple[Pattern, np.ndarray, np.ndarray]:
        for function, _ in self._model.pieces:
            if function.sparsity.patterns.hessian is None:
                raise TooDense(f"its Hessian would have over {MOST_NONZEROS:,} nonzeros", function.name)
        n, parts = self._model.n, [function.sparsity.patterns.hessian for function, _ in self._model.pieces]
        rows, columns = (
            np.concatenate([*(getattr(p, name) for p in parts), np.arange(n)]) for name in ("rows", "columns")
        )
        lower, places = Pattern.of((n, n), rows, columns)
        both, _ = Pattern.of((n, n), np.append(lower.rows, lower.columns), np.append(lower.columns, lower.rows))
        return both, places, lower.find(np.maximum(both.rows, both.columns), np.minimum(both.rows, both.columns))

    @property
    def is_quadratic(self) -> bool:
        """Whether f is known to be quadratic, and every constraint linear."""
        objective, *others = (function.degree for function, _ in self._model.pieces)
        return objective <= 2 and max(others, default=1) <= 1

    def split(self, parts: list[Array], by_rows: bool) -> tuple[Array, Sparse]:
        """∇f, and the Jacobian of the unsigned rows or of the stacked values. The pieces' entries come first."""
        pattern, sources = (
            (self.jacobian, self._sources) if by_rows else self.stacked.select(np.arange(1, self.stacked.shape[0]))
        )
        entries, count = jnp.concatenate(parts), self.stacked.starts[1]
        gradient = add_at(self._model.n, self.stacked.columns[:count], take(entries, self._order[:count]))
        return gradient, Sparse(take(entries, self._order[sources]), pattern)

    def summed(self, parts: list[Array]) -> Sparse:
        """The Hessian, from the lower triangle of each piece's."""
        pattern, places, mirror = self._hessian
        lower, start = jnp.zeros(int(mirror.max()) + 1, parts[0].dtype), 0
        for part in parts:
            lower, start = add_at(lower, places[start:][: part.size], part), start + part.size
        return Sparse(take(lower, mirror), pattern)


structure_of = functools.lru_cache(maxsize=16)(Structure)


def check_sparse(model: Model, with_hessian: bool) -> None:
    """Refuse a problem whose derivatives, or their factors, would not fit in memory; and name the function to blame."""
    outputs = {block.name: block.shapes for block in model.blocks}
    check_equalities(model.staged.variables, outputs, model.rows.n_eq)
    try:
        structure = structure_of(model)
        if with_hessian:
            kkt.analyse(structure.hessian, structure.jacobian, 0)
    except TooDense as error:
        why, name = error.args if len(error.args) == 2 else (error.args[0], _densest(model))
        raise ValueError(
            f"x0 has {model.n:,} variables and there are {model.m:,} constraints, too many for dense matrices, and "
            f"{name} makes the problem dense: {why}. Give a long sum inside a nonlinear function a variable and an "
            "equality of its own, make a mostly empty matrix sparse, and close over integer indices instead of "
            'passing them in args. InteriorPoint(hessian="lbfgs") needs no Hessian.'
            + broadcasting_hint(model.staged.variables, outputs)
        ) from None


def _densest(model: Model) -> str:
    """The function or matrix that puts the most entries beside the KKT matrix's diagonal."""
    counts = {
        b.name: b.pattern.size if b.pattern else b.shapes.size * model.n for b in model.blocks if b.function is None
    }
    for function, places in model.pieces:
        jacobian, hessian = function.sparsity.patterns
        counts[function.name] = int((places[jacobian.rows] > 0).sum() + (hessian.rows != hessian.columns).sum())
    return max(counts, key=counts.__getitem__)


@dataclasses.dataclass(frozen=True, eq=False)
class SparseFunctions(Functions):
    """Its Jacobian and its Hessian are `Sparse`. `coefficients` has those of each function with elements."""

    coefficients: dict[str, Any] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, model: Model, parameters: Parameters) -> "SparseFunctions":
        coefficients = {
            function.name: function.sparsity.coefficients(
                [*parameters.constants[function.name], *parameters.args], model.staged.dtype
            )
            for function, _ in model.pieces
            if isinstance(function.sparsity, Elements)
        }
        return cls(model, parameters, True, coefficients)

    @property
    def is_compressed(self) -> bool:
        def is_plain(plan: Elements | Coloured) -> bool:
            return isinstance(plan, Coloured) and plan.patterns.jacobian.size == math.prod(plan.patterns.jacobian.shape)

        fit = self.model.staged.fit
        functions = [function for function, _ in self.model.pieces] + ([] if fit is None else [fit.residuals])
        return not all(is_plain(function.sparsity) for function in functions)

    def _slopes(self, function: Traced, x: Array) -> Array:
        if isinstance(function.sparsity, Elements):
            return function.sparsity.jacobian(self.coefficients[function.name], x)
        return function.sparsity.jacobian(functools.partial(self.call, function), x, function.entries)

    def curvatures(self, function: Traced, x: Array, weights: Array) -> Array:
        modes, values = function.second_modes(), functools.partial(self.call, function)
        if isinstance(function.sparsity, Elements):
            return function.sparsity.hessian(self.coefficients[function.name], x, weights)
        return function.sparsity.hessian(values, x, weights, modes, function.taped_entries)

    def stacked_derivatives(self, x: Array, by_rows: bool = False) -> tuple[Array, Sparse]:
        """∇f, and the Jacobian of the stacked constraint values."""
        model = self.model
        matrices = [self.parameters.matrices[block.name] for block in model.blocks if block.function is None]
        parts = [self._slopes(function, x) for function, _ in model.pieces]
        return structure_of(model).split(parts + [nonzeros(each).ravel() for each in matrices], by_rows)

    def _first_derivatives(self, x: Array) -> tuple[Array, Sparse]:
        (gradient, jacobian), rows, limits = self.stacked_derivatives(x, True), self.model.rows, self.parameters.limits
        if limits is None:
            return gradient, jacobian
        factors = take(rows.limited(jnp.asarray(rows.sign[:, None], x.dtype), limits)[:, 0], jacobian.pattern.rows)
        return gradient, Sparse(jnp.where(factors == 0, 0, factors * jacobian.entries), jacobian.pattern)

    def jacobian(self, x: Array) -> Sparse:
        return self._first_derivatives(x)[1]

    @functools.cached_property
    def hessian(self) -> Callable[[Array, Array | float, Array], Sparse]:
        def hessian(x: Array, weight: Array, multipliers: Array) -> Sparse:
            pieces = self.model.by_piece(weight, self.model.rows.weights(multipliers))
            return structure_of(self.model).summed(
                [self.curvatures(function, x, weights) for function, weights in pieces]
            )

        return jax.jit(hessian)
