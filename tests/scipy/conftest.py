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


@pytest.fixture
def compilations():
    """A list that grows with each compilation."""
    events = []

    def listen(name, *_, **__):
        if name.endswith("backend_compile_duration"):
            events.append(name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
