"""A compiled JAX function of flat arrays, and the functions that PyTorch's transformations derive from it.

Nothing here needs PyTorch.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

# Places among a function's inputs or outputs.
Places = tuple[int, ...]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Linearisation:
    """A function's derivative at one point. It holds the solution and its KKT factors, so using it solves nothing.

    Attributes:
        apply: maps changes of the chosen inputs to changes of the outputs, with None for an output of integers.
        types: the shapes and dtypes of those inputs.
    """

    apply: Callable[..., list[Array | None]]
    types: tuple[jax.ShapeDtypeStruct, ...] = dataclasses.field(metadata={"static": True})

    def gradients(self, used: Places, cotangents: Sequence[Array]) -> list[Array]:
        """The gradients of the chosen inputs, from those of the outputs that a loss has used.

        The other outputs are left out. Cotangents of zero would cost time, and give NaN beside an infinite slope.
        """

        def of_used(*changes: Array) -> list[Array | None]:
            return pick(self.apply(*changes), used)

        # PyTorch's gradient of a complex number is the conjugate of JAX's.
        gradients = jax.linear_transpose(of_used, *self.types)([each.conj() for each in cotangents])
        return [each.conj() for each in gradients]


class Program:
    """`function(data, arrays)`, which returns a list of arrays, compiled under one setting of x64.

    `arrays` is a list, with one entry for each tensor. `data` is a pytree that PyTorch never sees.
    """

    def __init__(self, function: Callable[[Any, list[Array]], Any], x64: bool) -> None:
        self.x64, self._function, self._compiled = x64, function, jax.jit(function)
        self._derived: dict[tuple[Any, ...], Program] = {}

    def __call__(self, data: Any, arrays: list[Array]) -> Any:
        """It waits for the outputs, since the arrays share memory with tensors that their owner may then change."""
        with jax.enable_x64(self.x64):
            return jax.block_until_ready(self._compiled(data, arrays))

    def linearised(self, varied: Places) -> "Program":
        """It returns the outputs, and their `Linearisation` in these inputs."""
        return self._derive(("linearised", varied), lambda data, arrays: self._linearise(data, arrays, varied))

    def transposed(self, used: Places) -> "Program":
        """Its data is a `Linearisation`. It maps the cotangents of these outputs to gradients."""
        return self._derive(("transposed", used), lambda derivative, cotangents: derivative.gradients(used, cotangents))

    def reverse(self, varied: Places, used: Places) -> "Program":
        """The last two in one, so that the gradients depend on the inputs. It takes those, and then the cotangents."""

        def gradients(data: Any, arrays: list[Array]) -> list[Array]:
            inputs, cotangents = arrays[: -len(used)], arrays[-len(used) :]
            _, derivative = self._linearise(data, inputs, varied)
            return derivative.gradients(used, cotangents)

        return self._derive(("reverse", varied, used), gradients)

    def forward(self, varied: Places) -> "Program":
        """It takes the inputs, and then the tangents of these. It returns the tangents of the outputs of floats."""

        def tangents(data: Any, arrays: list[Array]) -> list[Array]:
            inputs, changes = arrays[: -len(varied)], arrays[-len(varied) :]
            _, derivative = self._linearise(data, inputs, varied)
            return [change for change in derivative.apply(*changes) if change is not None]

        return self._derive(("forward", varied), tangents)

    def mapped(self, axes: tuple[int | None, ...]) -> "Program":
        """The same for a batch, whose rows lie along these axes of the inputs and along the first of the outputs."""
        return self._derive(("mapped", axes), jax.vmap(self._function, (None, list(axes))))

    def _derive(self, key: tuple[Any, ...], function: Callable[[Any, list[Array]], Any]) -> "Program":
        if key not in self._derived:
            self._derived[key] = Program(function, self.x64)
        return self._derived[key]

    def _linearise(self, data: Any, inputs: list[Array], varied: Places) -> tuple[list[Array], Linearisation]:
        def of_varied(*values: Array) -> tuple[list[Array | None], list[Array]]:
            outputs = self._function(data, replaced(inputs, varied, values))
            return [each if jnp.issubdtype(each.dtype, jnp.inexact) else None for each in outputs], outputs

        point = pick(inputs, varied)
        _, apply, outputs = jax.linearize(of_varied, *point, has_aux=True)
        return outputs, Linearisation(apply, tuple(jax.ShapeDtypeStruct(each.shape, each.dtype) for each in point))


def places_of(flags: Sequence[Any]) -> Places:
    return tuple(place for place, flag in enumerate(flags) if flag)


def pick(items: Sequence[Any], places: Places) -> list[Any]:
    return [items[place] for place in places]


def replaced(items: Sequence[Any], places: Places, values: Sequence[Any]) -> list[Any]:
    """The items, with these values at these places."""
    new = dict(zip(places, values, strict=True))
    return [new.get(place, item) for place, item in enumerate(items)]
