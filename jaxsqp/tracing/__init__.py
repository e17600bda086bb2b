"""Tracing the solver's own code, several times as quickly as JAX would. docs/architecture.md describes it.

`jnp` and `lax` stand in for JAX's modules. Outside `quickly` they do just what those do.
"""

from jaxsqp.tracing import jnp, lax
from jaxsqp.tracing.calls import SUBROUTINE, quickly, shared, staged, subroutine
from jaxsqp.tracing.recorder import remembered

__all__ = ["SUBROUTINE", "jnp", "lax", "quickly", "remembered", "shared", "staged", "subroutine"]
