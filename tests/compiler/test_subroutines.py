"""A marked function is compiled once for all its call sites."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxsqp
from bench.fuzz.compare import ROWS, SETTINGS, check, natively
from jaxsqp import compiler
from jaxsqp.compiler import LaneSettings, program, verifier
from jaxsqp.compiler.ir import Call
from jaxsqp.compiler.rules import subroutines
from jaxsqp.tracing import subroutine

ONE_ROW = LaneSettings(1, 4, 4)
X = np.arange(20.0)


def long(x):
    for k in range(subroutines.LEAST_EQUATIONS // 2):
        x = x * x + k
    return x


def definitions_and_calls(function, *args, settings=ONE_ROW):
    text = program.build(jax.make_jaxpr(function)(*args), (), settings).assembly.text
    return text.count("define internal ptr @jaxsqp.subroutine"), text.count("call ptr @jaxsqp.subroutine")


def thrice(function):
    return lambda x: function(function(function(x + 1)))


def test_a_long_marked_function_is_compiled_once():
    assert definitions_and_calls(thrice(subroutine(long)), X) == (1, 3)


def test_what_is_written_out():
    for function, x in [(jax.jit(long), X), (subroutine(jnp.sin), X), (subroutine(long), X[:3])]:
        assert definitions_and_calls(thrice(function), x) == (0, 0)
    assert definitions_and_calls(thrice(subroutine(long)), X, settings=LaneSettings(4, 1, 4)) == (0, 0)


def test_a_call_that_nothing_needs_is_dropped():
    function = lambda x: lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, subroutine(long)(c[1])), (x[0], x))[0]
    assert definitions_and_calls(function, X) == (0, 0)


def test_calls_agree_with_xla_however_their_arguments_lie(monkeypatch):
    monkeypatch.setattr(subroutines, "LEAST_EQUATIONS", 0)
    monkeypatch.setattr(subroutines, "LEAST_SCALAR_EQUATIONS", 0)
    inner = subroutine(lambda a: jnp.sort(a, axis=1))

    @subroutine
    def outer(a, b, scale):
        return inner(a * scale + b) @ inner(b).T, b, a.sum() > 0, jnp.ones(7), a[:0]

    def function(x, y):
        def step(_, pair):
            return jnp.clip(outer(*pair, x[0, 0])[0], -9, 9), outer(pair[1], pair[0], 2.0)[1]

        constants = [np.arange(25.0).reshape(5, 5), -np.arange(25.0).reshape(5, 5)]
        others = [x, y.T, (x + y).T, jnp.broadcast_to(y[1], (5, 5)), x[::-1], *constants]
        return [outer(x, other, 3.0) for other in others], lax.fori_loop(0, y[0, 0].astype(int) % 3, step, (x, y))

    args = np.random.default_rng(0).integers(-4, 5, (2, ROWS, 5, 5)).astype(float)
    check(lambda *args: jax.tree.leaves(function(*args)), args, settings=[SETTINGS[2], SETTINGS[7]], checked=[ONE_ROW])


def test_a_subroutine_may_call_python(monkeypatch):
    monkeypatch.setattr(subroutines, "LEAST_EQUATIONS", 0)
    seen = []

    def doubled(x):
        if x[0] > 100:
            raise ValueError("too large")
        return 2 * x

    @subroutine
    def inner(x):
        jax.debug.callback(lambda first: seen.append(float(first)), x[0])
        return jax.pure_callback(doubled, x, x + 1)

    outer = subroutine(lambda x: inner(3 * x) - x)

    def function(x):
        outer(-x - 1)  # Only its effect is needed.
        return [jax.pure_callback(doubled, x, outer(outer(x + 1)))]

    assert definitions_and_calls(function, X) == (2, 4)
    np.testing.assert_array_equal(natively(function, [X[None]], ONE_ROW)[0][0], 2 * (5 * (5 * (X + 1) + 2) + 2))
    assert seen == [-3, 3, 21]
    with pytest.raises(Exception, match="too large"):
        natively(function, [X[None] + 50], ONE_ROW)


def test_a_listing_shows_each_subroutine_once():
    text = compiler.listing(jax.make_jaxpr(thrice(subroutine(long)))(X), settings=ONE_ROW)
    assert len(re.findall(r"\(b\d+, b\d+\) = subroutine0\(b\d+\)", text)) == 3
    assert text.count("subroutine0:\n    b0: float64[20], argument 0\n") == 1


def test_the_verifier_finds_a_call_that_does_not_fit():
    *_, (_, function) = program.stages(jax.make_jaxpr(subroutine(long))(X), (), ONE_ROW)
    (call,) = (item for item in function.body.walk() if isinstance(item, Call))
    call.reads = ()
    with pytest.raises(verifier.Malformed, match="not those that its subroutine takes"):
        verifier.verify(function, "plan")


def test_a_solver_holds_one_copy_of_a_long_model():
    """The constant is in the model's values alone, and in no derivative."""

    def solve(x):
        return jaxsqp.minimize(lambda x: jnp.sum(long(x)) + 0.8125, x, method="sqp").x

    text = compiler.listing(jax.make_jaxpr(solve)(X), after="prune", settings=ONE_ROW)
    assert text.count("0.8125") == 1
