"""Problems on grids whose Hessians cannot be formed, each with the solver that its users pick."""

import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.signal
import numpy as np
import scipy.linalg
import scipy.optimize
from jax import Array

from bench.yardstick.case import Case

POISSONS_RATIO = 0.3
# The filter's radius, as a share of the beam's length.
FILTER_RADIUS = 0.04


class Answer(NamedTuple):
    """`evaluations` counts gradients and products with the Hessian. `seconds` is CPU time, without compilation."""

    fun: float
    violation: float
    evaluations: int
    seconds: float


def deblurring(side: int, seed: int = 0) -> Case:
    """A nonnegative image of thirty discs, from its blurred and noisy copy. The peer is `lbfgsb`."""
    generator = np.random.default_rng(seed)
    across, down = np.meshgrid(*[np.arange(side) / side] * 2)
    discs = generator.random((30, 4))
    image = sum(level * (np.hypot(across - a, down - b) < 0.08 * size) for a, b, size, level in discs)
    # A Gaussian of 2.5 pixels.
    response = np.exp(-123 * (np.fft.fftfreq(side)[:, None] ** 2 + np.fft.rfftfreq(side) ** 2))

    def blur(x: Array) -> Array:
        return jnp.fft.irfft2(jnp.fft.rfft2(x.reshape(side, side)) * response, (side, side)).ravel()

    seen = np.asarray(blur(image)) + 0.01 * generator.normal(size=side**2)

    def misfit(x: Array) -> Array:
        return (jnp.sum((blur(x) - seen) ** 2) + 1e-3 * x @ x) / 2

    return Case("deblurring", misfit, None, None, np.maximum(seen, 0), np.zeros(side**2), np.full(side**2, np.inf))


def _element_stiffness() -> np.ndarray:
    """That of a bilinear square of unit modulus in plane stress (Sigmund, 2001)."""
    nu = POISSONS_RATIO
    entries = np.array([12 - 4 * nu, 3 + 3 * nu, -6 - 2 * nu, 9 * nu - 3, 2 * nu - 6, -3 - 3 * nu, 4 * nu, 3 - 9 * nu])
    places = "01234567 10765432 27056341 36507214 45670123 54321076 63412705 72143650".split()
    return entries[np.array([list(row) for row in places], int)] / (24 * (1 - nu**2))


class _HalfBeam:
    """Finite elements in SciPy. The load is at the top of the line of symmetry, and a roller under the far end."""

    def __init__(self, length: int, height: int) -> None:
        corners = ((height + 1) * np.arange(length)[:, None] + np.arange(height)).ravel()
        nodes = corners[:, None] + [1, height + 2, height + 1, 0]
        self.freedoms = (2 * nodes[:, :, None] + [0, 1]).reshape(-1, 8)
        self.size, self.stiffness = 2 * (length + 1) * (height + 1), _element_stiffness()
        rows, columns = np.repeat(self.freedoms, 8, 1).ravel(), np.tile(self.freedoms, 8).ravel()
        self.band, self.is_upper = (columns - rows).max(), rows <= columns
        self.places = ((self.band + rows - columns) * self.size + columns)[self.is_upper]
        self.supports, self.load = np.r_[: 2 * (height + 1) : 2, -1], -np.eye(1, self.size, 1)[0]

    def analyse(self, moduli: np.ndarray) -> tuple[float, np.ndarray]:
        """The compliance and its gradient."""
        values = np.outer(moduli, self.stiffness).ravel()[self.is_upper]
        matrix = np.bincount(self.places, values, (self.band + 1) * self.size).reshape(-1, self.size)
        matrix[-1, self.supports] = 1e20
        moves = scipy.linalg.solveh_banded(matrix, self.load)
        of_elements = moves[self.freedoms]
        return self.load @ moves, -np.sum(of_elements @ self.stiffness * of_elements, axis=1)


def beam(length: int, height: int) -> Case:
    """The stiffest half beam of half the material. It has one derivative, in reverse mode. The peer is `mma`."""
    elements, count = _HalfBeam(length, height), length * height

    def both(moduli: Array) -> tuple[Array, Array]:
        types = jax.typeof(moduli[0]), jax.typeof(moduli)
        return jax.pure_callback(elements.analyse, types, moduli, vmap_method="sequential")

    compliance = jax.custom_vjp(lambda moduli: both(moduli)[0])
    compliance.defvjp(both, lambda slopes, weight: (weight * slopes,))
    radius = FILTER_RADIUS * length
    reach = np.arange(-int(radius), int(radius) + 1)
    kernel = np.maximum(0, radius - np.hypot(*np.meshgrid(reach, reach)))

    def smooth(x: Array) -> Array:
        return jax.scipy.signal.convolve2d(x.reshape(length, height), kernel, "same").ravel()

    total = np.asarray(smooth(np.ones(count)))

    def objective(x: Array) -> Array:
        return compliance(1e-9 + (smooth(x) / total) ** 3)

    def excess(x: Array) -> Array:
        return jnp.mean(smooth(x) / total) - 0.5

    return Case("beam", objective, None, excess, np.full(count, 0.5), np.zeros(count), np.ones(count))


def lbfgsb(case: Case) -> Answer:
    """SciPy's L-BFGS-B with its default options, on a jitted gradient."""
    both = jax.jit(jax.value_and_grad(case.f))
    jax.block_until_ready(both(case.x0))
    began, bounds = time.process_time(), scipy.optimize.Bounds(case.lo, case.hi)
    found = scipy.optimize.minimize(
        lambda x: jax.device_get(both(x)), case.x0, jac=True, method="L-BFGS-B", bounds=bounds
    )
    return Answer(float(found.fun), 0.0, found.nfev, time.process_time() - began)


def mma(case: Case, evaluations: int) -> Answer:
    """NLopt's method of moving asymptotes. The weights bring the beam's functions to the sizes that it is tuned for."""
    import nlopt

    def weighted(function: Callable, weight: float) -> Callable:
        both = jax.jit(jax.value_and_grad(lambda x: weight * function(x)))
        jax.block_until_ready(both(case.x0))

        def call(x: np.ndarray, gradient: np.ndarray) -> float:
            value, gradient[:] = both(x)
            return float(value)

        return call

    solver = nlopt.opt(nlopt.LD_MMA, case.x0.size)
    solver.set_lower_bounds(case.lo)
    solver.set_upper_bounds(case.hi)
    solver.set_maxeval(evaluations)
    solver.set_min_objective(weighted(case.f, 0.1))
    solver.add_inequality_constraint(weighted(case.ineq, 100.0), 1e-6)
    began = time.process_time()
    x = solver.optimize(case.x0)
    seconds = time.process_time() - began
    return Answer(float(case.f(x)), max(float(case.ineq(x)), 0.0), solver.get_numevals(), seconds)
