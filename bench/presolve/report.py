"""Running the measurements, and their results as Markdown."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from bench.common import table
from bench.presolve import minimax, runs
from bench.presolve.runs import Counts, Peer, Timing
from bench.speed.isolation import isolated
from bench.speed.report import geometric_mean, number

# So many nonconvex problems share a process.
CHUNK = 8

# From a key, a function and its arguments to the value of that call, which it may have kept.
Once = Callable[..., Any]


class Convex(NamedTuple):
    peer: Peer
    ours: Timing
    by_hand: Timing

    @property
    def lead(self) -> float:
        return self.peer.seconds / self.ours.seconds

    @property
    def first_ratio(self) -> float:
        return self.ours.first / self.by_hand.first


def measure_convex(names: Iterable[str], once: Once) -> dict[str, Convex]:
    found = {}
    for name in names:
        peer = once((name, "peer"), isolated, runs.peer, name)
        timings = (once((name, by_hand), isolated, runs.timing, name, peer.best, by_hand) for by_hand in (False, True))
        found[name] = Convex(peer, *timings)
    return found


def measure_nonconvex(once: Once) -> dict[str, tuple[Counts, Counts]]:
    names, found = list(minimax.PROBLEMS), {}
    for first in range(0, len(names), CHUNK):
        found |= once(first, isolated, runs.counts, names[first : first + CHUNK])
    return found


def convex_table(found: dict[str, Convex]) -> str:
    def row(name: str, each: Convex) -> list[str]:
        times = [1e3 * each.ours.seconds, 1e3 * each.peer.seconds, each.lead, each.ours.first]
        by_hand = number(each.by_hand.first) + ("" if each.by_hand.solved else ", not solved")
        return [f"`{name}`", "yes" if each.ours.solved else "no", *map(number, times), by_hand]

    header = ["Problem", "Solved", "jaxsqp, ms", "CVXPY, ms", "Times faster", "First solve, s", "Lifted by hand, s"]
    slowest = min(found, key=lambda name: found[name].lead)
    longest = max(found, key=lambda name: found[name].first_ratio)
    sentences = [
        f"jaxsqp solves {sum(each.ours.solved for each in found.values())} of the {len(found)}.",
        f"In the geometric mean it is {number(geometric_mean(each.lead for each in found.values()))} times as fast as "
        f"CVXPY with Clarabel, and at worst {number(found[slowest].lead)} times, on `{slowest}`.",
        f"A first solve takes at most {number(found[longest].first_ratio)} times as long as that of the same problem "
        f"lifted by hand, on `{longest}`.",
    ]
    return table(header, [row(*each) for each in found.items()], text_columns=2) + "\n\n" + "\n".join(sentences)


def nonconvex_table(found: dict[str, tuple[Counts, Counts]]) -> str:
    def row(label: str, count: Callable[[Counts], int]) -> list[Any]:
        return [label, *(sum(map(count, form)) for form in zip(*found.values(), strict=True))]

    starts = sum(len(written.at_best) for written, _ in found.values())
    rows = [
        row("At the best value known, from the published start", lambda counts: counts.at_best[0]),
        row(f"The same from all {starts} starts", lambda counts: sum(counts.at_best)),
        row("`CONVERGED` from those, at any local minimum", lambda counts: sum(counts.converged)),
    ]
    header = [f"{len(found)} nonlinear minimax and ℓ₁ problems", "With `max` and `abs`", "In smooth form"]
    missed = [name for name, (written, _) in found.items() if not written.at_best[0]]
    return table(header, rows) + (f"\n\nFrom the published start, jaxsqp misses {'; '.join(missed)}." if missed else "")
