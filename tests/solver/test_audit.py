"""The audit finds one wrong entry of a Jacobian, and takes no rounding for one."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxsqp import Constraint, LinearConstraint
from jaxsqp.derivatives.reverse import Reverse
from jaxsqp.execution.layout import lay_out
from jaxsqp.model.assembly import assemble
from jaxsqp.model.functions import Functions
from jaxsqp.model.problem import Problem, ScalingFactors
from jaxsqp.model.sparse import SparseFunctions
from jaxsqp.solver import audit
from jaxsqp.tracing import calls

N, EPOCH = 48, 1.7e9
RANDOM = np.random.default_rng(0)
X, DATA = RANDOM.uniform(0.5, 1.5, (2, N))


def chain(x, t):
    return jnp.sin(x[1:]) * x[:-1] - t[1:]


def halved_twice(x, t):
    """It has no reverse derivative."""
    return lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] / 2), (0, chain(x, t)))[1]


def problem_of(eq, x, data, sparse=True, fun=lambda x, t: jnp.sum((x - t) ** 2), constraints=()):
    """A function from the parameters to the problem in units of 1, and those parameters."""
    model, _, _, parameters, _ = assemble(fun, x, (data,), eq, None, None, constraints, False, None)

    def problem(parameters):
        functions = SparseFunctions.of(model, parameters) if sparse else Functions(model, parameters, True)
        ones = jnp.ones_like(x)
        scaling = ScalingFactors(ones, ones[0], jnp.ones(model.m, x.dtype))
        return Problem(functions, scaling, -np.inf * ones, np.inf * ones, 0 * ones)

    return problem, parameters


def verdicts(eq, x, data, error, trace=lambda function, *_: function, **more):
    """Whether the audit objects to the true Jacobian, and to one with an entry that is off by this share."""
    problem_from, parameters = problem_of(eq, x, data, **more)

    def objects(x, parameters, error):
        problem = problem_from(parameters)
        point, multipliers = problem.point(x), jnp.linspace(1, 2, problem.m, dtype=x.dtype)
        assert audit.is_needed(problem.functions, point)
        entries = point.jacobian.entries
        wrong = jnp.where((np.arange(entries.size) == 20).reshape(entries.shape), entries * (1 + error), entries)
        point = point._replace(jacobian=dataclasses.replace(point.jacobian, entries=wrong))
        return audit.disagrees(problem.functions, audit.claim_of(problem, point, multipliers))

    run = jax.jit(lay_out(lambda *args: trace(objects, *args)(*args), "auto"))
    return [bool(run(x, parameters, x.dtype.type(each))) for each in (0, error)]


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-3), (np.float32, 0.2)])
@pytest.mark.parametrize("sparse", [True, False])
def test_one_wrong_entry_is_found(sparse, dtype, error):
    assert verdicts(chain, X.astype(dtype), DATA.astype(dtype), error, sparse=sparse) == [False, True]


def test_it_is_found_in_a_long_function_whose_rules_are_recorded(monkeypatch):
    def long(x, t):
        for _ in range(12):
            x = x + 0.1 * jnp.sin(x * t)
        return chain(x, t)

    used, pull_back = [], Reverse.pull_back
    monkeypatch.setattr(Reverse, "pull_back", lambda *args: used.append(True) or pull_back(*args))
    assert verdicts(long, X, DATA, 1e-3, trace=calls._recorded) == [False, True] and used


def test_the_multiplier_of_a_row_of_minus_infinity_counts_for_nothing():
    limits = Constraint(lambda x, t: np.array([-np.inf, 0]) - x[:2], upper=0)
    assert verdicts(chain, X, DATA, 1e-3, constraints=limits) == [False, True]


def test_it_is_found_in_forward_mode_too():
    assert verdicts(halved_twice, X, DATA, 0.1) == [False, True]


def test_rows_of_every_kind_count():
    ranges = Constraint(lambda x, t: x[2:] * x[:-2], -1.0, 3.0), LinearConstraint(np.eye(3, N), 0.0, None)
    assert verdicts(chain, X, DATA, 1e-3, constraints=ranges) == [False, True]


# The constraints, what is added to x, and the data.
ROUNDED = {
    "far from the origin": (lambda x, t: (x / 60 - t / 60) ** 2, EPOCH, EPOCH + DATA),
    "large data": (lambda x, t: ((x + EPOCH) / 60 - t / 60) ** 2, 0, EPOCH + DATA),
    "single inside double": (lambda x, t: jnp.exp(chain(x.astype("f") / 3, t.astype("f"))), 0, DATA),
    "terms that cancel": (lambda x, t: x**2 + (t * x / 3 - t / 3 * x), 0, 1e3 * DATA),
    "zero doses": (lambda x, t: (t / x) ** x[::-1], 0, DATA * (np.arange(N) % 7 > 0)),
    "sharp steps": (lambda x, t: 1 / (1 + jnp.exp(-x * t)), 0, np.where(np.arange(N) % 7, DATA, -2000)),
}


@pytest.mark.parametrize("name", ROUNDED)
def test_rounding_is_no_disagreement(name):
    eq, offset, data = ROUNDED[name]
    assert verdicts(eq, X + offset, data, 1.0, fun=lambda x, t: 0.0) == [False, True]


@pytest.mark.parametrize(("n", "sparse"), [(5, True), (5, False), (N, False)])
def test_it_is_not_needed_without_patterns(n, sparse):
    problem_from, parameters = problem_of(lambda x, t: jnp.sin(jnp.cumsum(x)), X[:n], DATA[:n], sparse)
    problem = problem_from(parameters)
    assert not audit.is_needed(problem.functions, jax.eval_shape(problem.point, X[:n]))
