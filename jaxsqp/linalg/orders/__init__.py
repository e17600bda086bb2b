"""Pivot orders for a sparse symmetric matrix. `ordering.py` chooses among them.

Each takes the matrix as a graph: its pattern in compressed rows, without the diagonal. The terms are those of Davis,
Direct Methods for Sparse Linear Systems (2006), chapter 7.
"""
