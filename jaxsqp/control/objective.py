"""The objective of a control problem: the sum of all its costs."""

import dataclasses
from typing import Any

from jax import Array

from jaxsqp.control.plans import Plan, Start, changes
from jaxsqp.control.soft import Soft
from jaxsqp.control.stages import Stages


@dataclasses.dataclass(frozen=True, eq=False)
class Objective:
    """`minimize` finds its traces by this object, which is made once for each form of a problem."""

    stages: Stages
    soft: Soft

    def total(self, plan: Plan, start: Start, *args: Any) -> Array:
        total = self.stages.along("cost", plan, args).sum()
        if self.stages.has("final_cost"):
            total += self.stages.final("final_cost", plan, args)
        if self.stages.has("rate_cost"):
            total += self.stages.along("rate_cost", plan, args, (changes(plan, start),)).sum()
        return total + self.soft.penalty(plan["slack"]) if self.soft.weights else total
