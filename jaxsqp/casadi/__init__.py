"""Models that are written in CasADi, as JAX functions and as problems for `minimize`."""

try:
    import casadi as _casadi  # noqa: F401
except ImportError as error:
    raise ImportError("jaxsqp.casadi needs CasADi. Install it with: pip install casadi") from error

from jaxsqp.casadi.functions import to_jax
from jaxsqp.casadi.opti import Solution, solve
from jaxsqp.casadi.solver import Solver, nlpsol

__all__ = ["Solution", "Solver", "nlpsol", "solve", "to_jax"]
