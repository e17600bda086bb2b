"""The one table of what each primitive is. It says what a primitive means, and nothing of who has a rule for it.

A primitive that is not listed is taken at its worst: it couples all that it reads, and may lack a mode of
differentiation or a batching rule.
"""

import functools
from typing import Any

import jax
import numpy as np

from jaxsqp.jaxpr import internals
from jaxsqp.jaxpr.types import is_inexact


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Calls. Each only runs the jaxpr in this parameter.
CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
# These change no transformation of what they call, so their equations can take their place.
TRANSPARENT_CALLS = _names("jit closed_call")
# One primitive stands for all of JAX's high-level operations, such as `custom_root`, `ldexp` and `searchsorted`.
# Each is a call of its expansion into ordinary primitives, with derivative rules of its own.
HIGH_LEVEL = "call_hi_primitive"
# Equinox and lineax, on which diffrax is built, add these to steer `vmap` and differentiation. Once that is done, each
# is a call of its implementation, which is written in JAX. `vprim` is one of the others under `vmap`.
EQUINOX_IDENTITIES = _names("nonbatchable nontraceable nondifferentiable_backward")
EQUINOX = EQUINOX_IDENTITIES | _names("unvmap_all unvmap_any unvmap_max select_if_vmap maybe_set linear_solve vprim")
# The derivative of these is a rule's, and need not be that of the jaxpr that gives their value.
WITH_RULES = _names("custom_jvp_call custom_vjp_call custom_linear_solve") | {HIGH_LEVEL}
# Those whose rule may be for forward mode, and acts on the same operands.
FORWARD_RULES = frozenset(["custom_jvp_call", HIGH_LEVEL])
# A forward derivative of a `custom_vjp` function is traced to one of these without complaint, and fails when lowered.
REVERSE_ONLY = _names("custom_lin call_hi_primitive_linearized")
CONTROL_FLOW = _names("scan while cond")
# A search that each row of a batch runs by itself. Its results have no derivative: see `rows.py`.
ROWS = "jaxsqp_rows"

# These run Python. A deferred call does so in native code, to compile itself.
CALLBACKS = _names("pure_callback io_callback debug_callback debug_print jaxsqp_deferred")
HOST = CALLBACKS | {"buffer_callback"}
# These give a new answer each time that they are reached, whatever their operand: see `readings.py`.
READINGS = _names("jaxsqp_clock jaxsqp_interrupted")

# Entry by entry. A formula and its first two derivatives each take a fixed, short list of scalar operations.
FORMULAS = _names(
    """add add_any sub mul div neg rem abs sign max min clamp floor ceil round nextafter
    square one_minus_square sqrt rsqrt cbrt pow integer_pow polynomial exp exp2 expm1 log log2 log1p logistic erf erfc
    sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh
    eq ne lt le gt ge lt_to le_to is_finite select_n and or xor not
    shift_left shift_right_logical shift_right_arithmetic population_count clz
    convert_element_type stop_gradient copy name"""
)
ENTRYWISE = FORMULAS | _names(
    """lgamma digamma polygamma zeta erf_inv igamma igammac bessel_i0e bessel_i1e regularized_incomplete_beta
    real imag conj complex reduce_precision"""
)
# Their float results have the derivative zero.
WITHOUT_SLOPE = _names("stop_gradient sign floor ceil round")
# Their derivatives can jump. Each has the user's word for it.
KINKS = {"abs": "abs", "max": "max", "min": "min", "reduce_max": "max", "reduce_min": "min", "sqrt": "norm"}
# These also choose among formulas, though they have no one place at which the derivative jumps.
PIECEWISE = frozenset(KINKS) | _names("clamp select_n sort cond")
# A function with a derivative rule of its own is taken to be smooth, as `logaddexp` is, unless it is one of these.
KINKED = _names("relu relu6")

# Each result is the operand at its place.
IDENTITIES = _names("optimization_barrier pvary jaxsqp_retype")
# Each entry of a result is a copy of one entry of the one operand.
COPIES = _names("broadcast_in_dim reshape squeeze transpose rev slice tile split unstack")
# The same, of any operand.
MOVES = COPIES | _names("concatenate stack pad")
SCATTERS = _names("scatter scatter-add scatter-sub scatter-mul scatter-min scatter-max")
INDEXING = SCATTERS | _names("gather dynamic_slice dynamic_update_slice")
REDUCTIONS = _names(
    """reduce_sum reduce_prod reduce_max reduce_min reduce_and reduce_or reduce_xor argmax argmin
    cumsum cumprod cummax cummin cumlogsumexp sort top_k reduce_window_sum"""
)
# These have a parameter `precision`.
PRODUCTS = _names("dot_general conv_general_dilated ragged_dot_general")
# These act on each matrix of a stack by itself, or on each vector: the number of axes that one of those has.
STACKED = dict.fromkeys(_names("cholesky eig eigh geqrf householder_product lu qr svd"), 2)
STACKED |= dict.fromkeys(_names("tridiagonal_solve fft"), 1)
_OTHER_ARRAYS = _names(
    """iota empty empty2 device_put platform_index bitcast_convert_type triangular_solve lu_pivots_to_permutation
    random_seed random_split random_fold_in random_bits random_wrap random_unwrap threefry2x32"""
)

# A function that holds one of these works on several devices itself.
COLLECTIVES = _names(
    """shard_map sharding_constraint reshard axis_index psum psum_invariant pmax pmin ppermute
    all_gather all_gather_invariant all_gather_reduced all_to_all ragged_all_to_all reduce_scatter
    inspect_sharding unreduced_psum unreduced_pmax unreduced_pmin unreduced_reduce_scatter"""
)

# The commonest of those that hold no jaxpr.
WITHOUT_JAXPRS = ENTRYWISE | MOVES | REDUCTIONS | PRODUCTS | (INDEXING - SCATTERS) | {"bitcast_convert_type"}

# JAX differentiates these in both modes, to any order, if it does so for the jaxprs that they hold.
_IN_BOTH_MODES = frozenset().union(
    ENTRYWISE,
    MOVES,
    INDEXING,
    REDUCTIONS,
    PRODUCTS,
    STACKED,
    _OTHER_ARRAYS,
    _names("jit remat2 closed_call eval_jaxpr scan cond optimization_barrier pvary"),
)
_BATCHED = _IN_BOTH_MODES.union(
    CALLS,
    WITH_RULES,
    CONTROL_FLOW,
    IDENTITIES,
    READINGS,
    [ROWS],
    _names("jaxsqp_solve jaxsqp_map jaxsqp_tasks jaxsqp_routine jaxsqp_job"),
)


def has_both_modes(equation: Any) -> bool:
    """Whether it surely has every derivative, forward and reverse, if the equations inside it do."""
    if equation.primitive.name == HIGH_LEVEL:
        return not any(is_inexact(variable.aval) for variable in equation.outvars)
    if equation.primitive.name == "custom_linear_solve":  # Its derivatives are solves with the matrix or its transpose.
        return equation.params["jaxprs"].transpose_solve is not None
    return equation.primitive.name in _IN_BOTH_MODES


def can_be_batched(equation: Any) -> bool:
    """Whether `vmap` surely applies to it, if that applies to the equations inside it."""
    return equation.primitive.name in _BATCHED or _is_from_equinox(equation)


def _is_from_equinox(equation: Any) -> bool:
    """Whether it is one of `EQUINOX`, or the callback that raises equinox's errors. Others may use the same names."""
    name = equation.primitive.name
    if name not in EQUINOX and name != "pure_callback":
        return False
    function = equation.primitive.impl if name in EQUINOX else internals.callback_of(equation)
    return str(getattr(function, "__module__", "")).startswith("equinox.")


def is_self_contained(equation: Any) -> bool:
    """Whether its name and its parameters say all that it does. Another library may define any unlisted primitive."""
    return equation.primitive.name in _BATCHED and equation.primitive.name != "jaxsqp_solve"


def kink_word(equation: Any) -> str | None:
    """That of one of `KINKS`, or of a square root that is written as a power."""
    is_root = equation.primitive.name == "pow" and np.array_equal(getattr(equation.invars[1], "val", np.nan), 0.5)
    return KINKS.get("sqrt" if is_root else equation.primitive.name)


def has_rule(equation: Any) -> bool:
    return equation.primitive.name in WITH_RULES


def is_call(equation: Any) -> bool:
    return equation.primitive.name in CALLS or equation.primitive.name == HIGH_LEVEL


def has_expansion(equation: Any) -> bool:
    """Whether it holds no jaxpr, but `called` can trace one that gives its value."""
    name = equation.primitive.name
    return name == HIGH_LEVEL or (name in EQUINOX and _is_from_equinox(equation))


def called(equation: Any) -> Any:
    """The jaxpr that gives the value of a call, or of an operation that `has_expansion`."""
    if equation.primitive.name in CALLS:
        return equation.params[CALLS[equation.primitive.name]]
    avals = tuple(atom.aval for atom in equation.invars)
    dtypes = [getattr(atom.aval, "dtype", None) for atom in (*equation.invars, *equation.outvars)]
    x64 = jax.enable_x64.value or any(dtype in (np.float64, np.int64, np.uint64, np.complex128) for dtype in dtypes)
    return _expansion(equation.primitive, tuple(equation.params.items()), avals, x64)


@functools.lru_cache(maxsize=256)
def _expansion(primitive: Any, params: tuple[tuple[str, Any], ...], avals: tuple[Any, ...], x64: bool) -> Any:
    if primitive.name == HIGH_LEVEL:
        function = internals.expansion_of(primitive, dict(params))
    else:
        function = functools.partial(primitive.impl, **dict(params))
    with jax.enable_x64(x64):
        return jax.make_jaxpr(function)(*avals)


def library_name(equation: Any) -> str | None:
    """The name of a function with a rule of its own, if its value is one jitted call, as that of `jax.nn.relu` is."""
    if not (is_call(equation) and has_rule(equation)):
        return None
    jaxpr = called(equation)
    inside = getattr(jaxpr, "jaxpr", jaxpr).eqns
    return inside[0].params.get("name") if len(inside) == 1 else None
