"""Checking and flattening the options of `minimize`: tolerances, scaling and the warm start."""

import functools
import numbers
from typing import Any

import jax
import numpy as np

from jaxsqp.arrays import snapshot
from jaxsqp.execution.layout import LAYOUTS
from jaxsqp.frontend.trees import ARRAYS, NUMBERS, namespace
from jaxsqp.jaxpr.types import is_traced
from jaxsqp.messages import check_choice
from jaxsqp.model.functions import Model
from jaxsqp.model.scaling import Ranges, Scale
from jaxsqp.result import Multipliers, WarmStart
from jaxsqp.sensitivity.covariance import DIAGONAL
from jaxsqp.solver.choice import Choice
from jaxsqp.solver.solve import Options
from jaxsqp.solver.takeover import DEFAULT_MAX_ITER

_AUTOMATIC = Scale()


def options_of(
    choice: Choice, max_iter: Any, layout: str, failed_derivative: str, history: bool, verbose: bool
) -> Options:
    if max_iter is None:
        max_iter = DEFAULT_MAX_ITER
    elif isinstance(max_iter, bool) or not isinstance(max_iter, numbers.Integral):
        raise TypeError(
            f"max_iter must be a Python integer, not {type(max_iter).__name__}. "
            "It fixes array sizes, so under jit make it a static argument."
        )
    elif not 0 <= int(max_iter) < 2**31:
        raise ValueError(f"max_iter must be between 0 and 2**31 - 1, not {max_iter}.")
    check_choice("layout", layout, LAYOUTS)
    check_choice("failed_derivative", failed_derivative, ("nan", "zero"))
    fixed = int(max_iter), layout, failed_derivative, bool(history), bool(verbose)
    return _options(choice.method, *fixed, choice.takeovers, lifts=choice.lifts, is_presolved=choice.is_presolved)


_options = functools.lru_cache(maxsize=256)(Options)


def scalar(name: str, value: Any, dtype: np.dtype, *, may_be_zero: bool = True) -> Any:
    """A tolerance or a size, checked if its value is known."""
    if value is None:
        return None
    is_numeric = isinstance(value, NUMBERS + ARRAYS)
    if not is_numeric or np.ndim(value) or np.iscomplexobj(value):
        raise TypeError(f"{name} must be one real number, such as 1e-6, not {value!r}.")
    if is_traced(value):
        return value.astype(dtype)
    if not (0 < float(value) < np.inf or (may_be_zero and float(value) == 0)):
        raise ValueError(f"{name} must be a positive, finite number, such as 1e-6, not {value}.")
    return np.array(value, dtype)


def time_limit(value: Any, dtype: np.dtype) -> Any:
    """`max_time`, checked if its value is known. It may be zero or infinite."""
    if value is None:
        return None
    is_number = isinstance(value, NUMBERS + ARRAYS) and not np.ndim(value)
    if not is_number or isinstance(value, bool) or np.dtype(getattr(value, "dtype", type(value))).kind in "bcmMSU":
        raise TypeError(f"max_time must be one number of seconds, such as 0.5, or None for no limit, not {value!r}.")
    if is_traced(value):
        return value.astype(dtype)
    if not float(value) >= 0:
        raise ValueError(f"max_time must be zero or more seconds, such as 0.5, or None for no limit, not {value}.")
    return np.array(min(float(value), float(np.finfo(dtype).max)), dtype)


def flat_scale(scale: Any, model: Model) -> Scale | None:
    if scale is None or (isinstance(scale, str) and scale == "auto"):
        return None if scale is None else _AUTOMATIC
    if not isinstance(scale, Scale):
        raise TypeError(f'scale must be "auto", None, or Scale(x=..., fun=...) with typical sizes, not {scale!r}.')
    x, dtype, variables = None, model.staged.dtype, model.staged.variables
    if scale.x is not None:
        x = snapshot(variables.spread(scale.x, 0, dtype, "scale.x", "x0"))
        if isinstance(x, np.ndarray) and not isinstance(scale, Ranges):
            given = variables.spread(scale.x, 1, dtype, "scale.x", "x0")
            if not (np.isfinite(given) & (given > 0)).all():
                raise ValueError("scale.x must hold positive, finite sizes. Use None for a part to be chosen.")
    return type(scale)(x, scalar("scale.fun", scale.fun, dtype, may_be_zero=False))


def flat_warm_start(warm_start: Any, model: Model, constraints: Any) -> tuple[Any, Any, Any]:
    """The multipliers of the stacked constraint values, those of the bounds, and the Hessian."""
    if warm_start is None:
        return None, None, None
    if not isinstance(warm_start, WarmStart):
        raise TypeError(
            f"warm_start must be a WarmStart, not {type(warm_start).__name__}. "
            "Pass result.warm_start, and result.x as x0."
        )
    given, dtype, variables = warm_start.multipliers, model.staged.dtype, model.staged.variables
    hessian = warm_start.hessian
    if hessian is not None:
        hessian = snapshot(namespace(hessian).asarray(hessian, dtype))
        if hessian.shape != (model.n, model.n):
            raise ValueError(f"warm_start.hessian must have shape {(model.n, model.n)}, not {hessian.shape}.")
    if given is None:
        return None, None, hessian
    if not isinstance(given, Multipliers):
        raise TypeError(
            f"warm_start.multipliers must be a Multipliers, not {type(given).__name__}. "
            "Pass result.multipliers, or jaxsqp.Multipliers(eq=..., ineq=...)."
        )
    parts = [part for name, part in (("eq", given.eq), ("ineq", given.ineq)) if name in _names(model)]
    try:
        empty = not jax.tree.leaves(given.constraints)
        parts += [None] * constraints.num_leaves if empty else constraints.flatten_up_to(given.constraints)
    except ValueError:
        raise ValueError(
            f"warm_start.multipliers.constraints must have the structure of constraints, {constraints}."
        ) from None
    flat = [
        block.shapes.spread(part, 0, dtype, f"warm_start.multipliers.{block.name}", block.name)
        for block, part in zip(model.blocks, parts, strict=True)
    ]
    lower = variables.spread(given.lower, 0, dtype, "warm_start.multipliers.lower", "x0")
    upper = variables.spread(given.upper, 0, dtype, "warm_start.multipliers.upper", "x0")
    return namespace(flat).concatenate([np.zeros(0, dtype), *flat]), upper - lower, hessian


def _names(model: Model) -> list[str]:
    return [block.name for block in model.blocks]


def covariance_wanted(covariance: Any, hint: str = "") -> bool | str:
    if isinstance(covariance, bool | np.bool_):
        return bool(covariance)
    if isinstance(covariance, str) and covariance == DIAGONAL:
        return DIAGONAL
    kind = ValueError if isinstance(covariance, str) else TypeError
    raise kind(f'covariance must be True or False, or "diagonal", not {covariance!r}. {hint}'.rstrip())
