"""Checking the statement of a problem, and putting its parts together as one model."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsqp.arrays import snapshot
from jaxsqp.frontend.constraints import Constraint, LinearConstraint
from jaxsqp.frontend.matrix_inputs import as_rows, matrix_of
from jaxsqp.frontend.size import memory_limit
from jaxsqp.frontend.staging import Source, Staged, stage
from jaxsqp.frontend.trees import ARRAYS, Shapes, cached_on_device, lists_as_arrays, namespace
from jaxsqp.frontend.warn import warn
from jaxsqp.linalg.sparse import Pattern, Sparse
from jaxsqp.messages import Labels, label
from jaxsqp.model.blocks import Outlines, blocks_of
from jaxsqp.model.cache import model_of
from jaxsqp.model.functions import Model, Parameters
from jaxsqp.model.indices import with_known_indices
from jaxsqp.model.rows import kinds_of, leaves_room


class Assembly(NamedTuple):
    """A model and the values that go with it. `constraints` is the structure of that argument."""

    model: Model
    constraints: Any
    x0: list[Any]
    parameters: Parameters
    bounds: Any


def assemble(
    fun: Callable[..., Any],
    x0: Any,
    args: Any,
    eq: Callable[..., Any] | None,
    ineq: Callable[..., Any] | None,
    bounds: Any,
    constraints: Any,
    has_aux: bool,
    callback: Callable[..., Any] | None,
    shared: Callable[..., Any] | None = None,
    loss: str | None = None,
    seeks_sparsity: bool = True,
    max_memory: Any = None,
) -> Assembly:
    """Raise for every mistake that can be seen before the solve."""
    max_memory = memory_limit(max_memory)
    named, structure = _name_constraints(constraints)
    functions = [(name, function) for name, function in (("eq", eq), ("ineq", ineq)) if function is not None]
    functions += [(name, item.fn) for name, item in named if isinstance(item, Constraint)]
    x_leaves, x_tree = jax.tree.flatten(lists_as_arrays(x0))
    source = Source(fun, bool(has_aux), tuple(functions), callback, shared, loss)
    (staged, constants, dynamic), arg_leaves = stage(source, x_leaves, x_tree, args if type(args) is tuple else (args,))

    def arg_names() -> list[str]:
        paths = Shapes.of(args).paths("args")
        return [paths[place] for place in dynamic]

    def model_with(general: Outlines, kinds: bytes) -> Model:
        def of_functions(functions: Staged) -> Model:
            return model_of(functions, general, kinds, box is not None, max_memory)

        model = of_functions(staged)
        return with_known_indices(model, arg_leaves, of_functions, arg_names) if seeks_sparsity else model

    box, x_leaves = _bounds(bounds, staged), list(map(snapshot, x_leaves))
    if box is not None and not isinstance(x0, ARRAYS):
        _check_order(x0, bounds)
    if not named:
        parameters = Parameters(arg_leaves, constants, {}, None)
        return Assembly(model_with((), b""), structure, x_leaves, parameters, box)

    matrices = {name: _matrix(name, item.A, staged) for name, item in named if isinstance(item, LinearConstraint)}
    general = tuple((name, _outline(matrices.get(name))) for name, _ in named)
    blocks, limits, kinds = blocks_of(staged, general), [], []
    for (_, item), block in zip(named, blocks[len(blocks) - len(named) :], strict=True):
        names = f"{block.name}.lower", f"{block.name}.upper"
        lower, upper = _limits(block.shapes, item.lower, item.upper, staged.dtype, names, block.name)[:2]
        limits.append((lower, upper))
        kinds.append(kinds_of(lower, upper, same=item.lower is item.upper))
    model = model_with(general, b"".join(kinds))
    return Assembly(model, structure, x_leaves, Parameters(arg_leaves, constants, matrices, _stack(limits)), box)


def labels_of(*named: tuple[str, Shapes]) -> Labels:
    return tuple(pair for name, shapes in named for pair in zip(shapes.paths(name), shapes.leaves, strict=True))


def _is_constraint(node: Any) -> bool:
    return isinstance(node, Constraint | LinearConstraint)


_NO_CONSTRAINTS = jax.tree.structure(())


def _name_constraints(constraints: Any) -> tuple[list[tuple[str, Any]], Any]:
    if type(constraints) is tuple and not constraints:
        return [], _NO_CONSTRAINTS
    found, structure = jax.tree.flatten_with_path(constraints, is_leaf=_is_constraint)
    named = [("constraints" + jax.tree_util.keystr(path), item) for path, item in found]
    for name, item in named:
        if not _is_constraint(item):
            raise TypeError(
                f"{name} must be a jaxsqp.Constraint or a jaxsqp.LinearConstraint, not {type(item).__name__}. "
                "Pass a plain function as eq= or ineq=; for SciPy's forms use jaxsqp.scipy.minimize."
            )
    return named, structure


def _matrix(name: str, given: Any, staged: Staged) -> Any:
    matrix, n = matrix_of(f"{name}.A", given), staged.variables.size
    if len(matrix.shape) not in (1, 2) or matrix.shape[-1] != n:
        raise ValueError(
            f"{name}.A must have one column for each of the {n} variables, "
            f"but has shape {matrix.shape}. Give shape (rows, {n})."
        )
    return as_rows(matrix, staged.dtype)


def _outline(matrix: Any) -> Pattern | int | None:
    """What of a matrix is fixed when the problem is compiled."""
    return None if matrix is None else matrix.pattern if isinstance(matrix, Sparse) else len(matrix)


def _stack(pairs: list[tuple[Any, Any]]) -> Any:
    xp = namespace(pairs)
    return xp.array([xp.concatenate(side) for side in zip(*pairs, strict=True)])


def _limits(shapes: Shapes, lower: Any, upper: Any, dtype: Any, names: tuple[str, str], like: str) -> tuple[Any, ...]:
    """Flat lower and upper limits, checked if their values are known; and whether they may limit anything."""
    lower = shapes.spread(lower, -np.inf, dtype, names[0], like)
    upper = shapes.spread(upper, np.inf, dtype, names[1], like)
    if not (isinstance(lower, np.ndarray) and isinstance(upper, np.ndarray)):
        return lower, upper, True
    at, any_finite = _inspect(lower.tobytes(), upper.tobytes(), dtype)
    if at is not None:
        raise ValueError(
            f"{names[0]} and {names[1]} leave no room for {label(labels_of((like, shapes)), at)}: "
            f"the lower is {lower[at]:g} and the upper {upper[at]:g}. "
            "Make lower ≤ upper, with None, -inf or inf for a side that is free."
        )
    return lower, upper, any_finite


@functools.lru_cache(maxsize=32)
def _inspect(lower: bytes, upper: bytes, dtype: np.dtype) -> tuple[int | None, bool]:
    """The first entry whose limits cross, and whether any is finite. Uncached, this would slow a small solve."""
    sides = np.frombuffer(lower, dtype), np.frombuffer(upper, dtype)
    valid = leaves_room(*sides)
    return None if valid.all() else int(valid.argmin()), bool(np.isfinite(sides).any())


def _looks_like_pairs(bounds: Any, variables: Shapes) -> bool:
    """For two variables, SciPy's pairs have the shape of (lower, upper). These are its usual spellings."""
    if variables.leaves != ((2,),) or not all(type(side) is tuple and len(side) == 2 for side in bounds):
        return False
    first, second = bounds
    plain = not any(isinstance(value, ARRAYS) for value in (*first, *second))
    return type(bounds) is list or (plain and first == second and first[0] != first[1])


def _bounds(bounds: Any, staged: Staged) -> Any:
    """The bounds as two rows, or None if they are known to bound nothing."""
    if bounds is None:
        return None
    is_sequence = isinstance(bounds, tuple | list) or (isinstance(bounds, ARRAYS) and bounds.ndim)
    if not is_sequence or len(bounds) != 2 or _looks_like_pairs(bounds, staged.variables):
        raise ValueError(
            "bounds must be one pair (lower, upper), each None, a scalar, or shaped like x0. "
            "From SciPy's pairs, one for each variable, make it with tuple(zip(*pairs))."
        )
    names = "bounds[0] (lower)", "bounds[1] (upper)"
    lower, upper, limiting = _limits(staged.variables, bounds[0], bounds[1], staged.dtype, names, "x0")
    if isinstance(lower, np.ndarray) and isinstance(upper, np.ndarray):
        if lower.size == 2 and lower.tobytes() == upper.tobytes() and _may_be_pairs(bounds, lower):
            warn(
                f"bounds is read as (lower, upper), which fixes the variables at {lower.tolist()}. If you meant "
                "SciPy's pairs, one for each variable, pass tuple(zip(*pairs))."
            )
        return cached_on_device(lower, upper) if limiting else None
    return jnp.stack((lower, upper))


def _may_be_pairs(bounds: Any, first: np.ndarray) -> bool:
    """A tuple of two arrays is how a program fixes variables on purpose."""
    return first[0] < first[1] and not (type(bounds) is tuple and all(isinstance(side, ARRAYS) for side in bounds))


def _check_order(x0: Any, bounds: Any) -> None:
    """Entries are matched by position, where a user of pandas might expect them to be matched by label."""
    for name, side in zip(("bounds[0] (lower)", "bounds[1] (upper)"), bounds, strict=True):
        labelled = all(hasattr(getattr(each, "index", None), "equals") for each in (x0, side))
        if labelled and not side.index.equals(x0.index) and set(side.index) == set(x0.index):
            raise ValueError(f"{name} has the labels of x0 in another order. Use its .reindex(x0.index).")
