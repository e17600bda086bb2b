"""`jaxsqp.export(..., source=True)` writes C99 that any compiler builds cleanly, and that gives Python's answers."""

import os
import re
import shutil
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special
from numpy.testing import assert_allclose

import jaxsqp
from bench.fuzz.source import BUILDS, SANITIZED, STRICT, in_c
from bench.speed.exported import deepest_stack
from jaxsqp import control
from jaxsqp.compiler import machine

# What a C compiler may call by itself, even where there is no library.
OF_THE_COMPILER = {"memcpy", "memmove", "memset", "__stack_chk_fail"}
ARM = ("arm-linux-gnueabihf-gcc", "qemu-arm")
BIG_ENDIAN = ("s390x-linux-gnu-gcc", "qemu-s390x")


def needs(*programs):
    """Where .ci/run has installed them, a test fails without them."""
    is_missing = sys.platform != "linux" or not all(map(shutil.which, programs))
    return pytest.mark.skipif(is_missing and not os.environ.get("JAXSQP_TEST_TOOLS"), reason=f"needs {programs}")


def run(*command, folder):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def undefined_symbols(file):
    return {line.split()[-1] for line in run("nm", "-u", file.name, folder=file.parent).splitlines()}


def pendulum(state, torque):
    speed = state[1] + 0.1 * (jnp.sin(state[0]) + torque)
    return jnp.stack([state[0] + 0.1 * speed, speed])


STEPS, LOST = 25, 7
# The workspace is misaligned and full of NaN. One measurement is lost.
CLOSED_LOOP = f"""
#include <math.h>
#include <stdio.h>
#include <string.h>
#include "controller.h"

static unsigned char workspace[1 + CONTROLLER_WORKSPACE_BYTES];
static controller_inputs in;
static controller_outputs out;

int main(void) {{
    double angle = (double)controller_example.state[0], speed = (double)controller_example.state[1];
    in = controller_example;
    for (int k = 0; k < {STEPS}; k++) {{
        memset(workspace, 255, sizeof workspace);
        in.state[0] = k == {LOST} ? (double)NAN : angle;
        in.state[1] = speed;
        controller(&in, &out, workspace + 1);
        printf("%.17g %d\\n", (double)out.torque, out.status == CONTROLLER_INVALID_INPUT);
        in.memory = out.memory;
        speed += 0.1 * (sin(angle) + (double)out.torque);
        angle += 0.1 * speed;
    }}
    return 0;
}}
"""


def closed_loop(folder):
    """Export a controller there, beside a C program that closes its loop. Returns Python's actions, and `export`."""
    problem = control.Problem(pendulum, lambda x, u: x @ x + 0.02 * u**2, 12, control_bounds=(-1.5, 1.5))
    controller = control.Controller(problem, iterations=2)

    def act(memory, state):
        torque, memory, result = controller.step(memory, state)
        return {"torque": torque, "memory": memory, "status": result.status}

    state, torques = jnp.array([1.0, 0.0]), []
    examples = memory, _ = controller.init(state), state
    for k in range(STEPS):
        found = act(memory, state.at[0].set(np.nan) if k == LOST else state)
        state, memory = pendulum(state, found["torque"]), found["memory"]
        torques.append(found["torque"])
    assert abs(state[0]) < 0.3
    files = jaxsqp.export(act, *examples, path=folder / "controller", source=True)
    assert files == (folder / "controller.c", folder / "controller.h")
    (folder / "main.c").write_text(CLOSED_LOOP)
    return np.array(torques), lambda **options: jaxsqp.export(act, *examples, **options)


@pytest.fixture(scope="module")
def loop(tmp_path_factory):
    folder = tmp_path_factory.mktemp("loop")
    return folder, closed_loop(folder)[0]


def assert_takes_these_actions(output, expected, tolerance=1e-6):
    torques, invalid = np.loadtxt(output.splitlines()).T
    assert_allclose(torques, expected, atol=tolerance)
    assert np.flatnonzero(invalid).tolist() == [LOST]


@needs("gcc")
def test_an_optimised_loop_takes_pythons_actions_with_libm_alone_and_no_state(loop):
    folder, expected = loop
    run("gcc", *STRICT, "-O2", "-Wvla", "-Wstrict-aliasing", "-fcallgraph-info=su", "-c", "controller.c", folder=folder)
    run("gcc", *STRICT, "-O2", "main.c", "controller.o", "-lm", "-o", "main", folder=folder)
    assert_takes_these_actions(run("./main", folder=folder), expected)

    libm = run("gcc", "-print-file-name=libm.so.6", folder=folder).strip()
    of_libm = set(re.findall(r" (\w+)@", run("nm", "-D", "--defined-only", libm, folder=folder)))
    assert {"sin"} <= of_libm and undefined_symbols(folder / "controller.o") <= of_libm | OF_THE_COMPILER
    symbols = [line.split()[-2:] for line in run("nm", "--defined-only", "controller.o", folder=folder).splitlines()]
    assert {kind.lower() for kind, _ in symbols} == {"t", "r"}  # Code and constants.
    assert {name for kind, name in symbols if kind.isupper()} == {"controller", "controller_example"}
    assert 0 < deepest_stack((folder / "controller.ci").read_text()) < 8192


@pytest.mark.parametrize(
    ("build", "runner"),
    [
        pytest.param(["gcc", *SANITIZED], [], marks=needs("gcc"), id="sanitizers"),
        pytest.param(["clang"], [], marks=needs("clang"), id="clang"),
        pytest.param([ARM[0], "-O1", "-static"], [ARM[1]], marks=needs(*ARM), id="32-bit ARM"),
        pytest.param([BIG_ENDIAN[0], "-static"], [BIG_ENDIAN[1]], marks=needs(*BIG_ENDIAN), id="big-endian"),
    ],
)
def test_other_builds_of_the_loop_take_pythons_actions(loop, build, runner):
    folder, expected = loop
    run(*build, *STRICT, "main.c", "controller.c", "-lm", "-o", "other", folder=folder)
    assert_takes_these_actions(run(*runner, "./other", folder=folder), expected)


def test_the_source_says_where_its_parts_come_from(loop):
    text = (loop[0] / "controller.c").read_text()
    assert "goto" not in text and re.search(r"^static void kkt_solve\(", text, re.MULTILINE)
    assert re.search(r"/\*.* linalg/ldl.py: ", text) and "test_export_to_source.py: pendulum" in text
    assert max(body.count("\n") for body in re.findall(r"(?ms)^static void .*?^}", text)) < 700


@needs("gcc")
@pytest.mark.parametrize("option", ["-ffast-math", "-Ofast", "-ffinite-math-only", "-funsafe-math-optimizations"])
def test_it_does_not_compile_without_ieee_arithmetic(loop, option):
    with pytest.raises(AssertionError, match="relies on NaN"):
        run("gcc", option, "-E", "controller.c", "-o", "controller.i", folder=loop[0])


def assert_calls_only_single_precision(file):
    called = undefined_symbols(file) - OF_THE_COMPILER - {f"{file.stem}_clock"}
    assert called and all(name.endswith("f") and name != "erf" for name in called), called


def assert_holds_no_double_arithmetic(file):
    """On x86-64, whose instructions for doubles end in sd or pd. Moves and bitwise operations serve any type."""
    code = run("objdump", "-d", "--no-show-raw-insn", file.name, folder=file.parent)
    assert not re.findall(r"\bv?(?:cvt\w*[sp]d\w*|(?:add|sub|mul|div|sqrt|max|min|u?comi|cmp\w*|fn?m\w+)[sp]d)\b", code)


@needs("gcc")
def test_a_loop_in_float32_has_no_double_as_source_or_as_an_object_file(tmp_path):
    with jax.enable_x64(False):
        expected, export = closed_loop(tmp_path)
        export(path=tmp_path / "whole")
    assert "double" not in (tmp_path / "controller.c").read_text()
    run("gcc", *STRICT, "-c", "controller.c", folder=tmp_path)
    for file in (tmp_path / "controller.o", tmp_path / "whole.o"):
        assert_calls_only_single_precision(file)
        assert_holds_no_double_arithmetic(file)
    run("gcc", "main.c", "controller.o", "-lm", "-o", "main", folder=tmp_path)
    assert_takes_these_actions(run("./main", folder=tmp_path), expected, 2e-3)


def special_functions(x):
    y = x / 32
    bessel = special.i0e(x), special.i1e(x)
    incomplete = special.gammainc(3.0, x), special.betainc(2.0, 3.0, y)
    return special.digamma(x), special.erfinv(y), special.zeta(x + 1, 2.0), special.polygamma(1, x), bessel, incomplete


@needs("gcc")
def test_special_functions_in_float32_need_no_double(tmp_path):
    x = np.float32([0.3, 1, 2.5, 9, 19.9, 20.1, 31])
    with jax.enable_x64(False):
        (found,) = in_c(special_functions, [x], [("gcc",)])
        source, _ = jaxsqp.export(special_functions, x[0], path=tmp_path / "f", source=True)
    assert "double" not in source.read_text()
    assert_allclose(found, jax.tree.leaves(jax.jit(special_functions)(x.astype(float))), rtol=2e-5)


TIMED = """
#include <cstdio>
#include "timed.h"
#include "slopes.h"

static double seconds = 2e9;
double timed_clock(void) { return seconds += 0.001; }

int main() {
    static timed_workspace one; static slopes_workspace other;
    timed_outputs out; slopes_outputs found;
    timed(&timed_example, &out, &one);
    slopes(&slopes_example, &found, &other);
    std::printf("%d %d", out.status == TIMED_MAX_TIME, out.n_iter);
    for (auto &row : found.value) for (double entry : row) std::printf(" %.17g", entry);
}
"""


@needs("gcc", "g++")
def test_a_time_limit_and_a_batch_of_gradients_link_together_in_cpp(tmp_path):
    def timed(max_time):
        result = jaxsqp.minimize(jnp.cosh, 9.0, max_time=max_time, scale=None)
        return {"status": result.status, "n_iter": result.stats.n_iter}

    def height(point):
        return jaxsqp.minimize(lambda x: jnp.sum((x - point) ** 2), jnp.ones(2), ineq=lambda x: x @ x - 1).x[1]

    points = np.array([[3.0, 4.0], [0.1, 0.2], [2.0, 0.0]])
    jaxsqp.export(timed, 0.0025, path=tmp_path / "timed", source=True)
    jaxsqp.export(jax.vmap(jax.grad(height)), points, path=tmp_path / "slopes", source=True)
    (tmp_path / "main.cpp").write_text(TIMED)
    run("gcc", *STRICT, "-c", "timed.c", "slopes.c", folder=tmp_path)
    run("g++", *STRICT[1:], "main.cpp", "timed.o", "slopes.o", "-o", "main", folder=tmp_path)
    found = np.array(run("./main", folder=tmp_path).split(), float)
    assert_allclose(found, [1, 2, -12 / 125, 9 / 125, 0, 1, 0, 0.5], atol=1e-6)


@needs("gcc")
def test_integers_overflow_as_in_xla_and_loop_variables_change_at_once():
    def function(count, large):
        # Each variable starts small enough for 32 bits, and outgrows those and then 64.
        fibonacci = lax.fori_loop(0, count, lambda _, pair: (pair[1], pair[0] + pair[1]), (0, 1))
        swapped = lax.fori_loop(0, count, lambda _, three: (three[2], three[0], three[1]), (1.0, 2.0, 3.0))
        short = large.astype(np.int32).astype(np.int64)
        return fibonacci, swapped, short * short, short // -1, -short, short >> 40, jnp.where(count > 50, 2**20, 3) ** 3

    args = np.array([0, 1, 50, 200]), np.array([-(2**31), 2**31 - 1, -1, 2**40 + 5])
    for found in in_c(function, args, BUILDS):
        np.testing.assert_equal(found, jax.device_get(jax.tree.leaves(jax.vmap(function)(*args))))


@needs("gcc")
def test_the_example_keeps_every_bit_and_any_name(tmp_path):
    numbers = np.array([[0.1, -0.0, np.inf], [-np.inf, 5e-324, np.nan]])
    data = {"float": numbers, "*/ θ": np.float32(1e-7), "2": np.int64(-(2**63)), "no": np.zeros((0, 2)), "on": True}
    jaxsqp.export(lambda data: 1.0, data, path=tmp_path / "w", source=True)
    (tmp_path / "main.c").write_text("""
        #include <stdio.h>
        #include "w.h"
        int main(void) {
            const w_data *data = &w_example.data;
            for (int k = 0; k < 6; k++) printf("%a ", data->float_[k / 3][k % 3]);
            printf("%a %d", (double)data->item, data->item2 == INT64_MIN && data->on);
            return 0;
        }""")
    run("gcc", *STRICT, "main.c", "w.c", "-o", "main", folder=tmp_path)
    found = list(map(float.fromhex, run("./main", folder=tmp_path).split()))
    np.testing.assert_equal(found, [*numbers.flat, float(np.float32(1e-7)), 1.0])


def test_it_needs_no_llvm(tmp_path, monkeypatch):
    for name in ("_llvm", "_host"):
        monkeypatch.setattr(machine, name, None)
    source, _ = jaxsqp.export(lambda x: jnp.sin(x).sum(), np.ones(9), path=tmp_path / "f", source=True)
    assert "sin(in->x[i])" in source.read_text()


@pytest.mark.parametrize(
    ("fn", "options", "error", "text"),
    [
        (jnp.sin, {"target": "aarch64-linux-gnu"}, ValueError, "Leave out target"),
        (jnp.sin, {"source": "c"}, TypeError, "source must be True"),
        (lambda x: (jax.debug.print("{}", x), x)[1], {}, ValueError, "debug_print, which calls Python"),
        *[(jnp.sin, {"path": name}, ValueError, "has a meaning in C") for name in ("hypot", "memset", "max_f64")],
    ],
)
def test_what_cannot_be_written_is_refused_and_leaves_no_file(tmp_path, monkeypatch, fn, options, error, text):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(error, match=text):
        jaxsqp.export(fn, 1.0, **{"source": True} | options)
    assert not list(tmp_path.iterdir())
