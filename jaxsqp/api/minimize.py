"""`minimize`, and `cold_start`, which makes its first warm start."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsqp import compiling
from jaxsqp.api.arguments import covariance_wanted, flat_scale, flat_warm_start, options_of, scalar, time_limit
from jaxsqp.api.compiled import solve
from jaxsqp.api.presolve import choose
from jaxsqp.api.throw import raise_on_failure
from jaxsqp.messages import suggest
from jaxsqp.methods import Method
from jaxsqp.model.assembly import Assembly, assemble
from jaxsqp.model.scaling import Scale
from jaxsqp.result import Iterate, Result, WarmStart
from jaxsqp.solver.choice import seeks_sparsity
from jaxsqp.solver.solve import Options


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    eq: Callable[..., Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    shared: Callable[..., Any] | None = None,
    method: str | Method = "auto",
    tol: Any = None,
    feasibility_tol: Any = None,
    max_iter: int | None = None,
    max_time: Any = None,
    max_memory: float | None = None,
    warm_start: WarmStart | None = None,
    scale: str | Scale | None = "auto",
    presolve: bool = True,
    covariance: bool | str = False,
    failed_derivative: str = "nan",
    layout: str = "auto",
    callback: Callable[[Iterate], Any] | None = None,
    has_aux: bool = False,
    history: bool = False,
    verbose: bool = False,
    throw: bool = False,
    **unknown: Any,
) -> Result:
    """Find a local minimum of `fun` subject to eq = 0, ineq ≤ 0, `constraints` and `bounds`.

    It compiles itself once for each problem and shapes, and works inside `jit`, `vmap`, `scan` and
    `grad`. The functions are never called outside the bounds.

    Args:
        fun: the objective, called as `fun(x, *args)`.
        x0: the start, any pytree. A list of numbers is read as an array. The solve runs in its dtype.
        args: a tuple of further arguments for every function. Anything else is one argument.
        eq: returns a scalar, an array or a pytree of values that must be zero.
        ineq: returns values that must be at most zero.
        bounds: `(lower, upper)`, each None, a scalar, or a pytree like `x0`. Entries may be infinite.
        constraints: a `Constraint` or `LinearConstraint`, or a tuple, list or dict of them.
        shared: a simulation that several functions need, called as `shared(x, *args)` once for each point.
            `fun` and every constraint function are then called as `fn(x, state, *args)`, with what it returned.
        method: a method's name, or its object with options. `"auto"` is the interior-point method for a large
            sparse problem, `MatrixFree` for a large dense one with few constraints, and otherwise SQP. `explain` shows
            the choice.
        tol: the limit on ‖∇L‖∞ and complementarity, relative to max(1, ‖∇f‖∞). The default is 1e-8
            in float64 and 1e-4 in float32.
        feasibility_tol: the limit on any violation. The default is 1e-8 in float64 and 1e-5 in
            float32, or `tol` if that is smaller.
        max_iter: the most iterations, a Python integer; 1000 by default.
        max_time: the most seconds, compilation apart. It is checked after each iteration, and the solve then ends
            with `Status.MAX_TIME` and its best point. It may be traced. In a batch each row has it to itself.
        max_memory: the most bytes that the solve may need, by an estimate; 8 GiB by default. A larger problem is
            refused before the memory is taken, unless `"auto"` can give it to `MatrixFree`. It is a Python number.
        warm_start: `result.warm_start` of a similar solve. `x0` still sets the point.
        scale: `"auto"`, None for no scaling, or a `Scale` of typical sizes.
        presolve: whether to restate `abs`, `max`, norms and long sums with new variables and smooth constraints,
            which the result does not show. False solves the problem as it is written, as the papers' methods always do.
        covariance: True to estimate the covariance and the standard errors of x, for a `fun` that is a negative
            log-likelihood; or `"diagonal"` for the standard errors alone, at any size. The result is a `FitResult`.
        failed_derivative: whether a failed solve has `"nan"` or `"zero"` derivatives.
        layout: `"auto"`, `"kernel"` (native code), `"xla"` or `"lockstep"`: how the solve runs on a CPU.
        callback: is called with an `Iterate` after each step, and may return True to stop. It is traced.
        has_aux: whether `fun` returns a pair `(value, aux)`.
        history: whether to record the path in `result.history`.
        verbose: whether to print the iterations, or for a batch a summary; and the stages of a compilation.
        throw: whether to raise `SolveError` when the solve fails.
        **unknown: refused, with the nearest known name.

    Returns:
        A `Result`. Its `success` is True only if the KKT test passed at its `x`.

    Raises:
        KeyboardInterrupt: at Ctrl-C, which stops the solve. Outside a transformation, and once the solve has begun,
            its attribute `result` is the `Result`, with the best point so far.

    Examples:
        >>> import jaxsqp
        >>> result = jaxsqp.minimize(lambda x: x @ x, [2.0, 3.0], eq=lambda x: x[0] + x[1] - 1)
        >>> print(result.success, f"{result.fun:.3f}", f"{result.multipliers.eq:.3f}")
        True 0.500 -1.000
    """
    for name in unknown:
        known = list(inspect.signature(minimize).parameters)[2:-1]
        scipy = "Autodiff supplies derivatives; for SciPy's arguments use jaxsqp.scipy.minimize. "
        hint = scipy if name in ("jac", "hess", "hessp", "options") else ""
        raise TypeError(f"minimize has no option {name!r}. {hint}{suggest(name, known)}")
    covariance = covariance_wanted(covariance)
    compiling.begin(bool(verbose))
    statement = eq, ineq, bounds, constraints, has_aux, callback, shared
    assembly = assemble(fun, x0, args, *statement, seeks_sparsity=seeks_sparsity(method), max_memory=max_memory)
    options = options_of(choose(method, presolve, assembly), max_iter, layout, failed_derivative, history, verbose)
    result = run(assembly, options, tol, feasibility_tol, scale, warm_start, max_time, covariance)
    return raise_on_failure(result) if throw else result


def run(
    assembly: Assembly,
    options: Options,
    tol: Any,
    feasibility_tol: Any,
    scale: Any,
    warm_start: Any,
    max_time: Any,
    covariance: bool | str = False,
) -> Result:
    """Check the options that may be traced, and call the compiled solver."""
    model, structure, leaves, parameters, box = assembly
    dtype = model.staged.dtype
    return solve(
        model,
        structure,
        options,
        covariance,
        leaves,
        parameters,
        box,
        scalar("tol", tol, dtype),
        scalar("feasibility_tol", feasibility_tol, dtype),
        flat_scale(scale, model),
        *flat_warm_start(warm_start, model, structure),
        time_limit(max_time, dtype),
    )


def check_solver(solver: Any) -> None:
    if not callable(solver):
        raise TypeError(f"solver must be the function jaxsqp.minimize or jaxsqp.least_squares, not {solver!r}.")


def cold_start(
    fun: Callable[..., Any], x0: Any, args: Any = (), *, solver: Callable[..., Result] = minimize, **options: Any
) -> WarmStart:
    """A `WarmStart` of zeros, shaped as `minimize` with these arguments would return it.

    It is the first carry of a `lax.scan` that hands `result.warm_start` from step to step.
    For a fit, pass `solver=least_squares`.
    """
    check_solver(solver)
    shapes = jax.eval_shape(lambda: solver(fun, x0, args, **options).warm_start)
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
