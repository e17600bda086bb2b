"""The recorder must give what JAX's own trace gives."""

import itertools
import operator

import jax
import numpy as np
import pytest
from jax.extend import core

import jaxsqp
from jaxsqp.solver import solve
from jaxsqp.tracing import calls, jnp, lax, quickly, shared, staged
from jaxsqp.tracing.recorder import NotRecordable, Recorded

X = np.array([1.5, -2.0, 0.25])


def recorded(function, *args):
    """Its jaxpr. An error of the recorder's is raised, where `quickly` would hand over to JAX."""
    jaxpr = jax.make_jaxpr(lambda *args: calls._recorded(function, *args)(*args))(*args)
    core.check_jaxpr(jaxpr.jaxpr)
    return jaxpr


def assert_same(function, *args):
    ours, theirs = recorded(function, *args), jax.make_jaxpr(function)(*args)
    assert ours.out_avals == theirs.out_avals
    both = jax.jit(lambda *flat: [core.jaxpr_as_fun(each)(*flat) for each in (ours, theirs)])
    for found, expected in zip(*both(*jax.tree.leaves(args)), strict=True):
        np.testing.assert_array_equal(found, expected)
        np.testing.assert_array_equal(np.signbit(found), np.signbit(expected))


@pytest.mark.parametrize("x64", [True, False])
def test_promotion_and_broadcasting_are_those_of_jax(x64):
    constants = [2, 0.1, True, np.float32(0.1), np.int32(3), X]
    operations = [operator.add, operator.truediv, operator.lt, jnp.maximum, lambda a, b: jnp.where(a > b, a, b)]

    def function(*arrays):
        pairs = [*itertools.product(arrays, (*arrays, *constants)), *itertools.product(constants, arrays)]
        return [operation(a, b) for a, b in pairs for operation in operations]

    args = X, np.ones((2, 1), np.float32), np.int32(2), 0.5, X > 0
    with jax.enable_x64(x64):
        assert recorded(function, *args).out_avals == jax.make_jaxpr(function)(*args).out_avals


def test_options_that_compare_equal_are_kept_apart():
    def function(x, n):
        fills = [jnp.full_like(x, value) for value in (0.0, -0.0)]
        powers = [n**2, n**2.0, x**3]
        parts = [x[1:], x[:1], x[None], x[-1], x[n], x[X > 0], jnp.zeros(np.int64(2)), x.astype(np.float32) * 0.1]
        return (
            *fills,
            *powers,
            *parts,
            x * 0.0,
            x * -0.0,
            1 - x,
            x - 1,
            jnp.append(x, 1),
            x @ x,
            (x[:, None] * x).sum(0),
        )

    assert_same(function, X, np.int32(1))


def test_a_product_follows_the_precision_that_is_set():
    for precision in ("highest", "default"):
        with jax.default_matmul_precision(precision):
            (ours,), (theirs,) = (
                trace.eqns for trace in (recorded(operator.matmul, X, X), jax.make_jaxpr(jnp.dot)(X, X))
            )
        assert ours.params["precision"] == theirs.params["precision"]


def test_loops_and_branches_agree_with_those_of_jax():
    def function(x, n):
        def step(carry):
            count, a, b, fixed = carry
            # `X` is reached both as an operand and as a constant, and one result is only handed on.
            a, same = lax.cond(a.sum() > 0, lambda a, c: (a - c * X, b), lambda a, c: (a + fixed, b), a, X)
            return count + 1, same, lax.switch(count - 1, [lambda: a, lambda: x, lambda: 2 * b]), fixed

        carried = lax.while_loop(lambda carry: carry[0] < n, step, (np.int32(0), x, -x, x * x))
        promoted = lax.while_loop(lambda total: total < 9, lambda total: total + x[0], 0)
        return carried, promoted, lax.scan(lambda total, entry: (total + entry * n, total), 0.0, x)

    assert_same(function, X, np.int32(6))


def test_derivatives_that_are_taken_within_use_custom_rules():
    clipped = jax.custom_vjp(jnp.sin)
    clipped.defvjp(lambda x: (clipped(x), None), lambda _, g: (7 * g,))

    def model(x):
        return jnp.sum(clipped(x) * jax.nn.relu(x) + jax.checkpoint(jnp.cos)(x))

    assert_same(lambda x: (model(x), jax.grad(model)(x), jax.vmap(model)(x[None])), X)


def test_effects_keep_their_order():
    seen = []

    def function(x):
        def step(k):
            lax.cond(k != 1, lambda: jax.debug.callback(lambda k: seen.append(int(k)), k, ordered=True), lambda: None)
            return k + 1

        return lax.while_loop(lambda k: k < x[0] + 2, step, np.int32(0))

    jax.jit(core.jaxpr_as_fun(recorded(function, X)))(X)
    jax.effects_barrier()
    assert seen == [0, 2, 3]


def test_jax_traces_what_the_recorder_cannot():
    def function(x):
        total = jax.new_ref(x)
        total[0] += 1
        return total[...]

    with pytest.raises(NotRecordable):
        recorded(function, X)
    np.testing.assert_array_equal(jax.jit(lambda x: quickly(function, x))(X), X + np.array([1, 0, 0]))


def test_a_fault_gets_the_message_of_jax():
    with pytest.raises(TypeError, match="carry input and carry output must have equal types"):
        jax.make_jaxpr(lambda x: quickly(lambda x: lax.while_loop(lambda x: x[0] > 0, lambda x: x[1:], x), x))(X)


def test_a_staged_or_shared_function_is_traced_once_for_its_types_and_options():
    traces = []

    @shared
    def scaled(x, factor):
        traces.append((type(x), factor))
        return factor * x

    def function(x):
        call, shape = staged(lambda x: traces.append("staged") or scaled(x, 2), x)
        return call(call(x)), scaled(x, 2), scaled(x, 3), jnp.zeros_like(shape)

    recorded(function, X)
    assert traces == ["staged", (Recorded, 2), (Recorded, 3)]


@pytest.mark.parametrize("method", ["sqp", "interior-point"])
def test_the_recorder_takes_a_whole_solver(method, monkeypatch):
    """Were it to fail, every answer would still be right, and only the first solve slower."""
    recordings, failures, usual = [], [], calls._recorded

    def watched(*args):
        try:
            recordings.append(usual(*args))
        except Exception as error:
            failures.append(error)
            raise
        return recordings[-1]

    monkeypatch.setattr(calls, "_recorded", watched)
    rounds, usual_round = [], solve._round
    monkeypatch.setattr(solve, "_round", lambda *args: rounds.append(None) or usual_round(*args))
    options = {"eq": lambda x: x @ x - 1.75, "bounds": (-2, 2), "method": method}
    jax.eval_shape(lambda x: jaxsqp.minimize(lambda x: x[0] * x[1] * x[2], x, **options).x, X)
    assert recordings and not failures
    assert len(rounds) == 1
