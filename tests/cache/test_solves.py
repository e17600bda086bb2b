"""A cached solver is not traced, translated or compiled again, and still does all that a new one does."""

import functools
import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from jaxsqp import compiler
from jaxsqp.cache import digest
from jaxsqp.compiler import machine, program
from jaxsqp.execution.layout import lay_out
from jaxsqp.jaxpr.deferred import deferred
from jaxsqp.jaxpr.work import work


def test_a_second_process_repeats_none_of_the_slow_work(folder):
    def run(size):
        command = [sys.executable, Path(__file__).with_name("process.py"), folder, str(size)]
        child = subprocess.run(command, env=os.environ | {"PYTHONHASHSEED": str(size)}, capture_output=True, text=True)
        assert child.returncode == 0, child.stderr
        found = json.loads(child.stdout)
        for name in "eager", "jit", "vmap", "batch":
            assert_allclose(np.array(found[name]["answer"]) + np.array([0.6, 0.8]), 0, atol=1e-7)
        assert_allclose(found["grad"]["answer"], [size, 1], atol=1e-7)
        assert_allclose(found["controller"]["answer"], -1, atol=1e-7)
        return {name: each["work"] for name, each in found.items()}

    first = run(1)
    assert {"_solve", "build", "object_code", "graph_of", "outline_of", "analyse"} == set().union(*first.values())
    # `jit` compiles only the rare stages that the eager call did not reach.
    assert first["jit"] == ["object_code"] and first["batch"] == []
    assert run(2) == {name: [] for name in first}


STEPS = []


def halving(x):
    """Each deferred call has a result of its own, so that one cannot pass for the other."""

    def shift(amount, value):
        STEPS.append(f"trace {amount}")
        return value + amount

    STEPS.append("trace")
    x = lax.cond(x < 0, lambda: deferred(functools.partial(shift, 100), x), lambda: x)
    x = lax.cond(x > 1000, lambda: deferred(functools.partial(shift, -1000), x), lambda: x)
    return {"half": x / 2}


def printing(x):
    jax.debug.callback(lambda value: STEPS.append(float(value)), x)
    return x


@pytest.fixture
def steps(monkeypatch):
    """The functions above then count as the package's own. Returns a function that says what work has been done."""
    monkeypatch.setattr(digest, "_PACKAGES", (*digest._PACKAGES, __name__.partition(".")[0]))
    build = program.build
    monkeypatch.setattr(program, "build", lambda *args, **kw: STEPS.append("translate") or build(*args, **kw))

    def since():
        done, STEPS[:] = list(STEPS), []
        return done

    since()
    return since


def afresh(function=halving, layout="auto"):
    """As a new process would have it: JAX has kept nothing of this function."""
    return lay_out(functools.partial(function), layout)


def test_a_deferred_call_is_found_from_a_cached_solver_and_is_then_cached_itself(steps):
    assert jax.jit(afresh())(4.0)["half"] == 2 and steps() == ["trace", "translate"]
    second = jax.jit(afresh())
    assert second(4.0)["half"] == 2 and steps() == []
    assert second(1006.0)["half"] == 3 and steps() == ["trace", "trace -1000", "translate"]
    assert second(-4.0)["half"] == 48 and steps() == ["trace 100", "translate"]
    third = jax.jit(afresh())
    assert [third(x)["half"] for x in (-4.0, 1006.0)] == [48, 3] and steps() == []


def test_a_cached_body_is_traced_when_something_else_needs_it(steps):
    rows, expected = np.array([4.0, -4, 1006]), [2, 48, 3]
    cold = jax.make_jaxpr(afresh())(4.0)
    assert steps() == ["trace"]
    assert work(jax.make_jaxpr(afresh())(4.0)) == work(cold) and steps() == []
    for is_traced in True, False:
        assert_allclose(jax.jit(jax.vmap(afresh()))(rows)["half"], expected)
        assert ("trace" in steps()) == is_traced
    for layout in "xla", "lockstep":
        assert_allclose(jax.jit(jax.vmap(afresh(layout=layout)))(rows)["half"], expected)
    nested = lay_out(lambda x: afresh()(x), "auto")
    assert_allclose(jax.jit(jax.vmap(nested))(rows)["half"], expected)
    assert "jaxsqp_native" not in jax.jit(afresh()).trace(4.0).lower(lowering_platforms=("cuda",)).as_text()
    with jax.disable_jit():
        assert afresh()(4.0)["half"] == 2


def test_a_body_is_traced_later_in_the_precision_of_its_call(steps):
    with jax.enable_x64(False):
        jax.jit(afresh())(4.0)
        solver = jax.jit(afresh()).lower(4.0).compile()
    assert solver(np.float32(-4))["half"].dtype == np.float32 and "trace 100" in steps()


def test_of_a_body_that_calls_python_only_the_object_code_is_kept(steps, monkeypatch):
    for x in 1.0, 2.0:
        jax.block_until_ready(jax.jit(afresh(printing))(x))
        jax.effects_barrier()
        assert steps() == ["translate", x]
        monkeypatch.setattr(machine, "object_code", None)
        monkeypatch.setattr(compiler.cache.runtime, "code_of", lambda name: None)


def test_any_entry_may_be_lost(steps, folder):
    solve = lambda: jax.jit(afresh())(jnp.float64(-4))["half"]
    assert solve() == 48
    for entry in list(folder.iterdir()):
        entry.write_bytes(b"damaged")
        assert solve() == 48
