"""`jaxsqp.export` makes code that a C program can link, and that gives Python's answers."""

import platform
import shutil
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsqp
from jaxsqp import control

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]


def needs(*programs):
    missing = [program for program in programs if not shutil.which(program)]
    return pytest.mark.skipif(bool(missing) or sys.platform != "linux", reason=f"needs Linux and {programs}")


def run(*command, folder):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def pendulum(state, torque):
    speed = state["speed"] + 0.1 * (jnp.sin(state["angle"]) + torque)
    return {"angle": state["angle"] + 0.1 * speed, "speed": speed}


PROBLEM = control.Problem(
    pendulum,
    lambda x, u: x["angle"] ** 2 + 0.1 * x["speed"] ** 2 + 0.02 * u**2,
    12,
    state_bounds=({"angle": None, "speed": -0.8}, None),
    control_bounds=(-1.5, 1.5),
)
CONTROLLER = control.Controller(PROBLEM, iterations=2)
START, STEPS, LOST = {"angle": 1.0, "speed": 0.0}, 25, 7

TIMED = """
#include <stdio.h>
#include "timed.h"

static unsigned char workspace[TIMED_WORKSPACE_BYTES];
static double seconds = 2e9;

double timed_clock(void) { return seconds += 0.001; }

int main(void) {
    timed_inputs in = timed_example;
    timed_outputs out;
    timed(&in, &out, workspace);
    printf("%d %d\\n", out.status == TIMED_MAX_TIME, out.n_iter);
    in.max_time = 1;
    timed(&in, &out, workspace);
    printf("%d\\n", out.status == TIMED_CONVERGED);
    return 0;
}
"""

# The workspace is misaligned and full of NaN, and the bytes around it and around the outputs must stay as they are.
CLOSED_LOOP = f"""
#include <math.h>
#include <stdio.h>
#include <string.h>
#include "controller.h"

static unsigned char workspace[CONTROLLER_WORKSPACE_BYTES + 1024];
static struct {{ controller_outputs out; unsigned char after[256]; }} guarded;
static controller_inputs in;

int main(void) {{
    controller_state plant = controller_example.state;
    in = controller_example;
    for (int k = 0; k < {STEPS}; k++) {{
        memset(workspace, 255, sizeof workspace);
        memset(&guarded, 255, sizeof guarded);
        in.state = plant;
        if (k == {LOST}) in.state.angle = NAN;
        controller(&in, &guarded.out, workspace + 257);
        for (int i = 0; i < 256; i++)
            if ((workspace[i] & workspace[257 + CONTROLLER_WORKSPACE_BYTES + i] & guarded.after[i]) != 255) return 1;
        printf("%.17g %d\\n", guarded.out.torque, guarded.out.status == CONTROLLER_INVALID_INPUT);
        in.memory = guarded.out.memory;
        plant.speed += 0.1 * (sin(plant.angle) + guarded.out.torque);
        plant.angle += 0.1 * plant.speed;
    }}
    return 0;
}}
"""


def act(memory, state):
    torque, memory, result = CONTROLLER.step(memory, state)
    return {"torque": torque, "memory": memory, "status": result.status}


@pytest.fixture(scope="module")
def loop():
    """The first memory, and Python's actions from it."""
    first = memory = CONTROLLER.init(START)
    state, torques = START, []
    for k in range(STEPS):
        found = act(memory, state | {"angle": np.nan} if k == LOST else state)
        # A state of other types would compile the step again.
        state, memory = jax.tree.map(float, pendulum(state, found["torque"])), found["memory"]
        torques.append(found["torque"])
    assert abs(state["angle"]) < 0.1
    return first, np.array(torques)


ON_ARM = needs("aarch64-linux-gnu-gcc", "qemu-aarch64")


@pytest.mark.parametrize(
    ("target", "compiler", "runner"),
    [
        pytest.param(None, "gcc", [], marks=needs("gcc")),
        pytest.param("aarch64-linux-gnu", "aarch64-linux-gnu-gcc", ["qemu-aarch64"], marks=ON_ARM),
    ],
)
def test_a_loop_closed_in_c_takes_pythons_actions(loop, tmp_path, target, compiler, runner):
    jaxsqp.export(act, loop[0], START, path=tmp_path / "controller", target=target)
    # This link fails on any symbol that libm lacks, such as malloc or memcpy.
    run(compiler, "-shared", "-nostdlib", "-Wl,--no-undefined", "controller.o", "-lm", folder=tmp_path)
    (tmp_path / "main.c").write_text(CLOSED_LOOP)
    run(compiler, *STRICT, *["-static"] * bool(runner), "main.c", "controller.o", "-lm", "-o", "main", folder=tmp_path)
    torques, invalid = np.loadtxt(run(*runner, "./main", folder=tmp_path).splitlines()).T
    assert_allclose(torques, loop[1], atol=1e-6)
    assert np.flatnonzero(invalid).tolist() == [LOST]


WRAPPED = """
#include <stdio.h>
#include "turn.h"

static unsigned char workspace[TURN_WORKSPACE_BYTES];

int main(void) {
    turn_outputs out;
    turn(&turn_example, &out, workspace);
    printf("%.17g", out.value);
    return 0;
}
"""


@needs("gcc")
def test_a_controller_in_c_holds_an_angle_that_has_wrapped(tmp_path):
    problem = control.Problem(lambda x, u: x + 0.1 * u, lambda x, u: 1 - jnp.cos(x - 3) + 0.1 * u**2, 5, control=0.0)
    controller = control.Controller(problem, iterations=1)
    memory = controller.init(3.0)
    jaxsqp.export(lambda angle: controller.step(memory, angle)[0], 3 - 2 * np.pi, path=tmp_path / "turn")
    (tmp_path / "main.c").write_text(WRAPPED)
    run("gcc", *STRICT, "main.c", "turn.o", "-lm", "-o", "main", folder=tmp_path)
    assert abs(float(run("./main", folder=tmp_path))) < 1e-6


@needs("g++")
def test_any_pytree_becomes_a_structure_and_two_functions_link_together_in_cpp(tmp_path):
    def mixed(flag, data, *more):
        """Neither */ nor /* ends the comment."""
        total = data["float"].sum(axis=0) * data["my θ"] + more[0][1]
        return jnp.where(flag, total, 0), {"none": None, "empty": data["empty"], "small": data["2"] + 1}

    matrix = np.arange(6, dtype="f4").reshape(2, 3)
    data = {"float": matrix, "my θ": 2.0, "2": np.int8(5), "empty": np.zeros((0, 2))}
    jaxsqp.export(mixed, True, data, (None, [1.0, 2.0, 3.0]), path=tmp_path / "mixed")
    generic = f"{platform.machine()}-linux-gnu"
    jaxsqp.export(lambda x: jnp.floor(x).sum(), jax.ShapeDtypeStruct((9,), "f4"), path=tmp_path / "g", target=generic)
    (tmp_path / "main.cpp").write_text("""
        #include <cstdio>
        #include "mixed.h"
        #include "g.h"
        int main() {
            static char workspace[MIXED_WORKSPACE_BYTES + G_WORKSPACE_BYTES];
            mixed_inputs in = mixed_example; mixed_outputs out; g_inputs x = g_example; g_outputs y;
            in.data.float_[1][2] = 10; in.arg2.item1[0] = 7; x.x[8] = 4.5f;
            mixed(&in, &out, workspace); g(&x, &y, workspace);
            std::printf("%g %g %g %d %g", out.item0[0], out.item0[1], out.item0[2], out.item1.small, y.value);
        }""")
    run("g++", *STRICT[1:], "main.cpp", "mixed.o", "g.o", "-o", "main", folder=tmp_path)
    assert run("./main", folder=tmp_path) == "13 12 27 6 4"


@pytest.mark.parametrize(
    ("target", "magic"),
    [("arm64-apple-macos14", b"\xcf\xfa"), ("x86_64-w64-mingw32", b"\x64\x86"), ("aarch64-none-elf", b"\x7fE")],
)
def test_the_object_file_has_its_systems_format(tmp_path, target, magic):
    assert jaxsqp.export(jnp.sin, 1.0, path=tmp_path / "f", target=target)[0].read_bytes().startswith(magic)


def spectral(a):
    return jaxsqp.minimize(lambda x: jnp.linalg.eigvalsh(a + jnp.diag(x))[-1] + x @ x, jnp.zeros(2)).x


@pytest.mark.parametrize(
    ("fn", "example", "options", "error", "text"),
    [
        (spectral, np.eye(2), {}, ValueError, "the operation eigh"),
        (lambda x: (jax.debug.print("{}", x), x)[1], 1.0, {}, ValueError, "debug_print, which calls Python"),
        (lambda x: x * 1j, 1.0, {}, TypeError, "complex128"),
        (lambda x: None, 1.0, {}, ValueError, "at least one number"),
        (lambda key: key, jax.random.key(0), {}, TypeError, "The example for key must hold"),
        (lambda x: x["a"], {"a": 1.0, "b": "text"}, {}, TypeError, r"x\['b'\] must hold"),
        (None, 1.0, {}, TypeError, "fn must be a function"),
        (jnp.sin, 1.0, {"path": "controller.o"}, ValueError, "Leave out any suffix"),
        (jnp.sin, 1.0, {"path": "pow"}, ValueError, "already has a meaning in C"),
        (jnp.sin, 1.0, {"path": "missing/f"}, FileNotFoundError, "Create it first"),
        *[
            (jnp.sin, 1.0, {"target": target}, ValueError, "target must be None")
            for target in ("arm", "armv7-linux-gnueabihf", "aarch64_be-linux-gnu", "x86_64-linux-gnux32", "", 3)
        ],
    ],
)
def test_what_cannot_be_exported_is_refused_and_leaves_no_file(
    tmp_path, monkeypatch, fn, example, options, error, text
):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(error, match=text):
        jaxsqp.export(fn, example, **options)
    assert not list(tmp_path.iterdir())


@needs("cc")
def test_a_time_limit_reads_the_clock_of_the_c_program(tmp_path):
    def timed(max_time):
        result = jaxsqp.minimize(jnp.cosh, 9.0, max_time=max_time, scale=None)
        return {"status": result.status, "n_iter": result.stats.n_iter}

    jaxsqp.export(timed, 0.0025, path=tmp_path / "timed")
    (tmp_path / "main.c").write_text(TIMED)
    run("cc", *STRICT, "main.c", "timed.o", "-lm", "-o", "main", folder=tmp_path)
    assert run("./main", folder=tmp_path).split() == ["1", "2", "1"]
