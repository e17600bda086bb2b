"""A verdict on a returned point that trusts nothing the solver reports about it.

A run has solved its problem when its point violates nothing by more than 1e-6, and either has a relative
KKT residual of at most 1e-5 or an objective within 1e-6 of the best known. A false success is a claimed
success that fails this rule even with every threshold 100 times looser.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from scipy.optimize import nnls

from bench.yardstick.case import Case

SEED = 20261221
FAR_STARTS = 5
FALSE_SUCCESS_SLACK = 100.0
FLOAT32_SLACK = 1000.0


class Judge:
    """Measures points of one problem in float64. The peers call the same compiled functions.

    If the case's functions take parameters after x, `args` is an example of them; one compilation then
    serves every value.
    """

    def __init__(self, case: Case, args: tuple = ()) -> None:
        self.case = case
        self.n_eq, self.n_ineq = case.size(case.eq, *args), case.size(case.ineq, *args)
        self.values = jax.jit(lambda *point: (case.f(*point), self.constraints(*point)))
        self.slopes = jax.jit(lambda *point: (jax.grad(case.f)(*point), jax.jacfwd(self.constraints)(*point)))
        self.hessian = jax.jit(jax.hessian(lambda x, weight, y: weight * case.f(x) + y @ self.constraints(x)))

    def constraints(self, x: jax.Array, *args: ArrayLike) -> jax.Array:
        """The equalities, then the inequalities."""
        parts = [jnp.ravel(function(x, *args)) for function in (self.case.eq, self.case.ineq) if function]
        return jnp.concatenate(parts or [jnp.zeros(0)])

    def measure(self, x: ArrayLike, *args: ArrayLike, relative: bool = False) -> tuple[float, float, float]:
        """Objective, largest violation, and KKT residual under the best multipliers.

        With `relative`, the rule for float32, each violation is divided by its constraint's size
        max(1, |∇c|·|x|): rounding x moves the constraint in proportion to that.
        """
        x = np.asarray(x, float)
        with jax.enable_x64(True):
            objective, values = map(np.asarray, self.values(x, *args))
            gradient, jacobian = map(np.asarray, self.slopes(x, *args))
        if not (np.isfinite(x).all() and np.isfinite(objective) and np.isfinite(values).all()):
            return np.inf, np.inf, np.inf
        identity, n_eq = np.eye(x.size), self.n_eq
        gaps = np.r_[values[:n_eq], -values[:n_eq], values[n_eq:], self.case.lo - x, x - self.case.hi]
        rows = np.vstack([jacobian[:n_eq], -jacobian[:n_eq], jacobian[n_eq:], -identity, identity])
        sizes = np.maximum(1.0, np.abs(np.where(np.isfinite(rows), rows, 0)) @ np.abs(x)) if relative else 1.0
        violation = max((gaps / sizes).max(), 0.0)
        if not (np.isfinite(gradient).all() and np.isfinite(rows).all()):
            return float(objective), float(violation), np.inf
        keep = np.isfinite(gaps)
        slack = np.maximum(-gaps[keep], 0.0)
        slack[: 2 * n_eq] = 0.0
        residual = kkt_residual(gradient, rows[keep], slack)
        return float(objective), float(violation), float(residual / max(1.0, np.abs(gradient).max()))


def kkt_residual(gradient: np.ndarray, rows: np.ndarray, slack: np.ndarray) -> float:
    """Stationarity and complementarity together, as one least-squares problem in multipliers ≥ 0."""
    if not slack.size:
        return np.abs(gradient).max()
    matrix = np.vstack([rows.T, np.diag(slack)])
    target = np.concatenate([-gradient, np.zeros(slack.size)])
    try:
        multipliers, _ = nnls(matrix, target, maxiter=50 * slack.size)
    except RuntimeError:
        return np.inf
    return np.abs(matrix @ multipliers - target).max()


def solved(f: float, violation: float, kkt: float, best: float, slack: float = 1.0) -> bool:
    """Feasible, and either a KKT point or as low as the best value known."""
    as_low = f <= best + 1e-6 * slack * max(1.0, abs(best))
    return violation <= 1e-6 * slack and (kkt <= 1e-5 * slack or as_low)


def starts(case: Case, count: int = FAR_STARTS, seed: int = SEED) -> np.ndarray:
    """The published start, then `count` far ones: each entry moved by up to 1 + its size."""
    generator = np.random.default_rng(seed)
    far = case.x0 + (1 + np.abs(case.x0)) * generator.uniform(-1, 1, (count, case.x0.size))
    margin = 1e-2 * np.minimum(1.0, case.hi - case.lo)
    return np.vstack([case.x0, np.clip(far, case.lo + margin, case.hi - margin)])


def certify(case: Case, x: ArrayLike, multipliers: ArrayLike) -> tuple[float, float, float]:
    """`Judge.measure` for a problem too large to search for multipliers. It checks those given, equalities first."""
    x, y, n_eq = np.asarray(x, float), np.array(multipliers, float), case.size(case.eq)
    y[n_eq:] = np.maximum(y[n_eq:], 0.0)

    def constraints(x: jax.Array) -> jax.Array:
        return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(part(x)) for part in (case.eq, case.ineq) if part)])

    def evaluate(x: jax.Array, y: jax.Array) -> tuple[jax.Array, ...]:
        values, pull_back = jax.vjp(constraints, x)
        return *jax.value_and_grad(case.f)(x), values, pull_back(y)[0]

    objective, gradient, values, pulled = map(np.asarray, jax.jit(evaluate)(x, y))
    if not all(np.isfinite(each).all() for each in (x, objective, values)):
        return np.inf, np.inf, np.inf
    violation, slope = (
        np.r_[np.abs(values[:n_eq]), values[n_eq:], case.lo - x, x - case.hi, 0.0].max(),
        gradient + pulled,
    )
    # A bound takes up whatever pushes against it.
    room = np.clip(np.where(slope > 0, x - case.lo, case.hi - x), 0.0, 1.0)
    residual = np.r_[np.abs(slope) * room, np.abs(y * values)[n_eq:]].max() / max(1.0, np.abs(gradient).max())
    return float(objective), float(violation), float(residual) if np.isfinite(residual) else np.inf
