"""Products, norms and linear solves of MX matrices.

A vector of all a matrix's entries, column by column, has the shape of its transpose in NumPy's order. So the JAX
functions here work on transposes.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.casadi.builder import MatrixBuilder, by_itself, found_among, nonzeros_of, places_of, refusal
from jaxsqp.importer import Callee, Op, ranges

# A product of full matrices stays one from this many multiplications, in sums of at least that many terms.
LARGE_PRODUCT, LONG_SUM = 2**12, 8
# A linear solve is a dense one. Past this order, that takes seconds for each derivative.
LARGEST_SOLVE = 2048


class _Factor(NamedTuple):
    """`values` has those of its nonzeros, if it is a constant."""

    nodes: np.ndarray
    sparsity: Any
    values: np.ndarray | None

    @classmethod
    def of(cls, matrix: Any, nodes: np.ndarray) -> "_Factor":
        return cls(nodes, matrix.sparsity(), nonzeros_of(matrix.to_DM()) if matrix.is_constant() else None)

    @property
    def is_full(self) -> bool:
        """A constant counts only as a matrix with few zeros. Otherwise its entries are better the weights of sums."""
        if self.values is None:
            return self.sparsity.is_dense()
        return min(self.sparsity.shape) >= LONG_SUM and 2 * np.count_nonzero(self.values) >= self.sparsity.numel()


def _product(builder: MatrixBuilder, start: np.ndarray, sparsity: Any, left: _Factor, right: _Factor) -> np.ndarray:
    """`start` plus the product, in this pattern."""
    (rows, inner), columns = left.sparsity.shape, right.sparsity.size2()
    if rows * inner * columns >= LARGE_PRODUCT and inner >= LONG_SUM and left.is_full and right.is_full:
        product = _dense_product(builder, left, right)[places_of(sparsity)]
        return product if (start == builder.zero).all() else builder.apply(Op.ADD, start, product)

    # Each nonzero (k, j) on the right meets those of column k on the left.
    column_of, k = np.divmod(places_of(right.sparsity), max(inner, 1))
    starts = np.array(left.sparsity.colind())
    counts = starts[k + 1] - starts[k]
    builder.check_room(counts.sum())
    of_left, of_right = ranges(starts[k], counts), np.repeat(np.arange(k.size), counts)
    row_of = places_of(left.sparsity) % max(rows, 1)
    places = found_among(column_of[of_right] * rows + row_of[of_left], places_of(sparsity))
    if left.values is not None:
        return builder.added(start, places, right.nodes[of_right], left.values[of_left])
    if right.values is not None:
        return builder.added(start, places, left.nodes[of_left], right.values[of_right])
    return builder.added(start, places, builder.apply(Op.MUL, left.nodes[of_left], right.nodes[of_right]))


def _dense_product(builder: MatrixBuilder, *factors: _Factor) -> np.ndarray:
    """A constant factor is part of the callee, so that a network's weights are not copied to each of its uses."""

    def entries(factor: _Factor) -> bytes | None:
        if factor.values is None:
            return None
        whole = np.zeros(factor.sparsity.numel())
        whole[places_of(factor.sparsity)] = factor.values
        return whole.tobytes()

    callee = _multiplication(tuple(each.sparsity.shape for each in factors), tuple(map(entries, factors)))
    return builder.called(callee, *(each.nodes for each in factors if each.values is None))


@functools.lru_cache(maxsize=32)
def _multiplication(shapes: tuple[tuple[int, int], ...], constants: tuple[bytes | None, ...]) -> Callee:
    def multiply(*arguments: Array) -> list[Array]:
        given, dtype = iter(arguments), arguments[0].dtype
        vectors = (next(given) if each is None else np.frombuffer(each).astype(dtype) for each in constants)
        left, right = (each.reshape(shape[::-1]) for each, shape in zip(vectors, shapes, strict=True))
        return [jnp.matmul(right, left, precision="highest").ravel()]

    sizes = tuple(rows * columns for (rows, columns), each in zip(shapes, constants, strict=True) if each is None)
    return Callee(multiply, sizes, (shapes[0][0] * shapes[1][1],))


def _multiplied(
    builder: MatrixBuilder, node: Any, start: np.ndarray, left: np.ndarray, right: np.ndarray
) -> np.ndarray:
    second = _Factor.of(node.dep(2), right)
    second = second._replace(values=None) if node.dep(1).is_constant() else second
    return _product(builder, start, node.sparsity(), _Factor.of(node.dep(1), left), second)


def _dot(builder: MatrixBuilder, node: Any, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return builder.total(Op.SUM, builder.apply(Op.MUL, left, right))


def _bilinear(builder: MatrixBuilder, node: Any, matrix: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Both vectors are dense columns."""
    factors = _Factor.of(node.dep(0), matrix), _Factor(right, node.dep(2).sparsity(), None)
    product = _product(builder, np.full(left.size, builder.zero), casadi.Sparsity.dense(left.size), *factors)
    return _dot(builder, node, left, product)


def _of_square_matrix(
    function: Callable[..., Array], builder: MatrixBuilder, node: Any, *operands: np.ndarray
) -> np.ndarray:
    """The matrix is the last operand."""
    order = node.dep(len(operands) - 1).size1()
    if order > LARGEST_SOLVE:
        advice = f"The limit is {LARGEST_SOLVE:,}. Make its solution variables, and its equations constraints."
        raise refusal(f"a solve, an inverse or a determinant of order {order:,}", advice)
    dense = [builder.dense(nodes, node.dep(k).sparsity()) for k, nodes in enumerate(operands)]
    found = builder.called(_on_matrices(function, order, tuple(map(len, dense)), node.numel()), *dense)
    return found[places_of(node.sparsity())]


@functools.lru_cache(maxsize=256)
def _on_matrices(function: Callable[..., Array], order: int, arguments: tuple[int, ...], size: int) -> Callee:
    return Callee(
        lambda *given: [function(*(each.reshape(-1, order).T for each in given)).T.ravel()], arguments, (size,)
    )


def _solve(right: Array, matrix: Array) -> Array:
    return jnp.linalg.solve(matrix, right)


def _solve_transposed(right: Array, matrix: Array) -> Array:
    return jnp.linalg.solve(matrix.T, right)


def _solved(builder: MatrixBuilder, node: Any, right: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    # Only its printed form shows that a node solves with I − A.
    if "(I" in str(by_itself(node).instruction_MX(2)):
        raise refusal("the operation OP_SOLVE with a unit triangle", "Solve with the whole matrix.")
    return _of_square_matrix(_solve_transposed if node.info()["tr"] else _solve, builder, node, right, matrix)


RULES: dict[str, Callable[..., np.ndarray]] = {
    "OP_MTIMES": _multiplied,
    "OP_DOT": _dot,
    "OP_BILIN": _bilinear,
    "OP_NORM1": lambda builder, node, nodes: builder.total(Op.SUM, builder.apply(Op.ABS, nodes)),
    "OP_NORMF": lambda builder, node, nodes: builder.apply(Op.SQRT, _dot(builder, node, nodes, nodes)),
    "OP_NORMINF": lambda builder, node, nodes: (
        builder.total(Op.MAX, builder.apply(Op.ABS, nodes)) if nodes.size else np.array([builder.zero])
    ),
    "OP_SOLVE": _solved,
    "OP_INVERSE": functools.partial(_of_square_matrix, jnp.linalg.inv),
    "OP_DETERMINANT": functools.partial(_of_square_matrix, jnp.linalg.det),
}
