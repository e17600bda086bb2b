"""The operations in a function at which its gradient can jump, and how near a point is to each such kink."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsqp.expression.dependence import with_derivative
from jaxsqp.expression.outline import Outline, Path
from jaxsqp.jaxpr import primitives
from jaxsqp.jaxpr.walk import evaluate, interpret


class Kink(NamedTuple):
    """The user's word for the operation, and where its equation is."""

    word: str
    path: Path


def find_kinks(outline: Outline) -> list[Kink]:
    """Those that lie on a path of the derivative from x to an output. Any in a loop or a branch is missed."""
    graph = outline.graph
    is_live = with_derivative(graph) & graph.ancestors(graph.outputs, graph.passes_derivatives)
    live = [site for site in outline.sites if is_live[site.nodes].any()]
    return [Kink(str(primitives.kink_word(site.equation)), site.path) for site in live]


def kink_gaps(jaxpr: Any, kinks: Sequence[Kink], inputs: Sequence[Array]) -> list[Array]:
    """For each kink, values of which one is zero where the inputs are on it."""
    paths, gaps = {kink.path for kink in kinks}, dict[Path, Array]()
    calls = {path[:length] for path in paths for length in range(1, len(path))}

    def run(jaxpr: Any, inputs: Sequence[Array], outer: Path) -> list[Array]:
        positions = itertools.count()

        def apply(equation: Any, operands: list[Array]) -> Sequence[Array]:
            path = (*outer, next(positions))
            if path in calls:
                return run(primitives.called(equation), operands, path)
            results = evaluate(equation, operands)
            if path in paths:
                gaps[path] = _gap(equation, operands, results[0])
            return results

        return interpret(jaxpr, inputs, apply)

    if kinks:
        run(jaxpr, inputs, ())
    return [gaps[kink.path] for kink in kinks]


def _gap(equation: Any, operands: Sequence[Array], result: Array) -> Array:
    """Values of which one crosses or touches zero at the kink."""
    match equation.primitive.name:
        case "abs":
            return operands[0]
        case "max" | "min":
            return operands[0] - operands[1]
        case "reduce_max" | "reduce_min":
            return operands[0] - jnp.expand_dims(result, equation.params["axes"])
        case _:  # The square root of a norm.
            return result
