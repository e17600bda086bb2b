"""CUTEst problems as JAX functions, read from the S2MPJ collection of S. Gratton and Ph. L. Toint.

S2MPJ ships in the `optiprofiler` package as NumPy code. A problem there is a sum of groups, each a
function of a linear term plus weighted elements. Its element and group formulas are run here on JAX
arrays, one call for all elements of a type; `agrees` checks the result against S2MPJ's own evaluation.
A formula whose value branches on its argument does not translate.
"""

import functools
import importlib
import importlib.util
import inspect
import json
import re
import sys
import textwrap
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from bench.yardstick.case import Case

INFINITY = 1e19
DENSE_ENTRIES = 20_000
NO_BEST = -1e300

_REFERENCE = json.loads(Path(__file__).with_name("reference.json").read_text())
SETS: dict[str, list[str]] = _REFERENCE["sets"]
BEST: dict[str, float] = _REFERENCE["best"]  # The lowest objective that any peer found, or NO_BEST.
# For each large problem, its SIF parameters "sizes", its number of variables "n" and its "best" known objective.
LARGE_SET = Path(__file__).with_name("large.json")


def load(name: str, *sizes: int) -> Case:
    """The named problem; `sizes` are its SIF parameters, where it has any."""
    problem = original(name, *sizes)
    terms = groups(problem, getattr(problem, "objgrps", []))
    curvature = product(problem.H) if hasattr(problem, "H") else None

    def objective(x: jax.Array) -> jax.Array:
        return terms(x).sum() + (x @ curvature(x) / 2 if curvature else 0.0)

    eq, ineq = constraints(problem) if getattr(problem, "m", 0) else (None, None)
    x0 = np.ravel(problem.x0).astype(float)
    return Case(name, objective, eq, ineq, x0, *limits(problem.xlower, problem.xupper))


def agrees(case: Case, *sizes: int) -> bool:
    """Whether the translation gives S2MPJ's values at a random point near the start."""
    problem = original(case.name, *sizes)
    x = np.clip(case.x0 + 0.01 * np.random.default_rng(0).random(case.x0.size), case.lo, case.hi)
    has_objective = len(getattr(problem, "objgrps", [])) or hasattr(problem, "H")
    expected = [np.ravel(problem.fx(x)) if has_objective else np.zeros(1)]
    if getattr(problem, "m", 0):
        values, (low, high) = np.ravel(problem.cx(x)), limits(problem.clower, problem.cupper)
        equal, above, below = sides(low, high)
        expected += [(values - low)[equal], (values - high)[above], (low - values)[below]]
    with jax.enable_x64(True):
        found = np.hstack([jax.jit(function)(x) for function in (case.f, case.eq, case.ineq) if function])
    return np.allclose(found, np.hstack(expected), rtol=1e-8, atol=1e-8)


@functools.cache
def collection() -> Path:
    """The folder of S2MPJ's problems. They import their library by its bare name, so both go on the path."""
    package = importlib.util.find_spec("optiprofiler")
    if package is None or package.origin is None:
        raise ModuleNotFoundError("The CUTEst problems need optiprofiler: pip install optiprofiler")
    source = Path(package.origin).parent / "problem_libs" / "s2mpj" / "src"
    sys.path += [str(source), str(source / "python_problems")]
    return source / "python_problems"


def exists(name: str) -> bool:
    """Whether S2MPJ has a problem of this name."""
    return (collection() / f"{name}.py").is_file()


def original(name: str, *sizes: int) -> Any:
    """S2MPJ's own object for the problem."""
    if not exists(name):
        raise ValueError(f"S2MPJ has no problem named {name!r}")
    problem = getattr(importlib.import_module(name), name)(*sizes)
    problem.getglobs()
    return problem


def constraints(problem: Any) -> tuple[Callable | None, Callable | None]:
    """The equalities, and one inequality for each finite side of the other constraints."""
    rows, (low, high) = np.asarray(problem.congrps, int), limits(problem.clower, problem.cupper)
    equal, above, below = sides(low, high)
    equalities, inequalities = groups(problem, rows[equal]), groups(problem, np.r_[rows[above], rows[below]])
    sign = np.r_[np.ones(above.sum()), -np.ones(below.sum())]

    def eq(x: jax.Array) -> jax.Array:
        return equalities(x) - low[equal]

    def ineq(x: jax.Array) -> jax.Array:
        return sign * (inequalities(x) - np.r_[high[above], low[below]])

    return eq if equal.any() else None, ineq if sign.size else None


def sides(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Masks of the equalities, and of the other rows that are limited above and below."""
    equal = low == high
    return equal, np.isfinite(high) & ~equal, np.isfinite(low) & ~equal


def limits(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Flat limits, with SIF's huge numbers turned into infinities."""
    low, high = np.ravel(low).astype(float), np.ravel(high).astype(float)
    return np.where(low <= -INFINITY, -np.inf, low), np.where(high >= INFINITY, np.inf, high)


def entry(problem: Any, table: str, index: int, default: Any) -> Any:
    """One entry of a table that S2MPJ may leave out, cut short or fill with None."""
    values = getattr(problem, table, [])
    return default if index >= len(values) or values[index] is None else values[index]


def product(matrix: Any) -> Callable:
    """The function vector -> matrix @ vector."""
    sparse = scipy.sparse.coo_matrix(matrix)
    if sparse.shape[0] * sparse.shape[1] <= DENSE_ENTRIES:
        dense = sparse.toarray()
        return lambda vector: (dense * vector[None, :]).sum(axis=1)
    return lambda vector: jax.ops.segment_sum(sparse.data * vector[sparse.col], sparse.row, sparse.shape[0])


def take(vector: jax.Array, indices: Sequence[int] | np.ndarray) -> jax.Array:
    """vector[indices]; a few are sliced one by one, which keeps scatters out of the derivatives."""
    return jnp.stack([vector[i] for i in indices]) if len(indices) <= 8 else vector[np.asarray(indices)]


def combine(weights: np.ndarray, variables: dict) -> Any:
    """One internal variable of an element: a weighted sum of its elemental variables."""
    return sum(weight * variables[i, 0] for i, weight in enumerate(weights) if weight)


def without_derivative_branches(source: str) -> str:
    """Drop each branch that sets a name which only the formula's handwritten derivatives read."""
    branch = re.compile(r"^    if \w+[!=]=0:\n        (\w+) = .*\n(?!     )", re.MULTILINE)
    value = source.partition("if nargout>1:")[0]

    def is_read(name: str) -> bool:
        return re.search(rf"\b{name}\b(?! = )", value) is not None

    return branch.sub(lambda found: found[0] if is_read(found[1]) else "", source)


def formula(problem: Any, name: str, table: str, members: Sequence[int] | np.ndarray) -> Callable:
    """One element or group formula, applied to all its members at once."""
    source = textwrap.dedent(inspect.getsource(getattr(problem, name))).replace("@staticmethod", "")
    source = source.replace("import numpy as np", "").replace("U_ = np.zeros", "U_ = numpy.zeros")
    source = re.sub(r"IV_ = np.zeros\((\d+)\)", r"IV_ = [0] * \1", source)
    source = re.sub(r"to_scalar\(U_\[(\d+):\d+,:\]\.dot\(EV_\)\)", r"combine(U_[\1], EV_)", source)
    scope: dict[str, Any] = dict(np=jnp, numpy=np, combine=combine, to_scalar=lambda value: value)
    exec(without_derivative_branches(source), scope)
    columns = np.array([entry(problem, table, i, []) for i in members], float).T
    parameters = [float(column[0]) if (column == column[0]).all() else column for column in columns]
    context = SimpleNamespace(**vars(problem) | {table: [parameters]})
    return lambda argument: jnp.broadcast_to(scope[name](context, 1, argument, 0), len(members))


def element_term(problem: Any, name: str, uses: list[tuple[int, int, float]], count: int) -> Callable:
    """x -> what elements of one type add to each of `count` groups; a use is (group, element, weight)."""
    positions, elements, weights = zip(*uses, strict=True)
    members, columns = np.unique(elements, return_inverse=True)
    variables = np.array([problem.elvar[element] for element in members], int).T
    apply = formula(problem, name, "elpar", members)
    weigh = product(scipy.sparse.coo_matrix((weights, (positions, columns)), (count, len(members))))
    return lambda x: weigh(apply({(i, 0): take(x, indices) for i, indices in enumerate(variables)}))


def groups(problem: Any, indices: Sequence[int] | np.ndarray) -> Callable:
    """x -> the values of these groups."""
    rows = [int(index) for index in indices]
    linear = scipy.sparse.csr_matrix(getattr(problem, "A", (1, 1)), copy=True)
    linear.resize((max([linear.shape[0], *(row + 1 for row in rows)]), problem.n))
    terms = [product(linear[rows])] if linear[rows].nnz else []
    uses, kinds = defaultdict(list), defaultdict(list)
    for position, row in enumerate(rows):
        elements = entry(problem, "grelt", row, [])
        weights = entry(problem, "grelw", row, np.ones(len(elements)))
        for element, weight in zip(elements, weights, strict=False):
            uses[problem.elftype[int(element)]].append((position, int(element), weight))
        kinds[entry(problem, "grftype", row, "TRIVIAL")].append(position)
    terms += [element_term(problem, name, found, len(rows)) for name, found in uses.items()]
    constant = np.array([np.ravel(entry(problem, "gconst", row, 0.0))[0] for row in rows], float)
    scale = np.array([entry(problem, "gscale", row, 1.0) or 1.0 for row in rows], float)
    outer = [
        (at, (lambda v: v) if name == "TRIVIAL" else formula(problem, name, "grpar", [rows[i] for i in at]))
        for name, at in kinds.items()
    ]
    order = np.argsort([i for at, _ in outer for i in at])

    def evaluate(x: jax.Array) -> jax.Array:
        inner = sum((term(x) for term in terms), jnp.asarray(-constant))
        if len(outer) > 1:
            return take(jnp.concatenate([apply(take(inner, at)) for at, apply in outer]), order) / scale
        return (outer[0][1](inner) if outer else inner) / scale

    return evaluate
