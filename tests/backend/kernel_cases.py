"""Operations to compile as kernels. Run it as a program, because a miss can abort the process.

It prints one line of JSON for each case named on the command line, or for all.
"""

import json
import sys

import jax
import jax.ad_checkpoint
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jax.scipy import special

from jaxsqp.backend import fusion, kernel, rewrite
from jaxsqp.backend.arrays import apart
from jaxsqp.backend.jaxprs import equations

RANDOM = np.random.default_rng(0)


def real(*shape, dtype=np.float64):
    return RANDOM.uniform(0.1, 0.9, shape).astype(dtype)


def whole(*shape, below=9, dtype=np.int32):
    return RANDOM.integers(1, below, shape).astype(dtype)


def each(names, module=lax):
    return lambda *args: [getattr(module, name)(*args) for name in names.split()]


def elementary(x, y):
    one = each(
        "abs acos asin asinh atan atanh cbrt ceil cos cosh erf erfc exp exp2 expm1 floor is_finite log log1p "
        "logistic neg round rsqrt sign sin sinh sqrt square tan tanh stop_gradient"
    )
    two = each("add atan2 div eq ge gt le lt max min mul ne pow rem sub nextafter")
    rest = lax.acosh(1 + x), x**3, x**-2, lax.clamp(x, y, 2 * x), lax.reduce_precision(x, 5, 10), jnp.copy(x)
    return one(x), two(x, y), rest, jax.grad(lambda v: jnp.sum(jnp.arcsin(v) * jnp.tanh(v) * v))(x)


def integers(i, j):
    two = each("add sub mul div rem max min lt bitwise_and bitwise_or bitwise_xor")
    bits = each("shift_left shift_right_logical shift_right_arithmetic")
    return two(i, j), bits(i, j), ~i, i**2, lax.population_count(i), lax.clz(i), i.astype(float), i @ j, i.cumsum()


def shapes(a):
    moved = a.T, a[::-1], a[1:, ::2], a.reshape(-1), a[None].squeeze(0), jnp.tile(a, (2, 1)), jnp.pad(a, 1)
    joined = jnp.concatenate([a, a], 1), jnp.stack([a, a]), jnp.split(a, [1]), jnp.unstack(a[:2])
    made = jnp.arange(len(a))[:, None] * a, a.view(jnp.int64), lax.optimization_barrier(a), jnp.empty(3).at[:].set(1)
    return moved, joined, made, lax.pad(a, 0.0, [(1, -1, 1), (0, 0, 0)]), lax.full_like(a, 1)


def reductions(a, axis=None):
    names = "sum max min argmax argmin mean"
    return [getattr(jnp, name)(a, axis) for name in names.split()], (a > 0.5).any(axis), (a > 0.5).all(axis)


def own_sum(a, axes):
    return lax.reduce(a, 0.0, lambda p, q: p + q, axes)


def running(a):
    return each("cumsum cumprod cummax cummin")(a), lax.cumsum(a, a.ndim - 1, reverse=True)


def indexing(a, i):
    taken = a[i], a[i, i], a[i[0]], jnp.take(a, 3 * i, 0, mode="fill", fill_value=0), a[:, i], a.diagonal()
    return taken, lax.dynamic_slice(a, i[:2], (2, 2)), lax.dynamic_update_slice(a, a[:2, :2], i[:2])


def control(x, i):
    twice = jax.custom_jvp(lambda v: 2 * v)
    twice.defjvp(lambda primals, tangents: (2 * primals[0], 2 * tangents[0]))
    thrice = jax.custom_vjp(lambda v: 3 * v)
    thrice.defvjp(lambda v: (3 * v, None), lambda _, g: (3 * g,))
    scanned = lambda v: lax.scan(lambda c, e: (c * e + 1, c), 0.0, v, reverse=True, unroll=2)[1].sum()
    return (
        lax.switch(i[0] % 3, [jnp.sin, jnp.cos, jnp.exp], x),
        lax.while_loop(lambda v: v.sum() < 50, lambda v: 2 * v, x),
        jax.grad(jax.checkpoint(scanned))(x),
        jax.checkpoint(jnp.sin)(twice(thrice(x))),
        lax.select_n(i % 3, x, -x, 2 * x),
        lax.reduce(x, 0.0, lambda a, b: a + b + a * b, (0,)),
    )


def products(a, v, w):
    return a @ v, w @ a, a @ v + w, jnp.tanh(a @ v) @ a, (2 * a).T @ (w + 1), v @ v, w @ a @ v, jnp.outer(w, v) @ v


def network(x, weights):
    return jax.hessian(lambda v: jax.nn.logsumexp(jax.nn.gelu(weights @ v)) + jax.nn.softplus(v).sum())(x)


def gamma(x):
    return special.gammaln(x), special.digamma(x), special.polygamma(1, x), special.erfinv(x), special.ndtr(x)


CASES = {
    "elementary float64": (elementary, real(5), real(5)),
    "elementary float32": (elementary, real(19, dtype=np.float32), real(19, dtype=np.float32)),
    "int32": (integers, whole(5), whole(5)),
    "int64": (integers, whole(5, dtype=np.int64), whole(5, dtype=np.int64)),
    "small and unsigned integers": (
        lambda *arrays: [(a * a + a, a.max(), a.astype(float)) for a in arrays],
        *(whole(5, dtype=dtype) for dtype in (np.int8, np.uint8, np.int16, np.uint16, np.uint32, np.uint64)),
    ),
    "shapes": (shapes, real(3, 4)),
    "large shapes": (shapes, real(300, 400)),
    "large elementwise": (lambda x: (jnp.exp(x) + x, jnp.tanh(x).astype(jnp.float32)), real(300_000)),
    "large float32 elementwise": (lambda x: jnp.exp(x) * x + jnp.abs(x), real(300_000, dtype=np.float32)),
    "reductions": (lambda a: (reductions(a), reductions(a, 0), a.prod(), a.prod(1)), real(4, 5)),
    "reductions of 4095": (reductions, real(63, 65)),
    "reductions of 4096": (lambda a: (reductions(a), reductions(a, 0), reductions(a, 1)), real(16, 16, 16)),
    "long reductions": (reductions, real(100_000)),
    "long float32 reductions": (lambda a: reductions(a, 1), real(300, 300, dtype=np.float32)),
    "products of 4095 factors": (lambda a: ((a + 0.5).prod(), (a + 0.5).prod(0)), real(63, 65)),
    "products of many factors": (lambda a: ((a + 0.53).prod(), (a + 0.5).prod(0)), real(70, 70)),
    "long reduction of one's own": (lambda x: own_sum(x, (0,)), real(5000)),
    "reductions of bits": (lambda i: [f(i, (0,)) for f in (lax.reduce_xor, lax.reduce_and, lax.reduce_or)], whole(9)),
    "sums of products": (lambda a, v: ((a @ v).sum(), (a @ v).max(), (a.T @ a[:, 0]).sum()), real(30, 300), real(300)),
    "sum in a loop of one trip": (lambda a: lax.map(lambda row: row.sum(0).sum(), a), real(1, 64, 64)),
    "half of an argmax": (lambda a: (a.argmin(), a.argmax(1), a[a.argmax(0)[0]]), real(100, 100)),
    "long sums of constants": (lambda x: (jnp.full(5000, x).sum(), jnp.arange(5000.0).sum() * x), real()),
    "reductions that XLA may merge": (lambda a: (a.sum(0).sum(0).sum(), a.max(2).max(1).max()), real(15, 16, 17)),
    "reduction of a concatenation": (lambda a: jnp.concatenate([a.sum(0), a.sum(1)]).sum(), real(30, 30, 4)),
    "reduction of a broadcast": (lambda x: (x[:, None] * x).sum(), real(100)),
    "running reductions": (running, real(7)),
    "running reductions of 4095": (running, real(4095)),
    "running reductions of a matrix": (running, real(63, 65)),
    "the end of a long running sum": (lambda a: a.cumsum(0)[-1], real(16, 5000)),
    "reductions that XLA may pad": (
        lambda *arrays: [(a.cumsum(0)[-1], a.cumsum(1)[:, -1], own_sum(a, (0,)), own_sum(a, (0, 1))) for a in arrays],
        real(17, 240),
        real(33, 124),
        real(4095, 1),
    ),
    "indexing": (indexing, real(9, 9), whole(4)),
    "large indexing": (indexing, real(300, 300), whole(500, below=300)),
    "large integer constant": (lambda x: x[np.arange(50_000) * 7 % 11], real(11)),
    "scatters": (
        lambda x, i: (x.at[i].add(x[:4]), x.at[2].set(1), x.at[1:3].add(1), jax.grad(lambda v: v[i].prod())(x)),
        real(9),
        whole(4),
    ),
    "other scatters": (
        lambda x, i: (x.at[i].mul(x[:4]), x.at[i].min(x[:4]), x.at[i].max(x[:4]), x.at[i].subtract(x[:4])),
        real(9),
        whole(4),
    ),
    "scatter of booleans": (lambda x, i: (x > 0.5).at[i].set(True), real(9), whole(4)),
    "large scatter": (lambda x, i: x.at[i].add(1.0), real(1000), whole(1000, below=1000)),
    "stored results": (
        lambda x, i: (jnp.sin(x)[:, None] * jnp.cos(x), jnp.concatenate([x[i], x[:0], x]), apart(x * x) + 1),
        real(40),
        whole(50, below=40),
    ),
    "control": (control, real(5), whole(5)),
    "small products": (products, real(3, 4), real(4), real(3)),
    "medium products": (products, real(15, 20), real(20), real(15)),
    "large products": (products, real(190, 200), real(200), real(190)),
    "huge products": (products, real(700, 600), real(600), real(700)),
    "float32 products": (products, *(real(*shape, dtype=np.float32) for shape in ((190, 200), (200,), (190,)))),
    "wide products": (products, real(2, 5000), real(5000), real(2)),
    "tall products": (products, real(5000, 2), real(2), real(5000)),
    "products with one row": (products, real(1, 5000), real(5000), real(1)),
    "products with one column": (products, real(5000, 1), real(1), real(5000)),
    "slices of products": (lambda a, v: ((a @ v)[0], (a @ v)[3:4], (v @ a.T)[1]), real(5, 5000), real(5000)),
    "products with constants": (
        lambda a, v: (a @ jnp.ones(5000), jnp.ones(4) @ a, jnp.ones((4, 5000)) @ v, jnp.full((4, 5000), v[0]) @ v),
        real(4, 5000),
        real(5000),
    ),
    "products with broadcasts": (
        lambda a, v: (jnp.broadcast_to(v, (4, 5000)) @ v, a @ jnp.full(5000, v[0]), jnp.eye(80) @ v[:80]),
        real(4, 5000),
        real(5000),
    ),
    "products of joined and padded arrays": (
        lambda a, v: (jnp.concatenate([a, a], 1) @ jnp.concatenate([v, v]), a @ jnp.pad(v[:1], (0, 4999))),
        real(4, 5000),
        real(5000),
    ),
    "matrix products": (lambda a, b: (a @ b, a.T @ a, a[:1] @ b, a @ b[:, :1]), real(20, 30), real(30, 25)),
    "batched products": (lambda a: (a @ a, jnp.einsum("bij,bkj->ik", a, a)), real(6, 20, 20)),
    "integer products": (lambda a, v: (a @ v, a @ a, (a > 4) @ (v > 4)), whole(70, 70), whole(70)),
    "mixed products": (
        lambda a, v, i: (a @ v, i @ v, jnp.dot(a, a[0], preferred_element_type=float), (i > 4) @ v),
        real(70, 70, dtype=np.float32),
        real(70),
        whole(70, 70),
    ),
    "network": (network, real(4), real(60, 4)),
    "gamma and error functions": (gamma, real(5)),
    "bessel functions": (lambda x: (special.i0e(x), special.i1e(x)), real(5)),
    "logarithm of a running sum": (lax.cumlogsumexp, real(40)),
    "named value": (lambda x: jax.ad_checkpoint.checkpoint_name(x, "x") + 1, real(3)),
    "interpolation": (lambda x: jnp.interp(x, jnp.linspace(0, 1, 9), jnp.arange(9.0) ** 2), real(5)),
    "sorted search": (lambda x: [jnp.searchsorted(x.cumsum(), x, side) for side in ("left", "right")], real(5)),
    "blank array": (lambda x: lax.dynamic_update_slice(lax.empty((4,), x.dtype), x, (1,))[1:], real(3)),
    "unused arguments": (lambda x, y, z: x + 1, real(3), real(4), whole()),
    "arguments that cancel": (lambda x, i: (jnp.zeros(3), i * 0), real(3), whole(2)),
    "arguments returned as they are": (lambda x: (x, x), real(3)),
    "no arguments": (lambda: jnp.arange(3.0),),
    "empty arrays": (
        lambda e, a, x: (e.sum(), e + 1, a @ x, e @ a, e @ e, x[e.astype(int)], e.cumsum(), jnp.append(e, x)),
        real(0),
        real(0, 3),
        real(3),
    ),
    "empty scatter": (lambda x, i: x.at[i].add(1.0), real(3), whole(0)),
    "only empty arrays": (lambda e: e + 1, real(0)),
    "scalars only": (lambda x: x + 1, real()),
}


def check(function, *args):
    """Compile the function as one kernel, both bare and inside a loop, and compare it with plain JAX."""
    flat = lambda *arrays: jax.tree.leaves(function(*arrays))
    jaxpr = rewrite.for_kernel(jax.make_jaxpr(flat)(*args))
    if obstacle := kernel.obstacle(jaxpr):
        return {"obstacle": obstacle}
    body = core.jaxpr_as_fun(fusion.limited(jaxpr))

    def twice(*rows):
        return [*body(*(row[0] for row in rows)), *(lax.map(lambda row: body(*row), rows) if rows else [])]

    found = jax.jit(kernel.as_kernel(twice))(*(np.stack([arg, arg]) for arg in args))
    expected = jax.jit(flat)(*args)
    for one, other in zip(found, expected * (2 if args else 1), strict=True):
        tolerance = 1e-4 if any(arg.dtype == np.float32 for arg in args) else 1e-10
        np.testing.assert_allclose(one, np.broadcast_to(other, one.shape), rtol=tolerance, atol=1e-300)
    return {"primitives": sorted({equation.primitive.name for equation in equations(jaxpr)})}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[1:] or CASES:
        try:
            outcome = check(*CASES[name])
        except Exception as error:
            outcome = {"error": str(error)[:400]}
        print(json.dumps({"name": name, **outcome}), flush=True)
