"""The outline of a function: its graph, with one node for all of x and no numbers.

It answers what every solve asks, whatever its size and its method: which outputs x can change, which have a derivative,
and which kinks that derivative passes. Entries that are computed alike share a node, so the outline grows with the
equations and not with the data. The whole graph has a node for each scalar, which a small problem with much data, or a
matrix-free method, would otherwise never pay for.
"""

import functools
import itertools
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsqp.expression.nodes import FLAT, OPAQUE, Graph, GraphBuilder, Operation
from jaxsqp.jaxpr import primitives
from jaxsqp.jaxpr.folding import compact, moved
from jaxsqp.jaxpr.types import avals_of, is_inexact
from jaxsqp.jaxpr.walk import carries_of, interpret, while_operands
from jaxsqp.linalg.sparse import distinct

# The node of each entry of an array, or None if x cannot change it.
Nodes = np.ndarray | None
# The position of an equation in its jaxpr, after those of the calls that lead to it.
Path = tuple[int, ...]


class Site(NamedTuple):
    """An equation that is in no loop, branch or smooth function, and the nodes of its result."""

    path: Path
    equation: Any
    nodes: np.ndarray


class Outline(NamedTuple):
    """`sites` has each equation that has a `primitives.kink_word`, and that x reaches."""

    graph: Graph
    sites: list[Site]


def outline_of(jaxpr: Any, is_variable: Sequence[bool]) -> Outline:
    """That of the flattened outputs, in the inputs with these flags."""
    outliner = _Outliner()
    pairs = zip(jaxpr.in_avals, is_variable, strict=True)
    inputs = [np.broadcast_to(outliner.x, aval.shape) if flag else None for aval, flag in pairs]
    found = outliner.run(jaxpr, inputs, path=(), has_rule=False)
    outputs = [outliner.filled(nodes, aval).ravel() for nodes, aval in zip(found, jaxpr.out_avals, strict=True)]
    return Outline(outliner.graph.finish(np.concatenate([np.zeros(0, np.int32), *outputs])), outliner.sites)


def _shape(aval: Any) -> tuple[int, ...]:
    return getattr(aval, "shape", ())


class _Outliner:
    """`path` is None where no site is noted. Inside a function that `has_rule`, every result has a derivative."""

    def __init__(self) -> None:
        self.graph = GraphBuilder(1, np.dtype(float), room=sys.maxsize)
        self.x, self.sites = self.graph.x.reshape(()), list[Site]()
        self._flat = self.graph.kind_of("flat", Operation(jax.lax.stop_gradient, (np.dtype(float),), FLAT))

    def filled(self, nodes: Nodes, aval: Any) -> np.ndarray:
        return np.broadcast_to(self.graph.zero, aval.shape) if nodes is None else nodes

    def run(self, jaxpr: Any, inputs: Sequence[Nodes], path: Path | None, has_rule: bool) -> list[Nodes]:
        positions = itertools.count()

        def apply(equation: Any, operands: list[Nodes]) -> Sequence[Nodes]:
            position = next(positions)
            if all(each is None for each in operands):
                return [None] * len(equation.outvars)
            return self._apply(equation, operands, None if path is None else (*path, position), has_rule)

        return interpret(jaxpr, inputs, apply, lambda value, aval: None)

    def _apply(self, equation: Any, operands: list[Nodes], path: Path | None, has_rule: bool) -> Sequence[Nodes]:
        name, outs = equation.primitive.name, avals_of(equation.outvars)
        if primitives.is_call(equation) and any(map(is_inexact, outs)):
            is_smooth = primitives.has_rule(equation) and primitives.library_name(equation) not in primitives.KINKED
            return self.run(primitives.called(equation), operands, None if is_smooth else path, has_rule or is_smooth)
        if name in primitives.CALLS:
            return self.run(primitives.called(equation), operands, None, has_rule)
        if name in primitives.IDENTITIES:
            return operands
        if name in primitives.MOVES:
            return self._moved(equation, operands)
        if name in primitives.CONTROL_FLOW:
            found = self._control_flow(equation, operands, has_rule)
        elif name in primitives.ENTRYWISE:
            found = [functools.reduce(self._union, (compact(each) for each in operands if each is not None))]
        else:
            found = [self._whole(operands)] * len(outs)
        if primitives.kink_word(equation) and path is not None:
            found = [self._after(OPAQUE, found[0])]
            self.sites.append(Site(path, equation, found[0]))
        results = []
        for nodes, aval in zip(found, outs, strict=True):
            is_flat = not has_rule and (name in primitives.WITHOUT_SLOPE or not is_inexact(aval))
            results.append(np.broadcast_to(self._after(self._flat, nodes) if is_flat else nodes, _shape(aval)))
        return results

    def _moved(self, equation: Any, operands: list[Nodes]) -> Sequence[Nodes]:
        arrays = list(map(self.filled, operands, avals_of(equation.invars)))
        stored = list(map(compact, arrays))
        if all(each.size == 1 and each.item() == stored[0].item() for each in stored):
            return [np.broadcast_to(stored[0].reshape(()), aval.shape) for aval in avals_of(equation.outvars)]
        return moved(equation, arrays)

    def _after(self, kind: int, nodes: np.ndarray) -> np.ndarray:
        """For each entry, a new node of this kind that reads it."""
        sources, which = np.unique(nodes, return_inverse=True)
        return self.graph.join(kind, sources.shape, sources)[which].reshape(np.shape(nodes))

    def _union(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """For each entry, a node that depends on all that either does."""
        first, second = np.broadcast_arrays(first, second)
        union = np.where(first == self.graph.zero, second, first)
        differ = (union != second) & (second != self.graph.zero)
        if differ.any():
            size = self.graph.size
            pairs, which = np.unique(first[differ].astype(np.int64) * size + second[differ], return_inverse=True)
            union[differ] = self.graph.join(OPAQUE, pairs.shape, *np.array(np.divmod(pairs, size), np.int32))[which]
        return union

    def _whole(self, arrays: Sequence[Nodes], target: np.ndarray | None = None) -> np.ndarray:
        """One node that depends on every entry of these arrays: the `target`, if there is one."""
        entries = [compact(each).ravel() for each in arrays if each is not None]
        sources = distinct(np.concatenate([np.zeros(0, np.int32), *entries]))
        if target is None and sources.size == 1:
            return sources.reshape(())
        target = self.graph.nodes((), OPAQUE) if target is None else target
        self.graph.link(target, sources)
        return target

    def _control_flow(self, equation: Any, operands: list[Nodes], has_rule: bool) -> list[np.ndarray]:
        """A node for each result. Any operand may change it, but only a path through the body gives it a derivative."""
        name, params = equation.primitive.name, equation.params
        if name == "cond":
            bodies, inputs, n_carries, first_carry = params["branches"], operands[1:], 0, 0
        elif name == "while":
            parts = while_operands(equation, operands)
            bodies, inputs = [params["body_jaxpr"]], [*parts.body, *parts.carry]
            n_carries, first_carry = len(parts.carry), len(parts.body)
        else:
            bodies, inputs, carries = [params["jaxpr"]], operands, carries_of(equation)
            n_carries, first_carry = len(carries), carries.start
        everything = self._whole(operands)
        decided = everything if has_rule else self._after(self._flat, everything)
        results = [self._whole([decided], self.graph.nodes((), OPAQUE)) for _ in equation.outvars]
        merged = [None if each is None else self._whole([each]) for each in inputs]
        for k, result in enumerate(results[:n_carries], first_carry):
            merged[k] = self._whole([merged[k]], result)
        for body in bodies:
            pairs = zip(merged, body.in_avals, strict=True)
            given = [None if node is None else np.broadcast_to(node, _shape(aval)) for node, aval in pairs]
            for result, nodes in zip(results, self.run(body, given, None, has_rule), strict=True):
                self._whole([nodes], result)
        return results
