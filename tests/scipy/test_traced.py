"""Functions that JAX can trace. Most tests share the compiled solver of `bowl`."""

import jax
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning
from scipy.sparse import csr_array

from jaxsqp.scipy import minimize, sqp

CENTRE = np.array([1.0, 2.0])
FLOOR = 0.5


def bowl(x, steepness=3.0):
    return steepness * ((x - CENTRE) ** 2).sum() + FLOOR


def test_result_has_scipys_fields_in_float64():
    result = minimize(bowl, [0, 0], method="SLSQP")
    assert set(result) == {*scipy.optimize.minimize(bowl, [0, 0], method="SLSQP"), "traced"}
    assert result.success is True and result.traced and result.status == 0
    assert type(result.x) is np.ndarray and result.x.dtype == result.jac.dtype == np.float64
    assert result.x.flags.writeable
    assert_allclose(result.x, CENTRE, rtol=1e-12)


def test_new_numbers_are_seen_and_compile_nothing(monkeypatch, compilations):
    monkeypatch.setitem(globals(), "CENTRE", CENTRE.copy())
    minimize(bowl, [0, 0])
    compilations.clear()
    CENTRE[0] = 1 + 1e-10
    assert_allclose(minimize(bowl, [0, 0]).x, [1 + 1e-10, 2], rtol=1e-13)
    monkeypatch.setitem(globals(), "FLOOR", 7.25)
    result = minimize(bowl, [0, 0], args=5.0, tol=1e-9)
    assert result.traced and result.fun == pytest.approx(7.25)
    assert not compilations


def test_basinhopping_compiles_once(compilations):
    pair = lambda x: (bowl(x), 6 * (x - CENTRE))
    minimize(pair, [0, 0], jac=True)
    compilations.clear()
    settings = {"method": sqp, "jac": True}
    found = scipy.optimize.basinhopping(pair, [0, 0], niter=3, minimizer_kwargs=settings, rng=0)
    assert found.lowest_optimization_result.traced
    assert_allclose(found.x, CENTRE)
    assert not compilations


def test_a_wrong_jac_is_reported():
    with pytest.warns(OptimizeWarning, match="jac differs"):
        assert_allclose(minimize(bowl, [0, 0], jac=lambda x: x).x, CENTRE)


def test_a_function_that_traces_to_something_else_is_solved_as_it_is():
    def forgiving(x):
        try:
            return float(x @ x)
        except TypeError:
            return bowl(x)

    result = minimize(forgiving, [3, 3])
    assert result.success and not result.traced
    assert_allclose(result.x, 0, atol=1e-7)


def test_a_function_without_a_derivative_is_solved_as_it_is():
    opaque = lambda x: jax.pure_callback(lambda x: np.asarray(x), jax.ShapeDtypeStruct((2,), x.dtype), x)
    result = minimize(lambda x: bowl(x if isinstance(x, np.ndarray) else opaque(x)), [0, 0])
    assert result.success and not result.traced


def test_every_kind_of_constraint_gives_slsqps_answer_and_multipliers():
    constraints = [
        NonlinearConstraint(lambda x: [x[0] * x[1], x[2] ** 2 + x[3]], [1.0, -9.0], [1.0, 2.0]),
        {"type": "ineq", "fun": lambda x, most: most - np.dot(x[:2], [1.0, 0.0]), "args": (0.8,)},
        LinearConstraint(csr_array([[0, 0, 0, 1.0, 0]]), 1.5, 9),
        {"type": "EQ", "fun": lambda x: x[4] - 1},
    ]
    problem = {"fun": lambda x: ((x - np.array([3, 1, 2, 0, 2.0])) ** 2).sum(), "x0": np.ones(5)}
    problem |= {"constraints": constraints, "bounds": [(0, None)] * 5}
    seen = []
    result = minimize(**problem, callback=seen.append)
    with pytest.warns(OptimizeWarning, match="same element"):
        reference = scipy.optimize.minimize(**problem, method="SLSQP", tol=1e-13)
    assert result.success and len(seen) == result.nit
    assert_allclose(result.x, reference.x, atol=1e-6)
    assert_allclose(result.multipliers, reference.multipliers, atol=1e-4)
    assert np.count_nonzero(result.multipliers) == 5


def test_other_methods_go_to_scipy():
    assert "final_simplex" in minimize(bowl, [0, 0], method="Nelder-Mead")


def test_it_refuses_to_be_traced():
    with pytest.raises(TypeError, match=r"Use jaxsqp\.minimize"):
        jax.jit(lambda x0: minimize(bowl, x0).x)(CENTRE)
