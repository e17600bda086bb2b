"""Solve in every way that the cache serves, and print the answers with the slow work that each one took."""

import json
import os
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

sys.path.insert(0, str(Path(__file__).parents[2]))
import conftest  # noqa: F401  It lowers the optimisers' levels.
import jaxsqp
from jaxsqp.compiler import machine, program
from jaxsqp.expression import expression
from jaxsqp.linalg import kkt
from jaxsqp.solver import solve

work = []


def watch(module, name):
    function = getattr(module, name)
    setattr(module, name, lambda *args, **options: work.append(name) or function(*args, **options))


def on_circle(p):
    return jaxsqp.minimize(lambda x: p @ x, np.ones(2), eq=lambda x: x @ x - 1).x


def chain(target):
    """Its derivative comes from a sparse factorisation, whose patterns pass from one solve to the next."""
    fun = lambda x: jnp.sum((x - target) ** 2) + jnp.sum(jnp.diff(x) ** 2)
    return jaxsqp.minimize(fun, np.zeros(40), method="interior-point").x.mean()


def controlled(state):
    problem = jaxsqp.control.Problem(lambda x, u: x + u, lambda x, u: x**2 + u**2, 3, control_bounds=(-1, 1))
    controller = jaxsqp.control.Controller(problem)
    return controller.step(controller.init(state), state)[0]


def ways(size):
    rows = size * np.tile([3.0, 4.0], (8, 1))
    return {
        "eager": lambda: on_circle(rows[0]),
        "jit": lambda: jax.jit(on_circle)(rows[0]),
        "vmap": lambda: jax.vmap(on_circle)(rows[:2]),
        "batch": lambda: jaxsqp.batch(on_circle, chunk_size=2)(rows),
        "grad": lambda: jax.jit(jax.value_and_grad(chain))(size),
        "controller": lambda: controlled(3 * size),
    }


if __name__ == "__main__":
    os.environ["JAXSQP_CACHE"] = sys.argv[1]
    watch(solve, "_solve"), watch(program, "build"), watch(machine, "object_code")
    watch(expression, "graph_of"), watch(expression, "outline_of"), watch(kkt, "analyse")
    found = {}
    for name, way in ways(float(sys.argv[2])).items():
        found[name] = {"answer": np.asarray(way()).tolist(), "work": sorted(set(work))}
        work.clear()
    print(json.dumps(found))
