"""Which method `method="auto"` stands for, and which takes over if that fails."""

import contextlib
import dataclasses
import functools
from typing import ClassVar, NamedTuple

from jaxsqp import compiling
from jaxsqp.derivatives import estimates
from jaxsqp.derivatives.modes import REVERSE
from jaxsqp.frontend.size import check_dense, check_residuals, fits_dense
from jaxsqp.frontend.traced import Traced
from jaxsqp.linalg import kkt
from jaxsqp.linalg.normal import count_products
from jaxsqp.linalg.sparse import TooDense
from jaxsqp.methods import InteriorPoint, MatrixFree, Method, resolve
from jaxsqp.methods.least_squares import GaussNewton, LevenbergMarquardt, SparseLevenbergMarquardt
from jaxsqp.methods.least_squares.sparse import MOST_PRODUCTS
from jaxsqp.methods.sqp import SQP, SparseSQP
from jaxsqp.model.cache import kept_on_disk
from jaxsqp.model.functions import Model
from jaxsqp.presolve.study import Lifts
from jaxsqp.result import Status
from jaxsqp.solver.memory import (
    check_matrix_free,
    check_sparse,
    has_dense_residuals,
    matrix_free_bytes,
    obstacle_to_sparse,
    takes_hessian,
)
from jaxsqp.solver.takeover import DEFAULT_MAX_ITER, Takeover

# SQP is the more dependable, and meets its limits exactly. So whatever the estimates say, it keeps a problem of at most
# so many variables, and one with more than this share of its derivatives nonzero.
SMALL_PROBLEM, LARGEST_SHARE = 40, 0.2
# From this many variables, the estimates favour a sparse method for every sparse problem. Below it, SQP keeps those
# whose failure would be final, and a fit keeps its dense method.
LEAST_VARIABLES = 100
# From this many, an iteration of SQP takes far longer on dense matrices than on sparse ones.
LEAST_FOR_SPARSE_SQP = 300
# Dense SQP then gets this much work, at n²(n + m) a step, which `estimates.py` puts at ten seconds; if that is enough
# for so many steps.
DENSE_WORK, LEAST_DENSE_STEPS = 2**36, 20
# From this many variables, `estimates.py` puts a step of dense SQP at over a tenth of a second, which pays for hundreds
# of products with a Hessian. BFGS takes many more steps than Newton's method, and so loses to its limited-memory form
# from the second number.
LEAST_COSTLY, LEAST_COSTLY_FOR_BFGS = 1000, 200
# Conjugate gradients may crawl where a factorisation would not. So the matrix-free method gets only the time of so many
# iterations on matrices, which is what SQP needs for a quadratic program, and a tenth of a usual solve.
ITERATIONS_AT_RISK = 3
# It is not tried with fewer products than a well-conditioned problem takes. Nor where a whole solve on matrices should
# take under a second, which is less than compiling another method.
LEAST_PRODUCTS, COSTLY_SECONDS = 500, 1 / estimates.ITERATIONS


@dataclasses.dataclass(frozen=True)
class Automatic(Method):
    """`"auto"`, with this method for a dense problem, or one of at most `small` variables.

    Without `takeover`, a failure is final. One that `needs_matrices` is never the matrix-free method.
    """

    dense: SQP = dataclasses.field(default_factory=SQP)
    takeover: bool = True
    small: int = SMALL_PROBLEM
    needs_matrices: bool = False

    takes_lifted: ClassVar[bool] = True


class Choice(NamedTuple):
    """A method, the sentence with which `explain` accounts for it, and those that take over in turn if it fails.

    Attributes:
        lifts: those of the problem that the method is to solve, if that is not the one as written.
        is_presolved: whether presolve has been tried, so that any kink that is left could not be lifted.
    """

    method: Method
    reason: str
    takeovers: tuple[Takeover, ...] = ()
    lifts: Lifts | None = None
    is_presolved: bool = False


_AUTOMATIC = Automatic()


def requested(method: str | Method) -> Method:
    """The argument `method` as an object."""
    return _AUTOMATIC if isinstance(method, str) and method == "auto" else resolve(method)


def seeks_sparsity(method: str | Method) -> bool:
    return not requested(method).matrix_free


def with_matrices(method: Method) -> Method:
    """For a lifted problem, whose new constraints are meant for a sparse or a dense factorisation."""
    return dataclasses.replace(method, needs_matrices=True) if isinstance(method, Automatic) else method


def choose_method(method: str | Method, model: Model) -> Choice:
    return _choice(model, requested(method))


def check_size(model: Model, method: Method) -> None:
    """Refuse a problem whose matrices would be too large for this method."""
    suits_matrix_free = functools.partial(_suits_matrix_free, model)  # Only a refusal needs its trial of reverse mode.
    if method.needs_sparse:
        check_sparse(model, takes_hessian(method), suits_matrix_free)
    elif not method.matrix_free:
        outputs = {block.name: block.shapes for block in model.blocks}
        check_dense(model.staged.variables, outputs, model.m, model.max_memory, suits_matrix_free)
    elif isinstance(method, MatrixFree) and not _has_few_rows(model):
        raise ValueError(
            f"method=MatrixFree takes at most {method.most_constraints} constraints, but the problem has "
            f"{_rows(model):,}; one with two different limits counts twice. Pass limits on the variables themselves as "
            'bounds, which do not count. Or use method="auto"; or, with equalities only, method="exact-lagrangian".'
        )
    elif isinstance(method, MatrixFree):
        check_matrix_free(model)
    if model.staged.fit is not None and has_dense_residuals(model, method):
        check_residuals(model.n, model.staged.fit.residuals.outputs.size, model.max_memory)


def dense_steps(model: Model) -> int:
    """How many steps dense SQP may take as a last resort, or 0 if they would be too few to be of use."""
    steps = DENSE_WORK // (model.n**2 * (model.n + model.m))
    return steps if fits_dense(model.n, model.m, model.max_memory) and steps >= LEAST_DENSE_STEPS else 0


@kept_on_disk
@compiling.stage("studying the derivatives, to choose a method")
def _choice(model: Model, method: Method) -> Choice:
    fits = fits_dense(model.n, model.m, model.max_memory)
    if not isinstance(method, Automatic):
        if type(method) is SQP and method.hessian == "exact" and not fits:
            return Choice(SparseSQP(restarts=method.restarts), "You asked for SQP, and the problem is large.")
        return Choice(method, "You asked for it.")
    if not method.takeover:
        alone = Automatic(method.dense, small=LEAST_VARIABLES - 1, needs_matrices=True)
        return _choice(model, alone)._replace(takeovers=())
    if choice := matrix_free_at_sight(model, method):
        return choice
    usual = _on_matrices(model, method)
    return _unless_too_costly(model, method, usual) if _may_be_matrix_free(model, method) else usual


def _rows(model: Model) -> int:
    """Those of the Jacobian that the matrix-free method forms. A value without a limit has one too."""
    return max(model.m, len(model.rows.kinds))


def _has_few_rows(model: Model) -> bool:
    return _rows(model) <= MatrixFree.most_constraints


def _suits_matrix_free(model: Model) -> bool:
    """In forward mode a gradient would take a pass for each variable."""
    fits = _has_few_rows(model) and matrix_free_bytes(model) <= model.max_memory
    return fits and all(each.allows(REVERSE) for each, _ in model.pieces)


def _may_be_matrix_free(model: Model, method: Method) -> bool:
    is_allowed = isinstance(method, Automatic) and method.takeover and not method.needs_matrices
    return is_allowed and model.n >= LEAST_COSTLY_FOR_BFGS and _suits_matrix_free(model)


def has_no_hessian(model: Model) -> Traced | None:
    """The first function of which JAX cannot take second derivatives."""
    return next((function for function, _ in model.pieces if not function.has_second_derivatives), None)


def matrix_free_at_sight(model: Model, method: Method) -> Choice | None:
    """The choice of the matrix-free method, if that needs no graph of the functions."""
    if model.n < LEAST_COSTLY_FOR_BFGS or not _may_be_matrix_free(model, method):
        return None
    fits = fits_dense(model.n, model.m, model.max_memory)
    if (function := has_no_hessian(model)) is None:
        reason = "A Fourier transform makes the Hessian dense, and it is too large to form."
        return Choice(MatrixFree(), reason) if model.is_plainly_too_dense else None
    if fits and model.staged.fit is not None:
        return None
    # Where each step of the other method is slow, a low `max_iter` is taken for a limit on the time.
    least_steps = DEFAULT_MAX_ITER * (model.n >= LEAST_COSTLY)
    other = SQP(hessian="bfgs") if fits else InteriorPoint(hessian="lbfgs")
    reason = f"JAX cannot take second derivatives of {function.name}, so limited-memory BFGS is used."
    takeover = Takeover(other, resumes=True, is_as_written=not fits, least_steps=least_steps)
    return Choice(MatrixFree(), f"{reason} If it fails, {type(other).__name__} takes over.", (takeover,))


def _unless_too_costly(model: Model, method: Automatic, usual: Choice) -> Choice:
    """The `usual` choice, or the matrix-free method if that one would be refused or slow."""
    if has_dense_residuals(model, usual.method):  # Far too many residuals mostly come from broadcasting by mistake.
        return usual
    try:
        check_size(model, usual.method)
    except ValueError:
        return Choice(MatrixFree(), "The matrices that another method needs, or their factors, would be too large.")
    if usual.method not in (SQP(), InteriorPoint()) or model.n < LEAST_COSTLY:
        return usual
    of_iteration = _seconds_of_iteration(model, usual.method)
    of_product = estimates.of_product((function.jaxpr for function, _ in model.pieces), model.n, model.m).running
    products = int(ITERATIONS_AT_RISK * of_iteration / of_product)
    if of_iteration < COSTLY_SECONDS or products < LEAST_PRODUCTS:
        return usual
    name = type(usual.method).__name__
    reason = (
        f"An iteration of {name} should take about {estimates.duration(of_iteration)}, and a product with the Hessian "
        f"{estimates.duration(of_product)}. If {products:,} products do not solve it, {name} takes over."
    )
    # A factorisation would show a saddle by its inertia, so the search for one gets as many products again.
    first = MatrixFree(max_products=products, saddle_products=products)
    return Choice(first, reason, (Takeover(usual.method), *usual.takeovers))


def _seconds_of_iteration(model: Model, method: Method) -> float:
    """An estimate. A dense Hessian takes a pass for each variable, and is counted; a sparse one is left out."""
    if not method.needs_sparse:
        passes = (estimates.of_passes(function.jaxpr, model.n) for function, _ in model.pieces)
        return estimates.of_dense_method(model.n, model.m).plus(*passes).running
    structure = model.plan.structure
    return _of_sparse_method(model).running + kkt.analyse(structure.hessian, structure.jacobian, 0).seconds


def _of_sparse_method(model: Model) -> estimates.Estimate:
    structure = model.plan.structure
    return estimates.of_sparse_method(model.n + model.m + structure.jacobian.size + structure.hessian.size)


def _on_matrices(model: Model, method: Automatic) -> Choice:
    fits = fits_dense(model.n, model.m, model.max_memory)
    if model.staged.fit is not None and (choice := _for_a_fit(model, model.staged.fit.residuals)):
        return choice
    if function := has_no_hessian(model):
        reason = f"JAX cannot take second derivatives of {function.name}, so BFGS is used."
        quasi_newton = SQP(hessian="bfgs") if fits else InteriorPoint(hessian="lbfgs")
        if model.staged.split is None or not model.staged.split.rest.has_second_derivatives:
            return Choice(quasi_newton, reason)
        # To that method, the Hessian that the model gives is the exact one.
        reason = "The objective gives the Gauss-Newton Hessian. If that fails, BFGS takes over."
        return Choice(InteriorPoint(hessian="exact"), reason, (Takeover(quasi_newton),))
    if not fits:
        return _interior_point("The problem is too large for dense matrices.", method.dense, model)
    if model.n <= method.small:
        return Choice(method.dense, f"It is the default for up to {method.small} variables.")
    if not _is_sparse(model):
        return Choice(method.dense, f"It is the faster if over {LARGEST_SHARE:.0%} of the derivatives are nonzero.")
    return _by_estimates(method.dense, model)


def _by_estimates(dense: SQP, model: Model) -> Choice:
    """For a sparse problem. The derivatives cost a dense method at least as much, and are left out of both."""
    of_dense, of_sparse = estimates.of_dense_method(model.n, model.m), _of_sparse_method(model)
    times = (estimates.duration(each.running) for each in (of_dense, of_sparse))
    reason = "An iteration should take about {} on dense matrices, and {} on sparse ones.".format(*times)
    return _interior_point(reason, dense, model) if of_sparse.cost < of_dense.cost else Choice(dense, reason)


def _interior_point(reason: str, dense: SQP, model: Model) -> Choice:
    """SQP is the more dependable on dense matrices, but could take hours to give up on large ones."""
    reason, (n, m) = f"{reason} If it fails, SQP takes over.", (model.n, model.m)
    if n < LEAST_FOR_SPARSE_SQP and fits_dense(n, m, model.max_memory):
        return Choice(InteriorPoint(), reason, (Takeover(dense),))
    # With linear constraints a least violation is not merely local, and in a quadratic program a ray never turns.
    of_objective, *of_constraints = (model.plan[function].expression.degree for function, _ in model.pieces)
    is_linear = not model.is_joint and all(degree <= 1 for degree in of_constraints)
    is_quadratic = is_linear and of_objective <= 2
    final = (Status.INFEASIBLE,) * is_linear + (Status.UNBOUNDED,) * is_quadratic
    takeovers = [Takeover(SparseSQP(restarts=dense.restarts), final, resumes=True)]
    if steps := dense_steps(model):
        takeovers.append(Takeover(dense, (*final, Status.INFEASIBLE), most_steps=steps))
    return Choice(InteriorPoint(), reason, tuple(takeovers))


def _is_sparse(model: Model) -> bool:
    most = LARGEST_SHARE * model.n * (model.n + model.m)
    if model.n < LEAST_VARIABLES:  # SQP needs these patterns anyway, and they mostly save looking for elements.
        known = (model.plan[function].known_patterns for function, _ in model.pieces)
        if any(patterns is None or patterns.hessian.size > most for patterns in known):
            return False
    if any(model.plan[function].is_plainly_dense(most) for function, _ in model.pieces):
        return False
    try:
        structure = model.plan.structure
        if structure.jacobian.size + structure.hessian.size > most:
            return False
    except TooDense:
        return False
    return obstacle_to_sparse(model, True) is None


def _for_a_fit(model: Model, residuals: Traced) -> Choice | None:
    """None leaves the cost to the methods of `minimize`, which take sparse constraints, and name what is too dense."""
    kind, reason = (GaussNewton, "with constraints") if model.m else (LevenbergMarquardt, "with at most bounds")
    reason, fits = f"It is the default for a fit {reason}.", fits_dense(model.n, model.m, model.max_memory)
    if fits and model.n < LEAST_VARIABLES and residuals.has_long_open_loop:
        reason += " The residuals hold a long loop, so second derivatives come from differences, which compile sooner."
        return Choice(kind(hessian="finite-difference"), reason)
    for function, _ in model.pieces:
        if not function.has_second_derivatives:
            reason += f" JAX cannot take second derivatives of {function.name}, so they come from differences."
            return Choice(kind(hessian="finite-difference"), reason) if fits else None
    if fits and (model.n < LEAST_VARIABLES or not _is_sparse(model)):
        return Choice(kind(), reason)
    with contextlib.suppress(TooDense):
        if not model.m and count_products(model.plan[residuals].patterns.jacobian) <= MOST_PRODUCTS:
            return Choice(SparseLevenbergMarquardt(), "It is the default for a large sparse fit with at most bounds.")
    return None
