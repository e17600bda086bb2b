"""How a solve, or a batch of them, is laid on a device.

A solve is staged as one primitive. `vmap` only notes its axes on that primitive, and the layout is
chosen when the program is lowered, once the platform and the whole batch are known. So a user's
plain `vmap` becomes one native function on a CPU, and rows in lockstep on a GPU, and
only the layout that is used is ever traced.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import batching, mlir

from jaxsqp import compiler, compiling
from jaxsqp.execution import readings
from jaxsqp.execution.body import Body, Release, Retracing, body_of, has_mesh, large_algebra, staging
from jaxsqp.execution.body import solver_settings as solver_settings
from jaxsqp.execution.lockstep import machine as lockstep
from jaxsqp.execution.sharding import meshes
from jaxsqp.jaxpr import internals
from jaxsqp.jaxpr.axes import Axis
from jaxsqp.jaxpr.deferred import expanded
from jaxsqp.jaxpr.edit import edit, hoist
from jaxsqp.jaxpr.fingerprint import fingerprint
from jaxsqp.jaxpr.lazy import traced
from jaxsqp.jaxpr.types import is_traced
from jaxsqp.jaxpr.work import work

# "lapack" is an older name for "xla".
LAYOUTS = ("auto", "kernel", "xla", "lockstep", "lapack")

# A solve with less work than this runs on the calling thread: that is quicker, and it soon returns to Python.
BRIEF_WORK = 2**21

Flat = Callable[..., Sequence[Array]]


def lay_out(
    function: Callable[..., Any],
    layout: str,
    *,
    bounded: bool = True,
    brief_work: int = BRIEF_WORK,
    asks_for_cores: bool = False,
    release: Release = None,
) -> Callable[..., Any]:
    """`function`, which has no derivative of its own, run and batched in this layout.

    It is `bounded` if its loops are known to take a modest number of iterations, and it then runs on the calling thread
    up to `brief_work`. `body_of` says which functions are cached.
    One that `asks_for_cores`, as in `jaxpr/cores.py`, is traced again to run in lockstep.
    """

    def call(*args: Any) -> Any:
        types = jax.tree.map(lambda arg: meshes.plain(jax.typeof(arg)), args)
        body, structure = body_of(function, types, release)
        body, constants = (body, []) if isinstance(body, Body) else hoist(body, is_traced)
        params = {"body": body, "layout": layout, "bounded": bounded, "axes": (), "lanes": None}
        params["brief_work"] = brief_work
        params["retracing"] = Retracing.of(function, types) if asks_for_cores and not constants else None
        outputs = solve_p.bind(*constants, *jax.tree.leaves(args), **params)
        return jax.tree.unflatten(structure, outputs)

    return call


def is_lockstep(equation: Any, platform: str) -> bool:
    """Whether this equation is a solve whose rows would run in lockstep."""
    return equation.primitive is solve_p and (platform != "cpu" or equation.params["layout"] == "lockstep")


def with_lanes(jaxpr: Any, lanes: int) -> Any:
    """The jaxpr with each solve held to so many lanes in lockstep, so that waiting rows replace finished ones.

    Editing a finished trace reaches solves that `jit` has cached, which a setting would not.
    """
    return edit(jaxpr, lambda e: e.replace(params={**e.params, "lanes": lanes}) if e.primitive is solve_p else e)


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


def _tries_native(body: Any, layout: str) -> bool:
    return layout == "kernel" or (layout == "auto" and large_algebra(body) is None)


def path_of(body: Any, layout: str, platform: str) -> tuple[str, str]:
    """The layout that this solve would get on one device, and why. It compiles nothing."""
    if platform != "cpu":
        return "lockstep", f"The platform is {platform}, where XLA runs the rows of a batch side by side."
    if layout not in ("auto", "kernel"):
        return layout.replace("lapack", "xla"), f'You asked for layout="{layout}".'
    if not _tries_native(body, layout):
        return "xla", f"XLA's libraries are faster for {large_algebra(body)}."
    try:
        with staging():
            return "kernel", compiler.describe(traced(body))
    except compiler.Unsupported as obstacle:
        return "xla", f"Native code cannot be made because of {obstacle}."


def _on_device(
    *args: Array, body: Any, layout: str, bounded: bool, brief_work: int, axes: tuple[Axis, ...], lanes: int | None
) -> Sequence[Array]:
    if any(axis.size == 0 for axis in axes):
        return [jnp.zeros(tuple(axis.size for axis in axes) + out.shape, out.dtype) for out in body.out_avals]
    if layout == "lockstep" and axes:
        return lockstep.run(expanded(traced(body)), args, axes, lanes)[0]
    if _tries_native(body, layout):
        with contextlib.suppress(compiler.Unsupported):
            brief = bounded and work(body) * math.prod(axis.size for axis in axes) <= brief_work
            kernel = compiler.kernel(body, axes)
            if kernel.is_large and isinstance(body, Body):
                body.forget()
            return kernel(*args, brief=brief)
    return _in_sequence(core.jaxpr_as_fun(traced(body)), axes)(*args)


@compiling.stage("lowering the solver", precedes_xla=True)
def _lower(
    context: Any,
    *args: Any,
    on_cpu: bool,
    body: Any,
    retracing: Retracing | None,
    layout: str,
    axes: tuple[Axis, ...],
    **params: Any,
) -> Any:
    if retracing is not None and (layout == "lockstep" or not on_cpu):
        body = retracing.body()
    destination = internals.destination(context)
    devices = destination.devices
    spreads = (
        devices > 1
        and not (destination.has_manual_axes or has_mesh(body))
        # Padding or copies of a row would repeat its effects, and one large solve may want its data left sharded.
        and not body.effects
        and (all(axis.size for axis in axes) if axes else not large_algebra(body))
    )
    # Native code suits this machine alone, and cannot hold the collectives that XLA might add between devices.
    if not on_cpu:
        layout = "lockstep"
    elif layout != "lockstep" and (destination.is_portable or (devices > 1 and not spreads)):
        layout = "xla"
    if spreads or destination.has_manual_axes:
        body = readings.in_step(body, is_replicated=spreads and not axes)
    function = functools.partial(_on_device, body=body, layout=layout, **params)

    def call(*arrays: Array) -> Sequence[Array]:
        return meshes.spread(function, arrays, axes, devices) if spreads else function(*arrays, axes=axes)

    with staging():
        return internals.lower_function(context, call, args, list(map(meshes.plain, context.avals_in)))


def _output_types(*inputs: Any, body: Any, axes: tuple[Axis, ...], **_: Any) -> Any:
    return [meshes.output_type(out, inputs, axes) for out in body.out_avals], body.effects


def _note_axis(args: Sequence[Array], dims: Sequence[int | None], *, axes: tuple[Axis, ...], **params: Any) -> Any:
    moved = [arg if dim is None else jnp.moveaxis(arg, dim, 0) for arg, dim in zip(args, dims, strict=True)]
    mapped = tuple(dim is not None for dim in dims)
    axis = Axis(moved[mapped.index(True)].shape[0], mapped)
    outputs = solve_p.bind(*moved, axes=(axis, *axes), **params)
    return outputs, [0] * len(outputs)


@dataclasses.dataclass(frozen=True)
class _Compared:
    """Under `disable_jit` every call traces anew. Comparing the traces saves compiling each of them."""

    key: Hashable
    jaxpr: Any = dataclasses.field(compare=False)


def _run_eagerly(*args: Array, body: Any, **params: Any) -> Sequence[Array]:
    with jax.disable_jit(False):
        key = body if isinstance(body, Body) else fingerprint(body)
        return _compiled(_Compared(key, body), **params)(*args)


@functools.lru_cache(maxsize=16)
def _compiled(body: _Compared, **params: Any) -> Flat:
    return jax.jit(functools.partial(solve_p.bind, body=body.jaxpr, **params))


solve_p = core.Primitive("jaxsqp_solve")
solve_p.multiple_results = True
internals.keep_whole(solve_p)
solve_p.def_impl(_run_eagerly)
solve_p.def_effectful_abstract_eval(_output_types)
batching.primitive_batchers[solve_p] = _note_axis
mlir.register_lowering(solve_p, functools.partial(_lower, on_cpu=False))
mlir.register_lowering(solve_p, functools.partial(_lower, on_cpu=True), platform="cpu")
