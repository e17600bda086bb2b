"""Many cases through one compiled solver."""

import jax
import numpy as np


def one_by_one(solve):
    """What `jax.vmap(solve)` gives, in NumPy arrays, from a solver that takes one row.

    A batch of small problems runs in vector lanes, whose code takes much longer to compile once there are several
    constraints. So this is for a test that is about its problems and not about batches.
    """
    compiled = jax.jit(solve)

    def solve_all(*cases):
        leaves, structure = jax.tree.flatten(cases)
        rows = [jax.device_get(compiled(*structure.unflatten(row))) for row in zip(*leaves, strict=True)]
        return jax.tree.map(lambda *values: np.stack(values), *rows)

    return solve_all
