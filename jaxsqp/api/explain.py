"""`explain`: what `minimize` would do with a problem, and why."""

import abc
import contextlib
import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsqp.api.choice import choose_method
from jaxsqp.api.least_squares import assemble_fit, least_squares
from jaxsqp.api.minimize import minimize
from jaxsqp.execution import layout
from jaxsqp.execution.sharding.devices import choose_devices
from jaxsqp.jaxpr.walk import equations
from jaxsqp.linalg.sparse import TooDense
from jaxsqp.methods import Method
from jaxsqp.model.assembly import assemble
from jaxsqp.model.functions import Model


class Statement(abc.ABC):
    """A problem that is solved through `minimize`, as a `control.Problem` is. `explain` takes it in place of `fun`."""

    @abc.abstractmethod
    def _arguments_of_minimize(self, state: Any, args: Any, options: dict[str, Any]) -> dict[str, Any]:
        """All of them by name, for a solve with these arguments of its own."""


@dataclasses.dataclass(frozen=True)
class Explanation:
    """What `explain` returns."""

    variables: int
    equalities: int
    inequalities: int
    dtype: np.dtype
    jacobian_nonzeros: int
    hessian_nonzeros: int
    method: Method
    layout: str
    reason: str
    method_reason: str
    residuals: int | None

    def __repr__(self) -> str:
        n, m = self.variables, self.equalities + self.inequalities
        rows = m + (self.residuals or 0)
        whose = "" if self.residuals is None else ", in the residuals" + " and the constraints" * (m > 0)
        lines = {
            "variables": f"{n:,}, in {self.dtype}",
            **({} if self.residuals is None else {"residuals": f"{self.residuals:,}"}),
            "equalities": f"{self.equalities:,}",
            "inequalities": f"{self.inequalities:,}",
            "Jacobian": f"at most {self.jacobian_nonzeros:,} nonzeros of {rows * n:,}{whose}",
            "Hessian": f"at most {self.hessian_nonzeros:,} nonzeros of {n * n:,}",
            "method": f"{self.method!r}. {self.method_reason}",
            "layout": f'"{self.layout}". {self.reason}',
        }
        return "\n".join(f"{name:>12}  {text}" for name, text in lines.items())


def explain(
    fun: Callable[..., Any] | Statement,
    x0: Any,
    args: Any = (),
    *,
    solver: Callable[..., Any] = minimize,
    **options: Any,
) -> Explanation:
    """Say how `minimize` would treat this problem. It traces the functions, but compiles and solves nothing.

    Args:
        fun: as for `minimize`; or a `control.Problem`, whose `solve` the other arguments are then for.
        x0: as for `minimize`; or the first state of a control problem.
        args: as for `minimize`.
        solver: `minimize`; or `least_squares`, for which `fun` returns residuals.
        **options: those of the solver, which are checked in the same way.

    Returns:
        An object to print. Its `layout` is `"kernel"` for native code, `"xla"` or `"lockstep"`, and its `reason` says
        why. It also has `variables`, `residuals` (of a fit), `equalities`, `inequalities` (without bounds), `dtype`,
        `method`, `method_reason`, `jacobian_nonzeros` and `hessian_nonzeros`. A fit's Jacobian has a row for each
        residual, as well as those of the constraints.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxsqp
        >>> jaxsqp.explain(lambda x: x @ x, jnp.ones(4)).layout
        'kernel'
        >>> jaxsqp.explain(lambda x: jnp.linalg.eigvalsh(jnp.diag(x))[-1], jnp.ones(4)).reason
        'Native code cannot be made because of the operation eigh.'
    """
    if solver is not minimize and solver is not least_squares:
        raise TypeError(f"solver must be the function jaxsqp.minimize or jaxsqp.least_squares, not {solver!r}.")
    if isinstance(fun, Statement):
        if solver is not minimize:
            raise TypeError("A control.Problem is solved by minimize. Leave out solver.")
        return explain(**fun._arguments_of_minimize(x0, args, options))
    jaxpr = jax.make_jaxpr(lambda: solver(fun, x0, args, **options))()
    solve = next(equation for equation in equations(jaxpr) if equation.primitive is layout.solve_p)
    given = {name: each.default for name, each in inspect.signature(minimize).parameters.items()} | options
    statement = [given[name] for name in "eq ineq bounds constraints has_aux callback shared".split()]
    model = (assemble(fun, x0, args, *statement) if solver is minimize else assemble_fit(fun, x0, args, given)).model
    (method, why, _), n_eq = choose_method(given["method"], model), model.rows.n_eq
    platform = choose_devices(None, jax.tree.leaves((x0, args))).platform
    path = layout.path_of(solve.params["body"], solve.params["layout"], platform)
    jacobian, hessian = (model.m * model.n, model.n**2) if method.matrix_free else _nonzeros(model)
    nonzeros = jacobian + _residual_nonzeros(model, method), hessian
    residuals = None if model.staged.fit is None else model.staged.fit.residuals.outputs.size
    return Explanation(model.n, n_eq, model.m - n_eq, model.staged.dtype, *nonzeros, method, *path, why, residuals)


def _residual_nonzeros(model: Model, method: Method) -> int:
    """In the Jacobian of a fit's residuals."""
    if model.staged.fit is None:
        return 0
    residuals = model.staged.fit.residuals
    if not method.matrix_free:
        with contextlib.suppress(TooDense):
            return model.plan[residuals].patterns.jacobian.size
    return residuals.outputs.size * model.n


def _nonzeros(model: Model) -> tuple[int, int]:
    """In the Jacobian of the solver's rows, and in the Hessian of the Lagrangian."""
    try:
        structure = model.plan.structure
    except TooDense:
        return model.m * model.n, model.n**2
    parts = [model.plan[function].patterns.hessian for function, _ in model.pieces]
    if None in parts:
        return structure.jacobian.size, model.n**2
    diagonal = np.unique(np.concatenate([part.rows[part.rows == part.columns] for part in parts])).size
    return structure.jacobian.size, structure.hessian.size - model.n + diagonal
