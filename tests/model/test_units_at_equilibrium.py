"""Near an equilibrium the slopes are small only because x is. They must not set the units."""

import jax
import numpy as np

from jaxsqp.model.problem import Point
from jaxsqp.model.units import Seen, variable_units

N = 8


@jax.jit
def units(curvature):
    """Each variable acts on those before it through ever higher powers of a small x, as in an integrator's step."""
    x = np.full(N, 1e-3)
    jacobian = np.triu(1e-3 ** np.abs(np.subtract.outer(np.arange(N), np.arange(N))))
    point = Point(x=x, fun=x @ x, constraints=np.zeros(N), gradient=2 * x, jacobian=jacobian)
    point, unlimited = jax.tree.map(jax.numpy.asarray, point), np.full(N, np.inf)
    seen = Seen.nothing(point.x)._replace(curvature=curvature)
    return variable_units(point, seen, -unlimited, unlimited, np.ones(N, bool), True)


def test_even_curvature_keeps_the_users_ratios():
    assert np.ptp(np.log2(units(np.linspace(1, 8, N)))) == 0


def test_uneven_curvature_does_not():
    assert np.ptp(np.log2(units(1e4 ** np.linspace(-2, 2, N)))) > 8
