"""Following a plan's controls from a state, and running such code beside a solve."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jaxsqp.api.batch import batch
from jaxsqp.arrays import all_finite
from jaxsqp.control.bounds import within
from jaxsqp.control.per_step import at_row
from jaxsqp.control.plans import Plan, row
from jaxsqp.control.shooting import Shooting
from jaxsqp.control.stages import with_parameters
from jaxsqp.execution.layout import BRIEF_WORK, lay_out
from jaxsqp.frontend.trees import ravel
from jaxsqp.jaxpr.edit import hoist
from jaxsqp.jaxpr.types import is_traced, under_trace
from jaxsqp.solver.takeover import DEFAULT_MAX_ITER

# A step of RK4 adds to the state four times, and each of its substeps rounds again. This allows for sixteen substeps.
ROUNDINGS = 64


def simulate(shooting: Shooting, plan: Plan, first: Array, args: tuple[Any, ...]) -> tuple[Array, Array]:
    """The flat states that the plan's controls lead to, kept inside hard limits; and whether all were finite."""
    form = shooting.form

    def advance(flat: Array, of_step: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        k, lower, upper = of_step
        inputs = form.state.unravel(flat), row(plan["control"], k), *with_parameters(plan, at_row(args, k))
        following = ravel(shooting.stages.call("step", *inputs), flat.dtype)
        # The functions must not see NaN, which might keep a loop in them running.
        is_finite = all_finite(following)
        following = within(jnp.where(is_finite, following, flat), lower, upper)
        return following, (following, is_finite)

    lower, upper = shooting.hard_state_limits(args)
    states, are_finite = lax.scan(advance, first, (jnp.arange(form.horizon), lower[1:], upper[1:]))[1]
    return jnp.concatenate([first[None], states]), are_finite.all()


def without_derivative(
    function: Callable[..., Any], shooting: Shooting, layout: str, inputs: Any, args: tuple[Any, ...]
) -> Any:
    """`function(shooting, *inputs, args)`, in the layout of a solve. `inputs` are arrays, and `args` anything."""
    run = _Laid(function, shooting, layout)
    if under_trace():
        return run(inputs, args)
    # `batch` keeps its trace, even if args holds integers or objects that `jit` could not take.
    return row(batch(run, (0, None))(jax.tree.map(lambda leaf: leaf[None], inputs), args), 0)


@dataclasses.dataclass(frozen=True)
class _Laid:
    """`batch` finds its trace by this object, which is equal for equal problems."""

    function: Callable[..., Any]
    shooting: Shooting
    layout: str

    def __call__(self, inputs: Any, args: tuple[Any, ...]) -> Any:
        # Whatever the functions close over becomes an input too, so that its derivative can be stopped.
        trace = jax.make_jaxpr(lambda *given: self.function(self.shooting, *given, args), return_shape=True)
        jaxpr, shapes = trace(*inputs)
        jaxpr, constants = hoist(jaxpr, is_traced)
        values = lax.stop_gradient([*constants, *jax.tree.leaves(inputs)])
        # It does not iterate, so it ends as soon as a solve with a far smaller body.
        outputs = lay_out(core.jaxpr_as_fun(jaxpr), self.layout, brief_work=BRIEF_WORK * DEFAULT_MAX_ITER)(*values)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)
