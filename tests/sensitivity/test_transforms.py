"""Derivatives under JAX's transformations, of failed solves, of one-way models, and without matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import jaxsqp
from jaxsqp.derivatives.modes import FORWARD, REVERSE
from jaxsqp.frontend.traced import trace
from jaxsqp.jaxpr.walk import equations
from jaxsqp.sensitivity import iterative, modes


def cube_root(p, x0=1.0, **options):
    return jaxsqp.minimize(lambda x: x**4 / 4 - p * x, x0, tol=1e-12, **options)


def value_and_two_slopes(function, p):
    def first(p):
        value, slope = jax.value_and_grad(function)(p)
        return slope, (value, slope)

    curvature, rest = jax.jit(jax.jacfwd(first, has_aux=True))(p)
    return *rest, curvature


def test_a_scan_of_warm_started_solves():
    def chain(p):
        def step(carry, _):
            result = cube_root(p * carry[0], carry[0], warm_start=carry[1])
            return (result.x, result.warm_start), None

        cold = jaxsqp.cold_start(lambda x: x, 1.0)
        return lax.scan(step, (jnp.ones(()), cold), length=2)[0][0]

    expected = value_and_two_slopes(lambda p: p ** (4 / 9), 3.0)
    assert_allclose(value_and_two_slopes(chain, 3.0), expected, rtol=1e-8)


def test_a_solve_inside_an_objective():
    def outer(p):
        return jaxsqp.minimize(lambda y: (cube_root(y).x - p) ** 2, 6.0, bounds=(1.0, None), tol=1e-11).x

    assert_allclose(jax.jvp(outer, (2.0,), (1.0,)), (8.0, 12.0), rtol=1e-7)


def test_only_the_data_has_a_derivative():
    """Not the start, the warm start or the tolerance; and the records of the iterations have none."""

    def outputs(p, x0, multiplier, tol):
        def objective(x, p, power, name, counts, key):
            assert name == "text"
            value = jnp.sum((x - p * counts) ** power) + 0 * jax.random.normal(key)
            return value, dict(count=counts.sum(), twice=2 * x)

        result = jaxsqp.minimize(
            objective,
            x0,
            (p, 2, "text", jnp.array([1, 3]), jax.random.key(0)),
            eq=lambda x, *_: x[0] - x[1],
            warm_start=jaxsqp.WarmStart(jaxsqp.Multipliers(eq=multiplier)),
            tol=tol,
            has_aux=True,
            history=True,
            max_iter=20,
            throw=True,
        )
        records = result.history.x[1, 0], *result.residuals
        return jnp.stack([result.x[0], result.aux["twice"][1], result.aux["count"] * result.fun, *records])

    of_p, *others = jax.jit(jax.jacrev(outputs, (0, 1, 2, 3)))(1.5, np.ones(2), 0.5, 1e-9)
    assert_allclose(of_p, [2, 4, 4 * 4 * 1.5, 0, 0, 0, 0], atol=1e-9)
    assert not any(other.any() for other in others)


def test_float32_under_strict_settings():
    def solve(p):
        ball = jaxsqp.Constraint(lambda x: x @ x, upper=p[2])
        return jaxsqp.minimize(lambda x: p[:2] @ x, jnp.zeros(2, jnp.float32), constraints=ball, bounds=(-9, 9)).x

    p = jnp.array([3, 4, 4], jnp.float32)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found = jax.jacrev(solve)(p)
    assert found.dtype == jnp.float32
    assert_allclose(found, jax.jit(jax.jacrev(lambda p: -p[:2] * jnp.sqrt(p[2] / (p[:2] @ p[:2]))))(p), atol=1e-3)


# Rows 1 and 2 fail: one has crossed bounds, and the other's model is NaN at every point.
ROWS = np.array([[4.0, 9.0], [4.0, -1.0], [-1.0, 9.0], [16.0, 1.0]])
GOOD = np.array([True, False, False, True])


def batch_loss(shared, rows, failed_derivative):
    """The rows are closed over under `vmap`, and `shared` under `grad`. x is min(shared·√row[0], row[1])."""

    def one(row):
        def objective(x):
            target = shared * jnp.sqrt(row[0])
            return (x - target) ** 2, x * target

        result = jaxsqp.minimize(objective, 0.5, bounds=(0, row[1]), has_aux=True, failed_derivative=failed_derivative)
        return result.x**2 + result.aux + result.fun + result.multipliers.upper

    return jax.vmap(one)(rows).sum()


def batch_loss_by_hand(shared, rows):
    target = shared * jnp.sqrt(rows[:, 0])
    x = jnp.minimum(target, rows[:, 1])
    return jnp.sum(x**2 + x * target + (x - target) ** 2 + 2 * (target - x))


def test_a_failed_row_has_nan_derivatives_and_spoils_no_other():
    of_shared, of_rows = jax.grad(batch_loss, (0, 1))(1.5, ROWS, "nan")
    assert np.isnan(of_shared) and np.isnan(of_rows[~GOOD]).all()
    assert_allclose(of_rows[GOOD], jax.jit(jax.grad(batch_loss_by_hand, 1))(1.5, ROWS[GOOD]), atol=1e-9)


def test_a_failure_has_nan_derivatives_where_a_constraint_has_no_slope():
    """The least violation is at x = 0, where the constraint's row of the KKT matrix is zero."""

    def solution(size):
        return jaxsqp.minimize(lambda x: (x - 0.1) ** 2, 0.0, ineq=lambda x: x**2 - size).x

    assert np.isnan(jax.jit(jax.grad(solution))(-1.0))


def test_failed_rows_can_add_zero_to_a_shared_parameter_to_second_order():
    def derivatives(loss):
        def first(shared, rows):
            of_shared, of_rows = jax.grad(loss, (0, 1))(shared, rows)
            return of_shared, (of_shared, of_rows)

        return jax.jit(jax.grad(first, has_aux=True))

    solved = derivatives(lambda shared, rows: batch_loss(shared, rows, "zero"))
    curvature, (of_shared, of_rows) = solved(1.5, ROWS)
    expected_curvature, expected = derivatives(batch_loss_by_hand)(1.5, ROWS[GOOD])
    assert_allclose([curvature, of_shared], [expected_curvature, expected[0]])
    assert_allclose(of_rows[GOOD], expected[1], atol=1e-9)
    assert_array_equal(of_rows[~GOOD], 0)
    assert not any(leaf.any() for leaf in jax.tree.leaves(solved(1.5, ROWS[[1, 2, 2, 1]])))


@pytest.mark.parametrize(("choice", "expected"), [("nan", np.nan), ("zero", 0.0)])
def test_failures_in_forward_mode_under_two_vmaps(choice, expected):
    def slope(p):
        return jax.jvp(lambda p: cube_root(p, failed_derivative=choice).x, (p,), (1.0,))[1]

    found = jax.vmap(jax.vmap(slope))(np.array([[8.0, np.nan], [np.nan, np.nan]]))
    assert_allclose(found, [[1 / 12, expected], [expected, expected]])


@pytest.mark.parametrize("choice", ["nan", "zero"])
def test_shared_weights_are_not_copied_for_each_row(choice):
    weights, features = jnp.ones((50, 60)), jnp.ones((70, 50))

    def loss(weights):
        def one(row):
            objective = lambda x: (x - jnp.tanh(row @ weights).sum()) ** 2
            return jaxsqp.minimize(objective, 0.0, failed_derivative=choice).x

        return jax.vmap(one)(features).sum()

    sizes = [v.aval.size for e in equations(jax.make_jaxpr(jax.grad(loss))(weights)) for v in e.outvars]
    assert max(sizes) < 10 * weights.size


def looped_cube(x):
    return lax.while_loop(lambda carry: carry[0] < 3, lambda carry: (carry[0] + 1, carry[1] * x), (0, 1 + 0 * x))[1]


@jax.custom_vjp
def reverse_cube(x):
    return x**3


reverse_cube.defvjp(lambda x: (reverse_cube(x), x), lambda x, weight: (3 * x**2 * weight,))


def on_host(x):
    return jax.pure_callback(np.positive, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="expand_dims")


@jax.custom_vjp
def first_order_cube(x):
    return on_host(x) ** 3


first_order_cube.defvjp(lambda x: (first_order_cube(x), x), lambda x, weight: (3 * on_host(x) ** 2 * weight,))


@pytest.mark.parametrize("cube", [looped_cube, reverse_cube])
def test_a_model_with_one_mode_has_derivatives_in_both(cube):
    def solved(p):
        result = jaxsqp.minimize(
            lambda x: (cube(x[0] - p) + x[1] ** 2, cube(x[0] * p)),
            jnp.array([1.0, 1.0]),
            eq=lambda x: jnp.stack([cube(x[0] / p) - 8, x[1] - p]),
            has_aux=True,
            tol=1e-12,
        )
        return result.x[0] + result.fun + result.aux

    expected = value_and_two_slopes(lambda p: 2 * p + p**3 + p**2 + 8 * p**6, 0.7)
    assert_allclose(value_and_two_slopes(solved, 0.7), expected, rtol=1e-8)


def test_a_loop_over_a_parameter_alone():
    assert_allclose(jax.grad(lambda p: jaxsqp.minimize(lambda x: (x - looped_cube(p)) ** 2, 0.0).x)(2.0), 12)


def test_a_large_reverse_only_model_forms_no_jacobian():
    p = jnp.linspace(1, 2, 1000)
    function, _ = trace("fun", reverse_cube, p)
    both = modes.in_both_modes(lambda p: function([], p), function)
    slope = lambda p: jax.jvp(both, (p,), (p,))[1]
    assert_allclose(slope(p), 3 * p**3)
    assert_allclose(jax.grad(lambda p: both(p).sum())(p), 3 * p**2)
    assert max(v.aval.size for e in equations(jax.make_jaxpr(slope)(p)) for v in e.outvars) == p.size


@pytest.mark.parametrize(
    ("function", "first", "second"),
    [
        (jax.nn.softplus, {FORWARD, REVERSE}, (REVERSE, FORWARD)),
        (lambda p: cube_root(p).x, {FORWARD, REVERSE}, (REVERSE, FORWARD)),
        (looped_cube, {FORWARD}, (FORWARD, FORWARD)),
        (reverse_cube, {REVERSE}, (REVERSE, REVERSE)),
    ],
)
def test_the_modes_that_a_function_allows(function, first, second):
    traced, _ = trace("fun", lambda x: function(x[0]), jnp.ones(1))
    assert {mode for mode in (FORWARD, REVERSE) if traced.allows(mode)} == first
    assert traced.second_modes() == second


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (dict(ineq=lambda x, p: first_order_cube(x) - p), "second derivatives of ineq"),
        (dict(eq=lambda x, p: x - on_host(p)), "derivatives of eq"),
        (dict(fun=lambda x, p: (x**2, on_host(p)), has_aux=True), "derivatives of fun.*stop_gradient"),
    ],
)
def test_a_missing_derivative_names_its_function(problem, message):
    def solve(p):
        options = dict(fun=lambda x, p: x**2, x0=1.0, args=(p,), method=jaxsqp.SQP(hessian="bfgs"))
        return jaxsqp.minimize(**options | problem).x

    assert jax.eval_shape(solve, 1.0).shape == ()
    with pytest.raises(TypeError, match=message):
        jax.eval_shape(jax.grad(solve), 1.0)


def test_the_matrix_free_derivative():
    """Pairs of variables are projected on circles, whose equations differ in scale."""
    pairs = 500
    generator = np.random.default_rng(0)
    points, weights = generator.uniform(1, 2, (2, pairs, 2))
    scaling = 10 ** generator.uniform(-3, 3, pairs)

    def solved(points):
        circles = lambda x: scaling * (jnp.sum(x**2, axis=1) - 1)
        objective = lambda x: jnp.sum((x - points) ** 2)
        result = jaxsqp.minimize(objective, jnp.ones_like(points), eq=circles, method="exact-lagrangian")
        return jnp.sum(weights * result.x) + result.fun + scaling @ result.multipliers.eq

    def by_hand(points):
        lengths = jnp.linalg.norm(points, axis=1)
        return jnp.sum(weights * points / lengths[:, None]) + jnp.sum((lengths - 1) ** 2 + lengths - 1)

    traced = jax.jit(jax.grad(solved)).trace(points)
    assert max(v.aval.size for e in equations(traced.jaxpr) for v in e.outvars) < pairs**2 / 4
    assert_allclose(traced.lower().compile()(points), jax.jit(jax.grad(by_hand))(points), atol=1e-6)


def test_the_iterative_solve_answers_rightly_or_not_at_all():
    """The two constraints are the same, so they must be shifted alike."""
    matrix = np.array([[2.0, 0, 1, 1], [0, -0.5, 1, 1], [1, 1, 0, 0], [1, 1, 0, 0]])
    solve = jax.jit(lambda right: iterative.solve(lambda vector: matrix @ vector, right, n=2))
    right = np.array([1.0, 2, 3, 3])
    assert_allclose(solve(right), np.linalg.pinv(matrix) @ right)
    assert_array_equal(solve(0 * right), 0)
    assert np.isnan(solve(np.array([1.0, 2, 3, 4]))).all()
