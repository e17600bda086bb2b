"""Mistakes that can be seen before a solve raise at once, naming the argument and the fix."""

import math
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxsqp
from jaxsqp import SQP, Constraint, LinearConstraint, Multipliers, Scale, WarmStart

X0 = np.ones(3)
TREE = {"a": np.ones(2), "b": 1.0}


def square(x, *_):
    return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(x))


def first(x):
    return x[0]


def opaque(x):
    return jax.pure_callback(np.sum, jax.ShapeDtypeStruct((), x.dtype), x)


@jax.custom_jvp
def opaque_slope(x):
    return opaque(x)


@opaque_slope.defjvp
def _(primals, tangents):
    return opaque(*primals), opaque(*primals) * jnp.sum(*tangents)


MISTAKES = {
    "vector objective": ({"fun": lambda x: x}, ValueError, r"fun must return a scalar.*\(3,\).*jnp\.sum"),
    "objective without return": ({"fun": lambda x: None}, TypeError, "fun must return real numbers.*None"),
    "complex objective": ({"fun": lambda x: 1j * x[0]}, TypeError, "fun must return real numbers.*complex"),
    "objective that is a number": ({"fun": 3.0}, TypeError, r"fun must be a function called as fun\(x, \*args\)"),
    "aux without has_aux": ({"fun": lambda x: (x[0], x)}, TypeError, "pass has_aux=True"),
    "has_aux without aux": ({"has_aux": True}, TypeError, r"fun must return a pair \(value, aux\)"),
    "aux that is text": ({"fun": lambda x: (x[0], "a"), "has_aux": True}, TypeError, "aux must hold only arrays"),
    "python branch": ({"fun": lambda x: x[0] if x[0] > 0 else x[1]}, TypeError, "cannot trace fun.*jnp.where"),
    "numpy call": ({"eq": lambda x: np.sin(x)}, TypeError, "cannot trace eq.*jax.numpy.*jaxsqp.scipy"),
    "math call": ({"ineq": lambda x: math.sin(x[0])}, TypeError, "cannot trace ineq"),
    "numpy array of values": ({"eq": lambda x: np.array([x[0], x[1]])}, TypeError, "cannot trace eq"),
    "boolean index": ({"constraints": [Constraint(lambda x: x[x > 0], 0)]}, TypeError, r"trace constraints\[0\]"),
    "no derivative": ({"fun": opaque}, TypeError, "cannot differentiate fun.*custom_jvp"),
    "no second derivative": (
        {"fun": opaque_slope, "method": "sqp"},
        TypeError,
        'second derivatives of fun.*hessian="bfgs"',
    ),
    "comparison": ({"ineq": lambda x: x[0] <= 1}, TypeError, "ineq returned a comparison.*a - b"),
    "list of functions": ({"eq": [first, first]}, TypeError, "eq must be a function.*not list"),
    "empty x0": ({"x0": []}, ValueError, "x0 is empty"),
    "x0 of no size": ({"x0": {"a": np.zeros((0, 2))}}, ValueError, "x0 is empty"),
    "x0 of None": ({"x0": None}, ValueError, "x0 is empty"),
    "complex x0": ({"x0": [1j, 2]}, TypeError, "x0 is complex.*real and imaginary"),
    "text in x0": ({"x0": {"a": 1.0, "name": "b"}}, TypeError, r"x0\['name'\] must be a number.*args"),
    "key in x0": ({"x0": jax.random.key(0)}, TypeError, "x0 must be a number"),
    "short bound": ({"bounds": ([0, 0], 1)}, ValueError, r"bounds\[0\] \(lower\) does not fit x0.*\(3,\)"),
    "complex bound": ({"bounds": (0, 1j)}, ValueError, r"bounds\[1\] \(upper\) does not fit"),
    "bound with other keys": ({"x0": TREE, "bounds": ({"a": 0}, None)}, ValueError, "structure of x0.*same keys"),
    "flat bound on a tree": ({"x0": TREE, "bounds": (np.zeros(3), None)}, ValueError, r"does not fit x0\['a'\]"),
    "one number as bounds": ({"bounds": 0}, ValueError, r"bounds must be one pair \(lower, upper\)"),
    "one array scalar as bounds": ({"bounds": np.array(0.0)}, ValueError, "bounds must be one pair"),
    "pairs for three variables": ({"bounds": [(0, 1)] * 3}, ValueError, r"zip\(\*pairs\)"),
    "pairs for two variables": ({"x0": [1, 1], "bounds": [(0, 1), (2, 3)]}, ValueError, r"zip\(\*pairs\)"),
    "equal pairs for two variables": ({"x0": [1, 1], "bounds": ((0, None),) * 2}, ValueError, r"zip\(\*pairs\)"),
    "crossed bounds": ({"bounds": ([0, 2, 0], 1)}, ValueError, r"no room for x0\[1\]: the lower is 2 and the upper 1"),
    "crossed bounds in a tree": ({"x0": TREE, "bounds": (0, {"a": 1, "b": -1})}, ValueError, r"room for x0\['b'\]"),
    "NaN bound": ({"bounds": (np.nan, 1)}, ValueError, "no room.*nan"),
    "lower bound of infinity": ({"bounds": (np.inf, None)}, ValueError, "no room"),
    "crossed limits": (
        {"constraints": {"ring": Constraint(square, 2, 1)}},
        ValueError,
        r"constraints\['ring'\]\.lower and .*upper leave no room",
    ),
    "long limit": ({"constraints": Constraint(first, [0, 0])}, ValueError, r"constraints\.lower does not fit"),
    "narrow matrix": ({"constraints": LinearConstraint(np.eye(2), 0)}, ValueError, r"constraints\.A.*\(rows, 3\)"),
    "ragged matrix": ({"constraints": LinearConstraint([[1, 2, 3], [1]], 0)}, TypeError, r"constraints\.A must be"),
    "complex matrix": ({"constraints": LinearConstraint([1j, 0, 0], 0)}, TypeError, r"constraints\.A must be.*real"),
    "plain function as constraints": ({"constraints": first}, TypeError, "as eq= or ineq="),
    "scipy's dict": ({"constraints": {"type": "eq", "fun": first}}, TypeError, "jaxsqp.scipy.minimize"),
    "unknown method": ({"method": "lucid"}, ValueError, "Unknown method 'lucid'. Did you mean 'lucidi'"),
    "scipy's method": ({"method": "SLSQP"}, ValueError, "Did you mean 'sqp'"),
    "class as method": ({"method": SQP}, TypeError, r"Write SQP\(\)"),
    "bounds for lucidi": ({"method": "lucidi", "bounds": (0, 1)}, ValueError, "equalities only.*'sqp'"),
    "inequality for lucidi": ({"method": "lucidi", "ineq": first}, ValueError, "equalities only.*'hager'"),
    "unknown option": ({"maxiter": 3}, TypeError, "no option 'maxiter'. Did you mean 'max_iter'"),
    "unknown layout": ({"layout": "kernal"}, ValueError, "Did you mean 'kernel'"),
    "unknown failed_derivative": ({"failed_derivative": "zeros"}, ValueError, "Did you mean 'zero'"),
    "fractional max_iter": ({"max_iter": 2.5}, TypeError, "max_iter must be a Python integer"),
    "negative max_iter": ({"max_iter": -1}, ValueError, "max_iter must be between"),
    "endless history": ({"max_iter": 10**9, "history": True}, ValueError, "history.*Lower max_iter"),
    "negative tol": ({"tol": -1e-6}, ValueError, "tol must be a positive"),
    "NaN feasibility_tol": ({"feasibility_tol": np.nan}, ValueError, "feasibility_tol must be a positive"),
    "text as tol": ({"tol": "1e-6"}, TypeError, "tol must be one real number"),
    "vector as tol": ({"tol": np.ones(2)}, TypeError, "tol must be one real number"),
    "unknown scale": ({"scale": "automatic"}, TypeError, 'scale must be "auto", None, or Scale'),
    "zero scale": ({"scale": Scale(x=[1, 0, 1])}, ValueError, r"scale\.x must hold positive"),
    "short scale": ({"scale": Scale(x=[1, 1])}, ValueError, r"scale\.x does not fit x0"),
    "zero objective scale": ({"scale": Scale(fun=0)}, ValueError, r"scale\.fun must be a positive"),
    "point as warm_start": ({"warm_start": X0}, TypeError, "Pass result.warm_start"),
    "array as multipliers": ({"warm_start": WarmStart(X0)}, TypeError, "must be a Multipliers"),
    "long multipliers": (
        {"eq": first, "warm_start": WarmStart(Multipliers(eq=X0))},
        ValueError,
        r"warm_start\.multipliers\.eq does not fit",
    ),
    "multipliers of other constraints": (
        {"constraints": [Constraint(first, 0)], "warm_start": WarmStart(Multipliers(constraints={"a": 1.0}))},
        ValueError,
        "structure of constraints",
    ),
    "small hessian": ({"warm_start": WarmStart(hessian=np.eye(2))}, ValueError, r"hessian must have shape \(3, 3\)"),
    "text as callback": ({"callback": "print"}, TypeError, "callback must be a function"),
    "vector from callback": ({"callback": lambda it: it.x > 0}, ValueError, r"callback must return.*any\(\)"),
}


@pytest.mark.parametrize("name", MISTAKES)
def test_a_mistake_names_the_argument_and_the_fix(name):
    arguments, error, words = MISTAKES[name]
    with pytest.raises(error, match=words):
        jaxsqp.minimize(**{"fun": square, "x0": X0, **arguments})


@pytest.mark.parametrize("name", ["vector objective", "short bound", "crossed bounds", "unknown method"])
def test_it_does_so_under_jit_and_vmap_too(name):
    arguments, error, words = MISTAKES[name]
    with pytest.raises(error, match=words):
        jax.jit(jax.vmap(lambda x0: jaxsqp.minimize(**{"fun": square, "x0": x0, **arguments})))(np.ones((2, 3)))


@pytest.mark.parametrize("bounds", [((0, 2), (1, 3)), ([0, 2], [1, 3]), [[0, 2], [1, 3]], ([0, 1], [0, 1])])
@pytest.mark.filterwarnings("ignore:bounds is read as")
def test_plain_bounds_on_two_variables_are_not_taken_for_pairs(bounds):
    assert jax.eval_shape(lambda: jaxsqp.minimize(square, [1, 1], bounds=bounds)).x.shape == (2,)


def test_options_of_a_method_are_checked():
    with pytest.raises(TypeError, match=r"SQP has no option 'hesian'. Did you mean 'hessian'"):
        SQP(hesian="bfgs")
    with pytest.raises(ValueError, match="Did you mean 'bfgs'"):
        SQP(hessian="BFGS")


def test_a_traced_max_iter_is_refused():
    with pytest.raises(TypeError, match="make it a static argument"):
        jax.jit(lambda limit: jaxsqp.minimize(square, X0, max_iter=limit))(5)


def test_an_error_in_the_users_own_code_says_which_function():
    with pytest.raises(KeyError) as caught:
        jaxsqp.minimize(square, TREE, ineq=lambda x: x["c"])
    assert "traced ineq" in caught.value.__notes__[-1]


def test_message_is_refused_under_a_trace():
    with pytest.raises(TypeError, match=r"use result\.status"):
        jax.jit(lambda x0: jaxsqp.minimize(square, x0).message)(X0)


WIDE = scipy.sparse.eye_array(20_000, format="csr")


@pytest.mark.parametrize(
    "solve",
    [
        lambda: jaxsqp.minimize(square, np.zeros(20_000), method="lucidi"),
        lambda: jaxsqp.minimize(square, np.zeros(1000), ineq=lambda x: jnp.tile(x, 100), method="hager"),
        lambda: jaxsqp.minimize(
            square, np.zeros(20_000), constraints=LinearConstraint(WIDE, 0), method=jaxsqp.SQP(hessian="bfgs")
        ),
    ],
    ids=["variables", "constraints", "sparse constraint"],
)
def test_a_problem_too_large_for_a_dense_method_is_refused_before_its_matrices_exist(solve):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"limit is .*16,777,216"):
            solve()
        assert tracemalloc.get_traced_memory()[1] < 2e7
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"P": np.eye(3)}, ValueError, r"P must have shape \(2, 2\)"),
        ({"P": None}, TypeError, "P must be an array of real numbers"),
        ({"P": [[1, 0], [1]]}, TypeError, "P must be an array of real numbers"),
        ({"q": []}, ValueError, "q must be a vector"),
        ({"q": [1j, 0]}, TypeError, "q must be an array of real numbers"),
        ({"eq": np.eye(2)}, TypeError, r"eq must be a pair \(A, b\)"),
        ({"ineq": (np.eye(2), np.ones(3))}, ValueError, r"ineq needs G of shape \(rows, 2\)"),
        ({"bounds": (1, 0)}, ValueError, "no room"),
    ],
)
def test_mistakes_in_a_quadratic_program(arguments, error, words):
    with pytest.raises(error, match=words):
        jaxsqp.solve_qp(**{"P": np.eye(2), "q": np.ones(2), **arguments})
