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

from jaxsqp.compiling import on_a_large_stack
from jaxsqp.execution.layout import solver_settings
from jaxsqp.execution.sharding.meshes import in_current_mesh, without_mesh
from jaxsqp.frontend.guards.rewrite import with_guards
from jaxsqp.frontend.modes import FORWARD, ONE_AT_A_TIME, REVERSE, attempt, directional, side_by_side
from jaxsqp.frontend.rewrites import has_default_precision, rewritten
from jaxsqp.frontend.trees import Shapes
from jaxsqp.jaxpr.edit import hoist
from jaxsqp.jaxpr.fingerprint import fingerprint
from jaxsqp.jaxpr.internals import named_axes
from jaxsqp.jaxpr.primitives import can_be_batched, has_both_modes, has_rule
from jaxsqp.jaxpr.types import is_traced
from jaxsqp.jaxpr.walk import calls_host, distinct_equations, within
from jaxsqp.jaxpr.work import work

# From this many variables, the zeros of a closed-over matrix count as part of the function; if it is half as long,
# at least so wide, and at most so full.
LEAST_MASKED, LEAST_SIDE, FULLEST_MASKED = 100, 10, 0.1

# JAX goes through a loop several times for each derivative and each `vmap`. From so many equations, the second
# derivatives of one take longer to trace and compile than all the rest of a solver.
LONG_LOOP = 200

_SECOND_MODES = (REVERSE, FORWARD), (FORWARD, FORWARD), (REVERSE, REVERSE)

_RAISED = "This was raised while jaxsqp traced"
_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class _Trial(NamedTuple):
    """What tracing a derivative showed. A rule can hold operations that the function itself does not."""

    is_allowed: bool
    calls_host: bool = False
    can_be_batched: bool = True


class Traced:
    """A function of (constants, *inputs), equal to another if both compute the same thing.

    Its closed-over arrays are inputs, so a fresh closure of the same code reuses the compiled solver. `masks` has an
    entry for each of them: where it is nonzero, if the patterns are to rely on that.

    Attributes:
        unguarded: the jaxpr before `guards/` changed it, and `holds_infinity` what those knew of each constant.
    """

    def __init__(self, name: str, jaxpr: Any, outputs: Any, masks: Sequence[np.ndarray | None]) -> None:
        self.name, self.jaxpr, self.n_constants, self.masks = name, jaxpr, len(masks), masks
        self.outputs = Shapes.of(outputs)
        self.unguarded, self.holds_infinity = jaxpr, [False] * len(masks)
        zeros = tuple(None if mask is None else np.packbits(mask).tobytes() for mask in masks)
        self._key = (fingerprint(jaxpr), name, self.outputs, zeros)
        self._hash = hash(self._key)
        self._trials: dict[tuple[str, ...], _Trial] = {}

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Traced) and self._key == other._key)

    @property
    def digested(self) -> tuple[Any, ...]:
        """What stands for it in a key of the disk cache: all that `==` compares, with the jaxpr for its fingerprint."""
        return self.jaxpr, self._key[1:]

    def __call__(self, constants: Sequence[Array], *inputs: Any) -> Any:
        outputs = core.jaxpr_as_fun(in_current_mesh(self.jaxpr))(*constants, *jax.tree.leaves(inputs))
        return jax.tree.unflatten(self.outputs.tree, outputs)

    def renamed(self, name: str) -> "Traced":
        return Traced(name, self.jaxpr, jax.tree.unflatten(self.outputs.tree, self.jaxpr.out_avals), self.masks)

    def derived(self, function: Callable[[Sequence[Array], Array, list[Array]], Any]) -> "Traced":
        """Another function of the same (constants, x, args), which calls this one, and closes over no floats."""

        def flat(*inputs: Array) -> Any:
            x, *args = inputs[self.n_constants :]
            return function(inputs[: self.n_constants], x, args)

        with solver_settings():
            jaxpr, outputs = jax.make_jaxpr(flat, return_shape=True)(*in_current_mesh(self.jaxpr).in_avals)
        return Traced(self.name, without_mesh(jaxpr), outputs, self.masks)

    def widened(self, n: int) -> "Traced":
        """The same function of an x of n entries, of which it reads the first."""

        def call(*inputs: Array) -> Any:
            x, *args = inputs[self.n_constants :]
            return self(inputs[: self.n_constants], x[: self.n], args)

        types = list(self.jaxpr.in_avals)
        types[self.n_constants] = types[self.n_constants].update(shape=(n,))
        return Traced(self.name, *jax.make_jaxpr(call, return_shape=True)(*types), self.masks)

    @property
    def n(self) -> int:
        """The size of x."""
        return self.jaxpr.in_avals[self.n_constants].size

    @functools.cached_property
    def is_plain(self) -> bool:
        """Whether it surely has every derivative in every mode, so that none needs a trial."""
        return all(map(has_both_modes, distinct_equations(self.jaxpr)))

    @functools.cached_property
    def entries(self) -> int:
        """About how many array entries one pass of a first derivative holds, or ONE_AT_A_TIME."""
        # A reverse pass is the transpose of a forward one, and holds the same kinds of operation.
        can_batch = self._can_batch((REVERSE,) if self.allows(REVERSE) else (FORWARD,))
        return work(self.jaxpr, repeats=False) if can_batch else ONE_AT_A_TIME

    @functools.cached_property
    def taped_entries(self) -> int:
        """The same for a second derivative, which also holds every iteration of a loop."""
        can_batch = not self.has_second_derivatives or self._can_batch(self.second_modes())
        return work(self.jaxpr) if can_batch and self.entries != ONE_AT_A_TIME else ONE_AT_A_TIME

    @functools.cached_property
    def reaches_host(self) -> bool:
        """Whether it, or the rule of a derivative of it, has an effect, calls Python, or holds a solve that may."""
        if calls_host(self.jaxpr):
            return True
        if not any(map(has_rule, distinct_equations(self.jaxpr))):
            return False
        highest = next((modes for modes in (*_SECOND_MODES, (REVERSE,), (FORWARD,)) if self.allows(*modes)), None)
        return highest is not None and self._trial(highest).calls_host

    @property
    def has_open_loop(self) -> bool:
        """Whether it holds a loop whose number of iterations is not known beforehand."""
        return any(equation.primitive.name == "while" for equation in distinct_equations(self.jaxpr))

    @property
    def has_long_open_loop(self) -> bool:
        """Whether it holds such a loop that JAX takes seconds to differentiate twice, as an adaptive ODE solver is."""
        loops = (equation for equation in distinct_equations(self.jaxpr) if equation.primitive.name == "while")
        return any(len(list(within(loop))) > LONG_LOOP for loop in loops)

    def allows(self, *modes: str) -> bool:
        """Whether JAX can apply these modes in turn, the innermost first, with respect to x."""
        return self._trial(modes).is_allowed

    def _trial(self, modes: tuple[str, ...]) -> _Trial:
        if self.is_plain:
            return _Trial(is_allowed=True)
        if modes not in self._trials:
            jaxpr = self._attempt(directional, modes)
            if isinstance(jaxpr, Exception):
                self._trials[modes] = _Trial(is_allowed=False)
            else:
                self._trials[modes] = _Trial(
                    True, calls_host(jaxpr), all(map(can_be_batched, distinct_equations(jaxpr)))
                )
        return self._trials[modes]

    def _can_batch(self, modes: tuple[str, ...]) -> bool:
        """Whether the passes of this derivative can run under `vmap`, if there is such a derivative."""
        return self._trial(modes).can_be_batched or not isinstance(self._attempt(side_by_side, modes), Exception)

    def _attempt(self, derivative: Callable[..., Any], modes: tuple[str, ...]) -> Any:
        """The jaxpr of `derivative(the sum of its outputs, modes)`, or the exception that JAX raises."""

        def trial(*inputs: Any) -> Any:
            before, x, after = inputs[: self.n_constants], inputs[self.n_constants], inputs[self.n_constants + 1 :]

            def total(point: Array) -> Array:
                outputs = core.jaxpr_as_fun(self.jaxpr)(*before, point, *after)
                return sum(jnp.sum(out) for out in outputs if out.dtype == point.dtype) + jnp.zeros((), point.dtype)

            return derivative(total, modes)(x)

        with solver_settings():  # JAX keeps the first trace of a custom rule, with its precision.
            return attempt(trial, *self.jaxpr.in_avals)

    def first_mode(self, prefer: str) -> str:
        for mode in (prefer, FORWARD, REVERSE):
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
            'and by the exact Hessian. To solve without them, use method=SQP(hessian="bfgs"), or for a large '
            'problem with few constraints, method=MatrixFree(hessian="lbfgs").'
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


@on_a_large_stack
def trace(name: str, function: Callable[..., Any], *inputs: Any) -> tuple[Traced, list[Array]]:
    """Trace `function` on these abstract inputs. Returns it, and the values it closes over."""
    jaxpr, outputs = _rewritten(name, function, inputs)
    if any(map(has_default_precision, distinct_equations(jaxpr))):
        # They are inside a high-level operation such as `custom_root`, which cannot be edited once it is traced.
        with jax.default_matmul_precision("highest"):
            jaxpr, outputs = _rewritten(name, function, inputs)
    jaxpr, constants = hoist(jaxpr, lambda value: is_traced(value) or jnp.issubdtype(value.dtype, jnp.inexact))
    is_large = jaxpr.in_avals[len(constants)].size >= LEAST_MASKED
    masks = [_mask_of(value) if is_large else None for value in constants]
    holds_infinity = [not is_traced(value) and bool(np.isinf(np.asarray(value)).any()) for value in constants]
    with jax.ensure_compile_time_eval():
        constants = [value if is_traced(value) else jax.device_put(value) for value in constants]
    return guarded(name, jaxpr, outputs, masks, holds_infinity), constants


def guarded(
    name: str, jaxpr: Any, outputs: Any, masks: Sequence[np.ndarray | None], holds_infinity: Sequence[bool]
) -> Traced:
    """The function with its guards. Both lists have an entry for each of the constants that come before x."""
    safe = with_guards(jaxpr, holds_infinity)
    function = Traced(name, without_mesh(safe), outputs, masks)
    function.unguarded = function.jaxpr if safe is jaxpr else without_mesh(jaxpr)
    function.holds_infinity = list(holds_infinity)
    return function


def _rewritten(name: str, function: Callable[..., Any], inputs: Sequence[Any]) -> tuple[Any, Any]:
    """The function's jaxpr, checked and with the changes of `rewrites.py`; and the types of its outputs."""
    try:
        jaxpr, outputs = jax.make_jaxpr(function, return_shape=True)(*inputs)
    except Exception as error:
        # The last line of a traceback is the one that is read, so ours goes after JAX's note on hidden frames.
        getattr(error, "__notes__", []).sort(key=lambda note: note.startswith(_RAISED))
        raise
    _check_effects(name, jaxpr)
    return rewritten(jaxpr), outputs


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
        indices = (e.outvars[0].aval for e in distinct_equations(jaxpr) if e.primitive.name == "axis_index")
        varying = {axis for aval in indices for axis in aval.manual_axis_type.varying}
        for axis in axes - (set(jax.sharding.get_abstract_mesh().axis_names) - varying):
            raise TypeError(
                f"{name} uses the named axis {axis!r}, through lax.axis_index or a collective such as lax.psum, "
                "but each batch element is solved alone. Compute that value before the solve and pass it in args."
            )
    if any(e.primitive.name == "check" and not e.params.get("debug") for e in distinct_equations(jaxpr)):
        raise TypeError(
            f"{name} calls checkify.check, which cannot run inside a solve. Check the inputs before the solve or "
            "the result after it. To reject a trial point, return NaN there."
        )
