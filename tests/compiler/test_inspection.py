"""The printer, and that the verifier and the checks of memory each catch the faults that are planted for them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from bench.fuzz.compare import natively
from jaxsqp import compiler
from jaxsqp.compiler import LaneSettings, emit, loops, program
from jaxsqp.compiler.ir import FLOAT64, If, Loop, Run, Store, While
from jaxsqp.compiler.rules import indexing
from jaxsqp.compiler.verifier import Malformed, verify

ONE_ROW = LaneSettings(1, 4, 4)


def halve(x, limit):
    total = lax.while_loop(lambda s: s > limit, lambda s: s / 2, x @ x)
    return lax.cond(total > 1, lambda: total - 1, lambda: total)


LISTING = """\
b0: float64[1], input 1
b1: float64[10], input 0
b2: float64[1], output 0
v0: float64 = b0[0]
v1: float64 = 0.0
for v2 in range(10), in 1 × 4 lanes:
    v3: float64 = b1[v2]
    v4: float64 = fma(v3, v3, v1)
    next v1 = v4
v5: float64 = v1, by add over the lanes
v6: float64 = v5
loop:
    v7: bool = lt(v0, v6)
    leave unless v7
    v8: float64 = div(v6, 2.0)
    next v6 = v8
v9: float64 = v6
v10: bool = lt(1.0, v9)
if v10:
    v11: float64 = sub(v9, 1.0)
    v12: float64 = v11
else:
    v12: float64 = v9
b2[0] = v12"""


def test_the_listing_shows_buffers_loops_and_branches():
    assert compiler.listing(jax.make_jaxpr(halve)(np.ones(10), 1.0), settings=ONE_ROW) == LISTING


def test_each_pass_shows_in_its_listing():
    jaxpr = jax.make_jaxpr(lambda x: (2 * x + 1) / jnp.sum(2 * x + 1) + jnp.sort(x))(np.ones(300))
    translated, pruned, widened, planned = (
        compiler.listing(jaxpr, name, ONE_ROW) for name in ("translate", *program.PASSES)
    )
    assert "fma(" not in translated and "fma(" in pruned
    assert "4 × 4 lanes" not in pruned and "4 × 4 lanes" in widened
    assert "scratch at byte" not in widened and "scratch at byte" in planned
    with pytest.raises(ValueError, match="after must be one of 'translate', 'prune', 'widen', 'plan', not 'emit'"):
        compiler.listing(jaxpr, "emit")


def first(function, kind):
    return next(item for item in function.body.walk() if type(item) is kind)


def value(function, op):
    return next(v for item in function.body.walk() if type(item) is Run for v in item.values if v.op == op)


def scratch_store(function):
    return next(item for item in function.body.walk() if type(item) is Store and item.writes[0].kind == "scratch")


def use_outside_its_branch(function):
    (phi,) = first(function, If).phis
    phi.args = (phi.args[0], phi.args[2], phi.args[1])


def use_outside_its_loop(function):
    first(function, If).operands = first(function, While).operands


def store_past_the_end(function):
    store = function.body.items[-1]
    store.operands = (store.operands[0] + 1, store.operands[1])


FAULTS = {
    "is not computed on every path to its use: v.* = v": use_outside_its_branch,
    "is not computed on every path to its use: if v": use_outside_its_loop,
    "is not computed on every path to its use: v.* = fma": lambda f: value(f, "fma").run.values.reverse(),
    "defined twice": lambda f: value(f, "div").run.values.append(value(f, "div")),
    "has the dtype float64 in place of float32": lambda f: setattr(value(f, "div"), "dtype", np.dtype("float32")),
    "should have the dtype bool": lambda f: setattr(value(f, "lt"), "dtype", FLOAT64),
    "no such operation: v.* = tan": lambda f: setattr(value(f, "div"), "op", "tan"),
    r"index is out of range: b.*\[1\]": store_past_the_end,
    "the kind input is written": lambda f: setattr(scratch_store(f).writes[0], "kind", "input"),
    "read before anything writes it": lambda f: scratch_store(f).parent.items.remove(scratch_store(f)),
    "lies outside memory": lambda f: setattr(f, "scratch", 8),
    "has no trips": lambda f: setattr(first(f, Loop), "count", 0),
    "does not know its block": lambda f: setattr(scratch_store(f), "parent", f.body),
}


@pytest.mark.parametrize("words", FAULTS)
def test_the_verifier_catches_a_planted_fault(words):
    def reversed_twice(x, limit):
        y = jnp.sqrt(x)
        return halve(y + y[::-1], limit)

    stages = program.stages(jax.make_jaxpr(reversed_twice)(np.ones(10), 1.0), (), ONE_ROW)
    function = next(function for name, function in stages if name == "prune")
    verify(function, "prune")
    FAULTS[words](function)
    with pytest.raises(Malformed, match=f'After the pass "prune", .*{words}'):
        verify(function, "prune")


def test_checking_names_the_pass_that_did_the_harm(monkeypatch):
    monkeypatch.setitem(program.PASSES, "widen", use_outside_its_loop)
    with compiler.checking(), pytest.raises(Malformed, match='After the pass "widen"'):
        program.build(jax.make_jaxpr(halve)(np.ones(10), 1.0), (), ONE_ROW)


def unclamped(patch):
    patch.setattr(indexing, "_clamped", lambda index, highest: index.astype(np.int64))


def unmasked(patch):
    patch.setattr(emit._Emitter, "_lanes_left", lambda self, loop, counter: [None] * loop.vectors)


def unpadded(patch):
    patch.setattr(loops.Loops, "layout", lambda self, shape: ((1,), shape[0]))


ROWS_IN_LANES = LaneSettings(4, 1, 1)
read = lambda x, k: lax.dynamic_slice(x, [k], [1], allow_negative_indices=False)
write = lambda x, k: lax.dynamic_update_slice(x, x[:1], [k], allow_negative_indices=False)
take = lambda x, k: x.at[k - jnp.arange(10)].get(mode="clip")
# The fault, a program that meets it, its index, the lanes, and the access that must be caught.
ACCESSES = [
    (unclamped, read, 10, ONE_ROW, r"load outside its input buffer float64\[10\]"),
    (unclamped, read, -1, ONE_ROW, "load outside its input"),
    (unclamped, write, 12, ONE_ROW, r"store outside its scratch buffer float64\[12\]"),
    (unclamped, take, 10, ONE_ROW, "gather outside its input"),
    (unclamped, read, 10, ROWS_IN_LANES, "gather outside its scratch"),
    (unclamped, write, -1, ROWS_IN_LANES, "scatter outside its scratch"),
    (unmasked, lambda x, k: x.sum(), 0, ONE_ROW, "load outside its input"),
    (unmasked, lambda x, k: jnp.full(10, x[0]), 0, ONE_ROW, "store outside its output"),
    (unpadded, lambda x, k: (y := x * x) + y[::-1], 0, ONE_ROW, r"store outside its scratch buffer float64\[10\]"),
]


@pytest.mark.parametrize(("plant", "function", "index", "settings", "words"), ACCESSES)
def test_checked_code_stops_at_a_planted_fault(monkeypatch, plant, function, index, settings, words):
    args = np.ones((settings.row_lanes, 10)), np.full(settings.row_lanes, index)
    with compiler.checking():
        natively(function, args, settings)
        plant(monkeypatch)
        with pytest.raises(Exception, match=f"Native code tried a {words}"):
            natively(function, args, settings)
