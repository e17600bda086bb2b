"""AMPL's .nl files, which Pyomo and JuMP write too."""

from jaxsqp.ampl.model import read

__all__ = ["read"]
