import jax
import numpy as np
import pytest

from jaxsqp.linalg import qr


@pytest.mark.parametrize(("m", "n"), [(9, 4), (3, 5), (30, 12), (60, 50), (40, 50), (100_001, 4)])
def test_triangularise_solves_least_squares_whatever_the_rank(m, n):
    @jax.jit
    def solve(matrix, right):
        factor, projected = qr.triangularise(matrix.T, right)
        return (
            factor,
            qr.substitute(factor, projected),
            qr.substitute(factor, right @ matrix, transposed=True),
            projected,
        )

    generator = np.random.default_rng(0)
    full, right = generator.normal(size=(m, n)), generator.normal(size=m)
    deficient = full.copy()
    deficient[:, 2] = 3 * full[:, 0] - full[:, 1]
    for matrix in (full, deficient):
        factor, x, again, projected = map(np.asarray, solve(matrix, right))
        assert np.count_nonzero(np.diag(factor)) == np.linalg.matrix_rank(matrix)
        np.testing.assert_allclose(factor.T @ factor, matrix.T @ matrix, atol=1e-12 * m)
        np.testing.assert_allclose(matrix @ x, matrix @ np.linalg.lstsq(matrix, right)[0], atol=1e-10)
        np.testing.assert_allclose(again, projected, atol=1e-9)
