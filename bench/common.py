"""Folders and output that the benchmarks share."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

RESULTS = Path(__file__).parent / "results"
IMAGES = Path(__file__).parent.parent / "docs" / "images"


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
