"""How a function's derivatives are computed. `plan.py` chooses among elements, colouring and plain passes."""
