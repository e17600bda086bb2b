"""`solve_qp`: a quadratic program, stated by its matrices."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.api.minimize import minimize
from jaxsqp.frontend.matrix_inputs import matrix_of
from jaxsqp.frontend.trees import dense_array
from jaxsqp.linalg.sparse import Sparse
from jaxsqp.methods.sqp import OneStep
from jaxsqp.result import Result, WarmStart
from jaxsqp.solver.choice import LEAST_VARIABLES, Automatic

_DENSE, _SPARSE = OneStep(), Automatic(OneStep(), small=LEAST_VARIABLES - 1)


def solve_qp(
    P: Any,
    q: Any,
    *,
    eq: tuple[Any, Any] | None = None,
    ineq: tuple[Any, Any] | None = None,
    bounds: Any = None,
    max_time: Any = None,
    max_memory: float | None = None,
    warm_start: WarmStart | None = None,
    failed_derivative: str = "nan",
    layout: str = "auto",
) -> Result:
    """Minimise x'Px/2 + q'x subject to Ax = b, Gx ≤ h and bounds.

    P, A and G may be SciPy sparse matrices, or JAX's BCOO or BCSR. A large program with such matrices is solved by the
    interior-point method, to the default tolerances of `minimize`. Any other is solved by an active-set method, whose
    answer is exact to rounding.

    Constraints may be redundant. P may be singular, or zero for a linear program; if it is indefinite, the answer is a
    local minimum. Only its symmetric part counts.

    Args:
        P: the Hessian, of shape (n, n).
        q: the linear term, of shape (n,).
        eq: the pair `(A, b)`.
        ineq: the pair `(G, h)`. Entries of `h` may be infinite.
        bounds: `(lower, upper)`, each None, a scalar or of shape (n,).
        max_time: as for `minimize`. The active-set method does nearly all its work in one iteration, which it finishes.
        max_memory: as for `minimize`.
        warm_start: `result.warm_start` of a similar program, whose active set is tried first.
        failed_derivative: as for `minimize`.
        layout: as for `minimize`.

    Returns:
        A `Result`, whose status is `INFEASIBLE` or `UNBOUNDED` for such a program.

    Examples:
        >>> import jaxsqp, numpy as np
        >>> result = jaxsqp.solve_qp(np.eye(2), [-2.0, 1.0], eq=([[1.0, 1.0]], [1.0]), bounds=(0, None))
        >>> print(np.round(result.x, 6))
        [1. 0.]
    """
    q = dense_array("q", q)
    if q.ndim != 1 or not q.size:
        raise ValueError(f"q must be a vector with one entry for each variable, but has shape {q.shape}.")
    P, n = matrix_of("P", P), q.size
    if P.shape != (n, n):
        raise ValueError(f"P must have shape {(n, n)} to match q, but has shape {P.shape}.")
    args = (P, q, _system("eq", "A", "b", eq, n), _system("ineq", "G", "h", ineq, n))
    # JAX takes its time over each array, so it is shown one of each type.
    samples = {(array.dtype, getattr(array, "weak_type", False)): array for array in jax.tree.leaves(args)}
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.promote_types(jnp.result_type(*samples.values(), float), jnp.float32)
    args = jax.tree.map(lambda array: array.astype(dtype), args)
    matrices = [args[0], *(system[0] for system in args[2:] if system is not None)]
    is_sparse = any(isinstance(matrix, Sparse) for matrix in matrices)
    return minimize(
        _objective,
        np.zeros(n, dtype),
        args,
        eq=None if eq is None else _equalities,
        ineq=None if ineq is None else _inequalities,
        bounds=bounds,
        method=_SPARSE if is_sparse else _DENSE,
        # Tight enough to refuse any step but the exact one on the right active set. An interior point is never exact.
        tol=None if is_sparse and n >= LEAST_VARIABLES else 1e-10 if dtype == jnp.float64 else 1e-5,
        max_time=max_time,
        max_memory=max_memory,
        warm_start=warm_start,
        presolve=False,
        failed_derivative=failed_derivative,
        layout=layout,
    )


def _system(name: str, left: str, right: str, pair: Any, n: int) -> tuple[Any, Any] | None:
    if pair is None:
        return None
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(f"{name} must be a pair ({left}, {right}) of a matrix and a vector, or None.")
    matrix, limit = matrix_of(f"{name}'s {left}", pair[0]), dense_array(f"{name}'s {right}", pair[1])
    rows = matrix.shape[0] if len(matrix.shape) == 2 else 1
    if len(matrix.shape) not in (1, 2) or matrix.shape[-1] != n or limit.shape not in ((), (rows,)):
        raise ValueError(
            f"{name} needs {left} of shape (rows, {n}) and {right} of shape (rows,), "
            f"but they have shapes {matrix.shape} and {limit.shape}."
        )
    return matrix if len(matrix.shape) == 2 else matrix[None], limit


def _product(matrix: Any, x: Array) -> Array:
    return matrix @ x if isinstance(matrix, Sparse) else jnp.matmul(matrix, x, precision="highest")


def _objective(x: Array, P: Array, q: Array, *_: Any) -> Array:
    return jnp.sum(x * (_product(P, x) / 2 + q))


def _equalities(x: Array, P: Array, q: Array, eq: tuple[Array, Array], _: Any) -> Array:
    return _product(eq[0], x) - eq[1]


def _inequalities(x: Array, P: Array, q: Array, _: Any, ineq: tuple[Array, Array]) -> Array:
    matrix, limit = ineq
    free = limit == jnp.inf
    if isinstance(matrix, Sparse):  # Without a selection, the solver can tell that the rows are linear.
        return (matrix @ x) * ~free - jnp.where(free, 1, limit)
    return jnp.where(free, -1, _product(matrix, x) - jnp.where(free, 0, limit))
