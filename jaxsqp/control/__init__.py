"""Optimal control by multiple shooting, and model predictive control. docs/control.md is the guide."""

from jaxsqp.control.controller import Controller, Memory
from jaxsqp.control.integration import radau, rk4
from jaxsqp.control.per_step import PerStep
from jaxsqp.control.problem import Problem
from jaxsqp.control.squares import Squares
from jaxsqp.result import RealTimeStats

__all__ = ["Controller", "Memory", "PerStep", "Problem", "RealTimeStats", "Squares", "radau", "rk4"]
