"""The report of a compilation's stages."""

import re
import sys

import jax.numpy as jnp
import pytest

import jaxsqp
from jaxsqp import compiling


def stages(text):
    return re.findall(r"^jaxsqp is compiling, \d+\.\d s so far: (.*)$", text, re.MULTILINE)


@pytest.fixture
def terminal(capsys, monkeypatch):
    """A function that makes standard error seem a terminal, which hears of a stage after so many seconds."""

    def pretend(quiet_seconds):
        monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
        monkeypatch.setattr(compiling, "QUIET_SECONDS", quiet_seconds)
        compiling.begin(verbose=False)

    return pretend


def test_a_verbose_solve_names_each_stage_once_and_only_when_it_compiles(capsys):
    fun = lambda x: jnp.cosh(x - 0.375)
    jaxsqp.minimize(fun, 0.0, verbose=True, scale=None)
    found = stages(capsys.readouterr().err)
    assert found[0] == "tracing your functions" and found[-1] == "waiting for XLA's compiler"
    assert {"tracing the solver", "translating the solver for LLVM"} < set(found) and len(set(found)) == len(found)
    jaxsqp.minimize(fun, 1.0, verbose=True, scale=None)
    assert not capsys.readouterr().err


def test_a_terminal_hears_of_the_stage_that_is_under_way_when_the_quiet_time_ends(terminal, capsys):
    terminal(1e6)
    with compiling.stage("early"):
        pass
    with compiling.stage("outer"), compiling.stage("inner"):
        timer = compiling._thread.report.timer
        assert not capsys.readouterr().err
        timer.function()
    assert stages(capsys.readouterr().err) == ["inner"] and timer.finished.is_set()


def test_a_log_file_hears_nothing(terminal, capsys, monkeypatch):
    terminal(0)
    with compiling.stage("heard"):
        pass
    monkeypatch.setattr(sys.stderr, "isatty", lambda: False)
    compiling.begin(verbose=False)
    with compiling.stage("unheard"):
        pass
    assert stages(capsys.readouterr().err) == ["heard"]
