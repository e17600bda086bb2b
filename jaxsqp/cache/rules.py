"""What an equation's own derivative rules trace to. A jaxpr holds them only as Python functions."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax

from jaxsqp.jaxpr import internals
from jaxsqp.jaxpr.primitives import HIGH_LEVEL, ROWS, called
from jaxsqp.jaxpr.types import avals_of, is_inexact
from jaxsqp.jaxpr.walk import evaluate, opened

# A forward rule that takes symbolic zeros can differ for each set of operands that have a tangent. So it is traced
# for every set, which is affordable for this many operands.
MOST_OPERANDS = 3


def has_hidden_rule(equation: Any) -> bool:
    """The rules of `custom_linear_solve` are not hidden: they are jaxprs among its parameters."""
    return equation.primitive.name in ("custom_jvp_call", "custom_vjp_call", HIGH_LEVEL)


def highest_order(equation: Any) -> int:
    """Up to which derivative its rules are followed.

    The success test rests on first derivatives, and the steps and the derivative's factorisation on second ones.
    A third rule runs only where two reverse passes stand in for a forward one, as in the audit. A `custom_jvp` costs
    little to follow that far. Any other may be an adjoint ODE, whose third order would slow the first solve.
    """
    return 3 if equation.primitive.name == "custom_jvp_call" else 2


def traces_of(equation: Any) -> list[Any]:
    """Jaxprs and constants that show all that its first derivatives can do. Raises if they cannot be had."""
    if not any(map(is_inexact, avals_of(equation.outvars))) or _is_of_search(equation):
        return []
    ways = {"custom_jvp_call": [_forward_rule], "custom_vjp_call": [_reverse], HIGH_LEVEL: [_forward, _reverse]}
    return [way(equation, moving) for moving in _moving_sets(equation) for way in ways[equation.primitive.name]]


def _is_of_search(equation: Any) -> bool:
    """Whether the rule is our own for a search, and so follows from the search's body: see `jaxpr/rows.py`."""
    is_call = equation.primitive.name == "custom_jvp_call"
    return is_call and any(each.primitive.name == ROWS for each in opened(called(equation)).eqns)


def _moving_sets(equation: Any) -> list[tuple[int, ...]]:
    """The sets of operands with a tangent that its rules can tell apart. What a rule closes over has none."""
    first = equation.params.get("num_consts", 0)
    places = tuple(k for k, aval in enumerate(avals_of(equation.invars)) if k >= first and is_inexact(aval))
    if not internals.takes_symbolic_zeros(equation):
        return [places] if places else []
    if len(places) > MOST_OPERANDS:
        raise ValueError(f"A rule takes symbolic zeros for {len(places)} operands.")
    return [subset for size in range(len(places)) for subset in itertools.combinations(places, size + 1)]


def _forward_rule(equation: Any, moving: Sequence[int]) -> Any:
    """JAX keeps this trace, so the solver's derivatives use the very same one."""
    places = range(equation.params["num_consts"], len(equation.invars))
    symbolic = internals.takes_symbolic_zeros(equation)
    return internals.traced_forward_rule(equation, [symbolic and k not in moving for k in places])


def _forward(equation: Any, moving: Sequence[int]) -> Any:
    def push_forward(operands: list[Any], tangents: list[Any]) -> Any:
        function = functools.partial(_results, equation, operands, moving)
        return jax.jvp(function, [operands[k] for k in moving], tangents)

    types = avals_of(equation.invars)
    return jax.make_jaxpr(push_forward)(types, [types[k] for k in moving])


def _reverse(equation: Any, moving: Sequence[int]) -> Any:
    results = list(filter(is_inexact, avals_of(equation.outvars)))
    if internals.takes_symbolic_zeros(equation):
        raise ValueError("A reverse rule takes symbolic zeros, so it may differ for each set of results too.")

    def pull_back(operands: list[Any], weights: list[Any]) -> Any:
        function = functools.partial(_results, equation, operands, moving)
        values, transpose = jax.vjp(function, *(operands[k] for k in moving))
        return values, transpose(weights)

    try:
        return jax.make_jaxpr(pull_back)(avals_of(equation.invars), results)
    except Exception as error:
        # What a rule closes over comes first. An equation that was copied from another no longer counts those operands.
        if not internals.blames_closure(error):
            raise
        return _reverse(equation, moving[1:]) if len(moving) > 1 else None


def _results(equation: Any, operands: Sequence[Any], moving: Sequence[int], *values: Any) -> list[Any]:
    """Those that can have a derivative, with these values for the operands at the places `moving`."""
    given = dict(zip(moving, values, strict=True))
    return list(filter(is_inexact, evaluate(equation, [given.get(k, each) for k, each in enumerate(operands)])))
