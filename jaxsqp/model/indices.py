"""Making constants of the index arrays in `args` that would make a large problem dense."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsqp.frontend.indices import index_places, with_constant_indices
from jaxsqp.frontend.staging import Staged
from jaxsqp.frontend.warn import warn
from jaxsqp.jaxpr.internals import constant_of
from jaxsqp.jaxpr.types import is_traced
from jaxsqp.linalg.sparse import TooDense
from jaxsqp.model.cache import kept_by_model, kept_on_disk
from jaxsqp.model.functions import Model

# A constant compiles again whenever it changes. With fewer variables than this, a dense solve takes less time than
# that, and so does one with fewer than so many times the nonzeros.
LEAST_VARIABLES, LEAST_GAIN = 300, 10

# For each array: its place among those that the functions take from `args`, and its bytes.
Indices = tuple[tuple[int, bytes], ...]


class _Verdict(NamedTuple):
    """Whether the known indices make the problem far sparser as constants, and whether the traced ones would."""

    known_help: bool
    others_would_help: bool


def with_known_indices(
    model: Model, leaves: Sequence[Any], model_of: Callable[[Staged], Model], names: Callable[[], Sequence[str]]
) -> Model:
    """The model with such arrays as constants. Those that are traced cannot be, and get a warning.

    `leaves` are the arrays that the functions take from `args`, and `names` gives the user's name for each.
    """
    if model.n < LEAST_VARIABLES or model.is_plainly_too_dense or not (places := _places(model)):
        return model
    given = {place: constant_of(leaves[place]) for place in places}
    known = {place: value for place, value in given.items() if not is_traced(value)}

    def fixed(values: dict[int, Any]) -> Model:
        indices = tuple(
            (place, np.asarray(value, _type(model, place).dtype).tobytes()) for place, value in values.items()
        )
        return model_of(_staged_with(model, indices)) if indices else model

    # The first values decide for all, or a dense problem would be studied again for each new set.
    verdicts, key = _verdicts(model), tuple(known)
    if key not in verdicts:
        stand_ins = {place: _stand_in(_type(model, place)) for place in places}
        helps = bool(known) and _is_far_sparser(fixed(known), model)
        would_help = len(known) < len(places) and _is_far_sparser(
            fixed(stand_ins | known), fixed(known) if helps else model
        )
        verdicts[key] = _Verdict(known_help=helps, others_would_help=would_help)
    if verdicts[key].others_would_help:
        traced = [names()[place] for place in places if place not in known]
        warn(
            f"The indices in {' and '.join(traced)} are traced, as under jit or vmap, so they may point anywhere, and "
            f"this problem of {model.n:,} variables counts as dense. To keep it sparse, close over them as NumPy "
            "arrays, and do not pass them through the transformation."
        )
    return fixed(known) if verdicts[key].known_help else model


@kept_by_model
def _places(model: Model) -> list[int]:
    return sorted(frozenset[int]().union(*(index_places(function) for function, _ in model.pieces)))


@kept_by_model
def _verdicts(model: Model) -> dict[tuple[int, ...], _Verdict]:
    """One for each set of places whose values are known."""
    return {}


@kept_by_model
def _staged_with(model: Model, indices: Indices) -> Staged:
    types = {place: _type(model, place) for place, _ in indices}
    values = {place: np.frombuffer(data, types[place].dtype).reshape(types[place].shape) for place, data in indices}
    return with_constant_indices(model.staged, values)


def _type(model: Model, place: int) -> jax.core.ShapedArray:
    objective = model.staged.objective
    return objective.jaxpr.in_avals[objective.n_constants + 1 + place]


def _stand_in(aval: jax.core.ShapedArray) -> np.ndarray:
    """Indices that each point somewhere else."""
    return np.arange(aval.size).astype(aval.dtype).reshape(aval.shape)


def _is_far_sparser(model: Model, other: Model) -> bool:
    nonzeros = _nonzeros(model)
    return nonzeros < math.inf and LEAST_GAIN * nonzeros <= _nonzeros(other)


@kept_on_disk
def _nonzeros(model: Model) -> float:
    """Those of its functions' Jacobians and Hessians, and of a diagonal; or infinity if they are too many to find."""
    try:
        patterns = [model.plan[function].expression.patterns for function, _ in model.pieces]
    except TooDense:
        return math.inf
    return model.n + sum(
        math.inf if each.hessian is None else each.jacobian.size + each.hessian.size for each in patterns
    )
