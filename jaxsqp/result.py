"""What a solve returns."""

import dataclasses
import enum
import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsqp.arrays import is_tensor, without_tensors
from jaxsqp.conflict import blocking_bound, describe_conflict
from jaxsqp.display import as_html, as_text
from jaxsqp.messages import (
    NO_CAUSE,
    NO_CERTIFICATE,
    Ending,
    Kinks,
    Labels,
    Names,
    describe,
    describe_no_errors,
    describe_nonfinite_fit,
    describe_unknown,
    has_steps,
)


class Status(enum.IntEnum):
    """Why a solve ended. Compare `result.status` with these, for one solve or a batch."""

    CONVERGED = 0
    """The KKT test passed at the returned point."""
    MAX_ITER = 1
    """The iterations ran out."""
    INFEASIBLE = 2
    """The constraints are violated, and no small move lessens the violation."""
    UNBOUNDED = 3
    """The objective seems to fall without limit, over points that are feasible or nearly so."""
    STALLED = 4
    """No step makes progress, though the KKT test does not pass."""
    NONFINITE = 5
    """A function or a derivative is NaN or infinite, and no shorter step avoids that."""
    INVALID_INPUT = 6
    """`x0` is not finite, or a traced input makes no sense, such as crossed bounds."""
    STOPPED = 7
    """The callback asked to stop."""
    MAX_TIME = 8
    """The time ran out."""
    INTERRUPTED = 9
    """Ctrl-C stopped the solve."""


# The status of a solve that has not ended. No result has it.
RUNNING = -1
# The place of the cause in `Result._last`.
CAUSE = 4
# The version of the format of a pickled `Result`. Versions 1 and 2 do not state theirs.
FORMAT = 3


class SolveError(RuntimeError):
    """A solve failed with `throw=True`. Its `result` attribute holds what it would have returned."""

    result: "Result"


class Multipliers(NamedTuple):
    """Lagrange multipliers of L = f + λ'h + μ'g + z_upper'(x − upper) + z_lower'(lower − x).

    Attributes:
        eq: λ, shaped like the output of `eq`.
        ineq: μ ≥ 0, shaped like the output of `ineq`.
        constraints: shaped like `constraints` and their outputs; positive at an upper limit and
            negative at a lower one.
        lower: z_lower ≥ 0, shaped like `x0`.
        upper: z_upper ≥ 0, shaped like `x0`.
    """

    eq: Any = None
    ineq: Any = None
    constraints: Any = None
    lower: Any = None
    upper: Any = None


class Residuals(NamedTuple):
    """How far a point is from the KKT conditions, in the user's units.

    Attributes:
        stationarity: ‖∇L‖∞.
        feasibility: the largest violation.
        complementarity: the largest product of a multiplier and the distance to its limit.
    """

    stationarity: Array
    feasibility: Array
    complementarity: Array


class Stats(NamedTuple):
    """The work that a solve did.

    Attributes:
        n_iter: steps taken.
        n_fun: evaluations of the objective and the constraints together.
        n_grad: points at which first derivatives were taken.
        n_hess: evaluations of second derivatives, with that of the objective for the scaling.
        n_qp: quadratic subproblems solved.
    """

    n_iter: Array
    n_fun: Array
    n_grad: Array
    n_hess: Array
    n_qp: Array


class RealTimeStats(NamedTuple):
    """The `stats` of a step of a `Controller` with `iterations`: the fields of `Stats`, and one more.

    Attributes:
        n_inner: iterations within the quadratic subproblems. Each is one factorisation.
    """

    n_iter: Array
    n_fun: Array
    n_grad: Array
    n_hess: Array
    n_qp: Array
    n_inner: Array


class History(NamedTuple):
    """The path of a solve, in arrays of `max_iter + 1` entries, whose floats are NaN past the end.

    Entry k is the iterate after k steps and the step taken from it.

    Attributes:
        x: the iterates, shaped like `x0`; `x[0]` is the start and `x[n_iter]` the last.
        fun: the objective.
        feasibility: the largest violation.
        stationarity: ‖∇L‖∞.
        step_size: the fraction of its full step that the method took.
        penalty: the method's penalty parameter, in the scaled problem.
        info: the method's own record, by name.
    """

    x: Any
    fun: Array
    feasibility: Array
    stationarity: Array
    step_size: Array
    penalty: Array
    info: dict[str, Array]


class Iterate(NamedTuple):
    """What a callback sees after each step.

    Attributes:
        x: the new point, shaped like `x0`.
        fun: its objective value.
        residuals: its KKT residuals.
        n_iter: the number of steps so far.
    """

    x: Any
    fun: Array
    residuals: Residuals
    n_iter: Array


class WarmStart(NamedTuple):
    """What one solve can hand to the next, besides its point. Zeros mean a cold start.

    Attributes:
        multipliers: estimates, any of which may be None. The nonzero ones give the first active set.
        hessian: a model of the Lagrangian's Hessian over the flattened variables, for quasi-Newton methods.
    """

    multipliers: Multipliers | None = None
    hessian: Array | None = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Result:
    """The outcome of a solve: a pytree of arrays, which passes through `jit` and `vmap` whole.

    Attributes:
        x: the solution, shaped like `x0`. After a failure, the best point seen.
        fun: the objective at `x`.
        aux: the objective's extra output at `x`, with `has_aux=True`.
        success: whether the KKT test passed at `x`.
        status: why the solve ended; compare it with `Status`.
        multipliers: the Lagrange multipliers. If the status is `INFEASIBLE`, the nonzero ones mark what conflicts.
        residuals: the KKT residuals at `x`.
        stats: the work done.
        history: the path, with `history=True`.
    """

    x: Any
    fun: Array
    aux: Any
    success: Array
    status: Array
    multipliers: Multipliers
    residuals: Residuals
    stats: Stats
    history: History | None
    _hessian: Array | None
    _worst: Array
    _labels: Labels = dataclasses.field(metadata={"static": True})
    # Each array that a call returns costs as much as a small solve, so what few users read is packed into one:
    # f and the residuals of the last iterate, the cause for the message, then x, z_upper − z_lower and the multipliers,
    # and last a flag for each value of `constraints`, which is 1 for an equality.
    _last: Array | None = None
    _kinks: Kinks = dataclasses.field(default=(), metadata={"static": True})

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_format": FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: value for name, value in state.items() if name != "_format"})
        # Version 1 has no last iterate, so its best one stands in.
        if "_last" not in state and _is_array(self.fun):
            scalars = [self.fun, *self.residuals, np.full(self.fun.shape, NO_CAUSE)]
            signed = jax.tree.map(np.subtract, self.multipliers.upper, self.multipliers.lower)
            parts = jax.tree.leaves((scalars, self.x, signed, self.multipliers[:3]))
            columns = [np.reshape(part, (*self.fun.shape, math.prod(part.shape[self.fun.ndim :]))) for part in parts]
            vars(self)["_last"] = np.concatenate(columns, axis=-1, dtype=self.fun.dtype)
        # Before version 3 the multipliers of an infeasible result are no certificate, and must not be read as one.
        if "_format" not in state and _is_array(self._last):
            packed, is_infeasible = np.array(self._last), np.asarray(self.status) == Status.INFEASIBLE
            packed[..., CAUSE] = np.where(is_infeasible, NO_CERTIFICATE, packed[..., CAUSE])
            vars(self)["_last"] = packed

    def __repr__(self) -> str:
        return as_text(without_tensors(self), Status)

    def _repr_html_(self) -> str:
        return as_html(without_tensors(self), Status)

    @property
    def warm_start(self) -> WarmStart:
        """The `warm_start` argument for a similar problem, or for going on from `last.x`."""
        return WarmStart(self._unpacked()[1], self._hessian)

    @property
    def last(self) -> Iterate:
        """The last iterate. It is `x` after a success. After a failure `x` is the best one, which may be earlier."""
        return self._unpacked()[0]._replace(n_iter=self.stats.n_iter)

    def _unpacked(self) -> tuple[Iterate, Multipliers]:
        # JAX also fills a `Result` with shapes, axes or anything.
        if not (_is_array(self._last) or is_tensor(self._last)):
            return Iterate(self.x, self.fun, self.residuals, self.stats.n_iter), self.multipliers
        leaves, tree = jax.tree.flatten(((self.fun, self.residuals, self.fun), self.x, self.x, self.multipliers[:3]))
        unpack = _unpack_jitted if isinstance(self._last, jax.Array) else _unpack
        return unpack(self._last, tree, tuple(np.shape(leaf) for leaf in leaves))

    @property
    def message(self) -> Any:
        """What happened and what to try: a string, or for a batch an array with one for each row."""
        return without_tensors(self)._messages()[()]

    def _messages(self) -> np.ndarray:
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError(
                "result.message is text, which does not exist under jit or vmap. "
                "Return the result and read its message outside, or use result.status."
            )
        causes = np.asarray(self._last)[..., CAUSE].astype(int) if _is_array(self._last) else NO_CAUSE
        columns = np.broadcast_arrays(self.status, self._worst, causes, self.stats.n_iter, *self.residuals[:2])
        names, texts = (
            Names(_labels(self.x, columns[0].ndim), self._labels, self._kinks),
            np.empty(columns[0].shape, object),
        )
        multipliers = functools.cache(lambda: jax.device_get(self.multipliers))
        last_multipliers = functools.cache(lambda: jax.device_get(self.warm_start.multipliers))
        for row in np.ndindex(texts.shape):
            status, worst, cause, n_iter, stationarity, violation = (column[row].item() for column in columns)
            is_real_time = isinstance(self.stats, RealTimeStats)
            ending = Ending(Status(status).name, worst, cause, n_iter, stationarity, violation, is_real_time)
            if status == Status.INFEASIBLE and cause != NO_CERTIFICATE and _is_array(self._last):
                ending = ending._replace(conflict=self._conflict(multipliers(), row))
            if status == Status.INFEASIBLE and has_steps(self._labels):
                ending = ending._replace(opposed=blocking_bound(last_multipliers(), row))
            texts[row] = describe(ending, names)
        return texts

    def _conflict(self, multipliers: Multipliers, row: tuple[int, ...]) -> str:
        packed = np.asarray(self._last)[row]
        count = sum(leaf[row].size for leaf in jax.tree.leaves(multipliers.constraints))
        return describe_conflict(multipliers, row, self._labels, packed[packed.size - count :] != 0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FitResult(Result):
    """The outcome of `least_squares`, whose `fun` is the cost, and of `minimize` with `covariance`.

    Its own fields are None unless `covariance` asks for them.

    Attributes:
        covariance: that of the flattened variables, in the order of `ravel_pytree`; or None with `"diagonal"`.
        standard_errors: the roots of its diagonal, shaped like `x0`. One is zero for a variable that the constraints
            fix, and infinite for one that the data do not determine. All are NaN after a failure, or at a saddle.
        degrees_of_freedom: the number of residuals, less that of the directions which the data determine. It is None
            for `minimize`, which has no residuals.
    """

    covariance: Array | None = None
    standard_errors: Any = None
    degrees_of_freedom: Array | None = None

    def _messages(self) -> np.ndarray:
        texts = super()._messages()
        is_likelihood = self.standard_errors is not None and self.degrees_of_freedom is None
        variables, status = _labels(self.x, texts.ndim), np.asarray(self.status)
        for row in map(tuple, np.argwhere((status == Status.NONFINITE) & (not is_likelihood))):
            texts[row] = describe_nonfinite_fit(texts[row])
        leaves = jax.tree.leaves(self.standard_errors)
        if not leaves or not all(map(_is_array, leaves)):
            return texts
        columns = [
            np.reshape(leaf, (*texts.shape, math.prod(leaf.shape[texts.ndim :]))) for leaf in map(np.asarray, leaves)
        ]
        errors = np.concatenate(columns, axis=-1)
        freedom = None if is_likelihood else np.asarray(self.degrees_of_freedom)
        for row in map(tuple, np.argwhere(~np.isfinite(errors).all(axis=-1))):
            if np.isnan(errors[row]).any():
                texts[row] += " " + describe_no_errors(status[row] == Status.CONVERGED, is_likelihood)
            else:
                texts[row] += " " + describe_unknown(variables, errors[row], None if freedom is None else freedom[row])
        return texts


def _labels(x: Any, batch_axes: int) -> Labels:
    paths = jax.tree.leaves_with_path(x)
    return tuple(("x" + jax.tree_util.keystr(path), np.shape(leaf)[batch_axes:]) for path, leaf in paths)


def _is_array(value: Any) -> bool:
    return isinstance(value, jax.Array | np.ndarray | np.generic)


def _unpack(packed: Any, tree: Any, shapes: tuple[tuple[int, ...], ...]) -> tuple[Iterate, Multipliers]:
    ends = list(itertools.accumulate(math.prod(shape[packed.ndim - 1 :]) for shape in shapes))
    parts = [packed[..., a:b].reshape(shape) for a, b, shape in zip([0, *ends], ends, shapes, strict=False)]
    (fun, residuals, _), x, signed, (eq, ineq, constraints) = jax.tree.unflatten(tree, parts)
    lower, upper = (jax.tree.map(lambda z, sign=sign: (abs(z) + sign * z) / 2, signed) for sign in (-1, 1))
    return Iterate(x, fun, residuals, None), Multipliers(eq, ineq, constraints, lower, upper)  # type: ignore[arg-type]


_unpack_jitted = jax.jit(_unpack, static_argnums=(1, 2))
