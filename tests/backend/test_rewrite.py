"""Each rewritten operation equals the one it replaces."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend import core

from jaxsqp.backend import kernel, rewrite
from jaxsqp.backend.jaxprs import equations

RANDOM = np.random.default_rng(0)
VECTOR, MATRIX, STACK = RANDOM.normal(size=40), RANDOM.normal(size=(40, 35)), RANDOM.normal(size=(3, 4, 5))
WHOLE = RANDOM.integers(-50, 50, (40, 35))
# Repeated, negative and out of range.
INDICES = np.array([1, 1, 0, -1, 99, 2])
DISTINCT = np.array([2, 0, 99, -3])
ODD = np.stack([np.where(np.isin(np.arange(40), (7, 20)), value, VECTOR) for value in (np.nan, np.inf, 9.0)])


def extremes(a):
    return a.max(0), a.min(1), a.max()


def running(a):
    kinds = [lax.cumsum, lax.cumprod, lax.cummax, lax.cummin, *[lax.cumlogsumexp] * (a.dtype.kind == "f")]
    return [kind(a, axis, reverse=reverse) for kind in kinds for axis, reverse in ((0, True), (1, False))]


CASES = {
    "running totals, short and long": (lambda a: [running(a[:17, :5]), running(a[:16, :17])], MATRIX),
    "running totals of NaN, integers and nothing": (
        lambda a, i: [running(a), running(i[:1, :3]), running(a[:0])],
        ODD,
        WHOLE,
    ),
    "products": (
        lambda a, v, s: (v @ v, a[:3, :4] @ v[:4], a.T @ a, a[:1] @ a.T, jnp.tensordot(s, s, 0), a[:, :0] @ a[:0]),
        MATRIX,
        VECTOR,
        STACK,
    ),
    "batched products": (
        lambda s: [jnp.einsum(form, s, s) for form in ("bij,bkj->bik", "ibj,kbj->bki", "ijk,ijk->j", "ijk,ljk->li")],
        STACK,
    ),
    "products of other dtypes": (
        lambda i, v: (i.T @ i, v @ i, (i > 45) @ (i > 45).T, (i > 0)[0] @ (i > 0)[1], v.astype(jnp.float32) @ i),
        WHOLE,
        VECTOR,
    ),
    "sums": (lambda a, i: (a.sum(), a.sum(0), a.sum(1), i.sum(0), (i > 0).sum()), MATRIX, WHOLE),
    "extremes": (lambda a, i: [extremes(b) for b in (a - 9, a + 9, i, i.astype(jnp.uint8), i > 45)], MATRIX, WHOLE),
    "extremes of NaN and infinity": (lambda a: (a.max(1), (-a).max(1), (-a).min(1), a.sum(1)), ODD),
    "short reductions": (
        lambda s, i: (s.sum(1), s[:2].sum((0, 1)), s.prod(0), extremes(s[0, :2, :4]), extremes(i[:2, :3] > 0)),
        STACK,
        WHOLE,
    ),
    "short extremes of NaN and infinity": (lambda a: (a[:, 5:9].max(1), a[:, 5:9].min(1), a.max(0)), ODD),
    "short logic": (lambda i: ((i > 0)[:3].any(0), (i > 0)[:, :1].all(1), lax.reduce_or(i[:4] & 22, (0,))), WHOLE),
    "factors": (lambda a: jnp.tile(1 + a / 99, (3, 1)).prod(0), MATRIX),
    "logic": (lambda i: ((i > 45).any(0), (i > -48).all(1)), WHOLE),
    "bits": (lambda i: (lax.reduce_and(i | 22, (0,)), lax.reduce_or(i & 22, (1,))), WHOLE),
    "argmax": (lambda a, i: [jnp.argmax(v) for v in (*a, i[0], i[0] > 40, i[0] > 99, a[2] - jnp.inf)], ODD, WHOLE),
    "scatter-add": (
        lambda v, s, i: (
            v.at[i].add(v[:6]),
            v.at[i].add(v[:6], mode="clip"),
            s.at[:, i].add(v[:6, None]),
            s.at[i, :, i].add(1),
            v.at[3:9:2].add(jnp.inf),
            jax.vmap(lambda row, at: row.at[at].add(row[0]))(s, i[:3]),
        ),
        VECTOR,
        STACK,
        INDICES,
    ),
    "scatter": (
        lambda v, s, i: (v.at[i].set(v[:4]), s.at[1:, i].set(jnp.nan), s.at[0].set(s[1]), (v > 0).at[i].set(True)),
        VECTOR,
        STACK,
        DISTINCT,
    ),
    "long scatters": (
        lambda a, i: (a.at[i].add(a[:6]), a.at[i].add(1, mode="clip"), a.at[:, i[2:]].set(a[:, :4])),
        MATRIX,
        INDICES,
    ),
    "inside loops and branches": (
        lambda v: lax.fori_loop(0, 3, lambda k, w: lax.cond(k > 0, lambda: w.at[k].add(w @ v), lambda: w), v),
        VECTOR,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_rewritten_operation_equals_the_original(name):
    function, *args = CASES[name]
    jaxpr = jax.make_jaxpr(function)(*args)
    rewritten = rewrite.for_kernel(jaxpr)
    assert [e.primitive for e in equations(rewritten)] != [e.primitive for e in equations(jaxpr)]
    assert kernel.obstacle(rewritten) is None
    both = jax.jit(lambda *arrays: [core.jaxpr_as_fun(form)(*arrays) for form in (rewritten, jaxpr)])
    for found, expected in zip(*both(*args), strict=True):
        tolerance = 1e-4 if found.dtype == np.float32 else 1e-12
        np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance, strict=True)


@pytest.mark.parametrize(
    "function",
    [
        lambda v: jnp.max(v * 1j),
        lambda v: jnp.argmax(v.astype(jnp.bfloat16)),
        lambda v: jax.random.split(jax.random.key(0), 3).at[jnp.array([1])].set(jax.random.key(1)),
    ],
    ids=["complex", "bfloat16", "keys"],
)
def test_a_dtype_that_no_kernel_takes_is_an_obstacle_not_an_error(function):
    assert kernel.obstacle(rewrite.for_kernel(jax.make_jaxpr(function)(VECTOR))) is not None
