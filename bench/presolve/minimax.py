"""Nonlinear minimax and ℓ₁ problems, most of them nonconvex.

The minimax problems in capitals are CUTEst's, less their extra variable. The fits take the residuals of CUTEst's
BARD and KOWOSB, and of a damped cosine after El-Attar. WONG1 is HS100 with its constraints as penalties.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

MAX, MAX_ABS, SUM_ABS = "max", "max of abs", "sum of abs"


class Problem(NamedTuple):
    """The least of `kind` over the `pieces`. `best` is the lowest value known."""

    kind: str
    pieces: Callable[[Array], Any]
    x0: Any
    best: float

    def values(self, x: Array) -> Array:
        return jnp.asarray(self.pieces(x))

    def fun(self, x: Array) -> Array:
        """As a user writes it."""
        values = self.values(x) if self.kind == MAX else jnp.abs(self.values(x))
        return jnp.sum(values) if self.kind == SUM_ABS else jnp.max(values)

    def smooth_form(self, x0: Array) -> dict[str, Any]:
        """The arguments of `minimize`, with t ≥ each piece, or t ≥ ± it. The start is feasible."""

        def ineq(v: dict[str, Array]) -> list[Array]:
            values = self.values(v["x"])
            return [values - v["t"]] + [-values - v["t"]] * (self.kind != MAX)

        t0 = jnp.abs(self.values(x0)) if self.kind == SUM_ABS else self.fun(x0)
        return dict(fun=lambda v: v["t"].sum(), x0=dict(x=x0, t=t0), ineq=ineq, presolve=False)


def _charalambous(x: Array, powers: tuple[int, int]) -> list[Array]:
    return [x[0] ** powers[0] + x[1] ** powers[1], jnp.sum((2 - x) ** 2), 2 * jnp.exp(x[1] - x[0])]


def _crescent(x: Array) -> list[Array]:
    circle = x[0] ** 2 + (x[1] - 1) ** 2 - 1
    return [x[1] + circle, x[1] - circle]


def _madsen(x: Array) -> list[Array]:
    return [x @ x + x[0] * x[1], jnp.sin(x[0]), jnp.cos(x[1])]


def _polak3(x: Array) -> Array:
    i, j = np.arange(10)[:, None], np.arange(1, 12)
    return jnp.sum(jnp.exp((x - np.sin(i + 2 * j)) ** 2) / j, axis=1)


def _rosen_suzuki(x: Array) -> Array:
    objective = x**2 @ np.array([1, 1, 2, 1]) + x @ np.array([-5, -5, -21, 7])
    squares = np.array([[0, 0, 0, 0], [1, 1, 1, 1], [1, 2, 1, 2], [1, 1, 1, 0]])
    linear = np.array([[0, 0, 0, 0], [1, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]])
    return objective + 10 * (squares @ x**2 + linear @ x - np.array([0, 8, 10, 5]))


def _polak6(x: Array) -> Array:
    first = x[0] - (x[3] + 1) ** 4
    return _rosen_suzuki(jnp.stack([first, x[1] - first**4, x[2], x[3]]))


def _spiral(x: Array) -> Array:
    r = jnp.sqrt(x @ x)
    return (x - r * jnp.stack([jnp.cos(r), jnp.sin(r)])) ** 2 + 0.005 * (x @ x)


def _womersley(x: Array) -> list[Array]:
    ratio, square = 5 * x[0] / (x[0] + 0.1), x[1] ** 2
    return [x[0] / 2 + ratio + square, -x[0] / 2 + ratio + square, -x[0] / 2 - ratio - square]


def _rosenbrock(x: Array) -> list[Array]:
    return [10 * (x[1] - x[0] ** 2), 1 - x[0]]


def _brown_dennis(x: Array) -> Array:
    t = np.arange(1, 21) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


def _rational(x: Array) -> Array:
    t = np.linspace(-1, 1, 21)
    return (x[0] + x[1] * t) / (1 + x[2] * t + x[3] * t**2 + x[4] * t**3) - np.exp(t)


def _wong(x: Array) -> Array:
    a, b, c, d, e, f, g = x
    objective = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    objective += 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g
    constraints = [
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
        7 * a + 3 * b + 10 * c**2 + d - e - 282,
        23 * a + b**2 + 6 * f**2 - 8 * g - 196,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
    ]
    return objective + 10 * jnp.asarray([0.0, *constraints])


def _bard(x: Array) -> Array:
    y = np.array([0.14, 0.18, 0.22, 0.25, 0.29, 0.32, 0.35, 0.39, 0.37, 0.58, 0.73, 0.96, 1.34, 2.10, 4.39])
    u = np.arange(1, 16)
    return x[0] + u / ((16 - u) * x[1] + np.minimum(u, 16 - u) * x[2]) - y


def _kowalik_osborne(x: Array) -> Array:
    y = np.array([0.1957, 0.1947, 0.1735, 0.16, 0.0844, 0.0627, 0.0456, 0.0342, 0.0323, 0.0235, 0.0246])
    u = np.array([4, 2, 1, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0624])
    return x[0] * (u**2 + x[1] * u) / (u**2 + x[2] * u + x[3]) - y


def _el_attar(x: Array) -> Array:
    t = np.arange(51) / 10
    y = np.exp(-t) / 2 - np.exp(-2 * t) + np.exp(-3 * t) / 2
    y += 1.5 * np.exp(-1.5 * t) * np.sin(7 * t) + np.exp(-2.5 * t) * np.sin(5 * t)
    return x[0] * jnp.exp(-x[1] * t) * jnp.cos(x[2] * t + x[3]) + x[4] * jnp.exp(-x[5] * t) - y


_BOTH = np.array([-1.0, 1.0])
_KOWALIK_START, _EL_ATTAR_START = [0.25, 0.39, 0.415, 0.39], [2, 2, 7, 0, -2, 1]
PROBLEMS = {
    "CB2": Problem(MAX, lambda x: _charalambous(x, (2, 4)), [2, 2], 1.9522245),
    "CB3": Problem(MAX, lambda x: _charalambous(x, (4, 2)), [2, 2], 2.0),
    "DEMYMALO": Problem(MAX, lambda x: [5 * x[0] + x[1], x[1] - 5 * x[0], x @ x + 4 * x[1]], [1, 1], -3.0),
    "KIWCRESC": Problem(MAX, _crescent, [-1.5, 2], 0.0),
    "MADSEN": Problem(MAX_ABS, _madsen, [3, 1], 0.6164324),
    "MAKELA1": Problem(MAX, lambda x: [-x.sum(), x @ x - 1 - x.sum()], [-0.5, -0.5], -(2**0.5)),
    "MIFFLIN2": Problem(MAX, lambda x: np.array([3.75, 0.25]) * (x @ x - 1) - x[0], [-1, -1], -1.0),
    "POLAK1": Problem(MAX, lambda x: jnp.exp(0.001 * x[0] ** 2 + (x[1] + _BOTH) ** 2), [50, 0.05], np.e),
    "POLAK3": Problem(MAX, _polak3, [1] * 11, 5.9330033),
    "POLAK5": Problem(MAX, lambda x: 3 * x[0] ** 2 + 50 * (x[0] - x[1] ** 4 + _BOTH) ** 2, [0.1, 0.1], 50.0),
    "POLAK6": Problem(MAX, _polak6, [0] * 4, -44.0),
    "ROSENMMX": Problem(MAX, _rosen_suzuki, [0] * 4, -44.0),
    "SPIRAL": Problem(MAX, _spiral, [1.41831, -4.79462], 0.0),
    "WOMFLET": Problem(MAX, _womersley, [3, 1], 0.0),
    "MINMAXRB": Problem(MAX_ABS, _rosenbrock, [-1.2, 1], 0.0),
    "MINMAXBD": Problem(MAX, _brown_dennis, [25, 5, -5, -1], 115.70644),
    "HALDMADS": Problem(MAX_ABS, _rational, [0.5, 0, 0, 0, 0], 1.22371e-4),
    "WONG1": Problem(MAX, _wong, [1, 2, 0, 4, 0, 1, 1], 680.63006),
    "Bard, minimax": Problem(MAX_ABS, _bard, [1, 1, 1], 0.0508163),
    "Bard, ℓ₁": Problem(SUM_ABS, _bard, [1, 1, 1], 0.1243383),
    "Kowalik-Osborne, ℓ₁": Problem(SUM_ABS, _kowalik_osborne, _KOWALIK_START, 0.0388057),
    "El-Attar, minimax": Problem(MAX_ABS, _el_attar, _EL_ATTAR_START, 0.0349049),
    "El-Attar, ℓ₁": Problem(SUM_ABS, _el_attar, _EL_ATTAR_START, 0.5598131),
    "Madsen, ℓ₁": Problem(SUM_ABS, _madsen, [3, 1], 1.0),
}
