"""`hess_inv`: the inverse of the objective's Hessian at the end of a solve without constraints."""

import itertools
from typing import Any

import jax
import numpy as np
import scipy.linalg
from scipy.optimize import LbfgsInvHessProduct

import jaxsqp
from jaxsqp.scipy.outcome import Ending
from jaxsqp.scipy.statement import Statement
from jaxsqp.scipy.tracing import TracedFunction, trace
from jaxsqp.tolerances import coarse, vicinity

# With more variables, n² further calls would cost more than the solve did, so the BFGS matrix is used.
MOST_DIFFERENCED = 50
# A problem with bounds may be large, and its caller seldom reads `hess_inv`. Inverting a matrix of this order takes
# about as long as compiling the solve, and the time grows with the cube.
MOST_INVERTED = 1000


class _Operator(LbfgsInvHessProduct):
    """The type that L-BFGS-B returns, around a matrix."""

    def __init__(self, matrix: np.ndarray) -> None:
        super().__init__(matrix[:0], matrix[:0])
        self._matrix = matrix

    def _matmat(self, columns: np.ndarray) -> np.ndarray:
        return self._matrix @ columns

    _matvec = _rmatvec = _rmatmat = _matmat

    def todense(self) -> np.ndarray:
        return self._matrix.copy()


def inverse_operator(statement: Statement, ending: Ending, maxfun: int) -> LbfgsInvHessProduct:
    """As in SciPy it ignores the bounds. For many variables it is the identity, as that of L-BFGS-B is at its start."""
    if statement.x0.size > MOST_INVERTED:
        no_steps = np.zeros((0, statement.x0.size))
        return LbfgsInvHessProduct(no_steps, no_steps)
    return _Operator(inverse_hessian(statement, ending, maxfun))


def inverse_hessian(statement: Statement, ending: Ending, maxfun: int) -> np.ndarray:
    """It is positive definite, as SciPy's is: an eigenvalue that is not clearly positive is replaced."""
    x, objective = np.array(ending.last.result.x), statement.objective
    hessian: Any = ending.last.result.warm_start.hessian
    can_afford = x.size <= MOST_DIFFERENCED and objective.n_calls + x.size * (x.size + 1) < maxfun
    if ending.traced and not isinstance(program := trace(objective, x.size), str):
        hessian = _exact(program, x)
    elif ending.status == jaxsqp.Status.CONVERGED and can_afford and _has_room(statement, x):
        differenced = _differenced(statement, x)
        hessian = differenced if np.isfinite(differenced).all() else hessian
    if hessian is None or not np.isfinite(hessian).all() or not np.any(hessian):
        return np.eye(x.size)
    sizes = np.sqrt(np.abs(np.diag(hessian)))
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1)
    values, vectors = scipy.linalg.eigh((hessian + hessian.T) / 2 / sizes[:, None] / sizes)
    root = vectors / sizes[:, None] / np.sqrt(np.maximum(np.abs(values), 1e-14 * np.abs(values).max()))
    return root @ root.T


def _exact(program: TracedFunction, x: np.ndarray) -> np.ndarray | None:
    """Through `batch`, which finds the compiled code of any earlier function that computes the same thing."""
    for outer, inner in ((jax.jacfwd, jax.grad), (jax.jacfwd, jax.jacfwd), (jax.jacrev, jax.grad)):
        hessian = outer(inner(lambda x, numbers: program(x, numbers)[0]))  # type: ignore[operator]
        try:
            return np.asarray(jaxsqp.batch(hessian, (0, None))(x[None], program.numbers))[0]
        except (TypeError, ValueError, NotImplementedError):  # The function lacks one of these modes.
            continue
    return None


def _has_room(statement: Statement, x: np.ndarray) -> bool:
    """Whether the bounds are far enough apart for `_differenced`, whose margins must fit between them."""
    return bool((statement.upper - statement.lower > 32 * np.spacing(np.abs(x))).all())


def _differenced(statement: Statement, x: np.ndarray) -> np.ndarray:
    objective = statement.objective
    steps = (vicinity if objective.has_jac else coarse)(objective) * statement.sizes.at(x)
    # The centre keeps a step from each bound, and a little more, so that rounding takes no difference across one.
    steps = np.minimum(steps, (statement.upper - statement.lower) / 4)
    margins = steps + 4 * np.spacing(np.abs(x) + steps)
    x = np.clip(x, statement.lower + margins, statement.upper - margins)
    moves = np.diag(steps)
    if objective.has_jac:
        pairs = [(objective.jacobian(x + move)[0], objective.jacobian(x - move)[0]) for move in moves]
        with np.errstate(all="ignore"):
            return np.array([above - below for above, below in pairs]) / (2 * steps[:, None])
    centre = float(objective.value(x)[0])

    def second_difference(move: np.ndarray) -> float:
        return float(objective.evaluate(x + move)[0]) + float(objective.evaluate(x - move)[0]) - 2 * centre

    diagonal = list(map(second_difference, moves))
    changes = np.diag(diagonal)
    for i, j in itertools.combinations(range(x.size), 2):
        changes[i, j] = changes[j, i] = (second_difference(moves[i] + moves[j]) - diagonal[i] - diagonal[j]) / 2
    return changes / steps[:, None] / steps
