"""Partial separability: a function as sums of small *elements*, most of them copies of a few kinds.

With z = Bx and the elements' outputs e(z), the function is Ae + Cx and a constant. `partition.py` finds the elements,
`terms.py` finds A, B and C, `sums.py` computes z, `element.py` differentiates each kind once, and `derivatives.py` adds
its copies into place.
"""
