"""Reading one expression, which the file has in prefix order. Its depth is limited by nothing but the file's length."""

import math
from typing import Any

from jaxsqp.ampl.nodes import Nodes
from jaxsqp.ampl.operators import LISTED, OPERATORS, REFUSED, SLOPES
from jaxsqp.ampl.sources import TERMS, Source
from jaxsqp.importer import Op


def read_expression(source: Source, nodes: Nodes) -> int:
    """The node of the next expression."""
    # The innermost operator that still lacks operands, and the ones around it.
    arity: int = 0
    meaning: Any = None
    operands: list[int] = []
    outer: list[tuple[int, Any, list[int]]] = []
    while True:
        letter, value = source.record(TERMS, "a term of an expression")
        if letter == "o":
            outer.append((arity, meaning, operands))
            arity, meaning = OPERATORS.get(value) or _refuse(source, value)
            operands = []
            if arity in (LISTED, SLOPES):
                arity = _listed(source, arity)
            continue
        if letter == "v":
            node = nodes.variable(value)
            if node is None:
                raise source.error(f"there is no variable {value}, and none with that number has been defined so far.")
        elif math.isnan(value):
            raise source.error("a constant is NaN. Look for missing data in the model.")
        else:
            node = nodes.constant(value)

        # This may be the last operand of its operator, which may in turn be the last of the next.
        while outer:
            operands.append(node)
            if len(operands) < arity:
                break
            node = nodes.apply(meaning, *operands) if type(meaning) is Op else _expand(source, nodes, meaning, operands)
            arity, meaning, operands = outer.pop()
        else:
            return node


def _refuse(source: Source, code: int) -> Any:
    if code in REFUSED:
        raise source.error(f"jaxsqp does not take the operator o{code}, {REFUSED[code]}. State the model without it.")
    raise source.error(f"there is no operator o{code}.")


def _listed(source: Source, kind: int) -> int:
    """The number of operands, from the count that follows the operator."""
    count = source.count("the length of an operator's list")
    if count < 1:
        raise source.error(f"an operator's list cannot have the length {count}.")
    # Between the slopes are breakpoints, and after them is the argument.
    return 2 * count if kind == SLOPES else count


def _expand(source: Source, nodes: Nodes, meaning: Any, operands: list[int]) -> int:
    try:
        return meaning(nodes, *operands)
    except ValueError as error:
        raise source.error(str(error)) from None
