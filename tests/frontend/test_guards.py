"""Autodiff's ∞·0 stays out of a smooth function's derivatives, and a true infinity or kink stays in."""

import functools
import math
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

from jaxsqp import Status, least_squares, minimize
from jaxsqp.derivatives.elements.derivatives import Elements
from jaxsqp.derivatives.plan import Plan
from jaxsqp.execution.layout import lay_out
from jaxsqp.frontend.guards.rewrite import with_guards
from jaxsqp.frontend.traced import trace

DOSES, STEPS = np.array([0.0, 1, 4, 9]), np.array([-1000.0, -1, 0, 1])
# Some exponential of these is just short of overflow in each dtype, where only its derivatives overflow.
RAMP = np.concatenate([np.linspace(-1500, 20, 381), np.linspace(-180, -160, 41)])
POINT = np.array([0.5, 0.75])
sigmoid = jax.nn.sigmoid


def dosed(model, at_zero=lambda p: 0.0):
    """The model, and the same written with its limit for a dose of zero."""
    return model, lambda p, t: jnp.append(at_zero(p), model(p, t[1:])), DOSES


def hill(p, t):
    return 1 / (1 + (p[0] / t) ** p[1])


def pairs(p, t):
    points = jnp.outer(t, p)
    return jnp.linalg.norm(points[:, None] - points, axis=-1).ravel()


# A function of (p, data), the same without the fault, and the data.
SMOOTH = {
    "power": dosed(lambda p, t: (t / p[0]) ** p[1]),
    "root": dosed(lambda p, t: jnp.sqrt(t * p[0]) * p[1]),
    "power of 1.5": dosed(lambda p, t: (t * p[0] + t**2 * p[1]) ** 1.5),
    "cube root": dosed(lambda p, t: jnp.cbrt(jnp.sin(t * p[0]))),
    "root of a rise": dosed(lambda p, t: jnp.sqrt(1 - jnp.exp(-t * p[0]))),
    "arc": dosed(lambda p, t: jnp.arccos(1 - t * p[0] / 9)),
    "angle": dosed(lambda p, t: jnp.arctan2(t * p[0], t * p[1])),
    "norm": dosed(lambda p, t: jnp.linalg.norm(t[:, None] * p, axis=1)),
    "matrix": dosed(lambda p, t: jnp.sqrt(jnp.stack([t, t * t], 1) @ p)),
    "Weibull": dosed(lambda p, t: 1 - jnp.exp(-((t / p[0]) ** p[1]))),
    "Hill": dosed(hill),
    "falling Hill": dosed(lambda p, t: p[0] / (1 + (t / p[0]) ** -p[1])),
    "Hill's quotient": dosed(lambda p, t: (t * p[0]) ** p[1] / (1 + (t * p[0]) ** p[1])),
    "log dose": dosed(lambda p, t: 1 / (1 + jnp.exp(-p[1] * (jnp.log(t) - p[0])))),
    "log of a scaled dose": dosed(lambda p, t: sigmoid(p[1] * jnp.log(t / p[0]))),
    "Arrhenius": dosed(lambda p, t: p[0] * jnp.exp(-p[1] / t)),
    "arctan": dosed(lambda p, t: jnp.arctan(p[0] / (t * p[1])), lambda p: np.pi / 2),
    "delay": dosed(lambda p, t: jnp.maximum(t - p[0], 0) ** p[1]),
    "delay by relu": dosed(lambda p, t: jnp.sqrt(jax.nn.relu(t - p[0]))),
    "floor": dosed(lambda p, t: jnp.maximum(jnp.log(t * p[0]), -9), lambda p: -9.0),
    "where": dosed(lambda p, t: jnp.where(t > p[0], p[1] * jnp.sqrt(t - p[0]), 0)),
    "where, of data": dosed(lambda p, t: jnp.where(t >= 1, p[0] * p[1] * jnp.sqrt(t - 1), 0)),
    "entropy": dosed(lambda p, t: jnp.where(t > 0, t * p[0] * jnp.log(t * p[1]), 0)),
    "scan": dosed(lambda p, t: lax.map(lambda each: hill(p, each) + jnp.sqrt(each * p[0]), t)),
    "cond": dosed(lambda p, t: lax.cond(p[0] > 0, lambda: (t / p[0]) ** p[1], lambda: t)),
    "checkpoint": dosed(jax.checkpoint(hill)),
    "infinite argument": (
        lambda p, t: 1 / (1 + jnp.exp(-p[1] * (t - p[0]))),
        lambda p, t: jnp.append(0.0, sigmoid(p[1] * (t[1:] - p[0]))),
        np.array([-np.inf, 0, 1]),
    ),
    "logistic": (lambda p, t: p[1] / (1 + jnp.exp(-p[0] * t)), lambda p, t: p[1] * sigmoid(p[0] * t), RAMP),
    "reciprocal": (lambda p, t: (1 + jnp.exp(-p[0] * t)) ** -1, lambda p, t: sigmoid(p[0] * t), RAMP),
    "base ten": (lambda p, t: 1 / (1 + 10 ** (-p[0] * t)), lambda p, t: sigmoid(p[0] * t * float(np.log(10))), RAMP),
    "sech": (
        lambda p, t: 1 / jnp.cosh(p[0] * t) ** 2,
        lambda p, t: 4 * sigmoid(2 * p[0] * t) * sigmoid(-2 * p[0] * t),
        RAMP,
    ),
    "Richards": (
        lambda p, t: (1 + jnp.exp(-p[0] * t)) ** -(1 / p[1]),
        lambda p, t: jnp.exp(jax.nn.log_sigmoid(p[0] * t) / p[1]),
        RAMP,
    ),
    "Gompertz": (
        lambda p, t: jnp.exp(-p[1] * jnp.exp(-p[0] * t)),
        lambda p, t: jnp.exp(-p[1] * jnp.exp(-p[0] * jnp.maximum(t, -20))),
        RAMP,
    ),
    "sum of exponentials": (
        lambda p, t: 1 / (1 + jnp.exp(-t[:, None] * p).sum(axis=1)),
        lambda p, t: sigmoid(-jax.nn.logsumexp(-t[:, None] * p, axis=1)),
        RAMP,
    ),
    "polynomial": (
        lambda p, t: (p[0] - 0.5) ** t,
        lambda p, t: jnp.stack([(p[0] - 0.5) ** k for k in range(4)]),
        np.arange(4.0),
    ),
    "squared norm": (
        lambda p, t: t * jnp.linalg.norm(p - t[0] / 2 - np.array([0, 0.25], p.dtype)) ** 2,
        lambda p, t: t * jnp.sum((p - t[0] / 2 - np.array([0, 0.25], p.dtype)) ** 2),
        DOSES[1:],
    ),
    "distances": (pairs, lambda p, t: jnp.abs(t[:, None] - t).ravel() * jnp.linalg.norm(p), DOSES[1:]),
}


def derivatives(function, p, t):
    """The values, the Jacobian in both modes, and the Hessians in three pairs of modes."""
    forward, reverse = jax.jacfwd(function), jax.jacrev(function)
    second = jax.jacfwd(reverse), jax.jacfwd(forward), jax.jacrev(reverse)
    return [each(p, t) for each in (function, forward, reverse, *second)]


def pieces(data, longest=21):
    """The data in pieces of one length, each drawn from its whole range. Two reverse modes cost the length cubed."""
    count = math.ceil(len(data) / longest)
    return np.resize(data, (min(len(data), longest), count)).T


def guarded(model, p, t):
    function, constants = trace("fun", model, p, t)
    return functools.partial(function, constants)


IN_SINGLE = ["power", "Hill", *(name for name, case in SMOOTH.items() if case[2] is RAMP)]


@pytest.mark.parametrize(("name", "dtype"), [*((k, np.float64) for k in SMOOTH), *((k, np.float32) for k in IN_SINGLE)])
def test_a_smooth_function_has_its_derivatives(name, dtype):
    model, reference, data = SMOOTH[name]
    p = POINT.astype(dtype)

    def both(p, t):
        return derivatives(guarded(model, p, t), p, t), jax.jacfwd(reference)(p, t), jax.hessian(reference)(p, t)

    run, plain = jax.jit(lay_out(both, "auto") if dtype == np.float64 else both), jax.jit(model)
    eps = np.finfo(dtype).eps
    for t in pieces(data.astype(dtype)):
        (values, *found), jacobian, hessian = run(p, t)
        assert_allclose(values, plain(p, t), rtol=50 * eps, atol=4 * eps)
        for actual, expected in zip(found, [jacobian] * 2 + [hessian] * 3, strict=True):
            assert np.isfinite(actual).all()
            assert_allclose(actual, expected, rtol=1000 * eps, atol=1000 * eps)


@pytest.mark.parametrize(("dtype", "largest"), [(np.float64, 690), (np.float32, 78)])
def test_a_quotient_of_exponentials_has_its_derivatives_until_they_overflow(dtype, largest):
    """JAX's own gradient is silently 1 in place of 0 over half of this range."""
    model = lambda p, t: jnp.exp(p[0] + t) / (1 + jnp.exp(p[0] + t))
    run, plain = jax.jit(lambda p, t: derivatives(guarded(model, p, t), p, t)), jax.jit(model)
    reference = jax.jit(functools.partial(derivatives, lambda p, t: sigmoid(p[0] + t)))
    p = POINT.astype(dtype)
    for t in pieces(np.linspace(-10, largest, 200, dtype=dtype)):
        found = run(p, t)
        assert_array_equal(found[0], plain(p, t))
        for actual, expected in zip(found, reference(p, t), strict=True):
            assert_allclose(actual, expected, atol=20 * np.finfo(dtype).eps)


def test_the_logarithm_of_a_tiny_probability_keeps_its_slope():
    model = lambda p, t: jnp.log(1 / (1 + jnp.exp(p[0] + t)))
    p, t = POINT.astype(np.float32), np.linspace(20, 85, 50, dtype=np.float32)
    assert_allclose(jax.jit(jax.jacrev(guarded(model, p, t)))(p, t)[:, 0], -1, rtol=1e-6)


def random_formula(draw, depth):
    """Roots, poles and exponentials of p and t, in any order."""
    if not depth:
        return draw.choice(
            [lambda p, t: t * p[0], lambda p, t: p[1] + 0 * t, lambda p, t: t / p[1], lambda p, t: t - p[0]]
        )
    f, g = random_formula(draw, depth - 1), random_formula(draw, draw.randrange(depth))
    join = draw.choice(
        [
            lambda a, b: a + b,
            lambda a, b: a * b,
            lambda a, b: a / b,
            lambda a, b: b / (1 + a),
            lambda a, b: a**b,
            lambda a, b: jnp.sqrt(a),
            lambda a, b: a**2,
            lambda a, b: jnp.log(a),
            lambda a, b: jnp.exp(-a),
            lambda a, b: jnp.tanh(a),
            lambda a, b: jnp.maximum(a, b),
            lambda a, b: jnp.where(b > 0.3, a, b),
        ]
    )
    return lambda p, t: join(f(p, t), g(p, t))


def check_formula(seed):
    """Guards change no value and no finite slope, and a slope that they make finite is that of the values."""
    model, t = random_formula(random.Random(seed), 4), np.array([0.0, 0.1, 0.5, 2, -1])
    function, step = guarded(model, POINT, t), 1e-6

    @jax.jit
    def found(p):
        moved = jax.vmap(model, (0, None), 1)
        sides = [(moved(p + sign * step * np.eye(2), t) - model(p, t)[:, None]) / (sign * step) for sign in (1, -1)]
        slopes = [jax.jacfwd(each)(p, t) for each in (model, function)]
        return model(p, t), function(p, t), *slopes, sides

    before, values, plain, slopes, sides = jax.device_get(found(POINT))
    assert_allclose(values, before, rtol=1e-12)
    is_finite = np.isfinite(values)[:, None] & np.isfinite(plain)
    assert_allclose(slopes[is_finite], plain[is_finite], rtol=1e-9, atol=1e-12)
    is_new = np.isfinite(values)[:, None] & ~np.isfinite(plain) & np.isfinite(slopes)
    for side in sides:
        is_known = is_new & ~np.isnan(side)  # The edge of a domain has only one side.
        assert_allclose(slopes[is_known], side[is_known], rtol=1e-3, atol=1e-4)
    return is_new.sum()


def test_random_formulas_keep_their_values_and_gain_only_true_slopes():
    assert sum(map(check_formula, range(30, 45))) > 0


# At p = (0, 1) each has a finite value, and a slope that is infinite, undefined, or hidden behind a pole.
SINGULAR = {
    "root": lambda p, t: jnp.sqrt(t * p[0]),
    "power": lambda p, t: (t * p[0]) ** (p[1] / 2),
    "norm": lambda p, t: -jnp.sqrt((t * p[0]) ** 2),
    "cube root of a cube": lambda p, t: jnp.cbrt((t * p[0]) ** 3),
    "product of variables": lambda p, t: jnp.sqrt(t * p[0] * (p[1] - 1)),
    "edge of a delay": lambda p, t: jnp.sqrt(jnp.maximum(t * p[0], 0)),
    "chosen branch": lambda p, t: jnp.where(t > 0, jnp.sqrt(p[0] * t), 0),
    "pole": lambda p, t: 1 / (jnp.exp(p[1]) + (1 + t) / p[0]),
    "pole of a power": lambda p, t: 1 / (1 + (p[0] * t) ** -p[1]),
    "pole of a logarithm": lambda p, t: 1 / (1 + jnp.exp(-jnp.log(p[0] * t))),
    "pole before a loop": lambda p, t: (lambda v: lax.map(lambda each: 1 / (v + jnp.exp(each * p[1])), t))(1 / p[0]),
    "root inside a squared root": lambda p, t: jnp.sqrt(jnp.sqrt(p[0] * t)) ** 2,
    "root beside its square": lambda p, t: (lambda root: root**2 + root)(jnp.sqrt(p[0] * t)),
}


@pytest.mark.parametrize("name", SINGULAR)
def test_a_true_singularity_is_not_hidden(name):
    p = np.array([0.0, 1.0])
    function = guarded(SINGULAR[name], p, DOSES)
    each = function, jax.jacfwd(function), jax.jacrev(function)
    values, *jacobians = jax.device_get(jax.jit(lambda p, t: [f(p, t) for f in each])(p, DOSES))
    assert np.isfinite(values).all()
    for jacobian in jacobians:
        assert not np.isfinite(jacobian[1:, 0]).any()


def test_a_solve_at_a_true_singularity_says_so():
    fun = lambda p, t: jnp.sum(jnp.sqrt(t * p[0]) + jnp.sqrt(-t * p[0]))
    assert minimize(fun, np.zeros(1), (DOSES,)).status == Status.NONFINITE


@pytest.mark.parametrize(
    "model",
    [
        lambda p, t: p[0] * jnp.exp(-t / p[1]) + jnp.log(1 + jnp.exp(p[0] * t)),
        lambda p, t: p[0] * t / (p[1] + t) + jnp.exp(-((t - p[0]) ** 2) / p[1]),
        lambda p, t: jnp.linalg.norm(p - t[:, None], axis=1) + p[0] ** 1.5 + t ** p[1],
        lambda p, t: jnp.where(t > 1, p[0] * t, jnp.sin(p[1] / 2)) + jnp.tanh(p[0] * t),
    ],
)
def test_a_function_that_cannot_have_the_fault_is_left_alone(model):
    jaxpr = jax.make_jaxpr(model)(POINT, DOSES)
    assert with_guards(jaxpr) is jaxpr


FITS = {
    "power": (lambda p, t: (t / p[0]) ** p[1] - jnp.sqrt(t), DOSES, [2.0, 0.8], [1, 0.5]),
    "logistic": (lambda p, t: 1 / (1 + jnp.exp(-p[0] * t)) - sigmoid(2 * t), STEPS, [0.5], [2]),
}


def by_minimize(residuals, x0, args):
    return minimize(lambda *a: jnp.sum(residuals(*a) ** 2), x0, args)


@pytest.mark.parametrize(
    ("name", "solver", "copies", "dtype"),
    [
        ("power", least_squares, 1, np.float64),
        ("power", by_minimize, 1, np.float32),
        ("power", least_squares, 120, np.float64),
        ("logistic", by_minimize, 1, np.float64),
        ("logistic", least_squares, 1, np.float32),
        ("logistic", by_minimize, 120, np.float64),
    ],
)
def test_fits_with_zero_doses_and_sharp_steps(name, solver, copies, dtype):
    model, data, start, answer = FITS[name]
    residuals, x0 = jax.vmap(model, (0, None)), np.tile(np.array(start, dtype), (copies, 1))
    result = solver(residuals, x0, (data.astype(dtype),))
    assert result.success
    assert_allclose(result.x, np.broadcast_to(answer, x0.shape), rtol=1e-6 if dtype == np.float64 else 2e-3)


def test_guards_keep_a_model_in_elements():
    model = lambda x, t: jax.vmap(lambda p: hill(p, t) + jnp.linalg.norm(t[:, None] * p, axis=1))(x.reshape(-1, 2))
    assert isinstance(Plan(trace("fun", model, np.ones(200), DOSES)[0]).sparse, Elements)


def test_a_fit_with_a_zero_dose_has_errors_and_a_derivative():
    def fit(y, t, covariance=False):
        return least_squares(lambda p: (t / p[0]) ** p[1] - y, np.array([2.0, 0.8]), covariance=covariance)

    y = np.array([0, 1.1, 1.9, 3.1])
    with_zero, without = (jax.grad(lambda y, k=k: fit(y[k:], DOSES[k:]).x[1])(y) for k in (0, 1))
    assert_allclose(with_zero, without, atol=1e-8)
    # One more residual, which is zero, doubles the degrees of freedom.
    assert_allclose(2 * fit(y, DOSES, True).covariance, fit(y[1:], DOSES[1:], True).covariance, rtol=1e-6)


def test_a_zero_datum_keeps_its_own_derivative_where_the_slope_is_finite():
    solve = lambda t: minimize(lambda x: (x - jnp.sqrt(1 + t * x)) ** 2, 2.0).x
    assert_allclose(jax.grad(solve)(0.0), 0.5, rtol=1e-6)
