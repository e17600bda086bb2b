"""Published test problems, ready to solve.

`hs` problems are from Hock and Schittkowski, *Test Examples for Nonlinear Programming Codes* (1981), and `s`
problems from Schittkowski's sequel (1987). `python -m jaxsqp.problems` solves the Maratos problem.
"""

from jaxsqp.problems.classics import colville6, colville8, hs71
from jaxsqp.problems.example import Example
from jaxsqp.problems.lucidi import hs39, hs40, hs77, hs78, hs79, lucidi_table, maratos, maratos_starts, s373, s375

__all__ = [
    "Example",
    "colville6",
    "colville8",
    "hs39",
    "hs40",
    "hs71",
    "hs77",
    "hs78",
    "hs79",
    "lucidi_table",
    "maratos",
    "maratos_starts",
    "s373",
    "s375",
]
