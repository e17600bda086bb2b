"""Primitives that are written in JAX, in terms of simpler ones. Each takes its operands and its parameters."""

from collections.abc import Callable
from typing import Any

from jaxsqp.compiler.expansions import linalg, sequences, special

EXPANSIONS: dict[str, Callable[..., Any]] = {**linalg.EXPANSIONS, **sequences.EXPANSIONS, **special.EXPANSIONS}
# These hold for complex numbers too.
TAKE_COMPLEX = frozenset([*linalg.EXPANSIONS, "cumprod"])
