"""`shared=`, and the default method for a model without second derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsqp
from jaxsqp.model.assembly import assemble
from jaxsqp.model.functions import Functions
from jaxsqp.model.products import constraint_change, slope_changes
from jaxsqp.sensitivity.conditions import conditions


def simulate(x, rate):
    return {"path": jnp.cumsum(jnp.tanh(rate * x)) if x.size < 10 else jnp.tanh(rate * x) * x[::-1], "unit": "m"}


def statement(wrap, n):
    """The linear block lies between two that use the simulation."""
    return {
        "fun": wrap(lambda x, state, rate: jnp.sum((x - 1) ** 2) + jnp.sum(state["path"] ** 2)),
        "eq": wrap(lambda x, state, rate: {"end": state["path"][-1] - 0.5, "none": ()}),
        "ineq": wrap(lambda x, state, rate: state["path"][:-1] - 0.2),
        "constraints": [
            jaxsqp.LinearConstraint(np.ones(n), upper=5.0),
            jaxsqp.Constraint(wrap(lambda x, state, rate: rate * state["path"][0] * x[1]), -1, 1),
        ],
    }


def separately(function):
    return lambda x, rate: function(x, simulate(x, rate), rate)


@pytest.mark.parametrize("n", [3, 30])
def test_every_derivative_is_that_of_the_separate_functions_and_runs_the_simulation_once(n):
    x = jnp.linspace(0.2, 0.9, n)

    def quantities(wrap, shared):
        fun, eq, ineq, constraints = statement(wrap, n).values()
        model, _, _, parameters, _ = assemble(fun, x, (0.7,), eq, ineq, None, constraints, False, None, shared)
        functions, weights = Functions(model, parameters), jnp.linspace(1, 2, model.m)
        return {
            "values": functions.values,
            "first": functions.first_derivatives,
            "second": lambda x: functions.hessian(x, 0.5, weights),
            "product": lambda x: constraint_change(functions, x, x),
            "slopes": lambda x: slope_changes(functions, x, x),
            "conditions": lambda x: conditions(model, x, weights[:-1], parameters),
        }

    joint, apart = quantities(lambda function: function, simulate), quantities(separately, None)
    for name in joint:
        # A sparse Jacobian is coloured, which leaves the gradient a pass of its own.
        assert str(jax.make_jaxpr(joint[name])(x)).count("tanh") == (2 if (name, n) == ("first", 30) else 1), name
        found, expected = jax.jit(lambda x, name=name: (joint[name](x), apart[name](x)))(x)
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-13), found, expected)


def test_a_solution_its_aux_and_their_derivatives():
    problem = statement(lambda function: function, 3)
    fun = problem.pop("fun")

    @jax.jit
    def solve(rate):
        with_state = lambda x, state, rate: (fun(x, state, rate), state["path"])
        result = jaxsqp.minimize(with_state, jnp.zeros(3), (rate,), shared=simulate, has_aux=True, **problem)
        return result.x, result.aux, result.multipliers.eq["end"]

    (x, path, _), slopes = jax.jvp(solve, (0.7,), (1.0,))
    np.testing.assert_allclose(path, simulate(x, 0.7)["path"])
    np.testing.assert_allclose(path[1:], [0.2, 0.5])
    above, below = (jax.jvp(solve, (0.7 + step,), (1.0,))[0] for step in (1e-5, -1e-5))
    jax.tree.map(lambda d, a, b: np.testing.assert_allclose(d, (a - b) / 2e-5, atol=1e-5), slopes, above, below)


def test_without_second_derivatives_the_default_is_bfgs():
    runs = []

    def on_the_host(x):
        runs.append(x)
        return np.exp(x)

    @jax.custom_vjp
    def opaque(x):
        return jax.pure_callback(on_the_host, x, x)

    opaque.defvjp(lambda x: (jax.pure_callback(on_the_host, x, x),) * 2, lambda value, weights: (value * weights,))
    problem = {"fun": lambda x, y: y.sum(), "x0": jnp.array([1.0, 2.0]), "shared": opaque}
    problem |= {"eq": lambda x, y: x.sum(), "ineq": lambda x, y: 2 - y[0]}
    assert "second derivatives of shared, fun, eq or ineq, so BFGS" in repr(jaxsqp.explain(**problem))
    result = jaxsqp.minimize(**problem)
    assert result.success and np.isclose(result.fun, 2.5)
    assert len(runs) == result.stats.n_fun + result.stats.n_grad
    with pytest.raises(TypeError, match="second derivatives"):
        jaxsqp.minimize(**problem, method=jaxsqp.SQP(hessian="exact"))


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"shared": 3}, r"shared must be a function called as shared\(x, \*args\)"),
        ({"shared": lambda x: None}, "shared returned None"),
        ({"shared": np.sin}, "cannot trace shared:"),
        ({"shared": jnp.sin, "ineq": lambda x: x}, r"traced ineq. It calls every function, as fn\(x, state, \*args\)"),
    ],
)
def test_mistakes_name_their_function(options, text):
    with pytest.raises(TypeError, match=text):
        jaxsqp.minimize(lambda x, state: state, 1.0, **options)
