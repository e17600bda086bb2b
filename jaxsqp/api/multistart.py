"""`multistart`: one problem from many starts, and the local minima that they find."""

import dataclasses
import functools
import textwrap
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.api.arguments import time_limit
from jaxsqp.api.batch import batch
from jaxsqp.api.minima import group, spread_of
from jaxsqp.api.minimize import check_solver, minimize
from jaxsqp.api.sample import Sample, draw
from jaxsqp.api.throw import raise_on_failure
from jaxsqp.arrays import is_tensor, snapshot, without_tensors
from jaxsqp.display import WIDTH, count_statuses
from jaxsqp.frontend.trees import lists_as_arrays, namespace
from jaxsqp.jaxpr.types import is_traced
from jaxsqp.result import Result, Status

# A printed result lists no more minima than this.
MOST_MINIMA = 8


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class MultistartResult:
    """The outcome of `multistart`. It is a pytree; `minima`, `counts` and `message` are read outside a trace.

    Attributes:
        best: the successful run with the lowest objective; if there is none, the least infeasible run.
        runs: every run, as one `Result` with a leading axis.
        starts: where each run began.
    """

    best: Result
    runs: Result
    starts: Any
    _separation: Array

    def __repr__(self) -> str:
        try:
            title, lines = f"MultistartResult: {self.message}", self._table()
        except (TypeError, ValueError, AttributeError, IndexError):
            # JAX also fills a pytree with tracers, shapes, axes or a batch of searches, none of which has minima.
            title, lines = "MultistartResult", []
        body = textwrap.indent("\n".join([*lines, f"best: {self.best!r}"]), "  ")
        return f"{textwrap.fill(title, WIDTH, subsequent_indent='  ')}\n{body}"

    def _table(self) -> list[str]:
        best_runs, counts = self._groups[0][:MOST_MINIMA], self.counts
        runs = without_tensors(self.runs)
        fun, points = np.asarray(runs.fun), _flattened(runs.x)
        lines = [f"{'minimum':>7}  {'fun':>16}  {'runs':>7}  x"] if best_runs.size else []
        for index, run in enumerate(best_runs):
            x = ", ".join([f"{value:.6g}" for value in points[run, :4]] + ["..."] * (points.shape[1] > 4))
            lines.append(f"{index:>7}  {fun[run]:>16.10g}  {counts[index]:>7,}  {x}")
        if counts.size > MOST_MINIMA:
            lines.append(f"and {counts.size - MOST_MINIMA:,} more, in `minima`")
        return lines

    @property
    def success(self) -> Array:
        """Whether any run succeeded."""
        return self.best.success

    @property
    def minima(self) -> Result:
        """For each distinct local minimum its best run, the lowest first."""
        best_runs = self._groups[0]
        if is_tensor(self.runs.fun):
            return jax.tree.map(lambda leaf: leaf[best_runs], self.runs)
        return jax.device_put(jax.tree.map(lambda leaf: np.asarray(leaf)[best_runs], self.runs))

    @property
    def counts(self) -> np.ndarray:
        """How many runs ended at each of `minima`."""
        best_runs, labels = self._groups
        return np.bincount(labels[labels >= 0], minlength=len(best_runs))

    @property
    def labels(self) -> np.ndarray:
        """For each run, which of `minima` it found, or -1 if it failed."""
        return self._groups[1]

    @property
    def message(self) -> str:
        """How many runs succeeded and what they found, or why none did."""
        counts, total = self.counts, len(self.labels)
        if counts.size:
            found = "1 local minimum" if counts.size == 1 else f"{counts.size:,} distinct local minima"
            best = f"The best, with objective {self.best.fun.item():.6g}, was found by {counts[0]:,}."
            return f"{counts.sum():,} of {total:,} runs succeeded, and found {found}. {best}"
        tally = count_statuses(np.asarray(without_tensors(self.runs.status)), Status)
        return f"No run succeeded ({tally}), so `best` is the least infeasible. {self.best.message}"

    @functools.cached_property
    def _groups(self) -> tuple[np.ndarray, np.ndarray]:
        if is_traced(self.runs.fun) or self.runs.fun.ndim != 1:
            raise TypeError(
                "The number of minima is not known under jit or vmap. Return the result and read them outside; "
                "after vmap, first take one entry with jax.tree.map(lambda leaf: leaf[i], result)."
            )
        found = without_tensors(self)
        fun, success = np.asarray(found.runs.fun), np.asarray(found.runs.success)
        starts, ends = _flattened(found.starts), _flattened(found.runs.x)
        return group(ends, fun, success, spread_of(starts, ends[success]), float(found._separation))


def multistart(
    fun: Callable[..., Any],
    starts: Any,
    args: Any = (),
    *,
    solver: Callable[..., Result] = minimize,
    separation: float = 1e-3,
    chunk_size: int | None = None,
    devices: Any = None,
    progress: bool = False,
    failed_derivative: str = "zero",
    throw: bool = False,
    **options: Any,
) -> MultistartResult:
    """Run `minimize` from every start, by way of `batch`, and gather the local minima.

    Args:
        fun: the objective, called as `fun(x, *args)`.
        starts: a `Sample`; a list of points; or a point's pytree with a leading axis on every leaf.
        args: as for `minimize`, the same for every run.
        solver: `minimize`; or `least_squares`, for which `fun` returns residuals.
        separation: two solutions are the same minimum if no variable differs by more than this share
            of its size, or by ten times as much when their objectives agree closely. The size is
            max(1, |x|), or the range that the variable covers over all starts and solutions if that is less.
        chunk_size: as for `batch`.
        devices: as for `batch`.
        progress: as for `batch`.
        failed_derivative: as for `minimize`, but `"zero"` by default, because in reverse mode one failed
            run's NaN would reach the gradient of `best`.
        throw: whether to raise `SolveError` when no run succeeds.
        **options: any other option of the solver, such as `eq`, `ineq`, `bounds` and `shared`. A `max_time` is that
            of each run.

    Returns:
        A `MultistartResult`. Nothing guarantees that its best minimum is the global one.

    Examples:
        >>> import jaxsqp
        >>> found = jaxsqp.multistart(lambda x: (x**2 - 1) ** 2 + x / 10, [-2.0, -1.5, 2.0])
        >>> print([f"{x:.2f}" for x in found.minima.x], found.counts)
        ['-1.01', '0.99'] [2 1]
    """
    if not (isinstance(separation, int | float | np.floating) and 0 <= separation < np.inf):
        raise ValueError(f"separation must be a finite number that is not negative, such as 1e-3, not {separation!r}.")
    check_solver(solver)
    points = draw(starts, options.get("bounds")) if isinstance(starts, Sample) else _stacked(starts)

    # As an argument of the batch, a new limit compiles nothing.
    max_time = time_limit(options.pop("max_time", None), jax.dtypes.canonicalize_dtype(float))
    limits = {} if max_time is None else {"max_time": max_time}

    def solve(x0: Any, args: Any, limits: dict[str, Any]) -> Result:
        return solver(fun, x0, args, failed_derivative=failed_derivative, **limits, **options)

    solve_all = batch(solve, (0, None, None), chunk_size=chunk_size, devices=devices, progress=progress)
    try:
        runs = solve_all(points, args, limits)
    except Exception as error:
        if not isinstance(starts, Sample) and _is_one_point(lambda x0: solve(x0, args, limits), points):
            shapes = ", ".join(str(np.shape(leaf)) for leaf in jax.tree.leaves(points))
            raise ValueError(
                f"starts, of shape {shapes}, is one point of this problem, but its first axis must run over the "
                "starts. Pass a list of points, such as [x0], or jaxsqp.Sample(key, count, like=x0)."
            ) from error
        raise
    best = _best(runs)
    return MultistartResult(raise_on_failure(best) if throw else best, runs, points, jnp.asarray(separation, float))


def _is_one_point(solve: Callable[[Any], Result], points: Any) -> bool:
    """Whether the problem takes the whole of `points` as its x0, and not one row of it."""

    def takes(x0: Any) -> bool:
        try:
            jax.eval_shape(solve, x0)
        except Exception:
            return False
        return True

    return not takes(jax.tree.map(lambda leaf: leaf[0], points)) and takes(points)


def _flattened(points: Any) -> np.ndarray:
    """One row for each run."""
    return np.hstack([np.asarray(leaf).reshape(len(leaf), -1) for leaf in jax.tree.leaves(points)])


def _stacked(starts: Any) -> Any:
    """The starts with a leading axis on every leaf, checked."""
    starts = jax.tree.map(snapshot, lists_as_arrays(starts))
    if type(starts) is list:
        kinds = {(jax.tree.structure(point), *map(np.shape, jax.tree.leaves(point))) for point in starts}
        if len(kinds) > 1:
            raise ValueError("starts is a list, so each entry is one point, but they differ in structure or shape.")
        xp = namespace(starts)
        starts = jax.tree.map(lambda *leaves: xp.stack(leaves), *starts)
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(starts)]
    if not shapes or () in shapes or len({shape[0] for shape in shapes}) > 1:
        raise ValueError(
            f"starts must have one row for each start on every leaf, but its leaves have shapes {shapes}. "
            "Stack the points, pass a list of them, such as [x0], or use jaxsqp.Sample(key, count, like=x0)."
        )
    if shapes[0][0] == 0:
        raise ValueError("starts is empty. Give at least one point.")
    return starts


@jax.jit
def _best(runs: Result) -> Result:
    """Success first, then a finite answer, then the violation of a failed run, then the objective."""
    fun, violation = jax.lax.stop_gradient((runs.fun, runs.residuals.feasibility))
    finite = jnp.isfinite(fun) & jnp.isfinite(violation)
    chosen = jnp.where(runs.success.any(), runs.success, finite | ~finite.any())
    for measure in (jnp.where(runs.success, 0, violation), fun):
        measure = jnp.where(chosen & ~jnp.isnan(measure), measure, jnp.inf)
        chosen &= measure == measure.min()
    return jax.tree.map(lambda leaf: leaf[chosen.argmax()], runs)
