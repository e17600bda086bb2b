"""The flat, unscaled problem, with its derivatives."""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.derivatives.colouring import Packed, compressed_jacobian, few_colours, packed, stack
from jaxsqp.derivatives.modes import FORWARD, JACOBIAN, REVERSE
from jaxsqp.frontend.staging import Staged
from jaxsqp.frontend.traced import Traced
from jaxsqp.frontend.trees import Shapes, ravel
from jaxsqp.linalg.matrices import Matrix, Padded, assemble, dense
from jaxsqp.linalg.sparse import Pattern, Sparse
from jaxsqp.model.rows import Rows


class Block(NamedTuple):
    """The values of `eq`, of `ineq`, or of one entry of `constraints`. A linear one has no function.

    Attributes:
        start: where they begin among the function's flat outputs. Only with `shared` does it have others.
        pattern: that of a linear one's matrix, if that is `Sparse`.
    """

    name: str
    shapes: Shapes
    function: Traced | None
    start: int = 0
    pattern: Pattern | None = None

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.shapes.size)


class Piece(NamedTuple):
    """A function that is evaluated as a whole, and the place of each of its flat outputs in (f, stacked values)."""

    function: Traced
    places: np.ndarray


@dataclasses.dataclass(frozen=True)
class Model:
    """All that is fixed when a problem is compiled."""

    staged: Staged
    blocks: tuple[Block, ...]
    rows: Rows
    has_bounds: bool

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

    @property
    def is_joint(self) -> bool:
        """Whether the objective's function returns constraint values too."""
        return self.staged.objective.outputs.size > 1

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

    def gradient(self, x: Array) -> Array:
        objective = self.model.staged.objective
        return JACOBIAN[objective.first_mode(REVERSE)](self.objective, objective.entries)(x)

    def jacobian(self, x: Array) -> Matrix:
        return self._as_rows(self._block_jacobians(x)[1], x)

    def _first_derivatives(self, x: Array) -> tuple[Array, Matrix]:
        gradient, parts = self._block_jacobians(x)
        return self.gradient(x) if gradient is None else gradient, self._as_rows(parts, x)

    def _as_rows(self, parts: dict[str, Array | Packed], x: Array) -> Matrix:
        rows, limits = self.model.rows, self.parameters.limits
        if self.sparse and parts and (found := self._patterns):
            values, sources = stack([p if isinstance(p, Packed) else packed(p, found.get(k)) for k, p in parts.items()])
            if isinstance(matrix := assemble(values, sources[rows.source], True), Padded):
                return Padded(rows.limited(matrix.entries * rows.sign[:, None], limits), matrix.pattern)
        return rows.limited(rows.select(_dense_stack(parts, x)), limits)

    def stacked_jacobian(self, x: Array) -> Array:
        return _dense_stack(self._block_jacobians(x)[1], x)

    @property
    def _patterns(self) -> dict[str, np.ndarray]:
        return {
            block.name: block.function.patterns.jacobian[block.span]
            for block in self.model.blocks
            if block.function and block.function.patterns and block.function.allows(FORWARD)
        }

    def _to_colour(self, function: Traced) -> np.ndarray | None:
        """The entries of its Jacobian that colouring is to find."""
        pattern = function.patterns.jacobian if function.patterns and function.allows(FORWARD) else None
        if pattern is not None and function is self.model.staged.objective:
            # The row of f is usually full and would need a colour for each column, so it gets a pass of its own.
            return pattern & (np.arange(len(pattern)) > 0)[:, None]
        return pattern

    @property
    def is_compressed(self) -> bool:
        """Whether some first derivative rests on a pattern, and is not simply the one that JAX gives."""
        functions = {block.function for block in self.model.blocks if block.function and block.shapes.size}
        return any(few_colours(self._to_colour(function)) is not None for function in functions)

    def _block_jacobians(self, x: Array) -> tuple[Array | None, dict[str, Array | Packed]]:
        """∇f if it comes with them, and the Jacobian of each block that has values."""

        @functools.cache
        def of_function(function: Traced) -> Array | Packed:
            values, entries = functools.partial(self.call, function), function.entries
            pattern = self._to_colour(function)
            mode = function.first_mode(REVERSE if function.outputs.size < x.size else FORWARD)
            return compressed_jacobian(values, x, pattern, entries) or JACOBIAN[mode](values, entries)(x)

        def of_block(block: Block) -> Array | Packed:
            if block.function is None:
                return dense(self.parameters.matrices[block.name])
            whole = of_function(block.function)
            return whole._replace(sources=whole.sources[block.span]) if isinstance(whole, Packed) else whole[block.span]

        parts = {block.name: of_block(block) for block in self.model.blocks if block.shapes.size}
        joint = of_function(self.model.staged.objective) if self.model.is_joint else None
        return None if joint is None or isinstance(joint, Packed) else joint[0], parts

    def lagrangian_terms(self, weight: Array, multipliers: Array) -> dict[tuple[str, str], Callable[[Array], Array]]:
        """The nonlinear part of weight·f + multipliers'c, as one term for each pair of modes that is needed."""
        groups: dict[tuple[str, str], list[tuple[Traced, Array]]] = defaultdict(list)
        for function, weights in self.model.by_piece(weight, self.model.rows.weights(multipliers)):
            groups[function.second_modes()].append((function, weights))

        def term(members: list[tuple[Traced, Array]], x: Array) -> Array:
            return functools.reduce(jnp.add, (jnp.sum(w * self.call(function, x)) for function, w in members))

        return {modes: functools.partial(term, members) for modes, members in groups.items()}

    def _hessian(self, x: Array, weight: Array, multipliers: Array) -> Matrix:
        functions = (self.model.staged.objective, *self.model.staged.constraints)

        def of_term(modes: tuple[str, str], term: Callable[[Array], Array]) -> Matrix:
            members = [each for each in functions if each.outputs.size and each.second_modes() == modes]
            entries = sum(each.taped_entries for each in members)
            gradient, compressed = JACOBIAN[modes[0]](term, entries), None
            if modes[0] == FORWARD:  # The gradient is then itself a chunk of passes.
                entries *= x.size
            found = [each.patterns for each in members]
            if modes == (REVERSE, FORWARD) and all(found):
                # The diagonal is always kept, so that curvature can be added there.
                pattern = functools.reduce(
                    np.logical_or, (each.hessian for each in found if each), np.eye(x.size, dtype=bool)
                )
                compressed = compressed_jacobian(gradient, x, pattern, entries)
            if compressed is None:
                return JACOBIAN[modes[1]](gradient, entries)(x)
            return assemble(*compressed, self.sparse)

        terms = [of_term(*pair) for pair in self.lagrangian_terms(weight, multipliers).items()]
        return terms[0] if len(terms) == 1 else functools.reduce(jnp.add, map(dense, terms))

    @functools.cached_property
    def values(self) -> Callable[[Array], tuple[Array, Array]]:
        """x ↦ (f, c), traced once however often a method calls it."""

        def values(x: Array) -> tuple[Array, Array]:
            joint = self.call(self.model.staged.objective, x)
            return joint[0], self.constraints(x, joint)

        return jax.jit(values)

    @functools.cached_property
    def first_derivatives(self) -> Callable[[Array], tuple[Array, Matrix]]:
        """x ↦ (∇f, the Jacobian of c), traced once however often a method calls it."""
        return jax.jit(self._first_derivatives)

    @functools.cached_property
    def hessian(self) -> Callable[[Array, Array | float, Array], Matrix]:
        """(x, weight, multipliers) ↦ ∇²(weight·f + multipliers'c), traced once however often a method calls it."""
        return jax.jit(self._hessian)


def _dense_stack(parts: dict[str, Array | Packed], x: Array) -> Array:
    blocks = [dense(assemble(*part, False)) if isinstance(part, Packed) else part for part in parts.values()]
    return jnp.concatenate(blocks) if blocks else jnp.zeros((0, x.size), x.dtype)
