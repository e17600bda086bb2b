"""Cold solves of stiff reactors with `control.radau`, beside IPOPT on the same collocation."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from bench.common import table
from bench.speed.isolation import isolated
from bench.speed.measure import Options
from bench.speed.report import number, target
from bench.speed.trajectories import as_peer, best_of_turns, mean_objectives, mean_seconds
from bench.yardstick.control_peers import Answer
from bench.yardstick.judge import SEED
from bench.yardstick.reactors import REACTORS, ipopt, radau_problem

STARTS = 8
NAMES = {
    "tank": "An exothermic tank with a fast equilibrium",
    "robertson": "Robertson's kinetics in a tank",
    "buffered": "A batch with an algebraic pH",
    "tube": "A tube of 12 cells",
}


class Run(NamedTuple):
    """`first` is the seconds of jaxsqp's first solve, with its compilation."""

    first: float
    answers: dict[str, list[Answer]]

    @property
    def ratio(self) -> float:
        return mean_seconds(self.answers["ipopt"]) / mean_seconds(self.answers["jaxsqp"])

    @property
    def median_ratio(self) -> float:
        pairs = zip(self.answers["ipopt"], self.answers["jaxsqp"], strict=True)
        return float(np.median([peer.seconds / ours.seconds for peer, ours in pairs]))


def run(name: str) -> Run:
    reactor = REACTORS[name]()
    starts, solve = reactor.draw(np.random.default_rng(SEED), STARTS), as_peer(radau_problem(reactor).solve)
    return Run(solve(starts[0]).seconds, best_of_turns({"jaxsqp": solve, "ipopt": ipopt(reactor)}, list(starts)))


def report(runs: dict[str, Run]) -> str:
    def row(name: str, found: Run) -> list[str]:
        reactor, objectives, both = REACTORS[name](), mean_objectives(found.answers), found.answers.values()
        return [
            NAMES[name],
            f"{len(reactor.state_bounds[0])} × {reactor.steps}",
            " and ".join(str(sum(answer.solved for answer in answers)) for answers in both),
            f"{objectives['jaxsqp'] / objectives['ipopt']:.4f}",
            number(found.first),
            *(number(1e3 * mean_seconds(answers)) for answers in both),
            number(found.ratio),
            number(found.median_ratio),
        ]

    header = ["Reactor", "States × steps", f"Solved of {STARTS}, by jaxsqp and IPOPT", "Objective over IPOPT's"]
    header += ["First solve, s", "jaxsqp, ms", "IPOPT, ms", "Times faster", "From the median start"]
    return table(header, [row(name, found) for name, found in runs.items()])


def reactors(options: Options, images: Path) -> str:
    """Cold solves of four stiff reactors, against IPOPT on the same collocation."""
    runs = {name: isolated(run, name) for name in REACTORS}
    met = target("Times faster than IPOPT, on the tank", runs["tank"].ratio, at_least=2)
    return f"## Stiff reactors, on one core\n\n{report(runs)}\n\n{met}"
