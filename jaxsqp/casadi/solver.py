"""`nlpsol`: `minimize` behind the interface of CasADi's solvers."""

import contextlib
import time
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsqp
from jaxsqp.casadi import limits
from jaxsqp.casadi.arrays import Layout, as_array
from jaxsqp.casadi.options import Options, read_options
from jaxsqp.casadi.problem import Problem
from jaxsqp.casadi.stats import stats_of
from jaxsqp.jaxpr.types import under_trace
from jaxsqp.messages import suggest

# CasADi's inputs, in its order, with their defaults.
_DEFAULTS = dict(x0=0.0, p=0.0, lbx=-np.inf, ubx=np.inf, lbg=-np.inf, ubg=np.inf, lam_x0=0.0, lam_g0=0.0)
_OUTPUTS = ("x", "f", "g", "lam_x", "lam_g", "lam_p")


def nlpsol(name: str, *arguments: Any, **named: Any) -> "Solver":
    """A solver that is called like one from `casadi.nlpsol`, and also under `jit`, `vmap`, `grad` and `export`.

    Write `nlpsol(name, nlp, options)`, or as in CasADi `nlpsol(name, "ipopt", nlp, options)`. jaxsqp solves the
    problem whatever the plugin's name is. The options may be left out.

    Args:
        name: the solver's name.
        *arguments: `nlp` is a dict of SX or MX expressions, with the variables `"x"` and any of the parameters
            `"p"`, the objective `"f"` and the constraints `"g"`; or a `casadi.Function` from x and p to f and g.
            `options` is a dict of `minimize`'s options and CasADi's. Those that only tune another solver are ignored.
        **named: `nlp` or `options`, by name.

    Raises:
        NotImplementedError: for a part of the model that cannot be translated, and for `discrete` variables.

    Examples:
        >>> import casadi, jaxsqp.casadi
        >>> x = casadi.SX.sym("x", 2)
        >>> solver = jaxsqp.casadi.nlpsol("solver", {"x": x, "f": casadi.sumsqr(x), "g": x[0] + x[1]})
        >>> solution = solver(x0=0, lbg=1, ubg=1)
        >>> print(solution["x"], solution["lam_g"], solver.stats()["return_status"])
        [0.5, 0.5] -1 Solve_Succeeded
    """
    plugin, *rest = arguments if arguments and isinstance(arguments[0], str) else ("ipopt", *arguments)
    given = dict(zip(("nlp", "options"), rest, strict=False))
    is_valid = len(rest) <= 2 and not given.keys() & named.keys() and {"nlp"} <= {*given, *named} <= {"nlp", "options"}
    if not (isinstance(name, str) and is_valid):
        raise TypeError('Call nlpsol("name", nlp, options), or nlpsol("name", "ipopt", nlp, options).')
    given |= named
    options = read_options({} if given.get("options") is None else given["options"], plugin)
    return Solver(name, Problem(given["nlp"]), options)


class Solver:
    """What `nlpsol` returns."""

    def __init__(self, name: str, problem: Problem, options: Options) -> None:
        self._name, self._problem, self._options = name, problem, options
        x, p, g = problem.x, problem.p, problem.g
        self._layouts = {k: Layout(k, each) for k, each in zip(_DEFAULTS, (x, p, x, x, g, g, x, g), strict=True)}
        equality = False if options.equality is None else options.equality
        self._is_equality = Layout("The option 'equality'", g).nonzeros(as_array("equality", equality)) != 0
        self._last: tuple[jaxsqp.Result, float, float] | None = None

    def name(self) -> str:
        """The name that `nlpsol` was given."""
        return self._name

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        """Solve, for a dict of `x`, `f`, `g`, `lam_x`, `lam_g` and `lam_p`.

        The inputs are `x0`, `p`, `lbx`, `ubx`, `lbg`, `ubg`, `lam_x0` and `lam_g0`, with CasADi's defaults. Given all
        in that order, they give a tuple. The results are `casadi.DM`s. If any input is a JAX array, or under a
        transformation, they are JAX vectors and `f` is a scalar.
        """
        if arguments and (named or len(arguments) != len(_DEFAULTS)):
            raise TypeError(f"{self._name} takes its inputs by name, as in x0=..., or all {len(_DEFAULTS)} in order.")
        if arguments:
            return tuple(self(**dict(zip(_DEFAULTS, arguments, strict=True))).values())
        for unknown in named.keys() - _DEFAULTS.keys():
            raise TypeError(f"{self._name} has no input {unknown!r}. {suggest(unknown, _DEFAULTS)}")
        if under_trace() or any(isinstance(each, jax.Array) for each in named.values()):
            return self._for_jax(named)
        with contextlib.nullcontext() if jax.config.read("jax_enable_x64") else jax.enable_x64(True):
            return self._for_casadi(named)

    def call(self, arguments: Mapping[str, Any] | Sequence[Any]) -> Any:
        """The same with the inputs in a dict or a list."""
        return self(**arguments) if isinstance(arguments, Mapping) else list(self(*arguments))

    def stats(self) -> dict[str, Any]:
        """How the last call ended: `success`, `return_status`, `iter_count` and more, as CasADi names them.

        `status` and `message` are those of jaxsqp's `Result`. Under a transformation, call this inside your function,
        after the solve. It then has only the entries that are arrays.
        """
        if self._last is None:
            raise RuntimeError(f"{self._name} has no statistics until it has been called.")
        return stats_of(*self._last)

    def _for_casadi(self, given: dict[str, Any]) -> dict[str, Any]:
        vectors = self._vectors(given, np.dtype(float))
        found = *self._solve(vectors, False, np.asarray), vectors["p"]
        outputs = self._problem.outputs.call([each.tolist() for each in found])  # CasADi reads a list the fastest.
        if self._options.print_time:
            stats = self.stats()
            print(f"{self._name}: {stats['return_status']} after {stats['t_wall_total']:.3g} s, with any compilation")
        return dict(zip(_OUTPUTS, outputs, strict=True))

    def _for_jax(self, given: dict[str, Any]) -> dict[str, Any]:
        start = given.get("x0")
        dtype = jnp.promote_types(jnp.result_type(start if isinstance(start, jax.Array) else float, float), "float32")
        vectors = self._vectors(given, dtype)
        is_one_value = given.get("lbg") is given.get("ubg")
        x, f, lam_x, lam_g = self._solve(vectors, is_one_value, lambda array: array)
        g, lam_p = self._problem.values(x, vectors["p"]), self._problem.lam_p(x, vectors["p"], lam_g)
        return dict(zip(_OUTPUTS, (x, f, g, lam_x, lam_g, lam_p), strict=True))

    def _vectors(self, given: dict[str, Any], dtype: np.dtype) -> dict[str, Any]:
        """Every input's nonzeros. As in CasADi, an empty one is one that is left out."""
        vectors = {name: np.full(layout.size, _DEFAULTS[name], dtype) for name, layout in self._layouts.items()}
        with np.errstate(over="ignore"):  # In float32 a limit of 1e100 is rightly infinite.
            for name, value in given.items():
                if value is not None and (array := as_array(name, value)).size:
                    vectors[name] = self._layouts[name].nonzeros(array).astype(dtype)
        vectors["lbx"], vectors["ubx"] = limits.checked("x", vectors["lbx"], vectors["ubx"])
        vectors["lbg"], vectors["ubg"] = limits.checked("g", vectors["lbg"], vectors["ubg"])
        return vectors

    def _solve(self, vectors: dict[str, Any], has_equal_limits: bool, convert: Any) -> tuple[Any, ...]:
        """x, f, and the multipliers of x and g. `convert` makes the solver's arrays the kind that is wanted."""
        problem, n = self._problem, self._problem.x.nnz()
        x0, p, lbx, ubx, lbg, ubg, lam_x0, lam_g0 = vectors.values()
        rows = limits.rows_of(lbg, ubg, self._is_equality | has_equal_limits)
        objective, constraint = problem.with_slacks(rows.has_slack.tobytes())
        if rows.has_slack.any():
            values = problem.values(*jax.lax.stop_gradient((jnp.clip(x0, lbx, ubx), p)))
            slacks = jnp.where(jnp.isfinite(values), values, 0)
            pairs = (x0, slacks), (lbx, lbg), (ubx, ubg), (lam_x0, lam_g0)
            x0, lbx, ubx, lam_x0 = (jnp.concatenate([of_x, of_g[rows.has_slack]]) for of_x, of_g in pairs)

        # Zeros mean a cold start, so calls with and without multipliers share their code.
        upper = (abs(lam_x0) + lam_x0) / 2
        start = jaxsqp.Multipliers(constraints=lam_g0, lower=upper - lam_x0, upper=upper)
        began = time.perf_counter(), time.process_time()
        try:
            result = jaxsqp.minimize(
                objective,
                x0,
                (p, rows.shift),
                bounds=(lbx, ubx),
                constraints=jaxsqp.Constraint(constraint, rows.lower, rows.upper),
                warm_start=jaxsqp.WarmStart(start),
                throw=self._options.error_on_fail,
                **self._options.of_solve,
            )
        except jaxsqp.SolveError as error:
            self._note(error.result, *began)
            raise
        self._note(result, *began)
        _, _, lam_g, lower, upper = result.multipliers
        return convert(result.x)[:n], convert(result.fun), (convert(upper) - convert(lower))[:n], convert(lam_g)

    def _note(self, result: jaxsqp.Result, wall: float, processor: float) -> None:
        # After `grad` alone, this leaves values that `stats` can read.
        result = jax.lax.stop_gradient(result) if under_trace() else result
        self._last = result, time.perf_counter() - wall, time.process_time() - processor
