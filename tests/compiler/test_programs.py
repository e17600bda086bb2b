"""Random programs against XLA, and what the compiler promises of its code. `python -m bench.fuzz` tries many more."""

import re
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from bench.fuzz.compare import ROWS, SETTINGS, WIDTHS, check, natively
from bench.fuzz.programs import random_program
from bench.fuzz.source import BUILDS
from jaxsqp.compiler import LaneSettings, machine, policy, program, runtime
from jaxsqp.compiler.instructions import LONGEST_BLOCK
from jaxsqp.compiler.machine import Target
from jaxsqp.derivatives.modes import FORWARD, JACOBIAN, REVERSE
from jaxsqp.jaxpr.axes import Axis
from jaxsqp.problems import hs71

ONE_ROW = LaneSettings(1, 4, 4)
IN_C = BUILDS if shutil.which("gcc") else ()


def built(function, *args, settings=ONE_ROW):
    return program.build(jax.make_jaxpr(function)(*args), (), settings)


@pytest.mark.parametrize("seed", range(8))
def test_a_random_program_agrees_with_xla(seed):
    """The settings go round, so that each is tried with and without the checks of memory. So do the builds of C."""
    settings, checked = SETTINGS[seed % 4 :: 4], SETTINGS[seed::8]
    check(*random_program(seed, 16), ulps=1, settings=settings, checked=checked, builds=IN_C[seed % 2 :: 2])


@pytest.mark.parametrize("seed", [1020, 1029])
def test_a_chosen_program_agrees_with_xla_under_every_setting(seed):
    check(*random_program(seed, 16), ulps=1, checked=SETTINGS[seed % 3 :: 3])


def newton(x, a):
    """Its trips, and so the other lanes' masks, vary widely from row to row."""
    step = lambda x: lax.cond(x.sum() > 3, lambda: x / 3, lambda: x - (jnp.sin(x) * x + x - a) / 2.5)
    return lax.while_loop(
        lambda c: (jnp.abs(c[0] - step(c[0])).max() > 1e-9) & (c[1] < 99), lambda c: (step(c[0]), c[1] + 1), (x, 0)
    )


@pytest.mark.parametrize("small", [1, 64])
def test_a_row_has_the_same_bits_in_any_lane_beside_any_neighbours(small):
    x, a = np.random.default_rng(0).normal(size=(2, ROWS, 5)) * 3
    x[3], x[7, 0] = np.nan, 1e300
    alone = natively(newton, (x, a), LaneSettings(1, 1, small))
    for width in WIDTHS:
        order = np.random.default_rng(width).permutation(ROWS)[: ROWS - width // 2]
        for found, expected in zip(
            natively(newton, (x[order], a[order]), LaneSettings(width, 1, small)), alone, strict=True
        ):
            np.testing.assert_array_equal(found, expected[order])


def test_only_the_zeros_of_a_seed_cancel_an_infinity():
    function = lambda x: jnp.stack([jnp.sqrt(x[0]), x[1] ** 2, 0 * jnp.log(x[1] - 5)])
    both = lambda x: (function(x), JACOBIAN[FORWARD](function)(x), JACOBIAN[REVERSE](lambda x: function(x)[:2])(x))
    values, forward, reverse = natively(both, [np.array([[0.0, 3.0]])], SETTINGS[0])
    np.testing.assert_array_equal(values[0], [0, 9, np.nan])
    np.testing.assert_array_equal(forward[0, :2], [[np.inf, 0], [0, 6]])
    np.testing.assert_array_equal(reverse[0], [[np.inf, 0], [0, 6]])


def relax(x, matrix, places):
    def sweep(k, matrix):
        row = jnp.tanh(matrix @ x).at[places].add(1.0)
        return lax.cond(k % 2 == 0, lambda: (matrix - jnp.outer(row, x)).at[k].set(row), lambda: matrix)

    return lax.fori_loop(0, places[0], sweep, matrix)


def test_code_does_not_grow_with_the_problem():
    lengths = [built(relax, np.ones(n), np.ones((n, n)), np.arange(n)).assembly.text.count("\n") for n in (256, 2048)]
    assert lengths[0] == lengths[1] < 1000


def test_no_basic_block_is_long():
    def function(x):
        for k in range(3000):
            x = x * x - k
        return x

    blocks = re.split(r"(?m)^\w+:$", built(function, 1.0).assembly.text)
    assert len(blocks) > 3 and max(block.count("\n") for block in blocks) < 1.1 * LONGEST_BLOCK


def test_a_loop_updates_its_matrix_in_place():
    matrix = np.ones((256, 256))
    assert built(relax, np.ones(256), matrix, np.arange(256)).scratch < 1.1 * matrix.nbytes


def test_elementwise_work_is_fused_and_takes_no_memory():
    def function(x):
        y = jnp.exp(x) + x
        return jnp.sum(y * y), jnp.max(y - 2 * x)

    assert built(function, np.ones(100_000)).scratch < 2000


def test_a_network_under_vmap_gathers_nothing():
    first, second = np.random.default_rng(0).normal(size=(2, 32, 32))
    layers = lambda z: jnp.tanh(second @ jnp.tanh(first @ z + first[0]) + second[0])
    text = built(jax.vmap(jax.vmap(layers)), np.ones((9, 20, 32))).assembly.text
    assert "gather" not in text and "scatter" not in text


def test_a_long_array_is_filled_in_lanes():
    assert "store double" not in built(lambda x: jnp.full(1024, x), 1.0).assembly.text


def test_a_choice_between_two_scalars_gathers_nothing():
    mask = np.arange(200) % 3 == 0
    function = lambda x, a, b: x * jnp.where(mask, a, b)
    assert "gather" not in built(function, np.ones(200), 1.0, 2.0).assembly.text
    x = np.arange(400.0).reshape(2, 200)
    (found,) = natively(function, (x, np.array([2.0, 3.0]), np.array([5.0, 7.0])), ONE_ROW)
    np.testing.assert_array_equal(found, x * np.where(mask, [[2], [3]], [[5], [7]]))


@pytest.mark.parametrize("keeps_count", [False, True])
def test_rows_in_lanes_share_a_count_that_none_keeps(keeps_count):
    def function(x):
        x, count = lax.while_loop(lambda c: c[0] < 100, lambda c: (c[0] + c[1], c[1] + 1), (x, jnp.int32(0)))
        return x, count if keeps_count else 0

    settings = LaneSettings(4, 1, 4)
    text = program.build(jax.make_jaxpr(function)(1.0), [Axis(8, (True,))], settings).assembly.text
    assert ("phi <4 x i32>" in text) == keeps_count
    x, count = natively(function, [np.array([100.0, 99.5, 90.5, 0.0, 98.0])], settings)
    np.testing.assert_array_equal(x, [100, 100.5, 100.5, 105, 101])
    np.testing.assert_array_equal(count, keeps_count * np.array([0, 2, 5, 15, 3]))


def test_long_chains_and_many_branches_compile():
    def function(x, k):
        for _ in range(300):
            x = x[1:][::-1]
        return lax.switch(k, [lambda v, n=n: v[0] + n for n in range(400)], x)

    x = np.random.default_rng(0).normal(size=(3, 320))
    (found,) = natively(function, [x, np.array([0, 217, 999])], ONE_ROW)
    # Each two passes take an entry from either end, and an index past the last branch takes that branch.
    np.testing.assert_array_equal(found, x[:, 150] + np.array([0, 217, 399]))


# How an object file starts, and the numbers of rows. Each instruction set and each format gets one row and a batch.
TARGETS = {
    Target("aarch64-unknown-linux-gnu", "generic", "+neon"): (b"\x7fELF", [1]),
    Target("arm64-apple-macosx13.0", "apple-m1"): (b"\xcf\xfa\xed\xfe", [9]),
    Target("x86_64-apple-macosx13.0", "haswell", "+avx2"): (b"\xcf\xfa\xed\xfe", [1]),
    Target("x86_64-pc-windows-msvc", "haswell", "+avx2"): (b"\x64\x86", [1, 9]),
    Target("x86_64-unknown-linux-gnu", "x86-64"): (b"\x7fELF", [1, 9]),
}


@pytest.mark.parametrize("target", TARGETS, ids=lambda target: target.triple)
def test_a_solve_and_the_handler_compile_for_other_machines(target):
    jaxpr = jax.make_jaxpr(lambda x0: hs71.solve(x0).x)(hs71.x0)
    start, batches = TARGETS[target]
    texts = [program.build(jaxpr, [Axis(n, (True,))], policy.settings(jaxpr, n, target)).assembly.text for n in batches]
    for text in (*texts, runtime.handler_text()):
        assert machine.object_code(text, target, in_process=False).startswith(start)
