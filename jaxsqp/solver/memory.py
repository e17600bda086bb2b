"""The memory that a solve would take, and the refusal of a problem that does not fit in `max_memory`."""

import math
from collections.abc import Callable

from jaxsqp.frontend.size import (
    DENSE_ENTRY_BYTES,
    broadcasting_hint,
    check_equalities,
    in_words,
    most_nonzeros,
    over_the_limit,
    residual_bytes,
)
from jaxsqp.jaxpr.walk import distinct_equations
from jaxsqp.linalg import kkt, ldl
from jaxsqp.linalg.sparse import Pattern, TooDense
from jaxsqp.methods import MatrixFree, Method
from jaxsqp.methods.hessians.limited_memory import KEPT
from jaxsqp.methods.least_squares import GaussNewton, LevenbergMarquardt
from jaxsqp.model.cache import kept_by_model, kept_on_disk
from jaxsqp.model.functions import Model

# Bytes at the peak of a first solve in float64, beside the factor's: for each variable and constraint, and for each
# nonzero of the Jacobian and the Hessian. They were fitted to chains, trajectories and grids of up to 10⁶ variables.
ROW_BYTES, NONZERO_BYTES = 400, 60
# The same for the matrix-free method: for each variable, and for each entry of its dense Jacobian.
MATRIX_FREE_BYTES, MATRIX_FREE_ENTRY_BYTES = 1200, 100
# From so many variables and constraints, the plans take over 150 MB, which is a quarter of the solve's memory.
HUGE_MODEL = 2**19
# A factor has *filled in* if it has this many times the entries of its matrix.
FILLED = 3
# A function that passes the limit on nonzeros is called dense only if that allows it so many for each variable.
DENSE_ROW = 64


def takes_hessian(method: Method) -> bool:
    """Whether a sparse method forms it."""
    return getattr(method, "hessian", None) != "lbfgs"


def has_dense_residuals(model: Model, method: Method) -> bool:
    is_dense_fit = isinstance(method, LevenbergMarquardt | GaussNewton) and not method.needs_sparse
    return is_dense_fit and model.staged.fit is not None


def memory_of(model: Model, method: Method) -> int:
    """An estimate in bytes, for a method that is not refused. It leaves out most of what the functions hold."""
    n, m = model.n, model.m
    if method.needs_sparse:
        return _beside_factor(model, takes_hessian(method)) + _factor(model, takes_hessian(method)).bytes
    if isinstance(method, MatrixFree):
        return matrix_free_bytes(model)
    matrices = 0 if method.matrix_free else DENSE_ENTRY_BYTES * n * (n + m)
    if model.staged.fit is not None and has_dense_residuals(model, method):
        matrices += residual_bytes(n, model.staged.fit.residuals.outputs.size)
    return ROW_BYTES * (n + m) + matrices


def matrix_free_bytes(model: Model) -> int:
    """No graph has limited the size of its functions' arrays, so the largest counts too."""
    own = model.n * (MATRIX_FREE_BYTES + MATRIX_FREE_ENTRY_BYTES * model.m)
    return own + _largest_array(model)[0]


@kept_by_model
def _largest_array(model: Model) -> tuple[int, str, tuple[int, ...]]:
    """Its bytes, the function that forms it, and its shape. One with a symbolic size is left out."""
    found: list[tuple[int, str, tuple[int, ...]]] = [(0, "", ())]
    for function, _ in model.pieces:
        avals = (out.aval for equation in distinct_equations(function.jaxpr) for out in equation.outvars)
        for aval in avals:
            if hasattr(aval, "shape") and type(size := math.prod(aval.shape)) is int:
                found.append((size * aval.dtype.itemsize, function.name, aval.shape))
    return max(found)


def check_matrix_free(model: Model) -> None:
    if (needed := matrix_free_bytes(model)) > model.max_memory:
        size, name, shape = _largest_array(model)
        cause = f", and {name} forms an array of shape {shape}" if 2 * size > needed else ""
        raise ValueError(
            f"x0 has {model.n:,} variables and there are {model.m:,} constraints{cause}. "
            f"The matrix-free method {over_the_limit(needed, model.max_memory)}"
        )


def release_plans(model: Model) -> None:
    """Free those of a huge model's derivatives and factor before its solve. Another solver for it makes them again."""
    if model.n + model.m >= HUGE_MODEL:
        vars(model).pop("plan", None)
        kkt.analyse.cache_clear()


def _nonzeros(model: Model, with_hessian: bool) -> int:
    """Without the Hessian, the rows of its limited-memory model count. Raises `TooDense`."""
    structure = model.plan.structure
    if not with_hessian:
        return structure.jacobian.size + 2 * KEPT * model.n
    count = structure.jacobian.size + structure.hessian.size
    for function, _ in model.curved:
        model.plan[function].check_hessian_passes()
    return count


def _beside_factor(model: Model, with_hessian: bool) -> int:
    return ROW_BYTES * (model.n + model.m) + NONZERO_BYTES * _nonzeros(model, with_hessian)


def _factor(model: Model, with_hessian: bool) -> ldl.LDL:
    structure = model.plan.structure
    if with_hessian:
        return kkt.analyse(structure.hessian, structure.jacobian, 0)
    return kkt.analyse(Pattern.identity(model.n), structure.jacobian, 2 * KEPT)


@kept_on_disk
def obstacle_to_sparse(model: Model, with_hessian: bool) -> str | None:
    """Why its sparse derivatives or their factor would not fit, and what would change that; or None if they do."""
    try:
        nonzeros = _nonzeros(model, with_hessian)
    except TooDense as error:
        return _of_function(model, *error.args)
    beside = _beside_factor(model, with_hessian)
    # At least half of the nonzeros enter the factor. If those are too many, even its order would take too much.
    if (least := beside + ldl.ENTRY_BYTES * nonzeros // 2) > model.max_memory:
        return (
            f"{_of_size(model, with_hessian)} The solve would take over {in_words(least)} without its factor, and "
            f"max_memory is {in_words(model.max_memory)}. If the machine has more, raise max_memory."
        )
    factor = _factor(model, with_hessian)
    if (excess := obstacle_to_factor(factor, beside, model.max_memory)) is None:
        return None
    if factor.fill < FILLED * (nonzeros + factor.size):
        return f"{_of_size(model, with_hessian)} {excess}"
    return (
        f"Its derivatives have only {nonzeros:,} nonzeros, but fill gives the factor of the KKT matrix "
        f"{factor.fill:,} entries. {excess}"
    )


def obstacle_to_factor(factor: ldl.LDL, beside: int, max_memory: int) -> str | None:
    """Why it cannot be held together with so many other bytes, or None if it can."""
    needed = beside + factor.bytes
    if not factor.is_addressable:
        most = f"a factor can have at most {ldl.LONGEST_MEMORY:,} entries"
        return f"That would take about {in_words(needed)}, and whatever max_memory is, {most}."
    return None if needed <= max_memory else f"That {over_the_limit(needed, max_memory)}"


def _of_function(model: Model, why: str, name: str) -> str:
    advice = (
        "long sum inside a nonlinear function a variable and an equality of its own, make a mostly empty matrix "
        "sparse, and close over integer indices instead of passing them in args."
    )
    if most_nonzeros(model.max_memory) >= DENSE_ROW * model.n:
        return f"That is too many for dense matrices, and {name} makes the problem dense: {why}. Give a {advice}"
    limit = in_words(model.max_memory)
    return f"With max_memory at {limit}, {name} is too large: {why}. If it should be smaller, give a {advice}"


def _of_size(model: Model, with_hessian: bool) -> str:
    """It names the function or matrix that has the most."""
    counts = {
        b.name: b.pattern.size if b.pattern else b.shapes.size * model.n for b in model.blocks if b.function is None
    }
    for function, _ in model.pieces:
        jacobian, hessian = model.plan[function].patterns
        counts[function.name] = jacobian.size + (hessian.size if with_hessian and function in dict(model.curved) else 0)
    if not with_hessian:
        counts["the limited-memory Hessian"] = 2 * KEPT * model.n
    largest = max(counts, key=counts.__getitem__)
    return f"Its derivatives have {_nonzeros(model, with_hessian):,} nonzeros, the most of them from {largest}."


def _has_diagonal_hessian(model: Model) -> bool:
    """A limited-memory model can only add to the factor then, so there is no need to order its matrix."""
    try:
        return model.plan.structure.hessian.size == model.n
    except TooDense:
        return False


def check_sparse(model: Model, with_hessian: bool, may_be_matrix_free: Callable[[], bool]) -> None:
    """Refuse a problem that has such an obstacle, and name another method only if that would take it."""
    outputs = {block.name: block.shapes for block in model.blocks}
    check_equalities(model.staged.variables, outputs, model.rows.n_eq)
    if (obstacle := obstacle_to_sparse(model, with_hessian)) is None:
        return
    other = ""
    if may_be_matrix_free():
        other = ' method="matrix-free" forms no Hessian and no factor.'
    elif with_hessian and not _has_diagonal_hessian(model) and obstacle_to_sparse(model, False) is None:
        other = ' method=jaxsqp.InteriorPoint(hessian="lbfgs") needs no Hessian, and would fit.'
    raise ValueError(
        f"x0 has {model.n:,} variables and there are {model.m:,} constraints. {obstacle}{other}"
        + broadcasting_hint(model.staged.variables, outputs)
    )
