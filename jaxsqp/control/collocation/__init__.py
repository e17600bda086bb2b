"""One step of the Radau IIA method, as a function that JAX can differentiate.

- `equations.py`: the tableau, and the equations that the stage values solve.
- `search.py`: finds their root, by runs of `newton.py`.
- `matrices.py`: Newton's linear algebra, which is that of `dense.py` or of `band.py`.
- `formula.py`: what Newton's method reads from the rate's formula.
- `implicit.py`: the root's derivatives, by the implicit function theorem.
- `algebraic.py`: reads which entries of the state are algebraic.
"""
