"""Each primitive as native code, against XLA, on awkward inputs and at every lane width."""

import shutil
import zlib

import jax
import jax.ad_checkpoint
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.custom_batching import custom_vmap
from jax.scipy import linalg, special

from bench.fuzz.compare import ROWS, SETTINGS, assert_same, awkward, by_xla
from bench.fuzz.source import BUILDS, in_c
from jaxsqp import compiler
from jaxsqp.compiler import machine, translate
from jaxsqp.compiler.expansions import EXPANSIONS
from jaxsqp.compiler.rules.control import CALLBACKS
from jaxsqp.jaxpr.axes import Axis
from jaxsqp.jaxpr.walk import equations

F64, F32, I32, I64 = np.float64, np.float32, np.int32, np.int64


def odd(*shape, dtype=F64, share=0.25):
    return lambda generator: awkward(generator, (ROWS, *shape), dtype, share)


def whole(*shape, share=0.05):
    """Floats whose sums are exact."""
    return lambda generator: np.round(odd(*shape, share=share)(generator))


def between(low, high, *shape, dtype=F64):
    return lambda generator: generator.uniform(low, high, (ROWS, *shape)).astype(dtype)


def paired(make):
    """Complex numbers whose parts both come from this maker."""
    return lambda generator: make(generator) + 1j * make(generator)


def each(names, module=lax):
    return lambda *args: [getattr(module, name)(*args) for name in names.split() if hasattr(module, name)]


def exact(x, y):
    one = each("abs ceil floor is_finite neg round sign sqrt square stop_gradient")(x)
    two = each("add div eq ge gt le lt max min mul ne rem sub nextafter")(x, y)
    named = each("copysign fmax fmin heaviside isclose", jnp)(x, y), each("isnan isinf rint signbit trunc", jnp)(x)
    return one, two, named, lax.clamp(x, y, 2 * x), jnp.copy(x), x**3, x**0, jax.ad_checkpoint.checkpoint_name(x, "x")


def rounded(x, y):
    one = each("acos acosh asin asinh atan atanh cbrt cos cosh erf erfc exp exp2 expm1 log log1p logistic rsqrt")(x)
    more = each("sin sinh tan tanh")(x), each("log2 log10 sinc deg2rad", jnp)(x), x**-2, x**2.0, x**1.5, 2.0**x
    two = each("arctan2 power hypot logaddexp logaddexp2 mod floor_divide", jnp)(x, y)
    return (
        one,
        more,
        two,
        jax.grad(lambda v: jnp.arcsin(v).sum())(x),
        jnp.polyval(y, x),
        lax.pow(x, jnp.int32(3) + (y > 0)),
    )


def activations(x):
    names = "celu elu gelu hard_sigmoid hard_tanh leaky_relu log_sigmoid mish relu relu6 selu sigmoid silu soft_sign"
    return each(f"{names} softplus softmax log_softmax logsumexp squareplus", jax.nn)(x)


def special_functions(x, p):
    named = each("digamma entr erfc expit gamma gammaln i0 i0e i1 i1e log_ndtr ndtr", special)(x)
    more = special.erfinv(2 * p - 1), special.logit(p), special.ndtri(p), special.xlogy(p, x), special.betaln(p, x)
    return named, more, special.polygamma(2, x), special.zeta(1 + x, p), each("sinpi cospi")(x), jnp.i0(-8 * x)


def special_edges(x):
    # At zero, the versions of JAX differ from each other.
    return each("erf_inv lgamma bessel_i0e bessel_i1e")(x), lax.digamma(jnp.where(x == 0, 3, x))


def incomplete(a, b, x, p):
    return special.gammainc(a, x), special.gammaincc(a, x), special.betainc(a, b, p)


def integers(i, j):
    two = each("add sub mul div rem max min lt le gt eq bitwise_and bitwise_or bitwise_xor")(i, j)
    bits = each("shift_left shift_right_logical shift_right_arithmetic")(i, j), each("population_count clz neg sign")(i)
    return two, bits, ~i, i**2, jnp.abs(i), i @ j, i.cumsum(), i.max(), i.argmin(), i // j, i % j, i.astype(F32)


def booleans(a, b):
    return a & b, a | b, a ^ b, ~a, a < b, a == b, jnp.maximum(a, b), a.sum(), a.argmax(), a @ b, a.all(), jnp.sort(a)


def conversions(x, i):
    kinds = (bool, np.int8, np.uint8, np.int16, I32, np.uint32, I64, np.uint64, F32, F64)
    casts = [[array.astype(kind) for kind in kinds] for array in (x, 1e9 * x, i, i.astype(np.uint8))]
    pairs = lax.bitcast_convert_type(i, np.uint32)
    return casts, pairs, lax.bitcast_convert_type(pairs, I64), lax.bitcast_convert_type(i, np.uint8), x.view(I64)


def shapes(a):
    moved = a.T, a[::-1], a[1:, ::2], a.reshape(-1), a[None].squeeze(0), jnp.tile(a, (2, 1)), a.reshape(a.shape[::-1])
    joined = jnp.concatenate([a, a], 1), jnp.stack([a, a]), jnp.split(a, [1]), jnp.unstack(a[:2]), jnp.pad(a, 1)
    made = jnp.arange(1, 1 + len(a))[:, None] * a, lax.optimization_barrier(a), jnp.empty(3).at[:].set(1), jnp.triu(a)
    return moved, joined, made, lax.pad(a, a[0, 0], [(1, -1, 1), (-2, 1, 2)]), lax.reshape(a, (a.size,), (1, 0))


def reductions(a):
    found = [each("sum max min argmax argmin", jnp)(a, axis) for axis in (None, *range(a.ndim))]
    signs, own = jnp.sign(a).prod(0), lax.reduce(a, 0.0, lambda p, q: p + 1 * q, (0,))
    return found, (a > 0).any(-1), (a > -4).all(), signs, own, lax.reduce_xor(a.astype(I32), (0,))


def running(a):
    return each("cumsum cummax cummin")(a), lax.cumprod(jnp.sign(a)), lax.cumsum(a, a.ndim - 1, reverse=True)


def reading(a, i):
    taken = a[i], a[i, i], a[i[0]], jnp.take(a, i, 0, mode="fill"), a[:, i], a.diagonal(), a[np.array([2, 0, 2])]
    promised = a.at[i].get(mode="promise_in_bounds"), jax.vmap(lambda row, k: row[k])(a[:4], i)
    return taken, promised, lax.dynamic_slice(a, i[:2], (2, 2)), lax.dynamic_update_slice(a, a[:2, :2], i[:2])


def scatters(a, i):
    changed = [getattr(a.at[i], name)(a[:4]) for name in ("set", "add", "subtract", "multiply", "min", "max")]
    clipped, promised = a.at[i].add(1, mode="clip"), a.at[i, i].set(a[0, :4], mode="promise_in_bounds")
    return changed, clipped, promised, a.at[2].set(1), a.at[1:3, ::2].add(1), (a > 0).at[i].set(True)


def sorted_scatters(total, values):
    """The first, the last and one other entry get no update."""
    places = np.repeat(np.arange(9), [0, 1, 300, 7, 0, 2, 40, 50, 0])
    at = (total + 1).at[places]
    return at.add(2 * values), at.max(values), at.set(values), jnp.zeros(9).at[places].add(values)


def sorting(a, i):
    found = jnp.sort(a), jnp.argsort(a), jnp.argsort(a, 0, descending=True), lax.sort((i, a), num_keys=2)
    return found, lax.top_k(a, 2), lax.top_k(i, 3), jnp.searchsorted(jnp.sort(a[0]), a[1], "right")


def control(x, i):
    twice, thrice = jax.custom_jvp(lambda v: 2 * v), jax.custom_vjp(lambda v: 3 * v)
    twice.defjvp(lambda primals, tangents: (2 * primals[0], 5 * tangents[0]))
    thrice.defvjp(lambda v: (3 * v, None), lambda _, g: (7 * g,))
    cosine = custom_vmap(lambda v: jnp.cos(v))
    cosine.def_vmap(lambda _, mapped, v: (jnp.cos(v), mapped[0]))
    scanned = lambda v: lax.scan(lambda c, e: (c * e + 1, c), 0.0, v, reverse=True, unroll=2)[1].sum()
    doubled = lambda v: lax.while_loop(lambda v: jnp.abs(v).sum() < 50, lambda v: 2 * v + 1 / 3, v)
    return (
        lax.switch(i[0], [jnp.sin, jnp.cos, jnp.exp], x),
        doubled(x),
        jax.vmap(doubled)(x),
        jax.grad(jax.checkpoint(scanned))(x),
        jax.value_and_grad(lambda v: jax.checkpoint(jnp.sin)(twice(thrice(v))).sum())(x),
        twice(thrice(jax.checkpoint(jnp.sin)(cosine(x)))),
        lax.select_n(i % 3, x, -x, 2 * x),
        lax.fori_loop(0, 30, lambda k, v: v.at[k % 5].add(v[(k + 1) % 5] / 4), x),
        lax.platform_dependent(x, cpu=jnp.sin, default=jnp.cos),
        lax.reduce_precision(x, 11, 52),
    )


def products(a, v, w):
    more = a.T @ a, jnp.outer(w, v) @ v, jnp.einsum("ij,ij->i", a, a), jnp.dot(a.astype(F32), v), a.astype(I32) @ v
    return a @ v, w @ a, v @ v, w @ a @ v, more


def transposed_products(a, c):
    """The transposes have one reader or two, and stand before a product, after one, and between two."""
    twice = (c + 1).transpose(2, 0, 1)
    return (
        jax.vmap(jax.vmap(lambda z: a @ (2 * z)))(c),
        jax.vmap(jax.vmap(lambda z: a[:3] @ z))(c),
        jnp.tensordot((c - 1).transpose(0, 2, 1), a.T, (1, 0)).transpose(2, 0, 1),
        (a @ c[0].T).T @ a,
        jnp.tensordot(a, twice, 1) + twice[:17],
        jnp.einsum("bij,bkj->kbi", c, c[:, :7]),
    )


def matrix_products(a, b, c):
    return (
        a @ b,
        b.T @ a.T,
        b @ b.T,
        a[:5] @ b,
        a @ b[:, :13],
        c @ c.mT,
        jnp.einsum("bij,bkj->ik", c, c),
        jnp.tensordot(b, b),
    )


def factorisations(a, b):
    square, definite = a + 4 * jnp.eye(len(a))[::-1], a @ a.T + jnp.eye(len(a))
    solved = jnp.linalg.solve(square, b), jnp.linalg.inv(square), jnp.linalg.det(square / 4), lax.linalg.lu(b)
    lower = jnp.linalg.cholesky(definite)
    triangular = [linalg.solve_triangular(definite, b, trans, side) for trans in (0, 1) for side in (False, True)]
    slope = jax.grad(lambda m: jnp.linalg.solve(m, b).sum())(square)
    right = lax.linalg.triangular_solve(lower, b.T, lower=True)
    return (
        solved,
        lower,
        triangular,
        slope,
        right,
        linalg.lu_solve(linalg.lu_factor(square), b),
        jnp.linalg.cholesky(-definite),
        [jnp.linalg.qr(each, mode="raw") for each in (b, b.T, jnp.triu(a))],
        jnp.linalg.inv(jnp.stack([lower] * 2)),
    )


def complex_functions(z, w):
    one = each("abs acos acosh asin asinh atan atanh cos cosh exp exp2 expm1 log log1p logistic rsqrt sign")(z)
    more = each("sin sinh sqrt square tan tanh")(z), jnp.log2(z), jnp.angle(z), z**3, z**-2, z**0, z**0.5
    more += jnp.polyval(w.real, z), jnp.polyval(w, z[0])
    slope = jax.grad(lambda v: jnp.abs(jnp.tanh(v)).sum())(z)
    return one, more, each("add sub mul div pow eq ne")(z, w), -z.conj(), z.real / w, slope


def complex_arrays(a, i):
    moved = a.T[::-1], jnp.pad(a, 1, constant_values=2j), jnp.stack([a, a]), jnp.where(a.real > 0, a, 1j)
    read = a[i], jnp.take(a, i, 0, mode="fill", fill_value=1 + 2j), lax.dynamic_slice(a, i[:2], (2, 2))
    written = a.at[i].add(a), a.at[i].subtract(1j), a.at[1].set(0), lax.dynamic_update_slice(a, a[:2, :2], i[:2])
    reduced = a.sum(0), a.cumsum(1), a.prod(1), a.cumprod(0), a @ a.T, a.real @ a.T, a @ a.imag.T
    made = a.astype(np.complex64), a.astype(bool), lax.iota(a.dtype, 3), np.array([1j, 2]), jnp.convolve(a[0], a[1])
    return moved, read, written, reduced, made


def complex_control(z, a, b):
    shrunk = lambda v: lax.while_loop(lambda v: jnp.abs(v).sum() > 0.1, lambda v: v * z[0] / 2, v)
    scanned = lax.scan(lambda c, e: (c * e + z[0], c), 1j, z, reverse=True)
    only_read = jax.jit(lambda v: lax.scan(lambda c, e: (c + jnp.abs(e * v[0]), c), 0.0, v))(z)
    square, definite = a + 4 * jnp.eye(3)[::-1], a @ a.conj().T + jnp.eye(3)
    solved = jnp.linalg.solve(square, b), lax.linalg.lu(a), linalg.solve_triangular(square + 4, b, "C")
    chosen = lax.cond(z[0].real > 0, lambda: z * z, lambda: jnp.ones_like(z))
    return shrunk(z), jax.vmap(shrunk)(z), scanned, only_read, chosen, solved, jnp.linalg.cholesky(definite)


def convolutions(x, k, images, filters):
    def layer(images, filters, **options):
        return lax.conv_general_dilated(images, filters, **{"window_strides": (1, 1), "padding": "SAME"} | options)

    def spread(images, filters):
        options = {"padding": [(2, -1), (0, 3)], "lhs_dilation": (2, 1), "rhs_dilation": (1, 2)}
        return layer(images, filters, window_strides=(2, 3), feature_group_count=2, **options)

    plain = [jnp.convolve(x, k, mode) for mode in ("full", "valid")], jnp.correlate(x, np.array([1.0, -2.0]), "same")
    turned = layer(images.T, filters.mT, dimension_numbers=("WHCN", "OIWH", "NHCW"), feature_group_count=2)
    slopes = jax.grad(lambda *both: jnp.sum(spread(*both) ** 2), (0, 1))(images, filters)
    return plain, turned, spread(images, filters), layer(images[:, :2], filters, batch_group_count=2), slopes


def empty(e, a, x):
    found = e.sum(), e + 1, a @ x, e @ a, e @ e, x[e.astype(int)], e.cumsum(), jnp.append(e, x), a.max(1), jnp.sort(e)
    return found, x.at[e.astype(int)].add(1), lax.scan(lambda c, v: (c + v, c), x, a), jnp.pad(e, 2), e.prod()


# Each case has its function, the units in the last place that it may differ by, and the makers of its arguments.
CASES = {
    **{f"exact {t.__name__}": (exact, 0, odd(5, dtype=t), odd(5, dtype=t)) for t in (F64, F32)},
    **{f"rounded {t.__name__}": (rounded, 16, odd(3, dtype=t), odd(3, dtype=t)) for t in (F64, F32)},
    "activations": (activations, 16, odd(3, share=0.1)),
    "special functions": (special_functions, 2000, between(0.01, 9, 2), between(0.001, 0.999, 2)),
    "special functions at the edges": (special_edges, 2000, odd(5)),
    "incomplete functions": (incomplete, 2000, *[between(0.05, 30, 2)] * 3, between(0, 1, 2)),
    **{t.__name__: (integers, 0, odd(5, dtype=t), odd(5, dtype=t)) for t in (np.int8, I32, I64, np.uint16, np.uint64)},
    "booleans": (booleans, 0, odd(5, dtype=bool), odd(5, dtype=bool)),
    "masks": (lambda x: ((x > 0) * jnp.log(x), 0 * jnp.log(x)), 4, odd(9)),
    "conversions": (conversions, 0, odd(5), odd(5, dtype=I64)),
    "shapes": (shapes, 0, odd(3, 4)),
    "large shapes": (shapes, 0, odd(70, 67)),
    "reductions": (reductions, 1, whole(4, 5)),
    "long reductions": (reductions, 1, whole(19, 3, 21, share=0.002)),
    "running sums": (running, 1, whole(7, 3)),
    "long running sums": (lambda a: (running(a), lax.cumlogsumexp(a)), 64, whole(70, share=0)),
    "reading": (reading, 0, odd(5, 6), odd(4, dtype=I32)),
    "scatters": (scatters, 1, whole(4, 5), odd(4, dtype=I64)),
    "sorted scatters": (sorted_scatters, 1, whole(9), whole(400, share=0.002)),
    "sorting": (sorting, 0, odd(2, 5), odd(2, 5, dtype=I32)),
    "long sorting": (lambda a: (jnp.argsort(a), jnp.median(a)), 0, odd(77, share=0.01)),
    "interpolation": (lambda x, y: jnp.interp(x, jnp.linspace(-2, 2, 9), y), 16, odd(5), between(-1, 1, 9)),
    "control": (control, 64, between(-1, 1, 5), odd(5, dtype=I32)),
    "products": (products, 1, whole(3, 4, share=0), whole(4, share=0), whole(3, share=0)),
    "long products": (products, 1, whole(37, 21, share=0), whole(21, share=0), whole(37, share=0)),
    "tall products": (products, 1, whole(300, 2, share=0), whole(2, share=0), whole(300, share=0)),
    "matrix products": (matrix_products, 1, whole(37, 21, share=0), whole(21, 150, share=0), whole(3, 5, 400, share=0)),
    "transposed products": (transposed_products, 1, whole(17, 18, share=0), whole(3, 21, 18, share=0)),
    "factorisations": (factorisations, 500, between(-1, 1, 4, 4), between(-1, 1, 4, 2)),
    "complex functions": (complex_functions, 64, *[paired(between(-2, 2, 2))] * 2),
    "complex float32": (lambda z: jnp.sqrt(z) / jnp.exp(z), 16, paired(between(-2, 2, 5, dtype=F32))),
    "complex arrays": (complex_arrays, 1, paired(whole(4, 3, share=0)), odd(4, dtype=I32)),
    "complex control": (complex_control, 500, *(paired(between(-1, 1, *shape)) for shape in [(5,), (3, 3), (3,)])),
    "convolutions": (convolutions, 1, *(whole(*shape, share=0) for shape in [(40,), (7,), (2, 4, 5, 6), (6, 2, 3, 2)])),
    "empty arrays": (empty, 0, odd(0), odd(0, 3), odd(3)),
    "long constants": (
        lambda x: (x[np.arange(5000) * 7 % 11], jnp.arange(5000.0) + x[0], jnp.eye(60) + x[1]),
        1,
        odd(11),
    ),
}


def arguments(name):
    generator = np.random.default_rng(zlib.crc32(name.encode()))
    return [make(generator) for make in CASES[name][2:]]


# Four lanes within a row, and four rows in lanes. These get LLVM's usual level, and the others level 0.
FOUR_LANES = SETTINGS[2::4]
# These come down to operations that the other cases check at every width.
COMPOSITE = ("activations", "special", "incomplete", "interpolation", "factorisations", "complex", "convolutions")
# These hold the operations that C is written for, and loops that it unrolls. The random programs have the rest.
IN_C = ("long products", "exact", "rounded float32", "int8", "int64", "uint", "booleans", "conversions")


@pytest.mark.parametrize("name", CASES)
def test_it_agrees_with_xla(name, monkeypatch):
    function, ulps, *_ = CASES[name]
    args = arguments(name)
    jaxpr, kernels = jax.make_jaxpr(function)(*(arg[0] for arg in args)), {}
    for settings in FOUR_LANES if name.startswith(COMPOSITE) else SETTINGS:
        monkeypatch.setattr(machine, "LEVEL", machine.USUAL_LEVEL if settings in FOUR_LANES else 0)
        kernels[settings] = compiler.kernel(jaxpr, [Axis(ROWS, (True,) * len(args))], settings)
    # One program calls them all, which saves XLA a compilation for each.
    found = jax.device_get(jax.jit(lambda *args: [kernel(*args) for kernel in kernels.values()])(*args))
    expected = by_xla(function, args)
    for settings, outputs in zip(kernels, found, strict=True):
        for number, pair in enumerate(zip(outputs, expected, strict=True)):
            assert_same(*pair, ulps, f"output {number}, {settings}")
    if name.startswith(IN_C) and shutil.which("gcc"):
        for number, pair in enumerate(zip(*in_c(function, args, BUILDS[:1]), expected, strict=True)):
            assert_same(*pair, ulps, f"output {number}, in C")


def test_the_cases_cover_every_primitive():
    jaxprs = (jax.make_jaxpr(CASES[name][0])(*(arg[0] for arg in arguments(name))) for name in CASES)
    seen = {equation.primitive.name for jaxpr in jaxprs for equation in equations(jaxpr)}
    tested_in_solves = {*CALLBACKS, "jaxsqp_solve", "jaxsqp_map", "jaxsqp_tasks", "jaxsqp_retype", "pvary"}
    tested_in_solves |= {"jaxsqp_clock", "jaxsqp_interrupted", "jaxsqp_routine", "jaxsqp_job", "jaxsqp_rows"}
    # Only some versions of JAX have these.
    newer = {"one_minus_square", "polynomial", "log2", "sinpi", "cospi", "eval_jaxpr", "empty", "empty2"}
    older = {"closed_call", "le_to", "lt_to"}
    assert {*translate.RULES, *EXPANSIONS} - seen - tested_in_solves <= newer | older
