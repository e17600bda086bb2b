"""Read random .nl files in every form, compare their values with Python's, and damage them. Prints each failed seed."""

import sys
import tempfile
from pathlib import Path

from bench.fuzz.nl import checks
from bench.fuzz.nl.models import random_problem
from bench.fuzz.search import search

# So many cuts and so many other changes, for each of the text and the binary file.
DAMAGES = 40


def check_seed(seed: int, steps: int) -> None:
    problem = random_problem(seed, steps)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "random.nl")
        checks.check_forms(problem, path)
        checks.check_values(problem, path)
        checks.check_damage(problem, path, seed, DAMAGES)


if __name__ == "__main__":
    sys.exit(search("python -m bench.fuzz.nl", __doc__, check_seed, seconds=600.0, steps=8))
