"""Which functions are traced, and what is done when tracing proves wrong."""

import logging
import threading

import numpy as np
from scipy.optimize import OptimizeWarning

from jaxsqp import MatrixFree, Status
from jaxsqp.scipy.bridge import Bridge, NoDerivative
from jaxsqp.scipy.driver import solve_compiled
from jaxsqp.scipy.function import Function
from jaxsqp.scipy.host import solve_on_host
from jaxsqp.scipy.outcome import Ending
from jaxsqp.scipy.probes import beside
from jaxsqp.scipy.statement import SIZE_LIMIT, Settings, Statement, warn
from jaxsqp.scipy.tracing import TracedFunction, trace

_noted = threading.Event()


def solve(statement: Statement, settings: Settings) -> Ending:
    """Solve with every function traced that can be, and failing that with none."""
    programs: dict[Function, TracedFunction] = {}
    for function in statement.functions if settings.trace else ():
        program = trace(function, statement.x0.size)
        if isinstance(program, str):
            note(function.name, program)
        else:
            programs[function] = program
    if statement.is_large:
        return _solve_sparse(Bridge(statement, programs), settings)
    if programs:
        bridge = Bridge(statement, programs)
        try:
            ending = (solve_on_host if bridge.hosted else solve_compiled)(bridge, settings)
        except NoDerivative:
            reason: str | None = "JAX cannot differentiate it twice"
        else:
            if (reason := _reason_to_distrust(ending)) is None:
                return _jac_checked(bridge, ending)
        note("a function", reason)
    bridge = Bridge(statement, {})
    return _jac_checked(bridge, solve_on_host(bridge, settings))


def _solve_sparse(bridge: Bridge, settings: Settings) -> Ending:
    """A function on the host must bring its derivative. That has no known pattern, so the constraints must be few."""
    statement, most = bridge.statement, MatrixFree.most_constraints
    may_be_hosted = statement.functions if statement.n_rows <= most else [statement.objective]
    names = [each.name for each in bridge.hosted if each not in may_be_hosted or not each.has_jac]
    if not names:
        ending = solve_compiled(bridge, settings)
        if (reason := _reason_to_distrust(ending)) is None or ending.status == Status.NONFINITE:
            return ending if bridge.hosted else _jac_checked(bridge, ending)
    raise ValueError(
        f"'x0' has {statement.x0.size:,} variables and there are {statement.n_rows:,} constraints, too many for dense "
        f"matrices: the limit is n·(n + m) ≤ {SIZE_LIMIT:,}. A sparse solve must trace the functions, and "
        + (f"{names[0]} is not traced. " if names else f"one cannot be trusted, because {reason}. ")
        + "Write it with jax.numpy, as for jaxsqp.minimize; or give fun a jac, and the constraints as a "
        f"LinearConstraint with a sparse matrix or, if they are at most {most}, with a jac too; or name one of "
        'SciPy\'s methods, such as "trust-constr".'
    )


def _reason_to_distrust(ending: Ending) -> str | None:
    """Why the traced functions cannot be trusted, judging by the originals at the returned point."""
    x = ending.last.result.x
    if ending.interrupted:
        return None
    for function, traced in ending.last.values.items():
        start, value = np.abs(function.start), function.value(x)
        # Terms that cancel at a solution leave a rounding error, which the value at the start sizes.
        slack = 1e-9 * np.abs(value) + 1e-12 * np.maximum(1, np.where(np.isfinite(start), start, 0))
        if not np.isclose(function.finite(traced), value, rtol=0, atol=np.nan_to_num(slack), equal_nan=True).all():
            return "it gives another value when traced"
    finite = all(np.isfinite(function.finite(value)).all() for function, value in ending.last.values.items())
    if ending.status == Status.NONFINITE and finite:
        return "its automatic derivative is not finite"
    return None


def _jac_checked(bridge: Bridge, ending: Ending) -> Ending:
    """A wrong jac is the most common cause of a failure, and is worth reporting even where autodiff took its place."""
    x, gradient, objective = ending.last.result.x, ending.last.gradient, bridge.statement.objective
    if ending.interrupted:
        return ending
    if gradient is not None and objective.has_jac and (gap := _gap_to_autodiff(bridge, x, gradient)):
        warn(
            f"jac differs by {gap:.2g} from the gradient of fun at the returned point. The solve used autodiff; "
            "pass options={'trace': False} to use jac.",
            OptimizeWarning,
        )
    for function in bridge.hosted if ending.status != Status.CONVERGED else ():
        if function.has_jac and (gap := function.jac_error(x)):
            return ending._replace(note=f"The jac of {function.name} differs from finite differences by {gap:.2g}.")
    return ending


def _gap_to_autodiff(bridge: Bridge, x: np.ndarray, gradient: np.ndarray) -> float:
    """On a kink a right jac may give another subgradient, as sign(0) does. So it must be wrong beside x too."""
    objective, nearby = bridge.statement.objective, beside(x, bridge.statement.sizes)
    gap = objective.jac_error(x, gradient)
    return gap if gap and objective.jac_error(nearby, bridge.gradient(nearby)) else 0.0


def note(name: str, reason: str | None, option: str = "options={'trace': False}") -> None:
    """Logged and not warned, so that a program that treats warnings as errors can still switch."""
    if not _noted.is_set():
        _noted.set()
        logging.getLogger("jaxsqp").warning(
            f"jaxsqp.scipy is calling {name} as plain Python, because {reason}. For autodiff and compiled speed, "
            "write it with jax.numpy, without side effects, and with jnp.where in place of `if`. "
            f"This note appears once; {option} avoids it."
        )
