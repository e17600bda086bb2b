"""Compare random programs, as native code at every lane width and as C, with XLA. Prints each seed that disagrees."""

import contextlib
import shutil
import sys

from bench.fuzz.compare import SETTINGS, check
from bench.fuzz.programs import random_program
from bench.fuzz.search import search
from bench.fuzz.sizes import as_if_large
from bench.fuzz.source import BUILDS

# Clang warns of other things than gcc does.
INSTALLED = [build for build in (*BUILDS, ("clang", "-O1")) if shutil.which(build[0])]


def check_seed(seed: int, steps: int) -> None:
    with as_if_large() if seed % 2 else contextlib.nullcontext():
        check(*random_program(seed, steps), ulps=1, checked=SETTINGS, builds=INSTALLED)


if __name__ == "__main__":
    print(f"C is built by: {'; '.join(map(' '.join, INSTALLED)) or 'nothing, since there is no gcc or clang'}.")
    sys.exit(search("python -m bench.fuzz", __doc__, check_seed, seconds=600.0, steps=16))
