"""The nodes of an MX expression, each as the importer's nodes for its nonzeros."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.casadi import interpolants, linear_algebra
from jaxsqp.casadi.builder import MatrixBuilder, by_itself, nonzeros_of, output_sizes, places_of, refusal
from jaxsqp.casadi.scalars import FORMULAS, IDENTITIES, Formula
from jaxsqp.importer import Callee, Op, pieces

# A rule takes the builder, the node and its operands.
Rule = Callable[..., np.ndarray]


def results_of(builder: MatrixBuilder, name: str, node: Any, operands: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
    """`name` is that of the node's operation."""
    if name in FORMULAS:
        return [_entrywise(builder, FORMULAS[name], node, operands)]
    if name in IDENTITIES or name in ("OP_RESHAPE", "OP_SPARSITY_CAST"):
        return operands[:1]
    if name in ("OP_HORZSPLIT", "OP_VERTSPLIT", "OP_DIAGSPLIT"):
        return pieces(operands[0], [node.get_output(k).nnz() for k in range(node.n_out())])
    if name == "OP_CALL":
        function = node.which_function()
        return pieces(builder.inlined(function, *operands), output_sizes(function))
    if name in _RULES:
        return [_RULES[name](builder, node, *operands)]
    try:
        expansion = by_itself(node).expand()
    except RuntimeError:
        raise refusal(f"the operation {name}") from None
    return [builder.inlined(expansion, *operands)]


def _entrywise(builder: MatrixBuilder, formula: Formula, node: Any, operands: Sequence[np.ndarray]) -> np.ndarray:
    """The operands have the pattern of the result, or are scalars."""
    given = [operands[place] if place >= 0 else builder.numbers[place, None] for place in formula.operands]
    if all(each.size == 1 for each in given):
        return np.array([builder.add_one(formula.operation, [each.item() for each in given])])
    given = [each if each.size or not node.nnz() else np.array([builder.zero]) for each in given]
    return builder.apply(formula.operation, *given)


def _constant(builder: MatrixBuilder, node: Any) -> np.ndarray:
    if node.is_scalar(True):
        value = float(node)
        return np.array([builder.add_one(Op.CONSTANT, constant=value) if value else builder.zero])
    values = nonzeros_of(node.to_DM())
    return np.where(values == 0, builder.zero, builder.constants(values))


def _range(given: dict[str, int]) -> np.ndarray:
    return np.arange(given["start"], given["stop"], given["step"])


def _places(info: dict[str, Any]) -> np.ndarray:
    """The nonzeros that a node reads or writes: a list, a range, or a range within a range."""
    if "nz" in info:
        return np.array(info["nz"], int)
    return (
        _range(info["slice"]) if "slice" in info else (_range(info["outer"])[:, None] + _range(info["inner"])).ravel()
    )


def _selected(builder: MatrixBuilder, node: Any, nodes: np.ndarray) -> np.ndarray:
    info = node.info()
    return nodes[_range(info["slice"])] if "slice" in info else builder.taken(nodes, _places(info))


def _assigned(builder: MatrixBuilder, node: Any, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    places, result = _places(node.info()), old.copy()
    result[places[places >= 0]] = new[places >= 0]
    return result


def _transposed(builder: MatrixBuilder, node: Any, nodes: np.ndarray) -> np.ndarray:
    return nodes[np.argsort(places_of(node.dep(0).sparsity()) % max(node.size2(), 1), kind="stable")]


def _extreme(operation: Op, of_nothing: float, builder: MatrixBuilder, node: Any, nodes: np.ndarray) -> np.ndarray:
    nodes = nodes if node.dep(0).is_dense() else np.append(nodes, builder.zero)
    return builder.total(operation, nodes) if nodes.size else builder.constants([of_nothing])


def _by_function(function: Callable[..., Array]) -> Rule:
    """The rule for a JAX function of the operands' nonzeros."""

    def rule(builder: MatrixBuilder, node: Any, *operands: np.ndarray) -> np.ndarray:
        return builder.called(_callee(function, tuple(map(len, operands)), node.nnz()), *operands)

    return rule


@functools.lru_cache(maxsize=256)
def _callee(function: Callable[..., Array], arguments: tuple[int, ...], size: int) -> Callee:
    """Calls are computed together only if they have the same callee."""
    return Callee(lambda *given: [jnp.ravel(function(*given)).astype(given[0].dtype)], arguments, (size,))


def _first_nonzero(builder: MatrixBuilder, node: Any, nodes: np.ndarray) -> np.ndarray:
    """The place of the first entry that is not 0, or else the length."""
    length = builder.constants(node.dep(0).numel())
    places = builder.apply(Op.SELECT, nodes, builder.constants(places_of(node.dep(0).sparsity())), length)
    return builder.apply(Op.FLOOR, builder.total(Op.MIN, np.append(places, length)))


def _entries_at(values: Array, inner: Array, outer: Array) -> Array:
    places = outer.astype(int)[:, None] + inner.astype(int)
    is_inside = (places >= 0) & (places < values.size)
    return jnp.where(is_inside, values[jnp.where(is_inside, places, 0)], jnp.nan)


def _indexed(builder: MatrixBuilder, node: Any, values: np.ndarray, *indices: np.ndarray) -> np.ndarray:
    """Each place is an outer index plus an inner one. Those that are not operands are a range, or else 0."""
    info, given = node.info(), iter(indices)
    ranges = {side: builder.constants(_range(info[side])) for side in ("inner", "outer") if side in info}
    inner, outer = (ranges[side] if side in ranges else next(given, [builder.zero]) for side in ("inner", "outer"))
    return _by_function(_entries_at)(builder, node, values, inner, outer)


_RULES: dict[str, Rule] = {
    "OP_CONST": _constant,
    **dict.fromkeys(["OP_HORZCAT", "OP_VERTCAT", "OP_DIAGCAT"], lambda builder, node, *parts: np.concatenate(parts)),
    "OP_HORZREPMAT": lambda builder, node, nodes: np.resize(nodes, node.nnz()),
    "OP_TRANSPOSE": _transposed,
    "OP_PROJECT": lambda builder, node, nodes: builder.projected(nodes, node.dep(0).sparsity(), node.sparsity()),
    "OP_GETNONZEROS": _selected,
    "OP_SETNONZEROS": _assigned,
    "OP_ADDNONZEROS": lambda builder, node, old, new: builder.added(old, _places(node.info()), new),
    "OP_GETNONZEROS_PARAM": _indexed,
    "OP_FIND": _first_nonzero,
    "OP_LOW": _by_function(interpolants.interval_of),
    "OP_BSPLINE": interpolants.spline,
    "OP_MMIN": functools.partial(_extreme, Op.MIN, np.inf),
    "OP_MMAX": functools.partial(_extreme, Op.MAX, -np.inf),
    "OP_LOGSUMEXP": _by_function(jax.nn.logsumexp),
    **linear_algebra.RULES,
}
