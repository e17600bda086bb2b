"""The trajectory problems written in CasADi and solved by `jaxsqp.casadi.nlpsol`, beside the same written in JAX."""

import argparse
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxsqp
from bench.common import table
from bench.speed.isolation import isolated
from bench.speed.report import number, target
from bench.speed.trajectories import STARTS, as_peer, best_of_turns, mean_objectives, mean_seconds
from bench.yardstick.control import PLANTS, Plant, first_guess, statement
from bench.yardstick.control_peers import MOST_ITERATIONS, TOLERANCE, Answer, calling, casadi_problem
from bench.yardstick.judge import SEED

# From the plant's first state to the answer.
Solve = Callable[[np.ndarray], Answer]
SOLVERS = ("nlpsol", "JAX", "IPOPT")
# The most that a solve and a first solve may take, as multiples of those of the model in JAX.
SOLVE_TARGET, FIRST_TARGET = 1.3, 2.0
# A first solve is the quickest of so many processes.
PROCESSES = 2


class Runs(NamedTuple):
    """For each solver, the CPU seconds of a first solve; and its answers from each start, once it has compiled."""

    first: dict[str, float]
    answers: dict[str, list[Answer]]


def maker(solver: str, plant: Plant) -> Callable[[], Solve]:
    """What is left to do once the model is written: making the solver."""
    import casadi

    from jaxsqp.casadi import nlpsol

    problem, equality = casadi_problem(plant)
    ipopt = {"print_level": 0, "sb": "yes", "tol": TOLERANCE, "max_iter": MOST_ITERATIONS}
    options = {"ipopt": ipopt, "print_time": False, "expand": True}

    def in_casadi() -> Solve:
        make = nlpsol if solver == "nlpsol" else casadi.nlpsol
        run = calling(make("solver", "ipopt", problem, options), plant, equality)
        return lambda start: run(start, first_guess(plant, start))

    def in_jax() -> Solve:
        arguments = statement(plant, np.zeros(len(plant.state_limit)))
        run = as_peer(lambda start, guess: jaxsqp.minimize(**arguments | {"x0": guess, "args": (start,)}))
        return lambda start: run(start, first_guess(plant, start))

    return in_jax if solver == "JAX" else in_casadi


def starts(plant: Plant) -> list[np.ndarray]:
    return list(plant.draw(np.random.default_rng(SEED), STARTS))


def first_solve(solver: str, name: str) -> float:
    """Imports, and starting JAX's backend, come before the clock."""
    plant = PLANTS[name]()
    make = maker(solver, plant)
    jax.jit(lambda x: x + 1)(0.0).block_until_ready()
    began = time.process_time()
    make()(starts(plant)[0])
    return time.process_time() - began


def later_solves(name: str) -> dict[str, list[Answer]]:
    plant = PLANTS[name]()
    return best_of_turns({solver: maker(solver, plant)() for solver in SOLVERS}, starts(plant))


def measure(name: str) -> Runs:
    turns = [{solver: isolated(first_solve, solver, name) for solver in SOLVERS} for _ in range(PROCESSES)]
    return Runs({solver: min(turn[solver] for turn in turns) for solver in SOLVERS}, isolated(later_solves, name))


def ratios(runs: Runs) -> tuple[float, float]:
    """Those of a solve and of a first solve by `nlpsol`, to the same in JAX."""
    solve = mean_seconds(runs.answers["nlpsol"]) / mean_seconds(runs.answers["JAX"])
    return solve, runs.first["nlpsol"] / runs.first["JAX"]


def report(found: dict[str, Runs]) -> str:
    words = {"nlpsol": "`jaxsqp.casadi.nlpsol`", "JAX": "`minimize`, written in JAX", "IPOPT": "IPOPT in CasADi"}
    rows: list[list[Any]] = []
    for name, runs in found.items():
        for solver, objective in mean_objectives(runs.answers).items():
            answers = runs.answers[solver]
            solved = f"{sum(answer.solved for answer in answers)} of {len(answers)}"
            times = number(runs.first[solver]), number(1e3 * mean_seconds(answers))
            rows.append([f"`{name}`", words[solver], *times, solved, f"{objective:.4f}"])
    header = ["Model", "Solver", "First solve, s", "Later solves, ms", "Solved", "Mean objective"]
    solve, first = np.max(list(map(ratios, found.values())), axis=0)
    return (
        f"{table(header, rows, text_columns=2)}\n\nThrough `nlpsol`, a solve takes at most {number(solve)} times as "
        f"long as that of the model in JAX, and a first solve at most {number(first)} times."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", metavar="model", help=f"default: {' '.join(PLANTS)}")
    names = parser.parse_args().models or list(PLANTS)
    if unknown := set(names) - PLANTS.keys():
        parser.error(f"there is no model {min(unknown)}")
    found = {name: measure(name) for name in names}
    print(report(found), end="\n\n")
    for name, runs in found.items():
        solve, first = ratios(runs)
        print(target(f"{name}, a solve over that in JAX", solve, at_most=SOLVE_TARGET))
        print(target(f"{name}, a first solve over that in JAX", first, at_most=FIRST_TARGET))


if __name__ == "__main__":
    main()
