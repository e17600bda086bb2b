"""Solving a fit whose residuals are traced or on the host, to the tolerance that their derivatives allow."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.optimize import Bounds, OptimizeResult

import jaxsqp
from jaxsqp import Status
from jaxsqp.scipy import relay
from jaxsqp.scipy.fitting.residuals import Loss, Residuals, loss_terms
from jaxsqp.scipy.interface import DEFAULT_MAXITER, minimize
from jaxsqp.scipy.monitor import takes_result
from jaxsqp.scipy.statement import NO_LIMIT
from jaxsqp.scipy.strategy import note
from jaxsqp.scipy.tracing import TracedFunction, trace
from jaxsqp.tolerances import epsilon

# After a stall, the cosine of the angle between the residuals and each column of the Jacobian may be this large.
ACCEPTABLE_COSINE = 1e-5
# Residuals on the host are padded to a power of two, and at least this, so that other lengths compile nothing.
LEAST_PADDED = 256
# The limit of `jaxsqp.least_squares` on residuals × variables. Padding stops there.
MOST_ENTRIES = 2**29


class Settings(NamedTuple):
    """The options, checked."""

    loss: str | Loss
    loss_scale: float
    tol: float
    max_nfev: int | None
    verbose: bool
    trace: bool
    callback: Callable[..., Any] | None


@dataclasses.dataclass
class Fitter:
    """Holds a fit so far. Its `jacobian` is that at x if the residuals are traced."""

    residuals: Residuals
    settings: Settings
    program: TracedFunction | None
    x: np.ndarray
    status: Status = Status.STALLED
    values: np.ndarray | None = None
    jacobian: np.ndarray | None = None
    n_iter: int = 0
    n_fun: int = 1
    n_grad: int = 1
    note: str = ""

    def run(self, tol: float, units: np.ndarray, unit: float) -> None:
        """Go on from x, with the variables and the residuals divided by these powers of two."""
        settings, program, (lower, upper) = self.settings, self.program, self.residuals.bounds
        length = max(LEAST_PADDED, 1 << (self.residuals.function.size - 1).bit_length())
        length = min(length, MOST_ENTRIES // self.x.size)
        max_iter = DEFAULT_MAXITER
        if settings.max_nfev is not None:  # On the host it is `_answer` that counts, so that no limit compiles again.
            max_iter = NO_LIMIT if program is None else settings.max_nfev - 1

        def values(x: Array, numbers: Any, handle: Array) -> Array:
            return _host_function(length)(x, handle) if program is None else program(x, numbers)

        def residual(u: Array, _: object, numbers: Any, handle: Array, units: Array, unit: Array) -> tuple[Array, Any]:
            x = lax.stop_gradient(u) * units
            report = None if program is None else (program(x, numbers), _jacobian(program, x, numbers))
            return values(u * units, numbers, handle) / unit, report

        def solve(handle: np.ndarray) -> jaxsqp.Result:
            def callback(iterate: jaxsqp.Iterate) -> Array:
                return relay.ask(jnp.asarray(handle), "monitor", iterate.x * units, ()) != 0

            return jaxsqp.least_squares(
                residual,
                self.x / units,
                # With an object in args, no reference to this problem's functions is kept.
                (object(), None if program is None else program.numbers, handle, units, np.array(unit)),
                loss=settings.loss if isinstance(settings.loss, str) else "linear",
                loss_scale=settings.loss_scale / unit,
                bounds=(lower / units, upper / units),
                tol=tol,
                max_iter=max_iter,
                callback=settings.callback and callback,
                has_aux=True,
                verbose=settings.verbose,
            )

        if program is None or settings.callback is not None:
            result = relay.serve(solve, functools.partial(self._answer, length))
        else:
            result = jax.device_get(solve(np.zeros(1)))
        self.x, self.status = result.x * units, Status(int(result.status))
        self.values, self.jacobian = result.aux or (None, None)
        # The start is evaluated twice, once for the scaling.
        self.n_fun += max(int(result.stats.n_fun) - 2, 0)
        self.n_grad += max(int(result.stats.n_grad) - 2, 0)
        if self.status not in (Status.CONVERGED, Status.STOPPED) and self._is_spent:
            self.status = Status.MAX_ITER

    @property
    def _is_spent(self) -> bool:
        return self.program is None and self.residuals.n_values >= (self.settings.max_nfev or np.inf)

    def _answer(self, length: int, question: str, x: np.ndarray) -> Any:
        if question == "monitor":
            return self.show(x)
        if question == "values" and self._is_spent and not self.residuals.knows(x):
            return np.full(length, np.nan)  # This refuses every further step.
        values, loss, scale = self.residuals.value(x), self.settings.loss, self.settings.loss_scale
        found = values if question == "values" else self.residuals.jacobian(x)
        if callable(loss):  # Residuals whose squares are the user's loss.
            costs, slopes, _ = loss_terms(loss, scale, values)
            with np.errstate(all="ignore"):
                roots = np.sign(values) * np.sqrt(costs)
                changes = np.where(roots != 0, slopes * values / roots, np.sqrt(slopes))
            found = roots if question == "values" else changes[:, None] * found
        return np.concatenate([found, np.zeros((length - len(found), *found.shape[1:]))])

    def show(self, x: np.ndarray) -> bool:
        """Call the user's callback. Returns whether it asked to stop."""
        callback, self.n_iter = self.settings.callback, self.n_iter + 1
        try:
            if callback is not None and takes_result(callback):
                values = self.residuals.value(x)
                seen = {"fun": values.copy(), "cost": self.cost(x), "nit": self.n_iter, "nfev": self.residuals.n_values}
                callback(intermediate_result=OptimizeResult(x=x.copy(), **seen))
            elif callback is not None:
                callback(x.copy())
        except StopIteration:
            return True
        return False

    def cost(self, x: np.ndarray) -> float:
        return float(loss_terms(self.settings.loss, self.settings.loss_scale, self.residuals.value(x))[0].sum() / 2)

    def linearised(self) -> tuple[np.ndarray, np.ndarray]:
        """The residuals at x, from the user's own function, and their Jacobian."""
        values = self.residuals.value(self.x)
        return values, self.residuals.jacobian(self.x) if self.jacobian is None else np.array(self.jacobian)


def solve(residuals: Residuals, settings: Settings) -> Fitter:
    """With the residuals traced if they can be, and failing that on the host."""
    if settings.trace and isinstance(settings.loss, str):
        program = reason = trace(residuals.function, residuals.x0.size)
        if not isinstance(program, str):
            fit = Fitter(residuals, settings, program, residuals.x0)
            if not (reason := _solve_traced(fit)):
                return _finished(fit)
        note(residuals.function.name, str(reason), "trace=False")
    fit = Fitter(residuals, settings, None, residuals.x0)
    fit.run(settings.tol, np.ones(fit.x.size), 1.0)
    return _finished(fit)


def _solve_traced(fit: Fitter) -> str:
    """Returns the reason why the traced residuals cannot be trusted, if there is one."""
    assert fit.program is not None
    try:
        jax.eval_shape(functools.partial(_jacobian, fit.program), fit.x, fit.program.numbers)
    except (TypeError, ValueError, NotImplementedError):
        return "JAX cannot differentiate it"
    fit.run(fit.settings.tol, np.ones(fit.x.size), 1.0)
    (values, jacobian), start = fit.linearised(), np.abs(fit.residuals.function.start)
    if fit.status == Status.NONFINITE:
        return "its automatic derivative is not finite"
    # The terms of a residual may cancel, so its rounding error follows them.
    slack = 1e4 * epsilon(fit.residuals.function) * (np.abs(jacobian) @ np.abs(fit.x) + np.abs(values) + start)
    return "" if (np.abs(values - fit.values) <= slack).all() else "it gives another value when traced"


def _finished(fit: Fitter) -> Fitter:
    """Inexact derivatives, noise and kinks all end in a stall. Each stage is tried while the fit is still stalled.

    Neither has a test of its own: the first leaves the verdict to the solver, and the second to `minimize`.
    """
    for stage in (_loosen_tolerance, _minimize_cost):
        if fit.status == Status.STALLED:
            stage(fit)
    return fit


def _loosen_tolerance(fit: Fitter) -> None:
    """Ask only that the residuals be nearly orthogonal to each column of the Jacobian."""
    (values, jacobian), precision = fit.linearised(), epsilon(fit.residuals.function)
    roots = np.sqrt(np.maximum(loss_terms(fit.settings.loss, fit.settings.loss_scale, values)[1], 0))
    norms, tol = np.linalg.norm(jacobian * roots[:, None], axis=0), max(fit.settings.tol, ACCEPTABLE_COSINE)
    # In these units an entry of the gradient is a cosine, unless the residuals are mostly rounding.
    unit = _power_of_two(np.linalg.norm(values * roots) + precision / tol * (norms @ np.abs(fit.x)))
    with np.errstate(all="ignore"):
        units = _power_of_two(unit / norms)
    fit.run(tol, units, float(unit))
    if fit.status == Status.CONVERGED:
        fit.note = f"The accuracy of the residuals or their derivatives limited the tolerance to {tol:.0e}."


def _minimize_cost(fit: Fitter) -> None:
    """Go on with `minimize`, which measures noise and moves along kinks. After a failure it returns its best point."""

    def watch(x: np.ndarray) -> None:
        if fit.show(x):
            raise StopIteration

    size, spare = fit.cost(fit.x) or 1.0, (fit.settings.max_nfev or np.inf) - fit.residuals.n_values
    options = {"trace": False, "maxiter": min(DEFAULT_MAXITER, spare)}
    found = minimize(
        lambda x: fit.cost(x) / size,
        fit.x,
        method="SLSQP",
        bounds=Bounds(*fit.residuals.bounds),
        callback=watch,
        options=options,
    )
    fit.x, fit.values, fit.jacobian = found.x, None, None
    fit.status = {0: Status.CONVERGED, 9: Status.MAX_ITER, 99: Status.STOPPED}.get(found.status, Status.STALLED)
    fit.note = found.message.partition(". ")[2]


def _power_of_two(sizes: Any) -> np.ndarray:
    return 2.0 ** np.round(np.log2(np.where((sizes > 1e-150) & (sizes < 1e150), sizes, 1)))


def _jacobian(program: TracedFunction, x: Array, numbers: Any) -> Array:
    is_reverse_only = "custom_vjp" in str(program.jaxpr)
    return (jax.jacrev if is_reverse_only else jax.jacfwd)(program.__call__)(x, numbers)


@functools.cache
def _host_function(size: int) -> Callable[[Array, Array], Array]:
    """Its Jacobian counts as constant, so that the solver's Hessian is Gauss-Newton's and asks for nothing more."""

    @jax.custom_jvp
    def function(x: Array, handle: Array) -> Array:
        return relay.ask(handle, "values", x, (size,))

    @function.defjvp
    def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
        x, handle = primals
        return function(x, handle), relay.ask(handle, "jacobian", lax.stop_gradient(x), (size, x.size)) @ tangents[0]

    # Under jit it is traced once, so that two problems hold the same rule and compare equal.
    return jax.jit(function)
