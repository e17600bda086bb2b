"""Refusing a problem that is too large, before anything of its size is allocated."""

import math

import jax

from jaxsqp.frontend.trees import DENSE_LIMIT, Shapes

# More constraint values than this take a noticeable time to sort into equalities and inequalities.
MANY_VALUES = 2**20
# The most entries in the dense Jacobian of a fit's residuals. A solve holds two such arrays: 8.6 GB in float64.
MOST_RESIDUAL_ENTRIES = 2**29


def check_values(variables: Shapes, outputs: dict[str, Shapes]) -> None:
    """Refuse values that are too many for a dense method, and more than a sparse or a matrix-free one would take."""
    for name, shapes in outputs.items():
        check_static(name, shapes)
    n, count = variables.size, sum(shapes.size for shapes in outputs.values())
    if count > max(MANY_VALUES, 20 * n) and n * (n + count) > DENSE_LIMIT:
        raise ValueError(
            f"x0 has {n:,} variables and there are {count:,} constraints, too many for any method."
            + broadcasting_hint(variables, outputs)
        )


def check_static(name: str, shapes: Shapes) -> None:
    """Refuse a number of variables or constraints that is not known when the solver is compiled."""
    if jax.export.is_symbolic_dim(shapes.size):
        raise ValueError(
            f"{name} has the symbolic size {shapes.size}, but the numbers of variables and constraints must be fixed. "
            "Use a symbolic size only for the batch axis of a vmap, or for data in args."
        )


def fits_dense(n: int, m: int) -> bool:
    return n * (n + m) <= DENSE_LIMIT


def check_equalities(variables: Shapes, outputs: dict[str, Shapes], count: int) -> None:
    """Refuse a large problem with many times more equalities than variables, which is hardly ever meant."""
    if count > 10 * variables.size and not fits_dense(variables.size, count):
        raise ValueError(
            f"x0 has {variables.size:,} variables and there are {count:,} equalities, too many for any method."
            + broadcasting_hint(variables, outputs)
        )


def check_dense(variables: Shapes, outputs: dict[str, Shapes], m: int) -> None:
    """Refuse a problem of `m` rows whose Hessian and Jacobian would be too large."""
    n = variables.size
    if not fits_dense(n, m):
        raise ValueError(
            f"x0 has {n:,} variables and there are {m:,} constraints, too many for dense matrices: "
            f"the limit is n·(n + m) ≤ {DENSE_LIMIT:,}. "
            'Use method="auto" for a sparse problem; or, with equalities only, method="exact-lagrangian".'
            + broadcasting_hint(variables, outputs)
        )


def check_residuals(n: int, count: int) -> None:
    """Refuse a fit of `count` residuals whose dense Jacobian would be too large."""
    if n * count > MOST_RESIDUAL_ENTRIES:
        raise ValueError(
            f"residual returns {count:,} values and x0 has {n:,} variables, too many for a dense Jacobian: the limit "
            f"is residuals × variables ≤ {MOST_RESIDUAL_ENTRIES:,}. Fit at most {MOST_RESIDUAL_ENTRIES // n:,} "
            'residuals, or pass method=jaxsqp.InteriorPoint(hessian="lbfgs"), which needs only the cost\'s gradient. '
            "If you expected fewer values, check for broadcasting: shape (n, 1) minus shape (n,) has shape (n, n)."
        )


def broadcasting_hint(variables: Shapes, outputs: dict[str, Shapes]) -> str:
    """A hint if the largest output has more entries than x, which is seldom meant."""
    leaves = [pair for name, shapes in outputs.items() for pair in zip(shapes.paths(name), shapes.leaves, strict=True)]
    path, shape = max(leaves, key=lambda pair: math.prod(pair[1]), default=("", ()))
    if math.prod(shape) <= variables.size:
        return ""
    return (
        f" {path} has shape {shape}. If you expected fewer values, check for broadcasting: "
        "an array of shape (n, 1) minus one of shape (n,) has shape (n, n). Give both the same shape."
    )
