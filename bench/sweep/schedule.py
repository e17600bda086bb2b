"""Which runs a sweep consists of, and doing those that are not yet recorded."""

from collections.abc import Sequence

from tqdm import tqdm

from bench.sweep import workers
from bench.sweep.records import Key, Store
from bench.sweep.report import Runs
from bench.yardstick import cutest
from bench.yardstick.hard_cases import CASES
from bench.yardstick.judge import FAR_STARTS, SEED
from bench.yardstick.restate import KINDS

SETS = cutest.SETS | {"hard": list(CASES)}
STARTS = {"published": range(1), "far": range(1, FAR_STARTS + 1), "all": range(FAR_STARTS + 1)}
# Seconds for one run of any solver, compilation included.
TIME_LIMIT = 60.0


def keys_of(
    solvers: Sequence[str], sets: dict[str, list[str]], starts: str = "all", seed: int = SEED, restated: bool = False
) -> list[Key]:
    """The runs, problem by problem. A hard case has only its own start, and so does a restated problem."""
    keys = [
        Key(solver, problem, start, seed if start else 0)
        for problems in sets.values()
        for problem in problems
        for solver in solvers
        for start in STARTS[starts]
        if start == 0 or problem not in CASES
    ]
    if not restated:
        return keys
    return [key._replace(seed=seed, kind=kind) for key in keys if key.start == 0 for kind in KINDS]


def complete(store: Store, keys: list[Key], jobs: int = 1, time_limit: float = TIME_LIMIT, quick: bool = False) -> Runs:
    """Do the runs that the store lacks, and return them all. With `quick`, see `compile_quickly`."""
    pending = [key for key in keys if key not in store.records]
    with tqdm(total=len(keys), initial=len(keys) - len(pending), unit="run", disable=None) as bar:
        for key, record in workers.execute(pending, jobs, time_limit, store.folder / "workers.log", quick):
            store.add(key, record)
            bar.set_postfix_str(key.problem, refresh=False)
            bar.update()
    return {solver: {key: store.records[key] for key in keys if key.solver == solver} for solver in store.paths}
