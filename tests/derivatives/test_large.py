"""Sparse derivatives, by elements and by colouring, equal `jax.jacfwd` and `jax.hessian`, and find the zeros."""

import contextlib
import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO

from jaxsqp import control
from jaxsqp.derivatives.colouring import Coloured
from jaxsqp.derivatives.elements.derivatives import Elements, plan_elements
from jaxsqp.derivatives.elements.terms import NotSeparable
from jaxsqp.derivatives.plan import Plan
from jaxsqp.execution.layout import lay_out
from jaxsqp.expression.follow import graph_of
from jaxsqp.expression.patterns import find_patterns
from jaxsqp.frontend.trees import ravel
from jaxsqp.model.assembly import assemble

N = 36
RANDOM = np.random.default_rng(0)
ORDER, LINKS, WEIGHTS = RANDOM.permutation(N), RANDOM.integers(N, size=(2, 60)), RANDOM.normal(size=60)
MATRIX = BCOO((WEIGHTS, LINKS.T), shape=(N, N))
LAYER = RANDOM.normal(size=(3, 20))


@jax.custom_jvp
def steep(x):
    """Its rule is not the derivative of its value."""
    return x**2


steep.defjvp(lambda primals, tangents: (steep(*primals), jnp.sin(primals[0]) * tangents[0]))


@jax.custom_vjp
def backward_only(x):
    return x**3


backward_only.defvjp(lambda x: (x**3, x), lambda x, g: (3 * x**2 * g,))


def stages(function):
    return lambda x, p: jax.vmap(function, (0, None))(x.reshape(-1, 3), p)


def runge_kutta(x, p):
    rate = lambda s: jnp.array([s[1], -p * jnp.sin(s[0]) + s[2], s[0] * s[1]])
    step = lambda s: s + x[-1] * rate(s + x[-1] / 2 * rate(s))
    states = x[:-3].reshape(-1, 3)
    return states[1:] - jax.vmap(step)(states[:-1])


def network(x, p):
    flow = WEIGHTS * x[LINKS[0]] * x[LINKS[1]] * jnp.cos(x[LINKS[0]] - x[LINKS[1]]) + x[LINKS[0]] ** 2
    return (x / p).at[LINKS[0]].add(flow)


def totals(x, p):
    def step(carry, entry):
        total, previous, time = carry
        return (total + time * (entry - previous) ** 2, entry, time + p), entry * previous

    (total, _, _), products = lax.scan(step, (0.0, 1.0, 0.0), x, reverse=True)
    return total, products


def root(s, p):
    return lax.while_loop(lambda y: jnp.abs(y * y - s[0] * s[1]) > 1e-14, lambda y: (y + s[0] * s[1] / y) / 2, s[2] + p)


def cubic_root(value):
    newton = lambda f, y: lax.fori_loop(0, 12, lambda _, y: y - f(y) / (3 * y**2 + 1), y)
    return lax.custom_root(lambda y: y**3 + y - value, jnp.ones_like(value), newton, lambda g, b: b / g(1.0))


def in_place(x, p):
    """It reads what an earlier iteration wrote, and what its own iteration has overwritten."""

    def step(carry, i):
        written = lax.dynamic_update_slice(carry, carry[i + np.array([2, 1])] * x[i // 3], (i,))
        return written.at[i + 3].add(carry[i] ** 2).at[i + 500].set(p), written[i + 1]

    return lax.scan(step, jnp.tile(x * p, 2), np.arange(0, 60, 3)[np.arange(20) % 3 > 0], reverse=True)


def running_total(x, discount):
    return lax.scan(lambda total, entry: (discount * total + jnp.sin(entry), None), 0.0, x)[0]


def wide_convolution(x, p):
    """Two groups of three channels, whose windows are too long to write out."""
    kernel = np.resize(WEIGHTS, (2, 3, 11))
    return jnp.sin(lax.conv_general_dilated(x.reshape(1, 6, -1), kernel, (1,), "SAME", feature_group_count=2))


def complex_power(x, p):
    voltage = x[::2] * jnp.exp(1j * x[1::2])
    power = voltage * jnp.conj((voltage - jnp.roll(voltage, 1)) / (p + 1j * WEIGHTS[: N // 2]))
    return power.real, jnp.abs(jnp.cos(power / voltage))


def branching_total(x, p):
    x = jnp.repeat(x, 2)
    term = lambda i: lax.cond(x[i] > 1, lambda: jnp.sqrt(x[i] - 1) * x[i + 1], lambda: p * x[i] ** 2)
    return lax.fori_loop(0, x.size - 1, lambda i, total: total + term(i), 0.0)


# Each function of (x, a parameter), whether it has elements, and the most nonzeros in its Jacobian and Hessian, over N.
MODELS = {
    "free final time": (runge_kutta, True, 6, 4),
    "network": (network, True, 3, 3),
    "budget": (lambda x, p: (x.sum(), jnp.exp(p * x) @ WEIGHTS[:N], x[1:] * x[:-1]), True, 4, 2),
    "shared fluxes": (lambda x, p: jnp.diff(jnp.tanh(jnp.diff(x * x[::-1]))) ** 2 / p, True, 6, 6),
    "long sums": (lambda x, p: jnp.sin(x.reshape(4, 9).sum(axis=1) * p + 1) * x[:4], True, 2, 6),
    "sparse matrix": (lambda x, p: x * (MATRIX @ x) + (x @ MATRIX) ** 2, True, 5, 5),
    "rules": (stages(lambda s, p: steep(s[0] * s[1]) + jax.nn.softplus(p * s[2]) * jax.nn.relu(s[0] - 1)), True, 1, 2),
    "vmap of cond": (
        stages(lambda s, p: lax.cond(s[0] > 1, lambda: jnp.sqrt(s[0] - 1) * s[1], lambda: s[2])),
        True,
        1,
        1,
    ),
    "scan": (totals, True, 3, 2),
    "fori_loop": (lambda x, p: lax.fori_loop(0, 12, lambda k, c: c.at[k].set(x[k] * x[k + 1] ** p), x), True, 2, 2),
    "scatters": (lambda x, p: (x[ORDER] * x).at[LINKS[0]].max(x[LINKS[1]]).at[9].multiply(x[3]), False, 4, 3),
    "out of range": (lambda x, p: x.at[ORDER + 5].get(mode="fill", fill_value=2).at[ORDER + 9].add(x) ** 2, True, 2, 2),
    "cond": (lambda x, p: lax.cond(x[0] > x[1], lambda: x**2, lambda: x[::-1] ** 3), False, 2, 1),
    "while_loop": (stages(root), False, 1, 2),
    "linear solves": (stages(lambda s, p: jnp.linalg.solve(jnp.outer(s, s) + p * jnp.eye(3), s**2)), False, 3, 2),
    "network layer": (stages(lambda s, p: jnp.tanh(jnp.tanh(s @ LAYER) @ (LAYER.T @ LAYER)).max()), False, 1, 2),
    "table": (lambda x, p: jnp.interp(x, np.linspace(0, 2, 9), WEIGHTS[:9]) * x[::-1], False, 2, 2),
    "convolution": (lambda x, p: jnp.convolve(x, WEIGHTS[:3], "same") ** 2, True, 3, 3),
    "a kernel for each stage": (
        stages(lambda s, p: jnp.convolve(s, s[:2]) + jnp.convolve(p * LAYER[0], s)[:4]),
        None,
        4,
        2,
    ),
    "wide convolution": (wide_convolution, False, 6, 10),
    "complex": (complex_power, True, 4, 4),
    "complex branch cut": (lambda x, p: jnp.sqrt(-(x + 0j)).imag * jnp.log(x[::-1] + 1j * p).real, False, 2, 2),
    "running sums": (lambda x, p: jnp.cumsum(x.reshape(-1, 3), 1) * jnp.sort(x.reshape(-1, 3)), False, 3, 2),
    "dense row and column": (lambda x, p: (jnp.sort(x.reshape(-1, 2)).ravel() * x[0], jnp.sum(x**3)), False, 4, 2),
    "opaque stages": (lambda x, p: lax.map(lambda s: backward_only(s) * s[::-1], x.reshape(-1, 3)), False, 3, 2),
    "in place": (in_place, True, 5, 3),
    "time and cost": (lambda x, p: x[0] * running_total(x[1:], 0.9) + running_total(x**2, p), True, 1, 2),
    "cond in a loop": (branching_total, False, 1, 2),
    "custom_vjp": (stages(lambda s, p: backward_only(s) * s[0]), False, 2, 2),
    "one matrix": (stages(lambda s, p: jnp.linalg.solve(LAYER[:, :3], s**2)), False, 3, 1),
    "roots and bits": (lambda x, p: jax.vmap(cubic_root)(x * x[::-1]) + jnp.ldexp(x, 2) * jnp.frexp(x)[0], False, 2, 2),
    "empty": (lambda x, p: (x[:0] ** 2, x * x, lax.scan(lambda c, e: (c + e, c), x[0], x[:0])), True, 2, 1),
    "single shooting": (lambda x, p: lax.scan(lambda c, e: (jnp.sin(c) * e,) * 2, p, x)[1], True, N, N),
}


def random_model(seed):
    """Layers of gathers, sums and nonlinear functions."""

    def model(x, p):
        random, pool = np.random.default_rng(seed), [x]
        pick = lambda: pool[random.integers(len(pool))][np.roll(np.arange(N), random.integers(3))]
        for _ in range(7):
            a, b, c = pick(), pick(), random.normal(size=N)
            choices = [
                lambda a=a, b=b: a * b,
                lambda a=a, b=b, c=c: c * a - b / p,
                lambda a=a, b=b: jnp.sin(a) / (2 + b**2),
                lambda a=a, b=b, c=c: jnp.where(c > 0, a, jnp.maximum(b, a) ** 2),
                lambda a=a, b=b: a.at[random.integers(N, size=9)].add(b[:9]),
                lambda a=a: jnp.concatenate([jnp.full(2, p), a[2:]]),
            ]
            pool.append(choices[random.integers(len(choices))]())
        return pool[-1] + pool[-2]

    return model


MODELS |= {f"random {seed}": (random_model(seed), None, N, N) for seed in (1, 2)}


def traced(model, n=N):
    assembly = assemble(lambda x, p: 0.0, np.ones(n), (0.7,), model, None, None, (), False, None)
    return assembly.model.staged.constraints[0], [*assembly.parameters.constants["eq"], *assembly.parameters.args]


@pytest.mark.parametrize("name", MODELS)
def test_both_ways_equal_dense_derivatives(name):
    check_both_ways(*MODELS[name])


@pytest.mark.parametrize("name", ["rules", "custom_vjp", "opaque stages"])
def test_they_do_so_when_custom_rules_are_high_level_operations(name, high_level_rules):
    model, *expected = MODELS[name]
    check_both_ways(lambda x, p: model(x, p), *expected)  # A new function is traced afresh.


def check_both_ways(model, has_elements, *most):
    function, parameters = traced(model)
    graph, tape = graph_of(function.jaxpr, function.n_constants, 2**20)
    plans = plan_elements(graph, tape)[:1]
    assert has_elements in (None, bool(plans))
    if plans:
        plans.append(Coloured(find_patterns(graph), ["forward", "reverse"]))
        with contextlib.suppress(NotSeparable):
            plans.append(Elements(graph, tape, whole=True).with_loops(lambda _: True))
    else:
        plans.append(Plan(function).sparse)
    values, weights = (lambda x: ravel(model(x, 0.7), x.dtype)), np.linspace(-1, 2, function.outputs.size)
    modes = function.second_modes()
    first, second = (jax.jacfwd if mode == "forward" else jax.jacrev for mode in modes)

    def by_elements(plan, x, parameters):
        known = plan.coefficients(parameters, x.dtype)
        return plan.jacobian(known, x), plan.hessian(known, x, jnp.asarray(weights))

    def both(x, parameters):
        found = []
        for plan in plans:
            if isinstance(plan, Elements):
                # Elements are native code even if the model as it is written needs XLA, as a BCOO product does.
                found.append(lay_out(functools.partial(by_elements, plan), "auto")(x, parameters))
            else:
                found.append((plan.jacobian(values, x, 1), plan.hessian(values, x, jnp.asarray(weights), modes, 1)))
        return found, (first(values)(x), jnp.tril(second(first(lambda x: weights @ values(x)))(x)))

    run = jax.jit(lay_out(both, "auto"))
    for x in np.random.default_rng(1).uniform(0.2, 1.8, (3, N)):
        found, expected = run(x, parameters)
        for plan, pair in zip(plans, found, strict=True):
            for pattern, entries, matrix, limit in zip(plan.patterns, pair, expected, most, strict=True):
                assert pattern.size <= limit * N
                whole = np.zeros(pattern.shape)
                whole[pattern.rows, pattern.columns] = entries
                chex.assert_trees_all_close(whole, matrix, rtol=1e-9, atol=1e-10)


def test_the_elements_are_few_however_many_their_copies():
    kinds = [len(Plan(traced(runge_kutta, n)[0]).sparse.elements) for n in (60, 6000)]
    assert kinds[0] == kinds[1] <= 4


def test_substeps_add_no_terms_to_the_chain_rule():
    step = control.rk4(lambda s, u: jnp.stack([s[1] * jnp.cos(s[0]), u]), 0.1, substeps=3)

    def model(x, p):
        rows = x.reshape(-1, 3)
        return rows[1:, :2] - jax.vmap(step)(rows[:-1, :2], rows[:-1, 2])

    plan = Plan(traced(model, 300)[0]).sparse
    assert plan.products <= sum(pattern.size for pattern in plan.patterns)


@pytest.mark.parametrize(
    "product",
    [
        lambda A, x: A @ x,
        lambda A, x: x @ (-2 * jnp.asarray(A)).T,
        lambda A, x: A @ jnp.stack([x, x[::-1]], axis=1),
        lambda A, x: (jnp.asarray(A) * x).sum(axis=1),
    ],
    ids=["left", "right", "matrix", "entrywise"],
)
def test_the_zeros_of_a_closed_over_matrix_are_part_of_the_function(product):
    n, random = 120, np.random.default_rng(0)
    matrix, x = random.normal(size=(70, n)) * (random.random((70, n)) < 0.02), random.normal(size=n)
    model = lambda matrix: lambda x, p: jnp.sin(product(matrix, x)).ravel()
    function, parameters = traced(model(matrix), n)
    plan, expected = Plan(function).sparse, np.asarray(jax.jit(jax.jacfwd(model(matrix)))(x, 0.7))
    assert (plan.patterns.jacobian.mask == (expected != 0)).all()
    found = jax.jit(lambda x: plan.jacobian(plan.coefficients(parameters, x.dtype), x))(x)
    np.testing.assert_allclose(found, expected[plan.patterns.jacobian.mask], atol=1e-12)
    assert traced(model(2 * matrix), n)[0] == function != traced(model(matrix[::-1]), n)[0]


def test_a_dense_row_and_column_cost_one_pass_each():
    plan = Plan(traced(MODELS["dense row and column"][0], 5000)[0]).sparse
    assert list(plan.of_jacobian.counts.values()) == [3, 1]
    assert plan.of_hessian.count <= 3


@pytest.mark.parametrize(
    ("model", "per_variable"),
    [
        (lambda x, p: lax.fori_loop(0, x.size - 1, lambda k, c: c.at[k].add(x[k] * x[k + 1]), x), 2),
        (MODELS["time and cost"][0], 1),
        (branching_total, 1),
        (MODELS["custom_vjp"][0], 2),
        (MODELS["one matrix"][0], 3),
    ],
)
def test_long_loops_stay_sparse(model, per_variable):
    assert Plan(traced(model, 15_000)[0]).sparse.patterns.jacobian.size <= per_variable * 15_000


def test_a_mutable_array_counts_as_dense():
    def model(x, p):
        cell = jax.new_ref(jnp.zeros_like(x))
        cell[...] = x**2
        return cell[...][::-1]

    assert Plan(traced(model)[0]).patterns.jacobian.mask.all()


def test_a_pattern_ignores_values_that_may_change():
    zeros = np.zeros(N)
    assert Plan(traced(lambda x, p: zeros * x[::-1] + x * (p - 0.7))[0]).sparse.patterns.jacobian.size == 2 * N
