"""Coloured derivatives equal dense ones, and are used where they save work."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxsqp import Constraint, minimize
from jaxsqp.derivatives.colouring import colour
from jaxsqp.linalg.matrices import Mask, Padded, dense
from jaxsqp.model.assembly import assemble
from jaxsqp.model.functions import Functions

N = 32
RANDOM = np.random.default_rng(0)
ORDER, POINTS = RANDOM.permutation(N), RANDOM.uniform(0.2, 1.5, (3, N))
BAND = np.eye(N) + np.eye(N, k=1)


@jax.custom_jvp
def leaky(x):
    """Its rule couples entries that its value does not."""
    return x**2


leaky.defjvp(lambda primals, tangents: (primals[0] ** 2, primals[0] * jnp.roll(tangents[0], 3)))


@jax.custom_vjp
def backward_only(x):
    return x**3


backward_only.defvjp(lambda x: (x**3, x), lambda x, g: (3 * x**2 * g,))


def trajectory(x, _):
    states, controls = x[:24].reshape(8, 3), x[24:]
    move = lambda state, control: state + jnp.array([state[1], jnp.sin(state[0]) * control, state[2] ** 2])
    return states[1:] - jax.vmap(move)(states[:-1], controls[:-1])


# Each function of (x, indices), and whether its Jacobian must be found sparse.
MODELS = {
    "slices": (lambda x, _: x[1:] * x[:-1] / (1 + x[::-1][1:]) - jnp.exp(x[:-1]), True),
    "trajectory": (trajectory, True),
    "known indices": (lambda x, _: (x[ORDER] * x).at[np.array([0, 0, 5])].add(x[7:10] ** 2).at[9].set(x[3]), True),
    "branches": (lambda x, _: jnp.where(x > 0.8, x**2, jnp.roll(x, 1) ** 3) + jnp.maximum(x, x[::-1]) ** 2, True),
    "custom rules": (lambda x, _: leaky(x) + jax.nn.softplus(x) * jax.nn.relu(x - 0.8), True),
    "signs that cancel": (lambda x, _: (jnp.array([1.0, -1.0]) @ jnp.stack([x, x * x])) * (x[::-1] - 2 * x), True),
    "traced indices": (lambda x, i: (x[i] * x).at[i[:3]].add(x[0] ** 2) * lax.dynamic_slice(x, i[:1], (1,)), False),
    "indices from x": (lambda x, _: x * x[jnp.argmax(x)] + jnp.sort(x) ** 2, False),
    "closed-over matrix": (lambda x, _: jnp.sin(BAND @ x), False),
    "loops": (lambda x, _: lax.scan(lambda c, e: (jnp.sin(c) * e, c), 1.0, x)[1] + jnp.cumsum(x) ** 2, False),
    "cond": (lambda x, _: lax.cond(x[0] > x[1], lambda: x**2, lambda: x[::-1] ** 3), False),
    "complex and random": (lambda x, _: jnp.fft.fft(x).real * jax.random.normal(jax.random.key(0), (N,)) * x, False),
    "reverse only": (lambda x, _: backward_only(x) * x[::-1], False),
}


@pytest.mark.parametrize("name", MODELS)
def test_coloured_derivatives_equal_dense_ones(name):
    check_coloured(*MODELS[name])


def test_they_do_so_when_custom_rules_are_high_level_operations(high_level_rules):
    check_coloured(*MODELS["custom rules"])


def check_coloured(eq, sparse):
    fun = lambda x, _: jnp.sum(x[2:] ** 2 * x[:-2])
    model, _, _, parameters, _ = assemble(fun, POINTS[0], (ORDER,), eq, None, None, (), False, None)
    functions, weights = [Functions(model, parameters, kind) for kind in (False, True)], np.linspace(-1, 2, model.m)
    values = lambda x: eq(x, jnp.asarray(ORDER)).ravel()

    @jax.jit
    def both(x):
        hessian = jax.hessian(lambda x: 0.5 * fun(x, None) + weights @ values(x))(x)
        found = [(dense(each.jacobian(x)), dense(each.hessian(x, 0.5, weights))) for each in functions]
        return found, (jax.jacrev(values)(x), hessian)

    for x in POINTS:
        found, expected = both(x)
        for pair in found:
            chex.assert_trees_all_close(pair, expected, rtol=1e-11, atol=1e-11)
    if sparse:
        assert colour(*model.plan[model.staged.constraints[0]].patterns.jacobian.mask.nonzero(), N).max() < N // 4


def test_a_solve_on_sparse_matrices_takes_the_path_of_a_dense_one(monkeypatch):
    """The rows are of every kind: equalities, two-sided, and with a traced infinite limit."""
    fun = lambda x: jnp.sum(jnp.cos(2 * x[1:] * x[:-1])) + jnp.sum((x - POINTS[1]) ** 2)
    kinds, new = [], Padded.__init__
    monkeypatch.setattr(
        Padded, "__init__", lambda self, *args, **fields: (new(self, *args, **fields), kinds.append(self.shape))[0]
    )

    def solve(x0, limit, **more):
        ranges = Constraint(lambda x: x[8:-1] * x[9:], 0.5, jnp.where(np.arange(N - 9) % 2, limit, 1.4))
        options = {"eq": lambda x: x[:4] ** 2 + x[4:8] - 2, "constraints": ranges, "bounds": (0.1, 1.6)}
        return minimize(fun, x0, **options, **more)

    sparse = jax.jit(jax.vmap(solve, (0, None)))(POINTS, np.inf)
    assert {(N, N), (4 + 2 * (N - 9), N)} <= set(kinds) and sparse.success.all()
    monkeypatch.setattr(Mask, "saves_work", False)
    kinds.clear()
    # Asking for a history keeps the first solver from being used again.
    full = jax.jit(jax.vmap(lambda x0, limit: solve(x0, limit, history=True), (0, None)))(POINTS, np.inf)
    assert not kinds
    np.testing.assert_array_equal(sparse.stats, full.stats)
    chex.assert_trees_all_close((sparse.x, sparse.multipliers), (full.x, full.multipliers), atol=1e-9)


def test_columns_of_one_colour_share_no_row():
    pattern = np.random.default_rng(1).random((40, 60)) < 0.05
    colours = colour(*pattern.nonzero(), 60)
    assert colours.max() < 15 and ((colours >= 0) == pattern.any(axis=0)).all()
    assert all(pattern[:, colours == c].sum(axis=1).max() <= 1 for c in range(colours.max() + 1))
