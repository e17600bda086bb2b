"""The sparse KKT solver agrees with dense algebra."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsqp.compiler.rules import tasks
from jaxsqp.execution.layout import lay_out
from jaxsqp.linalg import kkt
from jaxsqp.linalg.ldl import LDL
from jaxsqp.linalg.sparse import Pattern, Sparse


def sparse(matrix):
    return Sparse(matrix[matrix != 0], Pattern(matrix.shape, np.flatnonzero(matrix)))


def draw(n, share, curvature):
    """The Hessian has this least eigenvalue, and the Jacobian a dense row."""
    random = np.random.default_rng(n)
    half, jacobian = (random.normal(size=(rows, n)) * (random.random((rows, n)) < share) for rows in (n, n // 3))
    jacobian += np.eye(n // 3, n)
    jacobian[0] = 1
    hessian = half + half.T + np.eye(n)
    return hessian + (curvature - np.linalg.eigvalsh(hessian)[0]) * np.eye(n), jacobian


def solved(hessian, jacobian, right, layout="auto"):
    def run(system):
        factorisation, shift = kkt.factor_convexified(system, right.max(), np.zeros(()))
        return kkt.solve(factorisation, right, 1e-13), shift

    return jax.jit(lay_out(run, layout))(kkt.System(sparse(hessian), sparse(jacobian), np.zeros(right.size)))


def whole(hessian, jacobian):
    return np.block([[hessian, jacobian.T], [jacobian, np.zeros((len(jacobian),) * 2)]])


@pytest.mark.parametrize(("n", "share", "curvature"), [(60, 0.02, 0.1), (60, 0.02, -3), (45, 1, -8)])
def test_the_shift_gives_the_right_inertia_and_the_solution_is_refined(n, share, curvature):
    hessian, jacobian = draw(n, share, curvature)
    right = np.cos(np.arange(n + n // 3))
    answer, shift = solved(hessian, jacobian, right)
    matrix = whole(hessian + float(shift) * np.eye(n), jacobian)
    assert (np.linalg.eigvalsh(matrix) > 0).sum() == n
    assert (shift > 0) == ((np.linalg.eigvalsh(whole(hessian, jacobian)) > 0).sum() < n)
    assert_allclose(matrix @ answer, right, atol=1e-11)


@pytest.mark.parametrize("shortest", [0, np.inf])
def test_updates_give_the_right_determinant_in_groups_and_one_by_one(monkeypatch, shortest):
    monkeypatch.setattr(tasks, "LONG_GROUP", shortest)
    rows, columns = np.nonzero(np.tri(30, k=-1) - np.tri(30, k=-5))
    plan, below = LDL(30, rows, columns), np.cos(np.arange(rows.size))
    matrix = 5 * np.eye(30)
    matrix[rows, columns] = matrix[columns, rows] = below
    factors = jax.jit(lay_out(lambda *parts: plan.factor(*parts), "kernel"))(np.full(30, 5.0), below)
    assert_allclose(1 / np.prod(factors.reciprocals), np.linalg.det(matrix), rtol=1e-12)


def test_redundant_rows_leave_the_step_right():
    hessian, jacobian = draw(30, 0.1, 1)
    matrix = whole(hessian, jacobian := np.vstack([jacobian, 2 * jacobian[:3]]))
    expected = np.sin(np.arange(len(matrix)))
    assert_allclose(solved(hessian, jacobian, matrix @ expected, "xla")[0][:30], expected[:30], atol=1e-8)


@pytest.mark.parametrize(("curvature", "is_raised"), [(1.0, False), (-0.999, True)])
def test_a_convex_program_gets_more_regularisation_if_a_pivot_is_less_than_was_added(curvature, is_raised):
    """Rounding is what cancels a pivot. Here H does, and leaves its sign right."""
    first = 1e-10
    system = kkt.System(sparse(np.diag([1, curvature * first])), sparse(np.eye(1, 2)), np.zeros(3))
    factorisation, added = jax.jit(kkt.factor_convex)(system, 1.0, first)
    assert factorisation.has_right_inertia and (added > first) == is_raised


def test_the_order_keeps_an_arrow_free_of_fill():
    rows = np.arange(1, 5000)
    assert LDL(5000, rows, np.zeros_like(rows)).fill == 5000 + rows.size
