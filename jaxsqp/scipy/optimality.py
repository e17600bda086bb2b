"""The KKT test for functions on the host, where each variable's derivative has its own error.

The solver's test cannot do this job alone. It takes derivatives to be exact but for rounding, so it would accept a
wrong difference that happens to be zero, and refuse the best point that noise allows. And it takes the objective's
scale, which a restart has to give it, as the least scale of every variable. Where it has passed, its verdict on
feasibility and complementarity stands, and only stationarity is tested again.
"""

from typing import NamedTuple

import numpy as np

from jaxsqp.scipy.bridge import Bridge, Run
from jaxsqp.scipy.function import Function
from jaxsqp.scipy.probes import EPS, WIDE, curvature, noise
from jaxsqp.scipy.statement import Statement
from jaxsqp.tolerances import resolution, vicinity

# A solve that can get no further accepts this tolerance, which is SLSQP's default.
ACCEPTABLE_TOL = 1e-6
# No error is accepted that leaves a variable, or its derivative, uncertain by more than this share.
LOOSEST_TOL = 2e-3


class Verdict(NamedTuple):
    """The outcome of the test.

    Attributes:
        retuned: whether a difference step was changed, so that the test must be repeated.
        too_noisy: whether the errors are too large for any point nearby to pass.
        tol: the largest relative tolerance that a variable needed.
        noise: that of the Lagrangian, beyond rounding error.
    """

    passes: bool
    retuned: bool = False
    too_noisy: bool = False
    tol: float = 0.0
    noise: float = 0.0


class Scales(NamedTuple):
    """`objective` is its change over a typical move, and `slopes` are the magnitudes of its gradient at the start."""

    objective: float
    slopes: np.ndarray

    @classmethod
    def at_start(cls, statement: Statement) -> "Scales":
        scale = objective_scale(statement, statement.x0)
        slopes = np.abs(statement.objective.jacobian(statement.x0)[0])
        return cls(objective=scale, slopes=np.nan_to_num(slopes, posinf=0))


def objective_scale(statement: Statement, x: np.ndarray) -> float:
    """How much the objective changes over a typical move from x."""
    objective, sizes = statement.objective, statement.sizes.at(x) * (statement.lower < statement.upper)
    value, gradient = objective.value(x), objective.jacobian(x)
    scale = np.abs(gradient * sizes).max()
    if scale < WIDE:  # The point may be a solution, where the gradient says nothing.
        scale = max(
            scale, np.max(curvature(objective.evaluate, x, value, gradient, statement.sizes) * sizes**2) * WIDE / 2
        )
    scale = max(scale, resolution(x) * abs(value[0]))
    return float(scale) if 1e-200 < scale < np.inf else 1.0


def is_feasible(statement: Statement, x: np.ndarray, values: np.ndarray, jacobian: np.ndarray, tol: float) -> bool:
    """Whether each violation is within `tol`, both absolutely and relative to its constraint's gradient."""
    rows = np.abs(jacobian[1:])
    allowed = tol * np.minimum(1, (rows * statement.sizes.at(x)).max(axis=1) + tol)
    return bool((statement.violations(values) <= allowed + 4 * EPS * (rows @ np.abs(x))).all())


def kkt_test(bridge: Bridge, run: Run, tol: float, feasibility_tol: float, scales: Scales, converged: bool) -> Verdict:
    """Test each entry of ∇L against the tolerance, or against its own error if that is larger.

    `converged` is whether the solver's test has passed.
    """
    statement, x, tol, scale = bridge.statement, run.result.x, max(tol, ACCEPTABLE_TOL), scales.objective
    for function in bridge.hosted:
        if function.differences is not None:
            function.differences.refine()
    sizes, multipliers = statement.sizes.at(x), np.concatenate([[1], *run.multipliers])
    jacobian, values = bridge.jacobian(x), statement.values(x)
    gradient, terms = multipliers @ jacobian, np.abs(multipliers) @ np.abs(jacobian)
    if not np.isfinite(gradient).all():
        return Verdict(False)

    # The part of a derivative that pushes its variable against a bound is that bound's multiplier.
    gaps = np.where(gradient > 0, x - statement.lower, statement.upper - x)
    clear_gaps = np.maximum(gaps - 2 * EPS * np.abs(x), 0)
    with np.errstate(invalid="ignore"):
        held = (clear_gaps <= feasibility_tol * sizes) & (np.abs(gradient) * clear_gaps <= tol * min(1, scale))
    residual, margin = np.where(held, 0, np.abs(gradient)), np.where(held, np.abs(gradient) / 2, 0)

    # Large multipliers must not loosen the test, so the objective's gradient caps the terms.
    terms = np.minimum(terms, np.abs(jacobian[0] * sizes).max() / sizes)
    # As in the solver, the user's units can only make a scale smaller.
    allowed = tol * np.maximum(np.minimum(np.maximum(1, sizes), scale) / sizes, terms)
    errors, retuned = _difference_errors(bridge, run, np.maximum(allowed, margin))
    if retuned:
        return Verdict(False, retuned=True)
    errors[errors < margin] = 0
    level = _noise(bridge, run)
    rounding = EPS * np.abs(multipliers) @ (np.abs(values) + np.abs(jacobian) @ np.abs(x))

    lower, upper = statement.limits
    slack = np.where(multipliers[1:] > 0, upper - values[1:], np.where(multipliers[1:] < 0, values[1:] - lower, 0))
    product = np.max(np.abs(multipliers[1:]) * slack * (lower < upper), initial=0)
    complementary = product <= tol * min(scale, max(1, abs(values[0]))) + 4 * (level + rounding)
    rest = converged or (complementary and is_feasible(statement, x, values, jacobian, feasibility_tol))

    # A steep variable must excuse no other, so each that the objective depends on is also held to its own scale.
    is_in_objective = (scales.slopes > 0) | (jacobian[0] != 0)
    own_allowed = np.where(is_in_objective, tol * (terms + scales.slopes), np.inf)
    limited, doubtful = np.maximum(residual, errors) > allowed, residual > own_allowed + errors
    if not (limited | doubtful).any():
        return Verdict(bool(rest), noise=level)

    second = _curvature(bridge, run)

    def attainable(noise_level: float) -> np.ndarray:
        """A line search cannot see a decrease below the noise, which a gradient of √(noise·curvature) offers."""
        return 4 * errors + 2 * np.sqrt((noise_level + rounding) * second) + 4 * EPS * (second * np.abs(x) + terms)

    least, reference = attainable(level), np.maximum(second * sizes, terms)
    if (least > np.maximum(allowed, LOOSEST_TOL * reference))[limited].any():
        return Verdict(False, too_noisy=True, noise=level)
    if not (rest and (residual <= least)[limited].all()):
        return Verdict(False, noise=level)
    own_allowed += tol * second * _reach(statement, x)
    excess = residual - own_allowed
    if (excess > least).any() and (excess > attainable(level + _noise_with_jac(bridge, run))).any():
        return Verdict(False, noise=level)
    needed = least[limited] / np.maximum(reference, allowed / tol)[limited]
    return Verdict(True, tol=float(needed.max(initial=0)), noise=level)


def _reach(statement: Statement, x: np.ndarray) -> np.ndarray:
    """The move over which curvature counts towards a variable's own scale. Unlike its size, it ignores the origin.

    It is the distance that the variable has come, or 1, or enough to leave the tolerance well above the rounding of x.
    """
    travel = np.abs(x - statement.x0)
    return np.minimum(statement.sizes.at(x), np.maximum(np.maximum(travel, 1), vicinity(x) * np.abs(x)))


def _curvature(bridge: Bridge, run: Run) -> np.ndarray:
    """The Lagrangian's second derivative along each variable, with no terms cancelling."""
    x = run.result.x
    second = np.zeros(x.size)
    for function, weights in _lagrangian_terms(bridge, run):
        rows = bridge.jacobian_of(function, x)
        second += np.abs(weights) @ curvature(function.evaluate, x, function.value(x), rows, bridge.statement.sizes)
    return second


def _noise_with_jac(bridge: Bridge, run: Run) -> float:
    """The noise in the terms of the Lagrangian that have exact derivatives. It takes further calls."""
    x, sizes = run.result.x, bridge.statement.sizes
    exact = [pair for pair in _lagrangian_terms(bridge, run) if pair[0] not in bridge.hosted or not pair[0].differences]
    return sum(np.abs(weights) @ noise(function.evaluate, x, function.value(x), sizes) for function, weights in exact)


def _lagrangian_terms(bridge: Bridge, run: Run) -> list[tuple[Function, np.ndarray]]:
    """The functions in the Lagrangian, each with its multipliers."""
    pairs = zip(bridge.statement.sources, [np.ones(1), *run.multipliers], strict=True)
    return [(source, weights) for source, weights in pairs if isinstance(source, Function) and weights.any()]


def _difference_errors(bridge: Bridge, run: Run, allowed: np.ndarray) -> tuple[np.ndarray, bool]:
    """The error of the Lagrangian's gradient for each variable, and whether a step was retuned to reduce it."""
    x, retuned = run.result.x, False
    errors = np.zeros(x.size)
    for function, weights in _lagrangian_terms(bridge, run):
        if function in bridge.hosted and (scheme := function.differences) is not None:
            revision = scheme.revision
            errors += scheme.errors(x, function.value(x), function.jacobian(x), weights, allowed)
            retuned |= scheme.revision != revision
    return errors, retuned


def _noise(bridge: Bridge, run: Run) -> float:
    """The noise in the Lagrangian, as last measured, beyond the rounding error that the solver allows for."""
    total, x = 0.0, run.result.x
    for function, weights in _lagrangian_terms(bridge, run):
        if function in bridge.hosted and function.differences is not None:
            rounding = np.spacing(np.abs(function.value(x)) + np.abs(function.jacobian(x)) @ np.abs(x))
            total += np.abs(weights) @ np.maximum(function.differences.noise - 10 * rounding, 0)
    return total
