"""The importer against a plain evaluation, one node at a time, and the form of what it emits."""

import math
import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import jaxsqp
from jaxsqp.importer import Builder, Callee, Op, to_function, translate
from jaxsqp.jaxpr.walk import equations

UNARY = {
    **{Op[name.upper()]: getattr(math, name) for name in "sqrt exp expm1 log log1p log10 erf floor ceil trunc".split()},
    **{Op[name.upper()]: getattr(math, name) for name in "sin cos tan asin acos atan".split()},
    **{Op[name.upper()]: getattr(math, name) for name in "sinh cosh tanh asinh acosh atanh".split()},
    Op.NEG: operator.neg,
    Op.SQUARE: lambda a: a * a,
    Op.ERFINV: scipy.special.erfinv,
    Op.ABS: abs,
    Op.SIGN: np.sign,
    Op.NOT: operator.not_,
}
BINARY = {
    **{Op[name.upper()]: getattr(math, name) for name in "pow atan2 hypot fmod remainder copysign".split()},
    **{Op[name.upper()]: getattr(operator, name) for name in "add sub mul lt le eq ne".split()},
    Op.DIV: operator.truediv,
    Op.AND: lambda a, b: bool(a and b),
    Op.OR: lambda a, b: bool(a or b),
}
PLAIN = (
    UNARY | BINARY | {Op.MIN: lambda *a: min(a), Op.MAX: lambda *a: max(a), Op.SELECT: lambda c, a, b: a if c else b}
)


def evaluate(graph, *inputs):
    values = np.concatenate(inputs).tolist()
    for k in range(len(values), graph.size):
        operation, edges = graph.operations[k], slice(*graph.starts[k : k + 2])
        operands = [values[each] for each in graph.operands[edges]]
        if operation == Op.CONSTANT:
            values.append(graph.constants[k])
        elif operation == Op.SUM:
            values.append(sum(map(operator.mul, graph.weights[edges], operands)))
        elif operation == Op.CALL:
            values.append(np.concatenate(graph.callees[int(graph.constants[k])].function(np.array(operands))))
        elif operation == Op.RESULT:
            values.append(operands[0][int(graph.constants[k])])
        else:
            try:
                values.append(float(PLAIN[operation](*map(float, operands))))
            except (ValueError, ZeroDivisionError, OverflowError):
                values.append(math.nan)
    return np.array([values[k] for k in graph.outputs], float)


def run(function, *inputs):
    return np.asarray(jax.jit(function)(*inputs))


def names(graph):
    jaxpr = jax.make_jaxpr(to_function(graph))(*map(np.ones, graph.sizes))
    return [each.primitive.name for each in equations(jaxpr)]


def test_every_operation_has_its_value():
    builder, x = Builder([6]), np.array([0.3, -0.7, 0.0, 2.6, -4.5, 1.0])
    (nodes,) = builder.inputs
    outputs = [builder.apply(operation, nodes) for operation in UNARY]
    outputs += [builder.apply(operation, nodes[:, None], nodes).ravel() for operation in (*BINARY, Op.MIN, Op.MAX)]
    outputs += [builder.apply(Op.POW, nodes[:, None], builder.constants([-9, -2, 0, 0.5, 1, 2, 3, 2.5, 11])).ravel()]
    graph = builder.graph(np.concatenate(outputs))
    found, expected = run(to_function(graph), x), evaluate(graph, x)
    is_defined = np.isfinite(expected)
    np.testing.assert_allclose(found[is_defined], expected[is_defined], rtol=1e-13, atol=1e-15)
    assert not np.isfinite(found[~is_defined]).any()


PAIR = Callee(lambda v: [v[:1] * v[1:] / (1 + v[1:] ** 2), v[::-1] / 2], (2,), (1, 2))


def random_formula(rng, inputs, size):
    """Its values stay moderate, and only a branch that is not taken is undefined."""
    builder = Builder([inputs])
    nodes = [*builder.inputs[0], *builder.constants(rng.normal(size=2))]
    apply, constant = builder.apply, builder.constants

    def pick():
        return nodes[-1 - min(rng.geometric(0.3) - 1, len(nodes) - 1)] if rng.random() < 0.7 else rng.choice(nodes)

    for _ in range(size):
        a, b, count = pick(), pick(), rng.integers(1, 12)
        match rng.integers(9):
            case 0:
                node = apply(rng.choice([Op.SIN, Op.TANH, Op.NEG, Op.ABS, Op.ATAN]), a)
            case 1 | 2:
                node = apply(rng.choice([Op.ADD, Op.SUB]), a, b)
            case 3:
                node = apply(Op.MUL, apply(Op.COS, a), b)
            case 4:
                weights = rng.choice([1, -1, 0, 0.3], count) / rng.choice([1, count])
                node = apply(Op.TANH, builder.reduce(Op.SUM, [count], [pick() for _ in weights], weights)[0])
            case 5:
                node = builder.reduce(rng.choice([Op.MIN, Op.MAX]), [count], [pick() for _ in range(count)])[0]
            case 6:
                shifted = apply(Op.SUB, a, constant(rng.normal() / 3))
                root = apply(Op.MUL, apply(Op.SQRT, shifted), apply(Op.COS, b))
                node = apply(Op.SELECT, apply(Op.LT, constant(0.01), shifted), root, b)
            case 7:
                node = apply(Op.POW, apply(Op.SIN, a), constant(rng.integers(12)))
            case _:
                node = rng.choice(builder.call(PAIR, np.array([[a, b]]))[0])
        nodes.append(node)
    return builder.graph(nodes[-inputs:])


def random_graph(seed, steps=25):
    """Copies of formulas that read each other, a recurrence, and chains of additions."""
    rng, builder = np.random.default_rng(seed), Builder([7, 3])
    nodes = np.concatenate(builder.inputs)
    for _ in range(rng.integers(1, 3)):
        formula, copies = random_formula(rng, 3, rng.integers(3, 10)), rng.integers(1, 6)
        nodes = np.append(nodes, builder.inline(formula, rng.choice(nodes, (copies, 3))))
    if seed % 2:
        step, states = random_formula(rng, 4, rng.integers(4, 8)), [rng.choice(nodes, (rng.integers(1, 3), 4))] * 3
        lag, shared = rng.integers(1, 4), rng.choice(nodes)
        for _ in range(steps):
            given = np.hstack([states[-1][:, :1], states[-lag][:, 1:2], rng.choice(nodes[:7], (len(states[0]), 1))])
            found = builder.inline(step, np.hstack([given, np.full((len(given), 1), shared)]))
            terms, weights = np.stack([found, states[-1]], axis=-1), rng.uniform(0.2, 0.4, 2 * found.size)
            states.append(builder.reduce(Op.SUM, np.full(found.size, 2), terms, weights).reshape(found.shape))
        nodes = np.append(nodes, states)
    outputs = [*nodes[-3:], *rng.choice(nodes, 4), builder.constants(1.5), builder.reduce(Op.SUM, [0], [])[0]]
    for count in 3, 20:
        total = rng.choice(nodes)
        for term in rng.choice(nodes, count):
            term = builder.apply(Op.MUL, builder.constants(rng.normal()), term) if rng.random() < 0.5 else term
            total = builder.apply(rng.choice([Op.ADD, Op.SUB]), *rng.permutation([total, term]))
        outputs.append(total if rng.random() < 0.5 else builder.apply(Op.SIN, total))
    return builder.graph(outputs), rng.normal(size=7), rng.normal(size=3)


@pytest.mark.parametrize("seed", [0, 3, 4, 5])
def test_random_graphs_have_the_values_and_slopes_of_a_plain_evaluation(seed):
    graph, x, p = random_graph(seed)
    function, weights, step = to_function(graph), np.cos(np.arange(len(graph.outputs))), 1e-6

    def both(x):
        values, backward = jax.vjp(lambda x: function(x, p), x)
        return jnp.append(values, backward(weights)[0])

    values, slopes = np.split(run(both, x), [weights.size])
    np.testing.assert_allclose(values, evaluate(graph, x, p), rtol=1e-11, atol=1e-12)
    differences = [weights @ (evaluate(graph, x + h, p) - evaluate(graph, x - h, p)) for h in step * np.eye(x.size)]
    np.testing.assert_allclose(slopes, np.array(differences) / (2 * step), rtol=1e-5, atol=1e-6)


def chained(builder, operation, terms):
    total = terms[0]
    for term in terms[1:]:
        total = builder.apply(operation, total, term)
    return total


def rosenbrock(n):
    builder = Builder([n])
    (x,), apply = builder.inputs, builder.apply
    valley = apply(Op.POW, apply(Op.SUB, x[1:], apply(Op.MUL, x[:-1], x[:-1])), builder.constants(2))
    terms = apply(Op.ADD, apply(Op.MUL, builder.constants(np.arange(1, n)), valley), apply(Op.COS, x[1:]))
    return builder.graph([chained(builder, Op.ADD, terms)])


def ragged_rows(n):
    builder, rng = Builder([n]), np.random.default_rng(0)
    counts = rng.integers(0, 30, n)
    operands = rng.choice(np.append(builder.inputs[0], builder.apply(Op.SIN, builder.inputs[0])), counts.sum())
    return builder.graph(builder.reduce(Op.SUM, counts, operands, rng.normal(size=counts.sum())))


def simulations(n, plants=3):
    """Each angle is a short recurrence of its own, which runs ahead of the position."""
    builder = Builder([n * plants])
    apply, controls, outputs = builder.apply, builder.inputs[0].reshape(n, plants), []
    angle = position = builder.constants(np.zeros(plants))
    for k, control in enumerate(controls):
        angle = apply(Op.ADD, angle, apply(Op.MUL, builder.constants(0.1), control))
        drag = apply(Op.MUL, builder.constants(0.1 + 0.01 * np.sin(k)), apply(Op.TANH, position))
        position = apply(Op.ADD, apply(Op.SUB, position, drag), apply(Op.COS, angle))
        outputs.append(apply(Op.SQUARE, position))
    return builder.graph(np.concatenate(outputs))


def nested(n):
    builder = Builder([1])
    nodes = builder.add(Op.SIN, np.ones(n, int), np.arange(n))
    return builder.graph(nodes[-1:])


def loop_in_loop(n):
    builder = Builder([n])
    state = builder.constants(0.5)
    for control in builder.inputs[0]:
        state = builder.apply(Op.ATAN2, state, control)
        for _ in range(40):
            state = builder.apply(Op.COS, builder.apply(Op.MUL, state, control))
    return builder.graph([state])


@pytest.mark.parametrize(
    ("make", "small", "large"),
    [
        (rosenbrock, 20, 500),
        (ragged_rows, 20, 300),
        (simulations, 40, 200),
        (nested, 100, 20_000),
        (loop_in_loop, 10, 40),
    ],
)
def test_the_jaxpr_does_not_grow_with_the_copies(make, small, large):
    graph = make(large)
    assert len(names(graph)) <= len(names(make(small))) + 5 < 150
    x = np.random.default_rng(1).uniform(0.5, 1, graph.sizes[0])
    np.testing.assert_allclose(run(to_function(graph), x), evaluate(graph, x), rtol=1e-11, atol=1e-12)


def test_steps_that_take_different_results_of_a_call_keep_them():
    builder = Builder([2])
    state, other = builder.inputs[0]
    for k in np.random.default_rng(0).integers(1, 3, 20):
        state = builder.call(PAIR, np.array([[builder.apply(Op.COS, state), other]]))[0, k]
        other = builder.apply(Op.SIN, builder.apply(Op.ADD, state, other))
    graph, x = builder.graph([other]), np.array([0.3, 1.7])
    np.testing.assert_allclose(run(to_function(graph), x), evaluate(graph, x), rtol=1e-12)


def test_copies_of_a_deep_formula_are_no_loop():
    builder = Builder([100])
    for node in builder.inputs[0]:
        for operation in np.random.default_rng(0).choice([Op.SIN, Op.COS, Op.ATAN], 80):
            node = builder.apply(operation, node)
    found = names(builder.graph(np.arange(179, builder.size, 80)))
    assert len(found) == 80 and "scan" not in found


def test_dense_sums_are_one_product_of_matrices():
    builder, rng = Builder([60]), np.random.default_rng(0)
    rows = np.concatenate(
        [np.repeat(builder.inputs[0].reshape(3, 1, 20), 8, 1), builder.constants(np.ones((3, 8, 1)))], 2
    )
    sums = builder.reduce(Op.SUM, np.full(24, 21), rows, np.tile(rng.normal(size=8 * 21), 3))
    graph, x = builder.graph(builder.apply(Op.TANH, sums)[::-1]), rng.normal(size=60)
    assert "dot_general" in names(graph)
    np.testing.assert_allclose(run(to_function(graph), x), evaluate(graph, x), rtol=1e-11)


def test_a_difference_of_large_numbers_keeps_its_digits():
    builder = Builder([3])
    (u, v, w), origin = builder.inputs[0], builder.constants(1e15)
    first, second = (builder.apply(Op.SUB, each, origin) for each in (u, v))
    total = chained(builder, Op.ADD, [builder.apply(Op.ADD, w, first), second, w])
    assert run(to_function(builder.graph([total])), np.array([1e15 + 1, 1e15 + 2, 1e-3]))[0] == 1e-3 + 1 + 2 + 1e-3


def test_derivatives_are_finite_where_a_branch_that_is_not_taken_is_undefined():
    builder = Builder([2])
    (u, v), apply, constant = builder.inputs[0], builder.apply, builder.constants
    # The condition reads the norm too, and two conditions share the logarithm.
    norm, logarithm = apply(Op.SQRT, apply(Op.ADD, apply(Op.SQUARE, u), apply(Op.SQUARE, v))), apply(Op.LOG, u)
    sinc = apply(Op.SELECT, apply(Op.LT, constant(1e-6), norm), apply(Op.DIV, apply(Op.SIN, norm), norm), constant(1))
    first = apply(Op.SELECT, apply(Op.LE, u, constant(0)), v, apply(Op.MUL, v, logarithm))
    inner = apply(Op.SELECT, v, apply(Op.DIV, logarithm, v), logarithm)
    second = apply(Op.SELECT, apply(Op.LT, constant(1), u), inner, apply(Op.POW, u, constant(1)))
    function = to_function(builder.graph([chained(builder, Op.ADD, [sinc, first, second])]))
    points = np.array([[0.0, 0.0], [2.0, 0.0], [0.5, 0.0]])
    slopes = run(jax.vmap(jax.jacrev(function)), points)[:, 0]
    of_sinc = lambda u: (u * np.cos(u) - np.sin(u)) / u**2
    np.testing.assert_allclose(slopes, [[1, 1], [of_sinc(2) + 0.5, np.log(2)], [of_sinc(0.5) + 1, np.log(0.5)]])
    assert np.isfinite(run(jax.hessian(function), points[0])).all()


def test_one_output_does_not_spoil_the_derivative_of_another():
    builder = Builder([2])
    program = translate(builder.graph(builder.apply(Op.SQRT, builder.inputs[0])), [1, 1])
    assert run(jax.grad(lambda x: program(x)[0][0]), np.array([4.0, 0.0])).tolist() == [0.25, 0]


def test_float32_stays_float32():
    graph, x, p = random_graph(3)
    jaxpr = jax.make_jaxpr(to_function(graph))(x.astype(np.float32), p.astype(np.float32))
    assert not [
        each
        for each in equations(jaxpr)
        for result in each.outvars
        if result.aval.dtype == np.float64 and not result.aval.weak_type
    ]


def test_the_solver_sees_linear_rows_kinks_and_norms():
    n = 60
    builder = Builder([n, n])
    (x, p), apply = builder.inputs, builder.apply
    squares = apply(Op.SQUARE, apply(Op.SUB, x, p))
    norms = [apply(Op.SQRT, chained(builder, Op.ADD, each)) for each in (squares[:2], squares[2:4], squares[4:20])]
    kinks = [*apply(Op.ABS, x[20:30]), *apply(Op.MAX, x[30:40], builder.constants(0)), chained(builder, Op.MAX, x[40:])]
    objective = to_function(builder.graph([chained(builder, Op.ADD, [*norms, *kinks])]))
    rows = to_function(builder.graph(apply(Op.SUB, apply(Op.MUL, p[1:], x[1:]), apply(Op.DIV, x[:-1], p[1:]))))
    explanation = jaxsqp.explain(lambda x, p: objective(x, p)[0], np.ones(n), (np.ones(n),), eq=rows)
    assert explanation.new_variables == 3 + 2 * 10 + 10 + 1
    assert jaxsqp.explain(lambda x, p: x[0], np.ones(n), (np.ones(n),), eq=rows).hessian_nonzeros == 0
