"""Derivative passes run in chunks when all of them at once would take too much memory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxsqp
from jaxsqp.derivatives import modes
from jaxsqp.jaxpr.walk import equations


@pytest.mark.parametrize("size", [1, 3, 7])
@pytest.mark.parametrize("mode", modes.JACOBIAN)
def test_chunks_give_the_same_jacobian(mode, size):
    function, x = lambda x: jnp.outer(jnp.sin(x), x[:2]), jnp.arange(7.0)
    assert_allclose(modes.JACOBIAN[mode](function, modes.CHUNK_ENTRIES // size)(x), jax.jacfwd(function)(x))


def test_chunks_of_given_colours():
    colours, x = np.array([0, 4, -1, 2, 0, 1, 3]), jnp.arange(7.0)
    expected = (colours == np.arange(5)[:, None]) * jnp.cos(x)
    assert_allclose(modes.forward_passes(jnp.sin, x, colours, modes.CHUNK_ENTRIES // 2), expected)


def pairwise(x, softening):
    return jnp.sum(lax.rsqrt(jnp.sum((x[:, None] - x) ** 2, axis=-1) + softening), axis=1)


def forward_only(x, softening):
    step = lambda carry: (carry[0] + 1, pairwise(x, softening))
    return lax.while_loop(lambda carry: carry[0] < 1, step, (0, x[:, 0]))[1]


@pytest.mark.parametrize(
    ("energy", "method"), [(pairwise, "sqp"), (pairwise, "he-diao-gao"), (pairwise, "hager"), (forward_only, "sqp")]
)
def test_no_array_holds_a_pass_for_every_variable(energy, method, monkeypatch):
    """All passes at once would make arrays of 150³ entries or more. That is as 600³ is to the usual limit."""
    monkeypatch.setattr(modes, "CHUNK_ENTRIES", modes.CHUNK_ENTRIES // 4**3)
    assert 2 * modes.CHUNK_ENTRIES < 150**3

    def solve(softening):
        x0, limit = np.ones((150, 3)), lambda x, softening: energy(x, softening) - 1
        return jaxsqp.minimize(lambda *a: energy(*a).sum(), x0, (softening,), ineq=limit, method=method).x.sum()

    jaxpr = jax.make_jaxpr(jax.grad(solve))(0.1)
    assert max(v.aval.size for e in equations(jaxpr) for v in e.outvars) <= 2 * modes.CHUNK_ENTRIES


def test_a_solve_and_its_derivative_are_right_in_chunks(monkeypatch):
    monkeypatch.setattr(modes, "CHUNK_ENTRIES", 64)
    goal = np.arange(1.0, 6.0)
    solve = lambda r: jaxsqp.minimize(lambda x: jnp.sum((x - goal) ** 2), goal, eq=lambda x: x @ x - r**2).x
    x, change = jax.jvp(solve, (2.0,), (1.0,))
    assert_allclose([x / 2, change], [goal / np.linalg.norm(goal)] * 2, atol=1e-7)
