"""The sparse solver of the subproblem meets the contract in qp/program.py. All cases share one compiled solver."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsqp import qp
from jaxsqp.execution.layout import lay_out
from jaxsqp.linalg.sparse import Pattern, Sparse

N, M, N_EQ = 12, 8, 3
OF_HESSIAN = abs(np.subtract.outer(np.arange(N), np.arange(N))) <= 1
OF_JACOBIAN = np.isin(np.arange(N) - np.arange(M)[:, None], (0, 1, 4))
PATTERNS = [Pattern(mask.shape, np.flatnonzero(mask)) for mask in (OF_HESSIAN, OF_JACOBIAN)]


@jax.jit
@functools.partial(lay_out, layout="auto")
def _solve(hessian, jacobian, change, fields):
    matrices = {"hessian": Sparse(hessian, PATTERNS[0]), "jacobian": Sparse(jacobian, PATTERNS[1])}
    solution = qp.solve(qp.Program(n_eq=N_EQ, **matrices, **fields))
    return solution._replace(response=change @ solution.response)


def solve(hessian, jacobian, change=None, penalty=np.inf, radius=np.inf, **fields):
    fields |= {"penalty": np.float64(penalty), "radius": np.float64(radius)}
    change = np.zeros(M) if change is None else change
    return jax.device_get(_solve(hessian[OF_HESSIAN], jacobian[OF_JACOBIAN], change, fields))


def planted(seed, curvature=1.0):
    """A program, and the step and multipliers that solve it. The first variable is fixed."""
    random = np.random.default_rng(seed)
    hessian = curvature * (3 * np.eye(N) - np.eye(N, k=1) - np.eye(N, k=-1))
    jacobian, step = OF_JACOBIAN * random.normal(size=(M, N)), random.normal(size=N)
    is_active = np.arange(M) < N_EQ + 2
    multipliers = is_active * random.uniform(0.5, 2, M) * np.where(np.arange(M) == 0, -1, 1)
    of_bounds = np.r_[0.7, np.zeros(N - 3), -1.5, 0.5]
    program = {
        "hessian": hessian,
        "jacobian": jacobian,
        "gradient": -(hessian @ step + multipliers @ jacobian + of_bounds),
        "constraints": -jacobian @ step - ~is_active * random.uniform(0.5, 2, M),
        "lower": step - np.r_[0, np.inf, np.ones(N - 4), 0, 1],
        "upper": step + np.r_[0, np.ones(N - 3), np.inf, 0],
    }
    return program, step, multipliers, of_bounds


@pytest.mark.parametrize("seed", range(8))
def test_it_finds_the_step_and_the_multipliers(seed):
    program, step, multipliers, of_bounds = planted(seed)
    # A subproblem's fixed variable is at its bound already.
    shift = np.r_[step[0], np.zeros(N - 1)]
    program["gradient"] += program["hessian"] @ shift
    program["constraints"] += program["jacobian"] @ shift
    solution = solve(**program | {side: program[side] - shift for side in ("lower", "upper")})
    assert solution.solved and not solution.elastic and not solution.convexified
    assert_allclose(solution.step, step - shift, atol=1e-6)
    assert_allclose(solution.multipliers, multipliers, atol=1e-5)
    assert_allclose(solution.bound_multipliers[1:], of_bounds[1:], atol=1e-5)


def with_wide_bounds(program, width=5.0):
    return program | {"lower": np.full(N, -width), "upper": np.full(N, width)}


def test_the_response_predicts_the_step_for_other_constants():
    program, change = with_wide_bounds(planted(0)[0]), 1e-3 * np.cos(np.arange(M))
    before = solve(**program, change=change)
    after = solve(**program | {"constraints": program["constraints"] + change})
    assert abs(before.response).max() > 1e-4
    assert_allclose(after.step, before.step - before.response, atol=1e-6)


@pytest.mark.parametrize(("penalty", "solved"), [(10.0, True), (np.inf, False)])
def test_a_row_that_cannot_hold_is_left_violated_at_its_penalty(penalty, solved):
    program = with_wide_bounds(planted(1)[0])
    program["constraints"][-1] = 1e3
    solution = solve(**program, penalty=penalty)
    assert solution.elastic and solution.solved == solved
    if solved:
        assert solution.multipliers[-1] == pytest.approx(penalty) and abs(solution.multipliers).max() <= penalty + 1e-6


@pytest.mark.parametrize("curvature", [-1.0, 0.0])
def test_a_program_without_a_minimum_gets_a_step_of_descent_that_keeps_the_rows(curvature):
    program = with_wide_bounds(planted(2, curvature)[0], np.inf) | {"constraints": -1.0 * (np.arange(M) >= N_EQ)}
    solution = solve(**program, radius=1.0)
    values = program["constraints"] + program["jacobian"] @ solution.step
    assert solution.convexified and program["gradient"] @ solution.step < 0
    assert abs(solution.step).max() < 1e3 and abs(values[:N_EQ]).max() < 1e-6 and values.max() < 1e-6
