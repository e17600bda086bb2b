"""The paths that only a large problem takes, on small ones."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import jaxsqp
from bench.fuzz.derivatives import check
from bench.fuzz.sizes import as_if_large
from jaxsqp.compiler.constants import LONG_TABLE, Constants
from jaxsqp.model.plan import DerivativePlan


def test_derivatives_that_are_planned_in_blocks_are_those_of_jax():
    with as_if_large():
        assert "elements" in check(0)


def test_a_solver_outlives_its_plan_and_a_derivative_makes_another(monkeypatch):
    plans, made = [], DerivativePlan.__init__
    monkeypatch.setattr(
        DerivativePlan, "__init__", lambda plan, *args: plans.append(weakref.ref(plan)) or made(plan, *args)
    )
    steps = np.linspace(0.5, 1, 39)

    def solve(rise):
        """The rises fix x up to a shift, and the cost centres it."""
        eq = lambda x, rise: jnp.sinh(jnp.diff(x)) - rise * steps
        return jaxsqp.minimize(lambda x, _: x @ x, np.zeros(40), (rise,), eq=eq, method="interior-point").x

    def centred(differences):
        x = np.append(0, np.cumsum(differences))
        return x - x.mean()

    with as_if_large():
        first = solve(np.float64(0.1))
        gc.collect()
        assert [plan() for plan in plans] == [None]
        second = solve(np.float64(0.2))
        assert len(plans) == 1
        slopes = jax.jacfwd(solve)(np.float64(0.2))
    assert_allclose([first, second], [centred(np.arcsinh(rise * steps)) for rise in (0.1, 0.2)], atol=1e-6)
    assert_allclose(slopes, centred(steps / np.hypot(1, 0.2 * steps)), atol=1e-6)


def test_equal_tables_are_stored_once_and_others_apart():
    constants, table = Constants(), np.arange(float(LONG_TABLE))
    tables = table, table.copy(), table[::-1], np.append(-0.0, table[1:]), table.view(np.int64)
    offsets = [constants.offset_of(each, (1,), each.size) for each in tables]
    assert offsets[0] == offsets[1] and len(set(offsets)) == 4
    data = constants.finish(b"")
    assert all(data[at:][: each.nbytes].tobytes() == each.tobytes() for at, each in zip(offsets, tables, strict=True))


def test_what_was_read_from_a_freed_table_is_not_used_for_another():
    constants = Constants()
    assert [constants.once(np.sum, np.full(LONG_TABLE, k)) for k in range(4)] == [k * LONG_TABLE for k in range(4)]
