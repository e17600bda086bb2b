"""The one cache of models. All that is made from a model is kept on it, and goes when the model does.

That is its functions' graphs, its derivative plan, the choice of method, and its compiled solvers. What is read from
the graphs and the plan outside a solve is also kept on disk, so that a cached solver needs neither of them.
"""

import functools
import inspect
from collections.abc import Callable, Hashable
from typing import TypeVar

from jaxsqp import cache, compiler
from jaxsqp.execution.body import staging
from jaxsqp.frontend.staging import Staged
from jaxsqp.model.blocks import Outlines, blocks_of
from jaxsqp.model.functions import Model
from jaxsqp.model.rows import BELOW_UPPER, EQUAL, Rows

T = TypeVar("T")

# The latest models that are kept; and for one model, the results of one function, such as solvers for other options.
CACHED_MODELS = 64
KEPT_RESULTS = 64


@functools.lru_cache(maxsize=CACHED_MODELS)
def model_of(staged: Staged, general: Outlines, kinds: bytes, has_bounds: bool, max_memory: int) -> Model:
    """`kinds` are those of the values of `constraints`."""
    blocks, codes = blocks_of(staged, general), {"eq": EQUAL, "ineq": BELOW_UPPER}
    plain = b"".join(bytes([codes[block.name]]) * block.shapes.size for block in blocks if block.name in codes)
    return Model(staged, blocks, Rows(plain + kinds, len(plain)), has_bounds, max_memory)


def kept_by_model(function: Callable[..., T]) -> Callable[..., T]:
    """A function of a model and of hashable arguments, whose results the model keeps."""

    @functools.wraps(function)
    def call(model: Model, *args: Hashable) -> T:
        if function not in model.kept:
            model.kept[function] = functools.lru_cache(KEPT_RESULTS)(functools.partial(function, model))
        return model.kept[function](*args)

    return call


def kept_on_disk(function: Callable[..., T]) -> Callable[..., T]:
    """`kept_by_model`, and for later processes too. The function must return plain data, as `cache/records.py` says."""
    named = inspect.unwrap(function)  # A decorator's closure has no digest.

    def recalled(model: Model, *args: Hashable) -> T:
        with staging():
            return cache.recall(compiler.key_of(named, model, args), lambda: function(model, *args))

    return kept_by_model(functools.wraps(function)(recalled))
