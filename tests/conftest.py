import gc

import jax
import pytest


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


@pytest.fixture
def quick_collections():
    """`gc.collect` then visits only what this test makes, and not the millions of objects of earlier ones."""
    gc.freeze()
    yield
    gc.unfreeze()
