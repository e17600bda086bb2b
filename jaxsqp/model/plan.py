"""A model's one plan for its derivatives: the plan of each function, and how their entries are put together."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.derivatives.colouring import JacobianColouring
from jaxsqp.derivatives.modes import FORWARD
from jaxsqp.derivatives.plan import DenseHessian, Plan, plan_of
from jaxsqp.expression.patterns import too_many_nonzeros
from jaxsqp.frontend.staging import Staged
from jaxsqp.frontend.traced import Traced
from jaxsqp.linalg.normal import count_products, lower_triangle
from jaxsqp.linalg.sparse import Pattern, Sparse, TooDense, add_at, sorting_order, take
from jaxsqp.model.blocks import Block, Piece
from jaxsqp.model.rows import Rows


class DerivativePlan:
    """`plan[function]` is that function's own. Every part is made when a method first needs it, and is then kept."""

    def __init__(
        self,
        staged: Staged,
        blocks: Sequence[Block],
        pieces: Sequence[Piece],
        curved: Sequence[Piece],
        rows: Rows,
        max_memory: int,
    ) -> None:
        self.n, self.blocks, self.pieces, self.rows = staged.variables.size, blocks, pieces, rows
        self._objective, self.curved, self.split = staged.objective, curved, staged.split
        residuals = [] if staged.fit is None else [staged.fit.residuals]
        functions = staged.objective, *staged.constraints, *residuals, *staged.of_split
        self._plans = {function: plan_of(function, max_memory) for function in functions}
        self._hessians: dict[tuple[Traced, ...], DenseHessian] = {}

    def __getitem__(self, function: Traced) -> Plan:
        return self._plans[function]

    @functools.cached_property
    def structure(self) -> "Structure":
        """For a sparse method. Raises `TooDense`."""
        return Structure(self)

    @functools.cached_property
    def colourings(self) -> dict[Traced, JacobianColouring]:
        """For a dense method: the functions whose constraint values are worth colouring."""
        functions = dict.fromkeys(block.function for block in self.blocks if block.shapes.size)
        # The row of f is usually full and would need a colour for each column, so it gets a pass of its own.
        found = {each: self[each].colouring(first_row=int(each is self._objective)) for each in functions if each}
        return {function: colouring for function, colouring in found.items() if colouring is not None}

    def block_pattern(self, block: Block) -> Pattern | None:
        """For a dense method: that of a nonlinear block's Jacobian, or None if it counts as full."""
        if block.function is not None and self[block.function].keeps_elements:
            return self[block.function].patterns.jacobian.select(block.outputs)[0]
        if block.function is None or not (self[block.function].known_patterns and block.function.allows(FORWARD)):
            return None
        return self[block.function].expression.patterns.jacobian.select(block.outputs)[0]

    def dense_hessian(self, *functions: Traced) -> DenseHessian:
        """For a dense method, and functions that have the same `second_modes`."""
        if functions not in self._hessians:
            self._hessians[functions] = DenseHessian([self[function] for function in functions])
        return self._hessians[functions]


class Structure:
    """The patterns of a model's derivatives, and where their entries come from. Raises `TooDense`.

    Attributes:
        stacked: that of the Jacobian of f and of the stacked constraint values.
        jacobian: that of the solver's rows.
    """

    def __init__(self, plan: DerivativePlan) -> None:
        self._plan, n = plan, plan.n
        parts = [(plan[function].patterns.jacobian, places) for function, places in plan.pieces]
        start = 1
        for block in plan.blocks:
            if block.function is None:
                parts.append(
                    (block.pattern or Pattern.full((block.shapes.size, n)), start + np.arange(block.shapes.size))
                )
            start += block.shapes.size
        keys = np.concatenate(
            [places[pattern.rows].astype(np.int64) * n + pattern.columns for pattern, places in parts]
        )
        self._order = sorting_order(keys).astype(np.int32)
        self.stacked = Pattern((start, n), keys[self._order])
        self.jacobian, sources = self.stacked.select(1 + plan.rows.source)
        self._sources = sources.astype(np.int32)

    @functools.cached_property
    def hessian(self) -> Pattern:
        """That of the Lagrangian's Hessian, with both triangles, and the diagonal so that curvature can be added."""
        return Pattern.symmetric(self._plan.n, self._triangles + self._of_squares)

    @property
    def _of_squares(self) -> list[Pattern]:
        """The lower triangle of J'J, if the Hessian is Gauss-Newton's."""
        if self._plan.split is None:
            return []
        plan = self._plan[self._plan.split.residuals]
        if count_products(plan.patterns.jacobian) > plan.expression.most_nonzeros:
            raise TooDense(too_many_nonzeros("Hessian", plan.expression.most_nonzeros), plan.function.name)
        return [lower_triangle(plan.patterns.jacobian)]

    @property
    def _triangles(self) -> list[Pattern]:
        for function, _ in self._plan.curved:
            if self._plan[function].patterns.hessian is None:
                raise TooDense(
                    too_many_nonzeros("Hessian", self._plan[function].expression.most_nonzeros), function.name
                )
        return [self._plan[function].patterns.hessian for function, _ in self._plan.curved]

    @functools.cached_property
    def _lower(self) -> tuple[Pattern, np.ndarray]:
        """The Hessian's lower triangle, and the place in it of each entry or of its mirror image."""
        rows, columns = self.hessian.rows, self.hessian.columns
        lower = Pattern(self.hessian.shape, self.hessian.keys[rows >= columns])
        return lower, lower.find(np.maximum(rows, columns), np.minimum(rows, columns)).astype(np.int32)

    @property
    def is_quadratic(self) -> bool:
        """Whether f is known to be quadratic, and every constraint linear."""
        objective, *others = (self._plan[function].expression.degree for function, _ in self._plan.pieces)
        return objective <= 2 and max(others, default=1) <= 1

    def split(self, parts: list[Array], by_rows: bool) -> tuple[Array, Sparse]:
        """∇f, and the Jacobian of the unsigned rows or of the stacked values. The pieces' entries come first."""
        pattern, sources = (
            (self.jacobian, self._sources) if by_rows else self.stacked.select(np.arange(1, self.stacked.shape[0]))
        )
        entries, count = jnp.concatenate(parts), self.stacked.starts[1]
        gradient = add_at(self._plan.n, self.stacked.columns[:count], take(entries, self._order[:count]))
        return gradient, Sparse(take(entries, self._order[sources]), pattern)

    def summed(self, triangles: Sequence[Sparse]) -> Sparse:
        """The Hessian, from the lower triangle of each piece's."""
        lower, mirror = self._lower
        total = jnp.zeros(lower.size, triangles[0].entries.dtype)
        for each in triangles:
            total = add_at(total, lower.find(each.pattern.rows, each.pattern.columns), each.entries)
        return Sparse(take(total, mirror), self.hessian)
