"""Compare random programs, as native code at every lane width, with XLA. Prints the seed of each disagreement."""

import contextlib
import sys

from bench.fuzz.compare import SETTINGS, check
from bench.fuzz.programs import random_program
from bench.fuzz.search import search
from bench.fuzz.sizes import as_if_large


def check_seed(seed: int, steps: int) -> None:
    with as_if_large() if seed % 2 else contextlib.nullcontext():
        check(*random_program(seed, steps), ulps=1, checked=SETTINGS)


if __name__ == "__main__":
    sys.exit(search("python -m bench.fuzz", __doc__, check_seed, seconds=600.0, steps=16))
