"""Least-squares problems: NIST's 27 certified regressions, a batch of bounded fits, and fits from far starts."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np


def rational(b: Any, x: Any, top: int) -> Any:
    return jnp.polyval(b[:top][::-1], x) / (1 + x * jnp.polyval(b[top:][::-1], x))


def bell(x: Any, height: Any, centre: Any, width: Any, m: Any = jnp) -> Any:
    return height * m.exp(-(((x - centre) / width) ** 2))


def wave(x: Any, period: Any, even: Any, odd: Any) -> Any:
    return even * jnp.cos(2 * np.pi * x / period) + odd * jnp.sin(2 * np.pi * x / period)


CURVES = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD Misra1a": lambda b, x: b[0] * (1 - jnp.exp(-b[1] * x)),
    "Chwirut1 Chwirut2": lambda b, x: jnp.exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": lambda b, x: b[0] + wave(x, 12, *b[1:3]) + wave(x, *b[3:6]) + wave(x, *b[6:]),
    "Eckerle4": lambda b, x: bell(x, b[0] / b[1], b[2], np.sqrt(2) * b[1]),
    "Gauss1 Gauss2 Gauss3": lambda b, x: b[0] * jnp.exp(-b[1] * x) + bell(x, *b[2:5]) + bell(x, *b[5:]),
    "Hahn1 Thurber": lambda b, x: rational(b, x, 4),
    "Kirby2": lambda b, x: rational(b, x, 3),
    "Lanczos1 Lanczos2 Lanczos3": lambda b, x: sum(b[i] * jnp.exp(-b[i + 1] * x) for i in (0, 2, 4)),
    "MGH09": lambda b, x: b[0] * x * (x + b[1]) / (x * (x + b[2]) + b[3]),
    "MGH10": lambda b, x: b[0] * jnp.exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * jnp.exp(-x * b[3]) + b[2] * jnp.exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * jnp.exp(-b[2] * x[1]),  # fits log y
    "Rat42": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / np.pi,
}
NIST = {name: curve for names, curve in CURVES.items() for name in names.split()}


class Regression(NamedTuple):
    """The residual function, both starts, and the certified parameters and standard deviations."""

    residual: Callable[[Any], Any]
    starts: np.ndarray
    best: np.ndarray
    errors: np.ndarray


def nist(folder: Path, name: str) -> Regression:
    """`folder` holds the nonlinear regressions of NIST's Statistical Reference Datasets, such as Misra1a.dat."""
    text = (folder / f"{name}.dat").read_text()
    table = np.array([row.split() for row in re.findall(r"^\s*b\d+ =(.*)$", text, re.M)], float)
    y, *x = np.loadtxt(text.splitlines()[60:]).T
    y, x = (np.log(y), np.array(x)) if name == "Nelson" else (y, x[0])
    return Regression(lambda b: NIST[name](b, x) - y, table.T[:2], table[:, 2], table[:, 3])


def digits(got: Any, certified: np.ndarray) -> float:
    """How many digits the worst entry has right."""
    return float(-np.log10(max(np.nan_to_num(np.abs(got / certified - 1), nan=1.0).max(), 1e-11)))


def decays(rng: np.random.Generator, count: int) -> tuple[Any, ...]:
    """Two-compartment signal decay, 32 noisy points a curve: residual(x, y, m=jnp), a start, bounds and the curves."""
    b = np.geomspace(5, 1000, 32)

    def signal(x: Any, m: Any) -> Any:
        return x[0] * (x[1] * m.exp(-b * x[2]) + (1 - x[1]) * m.exp(-b * x[3]))

    truth = rng.uniform([0.8, 0.1, 0.02, 5e-4], [1.2, 0.4, 0.08, 2e-3], (count, 4))
    curves = signal(truth.T[:, :, None], np) + 0.01 * rng.normal(size=(count, b.size))
    bounds = np.array([0, 0, 5e-3, 0]), np.array([2, 1, 0.5, 5e-3])
    return lambda x, y, m=jnp: signal(x, m) - y, np.array([1, 0.2, 0.03, 1e-3]), bounds, curves


class FarStarts(NamedTuple):
    """A curve(x, t, m) on t from 0 to 10, its true parameters, the box of its starts, and its bounds."""

    curve: Callable[..., Any]
    truth: list[float]
    box: tuple[list[float], list[float]]
    bounds: Any = (-np.inf, np.inf)


_PEAK = FarStarts(lambda x, t, m: bell(t, *x[:3], m) + x[3], [3, 6, 0.8, 0.5], ([0.1, 0, 0.3, -1], [10, 10, 5, 2]))
FAR_STARTS = {
    "Gaussian peak": _PEAK,
    "Gaussian peak, with bounds": _PEAK._replace(bounds=([0, 0, 0.05, -np.inf], [np.inf, 10, 10, np.inf])),
    "Lorentzian peak": _PEAK._replace(curve=lambda x, t, m: x[0] / (1 + ((t - x[1]) / x[2]) ** 2) + x[3]),
    "two peaks": FarStarts(
        lambda x, t, m: bell(t, *x[:3], m) + bell(t, *x[3:], m),
        [3, 3, 1, 2, 6.5, 0.7],
        ([0.5, 0, 0.3] * 2, [5, 10, 3] * 2),
    ),
}
