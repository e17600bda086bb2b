"""Compare random programs, as native code at every lane width, with XLA. Prints the seed of each disagreement."""

import sys

from bench.fuzz.compare import SETTINGS, check
from bench.fuzz.programs import random_program
from bench.fuzz.search import search


def check_seed(seed: int, steps: int) -> None:
    check(*random_program(seed, steps), ulps=1, checked=SETTINGS)


if __name__ == "__main__":
    sys.exit(search("python -m bench.fuzz", __doc__, check_seed, seconds=600.0, steps=16))
