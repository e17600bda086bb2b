"""`explain`, for a fit and for a control problem."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsqp
from jaxsqp import control

PROBLEM = control.Problem(lambda x, u, gain: x + gain * u, lambda x, u, gain: x**2 + u**2, 15, control_bounds=(-1, 1))


@pytest.mark.parametrize(
    ("eq", "line"),
    [
        (None, "at most 58 nonzeros of 870, in the residuals\n"),
        (jnp.sum, "at most 88 nonzeros of 900, in the residuals and the constraints\n"),
    ],
)
def test_a_fits_jacobian_is_that_of_its_residuals(eq, line):
    assert line in repr(jaxsqp.explain(jnp.diff, np.ones(30), solver=jaxsqp.least_squares, eq=eq, layout="xla"))


def test_a_control_problem_is_explained_as_it_would_be_solved():
    found = jaxsqp.explain(PROBLEM, 2.0, (0.5,), guess={"control": np.ones(15)}, method="sqp", layout="xla")
    assert (found.variables, found.equalities, found.jacobian_nonzeros, found.layout) == (31, 16, 46, "xla")


def test_a_control_problem_takes_only_the_options_of_its_solve():
    with pytest.raises(TypeError, match="no option 'bounds'"):
        jaxsqp.explain(PROBLEM, 2.0, (0.5,), bounds=(0, 1))
    with pytest.raises(TypeError, match="Leave out solver"):
        jaxsqp.explain(PROBLEM, 2.0, (0.5,), solver=jaxsqp.least_squares)


def test_a_dense_fit_of_many_variables_is_native():
    data = np.random.default_rng(0).normal(size=(80, 60))
    explanation = jaxsqp.explain(lambda x: jnp.sin(data @ x), np.ones(60), solver=jaxsqp.least_squares, covariance=True)
    assert explanation.layout == "kernel"
