"""Restating a problem so that it is smooth and sparse. docs/presolve.md describes it for users.

A *site* is an array that can be replaced by new variables and constraints: a kink, or a long sum. To *lift* it is to
make that replacement. A lifted point is *tight* if the new variables give each site the value that it has as written.

    program.py, spellings.py      all of a problem's functions as one list of steps, with one spelling for each kink
    kinks.py, ranks.py, sums.py   find the sites
    intervals.py, monotonicity.py decide which entries of the kinks may be lifted
    forms.py                      the new variables and constraints for each kind of site
    restated.py                   the lifted functions, a tight point, and its multipliers

It works on whole arrays and not on the graph of scalars, because it has to give back JAX functions.
"""
