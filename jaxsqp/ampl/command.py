"""The command's solve: it reads a file, solves in float64, tells how that ended, and writes the .sol file."""

import re
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxsqp
from jaxsqp import Status
from jaxsqp.ampl.model import Model, arguments, duals_of, load
from jaxsqp.ampl.solution import Solution, write

# AMPL's result codes go by hundreds: solved, solved in doubt, infeasible, unbounded, at a limit, and failed.
# Each has advice of its own, since that of `result.message` is for a caller in Python.
ENDINGS = {
    Status.CONVERGED: (0, ""),
    Status.INFEASIBLE: (200, "Look for a mistake in the constraints. If they are nonconvex, try another start."),
    Status.UNBOUNDED: (300, "Check the objective's sense, and look for a missing bound or constraint."),
    Status.MAX_ITER: (400, "Raise max_iter."),
    Status.MAX_TIME: (401, "Raise max_time."),
    Status.INTERRUPTED: (402, ""),
    Status.STALLED: (500, "Check that the functions are smooth. If the point is good enough for you, loosen tol."),
    Status.NONFINITE: (501, "Start where the functions and their slopes are finite, and keep them so with bounds."),
}
OTHER_FAILURE = (599, "")
# The bits of `wantsol` that ask for the values of the variables, for the duals, and for no message.
PRINT_VARIABLES, PRINT_DUALS, PRINT_NO_MESSAGE = 2, 4, 8
# A summary shows so many variables.
MOST_SHOWN = 10

# What a sentence of `result.message` may name.
_NAMED = re.compile(r"\bx\[(\d+)\]|\bconstraints\[(\d+)\]|\bfun\b")


def run(
    path: str,
    solution_path: Path | None,
    objno: int | None = None,
    verbose: bool = False,
    wantsol: int = 0,
    warm_start: bool = True,
    **options: Any,
) -> bool:
    """Solve the file with these `options` of `minimize`. Returns whether Ctrl-C stopped that."""
    model = load(path, objno)
    if verbose:
        print(_introduction(model), flush=True)
    began = time.perf_counter()
    result = _solve(model, warm_start, options | {"verbose": verbose})
    seconds = time.perf_counter() - began
    solution = _unsolved(model) if result is None else _solution(model, result)
    if solution_path is not None:
        write(solution_path, model, solution)

    if not wantsol & PRINT_NO_MESSAGE:
        print("\n" * verbose + solution.message)
    if verbose and result is not None:
        print(_table(_summary(model, result, seconds)))
    if verbose or wantsol & PRINT_VARIABLES:
        shown = solution.x if wantsol & PRINT_VARIABLES else solution.x[:MOST_SHOWN]
        rows = [(model.names.variable(index), f"{value:.10g}") for index, value in enumerate(shown)]
        rest = [("...", "wantsol=2 prints them all")] * (shown.size < solution.x.size)
        print(_table([("variable", "value"), *rows, *rest]))
    if wantsol & PRINT_DUALS:
        rows = [(model.names.constraint(index), f"{value + 0.0:.10g}") for index, value in enumerate(solution.duals)]
        print(_table([("constraint", "dual"), *rows]))
    return result is None or result.status == Status.INTERRUPTED


def _solve(model: Model, warm_start: bool, options: dict[str, Any]) -> jaxsqp.Result | None:
    """The result, or None if Ctrl-C came before the solve began."""
    jax.config.update("jax_enable_x64", True)
    try:
        problem = arguments(model)
        if not warm_start:
            problem.pop("warm_start", None)
        return jax.block_until_ready(jaxsqp.minimize(**problem, **options))
    except KeyboardInterrupt as interrupt:
        return getattr(interrupt, "result", None)


def _unsolved(model: Model) -> Solution:
    message = f"jaxsqp {jaxsqp.__version__}: Stopped by Ctrl-C before the first iteration."
    code, _ = ENDINGS[Status.INTERRUPTED]
    return Solution(message, code, np.clip(model.x0, *model.bounds.T), model.duals, model.bound_duals)


def _solution(model: Model, result: jaxsqp.Result) -> Solution:
    code, advice = ENDINGS.get(Status(int(result.status)), OTHER_FAILURE)
    event, *others = re.split(r"(?<=\.) (?=[A-Z])", result.message.replace("result.x", "the point returned"))
    if model.sign < 0:
        event = event.replace("unbounded below", "unbounded above").replace("falling", "rising")
    causes = [_with_names(model, each) for each in others if _NAMED.search(each) or "kink" in each]
    value = [] if model.objective is None else [f"The objective is {_objective_value(model, result)}."]
    message = " ".join([f"jaxsqp {jaxsqp.__version__}:", event, *causes, *value, advice]).strip()
    return Solution(message, code, np.asarray(result.x), *duals_of(model, result.multipliers))


def _with_names(model: Model, sentence: str) -> str:
    def name(match: re.Match[str]) -> str:
        variable, constraint = match.groups()
        if variable or constraint:
            return model.names.variable(int(variable)) if variable else model.names.constraint(int(constraint))
        return f"the objective {model.names.objective(model.objective or 0)}"

    return _NAMED.sub(name, sentence)


def _objective_value(model: Model, result: jaxsqp.Result) -> str:
    return f"{model.sign * float(result.fun) + 0.0:.10g}"


def _introduction(model: Model) -> str:
    header = model.header
    sizes = (
        f"jaxsqp {jaxsqp.__version__}: {_counted(header.n_variables, 'variable')} and "
        f"{_counted(header.n_constraints, 'constraint')}, with {_counted(header.jacobian_nonzeros, 'nonzero')}."
    )
    if model.objective is None:
        return f"{sizes} Seeking a feasible point."
    name = model.names.objective(model.objective)
    return f"{sizes} " + (
        f"Minimising {name}." if model.sign > 0 else f"Maximising {name}; the log shows its negative."
    )


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _summary(model: Model, result: jaxsqp.Result, seconds: float) -> list[tuple[str, str]]:
    return [
        ("status", Status(int(result.status)).name),
        ("objective", _objective_value(model, result)),
        ("violation", f"{float(result.residuals.feasibility):.2g}"),
        ("stationarity", f"{float(result.residuals.stationarity):.2g}"),
        ("iterations", f"{int(result.stats.n_iter):,}"),
        ("evaluations", f"{int(result.stats.n_fun):,}"),
        ("seconds", f"{seconds:.2f}, with compiling"),
    ]


def _table(rows: list[tuple[str, str]]) -> str:
    width = max(len(label) for label, _ in rows)
    return "".join(f"\n  {label:<{width}}  {text}" for label, text in rows)
