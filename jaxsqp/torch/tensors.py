"""Tensors as JAX arrays: which ones are accepted, in what dtype, and how their memory is shared."""

from typing import Any

import jax
import numpy as np
import torch
from jax import Array
from torch import Tensor

_NAMES = "bool uint8 uint16 uint32 uint64 int8 int16 int32 int64 float32 float64 complex64 complex128".split()
_DTYPES = {getattr(torch, name): np.dtype(name) for name in _NAMES}
# A solve needs more digits than these have.
_HALF = (torch.float16, torch.bfloat16)
_DOUBLE = (torch.float64, torch.complex128)
# What JAX has in place of these while x64 is off.
_SHORTER = {torch.int64: torch.int32, torch.uint64: torch.uint32}


class IntegerOverflow(ValueError):
    """The tensor at `place` holds an integer that JAX cannot hold while x64 is off."""

    def __init__(self, place: int) -> None:
        super().__init__(place)
        self.place = place


def obstacle(tensor: Tensor) -> str:
    """Why JAX cannot take this tensor, and what to do; or nothing."""
    if tensor.is_nested:
        return "is a nested tensor. Pad it, or pass a list of tensors."
    if tensor.layout != torch.strided:
        return f"has the layout {tensor.layout}. Pass its .to_dense(), or its values and indices as separate tensors."
    if tensor.dtype not in _DTYPES and tensor.dtype not in _HALF:
        return f"has the dtype {tensor.dtype}, in which nothing can be solved. Convert it to float32."
    if not (tensor.is_cpu or (tensor.is_cuda and jax.default_backend() == "gpu")):
        return f"is on the device {tensor.device}, which JAX cannot use here. Pass its .cpu(), which keeps gradients."
    return ""


def is_differentiable(tensor: Tensor) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()


def is_double(tensor: Tensor) -> bool:
    return tensor.dtype in _DOUBLE


def widened(tensor: Tensor) -> Tensor:
    return tensor.float() if tensor.dtype in _HALF else tensor


def array_type(tensor: Tensor) -> jax.ShapeDtypeStruct:
    """What a function sees of this tensor, under the present setting of x64."""
    dtype = _DTYPES[torch.float32 if tensor.dtype in _HALF else tensor.dtype]
    return jax.ShapeDtypeStruct(tuple(tensor.shape), jax.dtypes.canonicalize_dtype(dtype))


def has_tensor_type(array: Array) -> bool:
    return array.dtype in _DTYPES.values() or array.dtype in (np.float16, jax.dtypes.bfloat16)


def as_arrays(tensors: tuple[Tensor, ...], x64: bool) -> list[Any]:
    """Arrays that share the tensors' memory, so they are for one call only.

    A tensor is copied if its entries do not lie in rows without gaps. JAX copies one that is not aligned.
    """
    # JAX reads a NumPy array in place too, and takes far less time over it. But it would send one to its GPU.
    share = np.from_dlpack if jax.default_backend() == "cpu" else jax.dlpack.from_dlpack
    arrays = []
    with jax.enable_x64(x64):
        for place, tensor in enumerate(tensors):
            plain = _in_rows(tensor)
            if not x64 and plain.dtype in _SHORTER:
                plain = plain.to(_SHORTER[plain.dtype])
                if not torch.equal(plain.to(tensor.dtype), tensor):
                    raise IntegerOverflow(place)
            arrays.append(share(plain))
    return arrays


def _in_rows(tensor: Tensor) -> Tensor:
    """The tensor with the one layout for which a function is compiled."""
    try:
        tensor = tensor.detach()
    except RuntimeError as error:
        raise NotImplementedError(
            "A layer cannot take the batched tensors of is_grads_batched=True or vectorize=True, which hide their "
            "memory. Leave that option out, or use torch.func.jacrev or torch.vmap."
        ) from error
    # PyTorch can keep a conjugation or a negation as a flag, which DLPack does not carry.
    tensor = tensor.resolve_conj().resolve_neg().contiguous()
    # An axis of length 1 may still have any stride, which JAX would take for another layout.
    return tensor.view(-1).view(tensor.shape)


def as_tensors(arrays: list[Array]) -> tuple[Tensor, ...]:
    """Tensors that take over the memory of a compiled function's outputs.

    XLA gives each output a buffer of its own, even one that repeats an input, a constant or another output. So a
    tensor may be changed in place.
    """
    return tuple(map(torch.from_dlpack, arrays))
