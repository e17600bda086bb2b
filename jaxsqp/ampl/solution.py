"""The .sol file, in the text form that AMPL, Pyomo and JuMP all read, whatever the form of the .nl file."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxsqp.ampl.model import Model
from jaxsqp.ampl.segments import OF_VARIABLES, REAL_BIT

# A reader expects at least three options. These are what Pyomo and JuMP write.
USUAL_OPTIONS = (1, 1, 0)
# For the duals of the lower and the upper bounds. JuMP knows them by these names alone.
BOUND_SUFFIXES = ("ipopt_zL_out", "ipopt_zU_out")


class Solution(NamedTuple):
    """`message` is one line, and `code` is AMPL's `solve_result_num`. The duals are as in a `Model`."""

    message: str
    code: int
    x: np.ndarray
    duals: np.ndarray
    bound_duals: np.ndarray


def write(path: Path, model: Model, solution: Solution) -> None:
    """Through a second file, so that no reader finds half of one."""
    unfinished = path.with_name(f"{path.name}.{os.getpid()}")
    try:
        unfinished.write_text("".join(f"{line}\n" for line in _lines(model, solution)), encoding="utf-8")
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


def _lines(model: Model, solution: Solution) -> Iterator[object]:
    header = model.header
    options = header.options + USUAL_OPTIONS[len(header.options) :]
    yield from (solution.message, "", "Options")
    # A tolerance counts as two more options, and follows the sizes.
    yield len(options) + 2 * (header.tolerance is not None)
    yield from options
    yield from (header.n_constraints, solution.duals.size, header.n_variables, solution.x.size)
    if header.tolerance is not None:
        yield header.tolerance
    yield from _numbers(solution.duals)
    yield from _numbers(solution.x)
    is_ignored = model.objective is None and header.n_objectives > 0
    yield f"objno {-1 if is_ignored else model.objective or 0} {solution.code}"
    if not header.takes_suffixes:
        return
    for name, bounds, duals in zip(BOUND_SUFFIXES, model.bounds.T, solution.bound_duals.T, strict=True):
        if (bounded := np.flatnonzero(np.isfinite(bounds))).size:
            # The kind, the count, the name's length with its terminator, and the size of a table of words.
            yield f"suffix {OF_VARIABLES | REAL_BIT} {bounded.size} {len(name) + 1} 0 0"
            yield name
            yield from (f"{index} {dual}" for index, dual in zip(bounded, _numbers(duals[bounded]), strict=True))


def _numbers(values: np.ndarray) -> list[float]:
    """Python's own floats print with the digits that give them back exactly. A dual that is not known becomes 0."""
    return (np.where(np.isfinite(values), values, 0) + 0.0).tolist()
