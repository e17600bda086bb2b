"""Checks of presolve on random kinks: convex ones against CVXPY, and any others against the functions as written."""
