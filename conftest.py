"""Settings for the tests and for the examples in docstrings."""

import gc
import os
import signal

# XLA spends most of its compile time in optimisers, which change no result beyond rounding.
# The tests of the installed package leave them on.
QUICK_COMPILATION = [
    "--xla_backend_optimization_level=0",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_llvm_enable_alias_scope_metadata=false",
    "--xla_llvm_enable_noalias_metadata=false",
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops,while-loop-trip-count-annotator",
]


def configure() -> None:
    os.environ["XLA_FLAGS"] = " ".join([*QUICK_COMPILATION, os.environ.get("XLA_FLAGS", "")])
    # A test that replaces a part of jaxsqp must not get code that was made without it. tests/cache has its own folders.
    os.environ["JAXSQP_CACHE"] = ""
    # Tracing makes millions of objects that live on, and the collector would keep visiting them.
    gc.set_threshold(100_000, 50, 100)
    # A shell starts background jobs with SIGINT ignored, and the tests of Ctrl-C would then wait for ever.
    signal.signal(signal.SIGINT, signal.default_int_handler)

    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_traceback_in_locations_limit", 0)

    from jaxsqp.compiler import machine

    # Likewise for native code. The compiler's own tests, and those that start a process, use the usual level.
    machine.LEVEL = 0


configure()
