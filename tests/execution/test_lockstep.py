import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.custom_batching import custom_vmap

import jaxsqp
from jaxsqp.execution.layout import lay_out
from jaxsqp.execution.lockstep import machine as lockstep
from jaxsqp.methods import METHODS

NUMBERS = np.random.default_rng(0).integers(1, 60, 48)


def collatz(number, weights, report=lambda _: None):
    """Loops in branches in a loop, with a loop in a loop's test, a call used twice, and a swapped carry."""

    @jax.jit
    def halved(value):
        return lax.while_loop(lambda v: v % 2 == 0, lambda v: v // 2, value)

    def step(carry):
        value, a, b = carry
        report(value)
        branches = [halved, lambda v: halved(3 * v + 1), lambda v: v]
        return lax.switch(value % 2, branches, value), b + weights * value, a

    _, a, b = lax.while_loop(lambda carry: halved(carry[0]) > 1, step, (number, weights, jnp.zeros(3)))
    return {"a": a, "b": lax.scan(lambda c, w: (c * w, c), b.sum(), weights)[1], "number": number, "one": 1.0}


def all_lanes(record):
    """A function that shows `record` its arguments in every lane, masked or not, and returns zero."""
    spy = custom_vmap(lambda *values: jnp.zeros(()))

    @spy.def_vmap
    def _(size, batched, *values):
        pairs = zip(values, batched, strict=True)
        jax.debug.callback(record, *(v if has else jnp.broadcast_to(v, (size, *v.shape)) for v, has in pairs))
        return jnp.zeros(size), True

    return lambda *values: spy(*lax.stop_gradient(values))


@pytest.fixture(scope="module")
def runs():
    body = jax.make_jaxpr(collatz)(NUMBERS[0], np.ones(3))
    axes = [lockstep.Axis(len(NUMBERS), (True, False))]
    return {lanes: lockstep.run(body, (jnp.array(NUMBERS), jnp.arange(3.0)), axes, lanes) for lanes in (None, 5, 1)}


def test_any_number_of_lanes_gives_vmaps_answers(runs):
    expected = jax.tree.leaves(jax.vmap(collatz, (0, None))(NUMBERS, jnp.arange(3.0)))
    for outputs, _ in runs.values():
        chex.assert_trees_all_close(outputs, expected)


def test_replacement_wastes_fewer_steps_on_finished_rows(runs):
    wasted = {lanes: tally.finished / sum(tally) for lanes, (_, tally) in runs.items()}
    assert wasted[1] == 0 < wasted[5] < wasted[None] / 2
    assert len({float(tally.working) for _, tally in runs.values()}) == 1


@pytest.mark.parametrize("layout", ["lockstep", "kernel", "lapack"])
@pytest.mark.parametrize("sizes", [(4, 3), (0, 3), (4, 0)])
def test_nested_and_empty_batches(layout, sizes):
    def nested(function):
        return jax.vmap(jax.vmap(function, (None, 1)), (0, None))(NUMBERS[: sizes[0]], np.ones((3, sizes[1])).cumsum(1))

    found, expected = nested(lay_out(collatz, layout)), nested(collatz)
    chex.assert_trees_all_equal_shapes_and_dtypes(found, expected)
    chex.assert_trees_all_close(found, expected)


@pytest.mark.parametrize("layout", ["lockstep", "auto"])
@pytest.mark.parametrize("ordered", [False, True])
def test_an_effect_happens_once_for_each_row_that_reaches_it(layout, ordered):
    seen, expected = [], []

    def reporting(into):
        report = lambda value: jax.debug.callback(lambda v: into.append(int(v)), value, ordered=ordered)
        return lambda number: collatz(number, jnp.ones(3), report)

    jax.block_until_ready(jax.vmap(lay_out(reporting(seen), layout))(NUMBERS[:6]))
    jax.block_until_ready(lax.map(reporting(expected), NUMBERS[:6]))
    jax.effects_barrier()
    assert sorted(seen) == sorted(expected) != []


def test_disable_jit_neither_unrolls_a_solve_nor_compiles_it_twice(caplog):
    with jax.disable_jit(), jax.log_compiles():
        found = [lay_out(lambda x: lax.fori_loop(0, 10**6, lambda _, v: v + 1, x), "auto")(x) for x in (0.0, 1.0)]
    assert [float(value) for value in found] == [1e6, 1e6 + 1]
    assert caplog.text.count("Finished XLA compilation") == 1


def test_a_batch_in_lockstep_agrees_keeps_to_each_rows_bounds_and_calls_back_only_for_steps():
    points, steps = [], []
    spy = all_lanes(lambda *values: points.append(values))

    def solve(start, lower, layout):
        watch = layout == "lockstep"

        def rosenbrock(x, lower):
            return 10 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2 + (spy(x, lower) if watch else 0)

        callback = (lambda iterate: jax.debug.callback(steps.append, iterate.n_iter)) if watch else None
        options = dict(ineq=lambda x, _: x @ x - 30, bounds=(lower, lower + 2), callback=callback, layout=layout)
        return jaxsqp.minimize(rosenbrock, start, (lower,), **options)

    generator = np.random.default_rng(0)
    starts, lower = generator.uniform(-3, 3, (2, 100, 2))
    starts[7] = np.nan
    found = jaxsqp.batch(solve, (0, 0, None), chunk_size=100)(starts, lower, "lockstep")
    expected = jax.vmap(solve, (0, 0, None))(starts, lower, "auto")
    np.testing.assert_array_equal(found.status, expected.status)
    assert found.success.sum() == 99
    chex.assert_trees_all_close((found.x, found.multipliers), (expected.x, expected.multipliers), atol=1e-6)
    assert np.mean(found.stats.n_iter == expected.stats.n_iter) > 0.9
    assert len(steps) == found.stats.n_iter.sum()
    assert {len(x) for x, _ in points if x.ndim == 2} == {64}, "fewer lanes than rows"
    assert all(((low <= x) & (x <= low + 2)).all() for x, low in points)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_and_its_derivative_lower_for_cuda(method):
    inequalities = dict(ineq=lambda x, _: x[0] - 2, bounds=(-3, 3)) if METHODS[method].takes_inequalities else {}

    def loss(target):
        distance, circle = lambda x, t: jnp.sum((x - t) ** 2), lambda x, _: x @ x - 1
        return jaxsqp.minimize(distance, jnp.ones(3), (target,), eq=circle, method=method, **inequalities).x[0]

    # At this size, the derivative's code depends on the method only through whether that is matrix-free.
    function = jax.value_and_grad(loss) if method == "sqp" or METHODS[method].matrix_free else loss
    exported = jax.export.export(jax.jit(jax.vmap(function)), platforms=["cuda"])(np.ones((8, 3)))
    text = exported.mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"stablehlo\.(custom_call|cholesky|triangular_solve|send|recv)|xla_cpu_small_call", text)
