"""The flat, unscaled problem, with its derivatives."""

import dataclasses
import functools
import operator
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.derivatives.modes import JACOBIAN, REVERSE
from jaxsqp.expression.transforms import most_transformed
from jaxsqp.frontend.size import fits_dense
from jaxsqp.frontend.staging import Staged
from jaxsqp.frontend.traced import Traced
from jaxsqp.frontend.trees import ravel
from jaxsqp.linalg.matrices import Matrix, Padded, assemble, dense, nonzeros
from jaxsqp.linalg.sparse import Pattern, Sparse, take
from jaxsqp.model.blocks import Block, Piece
from jaxsqp.model.plan import DerivativePlan
from jaxsqp.model.rows import Rows
from jaxsqp.tracing import subroutine


@dataclasses.dataclass(frozen=True)
class Model:
    """All that is fixed when a problem is compiled."""

    staged: Staged
    blocks: tuple[Block, ...]
    rows: Rows
    has_bounds: bool
    max_memory: int

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        """Every call of `minimize` looks this object up, so its fields are hashed only once."""
        return hash(tuple(getattr(self, field.name) for field in dataclasses.fields(self)))

    @property
    def n(self) -> int:
        return self.staged.variables.size

    @property
    def m(self) -> int:
        return self.rows.source.size

    @functools.cached_property
    def pieces(self) -> tuple[Piece, ...]:
        """Every function that has a value, the objective's first. With `shared` that is the only one."""
        places, start = {self.staged.objective: [np.zeros(1, int)]}, 1
        for block in self.blocks:
            if block.function is not None and block.shapes.size:
                places.setdefault(block.function, []).append(start + np.arange(block.shapes.size))
            start += block.shapes.size
        return tuple(Piece(function, np.concatenate(parts)) for function, parts in places.items())

    @functools.cached_property
    def curved(self) -> tuple[Piece, ...]:
        """The functions whose second derivatives are in a sparse Hessian: all, unless that is Gauss-Newton's."""
        split = self.staged.split
        return self.pieces if split is None else (Piece(split.rest, np.array(split.places)),)

    @functools.cached_property
    def exact(self) -> "Model":
        """The same problem with the exact Hessian."""
        if self.staged.split is None:
            return self
        return dataclasses.replace(self, staged=dataclasses.replace(self.staged, split=None))

    @functools.cached_property
    def with_inequalities(self) -> frozenset[Traced]:
        """The functions that have a value in one."""
        places = 1 + self.rows.source[self.rows.n_eq :]
        return frozenset(piece.function for piece in self.pieces if np.isin(piece.places, places).any())

    @functools.cached_property
    def plan(self) -> DerivativePlan:
        return DerivativePlan(self.staged, self.blocks, self.pieces, self.curved, self.rows, self.max_memory)

    @functools.cached_property
    def kept(self) -> dict[Any, Any]:
        """What `cache.kept_by_model` has made from it."""
        return {}

    @property
    def is_joint(self) -> bool:
        """Whether the objective's function returns constraint values too."""
        return self.staged.objective.outputs.size > 1

    @functools.cached_property
    def is_plainly_too_dense(self) -> bool:
        """Whether a Fourier transform alone gives the Hessian a block that is too large for a dense matrix."""
        if fits_dense(self.n, 0):
            return False
        return any(not fits_dense(most_transformed(function), 0) for function, _ in self.pieces)

    def of_values(self, flags: Callable[[Traced], np.ndarray]) -> np.ndarray:
        """A flag for each stacked value, from those of each function's outputs. A linear constraint's are False."""
        found = np.zeros(1 + len(self.rows.kinds), bool)
        for function, places in self.pieces:
            if places.any():  # Place 0 is the objective's.
                found[places] = flags(function)
        return found[1:]

    def by_piece(self, weight: Array, weights: Array) -> list[tuple[Traced, Array]]:
        """Each piece's function with the weights of its outputs, from that of f and those of the stacked values."""
        parts, start = {self.staged.objective: [jnp.reshape(weight, 1)]}, 0
        for block in self.blocks:
            if block.function is not None and block.shapes.size:
                parts.setdefault(block.function, []).append(weights[start:][: block.shapes.size])
            start += block.shapes.size
        return [(function, jnp.concatenate(each)) for function, each in parts.items()]

    @property
    def linear(self) -> np.ndarray:
        """Which rows come from a `LinearConstraint`."""
        flags = np.array([block.function is None for block in self.blocks], bool)
        return np.repeat(flags, np.array([block.shapes.size for block in self.blocks], int))[self.rows.source]


class Parameters(NamedTuple):
    """All that the functions depend on besides x."""

    args: list[Array]
    constants: dict[str, list[Array]]
    matrices: dict[str, Array | Sparse]
    limits: Array | None


@dataclasses.dataclass(frozen=True, eq=False)
class Functions:
    """f and c = (h, g) as functions of a flat x. Each function is differentiated in a mode that it allows.

    Attributes:
        sparse: whether the Jacobian and the Hessian may be `Padded`, where that saves work.
    """

    model: Model
    parameters: Parameters
    sparse: bool = False

    def call(self, function: Traced, x: Array) -> Array:
        """The function's flat outputs."""
        return ravel(function(self.parameters.constants[function.name], x, self.parameters.args), x.dtype)

    def objective(self, x: Array) -> Array:
        return self.call(self.model.staged.objective, x)[0]

    def stacked(self, x: Array, joint: Array | None = None) -> Array:
        """The values of all constraint functions, before their limits make rows of them.

        Pass the outputs of the objective's function as `joint` if they are known.
        """
        outputs = {} if joint is None else {self.model.staged.objective: joint}

        def of_block(block: Block) -> Array:
            if block.function is None:
                return self.parameters.matrices[block.name] @ x
            if block.function not in outputs:
                outputs[block.function] = self.call(block.function, x)
            return outputs[block.function][block.span]

        return ravel(list(map(of_block, self.model.blocks)), x.dtype)

    def constraints(self, x: Array, joint: Array | None = None) -> Array:
        return self.model.rows.constraints(self.stacked(x, joint), self.parameters.limits)

    @property
    def n_hess(self) -> int:
        """What one Hessian adds to `Stats.n_hess`."""
        return 1

    def keeps_elements(self, function: Traced | None) -> bool:
        """Whether the function's derivatives come from its elements, although the method is a dense one."""
        return self.sparse and function is not None and self.model.plan[function].keeps_elements

    def keeps_sparse_hessian(self, function: Traced) -> bool:
        """Whether its Hessian comes from `curvatures`, although the method is a dense one."""
        return self.sparse and self.model.plan[function].keeps_sparse_hessian

    def coefficients_of(self, function: Traced) -> Any:
        """What its sparse derivatives need that does not depend on x."""
        inputs = [*self.parameters.constants[function.name], *self.parameters.args]
        return self.model.plan[function].coefficients(inputs, self.model.staged.dtype)

    def slopes(self, function: Traced, x: Array) -> Sparse:
        """The Jacobian of the function's outputs."""
        values = functools.partial(self.call, function)
        return self.model.plan[function].sparse_jacobian(values, self.coefficients_of(function), x)

    def curvatures(self, function: Traced, x: Array, weights: Array) -> Sparse:
        """The lower triangle of the Hessian of this weighted sum of the function's outputs."""
        values = functools.partial(self.call, function)
        # An inequality of −∞ holds and has no multiplier, but its derivatives may be NaN.
        drops_idle = function in self.model.with_inequalities
        return self.model.plan[function].sparse_hessian(values, self.coefficients_of(function), x, weights, drops_idle)

    def gradient(self, x: Array) -> Array:
        objective = self.model.staged.objective
        return JACOBIAN[objective.first_mode(REVERSE)](self.objective, objective.entries)(x)

    def jacobian(self, x: Array) -> Matrix:
        return self._as_rows(self._block_jacobians(x)[1], x)

    def _first_derivatives(self, x: Array) -> tuple[Array, Matrix]:
        gradient, parts = self._block_jacobians(x)
        return self.gradient(x) if gradient is None else gradient, self._as_rows(parts, x)

    def _as_rows(self, parts: dict[Block, Array | Sparse], x: Array) -> Matrix:
        """The Jacobian of the solver's rows. Only here is its storage chosen."""
        rows, limits = self.model.rows, self.parameters.limits
        if self.sparse and isinstance(matrix := self._padded_rows(parts), Padded):
            return Padded(rows.limited(matrix.entries * rows.sign[:, None], limits), matrix.pattern)
        return rows.limited(rows.select(_dense_stack(parts, x)), limits)

    def _padded_rows(self, parts: dict[Block, Array | Sparse]) -> Matrix | None:
        """The unsigned rows, which are `Padded` if that saves work; or None if no pattern is known."""
        patterns = list(map(self.model.plan.block_pattern, parts))
        if all(pattern is None for pattern in patterns):
            return None
        values, sources, start = [], [], 0
        for part, pattern in zip(parts.values(), patterns, strict=True):
            places = part.pattern.places if isinstance(part, Sparse) else np.arange(part.size).reshape(part.shape)
            values.append(nonzeros(part).ravel())
            sources.append(start + places if pattern is None else np.where(pattern.mask, start + places, -1))
            start += values[-1].size
        return assemble(jnp.concatenate(values), np.concatenate(sources)[self.model.rows.source], True)

    def stacked_jacobian(self, x: Array) -> Array:
        return _dense_stack(self._block_jacobians(x)[1], x)

    @property
    def is_compressed(self) -> bool:
        """Whether some first derivative rests on a pattern, and is not simply the one that JAX gives."""
        return any(self.keeps_elements(each.function) for each in self.model.blocks) or bool(self.model.plan.colourings)

    def _block_jacobians(self, x: Array) -> tuple[Array | None, dict[Block, Array | Sparse]]:
        """∇f if it comes with them, and the Jacobian of each block that has values."""
        plan = self.model.plan

        @functools.cache
        def of_function(function: Traced) -> Array | Sparse:
            values = functools.partial(self.call, function)
            if self.keeps_elements(function):
                return self.slopes(function, x)
            if function in plan.colourings:
                return plan.colourings[function].jacobian(values, x, function.entries)
            return plan[function].dense_jacobian(values, x)

        def of_block(block: Block) -> Array | Sparse:
            if block.function is None:
                return dense(self.parameters.matrices[block.name])
            if not isinstance(whole := of_function(block.function), Sparse):
                return whole[block.span]
            pattern, places = whole.pattern.select(block.outputs)
            return Sparse(take(whole.entries, places), pattern)

        parts = {block: of_block(block) for block in self.model.blocks if block.shapes.size}
        joint = of_function(self.model.staged.objective) if self.model.is_joint else None
        return None if joint is None or isinstance(joint, Sparse) else joint[0], parts

    def _hessian(self, x: Array, weight: Array, multipliers: Array) -> Matrix:
        """The functions that allow the same pair of modes are differentiated together, as one weighted sum."""
        groups: dict[tuple[str, str] | Traced, dict[Traced, Array]] = defaultdict(dict)
        for function, weights in self.model.by_piece(weight, self.model.rows.weights(multipliers)):
            groups[function if self.keeps_sparse_hessian(function) else function.second_modes()][function] = weights

        def of_group(members: dict[Traced, Array]) -> Matrix:
            def total(x: Array) -> Array:
                return functools.reduce(jnp.add, (jnp.sum(w * self.call(each, x)) for each, w in members.items()))

            (first, weights), may_be_padded = next(iter(members.items())), self.sparse and len(groups) == 1
            if self.keeps_sparse_hessian(first):
                return _stored(_mirrored(self.curvatures(first, x, weights)), may_be_padded)
            return _stored(self.model.plan.dense_hessian(*members)(total, x), may_be_padded)

        return functools.reduce(operator.add, map(of_group, groups.values()))

    @functools.cached_property
    def values(self) -> Callable[[Array], tuple[Array, Array]]:
        """x ↦ (f, c), traced once however often a method calls it."""

        def values(x: Array) -> tuple[Array, Array]:
            joint = self.call(self.model.staged.objective, x)
            return joint[0], self.constraints(x, joint)

        return subroutine(values, "model_values")

    @functools.cached_property
    def first_derivatives(self) -> Callable[[Array], tuple[Array, Matrix]]:
        """x ↦ (∇f, the Jacobian of c), traced once however often a method calls it."""
        return subroutine(self._first_derivatives, "model_first_derivatives")

    @functools.cached_property
    def hessian(self) -> Callable[[Array, Array | float, Array], Matrix]:
        """(x, weight, multipliers) ↦ ∇²(weight·f + multipliers'c), traced once however often a method calls it."""
        return subroutine(self._hessian, "model_hessian")


def _mirrored(lower: Sparse) -> Sparse:
    """The symmetric matrix with this lower triangle."""
    triangle = lower.pattern
    rows, columns = np.append(triangle.rows, triangle.columns), np.append(triangle.columns, triangle.rows)
    whole = Pattern.of(triangle.shape, rows, columns)[0]
    sources = triangle.find(np.maximum(whole.rows, whole.columns), np.minimum(whole.rows, whole.columns))
    return Sparse(take(lower.entries, sources), whole)


def _stored(matrix: Array | Sparse, may_be_padded: bool) -> Any:
    """A matrix in a format that a dense method takes."""
    return assemble(matrix.entries, matrix.pattern.places, may_be_padded) if isinstance(matrix, Sparse) else matrix


def _dense_stack(parts: dict[Block, Array | Sparse], x: Array) -> Array:
    blocks = [_stored(part, False) for part in parts.values()]
    return jnp.concatenate(blocks) if blocks else jnp.zeros((0, x.size), x.dtype)
