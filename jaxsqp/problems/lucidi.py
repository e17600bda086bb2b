"""The problems of section 6 of Lucidi's paper: that of Maratos, and the seven of Table 1."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsqp.problems.example import Example, constant

_ROOT2 = math.sqrt(2)

maratos_starts = constant(*((1 - 0.1**i, math.sqrt(4 - (2 - 0.1**i) ** 2)) for i in range(1, 8)))
"""Seven points on the circle, ever nearer the solution (1, 0), whose multiplier is −0.5."""

maratos = Example(
    "Maratos",
    lambda x: x[0] ** 2 + x[1] ** 2,
    maratos_starts[0],
    optimum=1.0,
    eq=lambda x: (x[0] + 1) ** 2 + x[1] ** 2 - 4,
)
"""From any of `maratos_starts`, the SQP step with the identity Hessian leaves f as it is and raises the violation."""

hs39 = Example(
    "HS39",
    lambda x: -x[0],
    constant(2, 2, 2, 2),
    optimum=-1.0,
    eq=lambda x: jnp.stack([x[1] - x[0] ** 3 - x[2] ** 2, x[0] ** 2 - x[1] - x[3] ** 2]),
)

hs40 = Example(
    "HS40",
    lambda x: -x[0] * x[1] * x[2] * x[3],
    constant(0.8, 0.8, 0.8, 0.8),
    optimum=-0.25,
    eq=lambda x: jnp.stack([x[0] ** 3 + x[1] ** 2 - 1, x[0] ** 2 * x[3] - x[2], x[3] ** 2 - x[1]]),
)

hs77 = Example(
    "HS77",
    lambda x: (x[0] - 1) ** 2 + (x[0] - x[1]) ** 2 + (x[2] - 1) ** 2 + (x[3] - 1) ** 4 + (x[4] - 1) ** 6,
    constant(2, 2, 2, 2, 2),
    optimum=0.24150513,
    eq=lambda x: jnp.stack(
        [x[0] ** 2 * x[3] + jnp.sin(x[3] - x[4]) - 2 * _ROOT2, x[1] + x[2] ** 4 * x[3] ** 2 - 8 - _ROOT2]
    ),
)

hs78 = Example(
    "HS78",
    lambda x: x[0] * x[1] * x[2] * x[3] * x[4],
    constant(-2, 1.5, 2, -1, -1),
    optimum=-2.91970041,
    eq=lambda x: jnp.stack([x @ x - 10, x[1] * x[2] - 5 * x[3] * x[4], x[0] ** 3 + x[1] ** 3 + 1]),
)

hs79 = Example(
    "HS79",
    lambda x: (x[0] - 1) ** 2 + (x[0] - x[1]) ** 2 + (x[1] - x[2]) ** 2 + (x[2] - x[3]) ** 4 + (x[3] - x[4]) ** 4,
    constant(2, 2, 2, 2, 2),
    optimum=0.07877682,
    eq=lambda x: jnp.stack(
        [x[0] + x[1] ** 2 + x[2] ** 3 - 2 - 3 * _ROOT2, x[1] - x[2] ** 2 + x[3] + 2 - 2 * _ROOT2, x[0] * x[4] - 2]
    ),
)


def _fit_residuals(x: Array) -> Array:
    times, data = jnp.array([[-5, -3, -1, 1, 3, 5], [127, 151, 379, 421, 460, 426]], x.dtype)
    return x[0] + x[1] * jnp.exp(times * x[2]) + x[3:] - data


s373 = Example(
    "S373",
    lambda x: x[3:] @ x[3:],
    constant(300, -100, -0.1997, -127, -151, 379, 421, 460, 426),
    optimum=13390.093,
    eq=_fit_residuals,
)
"""Schittkowski's problem 373: an exponential fit whose residuals are variables."""


def _planes_and_ellipsoid(x: Array) -> Array:
    axes = jnp.asarray(1 + np.arange(10) / 3, x.dtype)
    return jnp.append(x.sum() - x[:8] / 2 - 1, jnp.sum(x**2 / axes) - 4)


s375 = Example("S375", lambda x: -(x @ x), constant(*[1] * 10), optimum=-15.161, eq=_planes_and_ellipsoid)
"""Schittkowski's problem 375. It has another local minimum, −15.6238."""

lucidi_table = (hs39, hs40, hs77, hs78, hs79, s373, s375)
"""The problems of Table 1, in its order. All have equalities only."""
