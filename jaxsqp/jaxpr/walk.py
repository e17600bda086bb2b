"""The one walker of jaxprs: `equations` visits all that one holds, and `interpret` runs one on values of any kind."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

from jax.extend import core

from jaxsqp.jaxpr import internals
from jaxsqp.jaxpr.lazy import Lazy, traced
from jaxsqp.jaxpr.primitives import HOST, WITHOUT_JAXPRS, called, has_expansion

T = TypeVar("T")

# One class in newer JAX versions, two in older ones.
JAXPRS = (core.Jaxpr, core.ClosedJaxpr)


def opened(jaxpr: Any) -> Any:
    """The jaxpr without the wrapper that holds its constants."""
    return getattr(jaxpr, "jaxpr", jaxpr)


def inner_jaxprs(equation: Any) -> list[Any]:
    """The jaxprs that an equation holds: those among its parameters, or its expansion."""
    if equation.primitive.name in WITHOUT_JAXPRS:
        return []
    if has_expansion(equation):
        return [called(equation)]
    if equation.primitive.name == "jaxsqp_solve":
        return [traced(equation.params["body"])]
    found: list[Any] = []
    for value in equation.params.values():
        if isinstance(value, JAXPRS):
            found.append(value)
        elif isinstance(value, tuple):
            found += [item for item in value if isinstance(item, JAXPRS)]
    return found


def within(equation: Any) -> Iterator[Any]:
    """The equation, and then all those inside it."""
    return _depth_first([equation])


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation, those inside loops, branches and calls included."""
    return _depth_first(opened(jaxpr).eqns)


def distinct_equations(jaxpr: Any) -> Iterator[Any]:
    """`equations`, for a search: those of a jaxpr that is called from several places come only once."""
    seen: dict[int, Any] = {}  # Each is kept, so that no other takes its address.

    def unseen(equation: Any) -> list[Any]:
        found = inner_jaxprs(equation)
        if found:
            found = [each for each in found if id(each) not in seen]
            seen.update((id(each), each) for each in found)
        return found

    return _depth_first(opened(jaxpr).eqns, unseen)


def traced_equations(jaxpr: Any) -> Iterator[Any]:
    """`equations`, without those inside a `Lazy` body, which would have to be traced."""
    return _depth_first(opened(jaxpr).eqns, lambda equation: [] if is_lazy(equation) else inner_jaxprs(equation))


def is_lazy(equation: Any) -> bool:
    return isinstance(equation.params.get("body"), Lazy)


def _depth_first(outermost: Sequence[Any], inside: Callable[[Any], list[Any]] = inner_jaxprs) -> Iterator[Any]:
    """With a stack, since nested generators would hand each equation up through every level."""
    waiting = list(reversed(outermost))
    while waiting:
        yield (equation := waiting.pop())
        for jaxpr in reversed(inside(equation)):
            waiting += reversed(opened(jaxpr).eqns)


def needed_equations(jaxpr: Any) -> tuple[list[Any], dict[Any, int]]:
    """The equations that an output or an effect needs, and how often each variable is read, if at all."""
    uses: dict[Any, int] = {}
    needed = []

    def count(atoms: Sequence[Any]) -> None:
        for atom in atoms:
            if type(atom) is not core.Literal:
                uses[atom] = uses.get(atom, 0) + 1

    count(opened(jaxpr).outvars)
    for equation in reversed(opened(jaxpr).eqns):
        if not uses.keys().isdisjoint(equation.outvars) or equation.effects:
            needed.append(equation)
            count(equation.invars)
    return needed[::-1], uses


def calls_host(code: Any) -> bool:
    """Whether a jaxpr or an equation has an effect or may run Python, so that it must not be run needlessly."""
    inside = distinct_equations(code) if isinstance(code, JAXPRS) else within(code)
    return bool(code.effects) or any(equation.primitive.name in HOST for equation in inside)


def evaluate(equation: Any, inputs: Sequence[Any]) -> Sequence[Any]:
    """Apply the equation to these inputs."""
    primitive = equation.primitive
    with internals.context_of(equation):
        outputs = primitive.bind(*inputs, **internals.bind_parameters(equation))
    return outputs if primitive.multiple_results else [outputs]


def interpret(
    jaxpr: Any,
    inputs: Sequence[T],
    apply: Callable[[Any, list[T]], Sequence[T]] = evaluate,
    constant: Callable[[Any, Any], T] = lambda value, aval: value,
    *,
    literal: Callable[[Any, Any], T] | None = None,
    only: Sequence[Any] | None = None,
    outputs: Sequence[Any] | None = None,
    store: Callable[[Any, T], T] | None = None,
) -> list[T]:
    """The jaxpr's outputs, for inputs that stand for arrays in any way: as nodes of a graph, say, or as machine code.

    Args:
        jaxpr: open or closed.
        inputs: one for each of its own.
        apply: gives an equation's results from its operands. It chooses whether to go into the equation's own jaxprs.
        constant: gives what stands for a constant, from its value and its type.
        literal: the same for a literal, if that differs.
        only: the equations to apply, if not all.
        outputs: the atoms to return, if not the jaxpr's outputs.
        store: sees each variable with its value, and returns the value to keep.
    """
    inner, of_literal = opened(jaxpr), literal or constant
    known: dict[Any, T] = {}

    def read(atoms: Sequence[Any]) -> list[T]:
        return [of_literal(atom.val, atom.aval) if type(atom) is core.Literal else known[atom] for atom in atoms]

    def write(variables: Sequence[Any], values: Sequence[T]) -> None:
        for variable, value in zip(variables, values, strict=True):
            known[variable] = value if store is None else store(variable, value)

    constants = zip(getattr(jaxpr, "consts", ()), inner.constvars, strict=True)
    write(inner.constvars, [constant(value, variable.aval) for value, variable in constants])
    write(inner.invars, inputs)
    for equation in inner.eqns if only is None else only:
        write(equation.outvars, apply(equation, read(equation.invars)))
    return read(inner.outvars if outputs is None else outputs)


class WhileOperands(NamedTuple, Generic[T]):
    """The constants of a `while`'s test, those of its body, and its first carry."""

    test: list[T]
    body: list[T]
    carry: list[T]


def while_operands(loop: Any, operands: Sequence[T]) -> WhileOperands[T]:
    middle = loop.params["cond_nconsts"]
    end = middle + loop.params["body_nconsts"]
    return WhileOperands(test=list(operands[:middle]), body=list(operands[middle:end]), carry=list(operands[end:]))


def carries_of(scan: Any) -> range:
    """The places of a scan's carries among its operands. Its rows have one more axis than they have in its body."""
    body = scan.params["jaxpr"]
    stop = sum(outer.aval.ndim == inner.ndim for outer, inner in zip(scan.invars, body.in_avals, strict=True))
    count = sum(outer.aval.ndim == inner.ndim for outer, inner in zip(scan.outvars, body.out_avals, strict=True))
    return range(stop - count, stop)


def linear_solve_call(equation: Any, operands: Sequence[T]) -> tuple[Any, list[T]]:
    """The jaxpr that gives the value of a `custom_linear_solve`, and its inputs. Three others serve derivatives."""
    counts = equation.params["const_lengths"]
    constants = operands[counts.matvec + counts.vecmat :][: counts.solve]
    return equation.params["jaxprs"].solve, [*constants, *operands[sum(counts) :]]
