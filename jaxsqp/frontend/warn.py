"""Warnings that point at the user's own line."""

import inspect
import warnings

from jaxsqp import cache


def warn(message: str) -> None:
    """Python shows a warning once for each line, so one that pointed into jaxsqp would hide the next mistake."""
    cache.keep_nothing()
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in ("jaxsqp", "jax"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
