"""A solve whose factors have supernodes batches, differentiates, exports and lowers like any other."""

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
from jaxsqp.jaxpr.procedures import job_p
from jaxsqp.jaxpr.walk import distinct_equations
from jaxsqp.linalg import kkt, ldl
from jaxsqp.linalg.sparse import Pattern, Sparse

SIDE = 7
POINTS = np.indices((SIDE,) * 3).reshape(3, -1)
LAPLACIAN = 6 * np.eye(SIDE**3) - (np.abs(POINTS[:, :, None] - POINTS[:, None, :]).sum(axis=0) == 1)
SOURCES = np.cos(np.arange(2 * SIDE**3)).reshape(2, -1)


def energy(x, weights):
    padded = jnp.pad(x.reshape((SIDE,) * 3), 1)
    return sum(jnp.sum(jnp.diff(padded, axis=axis) ** 2) for axis in range(3)) / 2 - jnp.sum(weights @ SOURCES * x)


def field(weights):
    return jaxsqp.minimize(energy, np.zeros(SIDE**3), (weights,), method="interior-point").x


def test_a_batch_and_its_derivatives_are_right_beside_a_row_of_nan():
    def with_slopes(weights):
        x, linear = jax.linearize(field, weights)
        return x, jax.vmap(linear)(jnp.eye(2))

    weights, slopes = np.array([[np.nan, 1], [1, 2], [-3, 1]]), np.linalg.solve(LAPLACIAN, SOURCES.T).T
    lowered = jax.jit(jax.vmap(with_slopes)).lower(weights)
    x, found = lowered.compile()(weights)
    assert_allclose(x[1:], weights[1:] @ slopes, atol=1e-7)
    assert_allclose(found[1:], [slopes] * 2, atol=1e-10)
    assert "triangular_solve" not in lowered.as_text() and "trsm" not in lowered.as_text()


def solution(right):
    """Through the KKT solver alone, which is all that differs from a solve with listed updates."""
    hessian = Sparse(LAPLACIAN[LAPLACIAN != 0] * right[0], Pattern(LAPLACIAN.shape, np.flatnonzero(LAPLACIAN)))
    system = kkt.System(hessian, Sparse(jnp.zeros(0), Pattern.full((0, right.size))), jnp.zeros_like(right))
    return kkt.solve(kkt.factor(system, system.diagonal), right, 0.0, 0)


def test_it_lowers_for_a_gpu_without_a_callback(monkeypatch):
    monkeypatch.setattr(ldl, "MOST_LISTED_ON_MANY_CORES", 0)
    traced = jax.jit(solution).trace(SOURCES[0])
    assert any(equation.primitive is job_p for equation in distinct_equations(traced.jaxpr))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "triangular_solve" in text and "custom_call" not in text


MAIN = """
#include <stdio.h>
#include <string.h>
#include "solve.h"

static unsigned char workspace[SOLVE_WORKSPACE_BYTES];

int main(void) {
    solve_outputs out;
    memset(workspace, 255, sizeof workspace);
    solve(&solve_example, &out, workspace);
    for (size_t k = 0; k < sizeof out.value / sizeof *out.value; k++) printf("%.17g\\n", out.value[k]);
    return 0;
}
"""


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("gcc"), reason="needs Linux and gcc")
def test_it_runs_in_c_on_the_plainest_cpu_with_libm_alone(tmp_path):
    def run(*command):
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120, check=True).stdout

    jaxsqp.export(solution, SOURCES[0], path=tmp_path / "solve", target=f"{platform.machine()}-linux-gnu")
    run("gcc", "-shared", "-nostdlib", "-Wl,--no-undefined", "solve.o", "-lm")
    (tmp_path / "main.c").write_text(MAIN)
    run("gcc", "main.c", "solve.o", "-lm", "-o", "main")
    assert_allclose(LAPLACIAN @ np.loadtxt(run("./main").splitlines()), SOURCES[0], atol=1e-12)
