"""A solve whose sparse derivatives are wrong is no success."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsqp import InteriorPoint, Status, least_squares, minimize
from jaxsqp.derivatives.colouring import JacobianColouring
from jaxsqp.derivatives.elements.derivatives import Elements
from jaxsqp.linalg.sparse import Sparse


def links(x):
    return x[::2] + x[1::2] ** 3 - 1


@pytest.fixture
def corrupted(monkeypatch):
    """One entry of each Jacobian from elements or from colours is half as large again."""
    by_elements, by_colours = Elements.jacobian, JacobianColouring.jacobian

    def wrong_colours(*args):
        found = by_colours(*args)
        return Sparse(found.entries.at[0].multiply(1.5), found.pattern)

    def wrong_elements(plan, *args):
        is_objective = plan.patterns.jacobian.shape[0] == 1
        return by_elements(plan, *args).at[0].multiply(1 if is_objective else 1.5)

    monkeypatch.setattr(Elements, "jacobian", wrong_elements)
    monkeypatch.setattr(JacobianColouring, "jacobian", wrong_colours)


def assert_refuted(result):
    assert result.status == Status.STALLED
    assert "disagree there with JAX's own" in result.message


# Each test has a size of its own, so that no other finds its compiled solver.
@pytest.mark.parametrize(("n", "method"), [(46, "sqp"), (122, InteriorPoint())])
def test_a_wrong_entry_of_the_jacobian(corrupted, n, method):
    """The start is a KKT point by the wrong entry, and is none by the right one."""
    x0 = np.tile([0.0, 1.0], n // 2)
    slopes = np.tile([1.0, 3.0], n // 2) * np.where(np.arange(n) == 0, 1.5, 1)
    fun = lambda x: jnp.sum((x - x0) ** 2 - slopes * x)
    assert_refuted(minimize(fun, x0, eq=links, method=method))


def test_a_wrong_entry_in_a_sparse_fit(corrupted):
    residuals = lambda x: jnp.concatenate([x - 1, x + 1])
    assert_refuted(jax.jit(lambda x0: least_squares(residuals, x0))(np.full(124, 0.2 * (np.arange(124) == 0))))


def test_the_right_derivatives_are_certified():
    assert minimize(lambda x: x @ x, np.ones(126), eq=links).success
