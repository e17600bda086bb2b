"""From the end of a solve to SLSQP's `OptimizeResult`."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from jaxsqp import Status
from jaxsqp.scipy.bridge import Run
from jaxsqp.scipy.function import Function
from jaxsqp.scipy.statement import Statement

_INTERRUPTED = (99, "`callback` raised `StopIteration`.")
# SLSQP's code and words. It has none for an unbounded problem or for NaN, which share the code of a stall.
_EXITS = {
    Status.CONVERGED: (0, "Optimization terminated successfully"),
    Status.MAX_ITER: (9, "Iteration limit reached"),
    Status.INFEASIBLE: (4, "Inequality constraints incompatible"),
    Status.STALLED: (8, "Positive directional derivative for linesearch"),
    Status.UNBOUNDED: (8, "The objective seems unbounded below"),
    Status.NONFINITE: (8, "A function or a derivative is NaN or infinite"),
}
_ADVICE = {
    Status.INFEASIBLE: "Look for constraints or bounds that conflict, or try another x0.",
    Status.STALLED: "Check that the functions are smooth and any jac is right, or loosen ftol.",
    Status.UNBOUNDED: "Check its sign, and look for a missing bound or constraint.",
    Status.NONFINITE: "Start where the functions are finite, and keep them in their domains with bounds.",
}


class Ending(NamedTuple):
    """The last run, with the status and the counts of the whole solve."""

    last: Run
    status: Status
    n_iter: int
    n_fun: int
    n_grad: int
    interrupted: bool
    traced: bool
    note: str
    path: list[np.ndarray]


def optimize_result(statement: Statement, ending: Ending) -> OptimizeResult:
    last, objective = ending.last, statement.objective
    x = np.array(last.result.x)
    gradient = np.array(objective.jacobian(x)[0] if last.gradient is None else last.gradient)
    if last.gradient is None and objective.differences is not None:
        gradient[statement.lower == statement.upper] = np.nan
    code, message = _INTERRUPTED if ending.interrupted else _EXITS[ending.status]
    if not ending.interrupted:
        advice = [_worst(statement, x), _ADVICE[ending.status]] if ending.status in _ADVICE else []
        if details := " ".join(filter(None, [ending.note, *advice])):
            message = f"{message}. {details}"
    return OptimizeResult(
        x=x,
        fun=np.float64(last.result.fun),
        jac=gradient,
        nit=ending.n_iter,
        nfev=ending.n_fun,
        njev=ending.n_grad,
        status=code,
        message=message,
        success=code == 0,
        multipliers=_multipliers(statement, last.multipliers),
        traced=ending.traced,
    )


def _worst(statement: Statement, x: np.ndarray) -> str:
    """A sentence on the most violated constraint, in the user's numbering."""
    worst, sentence = 1e-8, ""
    for index, (source, lower, upper) in enumerate(statement.constraints):
        value = source.value(x) if isinstance(source, Function) else source @ x
        if not np.isfinite(value).all():
            return f"constraints[{index}] is not finite."
        violations = np.maximum(lower - value, value - upper)
        if violations.max(initial=0) > worst:
            worst, entry = violations.max(), f"[{violations.argmax()}]" * (value.size > 1)
            sentence = f"The worst constraint is constraints[{index}]{entry}, violated by {worst:.2g}."
    return sentence


def _multipliers(statement: Statement, multipliers: list[np.ndarray]) -> np.ndarray:
    """In SLSQP's order and signs: equalities, inequalities, then the inequalities of mixed constraints."""
    equal, unequal, mixed = [np.zeros(0)], [np.zeros(0)], [np.zeros(0)]
    for (_, lower, upper), weight in zip(statement.constraints, multipliers, strict=True):
        fixed = lower == upper
        sides = np.concatenate([-weight[~fixed & np.isfinite(lower)], weight[~fixed & np.isfinite(upper)]])
        equal.append(-weight[fixed])
        (mixed if fixed.any() else unequal).append(np.maximum(sides, 0))
    return np.concatenate(equal + unequal + mixed) + 0.0


def print_summary(result: OptimizeResult) -> None:
    """What `disp` prints, laid out as SLSQP's is."""
    print(f"{result.message}    (Exit mode {result.status})")
    for label, value in (
        ("Current function value", result.fun),
        ("Iterations", result.nit),
        ("Function evaluations", result.nfev),
        ("Gradient evaluations", result.njev),
    ):
        print(f"{'':12}{label}: {value}")
