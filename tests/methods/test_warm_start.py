"""A warm start helps even when a disturbance has left no feasible point near it."""

import numpy as np
import pytest

import jaxsqp
from tests.solver.cases import one_by_one


@pytest.mark.parametrize(("method", "most"), [("sqp", 12), ("interior-point", 40)])
def test_bounds_that_block_a_warm_start_are_released(method, most):
    """A vehicle at full speed clears a disc in one step. When the disc grows, it has to stop short of it."""

    def solve(x0, radius, warm_start):
        return jaxsqp.minimize(
            lambda x: (x["place"] - 3) ** 2,
            x0,
            eq=lambda x: x["place"] - x["speed"],
            ineq=lambda x: radius**2 - (x["place"] - 0.8) ** 2,
            bounds=({"place": None, "speed": -1}, {"place": None, "speed": 1}),
            warm_start=warm_start,
            method=method,
            history=True,
            max_iter=60,
        )

    radii, flat_out = np.array([0.19, 0.21, 0.25, 0.3]), {"place": 1.0, "speed": 1.0}
    warm = jaxsqp.WarmStart(jaxsqp.Multipliers(eq=4.0, upper={"place": 0.0, "speed": 4.0}))
    found = one_by_one(lambda radius: solve(flat_out, radius, warm))(radii)
    assert found.success.all() and np.allclose(found.x["place"], np.r_[1, 0.8 - radii[1:]])
    assert (found.history.info["task"] == 5).sum(axis=1).tolist() == [0, 1, 1, 1]
    assert not found.history.info["restoring"].any() and found.stats.n_qp.max() <= most
