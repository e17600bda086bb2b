"""Nonlinear constrained optimization, native to JAX."""

import importlib as _importlib

from jaxsqp import control
from jaxsqp.api import serialization as _serialization
from jaxsqp.api.batch import batch
from jaxsqp.api.explain import explain
from jaxsqp.api.export import export
from jaxsqp.api.least_squares import least_squares
from jaxsqp.api.minimize import cold_start, minimize
from jaxsqp.api.multistart import MultistartResult, multistart
from jaxsqp.api.sample import Sample
from jaxsqp.api.solve_qp import solve_qp
from jaxsqp.frontend.constraints import Constraint, LinearConstraint
from jaxsqp.methods.interior_point import InteriorPoint
from jaxsqp.methods.matrix_free import MatrixFree
from jaxsqp.methods.papers.exact_lagrangian import ExactLagrangian
from jaxsqp.methods.papers.garcia_mangasarian import GarciaMangasarian
from jaxsqp.methods.papers.hager import Hager
from jaxsqp.methods.papers.he_diao_gao import HeDiaoGao
from jaxsqp.methods.papers.lucidi import Lucidi
from jaxsqp.methods.papers.tzallas_rustem import TzallasRustem
from jaxsqp.methods.sqp import SQP
from jaxsqp.model.scaling import Scale
from jaxsqp.result import (
    FitResult,
    History,
    Iterate,
    Multipliers,
    Residuals,
    Result,
    SolveError,
    Stats,
    Status,
    WarmStart,
)

__version__ = "0.1.0"

__all__ = [
    "SQP",
    "Constraint",
    "ExactLagrangian",
    "FitResult",
    "GarciaMangasarian",
    "Hager",
    "HeDiaoGao",
    "History",
    "InteriorPoint",
    "Iterate",
    "LinearConstraint",
    "Lucidi",
    "MatrixFree",
    "Multipliers",
    "MultistartResult",
    "Residuals",
    "Result",
    "Sample",
    "Scale",
    "SolveError",
    "Stats",
    "Status",
    "TzallasRustem",
    "WarmStart",
    "batch",
    "cold_start",
    "explain",
    "export",
    "least_squares",
    "minimize",
    "multistart",
    "solve_qp",
]

_serialization.register([History, Iterate, Multipliers, MultistartResult, Residuals, Result, Stats, WarmStart])
_serialization.register([FitResult, LinearConstraint, Sample, Scale])
_serialization.register([control.Memory, control.PerStep, control.RealTimeStats])
_serialization.register_handler()


def __getattr__(name: str) -> object:
    """Import these on first use, so that the core loads none of the packages that they need."""
    if name in ("ampl", "casadi", "plot", "problems", "scipy", "torch"):
        return _importlib.import_module(f"jaxsqp.{name}")
    raise AttributeError(f"module 'jaxsqp' has no attribute {name!r}")
