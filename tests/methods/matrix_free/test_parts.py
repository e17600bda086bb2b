"""The projection, the limited-memory matrix and the preconditioner, each against its definition."""

import types

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from jaxsqp.methods.matrix_free.equilibration import Equilibration, equilibrate
from jaxsqp.methods.matrix_free.face import Face
from jaxsqp.methods.matrix_free.limited_memory import KEPT, LimitedMemory
from jaxsqp.methods.matrix_free.projection import Limits, project


def test_a_projection_meets_its_kkt_conditions_with_dependent_empty_and_conflicting_rows():
    solve, elastic = jax.jit(project), 0
    for seed in range(200):
        random, n, m = np.random.default_rng(seed), 12, 5
        jacobian, values = random.normal(size=(m, n)) * (random.random((m, n)) < 0.6), random.normal(size=m)
        jacobian[1], values[1] = (2 * jacobian[0], 2 * values[0] + seed % 2) if seed % 3 else (0, values[1])
        lower, upper = -random.exponential(size=n), np.where(random.random(n) < 0.3, np.inf, random.random(n))
        most = np.full(m, 10.0 ** random.integers(1, 5))
        limits = Limits(values, jacobian, lower, upper, least=-most * (np.arange(m) < 3), most=most)
        target, weights = 5 * random.normal(size=n), 10 ** random.uniform(-2, 2, n)
        step, y = map(np.asarray, solve(limits, target, weights, np.zeros(m)))

        assert_allclose(step, np.clip(target - weights * (y @ jacobian), lower, upper), atol=1e-8)
        assert (limits.least <= y).all() and (y <= most).all()
        reached = values + jacobian @ step
        assert (reached[y < most] < 1e-9).all() and (reached[y > limits.least] > -1e-9).all(), seed
        elastic += (np.abs(y) == most).any()
    assert 20 < elastic < 190


def test_the_compact_matrix_is_that_of_bfgs_and_is_inverted_on_a_face():
    random, n = np.random.default_rng(0), 16
    factor, steps = random.normal(size=(n, 2 * n)), random.normal(size=(KEPT + 3, n))
    changes, rows, gradient = steps @ factor @ factor.T, random.normal(size=(2, n)), random.normal(size=n)
    is_free = np.arange(n) > 3

    @jax.jit
    def both():
        add = lambda pairs, pair: (pairs.after(*pair, pair[1], True), None)
        matrix = jax.lax.scan(add, LimitedMemory.at_start(gradient), (steps, changes))[0].quadratic()
        face = Face.of(is_free / matrix.metric, rows, np.array([True, False]))
        return matrix.metric, jax.vmap(matrix.product)(np.eye(n)), matrix.on_face(face, gradient).move

    diagonal, found, move = jax.device_get(both())
    expected = np.diag(diagonal)
    for s, y in zip(steps[-KEPT:], changes[-KEPT:], strict=True):
        expected += np.outer(y, y) / (s @ y) - np.outer(expected @ s, expected @ s) / (s @ expected @ s)
    assert_allclose(found, expected, atol=1e-9)
    held = np.vstack([rows[:1], np.eye(n)[~is_free]])
    system = np.block([[expected, held.T], [held, np.zeros((5, 5))]])
    assert_allclose(move, np.linalg.solve(system, np.r_[-gradient, np.zeros(5)])[:n], atol=1e-9)


def test_the_metric_finds_the_units_leaves_an_even_matrix_alone_and_bounds_the_curvature_from_below():
    n, x = 2000, np.linspace(1, 2, 2000)
    problem = types.SimpleNamespace(local_sizes=jnp.ones_like)

    @jax.jit
    def found(units):
        product = lambda v: units * (3 * units * v - jnp.roll(units * v, 1) - jnp.roll(units * v, -1))
        return equilibrate(problem, jnp.asarray(x), product, Equilibration.none(jnp.asarray(x)), jnp.bool_(True))

    even = found(np.ones(n))
    assert np.mean(even.metric == np.median(even.metric)) > 0.99 and even.products == 6
    units = 10 ** np.random.default_rng(0).uniform(-3, 3, n)
    uneven = jax.device_get(found(units))
    assert np.ptp(np.log10(uneven.metric / units**2)) < 2
    row_sums = units * (3 * units + np.roll(units, 1) + np.roll(units, -1))
    assert (uneven.curvature.over_sizes <= row_sums * (1 + 1e-12)).all()
