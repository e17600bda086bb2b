"""A `Program` as a node of PyTorch's graph.

The forward pass keeps its linearisation, from which an ordinary backward pass finds the gradients with no solve.
Every derivative is itself a node of this kind, so derivatives and `torch.func` nest to any depth. A node that has no
linearisation computes its own from the saved inputs, which repeats the solve.
"""

import dataclasses
import weakref
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from jaxsqp.torch.programs import Linearisation, Places, Program, pick, places_of, replaced
from jaxsqp.torch.tensors import as_arrays, as_tensors, is_differentiable


@dataclasses.dataclass(eq=False)
class _Call:
    """What a node runs.

    Attributes:
        varied: the inputs in which the forward pass is linearised, if any.
        derivative: that linearisation, once the pass has run.
        shortcut: a cheaper call with the same outputs, and the place at which its tensors begin among those of this.
    """

    program: Program
    data: Any
    varied: Places = ()
    derivative: Linearisation | None = None
    shortcut: tuple["_Call", int] | None = None
    is_derivative: bool = True

    def run(self, tensors: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        if self.shortcut is not None:
            call, first = self.shortcut
            self.shortcut = None  # The node outlives this pass, and must not keep another node's linearisation.
            return call.run(tensors[first:])
        arrays = as_arrays(tensors, self.program.x64)
        if not self.varied:
            return as_tensors(self.program(self.data, arrays))
        outputs, self.derivative = self.program.linearised(self.varied)(self.data, arrays)
        return as_tensors(outputs)


def apply(program: Program, data: Any, tensors: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """The program's outputs, as tensors that remember how they were made."""
    varied = places_of([tensor.requires_grad for tensor in tensors]) if torch.is_grad_enabled() else ()
    return _Node.apply(_Call(program, data, varied, is_derivative=False), *tensors)


class _Node(torch.autograd.Function):
    """Its inputs are a `_Call`, and then the tensors."""

    @staticmethod
    def forward(call: _Call, *tensors: Tensor) -> tuple[Tensor, ...]:
        return call.run(tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], outputs: tuple[Tensor, ...]) -> None:
        call, *tensors = inputs
        ctx.program, ctx.data = call.program, call.data
        ctx.differentiable = [is_differentiable(output) for output in outputs]
        ctx.mark_non_differentiable(*(output for output in outputs if not is_differentiable(output)))
        ctx.set_materialize_grads(False)
        # PyTorch frees saved tensors after a backward pass, and under a checkpoint, but keeps `ctx` as long as the loss
        # lives. So an empty saved tensor owns the linearisation.
        owner: Any = torch.empty(0)
        owner.call, ctx.call = call, weakref.ref(call)
        ctx.save_for_backward(*tensors, owner)
        ctx.save_for_forward(*tensors)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        varied = places_of(ctx.needs_input_grad[1:])
        used = places_of([each is not None and flag for each, flag in zip(cotangents, ctx.differentiable, strict=True)])
        nothing = [None] * len(ctx.needs_input_grad[1:])
        if not (varied and used):
            return None, *nothing
        return None, *replaced(nothing, varied, _gradients(ctx, varied, used, pick(cotangents, used)))

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        # The inputs have tangents, so a later backward pass must be a function of the inputs.
        ctx.call().derivative = None
        inputs, nothing = ctx.saved_tensors, [None] * len(ctx.differentiable)
        varied = places_of([t is not None and is_differentiable(x) for t, x in zip(tangents, inputs, strict=True)])
        if not (varied and any(ctx.differentiable)):
            return tuple(nothing)
        changes = _Node.apply(_Call(ctx.program.forward(varied), ctx.data), *inputs, *pick(tangents, varied))
        return tuple(replaced(nothing, places_of(ctx.differentiable), changes))

    @staticmethod
    def vmap(_: Any, axes: tuple[int | None, ...], call: _Call, *tensors: Tensor) -> tuple[Any, tuple[int, ...]]:
        program = call.program.mapped(axes[1:])
        if call.is_derivative:  # Few derivatives are differentiated again, so none is linearised in advance.
            outputs = _Node.apply(_Call(program, call.data), *tensors)
        else:
            outputs = apply(program, call.data, tensors)
        return outputs, (0,) * len(outputs)


def _gradients(ctx: Any, varied: Places, used: Places, cotangents: list[Tensor]) -> tuple[Tensor, ...]:
    """Those of the varied inputs, from the cotangents of the used outputs."""
    call, linear = ctx.call(), None
    if call is not None and call.derivative is not None and call.varied == varied:
        linear = _Call(ctx.program.transposed(used), call.derivative)
        if not torch.is_grad_enabled():
            # The inputs are not read, so it does no harm if they have since been changed in place.
            return _Node.apply(linear, *cotangents)
    *inputs, _ = ctx.saved_tensors
    shortcut = None if linear is None else (linear, len(inputs))
    return _Node.apply(_Call(ctx.program.reverse(varied, used), ctx.data, shortcut=shortcut), *inputs, *cotangents)
