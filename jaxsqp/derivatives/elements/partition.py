"""Cutting the nonlinear part of a graph into elements, and sorting those into kinds."""

import contextlib
import itertools
from typing import NamedTuple

import numpy as np

from jaxsqp.derivatives.elements.terms import NotSeparable
from jaxsqp.expression.nodes import FIRST_OPERATION, OPAQUE, Graph, levels
from jaxsqp.linalg.sparse import distinct

# An element's inputs are variables, and linear functions of more than this many variables. Shorter ones are part of it.
SHORT_SUM = 6
MOST_INPUTS, MOST_KINDS = 256, 48
# The edges of all kinds, each counted once for each input. That is about the number of their tasks.
MOST_WORK = 2**22
# A finer cut is sought if an element has more inputs than this; or if a kind has too few copies to fill half a vector,
# and for each copy more nodes times inputs than this.
FEW_INPUTS, FEW_COPIES, WORK_FOR_A_COPY = 32, 4, 1000
# Roots of one variable at more levels than this are taken for the steps of a loop, each of which reads the last.
FEW_LEVELS = 4
# Elements are sorted into kinds in blocks of about this many nodes, whose tables stay in the CPU's cache.
BLOCK = 2**14
# How an operand is written in `Kind.operands`: a node by its number, the constant 1 so, and input k as INPUT − k.
ONE, INPUT = -1, -2


class Kind(NamedTuple):
    """Elements that do the same operations in the same order. The last three fields have a column for each.

    Attributes:
        kinds, types, arities: those of its nodes, each of which follows its operands.
        levels: a number for each node that is larger than those of its operands.
        operands: those of all its nodes, in a row.
        outputs: the numbers of the nodes that the top linear layer reads.
        inputs, edges, roots: the graph's nodes for its inputs, edges for its operands, and nodes for its outputs.
    """

    kinds: np.ndarray
    types: np.ndarray
    arities: np.ndarray
    levels: np.ndarray
    operands: np.ndarray
    outputs: np.ndarray
    inputs: np.ndarray
    edges: np.ndarray
    roots: np.ndarray


class _Facts(NamedTuple):
    """For each node: its level, its paths to variables, whether those end at several, and whether it is nonlinear."""

    level: np.ndarray
    paths: np.ndarray
    several: np.ndarray
    nonlinear: np.ndarray


class _Roles(NamedTuple):
    """For each node: whether elements take it as an input, whether the top linear layer reads it, and its level."""

    is_input: np.ndarray
    is_root: np.ndarray
    level: np.ndarray


def partition(graph: Graph, roots: np.ndarray, whole: bool, deepest: int) -> list[Kind]:
    """Elements that compute these nodes, if `whole` from variables alone. Raises `NotSeparable` if they are huge."""
    if not roots.size:
        return []
    inner = graph.ancestors(roots, np.ones(graph.kinds.size, bool))
    if ((graph.kinds[inner] >= OPAQUE) & (graph.kinds[inner] < FIRST_OPERATION)).any():
        raise NotSeparable
    facts = _facts(graph, inner, deepest)
    # A function of one variable, or a linear one, is copied into each element that uses it, or it would join them all.
    joins = facts.nonlinear & facts.several
    labels = _components(graph, joins)
    members = distinct(np.append(np.flatnonzero(joins), roots))
    # If shared work makes the elements too large, each root becomes one, and that work is repeated.
    cuts: list[tuple[np.ndarray | None, np.ndarray, int]] = [
        (labels, members, SHORT_SUM),
        (labels, members, 1),
        (None, roots, 1),
    ]
    # Step k of a loop on one variable would copy all the steps before it, and be a kind by itself. So they share one.
    of_one = facts.nonlinear & ~facts.several
    if not whole and distinct(facts.level[roots[of_one[roots]]]).size > FEW_LEVELS:
        cuts.insert(0, (np.where(of_one, labels.size + _components(graph, of_one), labels), members, SHORT_SUM))
    coarsest, room = None, 2 * int(inner.sum()) + 2**16
    is_root = np.zeros(inner.size, bool)
    is_root[roots] = True
    for owners, nodes, short in [(labels, members, SHORT_SUM + 1)] if whole else cuts:
        # Inputs are passed in the dtype of x, so a sum in another one is part of its element.
        is_input = ~facts.nonlinear & (facts.paths > short) & (graph.types == 0)
        is_input[: graph.n + 1] = True
        with contextlib.suppress(NotSeparable):
            owners = np.arange(inner.size, dtype=np.int32) if owners is None else owners
            kinds = _cut(graph, owners, nodes, _Roles(is_input, is_root, facts.level), room)
            if all(map(_is_fine, kinds)):
                return kinds
            coarsest = coarsest or kinds
    if coarsest is None:
        raise NotSeparable
    return coarsest


def _components(graph: Graph, nodes: np.ndarray) -> np.ndarray:
    """For each node, the first of those to which edges between the nodes in this mask join it."""
    from scipy.sparse import csgraph, csr_array

    members, places = np.flatnonzero(nodes), np.cumsum(nodes, dtype=np.int32) - 1
    edges, readers = graph.edges_of(members)
    sources = graph.sources[edges]
    readers, sources = readers[nodes[sources]], places[sources[nodes[sources]]]
    reads = csr_array((np.ones(sources.size), (readers.astype(np.int32), sources)), (members.size,) * 2)
    count, components = csgraph.connected_components(reads, connection="weak")
    firsts, labels = np.full(count, nodes.size), np.arange(nodes.size, dtype=np.int32)
    np.minimum.at(firsts, components, members)
    labels[members] = firsts[components]
    return labels


def _is_fine(kind: Kind) -> bool:
    """Whether a finer cut is unlikely to be better."""
    inputs, copies = kind.inputs.shape
    is_short = kind.kinds.size * (1 + inputs) <= WORK_FOR_A_COPY * copies
    return inputs <= FEW_INPUTS and (is_short or copies >= FEW_COPIES)


def _facts(graph: Graph, inner: np.ndarray, deepest: int) -> _Facts:
    size, n = inner.size, graph.n
    level, paths, nonlinear = np.zeros(size, np.int32), np.zeros(size, np.int32), graph.kinds >= FIRST_OPERATION
    lowest, highest = np.full(size, n, np.int32), np.full(size, -1, np.int32)
    lowest[:n] = highest[:n] = np.arange(n)
    paths[:n] = 1
    for depth, nodes in enumerate(levels(graph.adjacency(inner), inner)):
        if depth > deepest:
            raise NotSeparable
        if depth:
            edges, owners = graph.edges_of(nodes)
            sources, targets = graph.sources[edges].astype(np.intp), nodes.astype(np.intp)[owners]
            np.add.at(paths, targets, paths[sources])
            level[nodes], paths[nodes] = depth, np.minimum(paths[nodes], SHORT_SUM + 1)
            np.minimum.at(lowest, targets, lowest[sources])
            np.maximum.at(highest, targets, highest[sources])
            nonlinear[targets[nonlinear[sources]]] = True
    return _Facts(level, paths, lowest < highest, nonlinear & inner)


def _cut(graph: Graph, owners: np.ndarray, members: np.ndarray, roles: _Roles, room: int) -> list[Kind]:
    """The elements to which `owners` assigns these nodes. They may have about twice `room` edges in all."""
    if np.bincount(owners[members]).max() > MOST_WORK // FEW_INPUTS:
        raise NotSeparable
    pairs = np.sort(owners[members].astype(np.int64) << 32 | members)
    starts = distinct(np.searchsorted(pairs, pairs[::BLOCK] >> 32 << 32))
    parts: dict[tuple[bytes, ...], list[Kind]] = {}
    for start, end in itertools.pairwise([*starts, pairs.size]):
        elements, nodes, room = _closure(graph, pairs[start:end], roles.is_input, room)
        order = np.lexsort((roles.level[nodes], elements))
        elements, nodes = elements[order], nodes[order]
        is_output = roles.is_root[nodes] & (owners[nodes] == elements)
        for kind in _kinds(graph, elements, nodes, is_output, roles):
            formula = kind.kinds, kind.types, kind.arities, kind.operands, kind.outputs
            parts.setdefault(tuple(each.tobytes() for each in formula), []).append(kind)
        work = sum(kind.operands.size * (1 + len(kind.inputs)) for kind, *_ in parts.values())
        if len(parts) > MOST_KINDS or work > MOST_WORK:
            raise NotSeparable
    return sorted(map(_side_by_side, parts.values()), key=lambda kind: (kind.kinds.size, kind.operands.size))


def _side_by_side(parts: list[Kind]) -> Kind:
    """One kind with the copies of all its parts."""
    columns = {name: np.hstack([getattr(part, name) for part in parts]) for name in ("inputs", "edges", "roots")}
    return parts[0]._replace(**columns)


def _closure(graph: Graph, given: np.ndarray, is_input: np.ndarray, room: int) -> tuple[np.ndarray, np.ndarray, int]:
    """These pairs of an element and a node, with all else that the nodes need short of the inputs; and the room left.

    A pair is given as one number, with its element in the high bits.
    """
    fresh = given
    added = given[:0]
    while fresh.size:
        if (room := room - graph.arities[fresh & (2**32 - 1)].sum() // 2) < 0:
            raise NotSeparable
        edges, owners = graph.edges_of(fresh & (2**32 - 1))
        sources = graph.sources[edges]
        fresh = distinct(((fresh >> 32 << 32)[owners] | sources)[~is_input[sources]])
        for seen in filter(np.size, (given, added)):
            fresh = fresh[seen[np.minimum(np.searchsorted(seen, fresh), seen.size - 1)] != fresh]
        added = np.sort(np.append(added, fresh), kind="stable")
    keys = np.sort(np.append(given, added), kind="stable")
    return keys >> 32, keys & (2**32 - 1), room


def _kinds(graph: Graph, labels: np.ndarray, nodes: np.ndarray, is_output: np.ndarray, roles: _Roles) -> list[Kind]:
    """The pairs of an element and a node are sorted by the element, and then so that operands come first."""
    elements = np.cumsum(np.diff(labels, prepend=labels[0]) != 0)
    edges, owners = graph.edges_of(nodes)
    sources, of_edge = graph.sources[edges], elements[owners]
    first_node, first_edge = (np.searchsorted(each, np.arange(elements[-1] + 2)) for each in (elements, of_edge))
    keys, wanted = elements << 32 | nodes, of_edge << 32 | sources
    order = np.argsort(keys, kind="stable")
    operands = order[np.minimum(np.searchsorted(keys[order], wanted), keys.size - 1)] - first_node[of_edge]

    # Inputs are numbered in the order of their first use, which unlike their own order is the same in every copy.
    reads = np.flatnonzero(roles.is_input[sources] & (sources != graph.n))
    _, firsts, which = np.unique(wanted[reads], return_index=True, return_inverse=True)
    uses = reads[np.sort(firsts)]
    first_input = np.searchsorted(of_edge[uses], np.arange(first_node.size))
    operands[reads] = INPUT - (np.searchsorted(uses, reads[firsts])[which] - first_input[of_edge[reads]])
    operands[sources == graph.n] = ONE

    sizes = np.diff(first_node) << 32 | np.diff(first_edge)
    if np.diff(first_input).max() > MOST_INPUTS or distinct(sizes).size > MOST_KINDS:
        raise NotSeparable
    found: list[Kind] = []
    for size in distinct(sizes):
        copies = np.flatnonzero(sizes == size)
        at, edge = first_node[copies, None] + np.arange(size >> 32), first_edge[copies, None] + np.arange(size % 2**32)
        of_nodes = [column[nodes[at]] for column in (graph.kinds, graph.types, graph.arities)]
        table = np.hstack([*of_nodes, is_output[at], operands[edge]], dtype=np.int32)
        groups = _equal_rows(table, MOST_KINDS - len(found))
        for rows in groups:
            kinds, types, arities, outputs, codes = np.split(table[rows[0]], np.arange(1, 5) * at.shape[1])
            count = first_input[copies[rows[0]] + 1] - first_input[copies[rows[0]]]
            outputs = np.flatnonzero(outputs)
            kind = Kind(
                kinds=kinds,
                types=types,
                arities=arities,
                levels=roles.level[nodes[at[rows[0]]]],
                operands=codes,
                outputs=outputs,
                inputs=sources[uses[first_input[copies[rows]] + np.arange(count)[:, None]]],
                edges=edges[edge[rows]].T.astype(np.int32),
                roots=nodes[at[rows][:, outputs]].T.astype(np.int32),
            )
            found.append(kind)
    return found


def _equal_rows(table: np.ndarray, most: int) -> list[np.ndarray]:
    groups, left = list[np.ndarray](), np.arange(len(table))
    while left.size:
        if len(groups) == most:
            raise NotSeparable
        same = (table[left] == table[left[0]]).all(axis=1)
        groups.append(left[same])
        left = left[~same]
    return groups
