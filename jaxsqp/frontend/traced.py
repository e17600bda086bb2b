"""One of the user's functions, traced once, with the modes in which JAX can differentiate it."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxsqp.derivatives.colouring import Coloured, full_patterns
from jaxsqp.derivatives.elements.derivatives import Elements, plan_elements
from jaxsqp.derivatives.elements.terms import NotSeparable
from jaxsqp.derivatives.modes import FORWARD, JACOBIAN, REVERSE, directional, refusal
from jaxsqp.derivatives.patterns import Patterns, degree, find_patterns
from jaxsqp.execution.layout import solver_settings
from jaxsqp.execution.sharding.meshes import in_current_mesh, without_mesh
from jaxsqp.expression.follow import graph_of
from jaxsqp.frontend.guards.rewrite import with_guards
from jaxsqp.frontend.sparse_products import with_plain_products
from jaxsqp.frontend.trees import Shapes
from jaxsqp.jaxpr.walk import (
    equations,
    fingerprint,
    hoist,
    is_traced,
    named_axes,
    with_clamped_gathers,
    with_full_precision,
    with_own_arrays,
)
from jaxsqp.jaxpr.work import work
from jaxsqp.linalg.sparse import TooDense

# With fewer variables, looking for zero derivatives costs more compile time than it saves.
LEAST_SPARSE = 24
# From this many variables, the zeros of a closed-over matrix count as part of the function; if it is half as long,
# at least so wide, and at most so full.
LEAST_MASKED, LEAST_SIDE, FULLEST_MASKED = 100, 10, 0.1
# A function's graph may have this many nodes and edges for each variable and output, and so many in all.
ROOM, MOST_ROOM = 4000, 2**25

# Only a function that holds one of these can lack a mode, so no other needs a trial.
_ONE_WAY = ("while", "custom_", "callback", "ffi", "jaxsqp")

_SECOND_MODES = (REVERSE, FORWARD), (FORWARD, FORWARD), (REVERSE, REVERSE)

_RAISED = "This was raised while jaxsqp traced"
_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class Masks(NamedTuple):
    jacobian: np.ndarray
    hessian: np.ndarray


class Traced:
    """A function of (constants, *inputs), equal to another if both compute the same thing.

    Its closed-over arrays are inputs, so a fresh closure of the same code reuses the compiled solver. `masks` has an
    entry for each of them: where it is nonzero, if the patterns are to rely on that.
    """

    def __init__(self, name: str, jaxpr: Any, outputs: Any, masks: Sequence[np.ndarray | None]) -> None:
        self.name, self.jaxpr, self.n_constants, self._masks = name, jaxpr, len(masks), masks
        self.outputs = Shapes.of(outputs)
        zeros = tuple(None if mask is None else np.packbits(mask).tobytes() for mask in masks)
        self._key = (name, self.outputs, fingerprint(jaxpr), zeros)
        self._hash = hash(self._key)
        self._allowed: dict[tuple[str, ...], bool] = {}

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Traced) and self._key == other._key)

    def __call__(self, constants: Sequence[Array], *inputs: Any) -> Any:
        outputs = core.jaxpr_as_fun(in_current_mesh(self.jaxpr))(*constants, *jax.tree.leaves(inputs))
        return jax.tree.unflatten(self.outputs.tree, outputs)

    @functools.cached_property
    def is_plain(self) -> bool:
        """Whether it surely has every derivative in every mode."""
        return not any(word in e.primitive.name for e in equations(self.jaxpr) for word in _ONE_WAY)

    @functools.cached_property
    def entries(self) -> int:
        """About how many array entries one pass of a first derivative holds."""
        return work(self.jaxpr, repeats=False)

    @functools.cached_property
    def taped_entries(self) -> int:
        """The same for a second derivative, which also holds every iteration of a loop."""
        return work(self.jaxpr)

    @property
    def reaches_host(self) -> bool:
        """Whether it has an effect, calls Python, or holds a solve that may."""
        names = (equation.primitive.name for equation in equations(self.jaxpr))
        return bool(self.jaxpr.effects) or any("callback" in name or name == "jaxsqp_deferred" for name in names)

    @property
    def has_open_loop(self) -> bool:
        """Whether it holds a loop whose number of iterations is not known beforehand."""
        return any(equation.primitive.name == "while" for equation in equations(self.jaxpr))

    @functools.cached_property
    def _analysis(self) -> tuple[Elements | Coloured | TooDense, int]:
        """Both findings at once, so that the graph, which may be large, is built once and not kept."""
        n, m, found = self.jaxpr.in_avals[self.n_constants].size, self.outputs.size, 3
        try:
            room = min(max(2**21, ROOM * (n + m)), MOST_ROOM)
            with solver_settings():
                graph, tape = graph_of(self.jaxpr, self.n_constants, room, self._masks)
            found = degree(graph)
            if n < LEAST_SPARSE:
                return self._coloured(full_patterns(m, n)), found
            with contextlib.suppress(NotSeparable):
                return plan_elements(graph, tape), found
            return self._coloured(find_patterns(graph)), found
        except TooDense as error:
            with contextlib.suppress(TooDense):
                return self._coloured(full_patterns(m, n)), found
            return TooDense(str(error), self.name), found

    def _coloured(self, patterns: Patterns) -> Coloured:
        return Coloured(patterns, [mode for mode in JACOBIAN if self.allows(mode)] or [self.first_mode(REVERSE)])

    @property
    def sparsity(self) -> Elements | Coloured:
        """The plan for its sparse derivatives in x. Raises `TooDense`, with its name."""
        if isinstance(plan := self._analysis[0], TooDense):
            raise TooDense(*plan.args)
        return plan

    @property
    def degree(self) -> int:
        """See `patterns.degree`."""
        return self._analysis[1]

    @functools.cached_property
    def patterns(self) -> Masks | None:
        """For a dense method: where its derivatives in x may be nonzero, or None if they count as dense."""
        if self.jaxpr.in_avals[self.n_constants].size < LEAST_SPARSE or isinstance(self._analysis[0], TooDense):
            return None
        if self.sparsity.patterns.hessian is None:
            return None
        jacobian, lower = (pattern.mask for pattern in self.sparsity.patterns)
        return Masks(jacobian, lower | lower.T)

    def allows(self, *modes: str) -> bool:
        """Whether JAX can apply these modes in turn, the innermost first, with respect to x."""
        if self.is_plain:
            return True

        def trial(*inputs: Any) -> Any:
            before, x, after = inputs[: self.n_constants], inputs[self.n_constants], inputs[self.n_constants + 1 :]

            def function(point: Array) -> Array:
                outputs = core.jaxpr_as_fun(self.jaxpr)(*before, point, *after)
                return sum(jnp.sum(out) for out in outputs if out.dtype == point.dtype) + jnp.zeros((), point.dtype)

            derivative: Callable[[Array], Array] = function
            for mode in modes:
                derivative = directional(derivative, mode)
            return derivative(x)

        if modes not in self._allowed:
            with solver_settings():  # JAX keeps the first trace of a custom rule, with its precision.
                self._allowed[modes] = refusal(trial, *self.jaxpr.in_avals) is None
        return self._allowed[modes]

    def first_mode(self, prefer: str) -> str:
        for mode in (prefer, *JACOBIAN):
            if self.allows(mode):
                return mode
        raise TypeError(
            f"JAX cannot differentiate {self.name} in either mode. Give its callbacks or custom operations "
            "a jax.custom_jvp, or use jaxsqp.scipy.minimize, which can take finite differences."
        )

    @property
    def has_second_derivatives(self) -> bool:
        return any(self.allows(*modes) for modes in _SECOND_MODES)

    def second_modes(self) -> tuple[str, str]:
        for modes in _SECOND_MODES:
            if self.allows(*modes):
                return modes
        raise TypeError(
            f"JAX cannot take second derivatives of {self.name}. They are needed to differentiate a solution, "
            'and by the exact Hessian. To solve without them, use method=SQP(hessian="bfgs").'
        )


@contextlib.contextmanager
def explaining(name: str, call: str) -> Iterator[None]:
    """Say which of the user's functions raised while it was traced, and how it was called."""
    try:
        yield
    except _UNTRACEABLE as error:
        printing = "To print, use jax.debug.print or verbose=True. " if name == "callback" else ""
        raise TypeError(
            f"JAX cannot trace {name}: it needs the concrete value of an argument ({type(error).__name__}). "
            f"{printing}Use jax.numpy in place of numpy and math, and jnp.where or lax.cond in place of `if`; "
            "or use jaxsqp.scipy.minimize, which takes any Python function."
        ) from error
    except Exception as error:
        error.add_note(f"{_RAISED} {name}. It calls {call}.")
        raise


def trace(name: str, function: Callable[..., Any], *inputs: Any) -> tuple[Traced, list[Array]]:
    """Trace `function` on these abstract inputs. Returns it, and the values it closes over."""
    try:
        jaxpr, outputs = jax.make_jaxpr(function, return_shape=True)(*inputs)
    except Exception as error:
        # The last line of a traceback is the one that is read, so ours goes after JAX's note on hidden frames.
        getattr(error, "__notes__", []).sort(key=lambda note: note.startswith(_RAISED))
        raise
    _check_effects(name, jaxpr)
    for rewrite in with_own_arrays, with_full_precision, with_clamped_gathers, with_plain_products, with_guards:
        jaxpr = rewrite(jaxpr)
    jaxpr, constants = hoist(jaxpr, lambda value: is_traced(value) or jnp.issubdtype(value.dtype, jnp.inexact))
    is_large = jaxpr.in_avals[len(constants)].size >= LEAST_MASKED
    masks = [_mask_of(value) if is_large else None for value in constants]
    with jax.ensure_compile_time_eval():
        constants = [value if is_traced(value) else jnp.asarray(value) for value in constants]
    return Traced(name, without_mesh(jaxpr), outputs, masks), constants


def _mask_of(value: Any) -> np.ndarray | None:
    """Where a known matrix is nonzero, if it is large and mostly empty. Other zeros are too likely to be accidents."""
    if is_traced(value) or value.ndim != 2 or max(value.shape) < LEAST_MASKED // 2 or min(value.shape) < LEAST_SIDE:
        return None
    mask = np.asarray(value) != 0
    return mask if np.count_nonzero(mask) <= FULLEST_MASKED * mask.size else None


def _check_effects(name: str, jaxpr: Any) -> None:
    """Refuse what an enclosing `vmap` or `checkify` would have to rewrite, since neither can look inside a solve."""
    if axes := named_axes(jaxpr):
        # A solve hides its inputs from shard_map's check of what varies, so nothing inside it may vary either.
        indices = (e.outvars[0].aval for e in equations(jaxpr) if e.primitive.name == "axis_index")
        varying = {axis for aval in indices for axis in aval.manual_axis_type.varying}
        for axis in axes - (set(jax.sharding.get_abstract_mesh().axis_names) - varying):
            raise TypeError(
                f"{name} uses the named axis {axis!r}, through lax.axis_index or a collective such as lax.psum, "
                "but each batch element is solved alone. Compute that value before the solve and pass it in args."
            )
    if any(e.primitive.name == "check" and not e.params.get("debug") for e in equations(jaxpr)):
        raise TypeError(
            f"{name} calls checkify.check, which cannot run inside a solve. Check the inputs before the solve or "
            "the result after it. To reject a trial point, return NaN there."
        )
