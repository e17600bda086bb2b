"""`solve`: the problem that a `casadi.Opti` holds."""

import collections
from collections.abc import Mapping, Sequence
from typing import Any

import casadi
import numpy as np

from jaxsqp.casadi.options import read_options
from jaxsqp.casadi.problem import Problem
from jaxsqp.casadi.solver import Solver
from jaxsqp.importer import pieces

# So many problems stay translated, so that a solve after `set_value` or `set_initial` does not read its own again.
KEPT_PROBLEMS = 8


def solve(opti: Any, options: Mapping[str, Any] | None = None) -> "Solution":
    """Solve a `casadi.Opti`, in place of `opti.solve()`, from its initial values and with its parameters' values.

    The `Opti` is not changed, and what `opti.solver` was given is not read.

    Args:
        opti: the problem.
        options: those of `nlpsol`. Here `error_on_fail` is True by default, as it is for `opti.solve()`. Set it to
            False to get the best point of a failed solve.

    Raises:
        SolveError: if the solve fails. It is a `RuntimeError`, whose message says why.

    Examples:
        >>> import casadi, jaxsqp.casadi
        >>> opti = casadi.Opti()
        >>> x = opti.variable()
        >>> opti.minimize((x - 2) ** 2)
        >>> limit = x <= 1
        >>> opti.subject_to(limit)
        >>> solution = jaxsqp.casadi.solve(opti)
        >>> print(f"{solution.value(x):.3f} {solution.value(opti.dual(limit)):.3f}")
        1.000 2.000
    """
    if not isinstance(opti, casadi.Opti):
        raise TypeError(f"opti must be a casadi.Opti, not {type(opti).__name__}. For a dict, use jaxsqp.casadi.nlpsol.")
    settings = read_options({} if options is None else options, "ipopt", error_on_fail=True)
    snapshot = opti.advanced  # This is a copy.
    model = _model_of(snapshot)
    for symbol in model.variables:
        if getattr(snapshot.get_meta(symbol), "domain", 0):
            raise NotImplementedError(
                f"{symbol} is an integer variable, which jaxsqp does not take. "
                "Leave out set_domain to solve the relaxed problem."
            )
    solver = Solver("opti", model.problem, settings)
    found = solver(**model.inputs(snapshot))
    values = model.assignments(found["x"].full().ravel(), found["lam_g"].full().ravel())
    return Solution(snapshot, values, solver)


class _Model:
    """All of an `Opti` that does not change with `set_value` and `set_initial`."""

    def __init__(self, opti: Any) -> None:
        baked = opti.baked_copy()
        # `_model_of` knows these by their addresses, so they must stay alive.
        self._expressions = baked.objective(), baked.constraints()
        for constraint in baked.constraints():
            if baked.get_meta_con(constraint).type == casadi.OPTI_PSD:
                raise NotImplementedError("opti has a matrix inequality, which jaxsqp does not take.")
        self.problem = Problem({"x": baked.x, "p": baked.p, "f": baked.f, "g": baked.g})
        self.variables, self._multipliers = (casadi.symvar(each) for each in (baked.x, baked.lam_g))
        self._given = casadi.vertcat(baked.x, baked.p, baked.lam_g)
        self._limits = casadi.Function("limits", [baked.p], [baked.lbg, baked.ubg])

    def inputs(self, opti: Any) -> dict[str, Any]:
        given = np.atleast_1d(opti.value(self._given, opti.initial()))
        x0, p, lam_g0 = pieces(given, [each.nnz() for each in (self.problem.x, self.problem.p, self.problem.g)])
        lbg, ubg = self._limits.call([casadi.DM(self.problem.p, p)])
        return dict(x0=x0, p=p, lbg=lbg, ubg=ubg, lam_g0=lam_g0)

    def assignments(self, x: np.ndarray, lam_g: np.ndarray) -> dict[int, tuple[Any, np.ndarray]]:
        """Each symbol and its value, by the symbol's address."""
        symbols = [*self.variables, *self._multipliers]
        values = pieces(np.append(x, lam_g), [symbol.nnz() for symbol in symbols])
        return {hash(symbol): (symbol, value) for symbol, value in zip(symbols, values, strict=True)}


_models = collections.OrderedDict[tuple[int, ...], _Model]()


def _model_of(opti: Any) -> _Model:
    constraints = opti.constraints()
    # Constraints that were cleared and added again have new multipliers.
    multipliers = [opti.get_meta_con(each).dual_canon for each in constraints[:1]]
    key = opti.instance_number(), *map(hash, [opti.objective(), *constraints, *multipliers])
    _models[key] = model = _models.pop(key, None) or _Model(opti)
    if len(_models) > KEPT_PROBLEMS:
        _models.popitem(last=False)
    return model


class Solution:
    """What `solve` returns. It is used like CasADi's `OptiSol`, and does not change when the `Opti` does."""

    def __init__(self, opti: Any, values: dict[int, tuple[Any, np.ndarray]], solver: Solver) -> None:
        self._opti, self._values, self._solver = opti, values, solver

    def value(self, expression: Any, values: Sequence[Any] = ()) -> Any:
        """The value of an expression of the variables, the parameters and `opti.dual`: a float or a NumPy array.

        Args:
            expression: an MX expression.
            values: equations such as `x == 2`, whose values replace those of the solution.
        """
        symbols = casadi.symvar(expression) if isinstance(expression, casadi.MX) else []
        given = {hash(each.dep(1)) for each in values}
        for symbol in (each for each in symbols if hash(each) not in self._values and hash(each) not in given):
            if self._opti.get_meta(symbol).type != casadi.OPTI_PAR:
                raise ValueError(f"{symbol} has no value, since it is in neither the objective nor a constraint.")
        return self._opti.value(expression, [*self._equations(symbols), *values])

    def value_variables(self) -> list[Any]:
        """An equation for the value of each variable. `opti.set_initial` takes this list."""
        symbols = (symbol for symbol, _ in self._values.values())
        return self._equations([each for each in symbols if self._opti.get_meta(each).type == casadi.OPTI_VAR])

    def value_parameters(self) -> list[Any]:
        """The same for the parameters, and for `opti.set_value`."""
        return self._opti.value_parameters()

    def stats(self) -> dict[str, Any]:
        """As `Solver.stats`."""
        return self._solver.stats()

    def _equations(self, symbols: Sequence[Any]) -> list[Any]:
        pairs = (self._values[hash(each)] for each in symbols if hash(each) in self._values)
        return [symbol == casadi.DM(symbol.sparsity(), value) for symbol, value in pairs]
