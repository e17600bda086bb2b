"""A sparse solve on a GPU takes few steps in sequence, and gives the CPU's answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsqp
from jaxsqp.execution import layout
from jaxsqp.jaxpr.cores import many_cores
from jaxsqp.jaxpr.walk import inner_jaxprs, opened
from jaxsqp.linalg import ldl


def hanging(links, length=1.2, **options):
    def lengths(joints):
        points = jnp.vstack([jnp.zeros(2), joints, jnp.array([1.0, 0.0])])
        return jnp.sum((links * jnp.diff(points, axis=0)) ** 2, axis=1) - length**2

    along = np.arange(1, links) / links
    start = np.stack([along, along**2 - along], axis=1)
    return jaxsqp.minimize(lambda x: x[:, 1].mean(), start, ineq=lengths, method="interior-point", **options)


def trips(jaxpr):
    """Those of all its loops that must follow each other, by the longest branch."""

    def of(equation):
        assert equation.primitive.name != "while"
        longest = max(map(trips, inner_jaxprs(equation)), default=0)
        return equation.params["length"] * max(longest, 1) if equation.primitive.name == "scan" else longest

    return sum(map(of, opened(jaxpr).eqns))


def steps_of(function, *args):
    """Under `vmap`, each of the package's primitives becomes the loops that XLA gets."""
    return trips(jax.make_jaxpr(jax.vmap(function))(*jax.tree.map(lambda each: each[None], args)))


def test_a_chain_is_lowered_for_a_gpu_with_few_steps_in_sequence(monkeypatch):
    factorised, factor = {}, ldl.LDL.factor

    def spy(plan, *values):
        factorised[many_cores.value] = plan, [np.ones(each.shape) for each in values]
        return factor(plan, *values)

    def lowered(*args, body, **_):
        """Only the body matters, and lowering it would take seconds."""
        bodies.append(body)
        return [jnp.zeros(each.shape, each.dtype) for each in body.out_avals]

    bodies = []
    monkeypatch.setattr(ldl.LDL, "factor", spy)
    monkeypatch.setattr(layout, "_on_device", lowered)
    traced = jax.jit(lambda length: hanging(5000, length).x).trace(1.2)
    assert list(factorised) == [False]
    traced.lower(lowering_platforms=("cuda",))
    plan, values = factorised[True]
    assert len(bodies) == 1

    with many_cores(True):
        factors = jax.tree.map(lambda each: np.ones(each.shape), jax.eval_shape(lambda: factor(plan, *values)))
        assert steps_of(lambda *parts: factor(plan, *parts), *values) < 100
        assert steps_of(plan.solve, factors, np.ones(plan.size)) < 200
    # One core keeps the order of least fill.
    assert plan.fill <= 5.5 * 10_000


@pytest.mark.parametrize("size", [1000, 100_000])
def test_the_steps_of_a_chain_follow_the_logarithm_of_its_length(size):
    plan, values = ldl.LDL(size, np.arange(1, size), np.arange(size - 1)), (np.ones(size), np.ones(size - 1))
    with many_cores(True):
        factors = jax.tree.map(lambda each: np.ones(each.shape), jax.eval_shape(plan.factor, *values))
        assert steps_of(plan.factor, *values) <= 3 * np.log2(size)
        assert steps_of(plan.solve, factors, values[0]) <= 6 * np.log2(size)


def test_both_orders_give_one_solution():
    random = np.random.default_rng(0)
    rows = np.concatenate([np.arange(1, 400), np.arange(2, 400)])
    columns = np.concatenate([np.arange(399), np.arange(398)])
    plan, below, right = ldl.LDL(400, rows, columns), random.uniform(-1, 1, rows.size), random.normal(size=400)
    matrix = np.diag(diagonal := random.choice([-5.0, 5.0], 400))
    matrix[rows, columns] = matrix[columns, rows] = below

    def solve(diagonal):
        return plan.solve(plan.factor(diagonal, below), right)

    found = [jax.jit(layout.lay_out(solve, each, asks_for_cores=True))(diagonal) for each in ("kernel", "lockstep")]
    assert_allclose(found, [np.linalg.solve(matrix, right)] * 2, atol=1e-12)
