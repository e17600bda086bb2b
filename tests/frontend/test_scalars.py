"""A function of Python numbers computes in a solve what it computes when it is called directly."""

import functools
import itertools
import math
import numbers

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxsqp
from jaxsqp.frontend.staging import Source, stage
from jaxsqp.model.assembly import assemble


def by_type(k):
    return 1.0 if isinstance(k, numbers.Integral) else 2.0


def by_case(k):
    match k:
        case int():
            return 1.0
    return 2.0


WHOLE = (int, np.integer)


def over_several_lines(k):
    is_whole = isinstance(
        k,
        int,
    )
    return 1.0 if is_whole else 2.0


@functools.singledispatch
def by_dispatch(k):
    return 2.0


by_dispatch.register(int, lambda k: 1.0)


def insisting(a):
    assert isinstance(a, float)
    return a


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
    "a test over several lines": (over_several_lines, [3]),
    "types with another name": (lambda k: 1.0 if isinstance(k, WHOLE) else 2.0, [3]),
    "a test in a library": (by_dispatch, [3]),
    "a test for an array": (lambda a: 2.0 if hasattr(a, "shape") else a, [3.0]),
    "a test of a result": (lambda k: by_type(k + 1), [3]),
    "a test in a loop": (lambda k: lax.fori_loop(0, k, lambda _, c: c + by_type(k), 0.0), [3]),
    "a test in a branch": (lambda k: lax.cond(jnp.ones(()) > 0, lambda: k * by_type(k), lambda: 0.0), [3]),
    "a test that moves an index": (lambda k: jnp.arange(5.0)[k if isinstance(k, int) else k + 1], [2]),
    "a test that agrees at first": (lambda k: 1.0 * k if isinstance(k, int) else 1.0, [1, 3]),
    "a test of type and value": (lambda a: 5.0 if isinstance(a, float) and a == 0 else a, [0.0, 2.0]),
    "a test that raises": (insisting, [3.0]),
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


def test_new_floats_in_float32_trace_nothing():
    traces = []

    def fun(x, radius, decay):
        traces.append(None)
        return x[0] * radius**2 * (1 - decay) / (2 * radius)

    with jax.enable_x64(False):
        for args in np.random.default_rng(0).uniform(0.1, 0.99, (20, 2)).tolist():
            staged_value(fun, jnp.ones(1), *args)
    assert len(traces) == 2  # With the first floats traced, and with them constant.


def traced_positions(fun, *args):
    source = Source(fun, has_aux=False, constraints=(), callback=None)
    return stage(source, *jax.tree.flatten(jnp.ones(3)), args)[0].dynamic


TIMES = np.array([0.0, 0.5, 2.0])
CALLS = itertools.count()
TRACEABLE = {
    "arithmetic": lambda x, a, k: (1 - a) ** 2 * x / (a + k) + a // 2 + abs(a) % 3 + (a > 0) * x**a,
    "comparisons": lambda x, a, k: jnp.where((a < x) | (a == x) | (k >= x), a, x) + jnp.where(a > 1, x, 0),
    "arrays of numbers": lambda x, a, k: jnp.array([a, 2 * a, k]) * x + jnp.array([a, x[0], 1]) + jnp.full(3, a),
    "NumPy": lambda x, a, k: jnp.exp(-TIMES * a) * x + (TIMES * a).sum() + np.float64(2) * a,
    "functions": lambda x, a, k: jnp.clip(x, -a, a) + jnp.linspace(0, a, 3) + jax.nn.leaky_relu(x, a) + jnp.sin(a),
    "indices": lambda x, a, k: x[k] + x[k - 1] + jnp.outer(x, x)[:, k] + x.at[k].set(a) + x[k - 3],
    "scan": lambda x, a, k: lax.scan(lambda c, u: (a * c + u / a, c * k), a, x)[1],
    "count": lambda x, a, k: lax.fori_loop(0, k, lambda i, c: (1 - a) * c + x[i], x),
    "while": lambda x, a, k: lax.while_loop(lambda c: c[0] < 2 * a, lambda c: c + a, x),
    "branches": lambda x, a, k: lax.cond(a > 0, lambda: a * x, lambda: x) + lax.switch(k, [jnp.sin] * 3, x),
    "calls": lambda x, a, k: jax.jit(lambda y: 2 * a * y)(x) + jax.checkpoint(lambda y: y / a)(x),
    "gradient": lambda x, a, k: jax.grad(lambda y: jnp.sum(a**2 * y**3))(x),
    "linear solve": lambda x, a, k: jax.scipy.sparse.linalg.cg(lambda v: (1 + a) * v, x)[0],
    "random": lambda x, a, k: a * x * jax.random.normal(jax.random.key(k), (3,)),
    "methods of arrays": lambda x, a, k: a.astype(x.dtype) * x,
    "a test without effect": lambda x, a, k: x * (float(a) if isinstance(a, float) else a),
    "a function that differs from itself": lambda x, a, k: a * x + next(CALLS),
}


@pytest.mark.parametrize("name", TRACEABLE)
def test_numbers_stay_traced(name):
    assert traced_positions(lambda *given: TRACEABLE[name](*given).sum(), 0.3, 2) == (0, 1)


def test_only_the_number_that_is_tested_is_constant():
    fun = lambda x, a, b, c: a * c * x[0] * (b if isinstance(b, float) else 1.0)
    assert traced_positions(fun, 0.3, 0.4, 0.5) == (0, 2)
    both = lambda x, a, b: x[0] * (a if isinstance(a, float) and isinstance(b, float) else b)
    assert traced_positions(both, 0.3, 0.4) == ()


def test_a_float_that_goes_to_math_is_refused():
    with pytest.raises(TypeError, match="cannot trace"):
        traced_positions(lambda x, a: math.exp(a) * x[0], 0.3)


@pytest.mark.parametrize("is_closed_over", [False, True])
@pytest.mark.parametrize(("factor", "is_traced"), [(over_several_lines, False), (lambda k: 1 / (1 + k), True)])
def test_a_batch_sees_a_test_inside_its_solves(factor, is_traced, is_closed_over):
    fun = lambda x, target, k: (x - target * factor(k)) ** 2

    def state(target, k):
        x = jnp.zeros(1)
        if is_closed_over:
            return staged_value(lambda x: fun(x[0], target, k), x)
        return staged_value(lambda x, *args: fun(x[0], *args), x, target, k)

    seen = []
    batched = jaxsqp.batch(lambda target, k: seen.append(k) or state(target, k), (0, None))
    assert_allclose(batched(np.ones(1), 3), factor(3) ** 2)
    seen.clear()
    assert_allclose(batched(np.ones(1), 4), factor(4) ** 2)
    assert (not seen) == is_traced
