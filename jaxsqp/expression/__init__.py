"""A function as a graph of scalar operations, and what is read from it. `expression.py` keeps both."""
