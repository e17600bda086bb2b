"""The names that a control problem's messages have for its constraints."""

import dataclasses
import functools
from typing import Any

from jaxsqp.messages import Labels
from jaxsqp.result import Result


def with_names(result: Result, first_limited: int) -> Result:
    """`first_limited` is the first step whose state has bounds."""
    return dataclasses.replace(result, _labels=_renamed(result._labels, first_limited))


@functools.lru_cache(maxsize=256)
def _renamed(labels: Labels, first_limited: int) -> Labels:
    # The name of each group of constraints, and the step of its first row if it has one for every step.
    names: dict[str, tuple[Any, ...]] = {
        "eq['start']": ("the initial condition on state", 0),
        "eq['step']": ("the dynamics of state", 0),
        "eq['path']": ("eq", 0),
        "eq['final']": ("final_eq",),
        "ineq['path']": ("ineq", 0),
        "ineq['final']": ("final_ineq",),
        "constraints['lower']": ("the lower limit of state", first_limited),
        "constraints['upper']": ("the upper limit of state", first_limited),
        "constraints['rate']": ("the rate limit of control", 0),
    }

    def rename(path: str, shape: tuple[int, ...]) -> Any:
        group = next(group for group in names if path.startswith(group))
        name, *first_step = names[group]
        return name + path.removeprefix(group), (1, *shape) if group == "eq['start']" else shape, *first_step

    return tuple(rename(*label) for label in labels)
