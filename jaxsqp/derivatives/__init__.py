"""Derivatives of the problem: their modes, their sparsity patterns, and colouring."""
