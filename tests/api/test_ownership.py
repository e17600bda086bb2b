"""Changing a NumPy array after a call changes neither that solve nor a later one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsqp
from jaxsqp.api import compiled as module
from jaxsqp.arrays import aligned_empty


def buffer(values):
    """An array that JAX would use in place."""
    values = np.asarray(values)
    array = aligned_empty(values.shape, values.dtype)
    array[...] = values
    return array


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
def test_a_cached_model_does_not_follow_the_array_that_it_was_traced_with(wrap):
    family = lambda index: wrap(lambda x: jnp.sum((x - jnp.arange(10.0)[index]) ** 2))
    index = buffer([1, 2, 3])
    jaxsqp.explain(family(index), np.zeros(3))
    index[:] = [7, 8, 9]
    assert_allclose(jaxsqp.minimize(family(np.array([1, 2, 3])), np.zeros(3), max_iter=17).x, [1, 2, 3])


def test_a_function_keeps_the_floats_that_it_first_read():
    goal, shift = buffer([1.0, 2.0]), buffer(1.0)
    fun = lambda x: jnp.sum((x - goal - shift) ** 2)
    rows = jaxsqp.batch(lambda row: row * goal + shift)
    jaxsqp.explain(fun, np.zeros(2))
    rows(np.ones(1))
    goal[:], shift[...] = 9, 9
    assert_allclose(jaxsqp.minimize(fun, np.zeros(2)).x, [2, 3])
    assert_allclose(rows(np.ones(64)), [[2, 3]] * 64)


@pytest.mark.parametrize("length", [2, 10_000])
def test_the_solver_is_given_no_array_of_the_callers(length, monkeypatch):
    """The solve may run after the call returns, so a shared array would be a race."""
    monkeypatch.setattr(module, "interruptible", lambda _, *inputs: (inputs, None))
    mine = []

    def own(values):
        mine.append(buffer(values))
        return mine[-1]

    pair = lambda value: own([value, value])
    inputs = jaxsqp.minimize(
        lambda x, data: x @ x + data.sum(),
        pair(0.0),
        (own(np.ones(length)),),
        eq=lambda x, data: x,
        bounds=(pair(-1.0), pair(1.0)),
        constraints=jaxsqp.LinearConstraint(own(np.eye(2)), pair(-1.0), pair(1.0)),
        tol=own(1e-6),
        scale=jaxsqp.Scale(pair(1.0), own(1.0)),
        warm_start=jaxsqp.WarmStart(
            jaxsqp.Multipliers(pair(1.0), None, pair(1.0), pair(0.0), pair(0.0)), own(np.eye(2))
        ),
    )
    assert not any(np.shares_memory(leaf, array) for leaf in jax.tree.leaves(inputs) for array in mine)


def test_multistart_keeps_its_own_starts():
    starts = np.array([-2.0, 2.0])
    found = jaxsqp.multistart(lambda x: (x**2 - 1) ** 2, starts)
    starts[:] = 0
    assert found.starts.tolist() == [-2, 2]
