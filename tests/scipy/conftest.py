import jax
import pytest


@pytest.fixture(autouse=True)
def without_x64():
    """As a SciPy user has JAX: in float32, on every thread."""
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", False)
    yield
    unchanged = not jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", before)
    assert unchanged
