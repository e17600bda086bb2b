"""For each safeguard of the default method, a random problem that needs it.

With that one safeguard taken out, the problem is not solved in 150 iterations, or takes more evaluations than are
allowed here. Both outcomes hold when the data are disturbed by 1e-13, so they do not depend on rounding.
Such a problem shows that a safeguard acts, not that it helps on average: `bench.sweep` measures that.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsqp import Scale
from tests.methods.sqp.random_problems import draw, solve

# The problem's seed, and the most evaluations that it may take.
NEEDED_BY = {
    "second-order corrections": (3811, 108),
    "the limit on a weight": (4682, 56),
    "weights that fall": (4884, 46),
    "weights that remember": (2503, 168),
    "the limit on a convexified step": (6681, 162),
    "the limit on a Newton step": (4974, 118),
    "the allowance for rounding": (1, 56),
    "few trials at first": (388, 32),
    "more trials after a failure": (3082, 108),
    "interpolation": (5529, 30),
    "the limit on a correction": (2832, 50),
    "skipping a useless correction": (1462, 11),
    "the floor on a weight": (5529, 30),
    "weights that make the model fall": (5035, 118),
    "weights capped at the penalty": (3199, 56),
    "giving up on redundancy": (5164, 94),
    "proximal iterations": (3626, 28),
    "the diagonally dominant model": (2451, 72),
    "penalties that follow the objective alone": (1642, 30),
    "the floor on a scale": (6618, 36),
    "fixed scales in restoration": (6681, 162),
    "raising a penalty that is too small": (1642, 30),
    "refitting inflated multipliers": (4194, 102),
    "refitting after a full step": (3811, 110),
    "refitting after a short step": (5137, 54),
    "a penalty above the multipliers": (811, 42),
    "a penalty that falls": (5529, 30),
    "a radius that shrinks": (2363, 40),
    "the limit on its shrinking": (2050, 102),
    "a radius that grows": (5095, 16),
    "no search uphill": (4309, 222),
    "redundant equalities": (3355, 66),
    "restoration after raised penalties": (6484, 166),
    "restoration after slow steps": (6288, 72),
    "leaving restoration early": (7686, 146),
    "restarts": (2598, 38),
    "relaxing where multipliers diverge": (4331, 30),
    "accepting a tolerated violation": (5137, 54),
    "new multipliers for a new phase": (1394, 96),
    "new multipliers after two failures": (17759, 266),
    "refusing spoiled multipliers": (1890, 54),
    "multipliers for restoration": (1297, 208),
    "forgetting the working set": (388, 32),
    "holding violated rows again": (6405, 64),
    "a higher penalty after restoration": (5128, 114),
    "a higher penalty after an elastic step": (6781, 82),
    "a smaller radius after a failure": (5730, 48),
    "a change of the multipliers alone": (1750, 8),
    "forgetting the weights": (2359, 144),
    "untested short steps": (24118, 180),
    "restoration after failed searches": (16350, 174),
    "ending a slow restoration": (28647, 332),
}


def solve_in_fixed_units(row):
    """A change in how units are chosen would otherwise change every path, and call for new seeds."""
    start = jnp.abs(jnp.clip(row["x0"], -row["width"], row["width"]))
    return solve(row, max_iter=150, scale=Scale(x=jnp.minimum(jnp.maximum(1, start), 2 * row["width"])))


def solve_all(seeds, solve_one=lambda row: solve(row, max_iter=150)):
    data = jax.tree.map(lambda *rows: np.stack(rows), *map(draw, seeds))
    return jax.device_get(jax.vmap(solve_one)(data))


@pytest.fixture(scope="module")
def results():
    return solve_all([seed for seed, _ in NEEDED_BY.values()], solve_in_fixed_units)


@pytest.mark.parametrize("safeguard", NEEDED_BY)
def test_a_problem_that_needs_the_safeguard_is_solved(results, safeguard):
    row = list(NEEDED_BY).index(safeguard)
    assert results.success[row], results.message[row]
    assert results.stats.n_fun[row] <= NEEDED_BY[safeguard][1]


def test_nearly_all_random_problems_are_solved():
    assert solve_all(range(2000)).success.mean() >= 0.99
