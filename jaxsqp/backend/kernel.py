"""Running a whole solve as one native CPU function.

XLA's CPU runtime dispatches every fused operation separately, and for a small problem that is most
of the time. A call with two attributes is emitted as a single function instead, loops and all.
The attributes are not a stable interface, so they live in this file alone, and are used only on
JAX versions and for operations with which they are known to work.
"""

import importlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp.backend.jaxprs import equations, opened
from jaxsqp.backend.rewrite import LIBRARY_ELEMENTS, has_idle_operand, has_plain_dtypes, is_matrix_vector

KNOWN_VERSIONS = {(0, 10), (0, 12)}

# Up to this many entries in one array a kernel is measured to be the faster on one core, by up to nine times.
# Beyond it the work is in the arithmetic, which libraries can share among cores.
LARGEST_ARRAY = 400_000
LARGEST_CONSTANT = 512

# The tests compile every primitive in these two sets. Any other keeps a solve out of a kernel.
_REDUCTIONS = set("reduce reduce_sum reduce_max reduce_min reduce_prod reduce_and reduce_or reduce_xor".split())
_SAFE = set(
    """
    abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp cos cosh div eq erf erfc exp
    exp2 expm1 floor ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow rem
    round rsqrt select_n sign sin sinh sqrt square sub tan tanh xor one_minus_square
    nextafter lgamma digamma polygamma erf_inv bessel_i0e bessel_i1e le_to lt_to
    shift_left shift_right_logical shift_right_arithmetic population_count clz
    name platform_index polynomial eval_jaxpr
    argmax argmin broadcast_in_dim concatenate convert_element_type copy dynamic_slice
    dynamic_update_slice gather iota pad reshape rev slice split squeeze stack unstack tile transpose
    stop_gradient bitcast_convert_type optimization_barrier empty
    cond scan while jit closed_call custom_jvp_call custom_vjp_call remat2 reduce_precision
    """.split()
)


def obstacle(jaxpr: Any) -> str | None:
    """What keeps this computation out of a kernel, or None if nothing does."""
    if jax.__version_info__[:2] not in KNOWN_VERSIONS:
        return f"JAX {jax.__version__}"
    if not has_plain_dtypes(opened(jaxpr).invars):
        return "the dtypes of the inputs"
    for equation in equations(jaxpr):
        name = equation.primitive.name
        if not has_plain_dtypes([*equation.invars, *equation.outvars]):
            return f"the dtypes of {name}"
        if name in _REDUCTIONS:
            operand = equation.invars[0].aval
            if operand.size >= LIBRARY_ELEMENTS and not has_idle_operand(equation):
                return f"{name} of shape {operand.shape}"
        elif not (name in _SAFE or (name == "dot_general" and is_matrix_vector(equation))):
            return name
    return None


def is_small(jaxpr: Any) -> bool:
    """Whether dispatching operations, not their arithmetic, would take the time."""
    arithmetic = (e for e in equations(jaxpr) if e.primitive.name in ("mul", "dot_general"))
    return all(v.aval.size <= LARGEST_ARRAY for e in arithmetic for v in (*e.invars, *e.outvars))


def _opaque_if_large(array: Array) -> Array:
    """XLA copies a constant input into the kernel and then ignores the input. For a large one, JAX 0.10 aborts."""
    return jax.lax.optimization_barrier(array) if array.size > LARGEST_CONSTANT else array


def _marked(function: Callable[..., Any], **attributes: str) -> Callable[..., Any]:
    home = "scheduling_groups" if jax.__version_info__ < (0, 11) else "xla_metadata"
    return importlib.import_module(f"jax.experimental.{home}").xla_metadata_call(function, **attributes)


@jax.jit
def barrier(array: Array) -> Array:
    """A point in a kernel across which nothing is fused. JAX 0.10 drops its own barriers too early for that."""
    if jax.__version_info__ < (0, 11):
        return _marked(lambda same: same, inlineable="false")(array)
    return jax.lax.optimization_barrier(array)


def as_kernel(function: Callable[..., Sequence[Array]]) -> Callable[..., Sequence[Array]]:
    """The same function of arrays, marked to be emitted as one native function."""

    def call(*args: Array) -> Sequence[Array]:
        def kernel(given: dict[int, Array]) -> Sequence[Array]:
            outputs = function(*(given.get(i, jnp.zeros(a.shape, a.dtype)) for i, a in enumerate(args)))
            # JAX 0.10 aborts the process on a kernel that ignores an input. XLA cannot tell that this
            # count is never negative, so every output depends on every input.
            count = sum((value.ravel()[0].astype(bool).astype(jnp.int32) for value in given.values()), jnp.int32(0))
            # It is returned too: XLA shares a large lone output among threads, and then cannot compile the call.
            return [*(jnp.where(count < 0, jnp.zeros_like(output), output) for output in outputs), count]

        marked = _marked(kernel, xla_cpu_small_call="true", inlineable="false")
        return marked({i: _opaque_if_large(arg) for i, arg in enumerate(args) if arg.size})[:-1]

    return call
