"""A rough measure of what a computation costs, read from its jaxpr."""

import math
from typing import Any

import jax

from jaxsqp.arrays import SELDOM
from jaxsqp.jaxpr.lazy import Lazy
from jaxsqp.jaxpr.primitives import ROWS
from jaxsqp.jaxpr.walk import inner_jaxprs, is_lazy, opened

# A guess at the iterations of a `while`, so that deeper loops count for more.
ITERATIONS = 3


def work(jaxpr: Any, *, repeats: bool = True) -> int:
    """How many array entries it writes. With `repeats=False` a loop counts once, which bounds the memory."""
    return _Counter(repeats).of_jaxpr(jaxpr)


def equation_work(equation: Any, *, repeats: bool = True) -> int:
    return _Counter(repeats).of_equation(equation)


class _Counter:
    """It goes through a jaxpr only once, from however many places that is called."""

    def __init__(self, repeats: bool) -> None:
        self._repeats = repeats
        self._known: dict[int, tuple[Any, int]] = {}  # Each is kept, so that no other takes its address.

    def of_jaxpr(self, jaxpr: Any) -> int:
        if isinstance(jaxpr, Lazy):
            return jaxpr.work(repeats=self._repeats)
        if id(jaxpr) not in self._known:
            self._known[id(jaxpr)] = jaxpr, 1 + sum(map(self.of_equation, opened(jaxpr).eqns))
        return self._known[id(jaxpr)][1]

    def of_equation(self, equation: Any) -> int:
        own = sum([_size(getattr(out.aval, "shape", (0,))) for out in equation.outvars])
        if equation.primitive.name == ROWS:  # No pass of a derivative goes through it, or holds its arrays.
            return own
        if not (bodies := [equation.params["body"]] if is_lazy(equation) else inner_jaxprs(equation)):
            return own
        name, inner = equation.primitive.name, sum(map(self.of_jaxpr, bodies))
        iterations = _size([equation.params["length"]]) if name == "scan" else 1
        if name == "while" and not seldom_repeats(equation):
            iterations = ITERATIONS
        rows = _size([axis.size for axis in equation.params["axes"]]) if name == "jaxsqp_solve" else 1
        return max(own, rows * inner * (iterations if self._repeats else 1))


def _size(shape: Any) -> int:
    """A symbolic dimension, whose length is not known until an exported function is called, counts as one."""
    size = math.prod(shape)
    return size if type(size) is int else math.prod(each for each in shape if not jax.export.is_symbolic_dim(each))


def is_marked(jaxpr: Any, name: str) -> bool:
    """Whether it holds this one of the marks in `arrays.py`."""
    return any(each.params.get("name") == name for each in opened(jaxpr).eqns)


def seldom_repeats(loop: Any) -> bool:
    """Whether the test of a `while` is marked by `arrays.seldom`."""
    return is_marked(loop.params["cond_jaxpr"], SELDOM)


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
