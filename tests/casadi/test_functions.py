"""`to_jax` against CasADi's own values and derivatives."""

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from jaxsqp.casadi import to_jax
from jaxsqp.jaxpr.walk import equations

RNG = np.random.default_rng(0)


def compare(inputs, outputs, values, slopes=True):
    """The values of the outputs, and the gradient of a weighted sum of them in the first input."""
    outputs = list(map(type(inputs[0]), outputs))
    weights = [RNG.normal(size=each.shape) for each in outputs]
    total = sum(ca.sum1(ca.sum2(w * each)) for w, each in zip(weights, outputs, strict=True))
    function = to_jax(ca.Function("f", inputs, outputs))
    values = [np.reshape(value, each.shape) for value, each in zip(values, inputs, strict=True)]

    def weighted(*given):
        found = jax.tree.leaves(function(*given))
        return sum(jnp.sum(w * each.reshape(w.shape)) for w, each in zip(weights, found, strict=True)), found

    slope, found = jax.jit(jax.grad(weighted, has_aux=True) if slopes else weighted)(*values)
    wanted = [*outputs, ca.gradient(total, inputs[0])] if slopes else outputs
    sparse = [ca.project(ca.DM(value), each.sparsity()) for value, each in zip(values, inputs, strict=True)]
    expected = ca.Function("expected", inputs, wanted).call(sparse)
    for k, (ours, theirs) in enumerate(zip([*found, slope], expected, strict=False)):
        np.testing.assert_allclose(np.reshape(ours, theirs.shape), theirs.full(), 1e-10, 1e-12, err_msg=f"Output {k}")


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_every_operation_on_scalars(kind):
    x = kind.sym("x", 4)
    a, b = x[:2], x[2:]
    unary = "sqrt exp expm1 log log1p log10 sin cos tan asin acos atan sinh cosh tanh asinh atanh erf erfinv".split()
    binary = "power atan2 hypot fmod remainder copysign fmin fmax lt le eq ne logic_and logic_or constpow".split()
    outputs = [getattr(ca, name)(a) for name in unary] + [getattr(ca, name)(a, b) for name in binary[:-1]]
    outputs += [getattr(ca, name)(3 * b) for name in "sign floor ceil fabs logic_not".split()]
    outputs += [ca.acosh(a + 1), -a, 2 * a, 1 / a, b**2, b**3, b**-2, a**2.5, a / b, a - b[0], ca.constpow(a, 1.5)]
    outputs += [ca.if_else(b > 0, a, -b), ca.if_else(b < 0, a, 0)]
    compare([x], [ca.vcat(outputs)], [[0.3, 0.8, -0.7, 0.45]], slopes=kind is ca.MX)


def test_matrices_are_rearranged_as_in_casadi():
    a, x, s = ca.MX.sym("a", 3, 4), ca.MX.sym("x", 3), ca.MX.sym("s", ca.Sparsity.lower(3))
    assigned, added = ca.MX(a), ca.jtimes(ca.vertcat(a[[0, 0, 5]], a[1:3, 1]), a, ca.vertcat(x, 1, 2), True)
    assigned[1, 1:3], assigned[:2, ::3], assigned[[8, 2]] = x[:2].T, 7, x[1:]
    outputs = [a.T, s.T, ca.reshape(a, 2, 6), a[::-1, 1], a[:2, ::2], a[[5, 0, 5]], s[:, 1], assigned, added]
    outputs += [ca.vertcat(a, a * 2), ca.horzcat(s, x), ca.diagcat(s, a), *ca.horzsplit(a, 2), *ca.vertsplit(x)]
    outputs += [*ca.diagsplit(ca.diagcat(s, s * 2), 3), ca.repmat(s, 1, 2), ca.repsum(a, 1, 2), ca.diag(x), ca.diag(s)]
    outputs += [s + 1, ca.cos(s), s * x[0], ca.triu(s), ca.MX(2, 2), ca.MX(0, 3), x.attachAssert(x[0] < 9, "large")]
    compare([a, x, s], outputs, [RNG.normal(size=each) for each in (12, 3, 9)])


def test_products_norms_and_solves():
    a, x, s = ca.MX.sym("a", 3, 3), ca.MX.sym("x", 3), ca.MX.sym("s", ca.Sparsity.lower(3))
    known, y = ca.sparsify(ca.DM([[1, 0, 2], [0, 0, 3.5]])), a[:, 0]
    outputs = [a @ x, s @ a, s.T @ s, known @ a, a @ known.T, ca.mac(a, s, a), ca.sum1(a), ca.sum2(a), ca.cumsum(y)]
    outputs += [ca.dot(x, y), ca.bilin(s, x, y), ca.rank1(a, x[0], x, y), ca.kron(s, y), ca.cross(x, y), ca.trace(a)]
    outputs += [f(y) for f in (ca.norm_1, ca.norm_2, ca.norm_inf, ca.logsumexp, ca.sumsqr, ca.mmin)]
    outputs += [ca.mmax(-ca.fabs(s)), ca.norm_fro(a), ca.einstein(ca.vec(a), x, [3, 3], [3], [3], [-1, -2], [-1], [-2])]
    outputs += [ca.solve(a, ca.horzcat(x, y**2)), ca.solve(s, y), ca.inv(a), ca.jtimes(ca.solve(a, x), x, y, True)]
    compare([a, x, s], outputs, [RNG.normal(size=each) for each in (9, 3, 9)])
    square = RNG.normal(size=(3, 3))
    assert np.isclose(to_jax(ca.Function("det", [a], [ca.det(a)]))(square), np.linalg.det(square))


def primitives(function):
    arguments = [np.ones(function.size_in(k)) for k in range(function.n_in())]
    return [each.primitive.name for each in equations(jax.make_jaxpr(to_jax(function))(*arguments))]


def test_a_large_product_stays_one_for_all_its_uses():
    x, w, known = ca.MX.sym("x", 70, 5), ca.MX.sym("w", 60, 80), RNG.normal(size=(80, 70)) / 8
    outputs = [ca.hcat([w @ ca.tanh(known @ column) for column in ca.horzsplit(x)]), ca.bilin(known[:70], x[:, 0])]
    compare([x, w], outputs, [RNG.normal(size=each.shape) for each in (x, w)])
    assert primitives(ca.Function("network", [x, w], outputs[:1])).count("dot_general") == 2


def pendulum(**options):
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    following = x + 0.1 * ca.vertcat(x[1], u - ca.sin(x[0]))
    return ca.Function("step", [x, u], [following, ca.sumsqr(x)], ["x", "u"], ["next", "cost"], options)


def test_calls_maps_and_conditions():
    u, x, step = ca.MX.sym("u", 1, 30), ca.MX.sym("x", 2), pendulum()
    states = step.mapaccum(30)(x, u)[0]
    outputs = [states, *step.map(30)(states, u), *step.map(30, "thread", 4)(x, u), step.fold(30)(x, u)[0]]
    outputs += step.map(30, [True, False], [False, True])(x, u)
    outputs += [ca.if_else(u[k] > 0, ca.sqrt(u[k]) * x, -x, True) for k in (0, 1)]
    outputs += [ca.conditional(k + u[0] / 9, [x * u[2], ca.MX(2, 1)], ca.sin(u[:2].T), True) for k in (-2, 0, 1, 2)]
    outputs += [u[3] * ca.stop_diff(u[3], 1)]
    compare([u, x], outputs, [np.append([1.5, -1], RNG.normal(size=28)), [0.3, -0.2]])

    v = ca.SX.sym("v", 2)
    compare([v], [pendulum(never_inline=True)(ca.sin(v), v[0])[0] * v], [[0.3, -0.2]])


@pytest.mark.parametrize("expands", [False, True])
def test_the_jaxpr_does_not_grow_with_the_horizon(expands):
    def size(steps):
        u, x, step = ca.MX.sym("u", 1, steps), ca.MX.sym("x", 2, steps), pendulum()
        outputs = [*step.map(steps)(x, u), ca.sum2(step.mapaccum(steps)(x[:, 0], u)[1])]
        function = ca.Function("f", [x, u], outputs)
        return len(primitives(function.expand() if expands else function))

    assert size(400) <= size(40) + 5 < 150


def test_a_branch_that_is_not_taken_has_no_slope():
    x = ca.SX.sym("x", 2)
    length = ca.norm_2(x)
    direction = to_jax(ca.Function("f", [x], [ca.if_else(length > 1e-9, x / length, 2 * x)]))
    np.testing.assert_array_equal(jax.jit(jax.jacrev(direction))(jnp.zeros(2)), 2 * np.eye(2))


def test_interpolants_and_indices():
    x, values = ca.MX.sym("x", 2, 5), ca.MX.sym("values", 6)
    grid = [np.array([0, 0.1, 0.35, 0.5, 0.8, 1]), np.linspace(-1, 1, 5)]
    table, outputs = RNG.normal(size=60), []
    for kind in "linear", "bspline":
        outputs += [
            ca.interpolant("table", kind, grid, table)(x),
            ca.interpolant("row", kind, grid[:1], 1)(x[2], values),
        ]
    outputs += [ca.interpolant("free", "linear", [6], 1)(x[2], grid[0], values)]
    outputs += [ca.interpolant("inline", "linear", grid[:1], table[:6], {"inline": True})(x[0, :])]
    compare([x, values], outputs, [[[0, 0.3, 0.62, 1.2, 1], [-0.9, 0.2, 1, 0.1, -0.3]], RNG.normal(size=6)])

    a, k = ca.MX.sym("a", 3, 3), ca.MX.sym("k")
    outputs = [a[k], a[k, 1], a[:, k], a[k, k + 1], a[k + 9], ca.find(a[:, 0] > 2), ca.find(a[:, 0] > 9)]
    compare([a, k], outputs, [np.arange(9.0), 1.0], slopes=False)


def test_shapes_and_ways_to_call():
    step, x = to_jax(pendulum()), np.array([0.3, 0.1])
    expected = pendulum()(x, 2)[0].full()
    for given in x, list(x), x[None], jnp.asarray(x):
        following, cost = step(given, 2)
        assert (following.shape, cost.shape) == ((2,), ()) and np.allclose(following, expected[:, 0])
    for given in x[:, None], ca.DM(x):
        assert [each.shape for each in step(given, 2.0)] == [(2, 1), (1, 1)]
    assert step(x=1.0)["next"].tolist() == pendulum()(x=1)["next"].nonzeros()
    assert step(x.astype(np.float32), 2.0)[0].dtype == np.float32
    assert np.allclose(jax.jit(lambda a: step([a, 0.1], 2.0)[0])(0.3), expected[:, 0])

    s = ca.SX.sym("s", ca.Sparsity.upper(2))
    double, matrix = to_jax(ca.Function("double", [s], [2 * s])), np.array([[1.0, 2], [0, 3]])
    for given in (
        matrix + np.eye(2, k=-1),
        [1, 2, 3],
        [1, 0, 2, 3],
        scipy.sparse.csr_array(matrix),
        ca.sparsify(ca.DM(matrix)),
    ):
        np.testing.assert_array_equal(double(given), 2 * matrix)


def test_mistakes_are_named():
    step, x = to_jax(pendulum()), ca.MX.sym("x", 2)
    for call, error, words in [
        (lambda: step(np.ones(3), 1), ValueError, "'x' of step must have 2 entries"),
        (lambda: step(1), TypeError, "2 inputs"),
        (lambda: step(xx=1), TypeError, "Did you mean 'x'"),
        (lambda: step(x, 1), TypeError, "CasADi symbol"),
        (lambda: step("one", 1), TypeError, "real numbers"),
        (lambda: to_jax(pendulum().map(200).expand().map(20_000)), ValueError, "over 16,777,216 operations"),
        (lambda: to_jax(x), TypeError, "casadi.Function"),
        (lambda: to_jax(ca.Function("f", [], [x], {"allow_free": True})), ValueError, "free symbols x"),
    ]:
        with pytest.raises(error, match=words):
            call()


class Opaque(ca.Callback):
    def eval(self, arguments):
        return arguments


def test_what_cannot_be_translated_is_refused_by_name():
    x, z, opaque = ca.MX.sym("x"), ca.SX.sym("z"), Opaque()
    opaque.construct("mine", {})
    plant, assigned = {"x": z, "ode": -z}, ca.MX.ones(3)
    assigned.nz[x] = x
    for output, words in [
        (ca.integrator("plant", "cvodes", plant, 0, 1)(x0=x)["xf"], "integrator 'plant'.*plugin \"rk\""),
        (ca.rootfinder("root", "newton", {"x": z, "g": z**3 - 2})(x0=x)["x"], "rootfinder 'root'"),
        (ca.nlpsol("inner", "ipopt", {"x": z, "f": z**2})(x0=x)["x"], "nlpsol 'inner'"),
        (opaque(x), "'mine', of the class Callback"),
        (assigned, "OP_SETNONZEROS_PARAM"),
        (ca.convexify(ca.repmat(x, 2, 2)), "OP_CONVEXIFY"),
    ]:
        with pytest.raises(NotImplementedError, match=words):
            to_jax(ca.Function("f", [x], [output]))


def test_the_runge_kutta_integrator():
    x, u, p, t = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.SX.sym("p"), ca.SX.sym("t")
    plant = {"x": x, "u": u, "p": p, "t": t, "ode": ca.vertcat(x[1], u * t - p * x[0]), "quad": x[0] ** 2}
    integrator, v = (
        ca.integrator("plant", "rk", plant, 0.5, [0.5, 1.2, 3], {"number_of_finite_elements": 30}),
        ca.MX.sym("v", 6),
    )
    found = integrator(x0=v[:2], p=v[2], u=v[3:].T)
    compare([v], [found["xf"], found["qf"]], [RNG.normal(size=6)], slopes=False)
