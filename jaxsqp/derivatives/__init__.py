"""How a function's derivatives are computed. `plan.py` holds the plan, and `ways.py` chooses among its forms."""
