"""A solve can be exported, saved and loaded, and lowers for a GPU at full precision."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export, lax
from numpy.testing import assert_allclose, assert_array_equal

import jaxsqp
from jaxsqp.execution.layout import lay_out

GOALS = np.random.default_rng(0).normal(size=(5, 2)) + 3


def nearest(goal, **options):
    fun, disc = lambda x: jnp.sum((x - goal) ** 2), lambda x: {"disc": x @ x - 1}
    return jaxsqp.minimize(fun, jnp.zeros(2), ineq=disc, **options)


def reloaded(function, *inputs, **options):
    return export.deserialize(export.export(jax.jit(function), **options)(*inputs).serialize())


def any_batch(shape="rows, 2"):
    return jax.ShapeDtypeStruct(export.symbolic_shape(shape), float)


def test_a_saved_function_takes_a_warm_start_and_data_of_any_length_and_gives_a_result_and_a_gradient(unfused_jit):
    """The point of the disc that is nearest to all the goals is the one nearest to their mean."""

    def first_entry(goals, warm_start):
        fun, disc = lambda x, goals: jnp.sum((x - goals) ** 2), lambda x, _: {"disc": x @ x - 1}
        result = jaxsqp.minimize(
            fun, np.zeros(2), (goals,), ineq=disc, warm_start=warm_start, history=True, max_iter=30
        )
        return result.x[0], result

    solve = jax.value_and_grad(first_entry, has_aux=True)
    cold = jax.tree.map(lambda leaf: np.zeros(leaf.shape), jax.eval_shape(nearest, GOALS[0]).warm_start)
    (value, result), gradient = unfused_jit(reloaded(solve, any_batch(), cold).call)(GOALS, cold)
    assert jax.tree.structure(result) == jax.tree.structure(jax.eval_shape(first_entry, GOALS, cold)[1])
    assert result.success and isinstance(result.message, str)
    distance = np.linalg.norm(GOALS.mean(axis=0))
    direction = GOALS.mean(axis=0) / distance
    assert_allclose([value, *result.x], [direction[0], *direction])
    assert_allclose(gradient, np.tile(([1, 0] - direction[0] * direction) / distance / len(GOALS), (len(GOALS), 1)))


def test_the_batch_size_may_be_symbolic_and_multistart_exports_with_it(unfused_jit):
    """`tests/methods/test_properties.py` runs such a batch in lockstep."""
    search = reloaded(lambda starts: jaxsqp.multistart(lambda x: jnp.sum((x**2 - 1) ** 2), starts), any_batch())
    signs = np.array([[1, 1], [-1, 1], [1, -1], [-1, -1], [-1, 1]])
    found = jax.device_get(unfused_jit(search.call)(signs * GOALS))
    assert found.counts.sum() == 5
    assert_allclose(found.runs.x, signs, atol=1e-7)


@pytest.mark.parametrize("layout", ["auto", "lockstep"])
def test_one_saved_batch_serves_several_sizes(layout):
    """XLA compiles each size anew, so a short loop stands for the solve."""
    halve = lambda value: lax.while_loop(lambda value: value > 1, lambda value: value / 2, value)
    saved = reloaded(jaxsqp.batch(lay_out(halve, layout)), any_batch("rows"))
    values, halved = np.array([6.0, 0.5, 2, 40, 7]), np.array([0.75, 0.5, 1, 0.625, 0.875])
    for rows in (1, 5):
        assert_array_equal(saved.call(values[:rows]), halved[:rows])


def test_derivatives_export_with_a_symbolic_size_for_any_platform():
    gradient = jax.vmap(jax.grad(lambda goal: nearest(goal, failed_derivative="zero").x[0]))
    assert reloaded(jax.vmap(gradient), any_batch("a, b, 2"), platforms=["cpu", "cuda"]).out_avals[0].ndim == 3


def test_the_number_of_variables_may_not_be_symbolic():
    with pytest.raises(ValueError, match="x0 has the symbolic size"):
        reloaded(lambda x0: jaxsqp.minimize(jnp.sum, x0), any_batch())


@jax.custom_jvp
def gram(x):
    return x.T @ x


gram.defjvp(lambda x, dx: (gram(*x), dx[0].T @ x[0] + x[0].T @ dx[0]))


@pytest.mark.parametrize("differentiate", [lambda f: f, jax.grad], ids=["solve", "gradient"])
def test_no_product_is_left_at_a_gpus_default_precision(differentiate):
    def fun(x, a):
        smoothed = jnp.convolve(x.ravel(), a[0])
        return jnp.sum(jax.jit(jnp.matmul)(a, x) ** 2) + lax.fori_loop(0, 2, lambda _, c: c @ x, a).sum() + smoothed[3]

    solve = lambda a: jaxsqp.minimize(fun, jnp.eye(3, dtype="f4"), (a,), eq=lambda x, a: gram(x)[0] - a[0]).x.sum()
    text = jax.jit(differentiate(solve)).trace(np.eye(3, dtype="f4")).lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert products and not [line for line in products if "HIGHEST" not in line]


def test_a_setting_that_changes_a_trace_is_not_hidden_by_the_cache():
    fun = lambda x: jnp.sum((x[None] * jnp.ones((2, 2)) - x) ** 2 + x @ x)
    traced = lambda: str(jax.make_jaxpr(lambda: jaxsqp.minimize(fun, np.ones(2)).x)())
    assert not re.search(r"Precision\.HIGH\b", traced())
    with jax.default_matmul_precision("tensorfloat32"):
        assert re.search(r"Precision\.HIGH\b", traced())
    with jax.numpy_rank_promotion("raise"), pytest.raises(ValueError, match="rank_promotion"):
        traced()
