"""The lifted model, and the maps between its arrays and those of the model as stated."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.derivatives.modes import REVERSE
from jaxsqp.execution.body import staging
from jaxsqp.frontend.trees import ravel
from jaxsqp.linalg.matrices import nonzeros
from jaxsqp.linalg.sparse import Pattern, Sparse, take
from jaxsqp.model.blocks import Block
from jaxsqp.model.cache import kept_by_model, model_of
from jaxsqp.model.functions import Model, Parameters
from jaxsqp.presolve.restated import KINDS, Adjoints, Restated
from jaxsqp.presolve.study import Aliases, Lifts, Study, functions_of


class Estimates(NamedTuple):
    """Multipliers: one for each stacked value, and z_upper − z_lower."""

    weights: Array
    of_bounds: Array


def constants_of(model: Model, parameters: Parameters) -> list[Array]:
    """The closed-over arrays of all the functions, in a row."""
    return [value for function in functions_of(model.staged) for value in parameters.constants[function.name]]


@kept_by_model
def study_of(model: Model, aliases: Aliases | None) -> Study:
    with staging():
        return Study(model.staged, aliases)


@kept_by_model
def lifted_of(model: Model, lifts: Lifts) -> "Lifted":
    return Lifted(model, Restated(study_of(model, lifts.aliases), lifts.lifts))


@dataclasses.dataclass(frozen=True, eq=False)
class Lifted:
    """`switches` are always those of `Restated`, or None if it has none."""

    stated: Model
    restated: Restated

    @functools.cached_property
    def model(self) -> Model:
        stated, restated = self.stated, self.restated
        with staging():
            staged = restated.staged
        general = tuple((block.name, self._pattern(block)) for block in stated.blocks if block.name not in KINDS)
        has_bounds = stated.has_bounds or restated.is_switched or bool(np.isfinite(restated.lower).any())
        return model_of(staged, general, stated.rows.kinds[stated.rows.n_plain :], has_bounds, stated.max_memory)

    def _pattern(self, block: Block) -> Pattern | None:
        """That of a linear block's matrix, with empty columns for the new variables."""
        if block.function is not None:
            return None
        own, n = (
            block.pattern or Pattern.full((block.shapes.size, self.stated.n)),
            self.stated.n + self.restated.lower.size,
        )
        return Pattern((own.shape[0], n), own.rows.astype(np.int64) * n + own.columns)

    @functools.cached_property
    def is_stated_value(self) -> np.ndarray:
        """Which of the lifted model's stacked values the user has stated. They keep their order."""
        sizes = {block.name: block.shapes.size for block in self.stated.blocks}
        flags = [np.arange(block.shapes.size) < sizes.get(block.name, 0) for block in self.model.blocks]
        return np.concatenate(flags)

    @property
    def is_stated_row(self) -> np.ndarray:
        """The same for the solver's rows."""
        return self.is_stated_value[self.model.rows.source]

    def parameters(self, stated: Parameters, switches: Array | None) -> Parameters:
        constants = constants_of(self.stated, stated) + ([] if switches is None else [switches])
        patterns = {block.name: block.pattern for block in self.model.blocks if block.pattern is not None}
        return stated._replace(
            constants=stated.constants | {function.name: constants for function in functions_of(self.model.staged)},
            matrices={name: Sparse(nonzeros(each).ravel(), patterns[name]) for name, each in stated.matrices.items()},
        )

    def bounds(self, stated: Array | None, switches: Array | None) -> Array | None:
        if not self.model.has_bounds:
            return None
        free = np.repeat(np.array([[-np.inf], [np.inf]], self.stated.staged.dtype), self.stated.n, axis=1)
        return jnp.concatenate([free if stated is None else stated, self.restated.bounds(switches)], axis=1)

    def tight(self, parameters: Parameters, x: Array, switches: Array | None) -> Array:
        """The tight point for this x. `parameters` are those of the model as stated, as they are below."""
        return jnp.append(x, self.restated.tight(constants_of(self.stated, parameters), x, parameters.args, switches))

    def adjoints(self, parameters: Parameters, x: Array, weight: Any, weights: Array, near: Any) -> Adjoints:
        """For this weight of f and those of the stacked values. They are NaN if JAX has no reverse mode for them."""
        by_name = {function.name: part for function, part in self.stated.by_piece(weight, weights)}
        for each in functions_of(self.stated.staged):
            by_name.setdefault(each.name, jnp.zeros(each.outputs.size, weights.dtype))
        try:
            return self.restated.adjoints(constants_of(self.stated, parameters), x, parameters.args, by_name, near)
        except (TypeError, ValueError):
            if all(function.allows(REVERSE) for function in functions_of(self.stated.staged)):
                raise
            return Adjoints(*(jnp.full(self.restated.size(kind), jnp.nan, x.dtype) for kind in Adjoints._fields))

    def estimates(self, stated: Estimates, new: Adjoints, switches: Array | None) -> Estimates:
        """Those of the lifted model, from those of the model as stated and the adjoints of its Lagrangian."""

        def switched(kind: str) -> Array:
            found = getattr(new, kind)
            return found if switches is None else jnp.where(take(switches, self.restated.owners(kind)), found, 0)

        weights = ravel([stated.weights, switched("eq"), switched("ineq")], stated.of_bounds.dtype)
        sources = np.argsort(np.argsort(~self.is_stated_value, kind="stable"))
        return Estimates(weights=take(weights, sources), of_bounds=jnp.append(stated.of_bounds, -switched("lower")))
