"""The finite-difference Hessian and the Garcia Palomares update."""

import jax
import numpy as np
import pytest

from jaxsqp import SQP, problems
from jaxsqp.methods.hessians.garcia_palomares import rank_two_update


@pytest.mark.parametrize("hessian", ["finite-difference", "garcia-palomares"])
def test_the_default_method_solves_with_it_and_takes_no_second_derivative(hessian):
    result = problems.hs71.solve(method=SQP(hessian=hessian))
    assert result.success and result.fun == pytest.approx(problems.hs71.optimum)
    assert result.stats.n_hess == 0
    assert (result.stats.n_grad > 5 * result.stats.n_iter) == (hessian == "finite-difference")


def test_a_full_update_learns_an_indefinite_quadratic_in_n_steps():
    generator = np.random.default_rng(0)
    true = generator.normal(size=(4, 4))
    true, matrix, weighting = true + true.T, np.eye(4), np.eye(4)
    for step in generator.normal(size=(4, 4)):
        matrix, weighting = jax.jit(rank_two_update)(matrix, weighting, step, (true - matrix) @ step, 1.0)
    np.testing.assert_allclose(matrix, true, atol=1e-10)
