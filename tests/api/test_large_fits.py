"""A fit whose dense Jacobian would not fit in memory."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsqp
import jaxsqp.scipy

TIMES = np.linspace(0, 1, 10**6)


def residual(x):
    return jnp.mean(x**2) * TIMES - TIMES


@pytest.mark.parametrize("options", [{}, {"ineq": lambda x: x[0] - 3}])
def test_it_is_refused_when_it_is_traced(options):
    with pytest.raises(ValueError, match=r'1,000,000 values and x0 has 2,000 .* 32 GB.* 8.6 GB.*hessian="lbfgs"'):
        jax.eval_shape(lambda x0: jaxsqp.least_squares(residual, x0, **options), np.ones(2000))


def test_the_method_that_the_refusal_names_solves_it():
    line = lambda x: (x[0] * np.linspace(0, 5, 40_000) + jnp.exp(x[1]) - 2) / 100
    solve = functools.partial(jaxsqp.least_squares, line, np.ones(2), max_memory=1e6)
    with pytest.raises(ValueError, match="Fit at most 31,250 residuals"):
        solve()
    fit = solve(method=jaxsqp.InteriorPoint(hessian="lbfgs"))
    assert fit.success and fit.fun < 1e-12


def test_a_sparse_fit_has_no_such_limit():
    found = jaxsqp.explain(lambda x: jnp.append(jnp.diff(x), x**2 - 1), np.ones(20_000), solver=jaxsqp.least_squares)
    assert type(found.method).__name__ == "SparseLevenbergMarquardt" and found.residuals * found.variables > 2**29


def test_scipys_interface_refuses_it_too():
    with pytest.raises(ValueError, match=r"1,000,000 residuals and `x0` has 2,000 .* ≤ 536,870,912"):
        jaxsqp.scipy.least_squares(lambda x: np.mean(x**2) * TIMES - TIMES, np.ones(2000))
