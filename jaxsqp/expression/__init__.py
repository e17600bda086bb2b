"""A function as a graph of scalar operations, from which its sparsity and its repeated elements are read."""
