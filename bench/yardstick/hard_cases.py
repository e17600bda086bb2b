"""Small problems of the kinds that break constrained solvers in practice, with their answers."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy import inf
from numpy.typing import ArrayLike

from bench.yardstick.case import Case

INFEASIBLE, ANY_FAILURE = "infeasible", "any failure"


class HardCase(NamedTuple):
    """`answer` lists the acceptable optimal values, or is `INFEASIBLE`, or `ANY_FAILURE` if none exists."""

    case: Case
    answer: list[float] | str
    atol: float

    def reached(self, objective: float, violation: float, slack: float = 1.0) -> bool:
        """Whether a point with this objective and violation is one of the answers."""
        if isinstance(self.answer, str) or violation > 1e-6 * slack:
            return False
        return any(abs(objective - value) <= self.atol * slack * max(1, abs(value)) for value in self.answer)


def hard(
    objective: Callable,
    x0: ArrayLike,
    answer: list[float] | str,
    eq: Callable | None = None,
    ineq: Callable | None = None,
    lo: ArrayLike = -inf,
    hi: ArrayLike = inf,
    atol: float = 1e-6,
) -> HardCase:
    """A case from constraints that return lists and bounds that may be scalars."""
    start = np.asarray(x0, float)
    lower, upper = (np.broadcast_to(bound, start.shape).astype(float) for bound in (lo, hi))
    return HardCase(Case("", objective, stacked(eq), stacked(ineq), start, lower, upper), answer, atol)


def stacked(function: Callable | None) -> Callable | None:
    return None if function is None else lambda x: jnp.hstack(function(x))


def square(x: Array) -> Array:
    return x @ x


def rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def bump(height: Array | float, centre: Array | float, width: Array | float) -> Array:
    return height * jnp.exp(-((jnp.linspace(1, 2, 100) - centre) ** 2) / (2 * width**2))


def bump_misfit(x: Array) -> Array:
    return jnp.sum((bump(*x) - bump(1.2e-8, 1.4, 0.11)) ** 2)


def hs71(x: Array) -> Array:
    return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]


CASES = {
    "conflicting equality, inequality and bound": hard(
        square, [1, 2], INFEASIBLE, lambda x: [x.sum() - 1], lambda x: [2 - x[0]], lo=0
    ),
    "opposed parallel inequalities": hard(
        lambda x: 4 * x[1] - x[0], [1, 5], INFEASIBLE, None, lambda x: [1 + x[0] - x[1], x[1] - x[0]], -5, 5
    ),
    "constant objective, no feasible point": hard(
        lambda x: 1 + 0 * x[0],
        [-1.887, -0.64, -0.817],
        INFEASIBLE,
        None,
        lambda x: [x[0] + x[1] + 3, 2 - x[1] - x[2]],
        -2,
        2,
    ),
    "small slope, large variables": hard(
        lambda x: -0.05 * x[0] ** 0.64 - 0.4 * x[1] ** 0.36,
        [2500, 2500],
        [-14.9138394927],
        lambda x: [x.sum() - 5000],
        lo=0,
        hi=5000,
    ),
    "tiny objective, mixed scales": hard(bump_misfit, [1.5e-8, 1.6, 0.2], [0.0], atol=1e-21),
    "start on a maximum": hard(lambda x: jnp.sin(x[0]), [6.5 * np.pi], [-1.0]),
    "infinite slope on a bound": hard(
        lambda x: jnp.sqrt(x[1]),
        [1.234, 5.678],
        [0.5443310540],
        None,
        lambda x: [8 * x[0] ** 3 - x[1], (1 - x[0]) ** 3 - x[1]],
        lo=[-inf, 0],
    ),
    "all first derivatives vanish at the start": hard(
        square, [0, 0], [16.0], lambda x: [1 + x[0] ** 2 / 9 - x[1] ** 2 / 16]
    ),
    "start outside the bounds": hard(lambda x: (x[0] - 1) ** 2, [10], [1.0], hi=0),
    "linear objective ends on a bound": hard(
        lambda x: (285.9 * x[0] - 38.8) / 59.5, [0.5], [-0.1715966387], None, lambda x: [x[0] - 1], 0.1, 1
    ),
    "objective falls to minus infinity": hard(
        lambda x: jnp.log(x[0] - 3), [3.1], ANY_FAILURE, None, lambda x: [3 - x[0]]
    ),
    "one equality listed three times": hard(
        lambda x: (x[0] - 1) ** 2 + (x[1] - 2) ** 2,
        [0, 0],
        [0.5],
        lambda x: [k * (x.sum() - 2) for k in (1, 3, 4)],
    ),
    "more equalities than variables": hard(
        rosenbrock, [1, 1], [4.0], lambda x: [x[1] - 1, 2 * x[0] + 3 * x[1] - 1, 4 * x[0] + 5 * x[1] - 1]
    ),
    "one fixed variable": hard(
        lambda x: 0.4 * x[0] ** 2 + 0.6 * x[0] * x[1] + 0.85 * x[1] ** 2 - 5 * x[1],
        [0, 0],
        [-125 / 17],
        lo=[0, -inf],
        hi=[0, inf],
    ),
    "every variable fixed": hard(lambda x: x[0] ** 3 + x[1] ** 2 + x[2] * x[3], [1, 2, 3, 4], [175.0], lo=5, hi=5),
    "a single feasible point": hard(
        hs71,
        [1, 5, 5, 1],
        [125 + 51 * 15**0.5],
        lambda x: [square(x[:2]) - 40, square(x[2:]) - 40, x[0] + x[3] - 10],
        lambda x: [25 - x.prod(), x[0] + x[3] - 12],
        1,
        5,
    ),
    "every feasible point is optimal": hard(lambda x: square(x) / 2, [0.2] * 5, [0.5], lambda x: [square(x) - 1], lo=0),
    "inconsistent linearisation at the start": hard(
        square, [0, 1], [2.0], lambda x: [x.sum() - 2], lambda x: [1 - x[0] ** 2], lo=0
    ),
    "condition number of a million": hard(lambda x: x[0] ** 2 + 1e6 * square(x[1:]), np.linspace(-3, 4, 10), [0.0]),
    "unbounded along a constraint": hard(lambda x: -x[0] - x[1], [0, 0], ANY_FAILURE, lambda x: [x[0] - 2 * x[1]]),
}
