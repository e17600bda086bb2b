"""Solve the Maratos problem from seven starts at once, by default and by Lucidi's two variants, and print a table."""

import functools

import jax
import numpy as np

import jaxsqp
from jaxsqp.problems import maratos, maratos_starts

_ROW = "{:<28}{:>6}{:>11}{:>12}{:>12}{:>13}{:>12}{:>12}"


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    methods = {
        "sqp": jaxsqp.SQP(),
        "lucidi": jaxsqp.Lucidi(),
        "lucidi, finite differences": jaxsqp.Lucidi(derivative="finite-difference"),
    }
    print("Minimise x1^2 + x2^2 subject to (x1 + 1)^2 + x2^2 = 4. The solution is (1, 0), with multiplier -0.5.\n")
    print(_ROW.format("method", "start", "status", "x1", "x2", "multiplier", "iterations", "unit steps"))
    for name, method in methods.items():
        solve = functools.partial(maratos.solve, method=method, max_iter=50, history=True)
        result = jax.device_get(jax.vmap(solve)(maratos_starts))
        unit_steps = np.sum(result.history.step_size == 1, axis=1)
        for row, status in enumerate(result.status):
            values = (f"{value:z.7f}" for value in (*result.x[row], result.multipliers.eq[row]))
            counts = result.stats.n_iter[row], unit_steps[row]
            print(_ROW.format(name, row + 1, jaxsqp.Status(status).name, *values, *counts), flush=True)


if __name__ == "__main__":
    main()
