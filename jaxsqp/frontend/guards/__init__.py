"""Keeping autodiff's ∞·0 out of the derivatives of a smooth function.

The chain rule multiplies slopes. If one is infinite and another zero the product is NaN, even where the function is
smooth. A *guard* stops the derivative at the entries where it is known to be zero, and changes no value:

- `roots.py`: an infinite slope whose operand does not move with x, as in √(t·p) for a datum t = 0.
- `unused.py`: a value that does not move the outputs, as eᵘ in 1/(1 + eᵘ) once it overflows.

A zero slope at one point is never enough. That of x² in √(x²) hides a kink, and its NaN must stay.

`program.py` holds the jaxpr while guards are added, `facts.py` finds what is known of each value, and `rewrite.py`
puts them together. The jaxpr of a function that needs no guard is left as it is.
"""
