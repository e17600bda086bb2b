"""NumPy's values of known equations are JAX's own."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsqp.jaxpr import folding, primitives
from jaxsqp.jaxpr.walk import interpret

RANDOM = np.random.default_rng(0)
FLOATS, INTEGERS = RANDOM.normal(size=(3, 4)), RANDOM.integers(-5, 9, (3, 4), np.int32)


def operations(x, k):
    flags, odd, one = k > 1, 2 * k + 1, np.int32(1)
    moves = [
        lax.broadcast_in_dim(x, (3, 2, 4), (0, 2)),
        lax.reshape(x, (2, 6), (1, 0)),
        x[:1].squeeze(0),
        x.T[::-1, 0:3:2],
        jnp.tile(x, (2, 1)),
        *jnp.split(x, [1, 3], 1),
        *jnp.unstack(x[0]),
        jnp.stack([x, -x], 1),
        jnp.concatenate([k, odd], 1),
        lax.pad(x, 7.0, [(-1, 2, 1), (1, -2, 0)]),
        lax.pad(x[0, 0], 7.0, []),
    ]
    formulas = [getattr(lax, name)(x) for name in "abs sign floor ceil square exp expm1 sin cos tan".split()]
    formulas += [getattr(lax, name)(x) for name in "sinh cosh tanh sqrt log log1p is_finite stop_gradient".split()]
    formulas += [getattr(lax, name)(k, odd) for name in "add sub mul div rem max min eq ne lt le gt ge".split()]
    formulas += [x / x[::-1], lax.rem(x, 0.3), abs(x) ** 1.5, x**-3, k**2, lax.clamp(-0.5, x, 0.5), k // 0, k % 3]
    formulas += [k & odd, k | odd, k ^ odd, ~k, ~flags, lax.select_n(abs(k) % 3, x, -x, 2 * x)]
    formulas += [x.astype(np.int32), (1e20 * x).astype(np.int32), x.astype(np.uint8), k.astype(bool), flags * x]
    arrays = [lax.broadcasted_iota(np.int32, (2, 3), 1), x.sum(0), k.prod(1), x.max(), k.min(0), flags.any(1)]
    arrays += [flags.all(), lax.cumsum(k, 1, reverse=True), x.cumsum(0), x @ x.T, jnp.einsum("ij,ij->i", x, x)]
    indexed = [lax.dynamic_slice(x, (k[0, 0], one), (2, 2)), lax.dynamic_update_slice(x, x[:2, :2], (one, k[0, 1]))]
    indexed += [x[k], x.at[k].get(mode="fill", fill_value=3), x[0].at[k].add(x), x.at[np.array([2, 7, 0])].set(-x)]
    return moves, formulas, arrays, indexed


def test_every_rule_agrees_with_jax():
    seen = set()

    def apply(equation, operands):
        if primitives.is_call(equation):
            return run(primitives.called(equation), operands)
        seen.add(equation.primitive.name)
        return folding.fold(equation, operands)

    def run(jaxpr, inputs):
        return interpret(jaxpr, inputs, apply, lambda value, aval: np.asarray(value, aval.dtype))

    found = run(jax.make_jaxpr(operations)(FLOATS, INTEGERS), [FLOATS, INTEGERS])
    for array, expected in zip(found, jax.tree.leaves(jax.jit(operations)(FLOATS, INTEGERS)), strict=True):
        assert (array.shape, array.dtype) == (expected.shape, expected.dtype)
        np.testing.assert_allclose(array.astype(float), np.asarray(expected, float), rtol=1e-13)
    assert folding._MOVES.keys() == primitives.MOVES
    # JAX 0.10 writes a few of these with other primitives.
    assert len({*folding._MOVES, *folding._RULES} - seen - {"add_any", "copy", "name", "empty"}) <= 3


def test_einsum_is_not_compiled(compilations):
    jaxpr = jax.make_jaxpr(lambda x: jnp.einsum("ij,kj->ki", x, x + 1))(FLOATS)

    def apply(equation, operands):
        is_opened = primitives.is_call(equation) and equation.primitive.name != primitives.HIGH_LEVEL
        return (
            interpret(primitives.called(equation), operands, apply) if is_opened else folding.fold(equation, operands)
        )

    np.testing.assert_allclose(
        interpret(jaxpr, [FLOATS], apply, lambda value, _: np.asarray(value))[0], (FLOATS + 1) @ FLOATS.T
    )
    assert not compilations
