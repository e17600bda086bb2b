"""Which method `method="auto"` stands for, and which takes over if that fails."""

import contextlib
import dataclasses
from typing import NamedTuple

from jaxsqp import compiling
from jaxsqp.frontend.size import fits_dense
from jaxsqp.frontend.traced import Traced
from jaxsqp.linalg import kkt
from jaxsqp.linalg.sparse import TooDense
from jaxsqp.methods import InteriorPoint, Method, resolve
from jaxsqp.methods.least_squares import GaussNewton, LevenbergMarquardt, SparseLevenbergMarquardt
from jaxsqp.methods.least_squares.sparse import MOST_PRODUCTS, count_products
from jaxsqp.methods.sqp import SQP, SparseSQP
from jaxsqp.model.cache import kept_on_disk
from jaxsqp.model.functions import Model
from jaxsqp.result import Status
from jaxsqp.solver.takeover import Takeover

# The interior-point method is the faster from this many variables, if at most this share of the derivatives are
# nonzero. docs/sparse.md has the measurements.
LEAST_VARIABLES, LARGEST_SHARE = 100, 0.2
# From this many, an iteration of SQP takes far longer on dense matrices than on sparse ones.
LEAST_FOR_SPARSE_SQP = 300
# Dense SQP then gets this much work, at n²(n + m) a step, which is about a minute; if that is enough for so many steps.
DENSE_WORK, LEAST_DENSE_STEPS = 2**36, 20


@dataclasses.dataclass(frozen=True)
class Automatic(Method):
    """`"auto"`, with this method for a small or dense problem. Without `takeover`, a failure is final."""

    dense: SQP = dataclasses.field(default_factory=SQP)
    takeover: bool = True


class Choice(NamedTuple):
    """A method, the sentence with which `explain` accounts for it, and those that take over in turn if it fails."""

    method: Method
    reason: str
    takeovers: tuple[Takeover, ...] = ()


_AUTOMATIC = Automatic()


def choose_method(method: str | Method, model: Model) -> Choice:
    return _choice(model, _AUTOMATIC if isinstance(method, str) and method == "auto" else resolve(method))


@kept_on_disk
@compiling.stage("studying the derivatives, to choose a method")
def _choice(model: Model, method: Method) -> Choice:
    fits = fits_dense(model.n, model.m)
    if not isinstance(method, Automatic):
        if type(method) is SQP and method.hessian == "exact" and not fits:
            return Choice(SparseSQP(restarts=method.restarts), "You asked for SQP, and the problem is large.")
        return Choice(method, "You asked for it.")
    if not method.takeover:
        return _choice(model, Automatic(method.dense))._replace(takeovers=())
    if model.staged.fit is not None and (choice := _for_a_fit(model, model.staged.fit.residuals)):
        return choice
    for function, _ in model.pieces:
        if not function.has_second_derivatives:
            reason = f"JAX cannot take second derivatives of {function.name}, so BFGS is used."
            return Choice(SQP(hessian="bfgs") if fits else InteriorPoint(hessian="lbfgs"), reason)
    if not fits:
        return _interior_point("The problem is too large for dense matrices.", method.dense, model)
    if model.n < LEAST_VARIABLES:
        return Choice(method.dense, f"It is the faster below {LEAST_VARIABLES} variables.")
    if not _is_sparse(model):
        return Choice(method.dense, f"It is the faster if over {LARGEST_SHARE:.0%} of the derivatives are nonzero.")
    reason = f"It is the faster for a sparse problem of {LEAST_VARIABLES} variables or more."
    return _interior_point(reason, method.dense, model)


def _interior_point(reason: str, dense: SQP, model: Model) -> Choice:
    """SQP is the more dependable on dense matrices, but could take hours to give up on large ones."""
    reason, (n, m) = f"{reason} If it fails, SQP takes over.", (model.n, model.m)
    if n < LEAST_FOR_SPARSE_SQP and fits_dense(n, m):
        return Choice(InteriorPoint(), reason, (Takeover(dense),))
    # With linear constraints a least violation is not merely local, and in a quadratic program a ray never turns.
    of_objective, *of_constraints = (model.plan[function].expression.degree for function, _ in model.pieces)
    is_linear = not model.is_joint and all(degree <= 1 for degree in of_constraints)
    is_quadratic = is_linear and of_objective <= 2
    final = (Status.INFEASIBLE,) * is_linear + (Status.UNBOUNDED,) * is_quadratic
    takeovers = [Takeover(SparseSQP(restarts=dense.restarts), final, resumes=True)]
    if fits_dense(n, m) and (steps := DENSE_WORK // (n**2 * (n + m))) >= LEAST_DENSE_STEPS:
        takeovers.append(Takeover(dense, (*final, Status.INFEASIBLE), most_steps=steps))
    return Choice(InteriorPoint(), reason, tuple(takeovers))


def _is_sparse(model: Model) -> bool:
    try:
        structure = model.plan.structure
        if structure.jacobian.size + structure.hessian.size > LARGEST_SHARE * model.n * (model.n + model.m):
            return False
        kkt.analyse(structure.hessian, structure.jacobian, 0)
    except TooDense:
        return False
    return True


def _for_a_fit(model: Model, residuals: Traced) -> Choice | None:
    """None leaves the cost to the methods of `minimize`, which take sparse constraints, and name what is too dense."""
    kind, reason = (GaussNewton, "with constraints") if model.m else (LevenbergMarquardt, "with at most bounds")
    reason, fits = f"It is the default for a fit {reason}.", fits_dense(model.n, model.m)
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
