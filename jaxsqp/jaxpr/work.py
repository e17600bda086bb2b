"""A rough measure of what a computation costs, read from its jaxpr."""

import math
from typing import Any

import jax

from jaxsqp.arrays import SELDOM
from jaxsqp.jaxpr.lazy import Lazy
from jaxsqp.jaxpr.walk import inner_jaxprs, is_lazy, opened

# A guess at the iterations of a `while`, so that deeper loops count for more.
ITERATIONS = 3


def work(jaxpr: Any, *, repeats: bool = True) -> int:
    """How many array entries it writes. With `repeats=False` a loop counts once, which bounds the memory."""
    if isinstance(jaxpr, Lazy):
        return jaxpr.work(repeats=repeats)
    return 1 + sum(equation_work(equation, repeats=repeats) for equation in opened(jaxpr).eqns)


def _size(shape: Any) -> int:
    """A symbolic dimension, whose length is not known until an exported function is called, counts as one."""
    return math.prod(length for length in shape if not jax.export.is_symbolic_dim(length))


def seldom_repeats(loop: Any) -> bool:
    """Whether the test of a `while` is marked by `arrays.seldom`."""
    return any(each.params.get("name") == SELDOM for each in opened(loop.params["cond_jaxpr"]).eqns)


def equation_work(equation: Any, *, repeats: bool = True) -> int:
    bodies = [equation.params["body"]] if is_lazy(equation) else inner_jaxprs(equation)
    inner = [work(body, repeats=repeats) for body in bodies]
    name, own = equation.primitive.name, sum(_size(getattr(out.aval, "shape", (0,))) for out in equation.outvars)
    iterations = _size([equation.params["length"]]) if name == "scan" else 1
    if name == "while" and not seldom_repeats(equation):
        iterations = ITERATIONS
    for axis in equation.params["axes"] if name == "jaxsqp_solve" else ():
        inner = [_size([axis.size]) * part for part in inner]
    return max(own, sum(inner) * (iterations if repeats else 1))


def multiplications_of(product: Any) -> int:
    """Those of one `dot_general`."""
    (summed, _), _ = product.params["dimension_numbers"]
    return _size([*product.outvars[0].aval.shape, *(product.invars[0].aval.shape[axis] for axis in summed)])


def multiplications(jaxpr: Any) -> int:
    """Those of its matrix products, of which `work` counts only the results."""
    total = 0
    for equation in opened(jaxpr).eqns:
        name = equation.primitive.name
        if name == "dot_general":
            total += multiplications_of(equation)
        iterations = _size([equation.params["length"]]) if name == "scan" else 1
        total += iterations * sum(map(multiplications, inner_jaxprs(equation)))
    return total
