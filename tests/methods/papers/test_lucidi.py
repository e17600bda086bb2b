import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxsqp
from jaxsqp import Lucidi, Status
from jaxsqp.problems import hs39, hs71, lucidi_table, maratos, maratos_starts

DIFFERENCES = Lucidi(derivative="finite-difference")
both_variants = pytest.mark.parametrize("method", [Lucidi(), DIFFERENCES], ids=lambda method: method.derivative)


def iterations(example, method):
    """Under the paper's stopping rule. The tolerance is tight, so that the run goes on until that holds."""
    history = jax.device_get(example.solve(method=method, tol=1e-12, max_iter=200, history=True).history)
    steps = np.flatnonzero(history.info["stopping"] <= 1e-6)[0]
    assert history.fun[steps] == pytest.approx(example.optimum, rel=1e-5), example.name
    return steps


def test_table_1_takes_at_most_a_quarter_more_iterations_than_the_paper():
    assert sum(iterations(example, Lucidi()) for example in lucidi_table) <= 1.25 * 147


@pytest.mark.parametrize("example", lucidi_table[-2:], ids=lambda example: example.name)
def test_differences_keep_pace_with_autodiff_on_the_hardest_rows(example):
    assert abs(iterations(example, DIFFERENCES) - iterations(example, Lucidi())) <= 2


@both_variants
def test_maratos_in_one_kernel_takes_unit_steps_from_the_printed_multipliers_and_their_negatives(method):
    def solve(x0, multiplier):
        warm_start = jaxsqp.WarmStart(jaxsqp.Multipliers(eq=multiplier))
        return maratos.solve(x0, method=method, warm_start=warm_start, max_iter=20, history=True)

    given = np.outer([1, -1], 0.5 + 0.1 ** np.arange(1, 8)).ravel()
    starts = np.tile(maratos_starts, (2, 1))
    lowered = jax.jit(jax.vmap(solve)).lower(starts, given)
    assert "jaxsqp_native" in lowered.as_text()
    result = jax.device_get(lowered.compile()(starts, given))
    assert result.success.all()
    np.testing.assert_allclose(result.history.info["multipliers"][:, 0, 0], given)
    np.testing.assert_allclose(result.multipliers.eq, -0.5, atol=1e-7)
    np.testing.assert_array_equal((result.history.step_size == 1).sum(axis=1), result.stats.n_iter)


def test_every_step_obeys_the_papers_equations():
    method = Lucidi(penalty=1e-3, eta=0.1, armijo=0.3)
    eta, gamma = method.eta, method.descent
    result = jax.device_get(hs39.solve(method=method, scale=None, max_iter=100, history=True))
    history, info = result.history, result.history.info
    assert result.success

    @jax.jit
    def measure(x, multipliers, dx, dm, c):
        def defect(x, multipliers):
            return jax.jacfwd(hs39.eq)(x) @ jax.grad(lambda x: hs39.fun(x) + multipliers @ hs39.eq(x))(x)

        def merit(x, multipliers):
            h, w = hs39.eq(x), defect(x, multipliers)
            return hs39.fun(x) + multipliers @ h + c / 2 * h @ h + eta / 2 * w @ w

        slopes = jax.grad(hs39.fun)(x), jax.jacfwd(hs39.eq)(x)
        along = [jax.jvp(function, (x, multipliers), (dx, dm)) for function in (defect, merit)]
        return hs39.eq(x), *slopes, *along[0], *along[1]

    previous, matrix = method.penalty, np.eye(4)
    for k in range(result.stats.n_iter - 2):
        size, c, path = history.step_size[k], history.penalty[k], (history.x, info["multipliers"])
        (x, multipliers), (dx, dm) = [z[k] for z in path], [(z[k + 1] - z[k]) / size for z in path]
        h, gradient, jacobian, w, w_change, merit, slope = jax.device_get(measure(x, multipliers, dx, dm, c))
        system = np.block([[matrix, jacobian.T], [jacobian, np.zeros((2, 2))]])
        subproblem = np.linalg.solve(system, -np.r_[gradient, h])
        np.testing.assert_allclose(dx, subproblem[:4], atol=1e-9)  # (6), (7)
        if k == 0:
            np.testing.assert_allclose(multipliers, subproblem[4:])
        np.testing.assert_allclose(w_change, -w, atol=1e-9)  # (11)
        np.testing.assert_allclose([info["merit"][k], info["slope"][k]], [merit, slope], atol=1e-9)  # (1), (9)

        curvature, violation, defect = dx @ matrix @ dx, h @ h, eta * w @ w
        linear = (gradient + multipliers @ jacobian) @ dx + h @ dm
        holds = linear - previous * violation - defect <= -gamma / 2 * (curvature + defect + previous * violation)
        needed = (gamma * curvature - (2 - gamma) * defect + 2 * linear) / ((2 - gamma) * violation)
        assert c == pytest.approx(previous if holds else max(2 * previous, needed))  # (12), (13)

        _, new_gradient, new_jacobian, _, _, new_merit, _ = jax.device_get(
            measure(*(z[k + 1] for z in path), dx, dm, c)
        )
        assert new_merit <= merit + method.armijo * size * slope + 1e-12  # (14)
        refusals = int(info["n_fun"][k]) - 1
        assert 0.1**refusals * (1 - 1e-12) <= size <= 0.5**refusals

        s, y = size * dx, new_gradient - gradient + path[1][k + 1] @ (new_jacobian - jacobian)
        pushed = matrix @ s
        share = 1 if s @ y >= 0.2 * s @ pushed else 0.8 * (s @ pushed) / (s @ pushed - s @ y)
        r = share * y + (1 - share) * pushed
        previous, matrix = c, matrix + np.outer(r, r) / (s @ r) - np.outer(pushed, pushed) / (s @ pushed)

    sizes = history.step_size[: result.stats.n_iter]
    assert previous > method.penalty and sizes.min() < 1 and (sizes[-3:] == 1).all()
    assert result.stats.n_hess == result.stats.n_qp == result.stats.n_iter


def test_differences_take_no_second_derivative_shrink_t_and_are_counted():
    calls = {"fun": 0, "grad": 0}

    def on_host(name, function, x):
        def call(x):
            calls[name] += 1
            return function(np.asarray(x))

        return jax.pure_callback(call, jax.eval_shape(function, x), x, vmap_method="sequential")

    # So steep that the first step must be cut to below t. JAX cannot differentiate its gradient.
    weights = np.array([1e10, 1.0, 1.0])
    fun = jax.custom_jvp(lambda x: on_host("fun", lambda x: (weights * x * x).sum(), x))
    fun.defjvps(lambda dx, _, x: on_host("grad", lambda x: 2 * weights * x, x) @ dx)
    problem = {"x0": np.array([1e-10, 0.5, 0.5]), "eq": lambda x: x[1] + x[2] - 1, "scale": None, "history": True}

    result = jax.device_get(jaxsqp.minimize(fun, method=DIFFERENCES, **problem))
    assert result.success and result.history.info["multiplier_solves"][0] > 1
    assert (result.stats.n_fun, result.stats.n_grad, result.stats.n_hess) == (calls["fun"], calls["grad"], 0)
    with pytest.raises(TypeError, match="second derivatives"):
        jaxsqp.minimize(fun, method="lucidi", **problem)


def test_dependent_constraints_are_survived_or_reported():
    def eq(x, curvature, shift):
        first = (1 - curvature) * (x[0] + x[1]) + curvature * (x @ x) - 2
        return jnp.stack([first, 3 * first + shift])

    def solve(x0, curvature, shift, pull):
        return jaxsqp.minimize(lambda x, *_: (x - pull) @ (x - pull), x0, (curvature, shift), eq=eq, method="lucidi")

    rows = [
        ([3.0, 0.0], 0.0, 0.0, 2.0),  # a line, twice
        ([3.0, 0.0], 1.0, 0.0, 2.0),  # a circle, twice
        ([0.0, 0.0], 1.0, 0.0, 2.0),  # from the circle's centre, where the Jacobian is zero
        ([3.0, 0.0], 0.0, 1.0, 2.0),  # two parallel lines
        ([0.0, 0.0], 1.0, 0.0, 0.0),  # from the centre, with no slope at all
        ([np.nan, 0.0], 0.0, 0.0, 2.0),
    ]
    result = jax.device_get(jax.vmap(solve)(*map(np.array, zip(*rows, strict=True))))
    assert list(result.status) == [*[Status.CONVERGED] * 3, Status.INFEASIBLE, Status.STALLED, Status.INVALID_INPUT]
    np.testing.assert_allclose(result.x[:3], 1, atol=1e-7)


def test_functions_that_allow_one_mode_each_work_together():
    @jax.custom_vjp
    def square(x):
        return x @ x

    square.defvjp(lambda x: (square(x), x), lambda x, weight: (2 * weight * x,))

    def circle(x):
        return lax.while_loop(lambda carry: carry[0] < 1, lambda carry: (1, maratos.eq(x)), (0, x[0]))[1]

    line = jaxsqp.LinearConstraint([0.0, 0.0, 1.0], 2.0, 2.0)
    result = jaxsqp.minimize(square, [0.5, 1.0, 0.0], eq=circle, constraints=line, method="lucidi")
    assert result.success
    np.testing.assert_allclose(result.x, [1, 0, 2], atol=1e-7)


def test_float32_is_solved_and_differentiated():
    def first(radius):
        eq = lambda x: (x[0] + 1) ** 2 + x[1] ** 2 - radius**2
        return jaxsqp.minimize(maratos.fun, np.float32([0.5, 1.0]), eq=eq, method=DIFFERENCES).x[0]

    value, slope = jax.value_and_grad(first)(jnp.float32(2))
    assert value.dtype == jnp.float32
    np.testing.assert_allclose([value, slope], 1, atol=1e-4)


@pytest.mark.parametrize(
    "extra", [{"ineq": hs71.ineq}, {"bounds": (0, None)}, {"constraints": jaxsqp.Constraint(sum, 0)}]
)
def test_inequalities_and_bounds_are_refused(extra):
    with pytest.raises(ValueError, match=r"equalities only.*'sqp'"):
        jaxsqp.minimize(hs71.fun, hs71.x0, eq=hs71.eq, method="lucidi", **extra)


@pytest.mark.parametrize(
    "option",
    [
        {"derivative": "exact"},
        {"eta": 0},
        {"armijo": 0.5},
        {"penalty_growth": 0.9},
        {"most_shrink": 0.05},
        {"respacing": 2},
    ],
)
def test_options_outside_the_papers_ranges_are_refused(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        Lucidi(**option)
