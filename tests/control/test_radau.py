"""The implicit step by itself and in a solve. Cases are passed as data, since each plant compiles for a second."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag

import jaxsqp
from jaxsqp import compiler, control
from jaxsqp.cache.digest import digest
from jaxsqp.control.collocation.band import Band
from jaxsqp.control.collocation.equations import nodes, slope_matrix
from jaxsqp.control.collocation.implicit import integrate
from jaxsqp.control.collocation.matrices import matrix_for


def robertson(y, u):
    slow, fast, back = 0.04 * u * y[0], 3e7 * y[1] ** 2, 1e4 * y[1] * y[2]
    return [back - slow, slow - back - fast, fast]


def reference(rate, start, u, dt):
    return solve_ivp(lambda _, y: rate(y, u), (0, dt), start, "Radau", rtol=1e-8, atol=1e-12).y[:, -1]


@pytest.mark.parametrize("stages", range(1, 10))
def test_the_tableau_meets_the_conditions_that_define_radau_iia(stages):
    c, slopes = nodes(stages), slope_matrix(stages)
    weights = np.linalg.inv(slopes)[-1]
    orders = np.arange(1, 2 * stages)
    assert_allclose(weights @ c[:, None] ** (orders - 1), 1 / orders, rtol=1e-12)
    powers = np.arange(1, stages + 1)
    assert c[-1] == 1
    assert_allclose(slopes @ c[:, None] ** powers, powers * c[:, None] ** (powers - 1), atol=1e-12)


@pytest.mark.parametrize("stages", [1, 3])
def test_the_order_of_a_dae_is_twice_the_stages_less_one(stages):
    def rate(x, u):
        return {"x": -x["z"] * x["x"] ** 2, "z": x["z"] ** 3 - x["x"] ** 3}

    def error(dt):
        step = control.radau(rate, dt, stages, algebraic={"z"})
        # The guess of z is far from consistent.
        found = step(step({"x": 1.0, "z": 7.0}, 0.0), 0.0)
        assert_allclose(found["z"], found["x"], rtol=1e-14)
        return abs(found["x"] - (1 + 4 * dt) ** -0.5)

    assert np.log2(error(0.02) / error(0.01)) == pytest.approx(2 * stages, abs=0.25)


@functools.cache
def robertson_in_units(dtype):
    def step(start, dt, unit, origin):
        def rate(y, u):
            return jnp.array(robertson((y - origin) / unit, u)) * unit

        return (control.radau(rate, dt)(start * unit + origin, 1.0) - origin) / unit

    mapped = jax.jit(jax.vmap(step))
    return lambda *rows: np.asarray(mapped(*(np.array(each, dtype) for each in zip(*rows, strict=True))))


FRESH, ONES, ZEROS = [1, 0, 0], [1, 1, 1], [0, 0, 0]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_robertson_from_its_start_agrees_with_scipy_or_is_nan(dtype):
    lengths = [1e-4, 1.0, 40.0, 1e5, 1e8]
    found = robertson_in_units(dtype)(*((FRESH, dt, ONES, ZEROS) for dt in lengths))
    assert found.dtype == dtype
    for state, dt in zip(found[:3], lengths, strict=False):
        assert_allclose(state, reference(robertson, FRESH, 1.0, dt), rtol=0.02)
    # The only roots of these have negative concentrations.
    assert np.isnan(found[3:]).all()


def test_the_root_depends_on_neither_units_nor_origin_nor_the_other_rows():
    cases = [
        (ONES, ZEROS),
        ([1e-9, 1e12, 1e3], ZEROS),
        (ONES, [1e4, 1e-2, -1e4]),
        (ONES, [np.nan, 0, 0]),
        (ONES, ZEROS),
    ]
    found = robertson_in_units(np.float64)(*((FRESH, 1.0, *case) for case in cases))
    assert_allclose(found[1], found[0], rtol=1e-12)
    assert_allclose(found[2], found[0], rtol=1e-9)
    assert np.isnan(found[3]).all()
    assert_array_equal(found[4], found[0])


def hard_rate(x, u, kind):
    """Scalar plants on which plain Newton steps go wrong."""
    rates = [
        x**2,
        u - 10 * x / (1e-3 + jnp.where(kind == 1, x, 1)),
        u - x - 1e-12 * jnp.expm1(jnp.where(kind == 2, x, 0) / 0.025),
        u - jnp.sqrt(jnp.where(kind == 3, x, 1)),
        u - 1e4 * jnp.tanh(x),
        -1e3 * (jnp.exp((x + 300) / 300) - np.e),
        u - jnp.sin(x) / jnp.where(kind == 6, x, 1),
        u - 3 * jnp.sign(x),
        10 * x,
    ]
    return jnp.select([kind == k for k in range(len(rates))], rates)


# The kind of rate, the state, the control, and the exact solution after a time of 2.
HARD = {
    "blow-up": (0, 1.0, 0.0, np.nan),
    "no blow-up": (0, 0.1, 0.0, 0.125),
    "a root past a pole": (1, 1.0, 2.0, 2.5e-4),
    "an exponential": (2, 0.0, 50.0, 0.7878),
    "an infinite slope": (3, 0.0, 1.0, 0.7080),
    "saturation": (4, 3.0, 0.0, 0.0),
    "a hidden offset": (5, 1e-11, 0.0, 0.0),
    "a removable pole": (6, 0.5, 0.0, -1.340),
    "a jump": (7, 1.0, 1.0, np.nan),
    "past the method's pole": (8, 1.0, 0.0, np.nan),
}


def test_hard_equations_give_the_right_state_or_nan():
    kinds, starts, controls, wanted = map(np.array, zip(*HARD.values(), strict=True))
    found = jax.vmap(control.radau(hard_rate, 2.0))(starts, controls, kinds)
    found = dict(zip(HARD, np.asarray(found).tolist(), strict=True))
    assert found == pytest.approx(dict(zip(HARD, wanted, strict=True)), rel=0.02, abs=6e-4, nan_ok=True)


class Valve(NamedTuple):
    level: float
    flows: np.ndarray


def test_algebraic_entries_are_found_from_poor_guesses_and_in_any_order():
    def rate(x, u):
        first, second = x.flows
        # The quotient is 1 at the root, and not finite at a guess of zero.
        return Valve(
            u - first * x.level / second, jnp.stack([jnp.arctan(second - x.level), first * jnp.abs(first) - x.level])
        )

    guesses = np.array([[2.0, 4.0], [0.0, 0.0], [-1e3, 300.0], [1e-6, -50.0]])
    step = control.radau(rate, 1.0, algebraic="flows")
    found = jax.vmap(lambda flows: step(Valve(4.0, flows), 0.0))(guesses)
    assert_allclose(found.level, 2.25, rtol=1e-13)
    assert_allclose(found.flows, [[1.5, 2.25]] * 4, rtol=1e-13)


def test_derivatives_of_every_input_match_differences_in_all_modes():
    def step(z):
        def rate(x, u, data, name):
            assert name == "static"
            return [x[1], data["mu"] * (1 - x[0] ** 2) * x[1] - z[5] * x[0] + u + x[2], x[2] + x[2] ** 3 - x[0]]

        state = jnp.append(z[:2], 0.0)
        found = control.radau(rate, z[4], 2, substeps=2, algebraic=[False, False, True])(
            state, z[2], {"mu": z[3]}, "static"
        )
        return found @ np.array([1.0, 2.0, 3.0])

    z, shifts = np.array([1.8, -0.5, 0.3, 20.0, 0.4, 1.5]), 1e-5 * np.eye(6)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(step)))(np.vstack([z + shifts, z - shifts, z]))
    curvature, forward = jax.jit(jax.jacrev(lambda z: (jax.jacfwd(step)(z),) * 2, has_aux=True))(z)
    assert_allclose(slopes[-1], (values[:6] - values[6:12]) / 2e-5, rtol=1e-6)
    assert_allclose(forward, slopes[-1], rtol=1e-11)
    assert_allclose(curvature, (slopes[:6] - slopes[6:12]) / 2e-5, rtol=1e-5, atol=1e-8)


def test_a_band_solves_as_the_dense_matrix_does():
    generator, n, stages = np.random.default_rng(0), 14, 2
    shuffled, is_algebraic = generator.permutation(n), np.arange(n) % 4 == 0
    pattern = (np.abs(np.subtract.outer(shuffled, shuffled)) <= 2) & (generator.random((n, n)) < 0.9)
    jacobians, right = pattern * generator.normal(0, 5, (6, stages, n, n)), generator.normal(size=(stages, n))
    band = Band(slope_matrix(stages), is_algebraic, pattern)

    def found(jacobians):
        slopes = jax.vmap(lambda jacobian: band.slopes(jacobian.dot, right[0]))(jacobians)
        factors, sign = band.factorise(slopes)
        inverse = band.inverse(band.packed_inverse(factors))
        return inverse, band.solve(factors, right), band.times(slopes, right), sign, band.sign_for_short_step(slopes)

    for blocks, *each in zip(jacobians, *jax.jit(jax.vmap(found))(jacobians), strict=True):
        inverse, solution, product, sign, short_sign = each
        matrix = np.kron(slope_matrix(stages), np.diag(~is_algebraic)) - block_diag(*blocks)
        assert_allclose(inverse @ matrix, np.eye(stages * n), atol=1e-10)
        assert_allclose(matrix @ solution.ravel(), right.ravel(), atol=1e-10)
        assert_allclose(product.ravel(), block_diag(*blocks) @ right.ravel(), atol=1e-12)
        assert sign == np.sign(np.linalg.det(matrix))
        assert short_sign == np.sign(np.linalg.det(-blocks[:, is_algebraic][:, :, is_algebraic]).prod())


def test_a_chain_is_held_as_a_band_and_agrees_with_scipy():
    def rate(y, u):
        return 400 * jnp.diff(y, 2, prepend=u, append=0.0) - 5 * y**3

    start = np.linspace(1, 0, 20) ** 2
    assert isinstance(matrix_for(jax.make_jaxpr(lambda y: rate(y, 1.0))(start), slope_matrix(3), start < 0), Band)
    found = control.radau(rate, 0.1, substeps=4)(start, 1.0)
    assert_allclose(found, reference(jax.jit(rate), start, 1.0, 0.1), atol=1e-5)


def test_a_rate_with_an_open_loop_keeps_forward_mode():
    def rate(x, u):
        return jax.lax.while_loop(lambda y: y > 1, lambda y: y / 2, x) * -u

    assert_allclose(jax.jacfwd(control.radau(rate, 1.0, stages=1))(12.0, 16.0), 1 / (1 + 16 / 4))


def test_a_plain_call_with_new_numbers_is_not_compiled_again():
    def call(dt, start, u):
        return control.radau(lambda x, u: u - x, dt, stages=1)(start, u)

    assert call(1.0, 0.0, 2.0) == 1
    count = integrate._cache_size()
    assert call(3.0, 4.0, 8.0) == 7 and integrate._cache_size() == count


def test_the_disk_cache_tells_rules_inside_the_rate_apart():
    def key(slope):
        gained = jax.custom_jvp(lambda x, gain: x * gain)
        gained.defjvps(lambda dx, _, x, gain: dx * gain, lambda dgain, _, x, gain: slope * x * dgain)
        step = control.radau(lambda x, u, gain: u - gained(x, gain), 1.0, stages=1)
        return digest(jax.make_jaxpr(step)(1.0, 2.0, 3.0))

    assert key(1.0) == key(1.0) != key(2.0)


def test_native_rows_agree_with_xla_and_remember_only_their_last_call():
    step = control.radau(lambda x, u, gain: gain * x**2 - u * x[::-1], 1.0, stages=2)
    mapped = jax.vmap(jax.vmap(step, (0, None, None)), (None, 0, None))
    states, controls, gains = (
        np.array([[0.1, 0.2], [5, 5], [0, -1]]),
        np.array([0.1, 0.5, 0.7]),
        np.array([1, 1, 2, 1.0]),
    )

    def in_turn(states, controls, gains):
        return jax.lax.map(lambda gain: mapped(states, controls, gain), gains)

    with compiler.checking():
        kernel = compiler.kernel(jax.make_jaxpr(in_turn)(states, controls, gains), ())
    (found,) = jax.jit(kernel)(states, controls, gains)
    assert np.isnan(found[:, :, 1]).all() and np.isfinite(found[:, :, 0]).all()
    assert_allclose(found, in_turn(states, controls, gains), rtol=1e-13)


def runaway(x, u, gain):
    """It blows up within a step under a large control. The second entry is stiff."""
    return [gain * x[0] ** 2 + u - x[1], 1e6 * (x[0] - x[1])]


def runaway_problem(horizon):
    return control.Problem(
        control.radau(runaway, 1.0, stages=2), lambda x, u, gain: (x[0] - 1.2) ** 2 + 1e-2 * u**2, horizon, control=0.0
    )


def test_a_solve_stays_sparse_and_native():
    short, long = (jaxsqp.explain(runaway_problem(horizon), np.zeros(2), (1.0,)) for horizon in (40, 80))
    assert short.layout == long.layout == "kernel"
    assert (short.jacobian_nonzeros, long.jacobian_nonzeros) == (2 + 8 * 40, 2 + 8 * 80)
    assert (short.hessian_nonzeros, long.hessian_nonzeros) == (9 * 40, 9 * 80)


def test_a_solve_shortens_a_step_at_which_newton_fails_and_has_a_gradient():
    problem = runaway_problem(4)

    def effort(gain):
        result = problem.solve(np.array([-1.0, -1.0]), (gain,), {"state": -1.0, "control": -2.0}, tol=1e-10)
        return result.x["control"][1], result

    solve = jax.jit(jax.value_and_grad(effort, has_aux=True))
    (_, result), slope = solve(1.0)
    states, controls = result.x["state"], result.x["control"]
    assert result.success and result.stats.n_fun > result.stats.n_iter + 1
    assert_allclose(jax.vmap(problem.step, (0, 0, None))(states[:-1], controls, 1.0), states[1:], atol=1e-8)
    assert_allclose(slope, (solve(1.0001)[0][0] - solve(0.9999)[0][0]) / 2e-4, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "state", "error", "words"),
    [
        ({"stages": 10}, 0.0, ValueError, "stages must be at most 9"),
        ({"stages": 0}, 0.0, ValueError, "stages must be at least 1"),
        ({"dt": -1.0}, 0.0, ValueError, "dt must be one positive"),
        ({"algebraic": lambda x, u: x}, 0.0, TypeError, r"not a function.*algebraic=\[False, False, True\]"),
        ({"algebraic": [1]}, np.zeros(2), TypeError, "must hold booleans"),
        ({"algebraic": [True, False, True]}, np.zeros(2), ValueError, r"shaped like the state, \(2,\)"),
        ({"algebraic": [True]}, np.zeros(2), ValueError, r"shaped like the state, \(2,\)"),
        ({"algebraic": {"y"}}, {"x": 0.0, "z": 0.0}, ValueError, r"names 'y'.*\['x', 'z'\]"),
        ({"algebraic": {"y": True}}, {"x": 0.0, "z": 0.0}, ValueError, "shaped like the state"),
        ({}, np.zeros(400), ValueError, "at most 1,000 unknowns"),
        ({}, 1j, TypeError, "state must be a real number"),
    ],
)
def test_bad_input_is_refused(options, state, error, words):
    with pytest.raises(error, match=words):
        control.radau(lambda x, u: x, **{"dt": 1.0} | options)(state, 0.0)
