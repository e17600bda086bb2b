"""Each way to the derivatives is chosen where it should be, and its code follows the model as it is written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxsqp
from bench.yardstick import control, heavy
from jaxsqp import compiler
from jaxsqp.derivatives import estimates
from jaxsqp.derivatives import plan as planning
from jaxsqp.derivatives.elements.derivatives import Elements
from jaxsqp.derivatives.estimates import Estimate
from jaxsqp.derivatives.plan import Plan
from jaxsqp.execution.layout import lay_out
from jaxsqp.expression import expression
from jaxsqp.expression.follow import graph_of
from jaxsqp.frontend.traced import trace
from jaxsqp.jaxpr.walk import equations
from jaxsqp.linalg.matrices import dense
from jaxsqp.model.assembly import assemble
from jaxsqp.model.diagonal import objective_diagonal
from jaxsqp.model.functions import Functions
from jaxsqp.solver.choice import choose_method


def plan_for(stage, inputs, copies, dtype=np.float64):
    """That of so many copies of a stage, with the function of x alone and the values that it closes over."""
    values = lambda x: jax.vmap(stage)(x.reshape(copies, inputs)).ravel()
    function, constants = trace("eq", values, np.ones(copies * inputs, dtype))
    return Plan(function), values, constants


def code_of(plan, values, constants):
    """The equations and the lines of intermediate form that its Jacobian and its Hessian take."""

    def both(x, weights, constants):
        known = plan.coefficients(constants, x.dtype)
        return plan.sparse_jacobian(values, known, x).entries, plan.sparse_hessian(values, known, x, weights).entries

    jaxpr = jax.make_jaxpr(both)(np.ones(plan.function.n), np.ones(plan.function.outputs.size), constants)
    return np.array([sum(1 for _ in equations(jaxpr)), compiler.listing(jaxpr).count("\n")])


def network_stage(width):
    model = heavy.network(width)
    return lambda s: model.step(s[:4], s[4:], model.weights, heavy.maths("jax"))


def long_stage(rounds):
    """Each round mixes every entry with its neighbour."""

    def stage(s):
        for k in range(rounds):
            s = s * jnp.concatenate([s[1:], s[:1]]) + 0.1 * k
        return jnp.sin(s)

    return stage


def test_the_code_of_a_network_does_not_grow_with_its_width():
    plans = [plan_for(network_stage(width), 5, 20) for width in (16, 64, 256)]
    assert {plan.way.name for plan, *_ in plans} == {"colouring"}
    narrow, *wider = (code_of(*each) for each in plans)
    assert all(code[0] == narrow[0] and code[1] < 1.5 * narrow[1] for code in wider)


def test_the_code_of_a_long_formula_does_not_grow_with_its_inputs():
    plans = [plan_for(long_stage(60), inputs, 8) for inputs in (10, 40)]
    looped = [Elements(*plan.expression.graph_and_tape(), whole=True).with_loops(lambda _: True) for plan, *_ in plans]
    for (plan, *_), elements in zip(plans, looped, strict=True):
        plan._way = plan.way._replace(derivatives=elements)
    few, many = (code_of(*each) for each in plans)
    assert many[0] == few[0] and many[1] < 1.2 * few[1]


def test_an_arm_with_a_linear_solve_gets_seed_loops():
    model = heavy.arm(joints=4)
    plan = plan_for(lambda s: model.step(s[:8], s[8:], (), heavy.maths("jax")), 12, 8)[0]
    assert plan.way.name == "seed loops" and plan.keeps_elements and plan.function.is_plain
    assert plan.sparse_estimates["colouring"].compiling > 10 * plan.sparse_estimates["seed loops"].compiling


def test_a_linear_solve_without_a_transpose_has_no_reverse_mode():
    solve = lambda s: lax.custom_linear_solve(lambda v: s * v, s**3, lambda _, b: b / s)
    function = plan_for(solve, 3, 2)[0].function
    assert function.allows("forward") and not function.allows("reverse")


def test_a_long_function_has_elements_however_deep():
    assert plan_for(long_stage(600), 3, 8)[0].way.name in ("elements", "seed loops")


@pytest.mark.parametrize("name", control.PLANTS)
def test_short_stages_are_written_out(name):
    for steps in 10, 100:
        plant = control.PLANTS[name](steps)
        statement = control.statement(plant, plant.draw(np.random.default_rng(0), 1)[0])
        model = assemble(*map(statement.get, ("fun", "x0", "args", "eq", "ineq")), None, (), False, None).model
        assert {model.plan[function].way.name for function, _ in model.pieces} == {"elements"}


def test_no_way_is_chosen_that_is_ten_times_worse_than_a_tolerable_one():
    generator, beside = np.random.default_rng(0), estimates.of_sparse_method(1000)
    for _ in range(2000):
        ways = {k: Estimate(10 ** generator.uniform(-1, 3), 10 ** generator.uniform(-6, -1)) for k in range(3)}
        times = np.array([(total.first_answer, total.running) for total in (way.plus(beside) for way in ways.values())])
        ratios = (times / times.min(axis=0)).max(axis=1)
        assert ratios[estimates.best(ways, beside)] <= 10 or ratios.min() > 10


def matrix_of(s):
    """It is far from diagonal, so that the copies have different pivots."""
    return jnp.outer(s, s[::-1] ** 2) * np.arange(9, dtype=s.dtype).reshape(3, 3) + jnp.diag(s)[::-1]


def definite(s):
    return jnp.outer(s, s) + jnp.diag(1 + s**2)


def triangular(**options):
    return lambda s: lax.linalg.triangular_solve(
        definite(s) + matrix_of(s) / 99, jnp.outer(s, s + 1), **options
    ).ravel()


EXPANDED = {
    "solve": lambda s: jnp.linalg.solve(matrix_of(s), jnp.sin(s)),
    "inverse": lambda s: jnp.linalg.inv(matrix_of(s)).ravel(),
    "one matrix": lambda s: jnp.linalg.solve(np.flip(np.tri(3, dtype=s.dtype), 0) + np.float32(0.5), s**2),
    "factors": lambda s: lax.linalg.lu(matrix_of(s))[0].ravel(),
    "cholesky": lambda s: jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(definite(s)), s**2),
    "from the right": triangular(left_side=False, lower=True, transpose_a=True),
    "unit upper": triangular(left_side=True, lower=False, unit_diagonal=True),
    "reductions": lambda s: jnp.where((s > 0).all() | (s > 1).any(), s.max() * s.prod(), jnp.tile(s, 2).min() ** 2)[
        None
    ],
    "products": lambda s: s * s[0] * s[::-1],
    "masks": lambda s: (s > 0) * jnp.sqrt(jnp.abs(s)) * s[0] + lax.cond(s[0] > 0, jnp.sqrt, jnp.sin, s * s[0] * s),
}
CASES = [(name, np.float64, "auto") for name in EXPANDED] + [
    ("solve", np.float32, "auto"),
    ("products", np.float64, "xla"),
]


@pytest.mark.parametrize(("name", "dtype", "layout"), CASES)
def test_seed_loops_through_expansions_have_the_derivatives_of_jax(name, dtype, layout):
    plan, values, constants = plan_for(EXPANDED[name], 3, 11, dtype)
    graph, tape = graph_of(plan.function.jaxpr, plan.function.n_constants, 2**20, spare=2**20)
    elements = Elements(graph, tape, whole=True).with_loops(lambda _: True)
    assert all(elements.looped)
    x = np.random.default_rng(0).normal(size=33).astype(dtype)
    weights = np.linspace(-1, 2, plan.function.outputs.size, dtype=dtype)

    def both(x, constants):
        known = elements.coefficients(constants, x.dtype)
        expected = jax.jacfwd(values)(x), jnp.tril(jax.hessian(lambda x: weights @ values(x))(x))
        return (elements.jacobian(known, x), elements.hessian(known, x, jnp.asarray(weights))), expected

    for pattern, entries, expected in zip(
        elements.patterns, *jax.jit(lay_out(both, layout))(x, constants), strict=True
    ):
        found = np.zeros(pattern.shape)
        found[pattern.rows, pattern.columns] = entries
        assert_allclose(
            found, expected, rtol=0, atol=1000 * np.finfo(dtype).eps * np.abs(expected).max(), equal_nan=False
        )


def test_a_product_with_a_mask_drops_a_nan_in_seed_loops():
    plan = plan_for(lambda s: (s > 0) * jnp.log(s), 1, 32)[0]
    elements, x = plan.sparse.with_loops(lambda _: True), np.linspace(-2, 2, 32)
    found = jax.jit(lay_out(lambda x: elements.jacobian(elements.coefficients([], x.dtype), x), "auto"))(x)
    assert_allclose(found, np.where(x > 0, 1 / x, 0))


def test_a_dense_method_gets_a_long_functions_elements(monkeypatch):
    monkeypatch.setattr(planning, "LONG_COMPILATION", 0)
    monkeypatch.setattr(estimates, "of_passes", lambda jaxpr, passes: Estimate(compiling=100, running=1))
    fun, eq = lambda x: jnp.sum(jnp.cosh(x[1:] * x[:-1])), lambda x: jnp.sin(x[::2] * x[1::2]) + x[0]
    x, multipliers = np.linspace(0.1, 1, 14), np.linspace(-1, 2, 7)
    assembly = assemble(fun, x, (), eq, None, None, (), False, None)
    functions = Functions(assembly.model, assembly.parameters, sparse=True)
    assert all(functions.keeps_elements(function) for function, _ in assembly.model.pieces) and functions.is_compressed

    def both(x):
        found = functions.jacobian(x), functions.hessian(x, 0.5, multipliers), objective_diagonal(functions, x)
        hessian = jax.hessian(lambda x: 0.5 * fun(x) + multipliers @ eq(x))(x)
        return list(map(dense, found)), (jax.jacfwd(eq)(x), hessian, jnp.diag(jax.hessian(fun)(x)))

    for found, expected in zip(*jax.jit(lay_out(both, "auto"))(x), strict=True):
        assert_allclose(found, expected, atol=1e-13)


def pair_energy(atoms):
    first, second = np.triu_indices(atoms, 1)
    return lambda x: jnp.sum(jnp.sum((x.reshape(-1, 3)[first] - x.reshape(-1, 3)[second]) ** 2, axis=1) ** -3)


@pytest.mark.parametrize(("atoms", "is_kept"), [(20, False), (120, True)])
def test_a_dense_method_gets_elements_for_a_large_sum_over_pairs(atoms, is_kept):
    assert Plan(trace("fun", pair_energy(atoms), np.ones(3 * atoms))[0]).keeps_elements == is_kept


def test_no_elements_are_sought_for_a_dense_regression(monkeypatch):
    monkeypatch.setattr(planning, "plan_elements", lambda *_: pytest.fail("Elements were sought."))
    data = np.random.default_rng(0).normal(size=(3000, 100))
    model = assemble(
        lambda x: jnp.sum(jnp.cosh(data @ x)) + x @ x, np.ones(100), (), None, None, None, (), False, None
    ).model
    assert type(choose_method("auto", model).method) is jaxsqp.SQP
    assert not model.plan[model.staged.objective].keeps_elements


def test_the_steps_of_a_loop_on_one_variable_are_one_kind():
    stage = lambda s: lax.fori_loop(0, 35, lambda _, y: y + 0.02 * jnp.sin(y), s)
    plan, values, _ = plan_for(stage, 1, 30)
    elements, x = Elements(*plan.expression.graph_and_tape(), whole=False), np.linspace(0, 3, 30)
    assert len(elements.elements) == 1
    found = jax.jit(lay_out(lambda x: elements.jacobian(elements.coefficients([], x.dtype), x), "auto"))(x)
    assert_allclose(found, jax.jvp(values, (x,), (np.ones(30),))[1], rtol=1e-13)


def test_a_dense_method_colours_a_hessian_that_has_only_forward_mode():
    def eq(x):
        return lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, jnp.sin(c[1] * x[1:])), (0, x[:-1]))[1]

    fun, x, multipliers = lambda x: jnp.sum(eq(x) ** 2), np.linspace(0.5, 1, 12), np.linspace(-1, 2, 11)
    assembly = assemble(fun, x, (), eq, None, None, (), False, None)
    functions, plans = Functions(assembly.model, assembly.parameters, sparse=True), assembly.model.plan
    assert all(functions.keeps_sparse_hessian(function) for function, _ in assembly.model.pieces)
    assert [plans[function].sparse.forward_hessian_passes for function, _ in assembly.model.pieces] == [3 * 12, 2**2]

    def both(x):
        found = dense(functions.hessian(x, 0.5, multipliers)), objective_diagonal(functions, x)
        of_fun, of_eq = jax.jacfwd(jax.jacfwd(lambda x: (fun(x), multipliers @ eq(x))))(x)
        return found, (0.5 * of_fun + of_eq, jnp.abs(jnp.diag(of_fun)))

    for found, expected in zip(*jax.jit(lay_out(both, "auto"))(x), strict=True):
        assert_allclose(found, expected, atol=1e-13)


def test_linear_variables_do_not_depend_on_what_was_asked_before(monkeypatch):
    function = trace("fun", lambda x: x[0] * jnp.exp(x[1] * np.linspace(0, 1, 50)), np.ones(2))[0]
    for room, expected in (2000, [True, False]), (100, [False, False]):
        monkeypatch.setattr(expression, "LEAST_ROOM", room)
        fresh, used = expression.Expression(function), expression.Expression(function)
        used.graph_and_tape()
        assert fresh.linear_variables.tolist() == used.linear_variables.tolist() == expected


def test_explain_shows_the_estimates():
    eq = lambda x: jax.vmap(network_stage(32))(x.reshape(-1, 5))
    explanation = jaxsqp.explain(lambda x: x @ x, np.ones(100), eq=eq)
    assert list(explanation.derivatives) == ["fun", "eq"]
    assert explanation.derivatives["eq"].startswith("By colouring, about 0.")
    assert "; by seed loops, " in explanation.derivatives["eq"] and explanation.derivatives["eq"] in repr(explanation)
