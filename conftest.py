"""Settings for the tests and for the examples in docstrings."""

import os

# The suite's time is nearly all compilation, most of it in LLVM's optimiser, which changes no
# result beyond rounding. The tests of the kernel path and of the installed package turn it back on.
os.environ["XLA_FLAGS"] = f"--xla_backend_optimization_level=0 {os.environ.get('XLA_FLAGS', '')}"

import jax

jax.config.update("jax_enable_x64", True)
