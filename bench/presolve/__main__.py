"""Problems as people write them. Each solver runs in a new process, with no compilation cache.

python -m bench.presolve                  both sections
python -m bench.presolve convex           against CVXPY, and the first solves against those of problems lifted by hand
python -m bench.presolve lasso hinge      the same for these problems
python -m bench.presolve nonconvex        minimax and ℓ₁ problems, against their smooth form
"""

import argparse
import os
from typing import Any

from bench.common import environment
from bench.presolve import report
from bench.yardstick import natural


def call(_key: Any, function: Any, *arguments: Any) -> Any:
    return function(*arguments)


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m bench.presolve", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="name", help="a section or a convex problem; default: all")
    names, problems = parser.parse_args().names or ["convex", "nonconvex"], list(natural.problems())
    if unknown := [name for name in names if name not in ("convex", "nonconvex", *problems)]:
        parser.error(f"nothing is named {unknown[0]!r}; choose from convex, nonconvex, {', '.join(problems)}")

    # BLAS threads would add to the CPU times.
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")
    print(environment(), flush=True)
    if chosen := [name for name in problems if name in names or "convex" in names]:
        print(f"\n{report.convex_table(report.measure_convex(chosen, call))}", flush=True)
    if "nonconvex" in names:
        print(f"\n{report.nonconvex_table(report.measure_nonconvex(call))}")


if __name__ == "__main__":
    main()
