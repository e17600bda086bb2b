"""Pictures of solves. Each function draws on the axes given, or on new ones, and returns them.

It needs the extra `jaxsqp[plot]`.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxsqp import Constraint, LinearConstraint, MultistartResult, Result, control

try:
    from matplotlib import colormaps
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError("jaxsqp.plot needs matplotlib. Install it with: pip install matplotlib") from error

__all__ = ["basins", "convergence", "path", "trajectory"]

_QUANTITIES = ("stationarity", "feasibility", "fun", "step_size", "penalty")
_GRID = 300
_INK = "0.15"


def convergence(
    result: Result, quantities: str | Sequence[str] = _QUANTITIES[:2], *, label: str = "", ax: Axes | None = None
) -> Axes:
    """Draw quantities against the iteration, with one line for each solve of a batch.

    The scale is logarithmic unless `"fun"` is drawn, and a zero then falls below the picture.

    Args:
        result: of `minimize(..., history=True)`.
        quantities: names of `History`'s scalar fields, or keys of its `info`.
        label: names this solve in the legend, to compare several on the same axes.
        ax: where to draw.
    """
    history, ends = _history(result)
    names = [quantities] if isinstance(quantities, str) else list(quantities)
    known = {**history.info, **{name: getattr(history, name) for name in _QUANTITIES}}
    known = {name: values for name, values in known.items() if np.shape(values) == history.fun.shape}
    if not names or not set(names) <= set(known):
        raise ValueError(f"quantities must be among {', '.join(map(repr, known))}, not {quantities!r}.")
    ax = _axes(ax)
    for name in names:
        style: dict[str, Any] = {"label": ", ".join(filter(None, [label, name * (len(names) > 1 or not label)]))}
        style |= {"marker": "o", "markersize": 3} if ends.size == 1 else {"linewidth": 1, "alpha": _alpha(ends.size)}
        # The last iterate has no step.
        last = name in ("stationarity", "feasibility", "fun")
        for values, end in zip(np.asarray(known[name], float).reshape(ends.size, -1), ends, strict=True):
            (line,) = ax.plot(values[: end + last], **style)
            style |= {"label": None, "color": line.get_color()}
    if "fun" not in names and any((np.asarray(known[name], float) > 0).any() for name in names):
        ax.set_yscale("log")
    ax.set_xlabel("iteration")
    ax.set_ylabel(names[0] if len(names) == 1 else "")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.grid(alpha=0.3)
    for handle in ax.legend().get_lines():
        handle.set_alpha(1)
    return ax


def path(
    result: Result,
    fun: Callable[..., Any] | None = None,
    args: Any = (),
    *,
    eq: Callable[..., Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    limits: Sequence[tuple[float, float]] | None = None,
    label: str = "",
    ax: Axes | None = None,
) -> Axes:
    """Draw the iterates of a problem in two variables, over its contours and constraints.

    A path starts at a ring, and ends at a star if it succeeded or a cross if not. What the
    inequalities and bounds exclude is grey. To add a path to a picture, pass only `result` and `ax`.

    Args:
        result: of `minimize(..., history=True)`, for one solve or a batch.
        fun: the objective, as given to `minimize`.
        args: as given to `minimize`.
        eq: as given to `minimize`.
        ineq: as given to `minimize`.
        bounds: as given to `minimize`.
        constraints: as given to `minimize`.
        limits: the range of each variable to show. By default, a little more than the paths cover.
        label: names these paths in the legend, and gives them one colour.
        ax: where to draw.
    """
    history, ends = _history(result)
    finals = _flat(result.x, ends.size)
    if finals.shape[1] != 2:
        raise ValueError(f"path draws a problem in two variables, but result.x has {finals.shape[1]}.")
    padded = _flat(history.x, history.fun.size).reshape(ends.size, -1, 2)
    tracks = [track[: end + 1] for track, end in zip(padded, ends, strict=True)]
    ax, point = _axes(ax), jax.tree.map(lambda leaf: leaf[(0,) * np.ndim(result.fun)], result.x)
    if limits is not None or not ax.has_data() or fun is not None:
        ranges = _ranges(np.concatenate(tracks)) if limits is None else limits
        ax.set(xlim=ranges[0], ylim=ranges[1], **dict(zip(("xlabel", "ylabel"), _names(point), strict=True)))
    if any(part is not None for part in (fun, eq, ineq, bounds)) or constraints:
        _draw_problem(ax, point, fun, args if type(args) is tuple else (args,), eq, ineq, bounds, constraints)
    style: dict[str, Any] = {"marker": "o", "markersize": 3.5, "linewidth": 1.5, "label": label or None, "zorder": 3}
    for track, final, success in zip(tracks, finals, np.ravel(result.success), strict=True):
        colour = ax.plot(*track.T, **style)[0].get_color()
        style |= {"label": None, "color": colour} if label else {}
        ax.plot(*track[0], marker="o", markersize=7, color=colour, markerfacecolor="white", zorder=4)
        _mark(ax, final, "*" if success else "X", colour)
    if label:
        ax.legend()
    return ax


def basins(found: MultistartResult, variables: tuple[int, int] = (0, 1), *, ax: Axes | None = None) -> Axes:
    """Draw each start in the colour of the minimum that it led to, or grey if it failed. Stars are the minima.

    Args:
        found: the result of `multistart`.
        variables: which two entries of the flattened x to draw.
        ax: where to draw.
    """
    if not isinstance(found, MultistartResult):
        raise TypeError(f"found must be the result of jaxsqp.multistart, not {type(found).__name__}.")
    labels, names = found.labels, _names(found.best.x)
    if len(variables) != 2 or not all(-len(names) <= i < len(names) for i in variables):
        raise ValueError(f"variables must be two indices of the {len(names)} in x, not {variables!r}.")
    ax, chosen = _axes(ax), list(variables)
    starts = _flat(found.starts, labels.size)[:, chosen]
    # Dots just large enough to cover the axes when the starts lie on a grid.
    area = float(np.prod(ax.get_window_extent().size)) * (72 / ax.figure.dpi) ** 2
    dots: dict[str, Any] = {"s": min(30, 2.2 * area / labels.size), "linewidths": 0, "rasterized": labels.size > 1000}
    # The palette's grey is left for the failures.
    colours = np.delete(colormaps["tab10"](np.arange(10)), 7, axis=0)
    pale = np.vstack([(0.6 * colours + 0.4)[np.arange(found.counts.size) % len(colours)], [0.6, 0.6, 0.6, 1]])
    ax.scatter(starts[:, 0], starts[:, 1], c=pale[labels], **dots)
    minima = found.minima
    for index, point in enumerate(_flat(minima.x, found.counts.size)[:, chosen] if found.counts.size else ()):
        text = f"f = {float(minima.fun[index]):.4g} ({found.counts[index] / labels.size:.0%})"
        _mark(ax, point, "*", colours[index % len(colours)], text if index < len(colours) else None)
    if (labels < 0).any():
        ax.plot([], [], "o", color=pale[-1], label=f"failed ({np.mean(labels < 0):.1%})")
    ax.set(xlabel=names[chosen[0]], ylabel=names[chosen[1]])
    ax.margins(0.01)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax


def trajectory(
    plan: Result | dict[str, Any],
    problem: control.Problem | None = None,
    *,
    args: Any = None,
    dt: Any = 1,
    axes: Any = None,
) -> list[Axes]:
    """Draw states and controls against time, with one panel for each array in them, and return the panels.

    Args:
        plan: the result of a control problem, or a closed loop as a dict like that result's `x`.
        problem: gives the bounds, which are dotted.
        args: those of the solve. Without them, bounds that are functions are left out.
        dt: the time that a step takes, or one for each step.
        axes: where to draw, one for each panel.
    """
    series: Any = jax.device_get(plan.x if isinstance(plan, Result) else plan)
    if not isinstance(series, dict) or not {"state", "control"} <= series.keys() or np.ndim(getattr(plan, "fun", 0)):
        raise TypeError('plan must be the result of one control.Problem, or a dict with "state" and "control".')
    panels = []
    for key in ("state", "control"):
        limits = _limits_by_step(problem, key, series[key], args)
        for keys, leaf in jax.tree.leaves_with_path(series[key]):
            panels.append((key + jax.tree_util.keystr(keys), leaf, limits[..., : leaf[0].size]))
            limits = limits[..., leaf[0].size :]
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.subplots(len(panels), sharex=True, figsize=(8, 0.6 + 1.6 * len(panels)), layout="constrained")[1]
    if len(axes := list(np.ravel(axes))) != len(panels):
        raise ValueError(f"axes must hold {len(panels)} axes, one for each array of a state and a control.")
    for ax, (name, leaf, limits) in zip(axes, panels, strict=True):
        # A control holds until the next step.
        held = name.startswith("control")
        rows, limits = (np.concatenate([each, each[-1:]]) if held else each for each in (leaf, limits))
        times, drawstyle = _times(dt, len(rows)), "steps-post" if held else "default"
        for entry, index in enumerate(np.ndindex(leaf.shape[1:])):
            (line,) = ax.plot(times, rows[:, *index], drawstyle=drawstyle, label=str(list(index)))
            for limit in limits[..., entry].T:
                is_own = np.sum((limits == limit[:, None, None]).all(axis=0)) == 1
                _draw_limit(ax, times, limit, line.get_color() if is_own else _INK, drawstyle)
        ax.set_title(name, loc="left", fontsize="medium")
        if leaf[0].size > 1:
            ax.legend(loc="upper left", bbox_to_anchor=(1, 1), ncols=1 + leaf[0].size // 5, frameon=False)
    axes[-1].set_xlabel("step" if np.all(np.equal(dt, 1)) else "time")
    return axes


def _limits_by_step(problem: control.Problem | None, key: str, series: Any, args: Any) -> np.ndarray:
    """For each row of the states or the controls, their flat lower and upper bounds."""
    first, count = jax.tree.map(lambda leaf: leaf[0, ...], series), len(jax.tree.leaves(series)[0])
    pairs = [None] if problem is None else problem._bounds_by_step(f"{key}_bounds", count, args)
    rows = np.array([[_spread(side, first, free) for side, free in _sides(pair)] for pair in pairs])
    return np.broadcast_to(rows, (count, *rows.shape[1:]))


def _times(dt: Any, count: int) -> np.ndarray:
    if not np.ndim(dt):
        return float(dt) * np.arange(count)
    if np.ndim(dt) != 1 or len(dt) < count - 1:
        raise ValueError(f"dt must be one number, or one for each of the {count - 1} steps, not shape {np.shape(dt)}.")
    return np.append(0, np.cumsum(dt))[:count]


def _draw_limit(ax: Axes, times: np.ndarray, limit: np.ndarray, colour: Any, drawstyle: str) -> None:
    if np.isfinite(limit[0]) and (limit == limit[0]).all():
        ax.axhline(limit[0], color=colour, linestyle=":")
    elif np.isfinite(limit).any():  # A limit at a single step shows only by its marker.
        ax.plot(times, np.where(np.isfinite(limit), limit, np.nan), ":_", color=colour, drawstyle=drawstyle)


def _axes(given: Axes | None) -> Axes:
    if given is not None:
        return given
    from matplotlib import pyplot  # It chooses a display, which a caller with axes may not have.

    return pyplot.subplots(layout="constrained")[1]


def _history(result: Result) -> tuple[Any, np.ndarray]:
    """The history in NumPy arrays, and the last iteration of each solve."""
    if not isinstance(result, Result):
        raise TypeError(f"result must be a jaxsqp.Result, not {type(result).__name__}. From multistart, pass its runs.")
    if result.history is None:
        raise ValueError("result has no history. Solve with history=True.")
    return jax.device_get(result.history), np.ravel(result.stats.n_iter)


def _flat(points: Any, count: int) -> np.ndarray:
    return np.hstack([np.reshape(leaf, (count, -1)) for leaf in jax.tree.leaves(jax.device_get(points))])


def _names(point: Any) -> list[str]:
    return [
        f"x{jax.tree_util.keystr(keys)}{list(index) or ''}"
        for keys, leaf in jax.tree.leaves_with_path(point)
        for index in np.ndindex(np.shape(leaf))
    ]


def _alpha(count: int) -> float:
    return float(np.clip(2 / np.sqrt(count), 0.05, 0.8))


def _ranges(points: np.ndarray) -> list[tuple[float, float]]:
    points = np.where(np.isfinite(points), points, 0)
    low, high = points.min(axis=0), points.max(axis=0)
    spans = high - low
    margins = np.where(spans > 0, 0.2 * spans, 0.2 * spans.max() or np.maximum(1, np.abs(low)))
    return list(zip(low - margins, high + margins, strict=True))


def _mark(ax: Axes, point: np.ndarray, marker: str, colour: Any, label: str | None = None) -> None:
    size = 15 if marker == "*" else 9
    ax.plot(*point, marker, markersize=size, color=colour, markeredgecolor=_INK, label=label, zorder=5)


def _draw_problem(
    ax: Axes, point: Any, fun: Any, args: tuple[Any, ...], eq: Any, ineq: Any, bounds: Any, constraints: Any
) -> None:
    flat, unravel = ravel_pytree(point)
    grid = np.meshgrid(np.linspace(*ax.get_xlim(), _GRID), np.linspace(*ax.get_ylim(), _GRID))
    points = jnp.asarray(np.stack(grid, axis=-1).reshape(-1, 2), flat.dtype)
    box = [jnp.asarray(_spread(side, point, free), flat.dtype) for side, free in _sides(bounds)]

    def on_grid(function: Callable[..., Any]) -> Any:
        """The user's functions are not called outside the bounds, even for a picture."""
        return jax.device_get(jax.jit(jax.vmap(lambda x: function(unravel(jnp.clip(x, *box)), *args)))(points))

    if fun is not None:
        heights = np.ma.masked_invalid(np.reshape(jax.tree.leaves(on_grid(fun))[0], (_GRID, _GRID)))
        inside = ((points >= box[0][None]) & (points <= box[1][None])).all(axis=1).reshape(_GRID, _GRID)
        heights = np.ma.masked_where(~np.asarray(inside), heights)
        # Levels that enclose growing shares of the picture show a narrow valley as well as its walls.
        levels = np.unique(np.quantile(heights.compressed() if heights.count() else 0, np.linspace(0.06, 1, 16) ** 2))
        if len(levels) > 1:
            ax.contour(*grid, heights, levels, colors="#8fa9c4", linewidths=0.7, linestyles="solid")

    sets = [(np.asarray(points), *map(np.asarray, box))]
    stated = [Constraint(fn, low, 0.0) for fn, low in ((eq, 0.0), (ineq, None)) if fn is not None]
    for item in stated + jax.tree.leaves(constraints, is_leaf=lambda c: isinstance(c, Constraint | LinearConstraint)):
        if isinstance(item, LinearConstraint):
            values = np.asarray(points) @ np.atleast_2d(item.A.toarray() if hasattr(item.A, "toarray") else item.A).T
        else:
            values = on_grid(item.fn)
        like = jax.tree.map(lambda leaf: leaf[0], values)
        sides = (_spread(side, like, free) for side, free in _sides((item.lower, item.upper)))
        sets.append((_flat(values, len(points)), *sides))
    _draw_constraints(ax, grid, sets)


def _sides(pair: Any) -> Iterator[tuple[Any, float]]:
    return zip((None, None) if pair is None else pair, (-np.inf, np.inf), strict=True)


def _spread(limit: Any, like: Any, free: float) -> np.ndarray:
    """A limit, which may stand for a whole subtree, as one number for each entry of `like`."""

    def is_leaf(node: Any) -> bool:
        return node is None or (isinstance(like, np.ndarray | jax.Array) and isinstance(node, list | tuple))

    def fill(value: Any, part: Any) -> Any:
        entries = np.where(np.equal(value, np.array(None)), free, value).astype(float)
        return jax.tree.map(lambda leaf: np.broadcast_to(entries, np.shape(leaf)), part)

    return _flat(jax.tree.map(fill, jax.device_get(limit), like, is_leaf=is_leaf), 1)[0]


def _draw_constraints(ax: Axes, grid: Sequence[np.ndarray], sets: list[tuple[np.ndarray, ...]]) -> None:
    """`sets` holds values over the grid with their lower and upper limits."""
    worst = np.full(grid[0].shape, -np.inf)
    for values, lowers, uppers in sets:
        for column, lower, upper in zip(values.T, lowers, uppers, strict=True):
            surface = column.reshape(worst.shape)
            for limit in {lower, upper}:
                if (surface < limit).any() and (surface > limit).any():
                    width = 2 if lower == upper else 1
                    ax.contour(*grid, surface, [limit], colors=_INK, linewidths=width, linestyles="solid", zorder=2)
            if lower != upper:
                worst = np.fmax(worst, np.maximum(lower - surface, surface - upper))
    if (worst > 0).any():
        ax.contourf(*grid, np.clip(worst, -1e30, 1e30), [0, 2e30], colors="0.5", alpha=0.25, zorder=1)
