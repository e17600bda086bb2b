"""Malformed input, and the noticing of side effects. Nothing here compiles."""

import functools
import subprocess
import sys

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

from jaxsqp.frontend.trees import DENSE_LIMIT
from jaxsqp.scipy import interface, minimize
from jaxsqp.scipy.effects import watch
from jaxsqp.scipy.statement import state

square = lambda x: x @ x
LOG = []


@pytest.mark.parametrize(
    "mistake",
    [
        {"x0": [[1.0, 2.0]]},
        {"fun": lambda x: x},
        {"fun": lambda x: x[2]},
        {"fun": 3},
        {"method": "nonesuch"},
        {"bounds": [(1, 0), (0, 1)]},
        {"bounds": [(0, 1)] * 3},
        {"bounds": (0, 1)},
        {"bounds": [(0, 1, 2)] * 2},
        {"bounds": Bounds([0] * 3, [1] * 3)},
        {"constraints": {"fun": square}},
        {"constraints": {"type": "eq"}},
        {"constraints": {"type": 1, "fun": square}},
        {"constraints": {"type": "less", "fun": square}},
        {"constraints": {"type": "eq", "fun": square, "args": 1}},
        {"constraints": [square]},
        {"constraints": LinearConstraint(np.ones((1, 3)), 0, 1)},
        {"constraints": NonlinearConstraint(lambda x: x, [0] * 3, [1] * 3)},
    ],
)
def test_mistakes_raise_what_scipy_raises(mistake):
    problem = {"fun": square, "x0": [1.0, 2.0], "method": "SLSQP", **mistake}
    with pytest.raises((TypeError, ValueError, LookupError)) as reference:
        scipy.optimize.minimize(**problem)
    with pytest.raises(reference.type):
        minimize(**problem)


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        ({"x0": [np.nan, 1]}, "x0"),
        ({"tol": -1}, "ftol"),
        ({"jac": True}, "pair"),
        ({"callback": 3}, "callback"),
        ({"fun": lambda x: None}, "scalar value, not None"),
        ({"options": {"eps": 0}}, "eps"),
        ({"jac": lambda x: np.ones(3), "options": {"trace": False}}, r"shape \(2,\)"),
        ({"constraints": NonlinearConstraint(square, 2, 1)}, "no room"),
    ],
)
def test_mistakes_are_named(mistake, words):
    with pytest.raises((TypeError, ValueError), match=words):
        minimize(**{"fun": square, "x0": [1.0, 2.0], **mistake})


@pytest.mark.parametrize(
    ("n", "constraints"),
    [
        (4097, ()),
        (4095, NonlinearConstraint(lambda x: x[:2], [0, 1], [1, 1])),
        (1000, LinearConstraint(scipy.sparse.eye_array(10**6, 1000), 0)),
    ],
)
def test_a_problem_too_large_for_finite_differences_is_refused_for_that_reason(n, constraints):
    with pytest.raises(ValueError, match=rf"{n:,} variables.*limit is .*{DENSE_LIMIT:,}.*jaxsqp\.minimize"):
        minimize(square, np.zeros(n), constraints=constraints, options={"trace": False})


def test_a_problem_at_the_limit_is_dense():
    two_rows = NonlinearConstraint(lambda x: x[:2], [0, -np.inf], [0, 1])
    assert not state(square, np.zeros(4095), (), None, (), two_rows, None, None).is_large


@pytest.mark.parametrize("trace", [True, False])
def test_a_large_problem_keeps_its_matrix_sparse(trace):
    n = 6000
    target, pairs = np.cos(np.arange(n)), scipy.sparse.kron(scipy.sparse.eye_array(n // 2), [[1, -1]], "csr")
    given = {
        "jac": lambda x: 2 * (x - target),
        "constraints": LinearConstraint(pairs, 0, 0),
        "options": {"trace": trace},
    }
    result = minimize(lambda x: ((x - target) ** 2).sum(), np.zeros(n), **given)
    assert result.success and result.traced == trace
    np.testing.assert_allclose(result.x, np.repeat(target.reshape(-1, 2).mean(axis=1), 2), atol=1e-7)


@pytest.mark.parametrize(
    ("unused", "category", "words"),
    [
        ({"method": "SLSQP", "options": {"gtol": 1}}, OptimizeWarning, "Unknown solver options: gtol"),
        ({"options": {"maxcor": 1}}, OptimizeWarning, "Unknown solver options: maxcor"),
        ({"hess": square}, RuntimeWarning, "hess"),
        ({"hessp": square}, RuntimeWarning, "hessp"),
        ({"constraints": LinearConstraint([[1, 1]], 0, 1, keep_feasible=True)}, OptimizeWarning, "keep_feasible"),
        ({"constraints": NonlinearConstraint(square, 0, 1, hess=square)}, OptimizeWarning, "ignored"),
        ({"constraints": NonlinearConstraint(square, -np.inf, np.inf)}, OptimizeWarning, "unbounded"),
    ],
)
def test_warnings_point_at_the_caller(unused, category, words, monkeypatch):
    monkeypatch.setattr(interface, "solve", lambda *_: None)
    monkeypatch.setattr(interface, "inverse_hessian", lambda *_: None)
    monkeypatch.setattr(interface, "optimize_result", lambda *_: scipy.optimize.OptimizeResult(nfev=0, njev=0))
    with pytest.warns(category, match=words) as caught:
        minimize(square, [1.0, 2.0], **unused)
    assert caught[0].filename == __file__


class Model:
    total = 0

    def __init__(self):
        self.calls, self.data = 0, np.ones(2)

    def __call__(self, x):
        return self.counting(x)

    def counting(self, x):
        self.calls += 1

    def sharing(self, x):
        Model.total += 1

    def writing(self, x):
        self.data[0] += 1

    def pure(self, x):
        return np.sum(self.data * x) + square(x)


class Lazy:
    @property
    def __class__(self):
        raise RuntimeError("Not ready.")


def closure():
    count = 0

    def fun(x):
        nonlocal count
        count += 1

    return fun


@pytest.mark.parametrize(
    ("fun", "args", "has_effect"),
    [
        (lambda x: LOG.append(x), (), True),
        (lambda x, log: log["x"].append(x), ({"x": []},), True),
        (lambda x: print(x), (), True),
        (functools.partial(lambda log, x: log.update(x=x), {"x": None}), (), True),
        (closure(), (), True),
        (Model(), (), True),
        (Model().sharing, (), True),
        (Model().writing, (), True),
        (Model().pure, (), False),
        (lambda x, model: model.pure(x) + len(LOG), (Model(),), False),
        (lambda x: sys.stdout.write("x"), (), True),
        (lambda x: globals()["LOG"].append(x), (), True),
        (lambda x, verbose: verbose and print(x), (False,), False),
        (lambda x, settings: x, ({"lazy": Lazy()},), False),
        (scipy.optimize.rosen, (), False),
    ],
)
def test_side_effects_are_noticed(fun, args, has_effect):
    with watch(fun, args) as seen:
        fun(np.ones(2), *args)
    assert (seen.effect is not None) == has_effect


def test_extras_load_on_first_use_and_say_what_is_missing():
    script = """
import sys, jaxsqp
assert not {"scipy", "matplotlib"} & set(sys.modules)
assert jaxsqp.problems.hs71 and not hasattr(jaxsqp, "nonesuch")
sys.modules.update(scipy=None, matplotlib=None)
for name in ("scipy", "plot"):
    try:
        getattr(jaxsqp, name)
    except ImportError as error:
        print(error)
"""
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "pip install scipy" in printed and "pip install matplotlib" in printed


@pytest.mark.parametrize("entry", [None, "1.5", [1.0, 2.0], 1j])
def test_an_object_that_is_not_a_real_number_is_refused(entry):
    def values(x):
        held = np.empty(2, object)
        held[:] = x[0], entry
        return held

    with pytest.raises(ValueError, match=r"constraints\[0\] must return a real number"):
        minimize(square, [1.0, 2.0], constraints={"type": "eq", "fun": values})
