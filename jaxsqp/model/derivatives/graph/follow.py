"""From a jaxpr to its graph, in time that follows the number of scalar operations.

An operation without a rule couples everything that it reads, so a pattern can be too large but never too small.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxsqp.backend.jaxprs import CALLS, equations, evaluate, opened
from jaxsqp.backend.native.folding import fold
from jaxsqp.model.derivatives.graph import arrays, scalars
from jaxsqp.model.derivatives.graph.nodes import LINEAR, OPAQUE, Graph, GraphBuilder
from jaxsqp.model.derivatives.graph.tape import Parameter, Tape
from jaxsqp.model.derivatives.graph.values import Context, Value, Varying, is_inexact, is_plain

# A larger array is not computed while tracing, even if it could be.
LARGEST_KNOWN = 2**24
# A scan is followed one iteration at a time if it has at most this many, or if its carries would take more nodes.
SHORT_SCAN, MOST_CARRIED = 4, 2**21

KNOWN, PARAMETER, VARYING = range(3)
_FOLLOWED = {*arrays.RULES, *arrays.STACKED, *scalars.ENTRYWISE, *CALLS, "scan", "while", "cond", "custom_linear_solve"}


def graph_of(jaxpr: Any, argument: int, room: int) -> tuple[Graph, Tape]:
    """The graph of the flattened outputs in the input at this place, a vector. Raises `TooDense` past `room` edges."""
    avals = list(jaxpr.in_avals)
    follower = _Follower(GraphBuilder(avals.pop(argument).size, room), Tape(avals))
    inputs: list[Value] = [*follower.tape.inputs]
    inputs.insert(argument, Varying(follower.graph.x))
    with np.errstate(all="ignore"):
        outputs = [follower.nodes(each).ravel() for each in follower.run(jaxpr, inputs, 2)]
    return follower.graph.finish(np.concatenate([follower.graph.x[:0], *outputs])), follower.tape


def _level(value: Value) -> int:
    return VARYING if isinstance(value, Varying) else PARAMETER if isinstance(value, Parameter) else KNOWN


def _avals(variables: Sequence[Any]) -> list[Any]:
    return [variable.aval for variable in variables]


def _reaches_host(equation: Any) -> bool:
    inner = (each for jaxpr in core.jaxprs_in_params(equation.params) for each in equations(jaxpr))
    return bool(equation.effects) or any("callback" in each.primitive.name for each in (equation, *inner))


class _Follower(Context):
    """`order` is always how many derivatives will be taken of the jaxpr at hand."""

    def run(self, jaxpr: Any, inputs: Sequence[Value], order: int) -> list[Value]:
        inner = opened(jaxpr)

        def constant(value: Any, aval: Any) -> Value:
            return np.asarray(value, aval.dtype) if is_plain(aval) else self.tape.record(lambda: [value], [], [aval])[0]

        def read(atom: Any) -> Value:
            return constant(atom.val, atom.aval) if type(atom) is core.Literal else known[atom]

        known = dict(zip(inner.constvars, map(constant, getattr(jaxpr, "consts", ()), _avals(inner.constvars))))  # noqa: B905
        known.update(zip(inner.invars, inputs, strict=True))
        for equation in inner.eqns:
            known.update(
                zip(equation.outvars, self._apply(equation, list(map(read, equation.invars)), order), strict=True)
            )
        return list(map(read, inner.outvars))

    def _apply(self, equation: Any, operands: list[Value], order: int) -> Sequence[Value]:
        name, outs, level = equation.primitive.name, _avals(equation.outvars), max(map(_level, operands), default=KNOWN)
        has_rule = name in ("custom_jvp_call", "custom_vjp_call", "custom_linear_solve") and level == VARYING and order
        if name in CALLS and not has_rule:
            return self.run(equation.params[CALLS[name]], operands, order)
        if level < VARYING:
            small = all(is_plain(aval) and aval.size <= LARGEST_KNOWN for aval in outs)
            if level == KNOWN and small and not _reaches_host(equation):
                return [np.asarray(each) for each in fold(equation, operands)]  # type: ignore[arg-type]
            return self.tape.record(lambda *values: evaluate(equation, values), operands, outs)
        if not any(getattr(aval, "size", 0) for aval in outs):
            return [self.spread(self.graph.zero, aval) for aval in outs]
        if has_rule:
            return self._custom(equation, operands, order)
        if name in ("scan", "while", "cond", "custom_linear_solve"):
            return getattr(self, f"_{name}")(equation, operands, order)
        if name == "select_n" and isinstance(operands[0], np.ndarray):
            which = np.clip(operands[0].astype(int), 0, len(operands) - 2)
            return [Varying(np.asarray(np.choose(which, list(map(self.nodes, operands[1:])))))]
        if name in scalars.ENTRYWISE:
            return [scalars.entrywise(self, equation, operands)]
        if name in arrays.RULES:
            return [Varying(np.asarray(each)) for each in arrays.RULES[name](self, equation, *operands)]
        return self.opaque(operands, outs, equation.invars[0].aval.ndim - 2 if name in arrays.STACKED else 0)

    def _custom(self, equation: Any, operands: list[Value], order: int) -> Sequence[Value]:
        """The rule counts, and not the function: follow its tangents, with the same nodes as their primals."""
        outs, name = _avals(equation.outvars), equation.primitive.name
        if name == "custom_jvp_call" and (found := scalars.custom_entrywise(self, equation, operands)):
            return found
        varies = [
            isinstance(o, Varying) and is_inexact(a) for o, a in zip(operands, _avals(equation.invars), strict=True)
        ]
        if name == "custom_vjp_call" or (jaxpr := scalars.tangent_jaxpr(equation, varies)) is None:
            return self.opaque(operands, outs)
        tangents = [operand for operand, flag in zip(operands, varies, strict=True) if flag]
        results = iter(self.run(jaxpr, [*operands, *tangents], order - 1))
        return [self._either(aval, [next(results)] if is_inexact(aval) else []) for aval in outs]

    def _custom_linear_solve(self, equation: Any, operands: list[Value], order: int) -> Sequence[Value]:
        counts = equation.params["const_lengths"]
        constants = operands[counts.matvec + counts.vecmat :][: counts.solve]
        return self.run(equation.params["jaxprs"].solve, [*constants, *operands[sum(counts) :]], order)

    def _either(self, aval: Any, values: Sequence[Value]) -> Varying:
        """An array whose entries may be those of any of these."""
        return self.spread(
            self.graph.join(OPAQUE, aval.shape, *(v.nodes for v in values if isinstance(v, Varying))), aval
        )

    def _cond(self, equation: Any, operands: list[Value], order: int) -> Sequence[Value]:
        branches, which = equation.params["branches"], operands[0]
        if isinstance(which, np.ndarray):
            return self.run(branches[int(np.clip(which, 0, len(branches) - 1))], operands[1:], order)
        found = zip(*(self.run(branch, operands[1:], order) for branch in branches), strict=True)
        return list(map(self._either, _avals(equation.outvars), found))

    def _while(self, equation: Any, operands: list[Value], order: int) -> Sequence[Value]:
        """Each carry reads its first value and its next one, which makes a cycle."""
        middle = equation.params["cond_nconsts"]
        end = middle + equation.params["body_nconsts"]
        carry = [self._either(aval, [v]) for aval, v in zip(_avals(equation.outvars), operands[end:], strict=True)]
        found = self.run(equation.params["body_jaxpr"], [*operands[middle:end], *carry], order)
        for old, new, aval in zip(carry, found, _avals(equation.outvars), strict=True):
            if isinstance(new, Varying) and is_inexact(aval):
                self.graph.link(old.nodes, new.nodes)
        return carry

    def _scan(self, equation: Any, operands: list[Value], order: int) -> Sequence[Value]:
        scan = _Scan(equation, list(map(_level, operands)))
        carried = sum(
            a.size for a, level in zip(scan.types[scan.carries], scan.levels[scan.carries], strict=True) if level
        )
        if scan.length <= SHORT_SCAN or scan.length * carried > MOST_CARRIED:
            return self._one_by_one(scan, operands, order)
        return self._all_at_once(scan, operands, order)

    def _row(self, value: Value, k: int) -> Value:
        if isinstance(value, Parameter):
            return self.tape.record(lambda rows: [rows[k]], [value], [value.aval.update(shape=value.aval.shape[1:])])[0]
        return Varying(value.nodes[k, ...]) if isinstance(value, Varying) else value[k, ...]

    def _one_by_one(self, scan: "_Scan", operands: list[Value], order: int) -> Sequence[Value]:
        carry, rows = operands[scan.carries], []
        for k in range(scan.length)[scan.direction]:
            found = self.run(
                scan.body, [*operands[scan.fixed], *carry, *(self._row(v, k) for v in operands[scan.rows])], order
            )
            carry = found[: len(carry)]
            rows.append(list(map(self.nodes, found[len(carry) :])))
        stacked = [Varying(np.stack(each[scan.direction])) for each in zip(*rows, strict=True)]
        return [*carry, *(stacked or (self.spread(self.graph.zero, aval) for aval in scan.outputs[len(carry) :]))]

    def _all_at_once(self, scan: "_Scan", operands: list[Value], order: int) -> Sequence[Value]:
        """Follow the body under `vmap`, and then join each iteration's carry to the one before."""
        types = [aval.update(shape=(scan.length, *aval.shape)) for aval in scan.types]
        carry: list[Any] = []
        for k in range(len(operands))[scan.carries]:
            wanted = [operand for operand, level in zip(operands, scan.levels, strict=True) if level <= scan.levels[k]]
            if scan.levels[k] == VARYING:
                carry.append(Varying(self.graph.nodes(types[k].shape, LINEAR)))
            elif scan.levels[k] == PARAMETER:
                carry += self.tape.record(functools.partial(scan.history, k), wanted, [types[k]])
            else:
                with jax.core.eval_context():
                    carry.append(np.asarray(scan.history(k, *wanted)[0]))
        mapped = [*carry, *operands[scan.rows]]
        if scan.is_opaque and not any(isinstance(v, Varying) and v.nodes.size > 64 for v in operands[scan.fixed]):
            # Under `vmap`, an operation without a rule would couple all the iterations.
            shared = [v.nodes.ravel() for v in operands[scan.fixed] if isinstance(v, Varying)]
            mapped += [Varying(np.broadcast_to(each, (scan.length, each.size))) for each in shared]
            found = self.opaque(mapped, [a.update(shape=(scan.length, *a.shape)) for a in scan.body.out_avals], 1)
        else:
            axes = [None] * scan.fixed.stop + [0] * len(mapped)
            body = jax.make_jaxpr(jax.vmap(core.jaxpr_as_fun(scan.body), axes, axis_size=scan.length))
            found = self.run(
                body(*scan.types[scan.fixed], *types[scan.fixed.stop :]), [*operands[scan.fixed], *mapped], order
            )
        for first, old, new in zip(operands[scan.carries], carry, found, strict=False):
            if isinstance(old, Varying):
                self.graph.link(old.nodes[scan.direction][0], self.nodes(first))
                self.graph.link(old.nodes[scan.direction][1:], self.nodes(new)[scan.direction][:-1])
        last = range(scan.length)[scan.direction][-1]
        return [*(self._row(each, last) for each in found[: len(carry)]), *found[len(carry) :]]


class _Scan:
    """A scan's operands, as three slices; and for each, whether it is KNOWN, a PARAMETER or VARYING in the body."""

    def __init__(self, equation: Any, levels: list[int]) -> None:
        self.body, self.length, self.reverse = (equation.params[name] for name in ("jaxpr", "length", "reverse"))
        self.types, self.outputs, self.levels = list(self.body.in_avals), _avals(equation.outvars), levels
        self.direction = slice(None, None, -1 if self.reverse else 1)
        end = sum(a.ndim == b.ndim for a, b in zip(_avals(equation.invars), self.types, strict=True))
        start = end - sum(a.ndim == b.ndim for a, b in zip(self.outputs, self.body.out_avals, strict=True))
        self.fixed, self.carries, self.rows = slice(0, start), slice(start, end), slice(end, None)
        self._first = list(levels)
        while (raised := list(map(max, levels[self.carries], self._output_levels()))) != levels[self.carries]:
            levels[self.carries] = raised

    @property
    def is_opaque(self) -> bool:
        def is_unknown(equation: Any) -> bool:
            name, reads = equation.primitive.name, any(map(is_inexact, _avals(equation.invars)))
            return name == "custom_vjp_call" or (
                name not in _FOLLOWED and reads and any(map(is_inexact, _avals(equation.outvars)))
            )

        return any(map(is_unknown, equations(self.body)))

    def _output_levels(self) -> list[int]:
        inner = opened(self.body)
        found = dict(zip(inner.invars, self.levels, strict=True))

        def level(atoms: Sequence[Any]) -> list[int]:
            return [KNOWN if type(atom) is core.Literal else found.get(atom, KNOWN) for atom in atoms]

        for equation in inner.eqns:
            least = PARAMETER if _reaches_host(equation) or not all(map(is_plain, _avals(equation.outvars))) else KNOWN
            found.update(dict.fromkeys(equation.outvars, max([least, *level(equation.invars)])))
        return level(inner.outvars)

    def history(self, k: int, *given: Any) -> list[Any]:
        """Operand k, a carry, before each iteration. `given` are the operands of its level or a lower one."""
        inner, values = opened(self.body), iter(given)
        operands = [next(values) if level <= self.levels[k] else None for level in self.levels]

        def step(carry: list[Any], rows: list[Any]) -> tuple[list[Any], Any]:
            known = dict(
                zip(
                    [*inner.constvars, *inner.invars],
                    [*self.body.consts, *operands[self.fixed], *carry, *rows],
                    strict=True,
                )
            )

            def read(atoms: Sequence[Any]) -> list[Any]:
                return [atom.val if type(atom) is core.Literal else known.get(atom) for atom in atoms]

            for equation in inner.eqns:
                if not equation.effects and all(each is not None for each in read(equation.invars)):
                    known.update(zip(equation.outvars, evaluate(equation, read(equation.invars)), strict=True))
            following = [
                None if a is None else jnp.asarray(b) for a, b in zip(carry, read(inner.outvars), strict=False)
            ]
            return following, carry[k - self.carries.start]

        return [lax.scan(step, operands[self.carries], operands[self.rows], self.length, self.reverse)[1]]
