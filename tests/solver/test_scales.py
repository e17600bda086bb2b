"""What the KKT test allows for rounding."""

from types import SimpleNamespace

import jax.numpy as jnp
import pytest

from jaxsqp.model.curvature import Curvature
from jaxsqp.model.problem import Point
from jaxsqp.solver.scales import Floors, variable_scales

SLOPE, CURVATURE = 2e-10, 1e7


@pytest.mark.parametrize(("multiplier", "excuses_the_slope"), [(1e5, False), (0.0, True)])
def test_the_curvature_of_a_huge_multiplier_does_not_excuse_the_slope_of_f(multiplier, excuses_the_slope):
    """As in CUTEst's LUKVLI2, where a row's gradient vanishes and its multiplier has inflated the unit of f."""
    one = jnp.ones(1)
    point = Point(x=one, fun=one[0] * 3e-8, constraints=0 * one, gradient=SLOPE * one, jacobian=-1e-14 * one[None])
    problem = SimpleNamespace(
        m=1,
        sizes=jnp.ones_like,
        local_sizes=jnp.ones_like,
        constraint_terms=lambda point, multipliers: multipliers @ jnp.abs(point.jacobian),
    )
    progress = SimpleNamespace(curvature=Curvature(*[CURVATURE * one] * 3), is_at_rounding=True)
    floors = Floors(row=1e-4, slopes=0 * one, objective=SLOPE)
    (error,) = variable_scales(problem, point, multiplier * one, 0 * one, progress, floors, 1e-8).errors
    assert error > SLOPE if excuses_the_slope else error < 1e-3 * SLOPE
