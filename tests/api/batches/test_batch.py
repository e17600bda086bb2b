import _thread
import dataclasses
import threading

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import io_callback

import jaxsqp
from jaxsqp import batch
from jaxsqp.execution.sharding import devices

ROWS = np.random.default_rng(0).normal(size=(37, 3))


def spy(record):
    """A function of one row that shows `record` each chunk whole."""

    def look(chunk):
        record(chunk)
        return chunk

    return lambda row: jax.pure_callback(look, row, row, vmap_method="broadcast_all")


def maratos(start):
    return jaxsqp.minimize(lambda x: x @ x, start, eq=lambda x: (x[0] + 1) ** 2 + x[1] ** 2 - 4)


def test_solves_equal_vmaps_and_a_failed_row_spoils_no_other():
    starts = ROWS[:, :2].copy()
    starts[5] = np.nan
    found = batch(maratos, chunk_size=8)(starts)
    chex.assert_trees_all_close(found, jax.vmap(maratos)(starts), atol=1e-12)
    assert np.flatnonzero(~found.success).tolist() == [5]
    assert found.message[0].startswith("Converged")


@pytest.mark.parametrize(
    ("function", "in_axes", "args", "kwargs"),
    [
        (lambda a, b: {"sum": a + b, "fixed": (1.0, b)}, (0, None), (ROWS, ROWS[0]), {}),
        (lambda a, b: a * b, [-1, 0], (ROWS.T, jnp.arange(37)), {}),
        (lambda p: p["a"] @ p["b"], ({"a": 1, "b": None},), ({"a": ROWS.T, "b": ROWS[0]},), {}),
        (lambda a, *, b: (a > b, None), 0, (ROWS,), {"b": ROWS[::-1]}),
        (lambda a, n, word: a[:n] if word == "head" else a, (0, None, None), (ROWS, 2, "head"), {}),
        (lambda a, mask: a[mask], (0, None), (ROWS, np.array([True, False, True])), {}),
        (lambda a, scale: a * scale, (0, None), (ROWS.astype(np.float32), 2.0), {}),
        (lambda a: (a[:0], a.astype(jnp.bfloat16)), 0, (ROWS,), {}),
        (lambda a: a.sum(), 0, (ROWS[:0],), {}),
        (lambda a: a.sum(), 0, (ROWS[:1],), {}),
    ],
)
def test_it_answers_as_vmap_does(function, in_axes, args, kwargs):
    found, expected = batch(function, in_axes)(*args, **kwargs), jax.vmap(function, in_axes)(*args, **kwargs)
    chex.assert_trees_all_equal_shapes_and_dtypes(found, expected)
    chex.assert_trees_all_close(*jax.tree.map(lambda leaf: np.asarray(leaf, float), (found, expected)))
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(found))


def test_random_keys_go_in_and_come_out():
    def function(key, shared):
        return jax.random.fold_in(key, 1), jax.random.normal(key) + jax.random.normal(shared)

    args = jax.random.split(jax.random.key(0), 9), jax.random.key(1)
    (keys, numbers), expected = batch(function, (0, None))(*args), jax.vmap(function, (0, None))(*args)
    assert (keys == expected[0]).all()
    np.testing.assert_allclose(numbers, expected[1])


@pytest.mark.parametrize(
    ("in_axes", "args"),
    [(0, (ROWS, ROWS[:5])), (0, (ROWS, 1.0)), (None, (ROWS, ROWS)), ((0,), (ROWS, ROWS)), (2, (ROWS, ROWS))],
)
def test_it_refuses_as_vmap_does(in_axes, args):
    with pytest.raises(ValueError) as expected:
        jax.vmap(jnp.add, in_axes)(*args)
    with pytest.raises(ValueError) as found:
        batch(jnp.add, in_axes)(*args)
    assert str(found.value) == str(expected.value)


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"chunk_size": 0}, ValueError),
        ({"chunk_size": 2.5}, TypeError),
        ({"devices": "cpu"}, TypeError),
        ({"devices": []}, TypeError),
        ({"devices": jax.devices()[:1] * 2}, ValueError),
    ],
)
def test_a_bad_option_is_named(options, error):
    with pytest.raises(error, match=next(iter(options))):
        batch(jnp.sin, **options)


def test_under_a_trace_it_is_vmap():
    assert str(jax.make_jaxpr(batch(jnp.sin, chunk_size=2))(ROWS)) == str(jax.make_jaxpr(jax.vmap(jnp.sin))(ROWS))
    closing = lambda scale: batch(lambda row: scale * row)(ROWS).sum()
    assert jax.grad(closing)(2.0) == pytest.approx(ROWS.sum())
    np.testing.assert_allclose(jax.vmap(closing)(jnp.ones(2)), ROWS.sum())
    assert jax.jit(closing)(1.0) == pytest.approx(ROWS.sum())


def test_the_first_traces_and_one_compilation_serve_every_length_and_value(compilations):
    chex.clear_trace_counter()

    @chex.assert_max_traces(n=2)  # With the first numbers traced, and with them constant.
    def function(row, scale, count):
        return row * scale + count

    for length, scale in ((37, 1.0), (21, 2.0), (3, 3.0)):
        found = batch(function, (0, None, None), chunk_size=8)(ROWS[:length], scale, length)
        np.testing.assert_allclose(found, ROWS[:length] * scale + length)
    assert len(compilations) == 1


def test_a_fresh_closure_compiles_nothing_and_brings_its_own_data(compilations):
    for offset in ROWS[:3]:
        np.testing.assert_allclose(batch(lambda row, offset=offset: row - offset)(ROWS), ROWS - offset)
    assert len(compilations) == 1


def test_a_changed_object_is_not_remembered():
    @dataclasses.dataclass(eq=False)
    class Settings:
        scale: float

    settings, scaled = Settings(1.0), batch(lambda row, given: row * given.scale, (0, None))
    scaled(ROWS, settings)
    settings.scale = 3.0
    np.testing.assert_allclose(scaled(ROWS, settings), 3 * ROWS)


@pytest.mark.parametrize("x64", [False, True])
def test_the_callers_precision_reaches_the_threads(x64):
    jax.config.update("jax_enable_x64", not x64)
    try:
        with jax.enable_x64(x64):
            found = batch(jnp.negative, chunk_size=4)(ROWS)
    finally:
        jax.config.update("jax_enable_x64", True)
    np.testing.assert_array_equal(found, -ROWS.astype(np.float64 if x64 else np.float32), strict=True)


def test_chunks_run_at_the_same_time(monkeypatch):
    monkeypatch.setattr(devices, "usable_cores", lambda: 2)
    meeting, sent, send = threading.Barrier(2, timeout=60), [], devices.Placement.send_rows

    def meet(placement, rows):
        sent.append(meeting.wait())
        return send(placement, rows)

    monkeypatch.setattr(devices.Placement, "send_rows", meet)
    np.testing.assert_array_equal(batch(jnp.abs)(ROWS[:2]), np.abs(ROWS[:2]))
    assert sorted(sent) == [0, 1]


def test_large_rows_go_in_small_chunks_padded_with_real_rows():
    chunks, rows = [], np.arange(1.0, 302)
    watch = spy(chunks.append)
    batch(lambda row: jnp.sin(watch(row) * jnp.arange(2.0**19)).sum())(rows)
    assert len({len(chunk) for chunk in chunks}) == 1
    assert len(chunks[0]) <= 16
    assert set(np.concatenate(chunks)) == set(rows)


def test_padding_has_no_effects():
    seen = []
    batch(lambda row: io_callback(lambda value: seen.append(int(value)), None, row), chunk_size=4)(np.arange(10))
    assert sorted(seen) == list(range(10))


def test_ctrl_c_returns_at_once_and_starts_no_further_chunk():
    chunks, released, first = [], threading.Event(), threading.Lock()

    def hold(chunk):
        chunks.append(chunk)
        if first.acquire(blocking=False):
            _thread.interrupt_main()
        released.wait(60)

    with pytest.raises(KeyboardInterrupt):
        batch(spy(hold), chunk_size=1)(np.arange(1000.0))
    released.set()
    for thread in threading.enumerate():
        if thread.name.startswith("jaxsqp-batch"):
            thread.join()
    assert len(chunks) <= devices.usable_cores()


def test_an_error_in_a_chunk_reaches_the_caller():
    def refuse(chunk):
        if (chunk == 30).any():
            raise ValueError("row thirty")

    with pytest.raises(Exception, match="row thirty"):
        batch(spy(refuse), chunk_size=4)(np.arange(40.0))


def test_the_progress_bar_is_drawn_only_on_request(capsys):
    batch(jnp.cos)(ROWS)
    assert capsys.readouterr() == ("", "")
    batch(jnp.cos, progress=True)(ROWS)
    printed = capsys.readouterr()
    assert printed.out == ""
    assert printed.err.split("\r")[-1].startswith("100%") and " 37/37 " in printed.err
