"""Loops that recur are compiled once, and marked branches by themselves, with no change in any result."""

import concurrent.futures
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxsqp
from jaxsqp import compiler, compiling, control
from jaxsqp.arrays import once, rarely, when
from jaxsqp.compiler import LaneSettings, linking, machine, outlining, program, runtime
from jaxsqp.tracing import subroutine

ONE_ROW = LaneSettings(1, 4, 4)
X = np.linspace(-1, 2, 203)
# A new number in each program keeps its code from being found in memory.
NUMBERS = itertools.count(54321)


def assembly(function, *args):
    return program.build(jax.make_jaxpr(function)(*args), (), ONE_ROW, in_process=True).assembly


def natively(function, *args, brief=True):
    kernel = compiler.kernel(jax.make_jaxpr(function)(*args), (), ONE_ROW)
    return jax.jit(lambda *args: kernel(*args, brief=brief))


@pytest.fixture
def linked(monkeypatch):
    """The stages that have been compiled."""
    found, make = [], linking._object_code
    monkeypatch.setattr(linking, "_object_code", lambda stage: found.append(stage) or make(stage))
    return found


def normalised(x, shift, power=2):
    moved = jnp.tanh(x - shift)
    return moved / jnp.sum(moved**power)


def test_a_recurring_nest_is_compiled_once_and_gives_the_same_bits(monkeypatch):
    def function(x):
        for k in range(4):
            x = normalised(x, x[k])
        # These differ from the others only in a power, a constant, a length or a dtype.
        return normalised(x, x[0], 4), normalised(x, 0.5), normalised(x[1:], x[0]), normalised(x.astype("f"), 0.25)

    text, found = assembly(function, X).text, natively(function, X)(X)
    monkeypatch.setattr(outlining, "shared_nests", lambda functions: {})
    assert "@jaxsqp.nest" in text and len(text) < 0.8 * len(assembly(function, X).text)
    jax.tree.map(np.testing.assert_array_equal, found, natively(function, X)(X))


@subroutine
def long(x):
    for k in range(40):
        x = jnp.sin(x) + k if k == 0 else x * 0.5 + k
    return x


def branching(kind, number):
    """Its branch reads an input, a buffer and scalars, calls what the rest calls too, and has results of each kind."""

    def function(x, limit):
        y = long(x + number)

        def change(old):
            count = lax.while_loop(lambda count: count < limit, lambda count: count + 2, old[2])
            z = long(normalised(old[0] + x, old[1])) + jnp.cos(x)
            return z, z[3], count, z[0] > 0, old[4], jnp.float64(7)

        return kind(limit > 0, change, (y, y.sum(), limit - 3, limit < -5, x[1], x[2]))

    return function


@pytest.mark.parametrize("brief", [True, False])
def test_a_rare_stage_is_compiled_when_it_is_first_reached(linked, brief):
    number = next(NUMBERS)
    assert assembly(branching(rarely, number), X, 1).exports
    with compiling.waiting(True):
        function = natively(branching(rarely, number), X, 1, brief=brief)
    expected = natively(branching(when, number), X, 1)
    jax.tree.map(np.testing.assert_array_equal, function(X, -1), expected(X, -1))
    assert not linked
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda limit: jax.device_get(function(X, limit)), range(1, 9)))
    jax.tree.map(np.testing.assert_array_equal, found, [expected(X, limit) for limit in range(1, 9)])
    assert len(linked) == 1


def test_programs_that_differ_only_in_a_stage_are_told_apart():
    def function(number):
        return lambda x: rarely(x[0] < 0, lambda x: jnp.sin(jnp.cos(jnp.exp(x))) * (x > number), x)

    first, second = (natively(function(number), X) for number in (0.25, 0.75))
    assert np.count_nonzero(first(X)[0]) == np.sum(X > 0.25) and np.count_nonzero(second(X)[0]) == np.sum(X > 0.75)


def test_code_that_is_loaded_again_has_its_stages(linked):
    with compiling.waiting(True):
        kernel = compiler.kernel(jax.make_jaxpr(branching(rarely, next(NUMBERS)))(X, 1), (), ONE_ROW)
    runtime._loader()._unload(kernel.package.key)
    jax.block_until_ready(jax.jit(kernel)(X, -1))
    assert len(linked) == 1


def test_a_stage_that_fails_to_compile_raises_and_may_be_tried_again(monkeypatch):
    with compiling.waiting(True):
        function = natively(branching(rarely, next(NUMBERS)), X, 1)
    with monkeypatch.context() as patch:
        patch.setattr(machine, "object_code", lambda *_, **__: 1 / 0)
        with pytest.raises(Exception, match=r"compiling a stage.*ZeroDivisionError"):
            jax.block_until_ready(function(X, 1))
    assert function(X, 1)[5] == 7


def test_only_a_long_branch_that_runs_once_is_compiled_in_haste(monkeypatch, linked):
    number = next(NUMBERS)
    assert not assembly(branching(once, number), X, 1).stages
    monkeypatch.setattr(outlining, "LEAST_HASTY_STAGE", 10)
    found, expected = (natively(branching(kind, number), X, 1)(X, 4) for kind in (once, when))
    jax.tree.map(np.testing.assert_array_equal, found, expected)
    assert [stage.is_hasty for stage in linked] == [True]


def test_a_branch_that_calls_python_is_no_stage():
    def function(x):
        return rarely(x[0] < 0, lambda x: jax.pure_callback(np.negative, x, jnp.sin(jnp.cos(jnp.exp(x)))), x)

    assert not assembly(function, X).stages


def test_a_plain_call_compiles_what_it_reaches_and_jit_compiles_the_rest(level_zero, linked):
    def solve(radius):
        return jaxsqp.minimize(lambda x, r: x @ x, np.ones(3), (radius,), ineq=lambda x, r: [x @ x - r, 3 - x.sum()])

    assert solve(np.float64(4)).success and not linked
    infeasible = solve(np.float64(1))
    reached = len(linked)
    jitted = jax.jit(solve).lower(np.float64(1)).compile()
    assert infeasible.status == jaxsqp.Status.INFEASIBLE and 0 < reached < len(linked)
    jax.tree.map(np.testing.assert_array_equal, jitted(np.float64(1)), infeasible)


def test_a_controller_leaves_nothing_to_compile(level_zero):
    """An integer in `args` keeps its step from being jitted."""
    problem = control.Problem(lambda x, u, n: x + u, lambda x, u, n: n * x**2 + u**2, 3, control=0.0)
    controller, before = control.Controller(problem), set(runtime._loader().loaded)
    controller.step(controller.init(1.0, (2,)), 1.0, (2,))
    programs = [code for key, code in runtime._loader().loaded.items() if key not in before and code._stages]
    assert programs and all(len(code._loaded) == len(code._stages) for code in programs)
