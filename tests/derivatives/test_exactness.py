"""Sparse derivatives are those of the function as it is written: its indices, its dtypes, and its order of sums."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from bench.fuzz.derivatives import check
from jaxsqp import minimize
from jaxsqp.derivatives.elements.derivatives import Elements
from jaxsqp.derivatives.plan import Plan
from jaxsqp.expression.nodes import OPAQUE, GraphBuilder
from jaxsqp.frontend.traced import trace

EPOCH = 1.7e9


def overwritten(x, k):
    return lax.dynamic_update_slice(x, jnp.ones(2), (k,)) - 1


def test_an_update_at_an_unknown_place_keeps_the_other_entries():
    result = minimize(lambda x, k: jnp.sum(overwritten(x, k) ** 2), np.zeros(120), (3,))
    assert result.success
    assert_allclose(result.fun, 0, atol=1e-12)


@pytest.mark.parametrize("n", [24, 120])
def test_such_an_update_can_be_an_equality(n):
    result = minimize(lambda x, k: x @ x, np.zeros(n), (3,), eq=overwritten)
    assert result.success
    assert_allclose(result.x, ~np.isin(np.arange(n), [3, 4]), atol=1e-7)


def test_the_graph_keeps_no_view_of_its_callers_arrays():
    builder = GraphBuilder(3, np.dtype(float), 100)
    targets, sources, scales = builder.nodes((3,), OPAQUE), builder.x.copy(), np.full(3, 2.0)
    builder.link(targets, sources, scales)
    outputs = targets.copy()
    targets[:], sources[:], scales[:] = 0, 0, 0
    graph = builder.finish(outputs)
    edges = graph.edges_of(outputs)[0]
    assert (graph.sources[edges].tolist(), graph.scales[edges].tolist()) == ([0, 1, 2], [2, 2, 2])


def test_an_index_out_of_range_has_the_derivative_of_the_entry_that_it_reads():
    result = minimize(lambda x: jnp.sum((x[np.array([0, 1, 7])] - 1) ** 2), np.zeros(3))
    assert result.success
    assert_allclose(result.x, 1, atol=1e-8)


def test_single_variables_with_double_data():
    times = EPOCH + np.linspace(0.1, 0.9, 60)
    circles = lambda x, t0, t: (x[:60] + t0 - t) ** 2 + x[60:] ** 2 - 1
    result = minimize(lambda x, *_: x[60:].sum(), np.zeros(120, np.float32), (np.float64(EPOCH), times), ineq=circles)
    assert result.success
    assert_allclose(result.fun, -60, rtol=1e-4)
    assert_allclose(result.x[:60], times - EPOCH, atol=1e-3)


def counts(x, dtype, small, large):
    return jnp.where(x > 0, dtype(large), dtype(small))


def running_total(step):
    return lambda x, t: lax.scan(lambda total, row: (step(total, *row), None), 0.0, (x, t))[0] ** 2


# A function of (x, data), the dtype of x, and what is added to x and to the data.
MODELS = {
    "int8 sum": (lambda x, t: x * counts(x, np.int8, 1, 100).reshape(-1, 3).sum(1, np.int8).repeat(3), float, 0, 0),
    "uint8 difference": (lambda x, t: x * counts(x, np.uint8, 1, 9).at[::2].subtract(np.uint8(5)), float, 0, 0),
    "int32 past float32": (lambda x, t: x * (counts(x, np.int32, 2**24, 2**24 + 1) + -(2**24)), np.float32, 0, 0),
    "int64 past float64": (lambda x, t: x * (counts(x, np.int64, 2**53, 2**53 + 1) + -(2**53)), float, 0, 0),
    "boolean product": (lambda x, t: x * ((x > 0).reshape(-1, 2) @ np.ones((2, 2), bool)).ravel(), float, 0, 0),
    "double constants": (lambda x, t: (x + np.float64(EPOCH) - (EPOCH + np.arange(48) / 7)) ** 2, np.float32, 0, 0),
    "single inside double": (lambda x, t: ((x.astype("f") + t.astype("f")) - t.astype("f")) ** 2, float, 0, 1e5),
    "long sums": (lambda x, t: (0.3 * (x - t)).reshape(-1, 8).sum(1) ** 2, float, EPOCH, EPOCH),
    "sums of differences": (lambda x, t: (jnp.diff(x.reshape(-1, 8)) / 7).sum(1) ** 2, float, EPOCH, 0),
    "written out": (
        lambda x, t: sum(0.3 * (a - b) for a, b in zip(*(v.reshape(8, -1) for v in (x, t)), strict=True)) ** 2,
        float,
        EPOCH,
        EPOCH,
    ),
    "coefficients that cancel": (lambda x, t: (t * x - (t - 0.5) * x).reshape(-1, 8).sum(1) ** 2, float, 0, EPOCH),
    "running total": (running_total(lambda total, x, t: total + x - t), float, EPOCH, EPOCH),
    "running total of brackets": (running_total(lambda total, x, t: total + 0.3 * (x - t)), float, EPOCH, EPOCH),
}


@pytest.mark.parametrize("name", MODELS)
def test_elements_lose_no_digits(name):
    model, dtype, x_offset, data_offset = MODELS[name]
    generator = np.random.default_rng(0)
    x, t = (x_offset + generator.normal(size=48)).astype(dtype), data_offset + generator.normal(size=48)
    values = lambda x, t: jnp.ravel(model(x, t)).astype(dtype)
    function, constants = trace("eq", values, x, t)
    plan, weights = Plan(function).sparse, jnp.ones(function.outputs.size, dtype)
    assert isinstance(plan, Elements)

    @jax.jit
    def both(x, t):
        known = plan.coefficients([*constants, t], x.dtype)
        hessian = jax.hessian(lambda x: values(x, t).sum())(x)
        return (plan.jacobian(known, x), plan.hessian(known, x, weights)), (jax.jacfwd(values)(x, t), jnp.tril(hessian))

    for pattern, entries, expected in zip(plan.patterns, *both(x, t), strict=True):
        found = np.zeros(pattern.shape)
        found[pattern.rows, pattern.columns] = entries
        assert_allclose(found, expected, rtol=0, atol=100 * np.finfo(dtype).eps * np.abs(expected).max())


def test_random_programs_have_the_derivatives_of_jax():
    """`python -m bench.fuzz.derivatives` goes on from here."""
    ways = {way for seed in range(3) for way in check(seed)}
    assert ways == {"elements", "whole elements", "seed loops", "colouring", "sparse method", "dense method"}
