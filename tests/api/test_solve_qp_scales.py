"""`solve_qp` on degenerate, distant and badly scaled programs, each built around a known solution."""

import jax
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import jaxsqp.api.solve_qp
from jaxsqp import solve_qp
from jaxsqp.solver.choice import Automatic

N, ROWS = 4, 5
solve_all = jax.jit(jax.vmap(lambda P, q, A, b, G, h: solve_qp(P, q, eq=(A, b), ineq=(G, h))))


def build(kind, seed):
    random = np.random.default_rng(seed)
    root = random.normal(size=(2 if "singular" in kind else N + 1, N))
    G, A, x = random.normal(size=(ROWS, N)), random.normal(size=(1, N)), random.normal(size=N)
    tight = random.random(ROWS) < (0.8 if "degenerate" in kind else 0.4)
    multipliers = tight * random.uniform(0, 2, ROWS) * (random.random(ROWS) < 0.6)
    if "degenerate" in kind:
        root, G, A, x, multipliers = root.round(), G.round(), A.round(), x.round() * (seed % 2), multipliers.round()
    if "opposed" in kind:
        G[1], tight[:2] = -G[0] * (1 + seed % 2), True
    P, h, b = root.T @ root, G @ x + ~tight * random.uniform(0.1, 2, ROWS), A @ x
    q = -(P @ x + multipliers @ G + random.integers(-1, 2) * A[0])
    if "distant" in kind:
        q, h, b, x = (part * 10.0 ** (6 + seed % 9) for part in (q, h, b, x))
    if "scaled" in kind:
        units, rows = 10 ** random.uniform(-5, 5, N), 10 ** random.uniform(-4, 4, ROWS)
        P, q, A, x = P / np.outer(units, units), q / units, A / units, x * units
        G, h = G / units * rows[:, None], h * rows
    return P, q, A, b, G, h, x


@pytest.mark.parametrize(
    "kind", ["degenerate singular", "opposed", "degenerate opposed singular", "distant", "scaled", "scaled singular"]
)
def test_a_solvable_program_is_solved(kind):
    P, q, A, b, G, h, x = map(np.stack, zip(*(build(kind, seed) for seed in range(300)), strict=True))
    result = jax.device_get(solve_all(P, q, A, b, G, h))
    assert result.success.all(), np.flatnonzero(~result.success)
    value = lambda P, q, x: np.einsum("ki,kij,kj->k", x, P, x) / 2 + np.einsum("ki,ki->k", q, x)
    assert (abs(result.fun - value(P, q, x)) <= 1e-8 * value(abs(P), abs(q), abs(x)) + 1e-12).all()
    if "opposed" in kind:
        assert result.multipliers.ineq.max() < 1e3


def test_a_degenerate_optimum_at_the_start():
    P, G = np.array([[0, 0, 0], [0, 1, 1], [0, 1, 1.0]]), np.array([[-1, 1, 0], [0, -1, -1], [-1, 2, 1.0]])
    result = solve_qp(P, [0, 1, 1.0], ineq=(G, np.zeros(3)))
    assert result.success and abs(result.fun) < 1e-14


def test_a_feasible_set_far_from_the_origin():
    result = solve_qp(np.eye(2), np.zeros(2), ineq=([[-1, -1.0]], [-1e10]))
    assert result.success
    assert_allclose(result.x, 5e9, rtol=1e-12)


def test_sparse_programs_in_units_from_1e_minus_6_to_1e6_need_no_takeover(monkeypatch):
    monkeypatch.setattr(jaxsqp.api.solve_qp, "_SPARSE", Automatic(takeover=False))
    random, n, m, count = np.random.default_rng(0), 150, 60, 20
    rows, columns = np.nonzero((random.random((2 * m, n)) < 0.03) | np.eye(2 * m, n, dtype=bool))

    def solve(curvatures, q, entries, limits, upper):
        P = BCOO((curvatures, np.c_[np.arange(n), np.arange(n)]), shape=(n, n))
        A, G = (BCOO((entries[part], np.c_[rows % m, columns][part]), shape=(m, n)) for part in (rows < m, rows >= m))
        return solve_qp(P, q, eq=(A, limits[:m]), ineq=(G, limits[m:]), bounds=(0, upper))

    def restated(units, weights):
        random = np.random.default_rng(1)
        entries, inside = random.normal(size=rows.size), random.uniform(0, 1, n)
        limits = np.bincount(rows, entries * inside[columns]) + (np.arange(2 * m) >= m) * random.uniform(0, 1, 2 * m)
        curvatures, q = random.uniform(0, 1, n) * (random.random(n) < 0.5), random.normal(size=n)
        return curvatures / units**2, q / units, entries * weights[rows] / units[columns], limits * weights, 3 * units

    # The first statement is the plain one.
    units, weights = (10 ** (random.uniform(-6, 6, (count, k)) * (np.arange(count) > 0)[:, None]) for k in (n, 2 * m))
    result = jax.vmap(solve)(*map(np.stack, zip(*map(restated, units, weights), strict=True)))
    assert result.success.all(), result.status
    assert_allclose(result.fun, result.fun[0], rtol=1e-7)
