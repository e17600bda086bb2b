"""`max_memory`: what it refuses, in which words, and that the advice works."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxsqp
import jaxsqp.scipy
from jaxsqp import control
from jaxsqp.api.presolve import choose
from jaxsqp.linalg.orders import dissection
from jaxsqp.model.assembly import assemble
from jaxsqp.solver.choice import check_size

SIDE = 16


def square(x):
    return x @ x


def stencil(x):
    u = x.reshape(SIDE, SIDE, SIDE)
    return (6 * u - sum(jnp.roll(u, step, axis) for step in (-1, 1) for axis in range(3)) + u**3).ravel()


def checked(fun, n, eq=None, method="auto", max_memory=None):
    """The method that would solve it. Nothing is traced but the functions."""
    assembly = assemble(fun, np.ones(n), (), eq, None, None, (), False, None, max_memory=max_memory)
    chosen = choose(method, False, assembly).method
    check_size(assembly.model, chosen)
    return chosen


def refusal(*args, **options):
    with pytest.raises(ValueError) as caught:
        checked(*args, **options)
    return str(caught.value)


def test_fill_is_called_fill_and_the_memory_that_is_asked_for_is_enough():
    text = refusal(square, SIDE**3, stencil, max_memory=3.5e7)
    assert re.search(r"only 32,768 nonzeros, but fill .* would take about \d+ MB, and max_memory is 35 MB", text)
    assert "dense" not in text and "matrix-free" not in text and "lbfgs" not in text
    asked = float(re.search(r"pass max_memory=(\w+)", text)[1])
    assert checked(square, SIDE**3, stencil, max_memory=asked) == jaxsqp.InteriorPoint()


def test_a_random_problem_is_refused_by_default(monkeypatch):
    monkeypatch.setattr(dissection, "by_metis", lambda _: pytest.fail("METIS would only delay the refusal."))
    places = np.random.default_rng(0).integers(100_000, size=(6, 50_000))
    assert re.search(
        r"fill .* about [\d.]+ GB, and max_memory is 8.6 GB", refusal(square, 100_000, lambda x: sum(x[places]))
    )


def test_the_matrix_free_method_is_named_only_for_few_constraints():
    dense = lambda x: x.sum() ** 2
    assert '"matrix-free"' in refusal(dense, 5000, method="interior-point")
    assert checked(dense, 5000) == jaxsqp.MatrixFree()
    text = refusal(dense, 5000, jnp.diff)
    assert '"matrix-free"' not in text and 'hessian="lbfgs"' in text
    assert checked(dense, 5000, jnp.diff, method=jaxsqp.InteriorPoint(hessian="lbfgs"))


def test_a_long_chain_is_not_called_dense():
    text = refusal(square, 5000, jnp.diff, max_memory=5e6)
    assert "is too large" in text and "a larger max_memory" in text and "dense" not in text


def test_limited_memory_is_checked_before_the_solver_is_traced():
    text = refusal(square, 20_000, method=jaxsqp.InteriorPoint(hessian="lbfgs"), max_memory=2.5e7)
    assert "max_memory is 25 MB" in text


def test_limited_memory_takes_as_many_variables_as_its_factor_allows():
    """Listing every update of its twenty full rows would take 25 kB a variable."""
    assert checked(square, 100_000, method=jaxsqp.InteriorPoint(hessian="lbfgs"), max_memory=2**33 // 8)


def test_the_matrix_free_method_counts_the_functions_largest_array():
    text = refusal(lambda x: jnp.cos(x[:, None] - x).sum(), 100_000, method="matrix-free")
    assert "fun forms an array of shape (100000, 100000)" in text and "about 80 GB" in text


def test_a_derivative_that_needs_a_dense_hessian_says_so():
    def lowest(level):
        method = jaxsqp.InteriorPoint(hessian="lbfgs")
        return jaxsqp.minimize(lambda x: (x.sum() - level) ** 2, np.ones(5000), method=method, presolve=False).x[0]

    with pytest.raises(ValueError, match=r"derivative of this solution needs the exact Hessian.* fun makes"):
        jax.eval_shape(jax.grad(lowest), 1.0)


PLANT = control.Problem(lambda x, u: x + u, lambda x, u: x**2 + u**2, 2000, control=0.0)
CALLS = {
    "minimize": lambda **limit: jaxsqp.minimize(square, np.ones(3000), eq=jnp.diff, **limit),
    "dense": lambda **limit: jaxsqp.minimize(square, np.ones(300), method=jaxsqp.SQP(hessian="bfgs"), **limit),
    "history": lambda **limit: jaxsqp.minimize(square, np.ones(40), history=True, **limit),
    "least_squares": lambda **limit: jaxsqp.least_squares(jnp.sin, np.ones(3000), eq=jnp.diff, **limit),
    "solve_qp": lambda **limit: jaxsqp.solve_qp(
        scipy.sparse.eye_array(3000), np.ones(3000), eq=(scipy.sparse.eye_array(100, 3000), 0.0), **limit
    ),
    "explain": lambda **limit: jaxsqp.explain(square, np.ones(3000), eq=jnp.diff, **limit),
    "control": lambda **limit: PLANT.solve(1.0, **limit),
    "controller": lambda **limit: control.Controller(PLANT, **limit).init(1.0),
    "matrix-free": lambda **limit: jaxsqp.minimize(square, np.ones(3000), method="matrix-free", **limit),
    "multistart": lambda **limit: jaxsqp.multistart(square, np.ones((2, 3000)), eq=jnp.diff, **limit),
    "scipy": lambda **limit: jaxsqp.scipy.minimize(
        square, np.ones(3000), constraints={"type": "eq", "fun": jnp.diff}, options=limit
    ),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_every_solver_takes_it(call):
    with pytest.raises(ValueError, match=r"max_memory (is|at) 1 MB"):
        call(max_memory=1e6)


@pytest.mark.parametrize(
    ("value", "error"), [("8GB", TypeError), (True, TypeError), (8, ValueError), (np.nan, ValueError)]
)
def test_a_bad_limit_is_named(value, error):
    with pytest.raises(error, match=r"max_memory .* 16e9"):
        jaxsqp.minimize(square, np.ones(2), max_memory=value)


def test_explain_shows_the_estimate():
    found = jaxsqp.explain(square, np.ones(SIDE**3), eq=stencil, layout="xla", max_memory=np.inf)
    assert 3.5e7 < found.memory < 2e8 and re.search(r"memory  about \d+ MB", repr(found))
