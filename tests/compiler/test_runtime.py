"""Loading machine code, calling it from several threads, and freeing it."""

import concurrent.futures
import gc
import os
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.serialize_executable import serialize

import jaxsqp
from jaxsqp import compiler
from jaxsqp.compiler import machine, program, runtime


def natively(function, *args, brief=True):
    """A jitted function that alone holds its code."""
    return jax.jit(lambda *a: compiler.kernel(jax.make_jaxpr(function)(*args), ())(*a, brief=brief)[0])


def spin(trips):
    return lax.fori_loop(0, trips, lambda _, x: jnp.sin(x) + 1, 1.0)


def settled_count():
    jax.clear_caches()
    gc.collect()
    return runtime.loaded_programs()


def test_code_is_freed_with_its_solver():
    before = settled_count()
    solve = jax.jit(lambda x0: jaxsqp.minimize(lambda x: jnp.cosh(x - 0.125), x0).x).lower(0.0).compile()
    assert settled_count() == before + 1
    np.testing.assert_allclose(solve(0.0), 0.125, atol=1e-8)
    del solve
    assert settled_count() == before


def test_calls_that_are_running_or_waiting_outlive_their_function():
    function = natively(spin, 0, brief=False)
    results = [function(2_000_000) for _ in range(4)]
    del function
    settled_count()
    np.testing.assert_allclose(results, 1.9345632107520243)


def test_threads_may_compile_call_and_free_at_once():
    def work(k):
        function = natively(lambda x: jnp.cumsum(x * (k % 3))[-1], np.ones(50))
        found = [float(function(np.full(50, float(n)))) for n in range(20)]
        del function
        gc.collect(0)
        return found

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(work, range(12))), 50 * np.outer(np.arange(12) % 3, range(20)))


def test_code_that_cannot_be_linked_is_refused_and_aborts_nothing():
    text = "declare void @no_such_function()\ndefine void @f() {\ncall void @no_such_function()\nret void\n}"
    with pytest.raises(compiler.Unsupported, match="could not load"):
        machine.Loaded(machine.object_code(text, machine.host()), "f")


@pytest.mark.parametrize(("own", "claimed"), [((0, 3), 3), ((0, 6), 6), ((0, 7), 6), ((0, 40), 6)])
def test_the_handler_claims_no_newer_interface_than_it_knows(monkeypatch, own, claimed):
    monkeypatch.setattr(runtime, "_interface_of_jaxlib", lambda: own)
    assert f"<i32 0, i32 {claimed}>" in runtime.handler_text()


def test_another_major_version_of_the_interface_is_refused(monkeypatch):
    monkeypatch.setattr(runtime, "_interface_of_jaxlib", lambda: (1, 0))
    with pytest.raises(compiler.Unsupported, match="version 1 of XLA's"):
        runtime.handler_text()


FRESH = """
import pickle, sys
import jax, llvmlite.binding as llvm, numpy as np
from jax.experimental.serialize_executable import deserialize_and_load

def as_another_user_of_llvm():
    llvm.initialize_native_target(), llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_default_triple().create_target_machine(opt=1)
    return machine.emit_object(llvm.parse_assembly(text))

serialised, text = pickle.load(sys.stdin.buffer)
code, settings = as_another_user_of_llvm(), dict(jax.config.values)
import jaxsqp
assert settings.items() <= jax.config.values.items()
assert as_another_user_of_llvm() == code
jax.config.update("jax_num_cpu_devices", 1)  # This raises once the backend has started.
print(deserialize_and_load(*serialised)(np.arange(50, dtype=np.float32)))
"""


def test_importing_lets_a_serialised_executable_run_and_changes_nothing_in_jax_or_llvm():
    x = np.zeros(50, np.float32)
    serialised = serialize(natively(lambda x: x @ x, x).lower(x).compile())
    text = program.build(jax.make_jaxpr(jnp.exp)(x), (), compiler.LaneSettings(1, 4, 4)).assembly.text
    child = subprocess.run(
        [sys.executable, "-c", FRESH], input=pickle.dumps((serialised, text)), capture_output=True, timeout=100
    )
    assert child.stdout.decode().split() == ["40425.0"], child.stderr.decode()


CHILD = """
import os, signal, sys, threading
import jax, jax.numpy as jnp, jaxsqp

def fun(x, trips):
    return (x - 3) ** 2 * jax.lax.fori_loop(0, trips, lambda _, s: jnp.sin(s) + 1, 1.0)

print(f"{jaxsqp.minimize(fun, 0.0, (jnp.int32(1),)).x:.3f}")
threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    jaxsqp.minimize(fun, 0.0, (jnp.int32(2**31 - 1),)).x.block_until_ready()
except KeyboardInterrupt:
    print("interrupted", flush=True)
os._exit(0)
"""


@pytest.mark.skipif(os.name == "nt", reason="sends a POSIX signal")
def test_ctrl_c_ends_the_wait():
    child = subprocess.run([sys.executable, "-c", CHILD], capture_output=True, timeout=100)
    assert child.stdout.decode().split() == ["3.000", "interrupted"]
