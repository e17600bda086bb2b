"""Following a `scan`: its body under `vmap` for all iterations at once, with each carry joined to the one before."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxsqp.expression import arrays, buffers
from jaxsqp.expression.nodes import LINEAR
from jaxsqp.expression.tape import Parameter
from jaxsqp.expression.values import (
    KNOWN,
    PARAMETER,
    VARYING,
    Context,
    Value,
    Varying,
    level_of,
    literal,
)
from jaxsqp.jaxpr.primitives import CALLS, CONTROL_FLOW, ENTRYWISE, STACKED, WITH_RULES
from jaxsqp.jaxpr.types import avals_of, is_inexact, is_plain
from jaxsqp.jaxpr.walk import calls_host, carries_of, equations, evaluate, interpret, opened, within

# A scan is followed one iteration at a time if it has at most this many, or if its carries would take more nodes.
SHORT_SCAN, MOST_CARRIED = 4, 2**21
# Following one equation by itself takes as long as adding this many edges.
EQUATION_COST = 200
# Up to this many entries, an array that all iterations share may be copied for each.
SMALL = 64

_FOLLOWED = {*arrays.RULES, *STACKED, *ENTRYWISE, *CALLS, *CONTROL_FLOW, *WITH_RULES}

Run = Callable[[Any, Sequence[Value]], list[Value]]


def follow_scan(context: Context, run: Run, equation: Any, operands: list[Value]) -> list[Value]:
    scan = _Scan(equation, list(map(level_of, operands)))
    carried = sum(scan.types[k].size for k in scan.carries if k not in scan.buffers)
    if scan.length > SHORT_SCAN and (carried <= SMALL or scan.length * carried <= MOST_CARRIED):
        shared = [each.nodes.ravel() for each in operands[: scan.carries.start] if isinstance(each, Varying)]
        if scan.is_opaque and not scan.buffers and all(each.size <= SMALL for each in shared):
            # Under `vmap`, an operation without a rule would couple all the iterations.
            rows = [Varying(np.broadcast_to(each, (scan.length, each.size))) for each in shared]
            outputs = list(map(scan.stacked, scan.body.out_avals))
            return _at_once(context, scan, operands, lambda v: context.opaque([*v, *rows], outputs, 1))
        if not (scan.is_opaque and scan.length <= SMALL) and (mapped := scan.mapped()) is not None:
            return _at_once(context, scan, operands, lambda v: run(mapped, [*operands[: scan.carries.start], *v]))
    return _one_by_one(context, run, scan, operands)


def _row(context: Context, value: Value, k: int) -> Value:
    if isinstance(value, Parameter):
        return context.tape.record(lambda rows: [rows[k]], [value], [value.aval.update(shape=value.aval.shape[1:])])[0]
    return Varying(value.nodes[k, ...]) if isinstance(value, Varying) else value[k, ...]


def _one_by_one(context: Context, run: Run, scan: "_Scan", operands: list[Value]) -> list[Value]:
    start, stop, rows = scan.carries.start, scan.carries.stop, []
    context.graph.spend(EQUATION_COST * scan.length * sum(1 for _ in equations(scan.body)))
    carry = operands[start:stop]
    for k in range(scan.length)[scan.direction]:
        found = run(scan.body, [*operands[:start], *carry, *(_row(context, each, k) for each in operands[stop:])])
        carry = found[: len(carry)]
        rows.append(found[len(carry) :])
    if not rows:
        return [*carry, *(context.spread(context.graph.zero, aval) for aval in scan.outputs[len(carry) :])]

    def stacked(values: Sequence[Any]) -> Value:
        is_known = all(isinstance(each, np.ndarray) for each in values)
        return np.stack(values) if is_known else Varying(np.stack(list(map(context.nodes, values))))

    return [*carry, *map(stacked, zip(*rows[scan.direction], strict=True))]


def _at_once(
    context: Context, scan: "_Scan", operands: list[Value], body: Callable[[list[Value]], list[Value]]
) -> list[Value]:
    """`body` maps the inputs of `_Scan.mapped`, but for the fixed ones, to its outputs."""
    graph, order = context.graph, scan.direction
    before = {k: _carries(context, scan, operands, k) for k in scan.carries if k not in scan.buffers}
    reads = {atom: Varying(graph.nodes(scan.stacked(atom.aval).shape, LINEAR, atom.aval.dtype)) for atom in scan.reads}
    found = iter(body([*before.values(), *operands[scan.carries.stop :], *reads.values()]))
    last: dict[int, Value] = {}
    for (k, old), new in zip(before.items(), found, strict=False):
        if isinstance(old, Varying):
            graph.link(old.nodes[order][0], context.nodes(operands[k]))
            graph.link(old.nodes[order][1:], context.nodes(new)[order][:-1])
        last[k] = _row(context, new, range(scan.length)[order][-1])
    rows = [next(found) for _ in scan.outputs[len(scan.carries) :]]
    for k, accesses in scan.buffers.items():
        events: list[Any] = []
        for access in accesses:
            indices = [next(found) for _ in buffers.operands_of(access)[0]]
            events.append((access, indices, context.nodes(next(found))))
        last[k] = Varying(buffers.replay(graph, context.nodes(operands[k]), events, order))
    return [*(last[k] for k in scan.carries), *rows]


def _carries(context: Context, scan: "_Scan", operands: list[Value], k: int) -> Value:
    """Operand k before each iteration. If it depends on x, these nodes still lack their edges."""
    aval, level, first = scan.stacked(scan.types[k]), scan.levels[k], operands[k]
    if level == VARYING:
        return Varying(context.graph.nodes(aval.shape, LINEAR, aval.dtype))
    given = [operand for operand, other in zip(operands, scan.levels, strict=True) if other <= level]
    if level == PARAMETER:
        return context.tape.record(functools.partial(scan.history, k), given, [aval])[0]
    if isinstance(first, np.ndarray) and scan.is_counter(k):  # This one is worth knowing without compiling a loop.
        return (first + np.arange(scan.length, dtype=aval.dtype))[scan.direction]
    with jax.core.eval_context():
        return np.asarray(scan.history(k, *given)[0])


class _Scan:
    """Its operands are fixed ones, then `carries`, then rows.

    Attributes:
        levels: for each operand, whether it is KNOWN, a PARAMETER or VARYING in the body.
        buffers: the accesses to each carry that `buffers.py` can follow.
        reads: the results of those that read.
    """

    def __init__(self, equation: Any, levels: list[int]) -> None:
        self.body, self.length, self.reverse = (equation.params[name] for name in ("jaxpr", "length", "reverse"))
        self.types, self.outputs, self.levels = list(self.body.in_avals), avals_of(equation.outvars), levels
        self.direction, self._inner = slice(None, None, -1 if self.reverse else 1), opened(self.body)
        self.carries = carries_of(equation)
        start, stop = self.carries.start, self.carries.stop
        while (raised := list(map(max, levels[start:stop], self._propagate()))) != levels[start:stop]:
            levels[start:stop] = raised
        self.buffers: dict[int, list[Any]] = {}
        for k in self.carries:
            found = buffers.accesses(self._inner, self._inner.invars[k], k - start, self._levels)
            if found and levels[k] == VARYING and self.types[k].size > SMALL:
                self.buffers[k] = found
        self._accesses = [access for each in self.buffers.values() for access in each]
        self.reads = [access.outvars[0] for access in self._accesses if access.primitive.name in buffers.READS]

    def stacked(self, aval: Any) -> Any:
        return aval.update(shape=(self.length, *aval.shape))

    @functools.cached_property
    def is_opaque(self) -> bool:
        def is_unknown(equation: Any) -> bool:
            sides = equation.invars, equation.outvars
            return equation.primitive.name not in _FOLLOWED and all(any(map(is_inexact, avals_of(s))) for s in sides)

        varying = (equation for equation in self._inner.eqns if VARYING in self._levels_of(equation.invars))
        return any(is_unknown(each) for equation in varying for each in within(equation))

    def is_counter(self, k: int) -> bool:
        old, new = self._inner.invars[k], self._inner.outvars[k - self.carries.start]
        sums = [e.invars for e in self._inner.eqns if e.primitive.name == "add" and e.outvars[0] is new]
        is_index = not old.aval.ndim and old.aval.dtype.kind == "i"
        return is_index and any(a is old and type(b) is core.Literal and b.val == 1 for a, b in sums)

    def _levels_of(self, atoms: Sequence[Any]) -> list[int]:
        return [KNOWN if type(atom) is core.Literal else self._levels[atom] for atom in atoms]

    def _propagate(self) -> list[int]:
        """Find the level of each variable of the body from `levels`. Returns those of its outputs."""
        self._levels: dict[Any, int] = {}

        def apply(equation: Any, levels: list[int]) -> list[int]:
            is_known = all(is_plain(v.aval) for each in within(equation) for v in each.outvars)
            own = KNOWN if is_known and not calls_host(equation) else PARAMETER
            return [max([own, *levels])] * len(equation.outvars)

        def constant(value: Any, aval: Any) -> int:
            return KNOWN if is_plain(aval) else PARAMETER

        return interpret(
            self.body, self.levels, apply, constant, literal=lambda *_: KNOWN, store=self._levels.setdefault
        )

    def _run(self, known: dict[Any, Any], wanted: Sequence[Any], apply: Callable[..., Sequence[Any]]) -> list[Any]:
        """These atoms of the body, from the equations whose operands are at hand. The others are None."""

        def if_at_hand(equation: Any, operands: list[Any]) -> Sequence[Any]:
            if equation.outvars and all(each is not None for each in operands):
                return apply(equation, operands)
            return list(map(known.get, equation.outvars))

        inputs = list(map(known.get, self._inner.invars))
        return interpret(self.body, inputs, if_at_hand, literal=literal, outputs=wanted)

    def history(self, k: int, *given: Any) -> list[Any]:
        """Operand k, a carry, before each iteration. `given` are the operands of its level or a lower one."""
        start, stop, values, inner = self.carries.start, self.carries.stop, iter(given), self._inner
        operands = [next(values) if level <= self.levels[k] else None for level in self.levels]

        def apply(equation: Any, inputs: Sequence[Any]) -> Sequence[Any]:
            is_needed = self._levels[equation.outvars[0]] <= self.levels[k]
            return evaluate(equation, inputs) if is_needed else [None] * len(equation.outvars)

        def step(carry: list[Any], rows: list[Any]) -> tuple[list[Any], Any]:
            known = dict(zip(inner.invars, [*operands[:start], *carry, *rows], strict=True))
            following = self._run(known, inner.outvars[: len(carry)], apply)
            return [None if a is None else b for a, b in zip(carry, following, strict=True)], carry[k - start]

        return [lax.scan(step, operands[start:stop], operands[stop:], self.length, self.reverse)[1]]

    def mapped(self) -> Any:
        """The body under `vmap`, or None if JAX cannot do that.

        It lacks the buffers. It takes the `reads` too, and also returns each access's indices and entries.
        """
        inner, start = self._inner, self.carries.start
        inputs = [v for k, v in enumerate(inner.invars) if k not in self.buffers] + self.reads
        outputs = [v for k, v in enumerate(inner.outvars, start) if k not in self.buffers]
        for indices, entries in map(buffers.operands_of, self._accesses):
            outputs += [*indices, entries]
        axes = [None] * start + [0] * (len(inputs) - start)
        types = [v.aval if axis is None else self.stacked(v.aval) for v, axis in zip(inputs, axes, strict=True)]

        def body(*values: Any) -> list[Any]:
            return self._run(dict(zip(inputs, values, strict=True)), outputs, self._unbranched)

        with contextlib.suppress(Exception):  # Each primitive refuses in its own way.
            return jax.make_jaxpr(jax.vmap(body, axes, axis_size=self.length))(*types)
        return None

    @staticmethod
    def _unbranched(equation: Any, inputs: Sequence[Any]) -> Sequence[Any]:
        """JAX's `vmap` of a `cond` would copy a large operand for each iteration."""
        if equation.primitive.name != "cond" or all(aval.size <= SMALL for aval in avals_of(equation.invars)):
            return evaluate(equation, inputs)
        results = zip(*(core.jaxpr_as_fun(branch)(*inputs[1:]) for branch in equation.params["branches"]), strict=True)
        # Unlike `select_n`, a gather never joins an element, where the branch not taken could spread a NaN.
        return [lax.dynamic_index_in_dim(jnp.stack(cases), inputs[0], keepdims=False) for cases in results]
