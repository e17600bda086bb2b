"""What is read from a function's outline: which outputs have a derivative, and which kinks it passes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxsqp.expression.dependence import depends, with_derivative
from jaxsqp.expression.expression import Expression
from jaxsqp.expression.outline import outline_of
from jaxsqp.frontend.traced import trace

X = np.array([0.5, -2.0, 3.0])


def expression_of(function):
    return Expression(trace("fun", function, X)[0])


def counted_in_a_loop(x):
    return lax.scan(lambda carry, entry: ((carry[0] + (entry > 0), carry[1] + entry), None), (0.0, 0.0), x)[0]


def test_the_outline_and_the_graph_agree_on_what_has_a_derivative():
    def values(x):
        flat = [jnp.sum(x > 0) * 1.0, jnp.floor(x[0]) ** 2, lax.stop_gradient(x[1]), 4.0]
        branch = lax.cond(x[0] > 0, lambda: (1.0, x[1]), lambda: (2.0, 0.0))
        return 2 * jnp.stack([*flat, x[0] * jnp.sign(x[1]), jax.nn.softplus(x[2]), *counted_in_a_loop(x), *branch]) + 1

    expression, expected = expression_of(values), [0, 0, 0, 0, 1, 1, 0, 1, 0, 1]
    graph = expression.graph_and_tape()[0]
    assert (~expression.without_derivative).tolist() == with_derivative(graph)[graph.outputs].tolist() == expected


def test_a_result_depends_on_what_chooses_its_branch():
    masks = depends(lambda u: (lax.cond(u[0] > 0, lambda: 1.0, lambda: 2.0), jnp.append(jax.nn.softplus(u), 1)), X)
    assert [mask.tolist() for mask in masks] == [True, [True, True, True, False]]


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda x: jnp.abs(x).max() + jnp.linalg.norm(x), ["abs", "max", "norm"]),
        (lambda x: jax.nn.relu(x).sum(), ["max"]),
        (lambda x: jax.nn.softplus(x).sum() + jax.nn.softmax(x)[0], []),
        (lambda x: x[0] * (jnp.abs(x[1]) > 1) + jnp.abs(jnp.floor(x[2])), []),
        (lambda x: jnp.append(jnp.abs(x), x)[3:].sum(), []),
    ],
)
def test_only_kinks_on_the_path_of_the_derivative_count(function, words):
    assert [kink.word for kink in expression_of(function).kinks] == words


def test_the_gaps_are_those_of_the_kinks():
    expression = expression_of(lambda x: jnp.floor(jnp.abs(x[0])) + jax.nn.relu(x - 1).sum() + jnp.abs(2 * x[1]))
    gaps = jax.jit(lambda x: expression.kink_gaps([], x, []))(X)
    assert [gap.tolist() for gap in gaps] == [(X - 1).tolist(), -4]


def test_its_size_does_not_follow_the_data():
    def nodes(size):
        values = lambda x, t: jnp.concatenate([jnp.abs(x[0] * t), t, jnp.floor(t * x[1])]) * x[2]
        return outline_of(jax.make_jaxpr(values)(X, np.ones(size)), [True, False]).graph.kinds.size

    assert nodes(10) == nodes(100_000) < 20
