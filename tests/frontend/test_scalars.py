"""A function of Python numbers computes in a solve what it computes when it is called directly."""

import functools
import numbers

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxsqp
from jaxsqp.model.assembly import assemble


def by_type(k):
    return 1.0 if isinstance(k, numbers.Integral) else 2.0


def by_case(k):
    match k:
        case int():
            return 1.0
    return 2.0


CASES = {
    "negative power": (lambda k: 10**k, [2, -2]),
    "negative power of the argument": (lambda k: k**-2, [2]),
    "large power": (lambda k: 10**k / 10**20, [25]),
    "square": (lambda k: k**2 / 1e9, [3, 2**16, 2**32]),
    "product": (lambda k: k * k * k / 1e9, [3, 2**11, 2**22]),
    "sum": (lambda k: (k + k) / 1e9, [3, 2**30, 2**62]),
    "too large for any dtype": (lambda k: k / 1e30, [1, 10**30]),
    "shift": (lambda k: (1 << k) / 1e9, [3, 31, 70]),
    "floor and remainder": (lambda k: k // 3 + k % -4 + divmod(k, 5)[1] + (k >> 1), [7, -7]),
    "quotient": (lambda k: 1 / k, [3, -3]),
    "sum of comparisons": (lambda k: 1.0 * ((k > 0) + (k > 1)), [0, 1, 2]),
    "NumPy integers": (lambda k: (np.array([1, 2**20]) * k / 1e9)[1], [2, 2**20]),
    "NumPy powers": (lambda k: (np.array([2, 10]) ** k / 1e9)[1], [2, 12]),
    "in a loop": (lambda k: lax.fori_loop(0, 2, lambda _, c: c + 10**k, 0.0), [-2]),
    "in a while loop": (lambda k: lax.while_loop(lambda c: c < 1, lambda c: c + 1 + 10**k, 0.0), [-2]),
    "in a branch": (lambda k: lax.cond(jnp.ones(()) > 0, lambda: 1.0 * 10**k, lambda: 0.0), [-2]),
    "isinstance in a helper": (lambda k: by_type(k), [3]),
    "type": (lambda k: 1.0 if type(k) is int else 2.0, [3]),
    "match": (functools.partial(by_case), [3]),
    "NumPy scalar": (lambda k: k * k / 1e9, [np.int64(3), np.int64(2**20)]),
    "float that underflows": (lambda h: h**2 / 1e-68, [1e-34, 2e-34]),
    "float that overflows": (lambda mass: 1e-40 * mass, [1.0, 2e40]),
    "floats that cancel": (lambda t: t - 1e9, [0.0, 1e9 + 1]),
    "type of a float": (lambda a: 1.0 if isinstance(a, float) else 2.0, [3.0]),
}


def staged_value(fun, x, *args):
    model, _, _, parameters, _ = assemble(fun, x, args, None, None, None, (), False, None)
    return model.staged.objective(parameters.constants["fun"], x, parameters.args)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("name", CASES)
def test_numbers_keep_their_arithmetic(name, x64):
    factor, values = CASES[name]
    fun = lambda x, k: jnp.sum(x * factor(k))
    with jax.enable_x64(x64):
        x = jnp.ones(1)
        for k in values:
            assert_allclose(staged_value(fun, x, k), fun(x, k), rtol=1e-6)
            assert_allclose(jaxsqp.batch(fun, (0, None))(x[None], k)[0], fun(x, k), rtol=1e-6)


def test_an_integer_divided_by_zero_raises():
    with pytest.raises(ZeroDivisionError):
        staged_value(lambda x, k: x[0] * (5 // k), jnp.ones(1), 0)


def test_an_integer_power_has_finite_derivatives_at_zero():
    fun = lambda x, k: jnp.sum(x**k)
    assert jax.hessian(lambda x: staged_value(fun, x, 1))(jnp.zeros(1)) == 0


def ridge(x, k):
    return (x - 1) ** 2 + 10**k * x**2


def test_every_entry_point_solves_the_problem_that_was_written():
    solve = lambda x0, k: jaxsqp.minimize(ridge, x0, (k,)).x
    assert_allclose(solve(0.0, -2), 1 / 1.01)
    assert_allclose(jaxsqp.batch(solve, (0, None))(np.zeros(2), -2), 1 / 1.01)
    assert_allclose(jaxsqp.multistart(ridge, [0.0, 2.0], (-2,)).best.x, 1 / 1.01)


def test_an_integer_that_counts_or_indexes_compiles_once(compilations):
    table = jnp.arange(8.0)

    def fun(x, k, power):
        goal = table[k] + table[(k + 1) % 8] + table[k // 2] + lax.fori_loop(0, k, lambda _, c: c + 1, 0.0)
        return 10**power * (x - goal - k / 2) ** 2

    solve = lambda x0, k: jaxsqp.minimize(fun, x0, (k, -1)).x
    both = lambda k: [float(solve(0.0, k)), np.asarray(jaxsqp.batch(solve, (0, None))(np.zeros(1), k))[0]]
    both(1)
    compilations.clear()
    for k in (2, 5, 7):
        assert_allclose(both(k), 2.5 * k + (k + 1) % 8 + k // 2)
    assert not compilations


def test_ordinary_floats_in_float32_are_traced_once():
    traces = []

    def fun(x, radius, decay):
        traces.append(None)
        return x[0] * radius**2 * (1 - decay) / (2 * radius)

    with jax.enable_x64(False):
        for args in np.random.default_rng(0).uniform(0.1, 0.99, (20, 2)).tolist():
            staged_value(fun, jnp.ones(1), *args)
    assert len(traces) == 1
