"""The pictures of the README and of docs/watching.md. `python -m bench.manual pictures` draws them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure

import jaxsqp
from bench.common import IMAGES, figure, save
from jaxsqp import plot

BOUNDS = (np.array([-6.0, -4.2]), np.array([6.0, 4.2]))
STARTS = np.array([[-5.3, 1.0], [-1.2, -3.7], [0.6, 0.3], [5.3, 3.6], [1.0, -3.6], [-0.9, 0.6], [5.5, -0.6]])


def himmelblau(x: Array) -> Array:
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def walls(x: Array) -> Array:
    """Inside an ellipse, and outside a disc."""
    return jnp.stack([(x[0] / 4.6) ** 2 + (x[1] / 3) ** 2 - 1, 1.3**2 - x @ x])


def draw() -> None:
    problem = {"ineq": walls, "bounds": BOUNDS}
    result = jax.vmap(lambda x0: jaxsqp.minimize(himmelblau, x0, history=True, max_iter=50, **problem))(STARTS)
    print(result)

    canvas = Figure(figsize=(7, 5), layout="constrained")
    plot.path(result, himmelblau, limits=np.transpose(BOUNDS), ax=canvas.subplots(), **problem).set_aspect("equal")
    save(canvas, IMAGES / "path.png")

    starts = np.stack(np.meshgrid(*np.linspace(*BOUNDS, 120).T), axis=-1).reshape(-1, 2)
    canvas, (left, right) = figure(2)
    plot.convergence(jax.tree.map(lambda leaf: leaf[0], result), ax=left)
    plot.basins(jaxsqp.multistart(himmelblau, starts, **problem), ax=right)
    save(canvas, IMAGES / "watching.png")
