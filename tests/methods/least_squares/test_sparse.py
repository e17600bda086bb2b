"""Levenberg-Marquardt on sparse factors: its number of steps, and directions that J'J loses to rounding."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsqp
from jaxsqp import Status
from jaxsqp.linalg.normal import normal_matrix
from jaxsqp.linalg.sparse import Pattern, Sparse

LINES, EPOCH = 60, 1.7e9
RNG = np.random.default_rng(0)
FRACTIONS = RNG.uniform(size=(LINES, 12))
HEIGHTS = RNG.normal(size=(LINES, 1)) + 0.03 * RNG.normal(size=(LINES, 1)) * FRACTIONS
HEIGHTS += 1e-3 * RNG.normal(size=FRACTIONS.shape)


def fit_lines(spans, start, **options):
    """Lines through so many seconds of Unix time. Returns the fit, and its worst slope's error in standard errors."""
    times = EPOCH + np.reshape(spans, (-1, 1)) * FRACTIONS
    fit = jaxsqp.least_squares(_lines, np.full((LINES, 2), start), (times,), **options)
    centred = times - EPOCH - (times - EPOCH).mean(axis=1, keepdims=True)
    squares = np.sum(centred**2, axis=1)
    return fit, np.max(np.abs(fit.x[:, 1] - np.sum(centred * HEIGHTS, axis=1) / squares) * np.sqrt(squares) / 1e-3)


def _lines(x, times):
    return x[:, :1] + x[:, 1:] * times - HEIGHTS


@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize("spans", [0.01, 1, 60, 3600, np.where(np.arange(LINES) == 3, 5, 1e8)])
def test_nearly_dependent_columns_are_resolved(spans, start):
    fit, distance = fit_lines(spans, start)
    assert fit.success and distance < 0.01 and fit.stats.n_iter < 15


def test_weak_directions_of_many_sizes_are_no_success():
    fit, _ = fit_lines(np.logspace(-1, 5, LINES), 0.0)
    assert fit.status == Status.STALLED and "Centre each predictor" in fit.message


def test_with_a_constraint_they_are_right_or_no_success():
    limit = lambda x, _: x[0, 1] - 1e6
    for spans in (0.01, 0.1, 86400):
        fit, distance = fit_lines(spans, 1.0, ineq=limit, method="interior-point", max_iter=60)
        assert distance < 0.01 if fit.success else spans < 1


@pytest.mark.parametrize(("dtype", "most_steps"), [(np.float64, 8), (np.float32, 20)])
def test_a_loop_of_poses_takes_few_steps(dtype, most_steps):
    """Odometry with a bias in its turns leaves the loop open. Nothing holds the loop's place or its attitude."""
    count, rng = 200, np.random.default_rng(3)
    moves = np.array([1, 0, 2 * np.pi / count]) + rng.normal([0, 0, 3e-3], [0.02, 0.02, 5e-3], (count, 3))
    headings = np.cumsum(moves[:, 2]) - moves[:, 2]
    shifts = (moves[:, 0] + 1j * moves[:, 1]) * np.exp(1j * headings)
    places = np.cumsum(shifts) - shifts
    ahead, left, turns = moves.T.astype(dtype)

    def residual(x):
        (east, north, turn), c, s = (jnp.roll(x, -1, axis=0) - x).T, jnp.cos(x[:, 2]), jnp.sin(x[:, 2])
        return c * east + s * north - ahead, c * north - s * east - left, 4 * jnp.sin(turn - turns)

    fit = jaxsqp.least_squares(residual, np.c_[places.real, places.imag, headings].astype(dtype))
    assert fit.success and fit.stats.n_iter <= most_steps and np.abs(fit.x).max() < count
    # The bias is spread about evenly over the turns.
    bias = np.sum(turns) - 2 * np.pi
    assert fit.fun == pytest.approx(16 * bias**2 / count / 2, rel=0.05)


def test_the_normal_matrix_from_blocks_of_unequal_heights_and_from_single_rows():
    rng = np.random.default_rng(1)
    blocks = [np.tile(rng.permutation(30) < width, (rng.integers(1, 5), 1)) for width in [6] * 20 + [4] * 20]
    mask = rng.permutation(np.vstack([*blocks, rng.random((12, 30)) < 0.1]))
    matrix = mask * rng.normal(size=mask.shape)
    jacobian = Sparse(matrix[mask], Pattern(mask.shape, np.flatnonzero(mask)))
    kept = (matrix.T @ matrix != 0) | np.eye(30, dtype=bool)
    found = jax.jit(functools.partial(normal_matrix, pattern=Pattern(kept.shape, np.flatnonzero(kept))))(jacobian)
    np.testing.assert_allclose(found.entries, (matrix.T @ matrix)[kept], atol=1e-13)
