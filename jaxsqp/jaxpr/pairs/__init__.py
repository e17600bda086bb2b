"""Complex arithmetic on pairs of reals. `formulas.py` has the functions, and `rewrite.py` applies them."""
