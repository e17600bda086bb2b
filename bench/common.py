"""Folders and output that the benchmarks share."""

import gc
import importlib.metadata
import os
import platform
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

# Records, compiled peers and JAX's cache. It is named in the environment so that child processes agree on it.
RESULTS = Path(os.environ.get("BENCH_RESULTS") or Path(__file__).parent / "results")
IMAGES = RESULTS / "images"
PACKAGES = """
    jax llvmlite scipy casadi cvxpy clarabel ipyopt pounce-solver unopy piqp optimistix septal slsqp-jax
""".split()


def environment() -> str:
    """The hardware and the versions that the figures belong to."""
    processor, description = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    if description.exists() and "model name" in (text := description.read_text()):
        processor = text.split("model name")[1].splitlines()[0].strip("\t :")
        processor += " with AVX-512" if "avx512dq" in text else " with AVX2" if "avx2" in text else ""
    versions = [f"Python {platform.python_version()}"]
    for package in PACKAGES:
        try:
            versions.append(f"{package} {importlib.metadata.version(package)}")
        except importlib.metadata.PackageNotFoundError:
            versions.append(f"no {package}")
    return f"{processor}, {os.cpu_count()} logical cores; {', '.join(versions)}."


def compile_quickly() -> None:
    """For runs that are counted and not timed: compile sooner, to code that does the same arithmetic more slowly."""
    import jax

    from jaxsqp.compiler import machine

    machine.LEVEL = 0
    jax.config.update("jax_traceback_in_locations_limit", 0)
    # Tracing makes millions of objects that live on, and the collector would keep visiting them.
    gc.set_threshold(100_000, 50, 100)


def use_compilation_cache(enabled: bool = True, folder: Path = RESULTS / "jax-cache") -> None:
    """Keep what JAX and jaxsqp compile from now on in `folder`, however quick it was to compile; or stop."""
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    os.environ["JAXSQP_CACHE"] = str(folder / "jaxsqp") if enabled else ""
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_enable_compilation_cache", enabled)
    compilation_cache.reset_cache()  # JAX reads the switch once, and remembers it until this call.


def table(header: Sequence[str], rows: Iterable[Sequence[object]], text_columns: int = 1) -> str:
    """A Markdown table, aligned right after its first `text_columns`."""
    rule = ["---"] * text_columns + ["--:"] * (len(header) - text_columns)
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in (header, rule, *rows))


def figure(panels: int = 1) -> tuple[Any, Any]:
    """A figure and its row of axes, made without pyplot so that no display is needed."""
    from matplotlib.figure import Figure

    canvas = Figure(figsize=(max(7.5, 5 * panels), 4.2), layout="constrained")
    axes = canvas.subplots(1, panels, squeeze=False)[0]
    for panel in axes:
        panel.grid(alpha=0.3)
        panel.set_axisbelow(True)
        panel.spines[["top", "right"]].set_visible(False)
    return canvas, axes


def save(canvas: Any, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    canvas.savefig(path, dpi=130)
