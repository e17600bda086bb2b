"""`explain`: what `minimize` would do with a problem, and why."""

import abc
import contextlib
import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsqp.api.least_squares import assemble_fit, least_squares
from jaxsqp.api.minimize import minimize
from jaxsqp.api.presolve import choose
from jaxsqp.api.restatement import describe_presolve
from jaxsqp.execution import layout
from jaxsqp.execution.sharding.devices import choose_devices
from jaxsqp.frontend.size import in_words
from jaxsqp.jaxpr.walk import equations
from jaxsqp.linalg.sparse import TooDense
from jaxsqp.methods import MatrixFree, Method
from jaxsqp.model.assembly import assemble
from jaxsqp.model.functions import Model
from jaxsqp.model.lifted import lifted_of
from jaxsqp.solver.choice import seeks_sparsity
from jaxsqp.solver.memory import memory_of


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
    derivatives: dict[str, str] = dataclasses.field(default_factory=dict, hash=False)
    presolve: tuple[str, ...] = ()
    new_variables: int = 0
    new_constraints: int = 0
    memory: int = 0

    def __repr__(self) -> str:
        n, m = self.variables, self.equalities + self.inequalities
        rows, columns = m + self.new_constraints + (self.residuals or 0), n + self.new_variables
        whose = "" if self.residuals is None else ", in the residuals" + " and the constraints" * (m > 0)
        lines = {
            "variables": f"{n:,}, in {self.dtype}",
            **({} if self.residuals is None else {"residuals": f"{self.residuals:,}"}),
            "equalities": f"{self.equalities:,}",
            "inequalities": f"{self.inequalities:,}",
            **({"presolve": f"\n{'':14}".join(self.presolve)} if self.presolve else {}),
            "Jacobian": f"at most {self.jacobian_nonzeros:,} nonzeros of {rows * columns:,}{whose}",
            "Hessian": f"at most {self.hessian_nonzeros:,} nonzeros of {columns**2:,}",
            **{f"∇ {name}": text for name, text in self.derivatives.items()},
            "method": f"{self.method!r}. {self.method_reason}",
            "memory": f"about {in_words(self.memory)}",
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
        residual, as well as those of the constraints. `derivatives` says how each function's sparse derivatives are
        computed, with an estimate for each way that was open. `presolve` has a sentence for each kink and each sum
        that is lifted, and for each kink that cannot be. The nonzeros are those of the lifted problem, with its
        `new_variables` and `new_constraints`. `memory` is the estimate in bytes that `max_memory` limits.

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
    statement = {name: given[name] for name in "eq ineq bounds constraints has_aux callback shared max_memory".split()}
    if solver is minimize:
        assembly = assemble(fun, x0, args, **statement, seeks_sparsity=seeks_sparsity(given["method"]))
    else:
        assembly = assemble_fit(fun, x0, args, given)
    stated, choice = assembly.model, choose(given["method"], given["presolve"], assembly)
    model, method = stated if choice.lifts is None else lifted_of(stated, choice.lifts).model, choice.method
    platform = choose_devices(None, jax.tree.leaves((x0, args))).platform
    chosen_layout, reason = layout.path_of(solve.params["body"], solve.params["layout"], platform)
    # Where products are tried first only for speed, the matrices of the method behind them are shown.
    is_trial = isinstance(method, MatrixFree) and method.max_products is not None and bool(choice.takeovers)
    on_matrices = choice.takeovers[0].method if is_trial else method
    jacobian, hessian = (model.m * model.n, model.n**2) if on_matrices.matrix_free else _nonzeros(model)
    residuals = None if model.staged.fit is None else model.staged.fit.residuals.outputs.size
    return Explanation(
        variables=stated.n,
        equalities=stated.rows.n_eq,
        inequalities=stated.m - stated.rows.n_eq,
        dtype=model.staged.dtype,
        jacobian_nonzeros=jacobian + _residual_nonzeros(model, on_matrices),
        hessian_nonzeros=hessian,
        method=method,
        layout=chosen_layout,
        reason=reason,
        method_reason=choice.reason,
        residuals=residuals,
        derivatives=_ways(model, on_matrices),
        presolve=describe_presolve(assembly, choice),
        new_variables=model.n - stated.n,
        new_constraints=model.m - stated.m,
        memory=max(memory_of(model, method), memory_of(model, on_matrices)),
    )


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


def _ways(model: Model, method: Method) -> dict[str, str]:
    """For each function whose derivatives are sparse, how they are computed and what each way would cost."""
    found = {}
    for function, _ in model.pieces:
        plan = model.plan[function]
        if method.needs_sparse or (method.takes_sparse and plan.keeps_elements):
            with contextlib.suppress(TooDense):
                found[function.name] = plan.describe()
    return found
