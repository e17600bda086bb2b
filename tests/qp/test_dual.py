"""The subproblem's solver, through the contract in qp/program.py."""

import jax
import numpy as np

from jaxsqp import qp
from jaxsqp.qp.active_set import dual


def test_the_last_working_set_saves_the_pivots_and_the_response_saves_a_solve(monkeypatch):
    pivots, pivot = [], dual.pivot
    monkeypatch.setattr(dual, "pivot", lambda *args: (jax.debug.callback(lambda: pivots.append(1)), pivot(*args))[1])
    random = np.random.default_rng(0)
    root, jacobian, gradient = random.normal(size=(20, 10)), random.normal(size=(15, 10)), 30 * random.normal(size=10)

    @jax.jit
    def solve(constraints, working_set):
        program = qp.Program(root.T @ root, gradient, jacobian, constraints, 2, -np.ones(10) / 2, np.ones(10) / 2)
        return qp.solve(jax.tree.map(lambda v: jax.numpy.asarray(v) if np.ndim(v) else v, program), working_set)

    constraints, change = -random.uniform(0.1, 1, 15), 1e-4 * random.normal(size=15)
    cold = jax.block_until_ready(solve(constraints, np.zeros(25, np.int32)))
    jax.effects_barrier()
    assert cold.solved and len(pivots) >= 5
    pivots.clear()
    warm = jax.block_until_ready(solve(constraints + change, cold.working_set))
    jax.effects_barrier()
    assert warm.solved and not pivots
    np.testing.assert_allclose(warm.step, cold.step - jax.numpy.asarray(change) @ cold.response, atol=1e-13)
