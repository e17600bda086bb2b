"""One spelling for each kink that acts entry by entry: `abs`, `max`, `min`, or the root of a sum of squares.

Each new spelling has the same values, to rounding.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsqp.jaxpr import primitives
from jaxsqp.presolve.program import Node, Program, Step
from jaxsqp.tolerances import epsilon

# A formula is followed through at most this many operations, far more than a kink is ever spelled with.
DEEPEST = 8
COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_SIGNS = {"add": (1, 1), "sub": (1, -1), "neg": (-1,)}

# A sum of arrays with known coefficients. The key None has its constant.
Terms = dict[Node | None, float]


def respell(program: Program, equation: Any, operands: list[Node]) -> list[Node] | None:
    name = equation.primitive.name
    if (library_name := primitives.library_name(equation)) in primitives.KINKED:
        return program.add_jaxpr(primitives.called(equation), operands, library_name)
    if name not in _RULES or not equation.outvars or not Node(equation.outvars[0].aval).is_real:
        return None
    found = _RULES[name](program, equation, *operands)
    if found is None:
        return None
    out = equation.outvars[0].aval
    if (found.shape, found.aval.dtype) != (out.shape, out.dtype):
        found = program.add_call(lambda value: jnp.broadcast_to(value, out.shape).astype(out.dtype), found)
    return [found]


def base_of_square(node: Node) -> Node | None:
    """u, if the node is u²."""
    return node.operands[0] if exponent_of(node) == 2 else None


def exponent_of(node: Node) -> float | None:
    """p, if the node is a known power uᵖ of its first operand."""
    name, operands = node.made_by, node.operands
    if name == "square" or (name == "mul" and operands[0] is operands[1]):
        return 2
    if name == "integer_pow" and node.step is not None:
        return node.step.params["y"]
    return operands[1].number if name == "pow" else None


def share_a_kink(one: Step, other: Step) -> bool:
    """Whether two steps of `abs`, `max` or `min` have their kinks at the same x, entry by entry."""
    ratio = _ratio(zero_at_kink(one), zero_at_kink(other), one.result)
    return ratio is not None and one.result.shape == other.result.shape


def zero_at_kink(step: Step) -> Terms:
    """u for |u|, and a − b for max(a, b) and min(a, b)."""
    return _sum(*zip((1, -1), map(_terms, step.operands), strict=False))


def _call(program: Program, equation: Any, *operands: Node) -> Node | None:
    """`jnp.hypot`. A user's function may have the same name, so the whole call is compared."""
    if equation.params.get("name") != "hypot" or len(operands) != 2:
        return None
    (own,) = jax.make_jaxpr(jnp.hypot)(*(each.aval for each in operands)).eqns
    if str(primitives.called(own)) != str(primitives.called(equation)):
        return None
    return program.add_call(lambda a, b: jnp.sqrt(a * a + b * b), *operands)


def _root(program: Program, equation: Any, radicand: Node) -> Node | None:
    base = base_of_square(radicand)
    return None if base is None else program.add_call(lax.abs, base)


def _power(program: Program, equation: Any, base: Node, exponent: Node) -> Node | None:
    return program.add_call(lax.sqrt, base) if exponent.number == 0.5 else None


def _clamp(program: Program, equation: Any, low: Node, value: Node, high: Node) -> Node:
    return program.add_call(lambda low, u, high: jnp.minimum(jnp.maximum(u, low), high), low, value, high, word="clip")


def _extreme(program: Program, equation: Any, a: Node, b: Node) -> Node | None:
    """max(u, −∞) is u, and max(u, −u) is |u|. Likewise for `min`."""
    sign = 1 if equation.primitive.name == "max" else -1
    for one, other in (a, b), (b, a):
        if other.number == -sign * math.inf:
            return one
    if _ratio(_terms(a), _terms(b), a) != -1:
        return None
    return program.add_call(lax.abs if sign > 0 else lambda u: -lax.abs(u), a)


class _Test(NamedTuple):
    """The condition u > 0, where u = above − below. `node` has the value 1 there, and `otherwise` elsewhere."""

    node: Node
    above: Node
    below: Node | None
    otherwise: int = 0

    @property
    def terms(self) -> Terms:
        return _terms(self.above) if self.below is None else _sum((1, _terms(self.above)), (-1, _terms(self.below)))


def _test_of(node: Node) -> _Test | None:
    if node.made_by == "sign":
        return _Test(node, node.operands[0], None, otherwise=-1)
    if node.made_by in COMPARISONS and node.operands[0].is_real:
        above, below = node.operands[:: COMPARISONS[node.made_by]]
        return _Test(node, above, below)
    if node.made_by == "or":  # As in `jnp.fmax`, which also looks for NaN.
        others = [each for each in map(_plain, node.operands) if each.made_by != "ne" or len(set(each.operands)) > 1]
        return _test_of(others[0]) if len(others) == 1 else None
    return None


def _selection(program: Program, equation: Any, which: Node, *cases: Node) -> Node | None:
    """where(u > 0, p, q), if p − q is a multiple of u."""
    if len(cases) != 2 or not which.varies or (test := _test_of(_plain(which))) is None:
        return None
    if_false, if_true = cases
    difference = _sum((1, _terms(if_true)), (-1, _terms(if_false)))
    if (ratio := _ratio(difference, test.terms, if_true)) is not None:
        return program.add_call(lax.max if ratio > 0 else lax.min, if_true, if_false)
    slopes = [_slope(program, case, test) for case in (if_true, if_false)]
    return None if slopes[0] is None or slopes[1] is None else _with_slopes(program, test, slopes[0], slopes[1])


def _product(program: Program, equation: Any, a: Node, b: Node) -> Node | None:
    """u times a function of its sign, as in u·sign(u) and u·(τ − (u < 0))."""
    for factor, switch in (a, b), (b, a):
        test = _only_test_in(switch) if factor.varies and switch.varies else None
        if test is not None and (slope := _slope(program, factor, test)) is not None:
            if test.node is switch and test.above is factor:
                return program.add_call(lax.abs, factor)
            cases = (_substituted(program, switch, test.node, value) for value in (1, test.otherwise))
            return _with_slopes(program, test, *(program.add_call(jnp.multiply, slope, case) for case in cases))
    return None


def _with_slopes(program: Program, test: _Test, right: Node, left: Node) -> Node:
    """The function of u that is zero at zero, and has these slopes on its two sides."""
    u = test.above if test.below is None else program.add_call(jnp.subtract, test.above, test.below)
    return program.add_call(lambda u, right, left: left * u + (right - left) * jnp.maximum(u, 0), u, right, left)


def _slope(program: Program, node: Node, test: _Test, depth: int = DEEPEST) -> Node | None:
    """c, if the node is c·u and c does not depend on x."""
    node = _plain(node)
    ratio = 0.0 if node.number == 0 else _ratio(_terms(node), test.terms, node)
    if ratio is not None:
        return program.add_call(lambda: np.asarray(ratio, test.above.aval.dtype))
    varies = [operand.varies for operand in node.operands]
    is_scaled = node.made_by in ("neg", "mul") and sum(varies) == 1
    if not depth or not (is_scaled or (node.made_by == "div" and varies == [True, False])):
        return None
    if (inner := _slope(program, node.operands[varies.index(True)], test, depth - 1)) is None:
        return None
    function: Any = {"neg": jnp.negative, "mul": jnp.multiply, "div": jnp.divide}[node.made_by]
    return program.add_call(function, *(inner if each.varies else each for each in node.operands))


def _only_test_in(node: Node, depth: int = DEEPEST) -> _Test | None:
    """The test through which alone the node depends on x, entry by entry."""
    node = _plain(node)
    if (test := _test_of(node)) is not None:
        return test
    varying = {operand for operand in node.operands if operand.varies}
    if not depth or len(varying) != 1 or node.made_by not in primitives.ENTRYWISE:
        return None
    return _only_test_in(varying.pop(), depth - 1)


def _substituted(program: Program, node: Node, test: Node, value: int) -> Node:
    """The node as it is where the test has this value."""
    if not node.varies or node.step is None:
        return node
    if node is test or _test_of(node) == _test_of(test):
        return program.add_call(lambda: jnp.full(node.shape, value, node.aval.dtype))
    operands = [_substituted(program, each, test, value) for each in node.operands]
    return program.add_equation(node.step.equation, operands)[0]


def _plain(node: Node) -> Node:
    """The node without the broadcasts that NumPy's rules would make, and without conversions to its own dtype."""
    while node.made_by in ("broadcast_in_dim", "convert_element_type") and node.step is not None:
        source = node.operands[0]
        last_axes = list(range(len(node.shape) - len(source.shape), len(node.shape)))
        if (
            list(node.step.params.get("broadcast_dimensions", last_axes)) != last_axes
            or source.aval.dtype != node.aval.dtype
        ):
            break
        node = source
    return node


def _terms(node: Node, depth: int = DEEPEST) -> Terms:
    node = _plain(node)
    name, operands = node.made_by, node.operands
    if node.number is not None:
        return _sum((node.number, {None: 1.0}))
    if not depth:
        return {node: 1.0}
    inner = functools.partial(_terms, depth=depth - 1)
    if name in _SIGNS:
        return _sum(*zip(_SIGNS[name], map(inner, operands), strict=True))
    if name == "mul":
        for factor, other in operands, operands[::-1]:
            if factor.number is not None:
                return _sum((factor.number, inner(other)))
    if name == "div" and operands[1].number:
        return _sum((1 / operands[1].number, inner(operands[0])))
    return {node: 1.0}


def _sum(*multiples: tuple[float, Terms]) -> Terms:
    total: Terms = {}
    for factor, terms in multiples:
        for node, coefficient in terms.items():
            total[node] = total.get(node, 0.0) + factor * coefficient
    return {node: coefficient for node, coefficient in total.items() if coefficient != 0}


def _ratio(terms: Terms, unit: Terms, like: Node) -> float | None:
    """c, if terms = c·unit but for the rounding of a few operations in the dtype of `like`."""
    if not (unit and like.is_real) or terms.keys() != unit.keys():
        return None
    first, *others = (terms[node] / unit[node] for node in unit)
    agree = all(math.isclose(first, other, rel_tol=4 * epsilon(like.aval)) for other in others)
    return first if agree and math.isfinite(first) else None


_RULES: dict[str, Callable[..., Node | None]] = {
    "jit": _call,
    "sqrt": _root,
    "pow": _power,
    "clamp": _clamp,
    "max": _extreme,
    "min": _extreme,
    "select_n": _selection,
    "mul": _product,
}
