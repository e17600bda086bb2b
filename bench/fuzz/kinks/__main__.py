"""Check presolve on random nested kinks. Prints the seed of each disagreement.

python -m bench.fuzz.kinks solves     solves convex problems, and compares each answer with that of CVXPY
python -m bench.fuzz.kinks lifts      checks the lifted functions of nonconvex programs, and solves nothing

Each takes --help.
"""

import collections
import sys

from bench.common import compile_quickly
from bench.fuzz.kinks import convex, lifts
from bench.fuzz.search import search


def solves(command: str) -> int:
    outcomes: collections.Counter[str] = collections.Counter()

    def check(seed: int, steps: int) -> None:
        trials = list(convex.trials(seed, steps))
        outcomes.update(trial.outcome for trial in trials)
        if bad := [trial for trial in trials if trial.outcome in (convex.FAILED, convex.FALSE_SUCCESS)]:
            raise AssertionError("; ".join(map(str, sorted(bad, key=lambda trial: trial.outcome == convex.FAILED))))

    code = search(command, convex.__doc__, check, seconds=600.0, steps=3)
    print(", ".join(f"{outcome}: {outcomes[outcome]}" for outcome in convex.OUTCOMES))
    return code


def only_lifts(command: str) -> int:
    counts = []
    code = search(command, lifts.__doc__, lambda *seed: counts.append(lifts.check_seed(*seed)), seconds=120.0, steps=8)
    print(f"Something was lifted in {sum(map(bool, counts))}.")
    return code


if __name__ == "__main__":
    modes = {"solves": solves, "lifts": only_lifts}
    if len(sys.argv) < 2 or (mode := sys.argv.pop(1)) not in modes:
        sys.exit(__doc__)
    compile_quickly()
    sys.exit(modes[mode](f"python -m bench.fuzz.kinks {mode}"))
