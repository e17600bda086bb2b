"""Check an installed jaxsqp as a user has it: no checkout, no extras, and XLA's default flags."""

import importlib.resources
import importlib.util
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp

import jaxsqp
from jaxsqp.problems import hs71

assert Path(jaxsqp.__file__).resolve().is_relative_to(Path(sys.prefix).resolve()), jaxsqp.__file__
assert importlib.util.find_spec("matplotlib") is None, "The core must not bring in matplotlib."
assert importlib.resources.files(jaxsqp).joinpath("py.typed").is_file()

jax.config.update("jax_enable_x64", True)
results = jax.vmap(hs71.solve)(jnp.stack([hs71.x0, hs71.x0 + 0.1]))
assert results.success.all() and jnp.allclose(results.fun, hs71.optimum, rtol=1e-7), results
# The native path needs a data file, which a wheel could leave out.
assert jaxsqp.explain(lambda x: x @ x, jnp.ones(2)).layout == "kernel"
print(f"jaxsqp {jaxsqp.__version__} solved HS71 on JAX {jax.__version__}: {results.fun[0]:.7f}")

# Minimise (x − 3)² with x ≤ 2.
NL = "g3 1 1 0;1 0 1;0 1;0 0;0 1 0;0 0 0 1;0 0 0 0 0;0 1;0 0;0 0 0 0 0;O0 0;o5;o1;v0;n3;n2;b;1 2;G0 1;0 0;"
for command in [Path(sysconfig.get_path("scripts"), "jaxsqp")], [sys.executable, "-I", "-m", "jaxsqp"]:
    assert subprocess.check_output([*command, "-v"], text=True).split() == ["jaxsqp", jaxsqp.__version__]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.nl").write_text(NL.replace(";", "\n"))
        subprocess.run([*command, "model", "-AMPL"], cwd=folder, check=True)
        x, ending = Path(folder, "model.sol").read_text().splitlines()[11:13]
        assert abs(float(x) - 2) < 1e-8 and ending == "objno 0 0", (x, ending)
