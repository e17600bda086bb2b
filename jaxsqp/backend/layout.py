"""How a solve, or a batch of them, is laid on a device.

A solve is staged as one primitive. `vmap` only notes its axes on that primitive, and the layout is
chosen when the program is lowered, once the platform and the whole batch are known. So a user's
plain `vmap` becomes a loop over rows inside one kernel on a CPU, and rows in lockstep on a GPU,
and only the layout that is used is ever traced.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import batching, mlir

from jaxsqp.backend import kernel, rewrite
from jaxsqp.backend.jaxprs import edit, hoist, is_traced

LAYOUTS = ("auto", "kernel", "lapack", "lockstep")

Flat = Callable[..., Sequence[Array]]


class Axis(NamedTuple):
    """One enclosing `vmap`: its size, and which inputs have it as their leading axis."""

    size: int
    mapped: tuple[bool, ...]


def lay_out(function: Callable[..., Any], layout: str) -> Callable[..., Any]:
    """`function`, which has no derivative of its own, run and batched in this layout."""

    def call(*args: Any) -> Any:
        with solver_settings():
            jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        jaxpr, constants = hoist(jaxpr, is_traced)
        outputs = solve_p.bind(*constants, *jax.tree.leaves(args), body=jaxpr, layout=layout, axes=())
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return call


@contextlib.contextmanager
def solver_settings() -> Iterator[None]:
    """Shield the solver's own arithmetic from the user's settings and from a GPU's short products."""
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
    ):
        yield


def _in_sequence(function: Flat, axes: tuple[Axis, ...]) -> Flat:
    """Rows one after another, so that each takes only the iterations and branches it needs."""
    if not axes:
        return function
    inner, mapped = _in_sequence(function, axes[1:]), axes[0].mapped

    def call(*args: Array) -> Sequence[Array]:
        def row(values: list[Any]) -> Sequence[Array]:
            return inner(*(value if has else arg for value, has, arg in zip(values, mapped, args, strict=True)))

        return lax.map(row, [arg if has else None for has, arg in zip(mapped, args, strict=True)])

    return call


def _in_lockstep(*args: Array, body: Any, layout: str, axes: tuple[Axis, ...]) -> Sequence[Array]:
    function = core.jaxpr_as_fun(body)
    for axis in reversed(axes):
        function = jax.vmap(function, tuple(0 if has else None for has in axis.mapped))
    return function(*args)


def _inline(equation: Any) -> Any:
    """Open up a solve inside another solve's functions, so that one kernel can hold both."""
    if equation.primitive is not solve_p:
        return equation
    inner = _in_sequence(core.jaxpr_as_fun(equation.params["body"]), equation.params["axes"])
    (call,) = jax.make_jaxpr(jax.jit(inner))(*(variable.aval for variable in equation.invars)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _on_cpu(*args: Array, body: Any, layout: str, axes: tuple[Axis, ...]) -> Sequence[Array]:
    if layout == "lockstep":
        return _in_lockstep(*args, body=body, layout=layout, axes=axes)
    if layout == "kernel" or (layout == "auto" and kernel.is_small(body)):
        with solver_settings():
            rewritten = rewrite.for_kernel(edit(body, _inline))
        if kernel.obstacle(rewritten) is None:
            return kernel.as_kernel(_in_sequence(core.jaxpr_as_fun(rewritten), axes))(*args)
    return _in_sequence(core.jaxpr_as_fun(body), axes)(*args)


def _output_types(*_: Any, body: Any, layout: str, axes: tuple[Axis, ...]) -> Any:
    sizes = tuple(axis.size for axis in axes)
    return [jax.core.ShapedArray(sizes + out.shape, out.dtype) for out in body.out_avals], body.effects


def _note_axis(args: Sequence[Array], dims: Sequence[int | None], *, axes: tuple[Axis, ...], **params: Any) -> Any:
    moved = [arg if dim is None else jnp.moveaxis(arg, dim, 0) for arg, dim in zip(args, dims, strict=True)]
    mapped = tuple(dim is not None for dim in dims)
    axis = Axis(moved[mapped.index(True)].shape[0], mapped)
    outputs = solve_p.bind(*moved, axes=(axis, *axes), **params)
    return outputs, [0] * len(outputs)


def _run_eagerly(*args: Array, **params: Any) -> Sequence[Array]:
    with jax.disable_jit(False):
        return _compiled(**params)(*args)


@functools.lru_cache(maxsize=16)
def _compiled(**params: Any) -> Flat:
    return jax.jit(functools.partial(solve_p.bind, **params))


solve_p = core.Primitive("jaxsqp_solve")
solve_p.multiple_results = True
solve_p.def_impl(_run_eagerly)
solve_p.def_effectful_abstract_eval(_output_types)
batching.primitive_batchers[solve_p] = _note_axis
mlir.register_lowering(solve_p, mlir.lower_fun(_in_lockstep))
mlir.register_lowering(solve_p, mlir.lower_fun(_on_cpu), platform="cpu")
