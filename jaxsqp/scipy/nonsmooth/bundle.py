"""A proximal bundle method with an ℓ1 merit function, which moves along kinks where a line search jams.

Each function is modelled by the maximum of its linearisations ("cuts") at nearby points. A trial point
that lowers the merit function is accepted (a serious step). Any other adds cuts (a null step). See
Kiwiel (1990), "Proximity control in bundle methods for convex nondifferentiable minimization".
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from jaxsqp.scipy.nonsmooth.oracle import LARGEST_ERROR, Oracle, Sample
from jaxsqp.scipy.probes import DOUBLE, EPS
from jaxsqp.tolerances import noise

# A serious step achieves this share of the decrease that the model predicts.
SUFFICIENT_DECREASE = 0.05
# The range of the proximal weight, and of the distance from a trial point to its sample.
LEAST_WEIGHT, MOST_WEIGHT = 1e-6, 1e8
LEAST_SPREAD, MOST_SPREAD = 2.5e-7, 1e-4


class Cuts(NamedTuple):
    """Linearisations of side·row, for a side of 1 (the objective, or an upper limit) or −1 (a lower limit)."""

    rows: np.ndarray
    sides: np.ndarray
    points: np.ndarray
    values: np.ndarray
    gradients: np.ndarray

    def at(self, x: np.ndarray) -> np.ndarray:
        return self.values + ((x - self.points) * self.gradients).sum(axis=1)

    def select(self, chosen: np.ndarray) -> "Cuts":
        return Cuts(*(field[chosen] for field in self))

    def plus(self, other: "Cuts") -> "Cuts":
        return Cuts(*map(np.concatenate, zip(self, other, strict=True)))


class Step(NamedTuple):
    """The subproblem's solution: a move, the objective's predicted change, and a multiplier for each cut."""

    move: np.ndarray
    change: float
    weights: np.ndarray


def descend(
    oracle: Oracle,
    x: np.ndarray,
    multipliers: np.ndarray,
    feasibility_tol: float,
    on_step: Callable[[np.ndarray, float], bool],
) -> tuple[np.ndarray, np.ndarray]:
    """Go on from x until no decrease is left or `on_step` returns True. Returns the point and its multipliers."""
    values, nearby = oracle.values(x), oracle.sample(x, LEAST_SPREAD)
    if nearby is None:
        return x, multipliers
    # An equality with a kink is modelled as the inequality that its multiplier shows to be binding.
    equality, kinked = oracle.row_lower == oracle.row_upper, oracle.kinked_rows(x)
    smooth_equality = equality & ~kinked
    upper = np.isfinite(oracle.row_upper) & ~(equality & kinked & (multipliers < 0))
    lower = np.isfinite(oracle.row_lower) & ~(equality & kinked & (multipliers >= 0))
    upper[0] = True

    def cuts_of(sample: Sample) -> Cuts:
        rows = np.concatenate([np.flatnonzero(upper), np.flatnonzero(lower)])
        sides = np.repeat([1.0, -1.0], [upper.sum(), lower.sum()])
        points = np.tile(sample.x, (rows.size, 1))
        return Cuts(rows, sides, points, sides * sample.values[rows], sides[:, None] * sample.jacobian[rows])

    def excludes(new: Cuts, step: Step, predicted: float) -> np.ndarray:
        """Which of the new cuts the step violates by a clear share of its predicted decrease."""
        excess = (
            _levels(new, x, values, concavity)
            + new.gradients @ step.move
            - _limits(oracle, new, values[0] + step.change)
        )
        excess *= np.where(new.rows == 0, 1, penalties[new.rows]) * ~smooth_equality[new.rows]
        return excess > predicted / 10 / values.size

    concavity = np.zeros(values.size)
    cuts, hessian, weight = cuts_of(nearby), np.zeros((x.size, x.size)), 1.0
    penalties, n_serious, n_null, most_null = np.zeros(values.size), 0, 0, 10 * x.size + 50
    while n_null < most_null and weight <= MOST_WEIGHT:
        slack = _limits(oracle, cuts, values[0]) - _levels(cuts, x, values, concavity)
        step = _subproblem(oracle, x, slack, cuts, hessian + weight * np.eye(x.size))
        if step is None:
            break
        multipliers = np.bincount(cuts.rows, cuts.sides * step.weights, values.size)
        penalties = np.maximum(2 * np.abs(multipliers) + 1e-3, 0.9 * penalties)
        violation = penalties @ oracle.violations(values)
        predicted = violation - step.change
        rounding = 10 * EPS * np.abs(multipliers) @ (np.abs(values) + np.abs(x).max())
        if predicted <= rounding and oracle.is_feasible(x, values, nearby, feasibility_tol):
            if weight <= LEAST_WEIGHT:
                break
            weight, n_null = weight / 100, n_null + 1
            continue

        trial, length = oracle.clip(x + step.move), np.abs(step.move).max()
        reached = oracle.values(trial)
        decrease = values[0] - reached[0] + violation - penalties @ oracle.violations(reached)
        sample = None
        if np.isfinite(reached).all():
            sample = oracle.sample(
                trial, 1e-14 if oracle.is_exact else np.clip(length / 1e3, LEAST_SPREAD, MOST_SPREAD)
            )
        if sample is None:
            weight, n_null = 4 * weight, n_null + 1
            continue
        new = cuts_of(sample)
        concavity = np.maximum(0.9 * concavity, _concavity(cuts, trial, reached))
        # Cuts in use stay, and so do the newest of the others.
        keep = (step.weights > 0) | (np.arange(cuts.rows.size)[::-1] < 4 * x.size + 20)
        if decrease >= SUFFICIENT_DECREASE * predicted:
            x, values, nearby, n_null, n_serious = trial, reached, sample, 0, n_serious + 1
            cuts = cuts.select(keep & ~smooth_equality[cuts.rows]).plus(new)
            if decrease > predicted / 2:
                weight = max(weight / 3, LEAST_WEIGHT)
            if on_step(x, values[0]):
                break
            if n_serious.bit_count() == 1 and n_serious > 1:
                hessian = _smooth_hessian(oracle, x, multipliers)
        else:
            useful = excludes(new, step, predicted)
            if not useful.any() and length > 0:
                # The sample is on another smooth piece than the trial point. As in gradient sampling,
                # take one close to x instead, and treat its gradients as those of x.
                ahead = oracle.clip(x + 3 * LEAST_SPREAD * step.move / length)
                if (sample := oracle.sample(ahead, LEAST_SPREAD)) is not None:
                    new = cuts_of(sample._replace(x=x, values=values))
                    useful = excludes(new, step, predicted)
            cuts, n_null = cuts.select(keep).plus(new.select(useful)), n_null + 1
            if not useful.any():
                weight *= 1.5
            elif decrease < -3 * predicted and length > MOST_SPREAD:
                weight *= 1.1
    return x, multipliers


def _limits(oracle: Oracle, cuts: Cuts, objective: float) -> np.ndarray:
    limits = np.where(cuts.sides > 0, oracle.row_upper[cuts.rows], -oracle.row_lower[cuts.rows])
    return np.where(cuts.rows == 0, objective, limits)


def _concavity(cuts: Cuts, x: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each row, the most that a cut lies above it at x, over the squared distance. Zero if it is convex."""
    distances = np.linalg.norm(x - cuts.points, axis=1)
    excess = cuts.at(x) - cuts.sides * values[cuts.rows] - LARGEST_ERROR * distances
    concavity = np.zeros(values.size)
    np.maximum.at(concavity, cuts.rows, excess * (distances > MOST_SPREAD) / np.maximum(distances, MOST_SPREAD) ** 2)
    return concavity


def _levels(cuts: Cuts, x: np.ndarray, values: np.ndarray, concavity: np.ndarray) -> np.ndarray:
    """Each cut's value at x. Those of a row that is not convex are lowered, or a distant one could block the way."""
    actual = cuts.sides * values[cuts.rows]
    return actual - np.maximum(np.abs(actual - cuts.at(x)), concavity[cuts.rows] * ((x - cuts.points) ** 2).sum(axis=1))


def _subproblem(oracle: Oracle, x: np.ndarray, slack: np.ndarray, cuts: Cuts, hessian: np.ndarray) -> Step | None:
    """Minimise v + d'Hd/2 where v is above the objective's cuts and d is within all limits. None if no d is.

    A slight curvature in v makes this a least-distance problem (Lawson and Hanson, 1974, chapter 23).
    """
    n, identity = x.size, np.eye(x.size)
    has_upper, has_lower = np.isfinite(oracle.upper), np.isfinite(oracle.lower)
    normals = np.concatenate([cuts.gradients, identity[has_upper], -identity[has_lower]])
    slack = np.concatenate([slack, (oracle.upper - x)[has_upper], (x - oracle.lower)[has_lower]])
    is_objective = np.append(cuts.rows == 0, np.zeros(len(normals) - cuts.rows.size))
    factor = np.linalg.cholesky(hessian)
    # With z = (L'd, (v + c)/√c), the objective is |z|²/2 up to a constant and the term v²/2c.
    c = 10 * max(1.0, 1 / np.diag(factor).min() ** 2) ** 0.5
    matrix = np.vstack([-solve_triangular(factor, normals.T, lower=True), c**0.5 * is_objective])
    right = (c * is_objective - slack) / c**0.5
    try:
        weights = nnls(np.vstack([matrix, right]), np.append(np.zeros(n + 1), 1), maxiter=30 * len(normals))[0]
    except RuntimeError:  # It reached its limit on iterations.
        return None
    if (remainder := 1 - right @ weights) <= noise(DOUBLE):
        return None
    weights *= c**0.5 / remainder
    # The move is recomputed from the active constraints, which it must satisfy to rounding error.
    active, move = weights > 0, solve_triangular(factor.T, matrix[:n] @ weights)
    change = c * (is_objective @ weights - 1)
    system = np.column_stack([normals[active], -is_objective[active]])
    correction = np.linalg.lstsq(system, slack[active] - system @ np.append(move, change), rcond=1e-9)[0]
    move += correction[:n]
    change = np.max((normals @ move - slack)[is_objective > 0])
    return Step(move, change, weights[: cuts.rows.size] / max(is_objective @ weights, EPS))


def _smooth_hessian(oracle: Oracle, x: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
    """The Lagrangian's Hessian on a smooth piece near x, made positive semidefinite; zero if there is none."""
    step, free = 1e-5, np.flatnonzero(oracle.upper - oracle.lower > 1e-3)
    hessian = np.zeros((x.size, x.size))
    base = oracle.sample(x, 1e-2)
    base = base and oracle.sample_at(base.x, base.values, step / 10)
    for i in free if base else ():
        assert base is not None
        point = base.x.copy()
        point[i] += step if point[i] + step <= oracle.upper[i] else -step
        other = oracle.sample_at(point, oracle.values(point), step / 10)
        if other is not None:
            hessian[i] = multipliers @ (other.jacobian - base.jacobian) / (point[i] - base.x[i])
    # A difference that crosses a kink is huge, and its mirror entry is not.
    hessian = np.where(np.abs(hessian) < np.abs(hessian.T), hessian, hessian.T)
    hessian[np.abs(hessian) * step > 1e-2] = 0
    eigenvalues, vectors = np.linalg.eigh(hessian)
    return (vectors * np.abs(eigenvalues)) @ vectors.T
