"""Which computations are better left to XLA, and how the others use the vector unit."""

import math
from typing import Any

import numpy as np

from jaxsqp.compiler.expansions import EXPANSIONS, linalg
from jaxsqp.compiler.machine import Target
from jaxsqp.compiler.program import LaneSettings
from jaxsqp.compiler.rules import indexing
from jaxsqp.jaxpr.convolution import Convolution
from jaxsqp.jaxpr.deferred import deferred_p
from jaxsqp.jaxpr.primitives import CALLBACKS
from jaxsqp.jaxpr.procedures import job_p
from jaxsqp.jaxpr.walk import distinct_equations, equations
from jaxsqp.jaxpr.work import multiplications_of

# Where XLA overtakes on two cores, by its threads and its libraries: the entries of an array of data, which has an axis
# longer than the solver's own matrices have; the multiplications in a product; and the order of a factorised matrix.
LARGEST_DATA, LONGEST_MATRIX = 400_000, 4096
LARGEST_PRODUCT = 2**30
LARGEST_ORDER = 48
# That is for a model, whose derivatives solve for many right sides. A dense fit's own algebra does not, and runs as
# fast natively for this many variables. Its QR factorisation has one more column.
LARGEST_FIT = 128
# A convolution that mixes this many channels into as many is a product of matrices to XLA, which then overtakes at
# far fewer multiplications.
MANY_CHANNELS, LARGEST_LAYER = 4, 2**20
# Rows run in lanes only if no array has more entries than this. Longer arrays fill the lanes by themselves.
LARGEST_IN_LANES = 400
# A sparse solve's arrays are mostly vectors, so it reaches that point sooner.
LARGEST_SPARSE_IN_LANES = 128
SMALL_IN_LANES, SMALL = 64, 4
# In lanes, longer arrays become scalars too if that takes at most so many operations, and none of these reads one.
MOST_SCALAR_WORK = 30_000
_LOOPING = {"scan", "conv_general_dilated", *indexing.RULES, *EXPANSIONS}
_SPARSE = {"jaxsqp_tasks", "jaxsqp_job"}
_MAY_BE_LARGE = {"mul", "dot_general", "conv_general_dilated", "sort", *_SPARSE, *linalg.EXPANSIONS}


def large_algebra(jaxpr: Any) -> str | None:
    """The operation for which XLA would be faster, if there is one."""
    # A sparse solve has long arrays, but its own loops are far slower in XLA.
    candidates = [equation for equation in distinct_equations(jaxpr) if equation.primitive.name in _MAY_BE_LARGE]
    is_sparse = any(equation.primitive.name in _SPARSE for equation in candidates)
    for equation in candidates:
        name = equation.primitive.name
        shapes: list[tuple[int, ...]] = [getattr(atom.aval, "shape", ()) for atom in equation.invars]
        if name == "dot_general":
            large = multiplications_of(equation) > LARGEST_PRODUCT
        elif name == "conv_general_dilated":
            large = _is_large_convolution(Convolution(equation))
        else:
            large = name in linalg.EXPANSIONS and _is_large_factor(name, shapes)
        if name in ("mul", "dot_general", "sort") and not is_sparse:
            large |= any(math.prod(shape) > LARGEST_DATA and max(shape) > LONGEST_MATRIX for shape in shapes)
        if large:
            return f"{name} of shape {max(shapes, key=math.prod)}"
    return None


def _is_large_factor(name: str, shapes: list[tuple[int, ...]]) -> bool:
    order = shapes[0][-1]
    if name == "geqrf":
        return order > LARGEST_FIT + 1
    has_one_side = name == "triangular_solve" and math.prod(shapes[1]) == order
    return order > (LARGEST_FIT if name == "cholesky" or has_one_side else LARGEST_ORDER)


def _is_large_convolution(layout: Convolution) -> bool:
    is_layer = min(layout.sizes.channel, layout.sizes.feature) >= MANY_CHANNELS
    return math.prod(layout.shape) > (LARGEST_LAYER if is_layer else LARGEST_PRODUCT)


def _scalar_work(jaxpr: Any) -> float:
    """About how much code the arrays that are not small would take as scalars. A derivative's zeros then drop out."""
    total = 0
    for equation in equations(jaxpr):
        name, atoms = equation.primitive.name, (*equation.invars, *equation.outvars)
        size = max((math.prod(getattr(atom.aval, "shape", ())) for atom in atoms), default=0)
        if size > SMALL_IN_LANES and name in _LOOPING:
            return math.inf
        if size > SMALL_IN_LANES:
            total += multiplications_of(equation) if name == "dot_general" else size
    return total


def settings(jaxpr: Any, rows: int, target: Target) -> LaneSettings:
    """Rows in lanes can call neither a procedure nor Python, so their deferred calls must then be written out."""
    largest, single, calls_out, is_sparse = 0, True, False, False
    for equation in distinct_equations(jaxpr):
        calls_out |= equation.primitive.name in CALLBACKS and equation.primitive is not deferred_p
        calls_out |= equation.primitive is job_p
        is_sparse |= equation.primitive.name in _SPARSE
        for variable in equation.outvars:
            largest = max(largest, math.prod(getattr(variable.aval, "shape", ())))
            single &= getattr(variable.aval, "dtype", None) != np.float64
    lanes = target.vector_bytes // (4 if single else 8)
    if rows > 1 and largest <= (LARGEST_SPARSE_IN_LANES if is_sparse else LARGEST_IN_LANES) and not calls_out:
        small = LARGEST_IN_LANES if _scalar_work(jaxpr) <= MOST_SCALAR_WORK else SMALL_IN_LANES
        return LaneSettings(min(lanes, 1 << (rows - 1).bit_length()), 1, small, target.has_minimum)
    return LaneSettings(1, lanes, SMALL, target.has_minimum)
