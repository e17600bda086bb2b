"""A function of pytrees, traced to a `Program` of flat arrays in the precision that its tensors call for."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from torch import Tensor

from jaxsqp.frontend.rewrites import with_own_arrays
from jaxsqp.frontend.warn import warn
from jaxsqp.jaxpr.walk import traced_equations
from jaxsqp.torch import tensors as conversion
from jaxsqp.torch.programs import Places, Program, pick, places_of, replaced

_SINGLE = {np.dtype("float64"): np.dtype("float32"), np.dtype("complex128"): np.dtype("complex64")}


def is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.number | np.bool_)


class _Constant(NamedTuple):
    """An argument that the function sees as it is. Its type tells True from 1, and a float's text -0.0 from 0.0."""

    value: Hashable
    identity: Hashable

    @classmethod
    def of(cls, value: Hashable) -> "_Constant":
        return cls(value, repr(value) if isinstance(value, float) else type(value))


class Signature(NamedTuple):
    """All that a trace depends on.

    Attributes:
        tree: that of the positional and the keyword arguments.
        leaves: for each of its leaves, the type if it is traced, or else a `_Constant`.
        tensors: the places of the tensors among the leaves.
        data: those of the other traced leaves.
        has_floats: whether any of the data is a Python float.
        x64: the setting under which the function runs.
        is_single: whether there are tensors of floats, and none has double precision.
        is_raised: whether x64 is on only because of a tensor.
    """

    tree: Any
    leaves: tuple[Any, ...]
    tensors: Places
    data: Places
    has_floats: bool
    x64: bool
    is_single: bool
    is_raised: bool

    @classmethod
    def of(cls, tree: Any, leaves: list[Any], traces_floats: bool) -> "Signature":
        tensors = places_of([isinstance(leaf, Tensor) for leaf in leaves])
        data = places_of([is_array(leaf) or (traces_floats and type(leaf) is float) for leaf in leaves])
        floats = [tensor for tensor in pick(leaves, tensors) if conversion.is_differentiable(tensor)]
        is_double, was_on = any(map(conversion.is_double, floats)), jax.enable_x64.value

        def described(place: int, leaf: Any) -> Any:
            if isinstance(leaf, Tensor):
                return conversion.array_type(leaf)
            return jax.typeof(leaf) if place in data else _Constant.of(leaf)

        with jax.enable_x64(was_on or is_double):
            return cls(
                tree=tree,
                leaves=tuple(described(place, leaf) for place, leaf in enumerate(leaves)),
                tensors=tensors,
                data=data,
                has_floats=any(type(leaf) is float for leaf in pick(leaves, data)),
                x64=was_on or is_double,
                is_single=bool(floats) and not is_double,
                is_raised=is_double and not was_on,
            )


class Outputs(NamedTuple):
    """The pytree that a function returns, without its arrays, which belong at `places` among the `leaves`."""

    tree: Any
    leaves: list[Any]
    places: Places

    def filled(self, tensors: Sequence[Tensor]) -> Any:
        return jax.tree.unflatten(self.tree, replaced(self.leaves, self.places, tensors))


class Trace(NamedTuple):
    program: Program
    outputs: Outputs


def trace_of(fn: Callable[..., Any], signature: Signature) -> Trace | None:
    """It is None if tracing fails with Python floats among the data, since `fn` may need their values."""
    with jax.enable_x64(signature.x64):
        try:
            jaxpr, outputs = _flat_jaxpr(fn, signature)
        except (TypeError, ValueError):
            if signature.has_floats:
                return None
            raise
        if _may_be_stale(jaxpr, signature):
            jax.clear_caches()
            jaxpr, outputs = _flat_jaxpr(fn, signature)
    # An array that was made while x64 was off has been rounded already. As a start, it sets the dtype of the solve.
    if signature.is_raised and any(each.dtype == np.float32 for each in (*_closed_over(jaxpr), *jaxpr.out_avals)):
        warn(
            "The layer was given float64, but its function closes over or returns an array of float32, so it may "
            "have only that precision. A JAX array is float32 if it is made while x64 is off: make it inside the "
            'function or with NumPy, or call jax.config.update("jax_enable_x64", True) first.'
        )
    function = core.jaxpr_as_fun(jaxpr)
    return Trace(Program(lambda data, arrays: function(*data, *arrays), signature.x64), outputs)


def _flat_jaxpr(fn: Callable[..., Any], signature: Signature) -> tuple[Any, Outputs]:
    """A jaxpr from the data and the tensors to the arrays among the outputs, and the rest of the outputs."""
    constants = [leaf.value if isinstance(leaf, _Constant) else None for leaf in signature.leaves]
    traced, returned = signature.data + signature.tensors, []

    def flat(*inputs: Array) -> list[Array]:
        args, kwargs = jax.tree.unflatten(signature.tree, replaced(constants, traced, inputs))
        outputs, tree = jax.tree.flatten(fn(*args, **kwargs))
        places = places_of([is_array(output) for output in outputs])
        returned.append(Outputs(tree, replaced(outputs, places, [None] * len(places)), places))
        return [_returned(jnp.asarray(output), signature.is_single) for output in pick(outputs, places)]

    # Derivatives are compiled later, and must see the same NumPy arrays. The copies also leave nothing stale.
    jaxpr = with_own_arrays(jax.make_jaxpr(flat)(*pick(signature.leaves, traced)))
    return jaxpr, returned[-1]


def _returned(array: Array, is_single: bool) -> Array:
    """With x64 on, a function of float32 often returns float64, which the next layer of a network would refuse."""
    if not conversion.has_tensor_type(array):
        raise TypeError(
            f"The function returns an array of the dtype {array.dtype}, which PyTorch lacks. "
            "Convert it, as jax.random.key_data does a key."
        )
    return array.astype(_SINGLE.get(array.dtype, array.dtype)) if is_single else array


def _closed_over(jaxpr: Any) -> list[Any]:
    """The arrays that the function closes over, with those of the jitted functions that it calls."""
    called = (equation.params.get("jaxpr") for equation in traced_equations(jaxpr))
    return [array for each in (jaxpr, *called) for array in getattr(each, "consts", ())]


def _may_be_stale(jaxpr: Any, signature: Signature) -> bool:
    """Whether a NumPy array may have the dtype that it got under the other setting of x64.

    JAX converts a NumPy array once, whatever the setting, for as long as the trace of any jitted function holds it.
    """
    dtypes = {array.dtype for array in _closed_over(jaxpr) if isinstance(array, np.ndarray)}
    if signature.is_raised:
        return np.dtype("float32") in dtypes
    return not signature.x64 and np.dtype("float64") in dtypes
