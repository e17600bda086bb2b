"""A model keeps its graphs, its plan and its solvers, and they go when it does."""

import gc
import weakref

import jax.numpy as jnp
import numpy as np

from jaxsqp.expression import expression
from jaxsqp.model.assembly import assemble
from jaxsqp.model.cache import model_of
from jaxsqp.solver.choice import choose_method


def model_with(bounds, n):
    fun, eq = lambda x: jnp.sum(x[1:] ** 3 * x[:-1]), lambda x: x[::2] - jnp.sin(x[1::2])
    return assemble(fun, np.ones(n), (), eq, None, bounds, (), False, None).model


def test_each_function_is_followed_once_and_only_if_that_is_needed(monkeypatch):
    followed, follow = [], expression.graph_of
    monkeypatch.setattr(expression, "graph_of", lambda *args: (followed.append(args), follow(*args))[1])
    small = model_with(None, 10)
    assert not small.plan.colourings and not small.plan[small.staged.objective].expression.kinks and not followed
    for bounds in None, (0, 2), None:
        model = model_with(bounds, 304)
        assert choose_method("auto", model).method.needs_sparse and model.plan.colourings
        assert not model.plan.structure.is_quadratic
    assert len(followed) == 2


def test_all_that_is_made_from_a_model_goes_with_it():
    model = model_with(None, 306)
    kept = [model, model.plan.structure, model.plan[model.staged.objective], choose_method("auto", model).method]
    references = list(map(weakref.ref, kept))
    del model, kept
    gc.collect()
    assert all(reference() is not None for reference in references)
    model_of.cache_clear()
    gc.collect()
    assert all(reference() is None for reference in references)
