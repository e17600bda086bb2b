"""Functions that are called as plain Python. Problems of one shape share a compiled solver."""

import contextvars
import logging
import math
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der

from jaxsqp.scipy import minimize, strategy

SOLUTION = np.array([1.0, 2.0])


def bowl(x):
    return math.pow(x[0] - 1, 2) + 3 * (x[1] - 2) ** 2 + (x[0] - 1) ** 4


def plain(fun, x0=(0, 0), options=None, **keywords):
    return minimize(fun, x0, options={"trace": False, **(options or {})}, **keywords)


@pytest.mark.parametrize("jac", [None, False, "2-point", "3-point", "cs", rosen_der, True])
def test_every_kind_of_jac(jac):
    calls = []

    def fun(x):
        calls.append(x)
        return (rosen(x), rosen_der(x)) if jac is True else rosen(x)

    result = minimize(fun, [-1.2, 1], jac=jac)
    assert result.success and not result.traced
    assert_allclose(result.x, 1, atol=1e-6)
    assert result.nfev == len(calls) and all(type(x) is np.ndarray for x in calls)


def test_one_solver_serves_every_problem_of_a_shape(compilations):
    minimize(bowl, [0, 0])
    compilations.clear()
    centre = np.array([1 + 4e-8, 1 / 3])  # Float32 would round both.
    result = plain(lambda x: ((x - centre) ** 2).sum(), jac=lambda x: 2 * (x - centre), options={"maxiter": 77})
    assert_allclose(result.x, centre, rtol=1e-8)
    assert not compilations


def test_the_note_appears_once(caplog, monkeypatch):
    monkeypatch.setattr(strategy, "_noted", threading.Event())
    with caplog.at_level(logging.WARNING, "jaxsqp"):
        plain(bowl)
        assert not caplog.records
        minimize(bowl, [0, 0]), minimize(bowl, [0, 0])
    assert ["jax.numpy" in record.message for record in caplog.records] == [True]


def test_functions_run_in_the_callers_thread_and_context():
    setting, seen = contextvars.ContextVar("setting"), set()

    def fun(x):
        seen.add((threading.get_ident(), setting.get(), np.geterr()["over"], x.dtype))
        return bowl(x)

    setting.set("mine")
    with np.errstate(over="raise"):
        minimize(fun, [0, 0])
    assert seen == {(threading.get_ident(), "mine", "raise", np.dtype(float))}


@pytest.mark.parametrize("place", ["fun", "jac", "callback"])
@pytest.mark.parametrize("error", [ValueError("mine"), KeyboardInterrupt(), SystemExit()])
def test_an_exception_arrives_as_itself(place, error):
    functions, calls = {"fun": rosen, "jac": rosen_der, "callback": lambda x: None}, []
    original = functions[place]

    def failing(x):
        calls.append(x)
        if len(calls) == 3:
            raise error
        return original(x)

    with pytest.raises(type(error)) as raised:
        plain(**{**functions, place: failing})
    assert raised.value is error and len(calls) == 3


def test_a_function_may_change_its_argument():
    def fun(x):
        x[0] -= 1
        return x @ x

    assert_allclose(minimize(fun, [3, 3]).x, [1, 0], atol=1e-7)


def test_solves_nest():
    def level(depth, jac=None):
        return lambda x: bowl(x) + (plain(level(depth - 1, jac), jac=jac, options={"maxiter": 1}).nit if depth else 0)

    def gradient(x):
        return np.array([2 * (x[0] - 1) + 4 * (x[0] - 1) ** 3, 6 * (x[1] - 2)])

    assert_allclose(plain(level(1)).x, SOLUTION, atol=1e-6)
    # Differences would multiply the number of solves at each level.
    assert plain(level(2, gradient), jac=gradient, options={"maxiter": 1}).nit == 1


def test_callbacks():
    seen = []
    result = minimize(bowl, [0, 0], callback=lambda intermediate_result: seen.append(intermediate_result))
    assert len(seen) == result.nit and all(step.fun == pytest.approx(bowl(step.x)) for step in seen)

    def stop(x):
        raise StopIteration

    stopped = minimize(bowl, [0, 0], callback=stop)
    assert (stopped.success, stopped.status, stopped.nit) == (False, 99, 1)


def test_maxiter_and_disp(capsys):
    result = plain(rosen, options={"maxiter": 3, "disp": True})
    assert (result.success, result.status, result.nit) == (False, 9, 3)
    assert capsys.readouterr().out.startswith("Iteration limit reached    (Exit mode 9)\n")


@pytest.mark.parametrize(
    ("fun", "unit"),
    [
        (lambda x: 1e6 + bowl(x), 1),
        (lambda x: 1e9 + bowl(x), 1),
        (lambda x: 1e-12 * bowl(x), 1),
        (lambda x: 1e12 * (1 + bowl(x)), 1),
        (lambda x: np.float32(1 + bowl(x)), 1),
        (lambda x: bowl(x) + 1e-9 * math.sin(1e12 * (x[0] + math.pi * x[1])), 1),
        (lambda x: round(bowl(x), 8), 1),
        (lambda x: bowl(x / 1e-9), 1e-9),
        (lambda x: bowl(x / 1e6), 1e6),
    ],
)
def test_differences_adapt_to_scale_and_noise(fun, unit):
    result = plain(fun, [3 * unit, 3 * unit])
    assert result.success, result.message
    assert_allclose(result.x / unit, SOLUTION, atol=1e-3)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: 1e16 + bowl(x),
        lambda x: round(bowl(x), 1),
        lambda x: bowl(x) + 1e-2 * math.sin(1e12 * (x[0] + math.pi * x[1])),
    ],
)
def test_noise_is_not_called_a_success(fun):
    result = plain(fun)
    assert not result.success and result.status == 8 and "too noisy" in result.message


def test_a_forward_difference_that_rounds_to_zero_is_not_a_solution():
    for x0 in np.random.default_rng(0).uniform(-3, 4, (12, 2)):
        result = plain(lambda x: round(bowl(x), 8), x0)
        assert result.success
        assert_allclose(result.x, SOLUTION, atol=1e-3)


def test_only_the_lowest_value_of_a_rounded_function_is_a_solution():
    for x0 in np.random.default_rng(0).uniform(-3, 4, (40, 2)):
        result = plain(lambda x: round(bowl(x), 2), x0)
        assert not result.success or result.fun == 0


def test_a_start_at_the_solution_succeeds():
    result = plain(rosen, [1, 1])
    assert result.success and result.nit < 30


def test_a_wrong_jac_is_blamed():
    result = plain(bowl, jac=lambda x: x + 1, options={"maxiter": 20})
    assert not result.success and "The jac of fun differs" in result.message


def test_nan_is_explained():
    result = plain(lambda x: math.nan)
    assert result.status == 8 and "NaN" in result.message


def boxed(fun, constraint, bounds):
    lower, upper = np.transpose(bounds)

    def guarded(function):
        def call(x):
            assert (lower <= x).all() and (x <= upper).all()
            return function(x)

        return call

    return plain(guarded(fun), [5, 5], bounds=bounds, constraints={"type": "ineq", "fun": guarded(constraint)})


@pytest.mark.parametrize("bounds", [[(0, 0.5), (2.5, 9)], [(0.5, 0.5), (2.5, 9)], [(0.5 - 1e-12, 0.5), (2.5, 2.5)]])
def test_differences_stay_inside_the_bounds(bounds):
    result = boxed(bowl, lambda x: 10 - x.sum(), bounds)
    assert result.success
    assert_allclose(result.x, [0.5, 2.5])


def test_an_infinite_derivative_on_a_bound():
    result = boxed(lambda x: math.sqrt(x[0]) + (x[1] - 2) ** 2, lambda x: 1 - x[1], [(0, 9), (0, 9)])
    assert result.success
    assert_allclose([*result.x, *result.multipliers], [0, 1, 2], atol=1e-5)


def test_an_infeasible_problem_names_its_constraint():
    result = boxed(bowl, lambda x: x.sum() - 5, [(0, 1), (0, 1)])
    assert result.status == 4 and "constraints[0], violated by 3" in result.message
