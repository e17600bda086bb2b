"""The dual active-set method, for dense programs.

D. Goldfarb and A. Idnani, A numerically stable dual method for solving strictly convex quadratic programs,
Mathematical Programming 27, 1983. `dual.py` has the whole algorithm, and `pivot.py` its steps 1 and 2.
"""
