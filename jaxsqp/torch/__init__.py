"""A JAX function that holds a solve, as a differentiable PyTorch function.

It needs the extra `jaxsqp[torch]`.
"""

try:
    import torch as _torch  # noqa: F401
except ImportError as error:
    raise ImportError("jaxsqp.torch needs PyTorch. Install it with: pip install torch") from error

from jaxsqp.torch.interface import layer

__all__ = ["layer"]
