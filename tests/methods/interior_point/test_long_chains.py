"""Long chains of inequalities, on which a barrier or a regularisation that is a little off costs a thousand steps."""

import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from bench.yardstick import cutest
from jaxsqp import minimize


def test_the_regularisation_exposes_no_curvature_that_active_inequalities_rule_out():
    """The cam of Dolan, Moré and Munson's COPS set. Its convexity rows are second differences, so nearly dependent."""
    n = 1000
    angle = 2 * np.pi / (5 * (n + 1))

    def shape(radii):
        r = jnp.concatenate([jnp.ones(2), radii, jnp.full(1, 2.0), radii[-1:]])
        concavity = 2 * np.cos(angle) * r[:-2] * r[2:] - r[1:-1] * (r[:-2] + r[2:])
        return concavity, jnp.diff(r[1:-1]) - 1.5 * angle, -jnp.diff(r[1:-1]) - 1.5 * angle

    result = minimize(lambda r: -np.pi * r.mean(), np.full(n, 1.5), ineq=shape, bounds=(1, 2), method="interior-point")
    assert result.success and result.stats.n_iter < 300
    assert_allclose(result.fun, -4.274, atol=1e-3)


def test_the_barrier_stays_up_while_the_steps_are_shifted():
    """The slope of this problem falls 10⁵-fold before it has left its saddles."""
    case = cutest.load("LUKVLI15", 1000)
    result = minimize(case.f, case.x0, ineq=case.ineq, method="interior-point")
    assert result.success and result.stats.n_iter < 300
