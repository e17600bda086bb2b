"""The words that tell a user how a solve ended, and what a mistyped name should have been."""

import difflib
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

# The pytree path and shape of every array that a constraint function returns, in order. An array with a row for each
# step of a control problem has a third entry, the number of its first step.
Labels = tuple[tuple[Any, ...], ...]

# The operation, and the name of its function, for every place that can have a kink. A third entry, which an old pickle
# does not have, says whether presolve was tried.
Kinks = tuple[tuple[Any, ...], ...]
# A solve's cause is the number of a kink, or of the variable in which a derivative is not finite, or one of these.
NO_CAUSE, THE_VALUE = -2, -1
# Or that the worst constraint has no derivative anywhere; or that an old pickle has no certificate of infeasibility.
NO_DERIVATIVE, NO_CERTIFICATE = -3, -4
# Or that JAX's own autodiff contradicts the solver's derivatives.
WRONG_DERIVATIVES = -5
# Or that a constraint without a derivative holds, but jumps past its limit as soon as x moves downhill.
BLOCKED = -6
# Or that a fit has more nearly dependent variables than its method can resolve.
UNRESOLVED = -7
# This is added to the cause if a method that took over ended at its own limit, below max_iter. It is far below every
# cause, and the sum is exact in float32.
CUT_SHORT = -(2**23)
# A message names no more variables than this.
MOST_NAMED = 10


class Names(NamedTuple):
    """What the numbers in a result stand for."""

    variables: Labels
    constraints: Labels
    kinks: Kinks


class Ending(NamedTuple):
    """How one solve ended.

    Attributes:
        worst: the number of the most violated constraint value, or -1.
        is_real_time: whether this was a step of a `Controller` with `iterations`.
        conflict: a sentence that names the constraints and bounds which conflict.
        opposed: the name of a bound that the worst constraint opposes.
    """

    status: str
    worst: int
    cause: int
    n_iter: int
    stationarity: float
    violation: float
    is_real_time: bool = False
    conflict: str = ""
    opposed: str = ""


_SMOOTH_FORMS = {
    "abs": "replace abs(u) by a new variable t, with the inequalities u - t ≤ 0 and -u - t ≤ 0",
    "max": "replace max(u, v, ...) by a new variable t, with the inequalities u - t ≤ 0, v - t ≤ 0, ...",
    "min": "replace min(u, v, ...) by a new variable t, with the inequalities t - u ≤ 0, t - v ≤ 0, ...",
    "norm": "use the square, as in u @ u - r**2 ≤ 0, or else sqrt(u @ u + 1e-12)",
}

# For a kink that no new variable can replace.
_SMOOTH_FUNCTIONS = {
    "abs": "sqrt(u**2 + δ**2) for abs(u)",
    "max": "jax.nn.softplus or another smooth activation for a ReLU, and δ * logsumexp(u / δ) for max(u)",
    "min": "-δ * logsumexp(-u / δ) for min(u), and tanh for a clip",
    "norm": "the square u @ u, or sqrt(u @ u + δ**2), for a norm",
}

_TEXTS = {
    "CONVERGED": ("Converged after {steps}: the KKT conditions hold.", ""),
    "MAX_ITER": (
        "Stopped at the limit of {steps}.",
        "Raise max_iter, or go on from result.last.x with warm_start=result.warm_start.",
    ),
    "INFEASIBLE": (
        "No feasible point found: after {steps} no small move lessens the violation.",
        "Look for constraints or bounds that conflict. If they are nonconvex, try another x0.",
    ),
    "UNBOUNDED": (
        "The objective seems unbounded below: it was still falling far from the start after {steps}.",
        "Check the objective's sign, and look for a missing bound or constraint.",
    ),
    "STALLED": (
        "Stalled after {steps}: no step makes progress, but the KKT conditions do not hold.",
        "Check that the functions are smooth near result.x. If the residuals are small enough for you, "
        "loosen tol; otherwise use float64, or give typical sizes with scale=Scale(...).",
    ),
    "NONFINITE": (
        "A function or a derivative is NaN or infinite at or right beside result.x, after {steps}.",
        "Start where the functions and their slopes are finite, and keep log, sqrt and division "
        "in their domains with bounds, which are never crossed.",
    ),
    "INVALID_INPUT": (
        "Not solved: x0 holds NaN or infinity, a bound or limit is NaN or leaves no room, "
        "or a tolerance or scale is not a positive number, or max_time is negative.",
        "Make x0 finite, every lower ≤ upper, and tol, feasibility_tol, scale, max_time and any loss_scale positive.",
    ),
    "STOPPED": (
        "Stopped by the callback after {steps}.",
        "To go on, start from result.last.x with warm_start=result.warm_start.",
    ),
    "MAX_TIME": (
        "Stopped at the time limit, after {steps}.",
        "Raise max_time, or go on from result.last.x with warm_start=result.warm_start.",
    ),
    "INTERRUPTED": (
        "Stopped by Ctrl-C after {steps}.",
        "To go on, start from result.last.x with warm_start=result.warm_start.",
    ),
}

_WRONG_DERIVATIVES = (
    "Not certified: jaxsqp's sparse derivatives pass the KKT test at result.x, but disagree there with JAX's own. "
    "Check any custom_jvp or custom_vjp rule with jax.test_util.check_grads. If those are right, this is a fault in "
    "jaxsqp, so please report it."
)

# In a control problem these replace the entries above, which speak of arguments that its user did not give.
_CONTROL_TEXTS = {
    "MAX_ITER": (
        "Stopped at the limit of {steps}.",
        "Raise max_iter, or give a better guess.",
    ),
    "MAX_TIME": (
        "Stopped at the time limit, after {steps}.",
        "Raise max_time, or give a better guess.",
    ),
    "INFEASIBLE": (
        "No feasible plan found: after {steps} no small move lessens the violation.",
        "If the limits cannot be kept from this state, make them soft with soft=. Otherwise try another guess.",
    ),
    "INVALID_INPUT": (
        "Not solved: the state or the guess holds NaN or infinity, a bound is NaN or leaves no room, "
        "or a tolerance or scale is not a positive number, or max_time is negative.",
        "Check the measurement, and make every lower ≤ upper.",
    ),
}

_REAL_TIME_ADVICE = "That is usual for a Controller with iterations."
_CONFLICT_ADVICE = "Look for a mistake in what is named, or relax it. If the constraints are nonconvex, try another x0."
_NO_DERIVATIVE = (
    "It has no derivative anywhere, so no step can tell how to meet it: it depends on the variables only through a "
    "count, a comparison, rounding or stop_gradient, or not at all.",
    "Write it with smooth functions of the variables, or fix its discrete choices and solve for each.",
)
_UNRESOLVED = (
    "Stalled after {steps}: columns of the residuals' Jacobian are so nearly dependent that the minimum cannot be "
    "located, and result.x may be far from it.",
    "Centre each predictor, as by subtracting a time's first value, or use float64.",
)
_CUT_SHORT = (
    "The first method failed. SQP took over, and was stopped after {steps}, which is all the work that it gets on a "
    "problem of this size.",
    'To give SQP the whole of max_iter, pass method="sqp".',
)


def label(labels: Labels, index: int) -> str:
    """The path of one entry of the stacked constraint values, such as `ineq['gap'][2]`."""
    for path, shape, *first_step in labels:
        if index < math.prod(shape):
            entry = list(np.unravel_index(index, shape))
            step = f" at step {first_step[0] + entry.pop(0)}" if first_step else ""
            return path + (f"[{', '.join(map(str, entry))}]" if entry else "") + step
        index -= math.prod(shape)
    raise IndexError(index)


def has_steps(constraints: Labels) -> bool:
    """Whether these are the constraints of a control problem."""
    return any(len(each) > 2 for each in constraints)


def describe(ending: Ending, names: Names) -> str:
    """What happened, what is to blame, and what to try."""
    status, worst, cause, n_iter, stationarity, violation = ending[:6]
    if status in ("MAX_TIME", "INTERRUPTED"):  # Any cause is that of an earlier method, whose point was the better.
        cause = NO_CAUSE
    if cause == WRONG_DERIVATIVES:
        return _WRONG_DERIVATIVES
    is_plan = has_steps(names.constraints)
    event, advice = (_TEXTS | _CONTROL_TEXTS if is_plan else _TEXTS)[status]
    if status == "MAX_ITER" and ending.is_real_time:
        advice = _REAL_TIME_ADVICE
    if cause == UNRESOLVED:
        event, advice = _UNRESOLVED
    if cause < CUT_SHORT / 2:
        (event, advice), cause = _CUT_SHORT, cause - CUT_SHORT
    sentences = [event.format(steps=f"{n_iter} iteration{'s' * (n_iter != 1)}")]
    function = label(names.constraints, worst) if worst >= 0 else "fun"
    if status == "NONFINITE" and cause != NO_CAUSE:
        derivative = f"derivative of {function} with respect to {label(names.variables, max(cause, 0))}"
        sentences.append(f"The {f'value of {function}' if cause == THE_VALUE else derivative} is not finite.")
    elif cause == NO_DERIVATIVE:
        reason, advice = _NO_DERIVATIVE
        sentences += [f"The worst constraint is {function}, violated by {violation:.2g}.", reason]
    elif cause == BLOCKED:
        reason, advice = _NO_DERIVATIVE
        blocker = f"The constraint {function}" if worst >= 0 else "A constraint"
        sentences += [f"{blocker} holds at result.x, but the least step downhill breaks it.", reason]
    elif status not in ("CONVERGED", "INVALID_INPUT"):
        if ending.conflict:
            sentences.append(ending.conflict)
            advice = advice if is_plan else _CONFLICT_ADVICE
        if worst >= 0 and not math.isfinite(violation):
            sentences.append(f"The constraint {function} is not finite.")
        elif worst >= 0 and violation > 0:
            sentences.append(f"The worst constraint is {function}, violated by {violation:.2g}.")
            sentences += [f"It conflicts with {ending.opposed}."] * bool(ending.opposed)
        if cause >= 0:
            reason, advice = _at_kink(*names.kinks[cause])
            sentences.append(reason)
        elif status in ("MAX_ITER", "STALLED", "STOPPED", "MAX_TIME", "INTERRUPTED"):
            sentences.append(f"The Lagrangian's gradient is {stationarity:.2g}.")
    return " ".join([*sentences, advice]).strip()


def _at_kink(word: str, owner: str, is_presolved: bool | None = None) -> tuple[str, str]:
    """Why the solve stopped, and what to try. The result of a release without presolve keeps its words."""
    where = f"The {word} in {owner} is at its kink, where the gradient jumps"
    if is_presolved is None:
        return (
            f"{where}, so the KKT test cannot pass even at a minimum.",
            f"Write it in a smooth form: {_SMOOTH_FORMS[word]}.",
        )
    reason = f"{where} and the steps get stuck. The point may be far from a minimum."
    if is_presolved:
        advice = f"Use a smooth function in its place, such as {_SMOOTH_FUNCTIONS[word]}, with a small δ."
        return reason, f"Presolve did not get past it, and jaxsqp.explain says whether it was lifted. {advice}"
    advice = f"Or, if nothing gains from moving it the other way, write it in a smooth form: {_SMOOTH_FORMS[word]}."
    return reason, f'Try method="auto" with presolve=True. {advice}'


def describe_nonfinite_fit(text: str) -> str:
    """The same message for a fit, where the usual cause is in the data."""
    hint = "A residual is not finite. Look for NaN in the data, and replace a missing value before it is used."
    return text.replace("The value of fun is not finite.", hint).replace(
        "derivative of fun ", "derivative of the cost "
    )


def describe_unknown(variables: Labels, errors: np.ndarray, degrees_of_freedom: int | None) -> str:
    """Which variables have an infinite standard error. A likelihood has no degrees of freedom."""
    if degrees_of_freedom is not None and degrees_of_freedom <= 0:
        return "No degrees of freedom are left to estimate the noise, so the standard errors are infinite."
    unknown = np.flatnonzero(np.isinf(errors))
    names = [label(variables, index) for index in unknown[:MOST_NAMED]]
    *others, last = names + [f"{unknown.size - MOST_NAMED:,} more"] * (unknown.size > MOST_NAMED)
    which = (
        f"{', '.join(others)} and {last}, so their standard errors are"
        if others
        else f"{last}, so its standard error is"
    )
    start = "The Hessian is singular to rounding. " * (degrees_of_freedom is None)
    end = " If they should, use float64, which resolves far weaker effects." * (errors.dtype == np.float32)
    return f"{start}The data do not determine {which} infinite.{end}"


def describe_no_errors(has_converged: bool, is_likelihood: bool) -> str:
    """Why the standard errors are NaN."""
    if not has_converged:
        return "The standard errors are NaN because the solve failed."
    if not is_likelihood:
        return "The standard errors are NaN because the Jacobian is not finite here, or rounding spoilt its factors."
    return (
        "The standard errors are NaN because the Hessian is not positive definite in the directions that the active "
        "constraints leave free, or is not finite. The point may be a saddle: try another start. "
        "Check too that fun is the negative of the log-likelihood."
    )


def suggest(given: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, and lists them all."""
    names = list(known)
    nearest = difflib.get_close_matches(str(given).lower(), names, n=1, cutoff=0.5)
    guess = f"Did you mean {nearest[0]!r}? " if nearest else ""
    return f"{guess}The choices are {', '.join(map(repr, names))}."


def check_choice(argument: str, given: object, known: Iterable[str]) -> None:
    """Raise unless `given` is one of the known names."""
    names = list(known)
    if not isinstance(given, str) or given not in names:
        raise ValueError(f"Unknown {argument} {given!r}. {suggest(given, names)}")
