"""A rough measure of what a computation costs, read from its jaxpr."""

from typing import Any

from jaxsqp.backend.jaxprs import JAXPRS, opened

# A guess at the trips of a `while`, so that deeper loops count for more.
TRIPS = 3


def work(jaxpr: Any, *, repeats: bool = True) -> int:
    """How many array entries it writes. With `repeats=False` a loop counts once, which bounds the memory."""
    return 1 + sum(equation_work(equation, repeats=repeats) for equation in opened(jaxpr).eqns)


def equation_work(equation: Any, *, repeats: bool = True) -> int:
    values = [item for value in equation.params.values() for item in (value if type(value) is tuple else (value,))]
    inner = [work(value, repeats=repeats) for value in values if isinstance(value, JAXPRS)]
    name, own = equation.primitive.name, sum(getattr(out.aval, "size", 0) for out in equation.outvars)
    trips = equation.params["length"] if name == "scan" else TRIPS if name == "while" else 1
    for axis in equation.params["axes"] if name == "jaxsqp_solve" else ():
        inner = [axis.size * part for part in inner]
    return max(own, sum(inner) * (trips if repeats else 1))
