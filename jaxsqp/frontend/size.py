"""Refusing a problem that is too large, before anything of its size is allocated."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import jax

from jaxsqp.frontend.trees import DENSE_LIMIT, Shapes

# More constraint values than this take a noticeable time to sort into equalities and inequalities.
MANY_VALUES = 2**20
# The default of `max_memory`, and its least value. A smaller number was surely not meant as bytes.
DEFAULT_MEMORY, LEAST_MEMORY = 2**33, 10**6
# What that allows for each nonzero of a function's Jacobian or Hessian, which brings with it a graph, elements, index
# tables and a share of the solver's vectors; and for each node and edge of the graph.
BYTES_FOR_A_NONZERO, BYTES_FOR_AN_EDGE = 1024, 256
MOST_NONZEROS = DEFAULT_MEMORY // BYTES_FOR_A_NONZERO
# A dense method holds about six matrices of n·(n + m) doubles, and a dense fit two more of the size of its Jacobian.
DENSE_ENTRY_BYTES, RESIDUAL_ENTRY_BYTES = 48, 16
# It ends the reason of a `TooDense` that comes from one of these limits.
MORE_MEMORY = "(a larger max_memory allows more)"


def memory_limit(given: Any) -> int:
    """The argument `max_memory`, checked."""
    if given is None:
        return DEFAULT_MEMORY
    if isinstance(given, bool) or not isinstance(given, numbers.Real):
        raise TypeError(
            f"max_memory must be a Python number of bytes, such as 16e9, not {given!r}. "
            "It decides what is compiled, so under jit make it a static argument."
        )
    if not float(given) >= LEAST_MEMORY:
        raise ValueError(f"max_memory is in bytes and must be at least 1e6, not {given}. For 16 GB, pass 16e9.")
    # Addresses of 32 bits could number no more edges than this allows.
    return int(min(float(given), BYTES_FOR_AN_EDGE * 2**30))


def most_nonzeros(max_memory: int) -> int:
    return max_memory // BYTES_FOR_A_NONZERO


def in_words(count: float) -> str:
    """So many bytes, to two digits."""
    scale, unit = (1e9, "GB") if count >= 1e9 else (1e6, "MB") if count >= 1e6 else (1e3, "kB")
    return f"{float(f'{count / scale:.2g}'):,g} {unit}"


def over_the_limit(needed: int, max_memory: int) -> str:
    """The rest of a sentence on what needs so many bytes, and the advice to raise the limit to a round number."""
    power = 9 if needed > 1e9 else 6
    return (
        f"would take about {in_words(needed)}, and max_memory is {in_words(max_memory)}. "
        f"If the machine has that much, pass max_memory={math.ceil(needed / 10**power)}e{power}."
    )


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


def fits_dense(n: int, m: int, max_memory: int = DEFAULT_MEMORY) -> bool:
    """`DENSE_LIMIT` is for the time of a factorisation, so more memory does not raise it."""
    return n * (n + m) <= min(DENSE_LIMIT, max_memory // DENSE_ENTRY_BYTES)


def check_equalities(variables: Shapes, outputs: dict[str, Shapes], count: int) -> None:
    """Refuse a large problem with many times more equalities than variables, which is hardly ever meant."""
    if count > 10 * variables.size and not fits_dense(variables.size, count):
        raise ValueError(
            f"x0 has {variables.size:,} variables and there are {count:,} equalities, too many for any method."
            + broadcasting_hint(variables, outputs)
        )


def check_dense(
    variables: Shapes, outputs: dict[str, Shapes], m: int, max_memory: int, may_be_matrix_free: Callable[[], bool]
) -> None:
    """Refuse a problem of `m` rows whose Hessian and Jacobian would be too large."""
    n = variables.size
    if fits_dense(n, m, max_memory):
        return
    why, needed = f"the limit is n·(n + m) ≤ {DENSE_LIMIT:,}.", DENSE_ENTRY_BYTES * n * (n + m)
    if fits_dense(n, m):
        why = f"they {over_the_limit(needed, max_memory)}"
    other = 'method="matrix-free"; or ' if may_be_matrix_free() else ""
    raise ValueError(
        f"x0 has {n:,} variables and there are {m:,} constraints, too many for dense matrices: {why} "
        f'Use method="auto" for a sparse problem; or {other}with equalities only, method="exact-lagrangian".'
        + broadcasting_hint(variables, outputs)
    )


def residual_bytes(n: int, count: int) -> int:
    return RESIDUAL_ENTRY_BYTES * n * count


def check_residuals(n: int, count: int, max_memory: int) -> None:
    """Refuse a fit of `count` residuals whose dense Jacobian would be too large."""
    if (needed := residual_bytes(n, count)) > max_memory:
        raise ValueError(
            f"residual returns {count:,} values and x0 has {n:,} variables, too many for a dense Jacobian: it "
            f"{over_the_limit(needed, max_memory)} "
            f"Fit at most {max_memory // residual_bytes(n, 1):,} residuals, or pass "
            'method=jaxsqp.InteriorPoint(hessian="lbfgs"), which needs only the cost\'s gradient. '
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
