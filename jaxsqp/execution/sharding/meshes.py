"""A solve inside a program that runs on several devices.

JAX's types then say how each array is sharded, or over which axes of a `shard_map` it varies. A solve
is traced without any of that, and its outputs are given their types afterwards.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec

from jaxsqp.jaxpr import internals
from jaxsqp.jaxpr.axes import Axis
from jaxsqp.jaxpr.edit import map_parameter
from jaxsqp.jaxpr.primitives import COLLECTIVES
from jaxsqp.jaxpr.types import is_traced
from jaxsqp.jaxpr.walk import JAXPRS, equations, opened

_NO_MESH = AbstractMesh((), ())


def no_mesh() -> contextlib.AbstractContextManager[Any]:
    return jax.sharding.use_abstract_mesh(_NO_MESH)


def plain(aval: Any) -> Any:
    """The type without its mesh."""
    return jax.core.ShapedArray(aval.shape, aval.dtype, aval.weak_type)


def has_mesh(jaxpr: Any) -> bool:
    """Whether any value in it is typed with a mesh."""
    inside = (atom for equation in equations(jaxpr) for atom in (*equation.invars, *equation.outvars))
    return any(_is_meshed(atom.aval) for atom in (*opened(jaxpr).invars, *inside))


def _is_meshed(aval: Any) -> bool:
    return hasattr(aval, "sharding") and not aval.sharding.mesh.empty


def _plain_value(value: Any) -> Any:
    aval = jax.typeof(value)
    can_copy = isinstance(aval.dtype, np.dtype) and not is_traced(value)
    return np.array(value) if _is_meshed(aval) and can_copy else value


def without_mesh(jaxpr: Any) -> Any:
    """The jaxpr as it would have been traced on one device, so that it can be cached and used anywhere."""
    return _moved(jaxpr, jax.sharding.get_abstract_mesh(), _NO_MESH) if has_mesh(jaxpr) else jaxpr


def in_current_mesh(jaxpr: Any) -> Any:
    """A jaxpr without a mesh, fit to run here. `vmap` over an explicitly sharded axis needs one in every type."""
    mesh = jax.sharding.get_abstract_mesh()
    return _moved(jaxpr, _NO_MESH, mesh) if mesh.explicit_axes else jaxpr


def _moved(jaxpr: Any, old: AbstractMesh, new: AbstractMesh) -> Any:
    if any(equation.primitive.name in COLLECTIVES for equation in equations(jaxpr)):  # It needs its own mesh.
        return jaxpr
    with no_mesh(), jax.sharding.use_abstract_mesh(new):
        (identity,) = jax.make_jaxpr(lambda x: core.primitives.copy_p.bind(x))(0.0).eqns
    return _restated(jaxpr, identity, old, new)


def _restated(jaxpr: Any, identity: Any, old: AbstractMesh, new: AbstractMesh) -> Any:
    """A copy in which nothing is sharded or varies. `identity` is an equation that was traced in the new mesh."""
    whole = NamedSharding(new, PartitionSpec())

    def typed(atom: Any) -> Any:
        return plain(atom.aval).update(sharding=whole)

    renamed = functools.cache(lambda variable: type(variable)(typed(variable)))

    def atoms(given: Sequence[Any]) -> list[Any]:
        return [core.Literal(_plain_value(a.val), typed(a)) if type(a) is core.Literal else renamed(a) for a in given]

    def rule(trace: Callable[..., Any], *zeros: bool) -> tuple[Any, ...]:
        """A custom derivative is traced on demand, with the types of its first call."""
        with no_mesh(), jax.sharding.use_abstract_mesh(old):
            traced, constants, *rest = trace(*zeros)
        return _restated(traced, identity, old, new), list(map(_plain_value, constants)), *rest

    def parameter(name: str, value: Any) -> Any:
        if (changed := internals.with_changed_rule(name, value, rule)) is not None:
            return changed
        return map_parameter(item, value)

    def item(value: Any) -> Any:
        if isinstance(value, JAXPRS):
            return _restated(value, identity, old, new)
        return None if isinstance(value, NamedSharding) else value

    def restate(equation: Any) -> Any:
        kept = identity if equation.primitive.name == "pvary" else equation
        params = {name: parameter(name, value) for name, value in kept.params.items()}
        variables = {"invars": atoms(equation.invars), "outvars": atoms(equation.outvars)}
        return kept.replace(**variables, params=params, **internals.context_field(identity))

    inner = opened(jaxpr)
    variables = {name: atoms(getattr(inner, name)) for name in ("constvars", "invars", "outvars")}
    copy = inner.replace(**variables, eqns=list(map(restate, inner.eqns)))
    constants = list(map(_plain_value, getattr(jaxpr, "consts", ())))
    return core.ClosedJaxpr(copy, constants) if hasattr(jaxpr, "consts") else copy


def unvarying(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, hidden from the check of what varies inside a `shard_map`.

    It has no collective, so its outputs simply vary wherever any input does. Were the check to look
    inside, every constant that starts a loop would need a cast.
    """

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        axes = frozenset().union(*map(_varying, jax.tree.leaves(args)))
        if not axes:
            with _mesh_of(args):
                return function(*args)

        def hide(arg: Array) -> Array:
            # The cast's transpose sums the gradient of an input that all devices share.
            missing = tuple(axes - _varying(arg))
            return retype_p.bind(lax.pcast(arg, missing, to="varying") if missing else arg, varying=frozenset())

        return jax.tree.map(lambda out: retype_p.bind(out, varying=axes), function(*jax.tree.map(hide, args)))

    return call


def _mesh_of(args: Any) -> contextlib.AbstractContextManager[Any]:
    """Put the inputs' mesh in force for `in_current_mesh`, since the user need not have set it."""
    meshes = [jax.typeof(arg).sharding.mesh for arg in jax.tree.leaves(args)]
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    return contextlib.nullcontext() if mesh is None else jax.sharding.use_abstract_mesh(mesh)


def _varying(value: Any) -> frozenset[Any]:
    return jax.typeof(value).manual_axis_type.varying


def _retyped(aval: Any, *, varying: frozenset[Any]) -> Any:
    sharding = aval.sharding.update(mesh=jax.sharding.get_abstract_mesh())
    return aval.update(sharding=sharding, manual_axis_type=aval.manual_axis_type.update(varying=varying))


retype_p = core.Primitive("jaxsqp_retype")
retype_p.def_impl(lambda value, varying: value)
retype_p.def_abstract_eval(_retyped)
ad.deflinear2(retype_p, lambda out, value, varying: [retype_p.bind(out, varying=value.aval.manual_axis_type.varying)])
batching.defvectorized(retype_p)
mlir.register_lowering(retype_p, lambda _, value, varying: [value])


def output_type(out: Any, inputs: Sequence[Any], axes: Sequence[Axis]) -> Any:
    """The type of a batch of `out`: sharded as the inputs' rows are."""
    aval = jax.core.ShapedArray(tuple(axis.size for axis in axes) + out.shape, out.dtype)
    mesh = next((each.sharding.mesh for each in inputs if not each.sharding.mesh.empty), None)
    if mesh is None:
        return aval
    specs, spec = [iter(each.sharding.spec) for each in inputs], []
    for axis in axes:
        names = [next(each, None) for each, has in zip(specs, axis.mapped, strict=True) if has]
        spec.append(next(filter(None, names), None))
    return aval.update(sharding=NamedSharding(mesh, PartitionSpec(*spec, *[None] * out.ndim)))


def spread(
    function: Callable[..., Sequence[Array]], args: Sequence[Array], axes: tuple[Axis, ...], devices: int
) -> Sequence[Array]:
    """`function(*args, axes=...)` with each device solving its share of the outermost axis by itself.

    Left alone, the compiler would give every device every row, or put collectives inside the loops.
    """
    rows, whole = PartitionSpec("rows"), PartitionSpec()
    mesh = AbstractMesh((devices,), ("rows",), (AxisType.Auto,))
    if not axes:
        return jax.shard_map(
            functools.partial(function, axes=()), mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False
        )(*args)
    (size, mapped), share = axes[0], -(-axes[0].size // devices)
    if size % devices:
        padded = jnp.arange(share * devices) % size
        args = [arg[padded] if has else arg for arg, has in zip(args, mapped, strict=True)]
    local = functools.partial(function, axes=(Axis(share, mapped), *axes[1:]))
    specs = tuple(rows if has else whole for has in mapped)
    return [
        out[:size] for out in jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=rows, check_vma=False)(*args)
    ]
