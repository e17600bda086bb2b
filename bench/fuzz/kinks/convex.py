"""Random convex problems with nested kinks, against CVXPY with Clarabel. `--steps` is the depth of the nesting.

A seed fixes a problem's formulas and its closed-over arrays. It is solved for several draws of its `args`, its start,
its units and its origin, with one compiled solver. CVXPY gets each in units of 1.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxsqp
from bench.fuzz.kinks.spellings import MAXIMA, SCALARS, VECTORS

DRAWS = 8
METHODS = "auto", "auto", "interior-point"
BOX = 3.0
# For the objective and the violations, in units of 1. Clarabel's own answers are good to about 10⁻⁷.
TOLERANCE = 1e-5
OUTCOMES = SOLVED, FAILED, FALSE_SUCCESS, UNJUDGED = "solved", "failed", "FALSE SUCCESS", "not solved by CVXPY"

Spellings = dict[str, Sequence[Callable[..., Any]]]
JAX: Spellings = {**VECTORS, **SCALARS, "maximum": MAXIMA, "sum": [jnp.sum], "times": [jnp.multiply]}


def _cvxpy() -> Spellings:
    import cvxpy as cp

    functions = {
        "abs": cp.abs,
        "relu": cp.pos,
        "pinball": lambda u: cp.maximum(0.3 * u, -0.7 * u),
        "cummax": cp.cummax,
        "max": cp.max,
        "two largest": lambda u: cp.sum_largest(u, 2),
        "1-norm": cp.norm1,
        "2-norm": cp.norm2,
        "∞-norm": cp.norm_inf,
        "maximum": cp.maximum,
        "sum": cp.sum,
        "times": cp.multiply,
    }
    return {name: [function] for name, function in functions.items()}


class _Writer:
    """Writes the same convex function of y for the same seed, in JAX or in CVXPY.

    `argument` is given a function that draws an array, and returns the array that is to come from `args`.
    """

    def __init__(self, seed: Sequence[int], spellings: Spellings, y: Any, argument: Callable[..., Any]) -> None:
        self.rng, self.spellings, self.y, self.argument = np.random.default_rng(seed), spellings, y, argument

    def pick(self, *options: Any) -> Any:
        return options[int(self.rng.random() * len(options))]

    def apply(self, name: str, *operands: Any) -> Any:
        return self.pick(*self.spellings[name])(*operands)

    def data(self, draw: Callable[[np.random.Generator], Any]) -> Any:
        return draw(self.rng) if self.pick(True, False) else self.argument(draw)

    def weights(self, *shape: int) -> Any:
        return self.data(lambda rng: 10 ** rng.uniform(-1, 0.5, shape))

    def affine(self, length: int) -> Any:
        n = self.y.shape[0]
        if length <= n and self.pick(True, False):
            linear = self.y[self.rng.permutation(n)[:length]]
        else:
            linear = self.data(lambda rng: rng.normal(size=(length, n))) @ self.y
        return linear - self.data(lambda rng: rng.normal(size=length)) if self.pick(True, True, False) else linear

    def vector(self, length: int, depth: int) -> Any:
        if depth <= 0:
            return self.affine(length)

        def inner() -> Any:
            return self.vector(length, depth - self.pick(1, 1, 2))

        match name := self.pick("abs", "abs", "pinball", "square", "relu", "cummax", "maximum", "times", "add"):
            case "abs" | "pinball":
                return self.apply(name, self.affine(length))
            case "square":
                return self.affine(length) ** 2
            case "relu" | "cummax":
                return self.apply(name, inner() - 0.5)
            case "maximum":
                return self.apply(name, inner(), inner())
            case "times":
                return self.apply(name, self.weights(length), inner())
        return inner() + self.scalar(depth - 1)

    def scalar(self, depth: int) -> Any:
        length = self.pick(3, 4, 7)
        match name := self.pick("sum", "product", "max", "two largest", "1-norm", "2-norm", "∞-norm", "add"):
            case "sum" | "max" | "two largest":
                return self.apply(name, self.vector(length, depth - 1))
            case "product":
                return self.weights(length) @ self.vector(length, depth - 1)
            case "add":
                return self.scalar(depth - 1) + self.weights() * self.scalar(depth - 1)
        return self.apply(name, self.affine(length))


class _Frame(NamedTuple):
    """x = origin + units·y. Each function is multiplied by its factor, and the objective is then shifted."""

    origin: Any
    units: Any
    factors: Any
    shift: Any

    @classmethod
    def drawn(cls, rng: np.random.Generator, n: int, m: int, decades: float) -> "_Frame":
        def spread(*shape: int) -> np.ndarray:
            return 10 ** rng.uniform(-decades, decades, shape)

        units, factors = spread() * spread(n) ** 0.5, spread(1 + m)
        distance = (10**decades - 1) * rng.integers(2)
        return cls(distance * units * rng.normal(size=n), units, factors, distance * factors[0] * rng.normal())


class Trial(NamedTuple):
    draw: int
    outcome: str
    status: str
    error: float

    def __str__(self) -> str:
        return f"draw {self.draw}: {self.outcome}, {self.status}, off by {self.error:.1e}"


class _Structure(NamedTuple):
    """All that a compiled solver depends on. Without `is_boxed`, a quadratic term keeps the solution finite."""

    seed: int
    depth: int
    n: int
    m: int
    is_boxed: bool
    method: str

    def function(self, k: int, spellings: Spellings, y: Any, argument: Callable[..., Any]) -> Any:
        """The objective for k = 0, and otherwise the left side of an inequality."""
        writer = _Writer((self.seed, k), spellings, y, argument)
        if k:
            return writer.scalar(self.depth)
        value = writer.scalar(self.depth) + writer.scalar(self.depth) + writer.apply("sum", writer.affine(1))
        return value if self.is_boxed else value + writer.apply("sum", y**2) / 2


def trials(seed: int, depth: int) -> Iterator[Trial]:
    rng = np.random.default_rng(seed)
    n, m, is_boxed = int(rng.integers(2, 9)), int(rng.integers(3)), bool(rng.integers(2))
    structure = _Structure(seed, depth, n, m, is_boxed, METHODS[seed % len(METHODS)])
    for draw in range(DRAWS):
        yield _trial(structure, draw)


def _trial(structure: _Structure, draw: int) -> Trial:
    import cvxpy as cp

    rng, n, m = np.random.default_rng((structure.seed, draw, 1)), structure.n, structure.m
    y, arrays = cp.Variable(n), [[] for _ in range(1 + m)]

    def for_cvxpy(k: int) -> Any:
        def argument(sample: Callable[[np.random.Generator], Any]) -> Any:
            arrays[k].append(sample(rng))
            return arrays[k][-1]

        return structure.function(k, _cvxpy(), y, argument)

    objective, *sides = map(for_cvxpy, range(1 + m))
    # Some point meets every limit with room to spare, and some limits are far from active.
    y.value = rng.uniform(-1, 1, n)
    limits = np.array([side.value + rng.choice([0.1, 1.0, 100.0]) for side in sides])
    constraints = [side <= limit for side, limit in zip(sides, limits, strict=True)]
    constraints += [cp.abs(y) <= BOX] * structure.is_boxed
    peer = cp.Problem(cp.Minimize(objective), constraints)
    try:
        best = peer.solve(solver="CLARABEL")
    except cp.SolverError:
        best = None
    if peer.status != cp.OPTIMAL:
        return Trial(draw, UNJUDGED, "", np.nan)

    frame = _Frame.drawn(rng, n, m, decades=(0, 0, 2, 4)[draw % 4])
    start = np.zeros(n) if draw % 3 == 0 else rng.uniform(-BOX, BOX, n)
    result = _solve(structure, frame, start, arrays, limits)
    y.value = (np.asarray(result.x) - frame.origin) / frame.units
    errors = [(objective.value - best) / max(1, abs(best)), *(np.max(each.violation()) for each in constraints)]
    outcome = FAILED if not result.success else SOLVED if np.max(errors) <= TOLERANCE else FALSE_SUCCESS
    return Trial(draw, outcome, jaxsqp.Status(int(result.status)).name, np.max(errors))


def _solve(structure: _Structure, frame: _Frame, start: np.ndarray, arrays: list[Any], limits: Any) -> jaxsqp.Result:
    def function(k: int, x: Any, frame: _Frame, arrays: list[Any]) -> Any:
        own = iter(arrays[k])
        return structure.function(k, JAX, (x - frame.origin) / frame.units, lambda _: next(own))

    def fun(x: Any, frame: _Frame, arrays: list[Any], _: Any) -> Any:
        return frame.factors[0] * function(0, x, frame, arrays) + frame.shift

    def ineq(x: Any, frame: _Frame, arrays: list[Any], limits: Any) -> list[Any]:
        return [frame.factors[k + 1] * (function(k + 1, x, frame, arrays) - limit) for k, limit in enumerate(limits)]

    return jaxsqp.minimize(
        fun,
        frame.origin + frame.units * start,
        (frame, arrays, limits),
        ineq=ineq if structure.m else None,
        bounds=(frame.origin - BOX * frame.units, frame.origin + BOX * frame.units) if structure.is_boxed else None,
        method=structure.method,
    )
