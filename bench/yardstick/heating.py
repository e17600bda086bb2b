"""The control of heat on a grid, whose KKT matrix fills in. Its peer is `twin.ipopt`."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from bench.yardstick.case import Case

HIGHEST_STATE, CONTROL_BOUNDS, CONTROL_WEIGHT = 0.185, (1.5, 4.5), 1e-3


def heating(side: int, dimensions: int) -> Case:
    """Bring y near a target, where −Δy + y³ − y = u in the unit cube and y = 0 around it (Maurer and Mittelmann).

    x is the state y at each of the grid's points, and then the control u.
    """
    spacing, count = 1 / (side + 1), side**dimensions
    points = spacing * (1 + np.indices((side,) * dimensions)).reshape(dimensions, count)
    target = 1 + 2 * np.sum(points * (points - 1), axis=0)

    def cost(x: Array) -> Array:
        squares = jnp.sum((x[:count] - target) ** 2) + CONTROL_WEIGHT * jnp.sum(x[count:] ** 2)
        return spacing**dimensions / 2 * squares

    def balance(x: Array) -> Array:
        state, control = x[:count], x[count:]
        padded = jnp.pad(state.reshape((side,) * dimensions), 1)
        shifts = np.vstack([np.eye(dimensions, dtype=int), -np.eye(dimensions, dtype=int)])
        neighbours = sum(padded[tuple(slice(1 + k, 1 + k + side) for k in shift)] for shift in shifts)
        return 2 * dimensions * state - neighbours.ravel() + spacing**2 * (state**3 - state - control)

    start, lower, upper = np.repeat(
        [[0, 3], [-np.inf, CONTROL_BOUNDS[0]], [HIGHEST_STATE, CONTROL_BOUNDS[1]]], count, 1
    )
    return Case("heating", cost, balance, None, start, lower, upper)
