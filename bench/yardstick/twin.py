"""IPOPT on a JAX problem that is restated in CasADi, so that it has exact sparse derivatives and calls no Python."""

import operator
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi
import jax
import numpy as np
import scipy.sparse
from jax.extend import core

from bench.yardstick.case import Case

_ENTRYWISE = {
    **{
        name: getattr(casadi, name)
        for name in "exp log sqrt sin cos tan asin acos atan atan2 sinh cosh tanh sign".split()
    },
    **{name: getattr(operator, name) for name in "add sub mul neg pow lt le gt ge".split()},
    **{"div": operator.truediv, "abs": casadi.fabs, "max": casadi.fmax, "min": casadi.fmin, "square": lambda a: a**2},
    "convert_element_type": lambda a: a,
    "select_n": lambda test, no, yes: casadi.if_else(test, yes, no),
}
_INDEXED = ("gather", "dynamic_slice")
_MOVES = (
    *_INDEXED,
    *"reshape squeeze broadcast_in_dim transpose slice concatenate pad rev split stack unstack".split(),
)


class Answer(NamedTuple):
    """`seconds` are those of the CPU."""

    x: np.ndarray
    multipliers: np.ndarray
    success: bool
    iterations: int
    seconds: float


def _column(value: Any) -> Any:
    return value if isinstance(value, casadi.SX) else casadi.SX(casadi.DM(np.ravel(value).astype(float)))


def _numbered(shape: Sequence[int], first: int = 0) -> np.ndarray:
    return first + np.arange(np.prod(shape, dtype=int)).reshape(shape)


def _picked(value: Any, places: Any) -> Any:
    return _column(value)[np.ravel(places).tolist(), 0]


def _summed(values: Any, places: np.ndarray, size: int) -> Any:
    incidence = scipy.sparse.csc_matrix(
        (np.ones(places.size), (places.ravel(), np.arange(places.size))), (size, places.size)
    )
    return casadi.mtimes(casadi.DM(incidence), _column(values))


def _apply(equation: Any, values: list[Any]) -> list[Any]:
    name, params, out = equation.primitive.name, equation.params, equation.outvars[0].aval
    shapes = [atom.aval.shape for atom in equation.invars]
    if name == "jit":
        return _run(params["jaxpr"], values)
    if not any(isinstance(value, casadi.SX) for value in values):
        return jax.tree.leaves(equation.primitive.bind(*values, **params))
    if name in _MOVES:
        pool = list(map(_column, values[: 1 if name in _INDEXED else None]))
        numbers = map(_numbered, shapes[: len(pool)], np.cumsum([0, *(each.numel() for each in pool)]))
        moved = equation.primitive.bind(*numbers, *values[len(pool) :], **params)
        return [_picked(casadi.vcat(pool), places) for places in jax.tree.leaves(moved)]
    if name == "integer_pow":
        return [values[0] ** params["y"]]
    if name == "reduce_sum":
        places = np.broadcast_to(np.expand_dims(_numbered(out.shape), params["axes"]), shapes[0])
        return [_summed(values[0], places, out.size)]
    if name == "scatter-add" and out.ndim == 1:
        return [_column(values[0]) + _summed(values[2], np.asarray(values[1]), out.size)]
    if name == "dot_general" and len(shapes[1]) == 1:
        left = _column(values[0]).T if len(shapes[0]) == 1 else casadi.DM(np.asarray(values[0]))
        return [casadi.mtimes(left, _column(values[1]))]
    spread = (_picked(v, np.broadcast_to(_numbered(shape), out.shape)) for v, shape in zip(values, shapes, strict=True))
    return [_ENTRYWISE[name](*spread)]


def _run(closed: Any, arguments: list[Any]) -> list[Any]:
    jaxpr = closed.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(atom: Any) -> Any:
        return np.asarray(atom.val, atom.aval.dtype) if isinstance(atom, core.Literal) else known[atom]

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, _apply(equation, list(map(read, equation.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def ipopt(case: Case, seconds: float = 60.0) -> Callable[[np.ndarray], Answer]:
    """A function of the start. Building it is the peer's compilation."""
    x = casadi.SX.sym("x", case.x0.size)
    objective, eq, ineq = (
        casadi.densify(_column(_run(jax.make_jaxpr(function)(case.x0), [x])[0])) if function else casadi.SX(0, 1)
        for function in (case.f, case.eq, case.ineq)
    )
    own = {
        "print_level": 0,
        "sb": "yes",
        "tol": 1e-8,
        "max_iter": 1000,
        "max_cpu_time": seconds,
        "bound_relax_factor": 0.0,
    }
    options = {"ipopt": own, "print_time": False, "show_eval_warnings": False}
    solver = casadi.nlpsol("twin", "ipopt", {"x": x, "f": objective, "g": casadi.vertcat(eq, ineq)}, options)
    lower = np.r_[np.zeros(eq.numel()), np.full(ineq.numel(), -np.inf)]

    def solve(x0: np.ndarray) -> Answer:
        began = time.process_time()
        found = solver(x0=x0, lbx=case.lo, ubx=case.hi, lbg=lower, ubg=0)
        spent, stats = time.process_time() - began, solver.stats()
        return Answer(
            found["x"].full().ravel(), found["lam_g"].full().ravel(), stats["success"], stats["iter_count"], spent
        )

    return solve
