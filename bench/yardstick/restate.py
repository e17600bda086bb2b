"""The same problem as another user might state it: in other units, from another origin. The answer must not change."""

import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bench.yardstick.case import Case


class Decades(NamedTuple):
    """How far a restatement may go: in the variables' units, their origins in those units, and the functions' units."""

    units: float = 0
    offsets: float = 0
    functions: float = 0


KINDS = {
    "units": Decades(units=4),
    "offsets": Decades(offsets=6),
    "functions": Decades(functions=6),
    "all": Decades(4, 6, 6),
}


class Restatement(NamedTuple):
    """The new variables are origin + unit·x, and each function is multiplied by its weights.

    It is a pytree, so one compiled solver can take every restatement of a problem as an argument.
    """

    origin: Any
    unit: Any
    of_objective: Any
    of_eq: Any
    of_ineq: Any

    @classmethod
    def draw(cls, case: Case, generator: np.random.Generator, decades: Decades) -> "Restatement":
        """A constraint is only ever magnified, so that an absolute tolerance on it stays meaningful."""
        n = case.x0.size
        unit = 10 ** generator.uniform(-decades.units, decades.units, n)
        origin = unit * generator.choice([-1, 1], n) * 10 ** generator.uniform(0, decades.offsets, n)
        weight = 10 ** generator.uniform(-decades.functions, decades.functions)
        rows = [10 ** generator.uniform(0, decades.functions, case.size(part)) for part in (case.eq, case.ineq)]
        return cls(origin * (decades.offsets > 0), unit, np.float64(weight), *rows)

    @classmethod
    def seeded(cls, case: Case, name: str, kind: str, seed: int = 0) -> "Restatement":
        """One of this kind, which differs from problem to problem."""
        return cls.draw(case, np.random.default_rng([seed, zlib.crc32(name.encode())]), KINDS[kind])

    def forth(self, x: Any) -> Any:
        return self.origin + self.unit * x

    def back(self, z: Any) -> Any:
        return (z - self.origin) / self.unit

    def of(self, case: Case) -> Case:
        def rows(function: Callable | None, weights: Any) -> Callable | None:
            return function and (lambda z: weights * function(self.back(z)).ravel())

        return Case(
            case.name,
            lambda z: self.of_objective * case.f(self.back(z)),
            rows(case.eq, self.of_eq),
            rows(case.ineq, self.of_ineq),
            *map(self.forth, (case.x0, case.lo, case.hi)),
        )
