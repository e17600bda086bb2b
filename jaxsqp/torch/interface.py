"""`layer`, and the checks of its arguments."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import torch
from torch import Tensor

from jaxsqp.torch import tensors as conversion
from jaxsqp.torch.autograd import apply
from jaxsqp.torch.programs import pick
from jaxsqp.torch.traces import Signature, is_array, trace_of

# How many traces a layer keeps, each with its compiled code.
CACHED_TRACES = 64


def layer(fn: Callable[..., Any]) -> Callable[..., Any]:
    """A JAX function, typically one that holds a solve, as a differentiable PyTorch function.

    Where the layer is given a tensor, `fn` gets a JAX array; where `fn` returns an array, the layer returns a tensor.
    Both may lie anywhere in a pytree, so `fn` may return a whole `Result`. For a batch, pass `jax.vmap(fn)`, or put
    `torch.vmap` around the layer.

    As under `jax.jit`, `fn` is traced once for each set of shapes and dtypes. Arrays and Python floats are traced too,
    and get no gradient. Any other argument is a constant, and each new value of it compiles again.

    If a tensor is of float64, `fn` runs with `jax_enable_x64`, whatever the setting is outside.

    Args:
        fn: a function written in JAX.

    Returns:
        A function of the same arguments, through which `backward` and `torch.func` differentiate.

    Examples:
        >>> import jaxsqp, jaxsqp.torch, torch
        >>> @jaxsqp.torch.layer
        ... def nearest(target):
        ...     return jaxsqp.minimize(lambda x: ((x - target) ** 2).sum(), 0 * target, bounds=(0, 1)).x
        >>> target = torch.tensor([0.5, 2.0], requires_grad=True)
        >>> nearest(target).sum().backward()
        >>> target.grad
        tensor([1., 0.])
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function written in JAX, not {type(fn).__name__}.")
    trace = functools.lru_cache(CACHED_TRACES)(functools.partial(trace_of, fn))

    @functools.wraps(fn, updated=())
    def call(*args: Any, **kwargs: Any) -> Any:
        if torch.compiler.is_compiling():  # PyTorch's compiler cannot follow JAX, and must leave this call as it is.
            return torch.compiler.disable(_call)(trace, args, kwargs)
        return _call(trace, args, kwargs)

    return call


def _call(trace: Callable[[Signature], Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    leaves, tree = jax.tree.flatten((args, kwargs))
    for place, leaf in enumerate(leaves):
        if reason := _obstacle(leaf):
            raise TypeError(f"The argument {_name(tree, place)} {reason}")

    signature = Signature.of(tree, leaves, traces_floats=True)
    if (traced := trace(signature)) is None:
        signature = Signature.of(tree, leaves, traces_floats=False)
        traced = trace(signature)

    # A derivative may read the data long after this call, when the owner of a NumPy array may have changed it.
    data = [np.array(leaf) if isinstance(leaf, np.ndarray) else leaf for leaf in pick(leaves, signature.data)]
    try:
        outputs = apply(traced.program, data, [conversion.widened(each) for each in pick(leaves, signature.tensors)])
    except conversion.IntegerOverflow as overflow:
        raise ValueError(
            f"The argument {_name(tree, signature.tensors[overflow.place])} holds an integer beyond 32 bits, which JAX "
            'cannot hold while x64 is off. Call jax.config.update("jax_enable_x64", True) first.'
        ) from None
    return traced.outputs.filled(outputs)


def _name(tree: Any, place: int) -> str:
    """A leaf of the arguments, as in args[0]['cost'] or limit[1]."""
    paths = jax.tree.leaves_with_path(jax.tree.unflatten(tree, range(tree.num_leaves)))
    (group, first, *rest), _ = paths[place]
    return (first.key if group.idx else f"args{first}") + jax.tree_util.keystr(tuple(rest))


def _obstacle(leaf: Any) -> str:
    """Why this cannot be an argument, and what to do; or nothing."""
    if isinstance(leaf, Tensor):
        return conversion.obstacle(leaf)
    if isinstance(leaf, jax.core.Tracer):
        return "is traced by JAX. Under jit, vmap or grad, call the JAX function itself and not its layer."
    if isinstance(leaf, torch.nn.Module):
        return "is a PyTorch module, which JAX cannot run. Pass its output, or dict(module.named_parameters())."
    if is_array(leaf):
        return ""
    if any(isinstance(field, Tensor) for field in getattr(leaf, "__dict__", {}).values()):
        return (
            f"is a {type(leaf).__name__} that holds tensors, but is no pytree, so they would get no gradient. "
            "Use a dict or a NamedTuple, or register the class with jax.tree_util.register_dataclass."
        )
    try:
        hash(leaf)
    except TypeError:
        return (
            f"is a {type(leaf).__name__}, which is neither an array nor hashable, so a change in it could not be seen. "
            "Let the function close over it, or pass its numbers as tensors."
        )
    return ""
