import jax
import pytest


@pytest.fixture
def high_level_rules():
    """Custom derivative rules become high-level operations, in the versions of JAX that can do that."""
    flags = [flag for flag in ("jax_custom_jvp3", "jax_custom_vjp3") if hasattr(jax.config, flag)]
    before = {flag: getattr(jax.config, flag) for flag in flags}
    for flag in flags:
        jax.config.update(flag, True)
    yield
    for flag, value in before.items():
        jax.config.update(flag, value)
