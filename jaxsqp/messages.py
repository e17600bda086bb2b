"""The words that tell a user how a solve ended, and what a mistyped name should have been."""

import difflib
import math
from collections.abc import Iterable

import numpy as np

# The pytree path and shape of every array that a constraint function returns, in order.
Labels = tuple[tuple[str, tuple[int, ...]], ...]

_TEXTS = {
    "CONVERGED": ("Converged after {steps}: the KKT conditions hold.", ""),
    "MAX_ITER": (
        "Stopped at the limit of {steps}.",
        "Raise max_iter, or go on from result.x with warm_start=result.warm_start.",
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
        "or a tolerance or scale is not a positive number.",
        "Make x0 finite, every lower ≤ upper, and tol, feasibility_tol and scale positive.",
    ),
    "STOPPED": (
        "Stopped by the callback after {steps}.",
        "To go on, start from result.x with warm_start=result.warm_start.",
    ),
}


def label(labels: Labels, index: int) -> str:
    """The path of one entry of the stacked constraint values, such as `ineq['gap'][2]`."""
    for path, shape in labels:
        if index < math.prod(shape):
            return path + (f"[{', '.join(map(str, np.unravel_index(index, shape)))}]" if shape else "")
        index -= math.prod(shape)
    raise IndexError(index)


def describe(
    status: str, labels: Labels, worst: int, n_iter: int, stationarity: float, feasibility: float, _: float
) -> str:
    """What happened, the worst constraint, and what to try."""
    event, advice = _TEXTS[status]
    sentences = [event.format(steps=f"{n_iter} iteration{'s' * (n_iter != 1)}")]
    if status not in ("CONVERGED", "INVALID_INPUT"):
        if worst >= 0 and not math.isfinite(feasibility):
            sentences.append(f"The constraint {label(labels, worst)} is not finite.")
        elif worst >= 0 and feasibility > 0:
            sentences.append(f"The worst constraint is {label(labels, worst)}, violated by {feasibility:.2g}.")
        elif worst >= 0:
            sentences.append(f"No constraint is violated; the tightest is {label(labels, worst)}.")
        if status in ("MAX_ITER", "STALLED", "STOPPED"):
            sentences.append(f"The Lagrangian's gradient is {stationarity:.2g}.")
    return " ".join([*sentences, advice]).strip()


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
