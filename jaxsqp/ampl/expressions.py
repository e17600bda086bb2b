"""Reading one expression, which the file has in prefix order. Its depth is limited by nothing but the file's length."""

import math
from typing import Any

from jaxsqp.ampl.nodes import Nodes
from jaxsqp.ampl.operators import OPERATORS, REFUSED, SLOPES
from jaxsqp.ampl.sources import Source
from jaxsqp.importer import Op


def read_expression(source: Source, nodes: Nodes) -> int:
    """The node of the next expression."""
    # The operands so far. Then, for each operator that still lacks some, its meaning and the slice that they will fill.
    # These lists are flat, since the garbage collector would keep visiting a list for each operator.
    operands: list[int] = []
    meanings: list[Any] = []
    starts: list[int] = []
    ends: list[int] = []
    for letter, value in source.terms:
        if letter == "o":
            arity, meaning = OPERATORS.get(value) or _refuse(source, value)
            meanings.append(meaning)
            starts.append(len(operands))
            ends.append(len(operands) + (arity if arity > 0 else _listed(source, arity)))
            continue
        if letter == "v":
            node = nodes.variable(value)
            if node is None:
                raise source.error(f"there is no variable {value}, and none with that number has been defined so far.")
        elif math.isnan(value):
            raise source.error("a constant is NaN. Look for missing data in the model.")
        else:
            node = nodes.constant(value)
        operands.append(node)

        # This may be the last operand of its operator, which may in turn be the last of the next.
        while ends and ends[-1] == len(operands):
            meaning, start, _ = meanings.pop(), starts.pop(), ends.pop()
            own = operands[start:]
            node = nodes.apply(meaning, *own) if type(meaning) is Op else _expand(source, nodes, meaning, own)
            operands[start:] = [node]
        if not ends:
            break
    return operands[0]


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
