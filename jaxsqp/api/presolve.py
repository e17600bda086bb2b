"""Whether a solve is of a lifted problem, and by which methods."""

import collections
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsqp import compiling
from jaxsqp.derivatives.modes import REVERSE
from jaxsqp.execution.body import staging
from jaxsqp.frontend.size import fits_dense
from jaxsqp.jaxpr.types import is_traced
from jaxsqp.methods import InteriorPoint, Method
from jaxsqp.model.assembly import Assembly
from jaxsqp.model.cache import kept_by_model, kept_on_disk
from jaxsqp.model.functions import Model
from jaxsqp.model.lifted import constants_of, lifted_of, study_of
from jaxsqp.model.rows import ABOVE_LOWER, BELOW_UPPER, EQUAL
from jaxsqp.presolve.intervals import Intervals
from jaxsqp.presolve.monotonicity import EITHER, HARMS, HELPS, SHARED, Decision
from jaxsqp.presolve.sites import Site
from jaxsqp.presolve.study import Aliases, Lifts, Study, aliases_of, functions_of, may_have_kinks
from jaxsqp.result import Status
from jaxsqp.solver.choice import (
    LEAST_VARIABLES,
    Automatic,
    Choice,
    check_size,
    choose_method,
    dense_steps,
    has_no_hessian,
    matrix_free_at_sight,
    requested,
    with_matrices,
)
from jaxsqp.solver.takeover import Takeover

# A problem with more new variables than this would take minutes to compile, and is solved as written.
MOST_NEW_VARIABLES = 2**19
# How many sets of closed-over arrays and bounds a model remembers its lifts for. It keeps those arrays alive.
REMEMBERED = 4


def choose(method: str | Method, presolve: Any, assembly: Assembly) -> Choice:
    """`choose_method`, for the lifted problem if there is one."""
    if not isinstance(presolve, bool | np.bool_):
        raise TypeError(f"presolve must be True or False, not {presolve!r}.")
    model, method = assembly.model, requested(method)
    if not (presolve and method.takes_lifted) or _gains_nothing(model, method) or not _may_be_lifted(model):
        return choose_method(method, model)
    return _choice(model, _kink_lifts(model, constants_of(model, assembly.parameters), assembly.bounds), method)


@kept_by_model
def _gains_nothing(model: Model, method: Method) -> bool:
    """Whether the problem goes to the matrix-free method whatever is lifted, so that it need not be studied."""
    if matrix_free_at_sight(model, method) is None:
        return False
    # Without second derivatives a dense Hessian is no obstacle, and a lifted kink is a gain.
    return not (has_no_hessian(model) and may_have_kinks(model.staged))


@kept_by_model
def _may_be_lifted(model: Model) -> bool:
    """A smooth problem gets no further than this, and a small one not even to the disk."""
    return (model.n >= LEAST_VARIABLES or may_have_kinks(model.staged)) and _has_sites(model)


@kept_on_disk
def _has_sites(model: Model) -> bool:
    study = study_of(model, None)
    return bool(
        (may_have_kinks(model.staged) and study.kinks) or (_takes_sums(model) and study.sum_lifts((), model.max_memory))
    )


class _Remembered(NamedTuple):
    """Lifts, with the known arrays that they were chosen for. `bounds` is None if those did not matter.

    Attributes:
        traced: which of the other arrays were one and the same.
    """

    constants: list[Any]
    traced: Aliases
    bounds: bytes | None
    lifts: Lifts


@kept_by_model
def _memory(model: Model) -> collections.deque[_Remembered]:
    return collections.deque(maxlen=REMEMBERED)


def _kink_lifts(model: Model, constants: list[Any], bounds: Any) -> Lifts:
    """The arrays in `args` are never looked at, so that a new weight compiles nothing."""
    known = [None if is_traced(value) else value for value in constants]
    traced = aliases_of(list(filter(is_traced, constants)))
    for each in tuple(_memory(model)):  # Another thread may add to it meanwhile.
        are_same = each.traced == traced and all(a is b for a, b in zip(each.constants, known, strict=True))
        if are_same and (each.bounds is None or each.bounds == _bytes_of(bounds)):
            return each.lifts
    with compiling.stage("looking for kinks"):
        aliases = aliases_of(constants)
        study = study_of(model, aliases)
        decisions, intervals = decide(model, study, constants, bounds)
    lifts = Lifts(aliases, study.kink_lifts(decisions))
    read = _bytes_of(bounds) if intervals.has_read_bounds else None
    _memory(model).appendleft(_Remembered(constants=known, traced=traced, bounds=read, lifts=lifts))
    return lifts


def _bytes_of(bounds: Any) -> bytes:
    return b"" if bounds is None or is_traced(bounds) else np.asarray(bounds).tobytes()


def decide(model: Model, study: Study, constants: Sequence[Any], bounds: Any) -> tuple[dict[Site, Decision], Intervals]:
    """Which entries of each kink may be lifted. A fit's methods take its cost from its residuals, so that stays."""
    kinds = np.frombuffer(model.rows.kinds, np.uint8)
    of_values = EITHER * (kinds == EQUAL) | HARMS * (kinds & BELOW_UPPER > 0) | HELPS * (kinds & ABOVE_LOWER > 0)
    stacked = np.append(HARMS | SHARED if model.staged.fit is None else EITHER, of_values).astype(np.uint8)
    effects = {function.name: np.zeros(function.outputs.size, np.uint8) for function in functions_of(model.staged)}
    if (split := model.staged.split) is not None:
        # Gauss-Newton takes the square of a hinge as it is, which is quicker than a new variable and its limits.
        effects[split.residuals.name][:] = EITHER
    effects |= {function.name: stacked[places] for function, places in model.pieces}
    intervals = study.intervals(constants, None if bounds is None or is_traced(bounds) else np.asarray(bounds))
    with staging():
        return study.decisions(effects, intervals), intervals


def _takes_sums(model: Model) -> bool:
    """The multiplier of a sum comes from reverse mode."""
    is_plain_problem = model.n >= LEAST_VARIABLES and model.staged.fit is None
    return is_plain_problem and all(function.allows(REVERSE) for function in functions_of(model.staged))


@kept_on_disk
@compiling.stage("restating the problem")
def _choice(model: Model, kinks: Lifts, method: Method) -> Choice:
    """With the sums too, if that leaves a sparse problem; or with the kinks alone; or as written."""
    fits = fits_dense(model.n, model.m, model.max_memory)
    may_be_sparse = isinstance(method, Automatic) or method.needs_sparse or not fits
    takes_sums = may_be_sparse and _takes_sums(model)
    if takes_sums and (sums := study_of(model, kinks.aliases).sum_lifts(kinks.lifts, model.max_memory)):
        choice = _for_lifted(model, kinks._replace(lifts=kinks.lifts + sums), method)
        if choice is not None and choice.method.needs_sparse:
            return choice
    choice = _for_lifted(model, kinks, method) if kinks.lifts else None
    return choice or choose_method(method, model)._replace(is_presolved=True)


def _for_lifted(model: Model, lifts: Lifts, method: Method) -> Choice | None:
    """None if the lifted problem is too large for its method."""
    if lifted_of(model, lifts).restated.size("lower") > MOST_NEW_VARIABLES:
        return None
    try:
        lifted = lifted_of(model, lifts).model
        choice = choose_method(with_matrices(method), lifted)
        check_size(lifted, choice.method)
    except ValueError:
        return None
    if isinstance(method, Automatic) and method.takeover and lifted_of(model, lifts).restated.is_norm.any():
        choice = _for_norms(choice, method, lifted)
    takeovers = *choice.takeovers, *_as_written(model, lifts, method)
    return choice._replace(takeovers=takeovers, lifts=lifts, is_presolved=True)


def _for_norms(usual: Choice, method: Automatic, lifted: Model) -> Choice:
    """SQP's steps shrink with a norm, so it can be caught where one vanishes. A barrier keeps away from there."""
    if usual.method != method.dense:
        return usual
    try:
        check_size(lifted, InteriorPoint())
    except ValueError:
        return usual
    reason = "It is the more dependable where a norm may vanish. If it fails, SQP takes over."
    return Choice(InteriorPoint(), reason, (Takeover(usual.method),))


def _as_written(model: Model, lifts: Lifts, method: Method) -> list[Takeover]:
    """The last resort, unless the lifted problem is a quadratic program, which has nothing to gain from it."""
    lifted = lifted_of(model, lifts)
    if method.is_real_time or (isinstance(method, Automatic) and not method.takeover):
        return []
    # It is dense, and SQP could not take many steps in a reasonable time.
    if lifted.restated.has_sums and not dense_steps(model):
        return []
    of_objective, *of_constraints = (lifted.model.plan[each].expression.degree for each, _ in lifted.model.pieces)
    is_linear = max(of_constraints, default=of_objective) <= 1 + lifted.model.is_joint
    if is_linear and of_objective <= 2:
        return []
    # The lifted problem allows every x that the stated one does, so its Farkas certificate holds for both.
    return [Takeover(method, final=(Status.INFEASIBLE,) * is_linear, is_as_written=True)]
