"""Reverse mode from recorded rules gives what `jax.vjp` gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxsqp.derivatives.reverse import Reverse
from jaxsqp.tracing import calls
from jaxsqp.tracing.recorder import current

X, DATA = np.array([0.0, 0.7, -1.2, 2.0]), np.array([3.0, -1.0, 0.5, 0.25])


def repeats(x, data):
    for k in range(12):
        x = jnp.sin(x) * data + x * x**2 + k * x**3 / 50
        x = x / 8
    return [x]


def calls_and_loops(x, data):
    last, rows = lax.scan(lambda total, entry: (jnp.cos(total) * entry, total), x[1], x * data)
    chosen = lax.cond(x[1] > 0, lambda: jnp.cross(x[:3], data[1:]), lambda: x[1:])
    return [last, jnp.sort(x * data)[jnp.argmax(x)], chosen, jnp.linalg.solve(jnp.outer(x, x) + jnp.eye(4), rows)]


def other_types(x, data):
    return [jnp.abs(jnp.exp(1j * x) * data + x), (x.astype(np.float32) * 2).astype(x.dtype), x, x, data, jnp.float64(1)]


def infinite_slopes(x, data):
    """The root's slope is infinite at x₀ = 0, and a zero for its cotangent would make that NaN."""
    root, square = jax.jit(lambda x: (jnp.sqrt(jnp.abs(x)), x * x))(x)
    return [lax.stop_gradient(root) * square, jnp.floor(jnp.sqrt(x[0])) * x]


def constant(x, data):
    return [data * jnp.sign(x)]


@pytest.mark.parametrize("function", [repeats, calls_and_loops, other_types, infinite_slopes, constant])
def test_it_agrees_with_jax(function):
    jaxpr, generator = jax.make_jaxpr(function)(X, DATA), np.random.default_rng(0)
    weights = [generator.normal(size=aval.shape) for aval in jaxpr.out_avals]
    reverse = Reverse(jaxpr, 0)

    def ours(x, data, weights):
        found = reverse.pull_back(current(), [x, data], weights)
        return jnp.zeros_like(x) if found is None else found

    def both(*args):
        return calls._recorded(ours, *args)(*args), jax.vjp(lambda x: function(x, args[1]), args[0])[1](args[2])[0]

    found, expected = jax.jit(both)(X, DATA, [np.asarray(each) for each in weights])
    np.testing.assert_allclose(found, expected, rtol=1e-13, equal_nan=False)
    assert reverse.pays == (function is repeats)
