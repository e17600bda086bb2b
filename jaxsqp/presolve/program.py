"""Several jaxprs of the same x as one list of steps, in which nothing is computed twice."""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxsqp.jaxpr import primitives
from jaxsqp.jaxpr.types import is_plain
from jaxsqp.jaxpr.walk import carries_of, interpret

# Two of these with the same operands and parameters give the same results.
_REPEATABLE = frozenset().union(
    primitives.ENTRYWISE, primitives.MOVES, primitives.INDEXING, primitives.REDUCTIONS, {"dot_general", "iota"}
)
_INLINED = primitives.TRANSPARENT_CALLS | {"remat2"}


@dataclasses.dataclass(eq=False)
class Node:
    """One array.

    Attributes:
        varies: whether it depends on x.
        step: the one that computes it, unless it is an input or a constant.
        value: that of a constant, which is part of the jaxpr.
    """

    aval: Any
    varies: bool = False
    step: "Step | None" = None
    value: Any = None

    @property
    def shape(self) -> tuple[int, ...]:
        return getattr(self.aval, "shape", ())

    @property
    def is_real(self) -> bool:
        return is_plain(self.aval) and self.aval.dtype in (np.float32, np.float64)

    @property
    def made_by(self) -> str:
        """The name of its step's primitive, if it has a step."""
        return "" if self.step is None else self.step.name

    @property
    def operands(self) -> list["Node"]:
        return [] if self.step is None else self.step.operands

    @property
    def places(self) -> np.ndarray:
        """The flat index of each entry."""
        return np.arange(self.aval.size, dtype=np.int32).reshape(self.shape)

    @functools.cached_property
    def number(self) -> float | None:
        """The value of all its entries, if that is one number that is part of the jaxpr."""
        if self.value is not None:
            return float(self.value) if is_plain(self.aval) and not self.shape else None
        if self.made_by == "broadcast_in_dim" or (self.made_by == "convert_element_type" and self.is_real):
            return self.operands[0].number
        return None


@dataclasses.dataclass(eq=False)
class Step:
    """One equation.

    Attributes:
        position: its place among the program's steps.
        owner: the name of the first function that holds it.
        word: the user's word for it, if it is part of an operation that was spelled anew.
    """

    equation: Any
    operands: list[Node]
    program: "Program"
    position: int
    owner: str
    word: str | None
    results: list[Node] = dataclasses.field(default_factory=list)

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def params(self) -> dict[str, Any]:
        return self.equation.params

    @property
    def result(self) -> Node:
        return self.results[0]

    @functools.cached_property
    def body(self) -> "Program":
        """That of a scan. It is made again until no more of its carries turn out to depend on x."""
        jaxpr, carries = self.params["jaxpr"], carries_of(self.equation)
        varies = [operand.varies for operand in self.operands]
        while True:
            body = Program(list(map(Node, jaxpr.in_avals, varies)), self.program.respell, (*self.program.loops, self))
            body.add_function(self.owner, jaxpr, body.inputs)
            gained = [k for k, new in zip(carries, body.outputs, strict=False) if new.varies and not varies[k]]
            if not gained:
                return body
            varies = [flag or k in gained for k, flag in enumerate(varies)]


# Gives the results of an equation in another spelling, or None to keep it.
Respell = Callable[["Program", Any, list[Node]], list[Node] | None]


class Program:
    """The steps of its functions and of all that they call.

    Attributes:
        loops: the scans of which it is the body, the outermost first.
        outputs: those of all its functions.
    """

    def __init__(self, inputs: list[Node], respell: Respell, loops: tuple[Step, ...] = ()) -> None:
        self.inputs, self.respell, self.loops = inputs, respell, loops
        self.steps: list[Step] = []
        self.outputs: list[Node] = []
        self._made: dict[Hashable, Any] = {}
        self._owner = ""
        self._word: str | None = None

    def add_function(self, name: str, jaxpr: Any, inputs: Sequence[Node]) -> list[Node]:
        """Returns its outputs."""
        self._owner = name
        outputs = self.add_jaxpr(jaxpr, inputs)
        self.outputs += outputs
        return outputs

    def add_jaxpr(self, jaxpr: Any, inputs: Sequence[Node], word: str | None = None) -> list[Node]:
        outer, self._word = self._word, self._word or word
        outputs = interpret(jaxpr, inputs, self.add_equation, self.constant)
        self._word = outer
        return outputs

    def add_call(self, function: Callable[..., Any], *operands: Node, word: str | None = None) -> Node:
        """The result of a JAX function of these arrays."""
        return self.add_jaxpr(jax.make_jaxpr(function)(*(each.aval for each in operands)), operands, word)[0]

    def constant(self, value: Any, aval: Any) -> Node:
        if not is_plain(aval):
            return Node(aval, value=value)
        return self._made.setdefault((aval, np.asarray(value, aval.dtype).tobytes()), Node(aval, value=value))

    def add_equation(self, equation: Any, operands: list[Node]) -> list[Node]:
        varies = any(operand.varies for operand in operands)
        if varies and (found := self.respell(self, equation, operands)) is not None:
            return found
        if equation.primitive.name in _INLINED:
            return self.add_jaxpr(primitives.called(equation), operands)
        if (key := _key_of(equation, operands)) in self._made:
            return self._made[key]
        step = Step(equation, operands, self, len(self.steps), self._owner, self._word)
        step.results = [Node(variable.aval, varies, step) for variable in equation.outvars]
        self.steps.append(step)
        if key is not None:
            self._made[key] = step.results
        return step.results

    @functools.cached_property
    def users(self) -> dict[Node, list[Step | None]]:
        """The steps by which each node reaches an output. None stands for being one."""
        users: dict[Node, list[Step | None]] = defaultdict(list, {node: [None] for node in self.outputs})
        for step in reversed(self.steps):
            if any(result in users for result in step.results):
                for operand in dict.fromkeys(step.operands):
                    users[operand].append(step)
        return dict(users)

    def varying_steps(self) -> Iterator[Step]:
        """Those that lead from x to an output, in order, each scan after the steps of its body."""
        for step in self.steps:
            if any(result.varies and result in self.users for result in step.results):
                if step.name == "scan":
                    yield from step.body.varying_steps()
                yield step


def _key_of(equation: Any, operands: list[Node]) -> Hashable | None:
    if equation.primitive.name not in _REPEATABLE:
        return None
    key = equation.primitive, tuple(operands), tuple(equation.params.items())
    try:
        hash(key)
    except TypeError:
        return None
    return key


def steps_before(nodes: Iterable[Node], is_open: Callable[[Node], bool]) -> list[Step]:
    """In order, the steps of these nodes and of all that they read, as far as those are open."""
    found: set[Step] = set()
    waiting = list(nodes)
    while waiting:
        node = waiting.pop()
        if node.step is not None and node.step not in found and is_open(node):
            found.add(node.step)
            waiting += node.operands
    return sorted(found, key=lambda step: step.position)
