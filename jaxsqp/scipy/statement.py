"""From SciPy's many ways of stating a problem to one, with SciPy's errors and warnings."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import BFGS, Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning
from scipy.sparse import issparse

from jaxsqp.scipy.differences import Steps
from jaxsqp.scipy.function import Function, as_numbers, dense
from jaxsqp.scipy.probes import DOUBLE, Sizes
from jaxsqp.tolerances import vicinity

SCHEMES = ("2-point", "3-point", "cs")
# That of `jaxsqp.minimize` on dense matrices. Past it, no Jacobian is differenced and no matrix made dense.
SIZE_LIMIT = 2**24
# The solver counts in 32 bits, so a larger limit on iterations is the same as none.
NO_LIMIT = 2**31 - 1


class Settings(NamedTuple):
    """The options, checked. `tol` is None unless the user chose it."""

    tol: float | None
    maxiter: int
    verbose: bool
    trace: bool
    callback: Callable[..., Any] | None
    maxfun: int
    keeps_path: bool
    max_memory: float | None


class Constraint(NamedTuple):
    """One entry of `constraints`: lower ≤ source(x) ≤ upper, where the source is a function or a matrix."""

    source: Any
    lower: np.ndarray
    upper: np.ndarray


class Statement(NamedTuple):
    """A problem, whose start is inside its bounds."""

    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    objective: Function
    constraints: list[Constraint]
    sizes: Sizes

    @property
    def functions(self) -> list[Function]:
        return [self.objective, *(item.source for item in self.constraints if isinstance(item.source, Function))]

    @property
    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper limits of all constraint values."""
        lower, upper = (np.concatenate([[], *(item[side] for item in self.constraints)]) for side in (1, 2))
        return lower, upper

    @property
    def n_rows(self) -> int:
        """An equality is one row of the Jacobian, and so is each finite side of any other constraint."""
        lower, upper = self.limits
        return int(np.isfinite(lower).sum() + (np.isfinite(upper) & (upper != lower)).sum())

    @property
    def is_large(self) -> bool:
        return self.x0.size * (self.x0.size + self.n_rows) > SIZE_LIMIT

    def values(self, x: np.ndarray) -> np.ndarray:
        """The objective, followed by all constraint values."""
        return np.concatenate([item.value(x) if isinstance(item, Function) else item @ x for item in self.sources])

    def violations(self, values: np.ndarray) -> np.ndarray:
        """How far each constraint is outside its limits, given `self.values(x)`."""
        lower, upper = self.limits
        return np.maximum(np.maximum(lower - values[1:], values[1:] - upper), 0)

    @property
    def sources(self) -> list[Any]:
        return [self.objective, *(item.source for item in self.constraints)]


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and str(frame.f_globals.get("__package__")).startswith("jaxsqp.scipy"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def state(
    fun: Any, x0: Any, args: Any, jac: Any, bounds: Any, constraints: Any, eps: Any, relative_step: Any
) -> Statement:
    """Check the problem, and call each function once at the start."""
    x0 = _start(x0)
    lower, upper = _bounds(bounds, x0.size)
    x0 = np.clip(x0, lower, upper)
    sizes = Sizes(x0, lower, upper)
    scheme = jac if isinstance(jac, str) and jac in SCHEMES else None
    absolute = checked_step("eps", eps, x0.size)
    relative = checked_share("finite_diff_rel_step", relative_step, x0.size)

    def function(name: str, fun: Any, args: Any, jac: Any) -> Function:
        if not callable(fun):
            raise TypeError(f"{name} must be a function of x, not {type(fun).__name__}.")
        known = callable(jac) or (name == "fun" and jac is True) or (isinstance(jac, str) and jac in SCHEMES[1:])
        return Function(name, fun, args, jac if known else scheme, x0, Steps(lower, upper, sizes, absolute, relative))

    if constraints is None or isinstance(constraints, Mapping | NonlinearConstraint | LinearConstraint):
        constraints = [constraints] if constraints else []
    checked = [_constraint(index, item, x0.size, function) for index, item in enumerate(constraints)]
    for source, *limits in checked:
        if isinstance(source, Function):
            source.set_limits(*limits)
    objective = function("fun", fun, args if isinstance(args, tuple) else (args,), jac)
    if objective.size != 1:
        raise ValueError("The user-provided objective function must return a scalar value.")
    return Statement(x0, lower, upper, objective, checked, sizes)


def _start(given: Any) -> np.ndarray:
    x0 = np.atleast_1d(as_numbers(given))
    if x0.ndim != 1:
        raise ValueError("'x0' must only have one dimension.")
    if np.iscomplexobj(x0):
        raise TypeError("'x0' is complex. Make its real and imaginary parts separate real variables.")
    x0 = x0.astype(float)
    if not x0.size or not np.isfinite(x0).all():
        raise ValueError(f"'x0' must hold a finite number for each variable, but is {x0}.")
    return x0


def checked_step(name: str, given: Any, n: int) -> np.ndarray | None:
    if given is None:
        return None
    step = np.abs(np.asarray(given, float))
    if step.shape not in ((), (1,), (n,)) or not (np.isfinite(step) & (step > 0)).all():
        raise ValueError(f"{name} must be a positive step, or one for each variable, not {given!r}.")
    return np.broadcast_to(step, n)


def checked_share(name: str, given: Any, n: int) -> np.ndarray | None:
    """A relative step. As in SciPy a zero asks for the default, which for second order is the cube root of epsilon."""
    if given is None or not np.any(given):
        return None
    return checked_step(name, np.where(np.equal(given, 0), vicinity(DOUBLE), given), n)


def _bounds(bounds: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(bounds, Bounds):
        sides = [bounds.lb, bounds.ub]
    else:
        # Iterating over a pandas DataFrame gives its column names, not its rows.
        pairs = [] if bounds is None else list(np.asarray(bounds) if hasattr(bounds, "__array__") else bounds)
        if not all(hasattr(pair, "__len__") and len(pair) == 2 for pair in pairs):
            raise (ValueError if all(hasattr(pair, "__len__") for pair in pairs) else TypeError)(
                "bounds must be a Bounds, or one pair (lower, upper) for each variable."
            )
        sides = [[np.asarray(item).item() for item in side] for side in zip(*pairs or [(None, None)], strict=True)]
    try:
        lower, upper = (np.broadcast_to(np.asarray(side, float), n) for side in sides)
    except ValueError as error:
        raise ValueError("The number of bounds is not compatible with the length of `x0`.") from error
    # None has become NaN, which SLSQP too reads as no bound.
    lower, upper = np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)
    if not _is_nonempty(lower, upper):
        raise ValueError("An upper bound is less than the corresponding lower bound.")
    return lower, upper


def _is_nonempty(lower: np.ndarray, upper: np.ndarray) -> bool:
    return bool(((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all())


def _constraint(index: int, item: Any, n: int, function: Callable[..., Function]) -> Constraint:
    name = f"constraints[{index}]"
    if isinstance(item, LinearConstraint):
        if np.any(item.keep_feasible):
            warn("Constraint option `keep_feasible` is ignored by this method.", OptimizeWarning)
        rows, columns = item.A.shape
        if columns != n:
            raise ValueError(f"{name}.A has {columns} columns, but `x0` has {n} entries.")
        limits = _limits(name, item, rows)
        return Constraint((item.A if issparse(item.A) else np.atleast_2d(dense(item.A))).astype(float), *limits)
    if isinstance(item, NonlinearConstraint):
        unused = (item.finite_diff_jac_sparsity, item.finite_diff_rel_step)
        if any(option is not None for option in unused) or np.any(item.keep_feasible) or _has_hessian(item):
            warn(
                "Constraint options `finite_diff_jac_sparsity`, `finite_diff_rel_step`, `keep_feasible`, "
                "and `hess` are ignored by this method.",
                OptimizeWarning,
            )
        source = function(name, item.fun, (), item.jac)
        return Constraint(source, *_limits(name, item, source.size))
    if not isinstance(item, Mapping):
        raise TypeError("Constraints must be defined using a dictionary.")
    if "type" not in item:
        raise KeyError(f"Constraint {index} has no type defined.")
    if not isinstance(item["type"], str):
        raise TypeError("Constraint's type must be a string.")
    if item["type"].lower() not in ("eq", "ineq"):
        raise ValueError(f"Unknown constraint type '{item['type']}'.")
    if "fun" not in item:
        raise ValueError(f"Constraint {index} has no function defined.")
    if not np.iterable(args := item.get("args", ())):
        raise TypeError(f"{name}['args'] must be a sequence. Write one argument as ({args!r},).")
    source = function(name, item["fun"], tuple(args), item.get("jac"))
    return Constraint(
        source, np.zeros(source.size), np.full(source.size, 0 if item["type"].lower() == "eq" else np.inf)
    )


def _has_hessian(item: NonlinearConstraint) -> bool:
    return item.hess is not None and not isinstance(item.hess, BFGS)


def _limits(name: str, item: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    try:
        lower, upper = (np.broadcast_to(np.asarray(side, float), size) for side in (item.lb, item.ub))
    except ValueError as error:
        raise ValueError(
            f"`lb` and `ub` of {name} must be scalars or have one entry for each of its {size}."
        ) from error
    if not _is_nonempty(lower, upper):
        raise ValueError(f"`lb` and `ub` of {name} leave no room. Make lb ≤ ub, with -inf or inf for a free side.")
    if np.any((lower == -np.inf) & (upper == np.inf)):
        warn("At least one constraint is unbounded above and below. Such constraints are ignored.", OptimizeWarning)
    return lower, upper
