"""Settings for the tests and for the examples in docstrings."""

import jax

jax.config.update("jax_enable_x64", True)
