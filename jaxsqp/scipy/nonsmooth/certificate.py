"""The KKT test at a kink: zero must be in the convex hull of the Lagrangian's gradients around the point.

This is the stopping test of gradient sampling (Burke, Lewis and Overton, 2005). Each sample is taken
in the direction of steepest descent for the hull so far, so that few are needed. The solver's own test has only
the gradient at the point, which on a kink need not be small.
"""

import numpy as np
from scipy.optimize import nnls

from jaxsqp.scipy.nonsmooth.oracle import Oracle, Sample
from jaxsqp.scipy.optimality import ACCEPTABLE_TOL, LOOSEST_TOL
from jaxsqp.scipy.probes import EPS

# A row whose gradients differ by more than this share, within the sampling radius, has a kink there.
JUMP = 1e-3


def certify(
    oracle: Oracle, x: np.ndarray, signs: np.ndarray, radius: float, spread: float, feasibility_tol: float
) -> np.ndarray | None:
    """The rows' multipliers if x passes the test with gradients from within `radius`, and otherwise None.

    Each sample is moved at random by up to `spread`. `signs` are those of the multipliers, which an
    equality with a kink needs.
    """
    values, direction, residuals = oracle.values(x), np.zeros(x.size), []
    samples: list[Sample] = []
    for _ in range(20 * x.size + 50):
        if (sample := oracle.sample(oracle.clip(x + (radius - spread) * direction), spread)) is None:
            return None
        if not samples and not oracle.is_feasible(x, values, sample, feasibility_tol):
            return None
        samples.append(sample)
        try:
            gradient, error, multipliers = _smallest_gradient(oracle, x, values, samples, signs, radius)
        except RuntimeError:  # nnls reached its limit on iterations.
            return None
        # As for a smooth problem, the tolerance is absolute unless the objective is small.
        allowed = ACCEPTABLE_TOL * min(1, 1 / oracle.scales[0])
        # A steep variable must excuse no other, so each entry must also be small beside its variable's own effect.
        rates = np.minimum(np.abs(multipliers) @ oracle.rates, 0.1)
        own_allowed = np.where(rates > 0, np.minimum(allowed, LOOSEST_TOL * rates), allowed)
        if (np.abs(gradient) <= own_allowed + error).all():
            reliable = (error <= allowed + LOOSEST_TOL * rates)[rates > 0].all()
            return multipliers if reliable and not _can_descend(oracle, x, values, multipliers, radius) else None
        residuals.append(np.linalg.norm(gradient))
        if len(residuals) > x.size + 10 and residuals[-1] > 0.9 * residuals[-x.size - 10]:
            return None
        direction = -gradient / np.abs(gradient).max()
    return None


def _smallest_gradient(
    oracle: Oracle, x: np.ndarray, values: np.ndarray, samples: list[Sample], signs: np.ndarray, radius: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The shortest gradient of the Lagrangian that the samples allow, its error, and the multipliers."""
    jacobians, errors = np.array([s.jacobian for s in samples]), np.array([s.errors for s in samples])
    norms = np.abs(jacobians).max(axis=(0, 2))
    kinked = np.ptp(jacobians, axis=0).max(axis=1) > JUMP * norms
    terms = [(k, 0, 1) for k in range(len(samples))]
    for side, slack in ((1, oracle.row_upper - values), (-1, values - oracle.row_lower)):
        for row in np.flatnonzero(slack <= radius * norms).tolist():
            # Gradients of one row with both signs, and large multipliers, could cancel any gradient.
            if not kinked[row]:
                terms.append((0, row, side))
            elif oracle.row_upper[row] - oracle.row_lower[row] > 2 * radius * norms[row] or side * signs[row] > 0:
                terms += [(k, row, side) for k in range(len(samples))]
    chosen, rows, sides = np.transpose(terms)
    identity = np.eye(x.size)
    bounds = np.concatenate([identity[oracle.upper - x <= radius], -identity[x - oracle.lower <= radius]])
    columns = np.concatenate([sides[:, None] * jacobians[chosen, rows], bounds])
    # The last equation asks the objective's weights to sum to 1. They do up to a factor, which is divided out.
    is_objective = np.append(rows == 0, np.zeros(len(bounds)))
    weights = nnls(np.vstack([columns.T, is_objective]), np.append(np.zeros(x.size), 1), maxiter=30 * len(columns))[0]
    weights /= weights @ is_objective
    error = weights[: rows.size] @ errors[chosen, rows] + 100 * EPS * weights.sum()
    return weights @ columns, error, np.bincount(rows, sides * weights[: rows.size], values.size)


def _can_descend(oracle: Oracle, x: np.ndarray, values: np.ndarray, multipliers: np.ndarray, radius: float) -> bool:
    """Whether the Lagrangian falls steeply along some line. At a concave kink, as of −|x|, the hull holds zero too."""
    step, free = 30 * radius, np.minimum(x - oracle.lower, oracle.upper - x) > radius
    lines = np.concatenate([np.eye(x.size), oracle.random.uniform(-1, 1, (x.size + 8, x.size))]) * free
    # A kink may be as far away as the radius, and the way to it is downhill.
    allowed = step / 10 * np.abs(multipliers).sum()
    return any(
        multipliers @ (values - oracle.values(oracle.clip(x + side * step * line))) > allowed
        for line in lines[lines.any(axis=1)]
        for side in (1, -1)
    )
