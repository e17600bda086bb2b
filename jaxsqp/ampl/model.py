"""The problem in an .nl file: its parts as arrays and one graph, and then as the arguments of `minimize`."""

import errno
import numbers
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxsqp
from jaxsqp.ampl.header import INTEGERS_LINE, Header, begin
from jaxsqp.ampl.names import Names
from jaxsqp.ampl.segments import NO_ENTRIES, Segments
from jaxsqp.importer import Graph, to_function

# Reading takes 25 to 80 bytes of memory for each byte, which at this size nears the 8 GiB that a solve may take.
MOST_BYTES = 2**27


class Model(NamedTuple):
    """A file's problem with one of its objectives. All multipliers have AMPL's sign.

    Attributes:
        graph: its outputs are `sign` times the objective, and then the constraints.
        objective: the objective's number, from 0; or None if there is none.
        sign: −1 if the objective is maximised, and otherwise 1.
        bounds: a row of the lower and the upper bound for each variable. `limits` has one for each constraint.
        duals: those of the constraints at the start. `bound_duals` has a column for each side.
    """

    header: Header
    names: Names
    graph: Graph
    objective: int | None
    sign: float
    x0: np.ndarray
    bounds: np.ndarray
    limits: np.ndarray
    duals: np.ndarray
    bound_duals: np.ndarray


def read(path: str | os.PathLike[str], *, objno: int | None = None) -> dict[str, Any]:
    """The problem in an AMPL .nl file, text or binary, as the arguments of `minimize`.

    Solve it with `jaxsqp.minimize(**read(path))`. That is in float32 unless you have enabled x64.

    Args:
        path: the file, with or without its `.nl`.
        objno: which objective to take, counted from 1 as in AMPL, or 0 for none. By default it is the first, if any.

    Returns:
        A dict of `fun`, which is negated if the file maximises it; `x0`; `bounds`; `constraints`, which is one
            `Constraint`, or `()` if there are none; and `warm_start` if the file has starting duals. The variables and
            the constraints are vectors in the file's order, which is that of its .col and .row files.

    Raises:
        FileNotFoundError: if there is no such file.
        ValueError: if the file is truncated or inconsistent, or holds what jaxsqp does not take. It names the line.
    """
    return arguments(load(path, objno))


def load(path: str | os.PathLike[str], objno: int | None = None, takes_integers: bool = False) -> Model:
    found = _find(path)
    if (size := found.stat().st_size) > MOST_BYTES:
        raise ValueError(f"{found} has {size:,} bytes, and jaxsqp reads at most {MOST_BYTES:,}.")
    header, text, body = begin(found, found.read_bytes())
    names, objective = Names(found, header), _objective(found, header, objno)
    if header.integers.any() and not takes_integers:
        count, first = int(header.integers.sum()), names.variable(int(header.integers.argmax()))
        which = (
            f"{first} and {count - 1:,} more are integer variables" if count > 1 else f"{first} is an integer variable"
        )
        raise text.error(f"{which}, and jaxsqp takes only continuous ones. Relax or fix them.", INTEGERS_LINE)
    segments = Segments(body, header, names)
    segments.read()
    if body is text:
        text.check_last_line()

    n, m = header.n_variables, header.n_constraints
    sign = -1.0 if objective in segments.maximised else 1.0
    if objective is None:
        outputs = [segments.nodes.constant(0.0)]
    else:
        part = segments.linear["G"].get(objective, NO_ENTRIES)
        outputs = [segments.with_linear_part(segments.roots["O"][objective], part, sign)]
    for row in range(m):
        outputs.append(segments.with_linear_part(segments.roots["C"][row], segments.linear["J"].get(row, NO_ENTRIES)))
    # IPOPT's names for these are the ones that modellers know.
    sides = [segments.suffixes.get(name, NO_ENTRIES).dense(n) for name in (b"ipopt_zL_in", b"ipopt_zU_in")]
    return Model(
        header=header,
        names=names,
        graph=segments.nodes.graph(outputs),
        objective=objective,
        sign=sign,
        x0=segments.starts.get("x", NO_ENTRIES).dense(n),
        bounds=segments.limits["b"],
        limits=segments.limits.get("r", np.zeros((0, 2))),
        duals=segments.starts.get("d", NO_ENTRIES).dense(m),
        bound_duals=np.nan_to_num(np.stack(sides, axis=1), posinf=0, neginf=0),
    )


def arguments(model: Model) -> dict[str, Any]:
    """Those of `minimize`."""
    graph = model.graph
    objective = to_function(graph._replace(outputs=graph.outputs[:1]))
    found = {"fun": lambda x: objective(x)[0], "x0": model.x0, "bounds": tuple(model.bounds.T), "constraints": ()}
    if model.limits.size:
        found["constraints"] = jaxsqp.Constraint(
            to_function(graph._replace(outputs=graph.outputs[1:])), *model.limits.T
        )
    if model.duals.any() or model.bound_duals.any():
        lower, upper = np.abs(model.bound_duals.T)
        constraints = -model.sign * model.duals if model.limits.size else None
        found["warm_start"] = jaxsqp.WarmStart(jaxsqp.Multipliers(constraints=constraints, lower=lower, upper=upper))
    return found


def duals_of(model: Model, multipliers: jaxsqp.Multipliers) -> tuple[np.ndarray, np.ndarray]:
    """Those of the constraints and of the bounds. In AMPL's sign, each is the slope of the optimum in its limit."""
    constraints = np.asarray(multipliers.constraints, float)
    bounds = np.stack([np.asarray(multipliers.lower), -np.asarray(multipliers.upper)], axis=1)
    return -model.sign * constraints, model.sign * bounds


def _find(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of an .nl file, as a string or a Path, not {type(path).__name__}.")
    given = os.fspath(path)
    candidates = [given] if given.lower().endswith(".nl") else [f"{given}.nl", given]
    for candidate in map(Path, candidates):
        if candidate.is_file():
            return candidate
    raise FileNotFoundError(errno.ENOENT, "There is no such file", candidates[0])


def _objective(path: Path, header: Header, objno: int | None) -> int | None:
    count = header.n_objectives
    if objno is None:
        objno = min(count, 1)
    if not isinstance(objno, numbers.Integral) or not 0 <= objno <= count:
        raise ValueError(
            f"objno is {objno!r}, but {path} has {count} objective{'s' * (count != 1)}. "
            "Give an integer that counts them from 1, or 0 for none."
        )
    return objno - 1 if objno else None
