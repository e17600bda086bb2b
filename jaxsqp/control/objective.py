"""The objective of a control problem: the sum of all its costs."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsqp.control.plans import Plan, Start, changes
from jaxsqp.control.soft import Soft
from jaxsqp.control.squares import Squares, real_residuals
from jaxsqp.control.stages import Stages
from jaxsqp.frontend.staging import WithSquares

COSTS = "cost", "final_cost", "rate_cost"


@dataclasses.dataclass(frozen=True, eq=False)
class Objective:
    """`minimize` finds its traces by this object, which is made once for each form of a problem."""

    stages: Stages
    soft: Soft

    def total(self, plan: Plan, start: Start, *args: Any) -> Array:
        return self._sum([name for name in COSTS if self.stages.has(name)], plan, start, args)

    @property
    def for_gauss_newton(self) -> Any:
        """`total`, in the form that asks for the Gauss-Newton Hessian if some cost is `Squares`."""
        return WithSquares(self.total, self._residuals, self._rest) if self.squares else self.total

    @property
    def squares(self) -> list[str]:
        """The names of the costs that are `Squares`."""
        return [name for name in COSTS if isinstance(getattr(self.stages, name), Squares)]

    def _residuals(self, plan: Plan, start: Start, *args: Any) -> list[Any]:
        return [_values(_Residuals(*self.stages), name, plan, start, args) for name in self.squares]

    def _rest(self, plan: Plan, start: Start, *args: Any) -> Array:
        return self._sum(
            [name for name in COSTS if self.stages.has(name) and name not in self.squares], plan, start, args
        )

    def _sum(self, names: Sequence[str], plan: Plan, start: Start, args: tuple[Any, ...]) -> Array:
        """These costs, and that of the slacks."""
        terms = [_values(self.stages, name, plan, start, args).sum() for name in names]
        terms += [self.soft.penalty(plan["slack"])] if self.soft.weights else []
        return sum(terms[1:], terms[0]) if terms else jnp.zeros(())


def _values(stages: Stages, name: str, plan: Plan, start: Start, args: tuple[Any, ...]) -> Any:
    """Those of one cost, wherever it applies."""
    if name == "final_cost":
        return stages.final(name, plan, args)
    return stages.along(name, plan, args, (changes(plan, start),) if name == "rate_cost" else ())


class _Residuals(Stages):
    """The same functions, of which a `Squares` gives its residuals."""

    def call(self, name: str, *inputs: Any) -> Any:
        return real_residuals(getattr(self, name), *inputs)
