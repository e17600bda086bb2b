"""The functions of a CasADi problem, in the forms that a solve needs."""

import contextlib
import functools
from collections.abc import Callable, Mapping
from typing import Any

import casadi
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.casadi.reader import read
from jaxsqp.importer import to_function
from jaxsqp.messages import suggest

_PARTS = ("x", "p", "f", "g")
# SX runs several times faster than MX, which matters beside a short solve. To expand this many nodes takes 0.1 s.
SMALL_GRAPH = 2**15


def _function_of(nlp: Any) -> Any:
    """The `casadi.Function` from x and p to f and g."""
    if isinstance(nlp, casadi.Function) and (nlp.n_in(), nlp.n_out()) == (2, 2):
        return nlp
    if not isinstance(nlp, Mapping):
        raise TypeError(
            f'nlp must be a dict such as {{"x": x, "f": f, "g": g}}, or a casadi.Function from x and p to f and g, '
            f"not {type(nlp).__name__}. For an Opti, use jaxsqp.casadi.solve."
        )
    for name in nlp.keys() - _PARTS:
        raise ValueError(f"nlp has no part {name!r}. {suggest(name, _PARTS)}")
    if "x" not in nlp:
        raise ValueError('nlp needs its variables, as nlp["x"].')
    try:
        function = casadi.Function("nlp", dict(nlp), _PARTS[:2], _PARTS[2:], {"allow_free": True})
    except (RuntimeError, NotImplementedError, TypeError) as error:
        raise ValueError(
            'nlp["x"] and nlp["p"] must be distinct symbols, and all parts of nlp must be SX or all MX. '
            "Join several with casadi.vertcat."
        ) from error
    if function.has_free():
        raise ValueError(
            f'nlp has the free symbols {", ".join(function.get_free())}. Add them to nlp["x"] or nlp["p"].'
        )
    return function


class Problem:
    """Vectors hold the nonzeros of x, p and g.

    Attributes:
        x, p, g: their patterns, of which that of g is dense.
        values: g, as a compiled JAX function of x and p.
        lam_p: the same for the multipliers of p, from x, p and those of g.
    """

    def __init__(self, nlp: Any) -> None:
        given = _function_of(nlp)
        if given.numel_out(0) > 1:
            raise ValueError(f'nlp["f"] must be a scalar, but has the shape {given.size_out(0)}. Add its entries up.')
        if not given.nnz_in(0):
            raise ValueError('The problem has no variables. Put some in nlp["x"], or in the objective of an Opti.')
        self.x, self.p = patterns = given.sparsity_in(0), given.sparsity_in(1)
        x, p = self._symbols = casadi.MX.sym("x", self.x.nnz()), casadi.MX.sym("p", self.p.nnz())
        f, g = given.call(list(map(casadi.sparsity_cast, self._symbols, patterns)))
        self._f, self._g = casadi.densify(f) if f.numel() else casadi.MX(0), casadi.densify(casadi.vec(g))
        self.g = casadi.Sparsity.dense(g.numel())

        graph = read(casadi.Function("nlp", [x, p], [self._f, self._g]))
        self._is_small = graph.size <= SMALL_GRAPH and not graph.callees
        self._objective = to_function(graph._replace(outputs=graph.outputs[:1]))
        self._constraints = to_function(graph._replace(outputs=graph.outputs[1:]))
        self.values, self.lam_p = jax.jit(self._constraints), jax.jit(self._lam_p)
        # `minimize` knows a function by its identity.
        self.with_slacks = functools.cache(self._with_slacks)

    def _lam_p(self, x: Array, p: Array, lam_g: Array) -> Array:
        """CasADi's sign is that of a multiplier of p = constant, which is minus the slope of the Lagrangian."""
        return -jax.grad(lambda p: self._objective(x, p)[0] + jnp.vdot(lam_g, self._constraints(x, p)))(p)

    def _with_slacks(self, has_slack: bytes) -> tuple[Callable[..., Array], Callable[..., Array]]:
        """The objective and the constraint of `limits.Rows`, as functions of x followed by the slacks."""
        n, rows = self.x.nnz(), np.flatnonzero(np.frombuffer(has_slack, bool))

        def objective(z: Array, p: Array, shift: Array | None) -> Array:
            return self._objective(z[:n], p)[0]

        def constraint(z: Array, p: Array, shift: Array | None) -> Array:
            values = self._constraints(z[:n], p)
            values = values if shift is None else values - shift
            return values.at[rows].add(-z[n:]) if rows.size else values

        return objective, constraint

    @functools.cached_property
    def outputs(self) -> Any:
        """From x, f, lam_x, lam_g and p to all that CasADi's solver returns, in its shapes.

        It is a `casadi.Function`, so that a plain call compiles nothing for g and lam_p.
        """
        (x, p), f = self._symbols, casadi.MX.sym("f")
        lam_x, lam_g = casadi.MX.sym("lam_x", x.nnz()), casadi.MX.sym("lam_g", self.g)
        lam_p = -casadi.gradient(self._f + casadi.dot(lam_g, self._g), p) if p.nnz() else p
        vectors = (x, self.x), (f, f.sparsity()), (self._g, self.g), (lam_x, self.x), (lam_g, self.g), (lam_p, self.p)
        outputs = [casadi.sparsity_cast(casadi.densify(vector), pattern) for vector, pattern in vectors]
        function = casadi.Function("outputs", [x, f, lam_x, lam_g, p], outputs)
        if self._is_small:
            with contextlib.suppress(RuntimeError):
                return function.expand()
        return function
