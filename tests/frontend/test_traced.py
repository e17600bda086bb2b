"""Models that JAX can differentiate in one mode only, and when two traces count as the same."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxsqp
from jaxsqp.frontend.traced import trace


def forward_square(x):
    return lax.while_loop(lambda carry: carry[0] < 2, lambda carry: (carry[0] + 1, carry[1] * x), (0, x**0))[1]


@jax.custom_vjp
def reverse_square(x):
    return x**2


reverse_square.defvjp(lambda x: (x**2, x), lambda x, g: (2 * x * g,))


@jax.custom_vjp
def square_on_host(x):
    return jax.pure_callback(np.square, x, x)


square_on_host.defvjp(
    lambda x: (square_on_host(x), x), lambda x, g: (jax.pure_callback(lambda v: 2 * np.asarray(v), x, x) * g,)
)


@pytest.mark.parametrize(
    ("in_objective", "in_constraint", "hessian"),
    [
        (forward_square, reverse_square, "exact"),
        (reverse_square, forward_square, "exact"),
        (square_on_host, square_on_host, "bfgs"),
    ],
)
def test_each_function_is_differentiated_in_a_mode_that_it_allows(in_objective, in_constraint, hessian):
    result = jaxsqp.minimize(
        lambda x: in_objective(x - np.array([3.0, 4.0])).sum(),
        [1.0, 0.5],
        ineq=lambda x: in_constraint(x).sum() - 1,
        method=jaxsqp.SQP(hessian=hessian),
    )
    assert result.success
    np.testing.assert_allclose([*result.x, result.multipliers.ineq], [0.6, 0.8, 4], atol=1e-6)


def traced(function):
    return trace("fun", function, np.ones(3))[0]


def with_slope(slope):
    function = jax.custom_jvp(jnp.sin)
    function.defjvp(lambda primals, tangents: (jnp.sin(*primals), slope * tangents[0]))
    return function


@pytest.mark.parametrize(
    "family",
    [
        lambda k: lambda x: x * float(k),
        lambda k: lambda x: x**k,
        lambda k: lambda x: x[np.array([0, k])],
        lambda k: lambda x: x[k] - x[0],
        lambda k: lambda x: lax.fori_loop(0, 2, lambda _, v: v * k, x),
        lambda k: jax.jit(lambda x: x * np.full(3, float(k))),
        lambda k: lambda x: {str(k): x},
        lambda k: lambda x: jax.pure_callback(lambda v: v * k, x, x),
        lambda k: lambda x: x * jax.random.normal(KEYS[k]),
        with_slope,
    ],
)
def test_functions_that_differ_are_never_taken_for_each_other(family):
    assert traced(family(1)) != traced(family(2))


KEYS = list(jax.random.split(jax.random.key(0), 3))


def test_closures_over_different_arrays_are_one_function():
    family = lambda data: lambda x: lax.scan(lambda c, e: (c * e, c), x @ data, jnp.where(x > 0, data, 0))[0]
    assert traced(family(np.ones(3))) == traced(family(jnp.arange(3.0)))
