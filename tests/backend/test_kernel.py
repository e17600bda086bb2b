"""What goes into one native kernel, what does not, and that the answer is the same."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsqp
from jaxsqp.backend import kernel
from jaxsqp.methods import METHODS

pytestmark = pytest.mark.skipif(
    jax.default_backend() != "cpu" or jax.__version_info__[:2] not in kernel.KNOWN_VERSIONS, reason="no kernels here"
)

START = np.array([1.0, 5.0, 5.0, 1.0])
STARTS = START + np.random.default_rng(0).uniform(-0.5, 0.5, (16, 4))


def hs71(x0, **options):
    return jaxsqp.minimize(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        x0,
        eq=lambda x: x @ x - 40,
        ineq=lambda x: 25 - x.prod(),
        bounds=(1, 5),
        **options,
    )


def kernels(lowered):
    return sum("call @" in line and "xla_cpu_small_call" in line for line in lowered.as_text().splitlines())


@pytest.fixture(scope="module")
def outcomes():
    """Every case of kernel_cases.py, compiled in a child process with LLVM's optimiser on."""
    script = Path(__file__).with_name("kernel_cases.py")
    child = subprocess.run([sys.executable, script], env=os.environ | {"XLA_FLAGS": ""}, capture_output=True, text=True)
    assert child.returncode == 0, f"The case after these aborted:\n{child.stdout[-300:]}\n{child.stderr[-2000:]}"
    return list(map(json.loads, child.stdout.splitlines()))


def test_whatever_is_let_into_a_kernel_compiles_and_gives_the_same_values(outcomes):
    assert [outcome for outcome in outcomes if "error" in outcome] == []
    refused = {outcome["name"] for outcome in outcomes if "obstacle" in outcome}
    expected = {"long reduction of one's own", "other scatters"}
    # In newer versions of JAX a search is opaque until it is lowered.
    assert refused - {"interpolation", "sorted search"} == expected


def test_those_cases_cover_every_primitive_on_the_lists(outcomes):
    seen = {name for outcome in outcomes for name in outcome.get("primitives", ())}
    # These belong to some versions of JAX only.
    newer = {"one_minus_square", "polynomial", "eval_jaxpr"}
    older = {"closed_call", "le_to", "lt_to"}
    assert (kernel._SAFE | kernel._REDUCTIONS) - seen <= (newer if jax.__version_info__ < (0, 11) else older)


def test_a_plain_vmap_is_one_kernel_and_agrees_with_the_other_layouts():
    lowered = jax.jit(jax.vmap(hs71)).lower(STARTS)
    assert kernels(lowered) == 1
    result = lowered.compile(compiler_options={"xla_backend_optimization_level": 3})(STARTS)
    assert result.success.all()
    np.testing.assert_allclose(result.fun, 17.0140173, rtol=1e-8)
    lowered = jax.jit(jax.vmap(lambda x0: hs71(x0, layout="lapack"))).lower(STARTS)
    assert kernels(lowered) == 0
    other = lowered.compile()(STARTS)
    np.testing.assert_allclose(result.x, other.x, atol=1e-12)
    np.testing.assert_array_equal(result.stats, other.stats)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_small_solve_by_any_method_is_one_kernel(method, dtype):
    limits = {"ineq": jnp.prod, "bounds": (-5, 5)} if METHODS[method].takes_inequalities else {}
    solve = lambda x0: jaxsqp.minimize(jnp.sum, x0, eq=lambda x: x @ x - 1, method=method, **limits)
    assert kernels(jax.jit(solve).lower(START.astype(dtype))) == 1


def test_a_solve_of_hundreds_of_variables_is_one_kernel():
    point = np.linspace(-1.0, 2.0, 300)
    nearest = lambda x0: jaxsqp.minimize(lambda x: jnp.sum((x - point) ** 2), x0, eq=lambda x: x @ x - 1)
    lowered = jax.jit(nearest).lower(np.ones(300))
    assert kernels(lowered) == 1
    np.testing.assert_allclose(lowered.compile()(np.ones(300)).x, point / np.linalg.norm(point), atol=1e-7)


def on_host(value):
    return jax.pure_callback(np.asarray, value, value)


SPD = np.eye(4) + 0.1
# Each computes its argument the long way round.
DETOURS = {
    "sort": lambda x: jnp.sort(x)[jnp.argsort(jnp.argsort(x))],
    "solve": lambda x: jnp.linalg.solve(SPD, SPD @ x),
    "cholesky": lambda x: x * jnp.linalg.cholesky(SPD * (1 + x @ x))[0, 0] / jnp.sqrt(1.1 * (1 + x @ x)),
    "fft": lambda x: jnp.fft.ifft(jnp.fft.fft(x)).real,
    "random": lambda x: x * (jax.random.uniform(jax.random.key(0), (4,)) < 1),
    "convolution": lambda x: jnp.convolve(x, jnp.array([0.0, 1.0, 0.0]), "same"),
    "large matrix": lambda x: np.eye(4, 101_000) @ (np.eye(101_000, 4) @ x),
    "callback": lambda x: x * on_host(jnp.ones(())),
    "half precision": lambda x: x * (jnp.abs(x).astype(jnp.bfloat16) >= 0),
}


def through(detour):
    return jax.jit(lambda x0: jaxsqp.minimize(lambda x: jnp.sum(jnp.cosh(detour(x) - np.arange(4))), x0))


@pytest.mark.parametrize("name", DETOURS)
def test_a_model_that_a_kernel_cannot_take_falls_back(name):
    assert kernels(through(DETOURS[name]).lower(START)) == 0


def test_it_does_so_without_a_word_and_with_the_same_answer(capfd, recwarn):
    def every_detour(x):
        return sum(detour(x) for detour in DETOURS.values()) / len(DETOURS)

    detoured, direct = through(every_detour)(STARTS[0]), through(lambda x: x)(STARTS[0])
    assert detoured.success and detoured.stats.n_iter == direct.stats.n_iter
    np.testing.assert_allclose(detoured.x, direct.x, atol=1e-9)
    assert not recwarn.list and capfd.readouterr() == ("", "")


def test_an_unknown_version_of_jax_gets_no_kernel(monkeypatch):
    monkeypatch.setattr(kernel, "KNOWN_VERSIONS", set())
    assert "JAX" in kernel.obstacle(jax.make_jaxpr(jnp.sin)(1.0))


def test_a_large_constant_reaches_the_kernel():
    matrix = np.random.default_rng(0).normal(size=(900, 3))
    fit = lambda x0: jaxsqp.minimize(lambda x: jnp.sum((matrix @ (x - 2)) ** 2), x0)
    lowered = jax.jit(fit).lower(np.zeros(3))
    assert kernels(lowered) == 1
    np.testing.assert_allclose(lowered.compile()(np.zeros(3)).x, 2, atol=1e-10)
