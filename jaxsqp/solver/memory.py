"""The memory that a solve would take, and the refusal of a problem whose sparse matrices do not fit in `max_memory`."""

from collections.abc import Callable

from jaxsqp.frontend.size import (
    DENSE_ENTRY_BYTES,
    broadcasting_hint,
    check_equalities,
    in_words,
    most_nonzeros,
    request_for,
    residual_bytes,
)
from jaxsqp.linalg import kkt, ldl
from jaxsqp.linalg.sparse import Pattern, TooDense
from jaxsqp.methods import Method
from jaxsqp.methods.hessians.limited_memory import KEPT
from jaxsqp.methods.least_squares import GaussNewton, LevenbergMarquardt
from jaxsqp.model.cache import kept_on_disk
from jaxsqp.model.functions import Model

# Bytes at the peak of a first solve in float64, beside the factor's: for each variable and constraint, and for each
# nonzero of the Jacobian and the Hessian. They were fitted to chains, trajectories and grids of up to 10⁶ variables.
ROW_BYTES, NONZERO_BYTES = 400, 60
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
    """An estimate in bytes, for a method that is not refused. It leaves out what the user's own functions hold."""
    n, m = model.n, model.m
    if method.needs_sparse:
        return _beside_factor(model, takes_hessian(method)) + _factor(model, takes_hessian(method)).bytes
    matrices = 0 if method.matrix_free else DENSE_ENTRY_BYTES * n * (n + m)
    if model.staged.fit is not None and has_dense_residuals(model, method):
        matrices += residual_bytes(n, model.staged.fit.residuals.outputs.size)
    return ROW_BYTES * (n + m) + matrices


def _nonzeros(model: Model, with_hessian: bool) -> int:
    """Without the Hessian, the rows of its limited-memory model count. Raises `TooDense`."""
    structure = model.plan.structure
    if not with_hessian:
        return structure.jacobian.size + 2 * KEPT * model.n
    count = structure.jacobian.size + structure.hessian.size
    for function, _ in model.pieces:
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
    # The derivatives have their own limit, so however large they are, they leave the factor half of the memory.
    room = max(model.max_memory - beside, model.max_memory // 2)
    limit = f"and max_memory is {in_words(model.max_memory)}."
    # At least half of the nonzeros enter the factor. If those are too many, even its order would take too much.
    if (least := ldl.ENTRY_BYTES * nonzeros // 2) > room:
        return f"{_of_size(model, nonzeros)} The solve would take over {in_words(beside + least)}, {limit}"

    factor = _factor(model, with_hessian)
    if factor.is_addressable and factor.bytes <= room:
        return None
    if not factor.is_addressable:
        return (
            f"Its derivatives have {nonzeros:,} nonzeros, but fill gives the factor of the KKT matrix about "
            f"{factor.fill:,} entries, or {in_words(factor.bytes)}. No factor can have over {ldl.LONGEST_MEMORY:,}."
        )
    cause = _of_size(model, nonzeros)
    if factor.fill >= FILLED * (nonzeros + factor.size):
        cause = f"Its derivatives have only {nonzeros:,} nonzeros, but fill gives the factor of the KKT matrix "
        cause += f"{factor.fill:,} entries."
    needed = beside + factor.bytes
    return f"{cause} The solve would take about {in_words(needed)}, {limit} {request_for(needed)}"


def _of_function(model: Model, why: str, name: str) -> str:
    advice = (
        "long sum inside a nonlinear function a variable and an equality of its own, make a mostly empty matrix "
        "sparse, and close over integer indices instead of passing them in args."
    )
    if most_nonzeros(model.max_memory) >= DENSE_ROW * model.n:
        return f"That is too many for dense matrices, and {name} makes the problem dense: {why}. Give a {advice}"
    limit = in_words(model.max_memory)
    return f"With max_memory at {limit}, {name} is too large: {why}. If it should be smaller, give a {advice}"


def _of_size(model: Model, nonzeros: int) -> str:
    """It names the function or matrix that has the most."""
    counts = {
        b.name: b.pattern.size if b.pattern else b.shapes.size * model.n for b in model.blocks if b.function is None
    }
    for function, _ in model.pieces:
        counts[function.name] = sum(each.size for each in model.plan[function].patterns if each is not None)
    return f"Its derivatives have {nonzeros:,} nonzeros, the most of them from {max(counts, key=counts.__getitem__)}."


def check_sparse(model: Model, with_hessian: bool, may_be_matrix_free: Callable[[], bool]) -> None:
    """Refuse a problem that has such an obstacle, and name another method only if that would take it."""
    outputs = {block.name: block.shapes for block in model.blocks}
    check_equalities(model.staged.variables, outputs, model.rows.n_eq)
    if (obstacle := obstacle_to_sparse(model, with_hessian)) is None:
        return
    other = ""
    if may_be_matrix_free():
        other = ' method="matrix-free" forms no Hessian and no factor.'
    elif with_hessian and obstacle_to_sparse(model, False) is None:
        other = ' method=jaxsqp.InteriorPoint(hessian="lbfgs") needs no Hessian, and would fit.'
    raise ValueError(
        f"x0 has {model.n:,} variables and there are {model.m:,} constraints. {obstacle}{other}"
        + broadcasting_hint(model.staged.variables, outputs)
    )
