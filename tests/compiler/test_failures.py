"""However llvmlite fails, a solve runs through XLA with a warning, and an export raises a clear error."""

import itertools

import jax
import jax.numpy as jnp
import llvmlite.binding as llvm
import numpy as np
import pytest

import jaxsqp
from jaxsqp.compiler import machine
from jaxsqp.execution.layout import lay_out
from jaxsqp.jaxpr.deferred import deferred

# A new number in each program keeps its code from being found in memory.
NUMBERS = itertools.count(12345)


def raising(error):
    def refuse(*_):
        raise error

    return refuse


def without_llvm(error):
    def plant(patch):
        patch.setattr(machine, "_llvm", raising(error))
        patch.setattr(machine, "_host", machine._host.__wrapped__)

    return plant


def with_text(change):
    parse = llvm.parse_assembly
    return lambda patch: patch.setattr(llvm, "parse_assembly", lambda text, context: parse(change(text), context))


UNDEFINED_CALL = lambda text: text.replace("\nentry:", "\nentry: call void @absent()") + "\ndeclare void @absent()"
# How to plant each failure, and what the message then says.
FAILURES = {
    "not installed": (without_llvm(ImportError("No module named 'llvmlite'")), "No module named 'llvmlite'"),
    "no executable memory": (without_llvm(OSError("cannot allocate")), "cannot run here.*cannot allocate"),
    "missing function": (lambda patch: patch.delattr(llvm, "create_context"), "could not compile.*create_context"),
    "new signature": (lambda patch: patch.setattr(llvm, "parse_assembly", lambda text: None), "TypeError"),
    "parse error": (with_text(lambda text: text + " nonsense"), "could not compile.*parsing error"),
    "verifier error": (with_text(lambda text: text.replace("\nentry:", "\nentry: %x = add i8 %x, 1")), "own value"),
    "missing class": (lambda patch: patch.delattr(llvm, "JITLibraryBuilder"), "could not load.*JITLibraryBuilder"),
    "link error": (with_text(UNDEFINED_CALL), "could not load.*symbols"),
}


@pytest.mark.parametrize("name", FAILURES)
def test_xla_is_used_with_a_warning(monkeypatch, name):
    (plant, words), number = FAILURES[name], next(NUMBERS)
    plant(monkeypatch)
    with pytest.warns(RuntimeWarning, match=f"(?s)runs through XLA.*{words}.*layout=.xla."):
        lowered = jax.jit(lay_out(lambda x: x * number, "auto")).lower(2.0)
    assert "jaxsqp_native" not in lowered.as_text() and lowered.compile()(2.0) == 2 * number


@pytest.mark.parametrize("brief", [True, False])
@pytest.mark.parametrize("name", ["not installed", "parse error", "link error"])
def test_a_deferred_call_that_fails_to_compile_runs_through_xla(monkeypatch, name, brief):
    (plant, words), number = FAILURES[name], next(NUMBERS)
    # The product is large enough for XLA to run it on its threads, for which the outer calls might be waiting.
    matrix = np.roll(np.eye(300), 1, axis=0)
    revise = lambda x: jnp.trace((x * matrix) @ matrix.T) + number
    compiled = jax.jit(lay_out(lambda x: deferred(revise, x), "auto", bounded=brief)).lower(2.0).compile()
    plant(monkeypatch)
    with pytest.warns(RuntimeWarning, match=f"(?s)runs through XLA.*{words}"):
        found = jax.device_get([compiled(float(x)) for x in range(8)])
    np.testing.assert_array_equal(found, 300 * np.arange(8) + number)


def test_without_llvm_a_solve_is_lowered_for_xla_and_explain_says_why(monkeypatch):
    FAILURES["not installed"][0](monkeypatch)
    assert "No module named 'llvmlite'" in jaxsqp.explain(jnp.cosh, 1.0).reason
    with pytest.warns(RuntimeWarning, match="runs through XLA"):
        lowered = jax.jit(lambda x0: jaxsqp.minimize(jnp.cosh, x0, max_iter=17)).lower(1.0)
    assert "jaxsqp_native" not in lowered.as_text()


@pytest.mark.parametrize("target", [None, "aarch64-linux-gnu"])
@pytest.mark.parametrize("name", ["not installed", "missing function", "parse error"])
def test_an_export_names_the_failure(monkeypatch, tmp_path, name, target):
    plant, words = FAILURES[name]
    plant(monkeypatch)
    with pytest.raises(ValueError, match=f"(?s)cannot be exported.*{words}.*llvmlite is installed"):
        jaxsqp.export(jnp.exp, 1.0, path=tmp_path / "grow", target=target)
    assert not list(tmp_path.iterdir())
