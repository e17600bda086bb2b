"""Running a function as exported C, under the sanitizers of addresses and of undefined behaviour."""

import subprocess
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxsqp
from jaxsqp import compiler
from jaxsqp.api.c_header import struct_of

STRICT = ("-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wdouble-promotion", "-Werror")
SANITIZED = ("-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all")
# One build looks for undefined behaviour, and the other for what only an optimiser makes of it.
BUILDS = (("gcc", "-O0", *SANITIZED), ("gcc", "-O2"))

# The workspace is misaligned, full of NaN and no larger than the header asks.
_MAIN = """
#include <stdio.h>
#include <string.h>
#include "tested.h"

static unsigned char workspace[1 + TESTED_WORKSPACE_BYTES];
static tested_inputs in;
static tested_outputs out;

int main(void) {
    while (fread(&in, sizeof in, 1, stdin)) {
        memset(workspace, 255, sizeof workspace);
        memset(&out, 255, sizeof out);
        tested(&in, &out, workspace + 1);
        fwrite(&out, sizeof out, 1, stdout);
    }
    return 0;
}
"""


def _run(command: Sequence[str], folder: Path, given: bytes = b"") -> bytes:
    done = subprocess.run(command, cwd=folder, input=given, capture_output=True, check=False)
    if done.returncode:
        raise AssertionError(f"{' '.join(command)} ended with {done.returncode}: {done.stderr.decode()}")
    return done.stdout


def in_c(
    function: Callable[..., Any], args: Sequence[np.ndarray], builds: Sequence[Sequence[str]] = BUILDS
) -> list[list[np.ndarray]]:
    """For each build, which is a compiler and its options, the leaves of `vmap(function)(*args)`."""
    # An export takes and returns at least one number.
    rows = [(*row, np.False_) for row in zip(*args, strict=True)]
    flat = jax.jit(lambda *row: (jax.tree.leaves(function(*row[:-1])), row[-1]))
    results = jax.eval_shape(flat, *rows[0])
    inputs, outputs = struct_of(rows[0]), struct_of(results)

    def unpacked(data: bytes) -> list[np.ndarray]:
        table = np.frombuffer(data, np.uint8).reshape(len(rows), outputs.size)
        places = zip(results[0], outputs.offsets(), strict=False)
        columns = ((table[:, start : start + leaf.size * leaf.dtype.itemsize].copy(), leaf) for leaf, start in places)
        return [column.view(leaf.dtype).reshape(len(rows), *leaf.shape) for column, leaf in columns]

    with tempfile.TemporaryDirectory() as name:
        folder, found = Path(name), []
        with compiler.checking():
            jaxsqp.export(flat, *rows[0], path=folder / "tested", source=True)
        (folder / "main.c").write_text(_MAIN)
        for build in builds:
            _run([*build, *STRICT, "main.c", "tested.c", "-lm", "-o", "main"], folder)
            found.append(unpacked(_run(["./main"], folder, b"".join(map(inputs.pack, rows)))))
    return found
