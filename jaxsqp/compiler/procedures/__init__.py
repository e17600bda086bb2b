"""From the source of a procedure (`jaxpr/procedures.py`) to machine code."""
