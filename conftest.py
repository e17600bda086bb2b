"""Settings for the tests and for the examples in docstrings."""

import functools
import gc
import importlib.util
import os
import signal
from collections.abc import Callable, Generator
from typing import Any

import pytest

SKIPPED_PASSES = "while-loop-invariant-code-motion,simplify-while-loops,while-loop-trip-count-annotator"
# XLA spends most of its compile time in optimisers, which change no result beyond rounding.
# The tests of the installed package leave them on.
QUICK_COMPILATION = [
    "--xla_backend_optimization_level=0",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_llvm_enable_alias_scope_metadata=false",
    "--xla_llvm_enable_noalias_metadata=false",
    "--xla_cpu_parallel_codegen_split_count=1",
    f"--xla_disable_hlo_passes={SKIPPED_PASSES}",
]
# These take a minute or so each. They start first, so that no worker is still on one when the others have ended.
LONGEST_FILES = ("test_properties.py", "test_docs.py", "test_invariance.py")
# PyTorch is too large for the `test` extra. `bash .ci/run torch` installs it, and runs these.
collect_ignore = [] if importlib.util.find_spec("torch") else ["jaxsqp/torch", "tests/pytorch"]


def configure() -> None:
    os.environ["XLA_FLAGS"] = " ".join([*QUICK_COMPILATION, os.environ.get("XLA_FLAGS", "")])
    # A test that replaces a part of jaxsqp must not get code that was made without it. tests/cache has its own folders.
    os.environ["JAXSQP_CACHE"] = ""
    # The workers have every core already, and OpenBLAS's spare threads would spin on them after each call.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Tracing makes millions of objects that live on, and the collector would keep visiting them.
    gc.set_threshold(1_000_000, 50, 100)
    # A shell starts background jobs with SIGINT ignored, and the tests of Ctrl-C would then wait for ever.
    signal.signal(signal.SIGINT, signal.default_int_handler)

    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_traceback_in_locations_limit", 0)

    from jaxsqp.compiler import machine

    # Likewise for native code. The compiler's own tests, and those that start a process, use the usual level.
    machine.LEVEL = 0


configure()


def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    items.sort(key=lambda item: item.path.name not in LONGEST_FILES)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item: Any) -> Generator[None, Any, Any]:
    """What earlier tests left in the caches is frozen, since each search of it for garbage would take seconds."""
    from jaxsqp.compiling import on_a_large_stack

    gc.collect()
    gc.freeze()
    item.runtest = on_a_large_stack(item.runtest)
    return (yield)


@pytest.fixture(scope="session")
def unfused_jit() -> Callable[..., Any]:
    """`jax.jit` for a whole solve in lockstep. Its fusions nearly all differ, while single operations repeat."""
    import jax

    return functools.partial(jax.jit, compiler_options={"xla_disable_hlo_passes": f"{SKIPPED_PASSES},fusion"})
