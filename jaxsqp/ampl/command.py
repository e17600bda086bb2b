"""The command's solve: it reads a file, solves in float64, tells how that ended, and writes the .sol file."""

import math
import re
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxsqp
from jaxsqp import Status
from jaxsqp.ampl import retries
from jaxsqp.ampl.model import Model, arguments, duals_of, load
from jaxsqp.ampl.solution import Solution, write

# AMPL's result codes go by hundreds: solved, solved in doubt, infeasible, unbounded, at a limit, and failed.
CODES = {
    Status.CONVERGED: 0,
    Status.INFEASIBLE: 200,
    Status.UNBOUNDED: 300,
    Status.MAX_ITER: 400,
    Status.MAX_TIME: 401,
    Status.INTERRUPTED: 402,
    Status.STALLED: 500,
    Status.NONFINITE: 501,
}
ACCEPTABLE, FROM_ANOTHER_START, OTHER_FAILURE = 1, 2, 599
# The bits of `wantsol` that ask for the values of the variables, for the duals, and for no message.
PRINT_VARIABLES, PRINT_DUALS, PRINT_NO_MESSAGE = 2, 4, 8
# A summary shows so many variables.
MOST_SHOWN = 10

# In `result.message`: what it may name, and a sentence or a last clause whose advice only a caller in Python can take.
_NAMED = re.compile(r"\bx\[(\d+)\]|\bconstraints\[(\d+)\]|\bfun\b")
_FOR_PYTHON = re.compile(r"\b(result|jax|jaxsqp)\.\w|Scale\(|custom_jvp")
_LAST_CLAUSE = re.compile(r"(, or go on|; otherwise) .*")


class Outcome(NamedTuple):
    """The success of a retry has a `code` of its own, and a `remark` for the message."""

    result: jaxsqp.Result
    code: int | None = None
    remark: str = ""


def run(
    path: str,
    solution_path: Path | None,
    objno: int | None = None,
    verbose: bool = False,
    wantsol: int = 0,
    warm_start: bool = True,
    retry_time: float = 1.0,
    **options: Any,
) -> bool:
    """Solve the file with these `options` of `minimize`. Returns whether Ctrl-C stopped that."""
    model = load(path, objno)
    if verbose:
        print(_introduction(model), flush=True)
    began = time.perf_counter()
    outcome = _solve(model, warm_start, retry_time, options | {"verbose": verbose})
    seconds = time.perf_counter() - began
    solution = _unsolved(model) if outcome is None else _solution(model, outcome)
    if solution_path is not None:
        write(solution_path, model, solution)

    if not wantsol & PRINT_NO_MESSAGE:
        print("\n" * verbose + solution.message)
    if verbose and outcome is not None:
        print(_table(_summary(model, outcome.result, seconds)))
    if verbose or wantsol & PRINT_VARIABLES:
        shown = solution.x if wantsol & PRINT_VARIABLES else solution.x[:MOST_SHOWN]
        rows = [(model.names.variable(index), f"{value:.10g}") for index, value in enumerate(shown)]
        rest = [("...", "wantsol=2 prints them all")] * (shown.size < solution.x.size)
        print(_table([("variable", "value"), *rows, *rest]))
    if wantsol & PRINT_DUALS:
        rows = [(model.names.constraint(index), f"{value + 0.0:.10g}") for index, value in enumerate(solution.duals)]
        print(_table([("constraint", "dual"), *rows]))
    return solution.code == CODES[Status.INTERRUPTED]


def _solve(model: Model, warm_start: bool, retry_time: float, options: dict[str, Any]) -> Outcome | None:
    """None if Ctrl-C came before the solve began."""
    jax.config.update("jax_enable_x64", True)
    began = time.monotonic()
    try:
        # With a limit always given, a retry under another one finds the same compiled solver.
        problem: dict[str, Any] = arguments(model) | {"max_time": math.inf} | options
        if not warm_start:
            problem.pop("warm_start", None)
        result = jax.block_until_ready(jaxsqp.minimize(**problem))
    except KeyboardInterrupt as interrupt:
        return Outcome(interrupt.result) if hasattr(interrupt, "result") else None

    problem |= {"verbose": False, "max_time": max(0, problem["max_time"] - (time.monotonic() - began))}
    try:
        return _retried(model, problem, result, retry_time) or Outcome(result)
    except KeyboardInterrupt:
        return Outcome(result)


def _retried(model: Model, problem: dict[str, Any], result: jaxsqp.Result, retry_time: float) -> Outcome | None:
    """A success in place of this result, if one is found. A `tol` or a `max_iter` that the user gave is kept to."""
    status = Status(int(result.status))
    is_at_default_limit = status == Status.MAX_ITER and "max_iter" not in problem
    may_be_near = is_at_default_limit or status in (Status.STALLED, Status.MAX_TIME)
    if may_be_near and "tol" not in problem and (found := retries.at_acceptable_level(problem, result, retry_time)):
        remark = f"The default tol was not reached. A second solve went on with tol={retries.ACCEPTABLE_TOL:g}."
        return Outcome(found, ACCEPTABLE, remark)
    seconds = min(retry_time, problem["max_time"])
    is_local = status == Status.INFEASIBLE and model.header.n_nonlinear > 0
    if is_local and seconds and (found := retries.from_other_starts(problem, seconds)):
        return Outcome(found, FROM_ANOTHER_START, "The file's start led to no feasible point, so another was taken.")
    return None


def _unsolved(model: Model) -> Solution:
    message = f"jaxsqp {jaxsqp.__version__}: Stopped by Ctrl-C before the first iteration."
    start = np.clip(model.x0, *model.bounds.T)
    return Solution(message, CODES[Status.INTERRUPTED], start, model.duals, model.bound_duals)


def _solution(model: Model, outcome: Outcome) -> Solution:
    result = outcome.result
    code = outcome.code or CODES.get(Status(int(result.status)), OTHER_FAILURE)
    message = f"jaxsqp {jaxsqp.__version__}: " + f"{outcome.remark} {_message(model, result)}".lstrip()
    return Solution(message, code, np.asarray(result.x), *duals_of(model, result.multipliers))


def _message(model: Model, result: jaxsqp.Result) -> str:
    """That of the result, in the file's terms."""
    text = result.message.replace("result.x", "the point returned").replace("x0", "start")
    if model.sign < 0:
        text = text.replace("unbounded below", "unbounded above").replace("still falling", "still rising")
    sentences = [_LAST_CLAUSE.sub(".", each) for each in re.split(r"(?<=\.) (?=[A-Z])", text)]
    kept = [_with_names(model, each) for each in sentences if not _FOR_PYTHON.search(each)]
    if model.objective is not None:
        kept.append(f"The objective is {_objective_value(model, result)}.")
    return " ".join(kept)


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
