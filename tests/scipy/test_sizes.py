"""Variables of very different sizes, with functions that are called as plain Python."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der

from jaxsqp.scipy import minimize

UNITS = [1e-15, 1e-9, 1e-5, 1e6, 1e12]
SHAPES = {
    "quadratic": lambda u, v: (u - 1) ** 2 + 3 * (v - 2) ** 2 + (u - 1) * (v - 2),
    "offset": lambda u, v: 1e3 + (u - 1) ** 2 + (v - 2) ** 2 + (u - 1) ** 4,
    "rosenbrock": lambda u, v: 100 * (v - 1 - u**2) ** 2 + (1 - u) ** 2,
    "exponential": lambda u, v: math.exp(u - 1) - u + (v - 2) ** 2,
    "narrow well": lambda u, v: 500 - math.exp(-((u - 1) ** 2)) + (v - 2) ** 2 / 10,
}


def plain(fun, x0, **keywords):
    return minimize(fun, x0, options={"trace": False}, **keywords)


@pytest.mark.parametrize("bounded", [True, False])
@pytest.mark.parametrize("amplitude", [1, 0])
@pytest.mark.parametrize("time", [1e-13, 1e-11, 1e-9, 1e-7, 1, 1e9])
def test_the_fit_of_a_decay_does_not_depend_on_the_unit_of_time(time, amplitude, bounded):
    t = np.linspace(0, 5 * time, 20)
    model = lambda p: p[0] * np.exp(-t / p[1]) + p[2]
    data = model([2, time, 0.5])
    bounds = [(0, None), (time / 1000, None), (None, None)] if bounded else None
    with np.errstate(all="ignore"):
        result = plain(lambda p: np.sum((model(p) - data) ** 2), [amplitude, time / 2, 0], bounds=bounds)
    assert result.success, result.message
    assert_allclose(result.x, [2, time, 0.5], rtol=1e-5)


@pytest.mark.parametrize("start", [0, 0.4])
@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("shape", SHAPES)
def test_one_variable_in_another_unit(shape, unit, start):
    result = plain(lambda x: SHAPES[shape](x[0] / unit, x[1]), [start * unit, 0])
    assert result.success, result.message
    assert_allclose(result.x / [unit, 1], [1, 2], atol=1e-4)


@pytest.mark.parametrize("start", [0, 0.4])
@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize(
    ("fun", "kind", "constraint", "solution"),
    [
        (lambda u, v: -u - v, "ineq", lambda u, v: 2 - u**2 - v**2, [1, 1]),
        (lambda u, v: (v - 2) ** 2, "eq", lambda u, v: math.sinh(u) - v, [math.asinh(2), 2]),
        (lambda u, v: -v, "ineq", lambda u, v: 1 - (u - 1) ** 2 - v, [1, 1]),
        (lambda u, v: u**2 + v**2, "ineq", lambda u, v: u + v - 2, [1, 1]),
    ],
)
def test_a_variable_in_another_unit_in_a_constraint(fun, kind, constraint, solution, unit, start):
    constraints = {"type": kind, "fun": lambda x: constraint(x[0] / unit, x[1])}
    result = plain(lambda x: fun(x[0] / unit, x[1]), [start * unit, 0], constraints=constraints)
    assert result.success, result.message
    assert_allclose(result.x / [unit, 1], solution, atol=1e-4)


@pytest.mark.parametrize("start", [1e-30, 1e-12, 1e-7])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_tiny_start_does_not_make_a_variable_tiny(shape, start):
    positive = {"type": "ineq", "fun": lambda x: x[0] - start / 2}
    result = plain(lambda x: SHAPES[shape](*x), [start, start], constraints=positive)
    assert result.success, result.message
    assert_allclose(result.x, [1, 2], atol=1e-4)


@pytest.mark.parametrize("fun", [lambda u: (u - 1) ** 2, lambda u: math.log(u) ** 2, lambda u: u + 1 / u])
@pytest.mark.parametrize("unit", [1e-6, 1e-10])
def test_a_variable_that_becomes_tiny(fun, unit):
    result = plain(lambda x: fun(x[0] / unit) + (x[1] - 2) ** 2, [1, 0], bounds=[(unit / 1000, None), (None, None)])
    assert result.success, result.message
    assert_allclose(result.x / [unit, 1], [1, 2], atol=1e-4)


@pytest.mark.parametrize("start", [0, 1e-7, 1])
def test_a_minimum_of_zero_at_zero_is_not_a_tiny_variable(start):
    result = plain(lambda x: math.cosh(x[0]) - math.cos(x[1]), [start, start])
    assert result.success, result.message
    assert_allclose(result.x, 0, atol=1e-6)


def test_a_coarse_variable_does_not_loosen_the_test_on_another():
    result = plain(lambda x: 1e6 * float(np.float32(x[0]) - np.float32(1.1)) ** 2 + (x[1] - 2) ** 4, [3, 0])
    assert not result.success or abs(4 * (result.x[1] - 2) ** 3) < 1e-4


@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_a_variable_in_another_unit_with_a_jac(unit):
    units = np.array([unit, 1])
    result = plain(lambda x: rosen(x / units), [0, 0], jac=lambda x: rosen_der(x / units) / units)
    assert result.success, result.message
    assert_allclose(result.x / units, 1, atol=1e-4)


@pytest.mark.parametrize("spacing", [2, 3, 4, 6])
def test_probabilities_that_span_many_decades(spacing):
    energies, total = spacing * np.arange(6), {"type": "eq", "fun": lambda p: p.sum() - 1}
    result = plain(lambda p: p @ (np.log(p) + energies), np.full(6, 1 / 6), bounds=[(1e-12, 1)] * 6, constraints=total)
    assert result.success, result.message
    assert_allclose(result.x, np.exp(-energies) / np.exp(-energies).sum(), atol=1e-6)


# The unit and the origin of each variable.
FRAMES = [([1, 1], [1e6, 1e6]), ([1, 1], [1e6, 0]), ([1e-6, 1], [1, 0]), ([1e-6, 1], [0, 1e6])]
FAR_SHAPES = SHAPES | {"exponential": lambda u, v: math.exp(min(u - 1, 700)) - u + (v - 2) ** 2}


@pytest.mark.parametrize("factor", [1, 1e-6])
@pytest.mark.parametrize(("units", "origin"), FRAMES)
@pytest.mark.parametrize("shape", FAR_SHAPES)
def test_the_answer_does_not_depend_on_the_origin(shape, units, origin, factor):
    fun = lambda x: factor * FAR_SHAPES[shape](*(x - origin) / units)
    result = plain(fun, np.multiply(units, [0.4, 0.1]) + origin, method="SLSQP")
    assert result.success, result.message
    assert_allclose((result.x - origin) / units, [1, 2], atol=1e-3)


@pytest.mark.parametrize(("units", "origin"), FRAMES)
def test_a_rounded_kink_far_from_the_origin_is_smooth(units, origin):
    shape = lambda u, v: math.hypot(1, u - 1) + math.hypot(1, v - 2) + u / 2
    result = plain(lambda x: shape(*(x - origin) / units), np.multiply(units, [0.4, 0.1]) + origin, method="SLSQP")
    assert result.success and "kink" not in result.message, result.message
    assert_allclose((result.x - origin) / units, [1 - 3**-0.5, 2], atol=1e-3)


def test_a_steep_kink_excuses_no_other_variable():
    result = plain(lambda x: abs(x[0] - 1 - 1e-6) + (x[0] - 1) / 2 + 1e-6 * (x[1] - 2) ** 2, [1 + 4e-7, 0.1])
    assert not result.success or abs(result.x[1] - 2) < 1e-2


def test_a_wrong_point_on_a_kink_far_from_the_origin_is_no_success():
    result = plain(lambda x: 10 * abs(x[0] / 1e-6 - x[1] + 1e6 + 1) + (x[0] / 1e-6 + x[1] - 1e6 - 3) ** 2, [4e-7, 1e6])
    assert not result.success or result.fun < 1e-3


@pytest.mark.parametrize("has_jac", [False, True])
def test_a_steep_variable_excuses_no_other(has_jac):
    weights, solution = np.array([1e-12, 1e-6]), np.array([1001.0, -998.0])
    jac = (lambda x: 2 * weights * (x - solution)) if has_jac else None
    result = plain(lambda x: weights @ (x - solution) ** 2, [1000.4, -999.9], jac=jac, method="SLSQP")
    assert result.success, result.message
    assert_allclose(result.x, solution, rtol=0, atol=1e-3)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("miss", [0, 1e-7, 1e-4])
@pytest.mark.parametrize(
    "shape", [lambda u, v: math.cosh(u - 1) - math.cos(v - 2), lambda u, v: 3 + abs(u - 1) + u / 2 + (v - 2) ** 2]
)
def test_a_start_beside_the_solution_is_not_taken_for_a_distant_origin(shape, miss, unit):
    result = plain(lambda x: shape(*x / unit), unit * np.array([1 + miss, 2 - miss]), method="SLSQP")
    assert result.success, result.message
    assert_allclose(result.x / unit, [1, 2], atol=1e-4)
