"""The search for the stage values: Newton's method from the state itself, and if that fails, from a simulation.

The equations of a nonlinear plant have several roots, and a search that is free to roam finds some that have nothing
to do with the plant. So after a failure the plant is followed through the step in *parts*, each a Radau step short
enough for Newton's method. That gives a guess of every stage value, and the state that a root must end near.

Time runs from 0 to 1 over the step. With algebraic entries it starts at −1, and until 0 the plant stands still while
their residuals are taken to zero along a straight line, which is a homotopy from the guess to a consistent state.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp.arrays import choose
from jaxsqp.control.collocation.equations import Equations, nodes
from jaxsqp.control.collocation.newton import Root, Task, newton, zeros_like

# Newton's iterations for the whole step or the homotopy. After an overshoot of a quadratic, each only halves the error.
WHOLE_ITERATIONS = 25
# Those for a part, as many as the error needs to fall from a half to rounding. More would show that it is too long.
PART_ITERATIONS = 8
# A part is this much shorter after a failure, and this much longer after a success.
SHRINKING, GROWTH = 1 / 4, 3
# The runs of Newton's method in all. They are enough to shrink a part to 10⁻¹⁶ of the step and grow it back, twice.
MOST_RUNS = 120
# A true pole repels the plant, but that of sin(x)/x is only approached. After so many runs, parts may cross poles.
RUNS_AVOIDING_POLES = 40
# A root from the simulation's guess must end within this share of each entry's range from where the simulation does.
LARGEST_DISAGREEMENT = 0.5


class Stages(NamedTuple):
    """The stage values, which are all NaN after a failure, and the packed inverse of the equations' Jacobian there.

    Attributes:
        validity: 1 if the values have a derivative, and otherwise NaN.
    """

    values: Array
    inverse: Any
    validity: Array


class _Simulation(NamedTuple):
    """The `state` at a `time`, and the least and greatest value of each entry so far.

    Attributes:
        length: that of the next part.
        guess: the state at each stage's time that has been reached.
    """

    time: Array
    length: Array
    state: Array
    lowest: Array
    highest: Array
    guess: Array


class _Search(NamedTuple):
    simulation: _Simulation
    root: Root
    runs: Array
    is_over: Array


def find_stages(equations: Equations, start: Array, data: Sequence[Array]) -> Stages:
    dtype, has_algebraic = start.dtype, equations.is_algebraic.any()
    times = nodes(equations.stages).astype(dtype)
    stops = np.append(dtype.type(0), times)
    inconsistency = (
        jnp.where(equations.is_algebraic, equations.rate(data, start), 0) if has_algebraic else np.zeros((), dtype)
    )
    run = jax.jit(lambda data, task: newton(equations, data, task))

    def task_of(search: _Search) -> tuple[Task, Array, Array]:
        """The next run's task, whether that is the whole step, and if not, the time at which its part ends."""
        simulation = search.simulation
        is_whole = (search.runs == 0) | (simulation.time == 1)
        end = jnp.minimum(simulation.time + simulation.length, jnp.where(stops > simulation.time, stops, 1).min())
        iterations = jnp.where(is_whole | (end <= 0), WHOLE_ITERATIONS, PART_ITERATIONS)
        task = Task(
            start=jnp.where(is_whole, start, simulation.state),
            guess=jnp.where(is_whole, simulation.guess, simulation.state),
            share=jnp.where(is_whole, 1, jnp.where(end > 0, end - simulation.time, 0)),
            offset=jnp.where(is_whole, 0, jnp.maximum(-end, 0)) * inconsistency,
            avoids_poles=search.runs < RUNS_AVOIDING_POLES,
            # Under `vmap` this runs for a row that is over too, which must not hold up the others.
            most_iterations=jnp.where(search.is_over, 0, iterations),
        )
        return task, is_whole, end

    def advance(search: _Search) -> _Search:
        (task, is_whole, end), simulation = task_of(search), search.simulation
        root, is_first = run(data, task), search.runs == 0
        is_found = root.is_found & is_whole & (is_first | _agrees(root, simulation))
        shorter = simulation._replace(length=SHRINKING * (end - simulation.time))
        simulation = choose(root.is_found, _advanced(simulation, end, root.values[-1], times), shorter)
        is_hopeless = ~is_first & (is_whole | ~root.could_start | (search.runs + 1 == MOST_RUNS))
        return _Search(simulation, root._replace(is_found=is_found), search.runs + 1, is_found | is_hopeless)

    simulation = _Simulation(
        time=dtype.type(-1 if has_algebraic else 0),
        length=dtype.type(1),
        state=start,
        lowest=start,
        highest=start,
        guess=jnp.broadcast_to(start, (equations.stages, start.size)),
    )
    first = _Search(simulation, None, np.int32(0), np.False_)  # type: ignore[arg-type]
    first = first._replace(root=zeros_like(run.eval_shape(data, jax.eval_shape(task_of, first)[0])))
    root = lax.while_loop(lambda search: ~search.is_over, advance, first).root
    return Stages(
        values=jnp.where(root.is_found, root.values, np.nan),
        inverse=equations.matrix.packed_inverse(root.factors),
        validity=jnp.where(root.is_found & root.is_smooth, 1, dtype.type(np.nan)),
    )


def _advanced(simulation: _Simulation, end: Array, state: Array, times: np.ndarray) -> _Simulation:
    """The simulation after a part that has reached this state."""
    has_begun = end > 0
    return _Simulation(
        time=end,
        length=jnp.minimum(GROWTH * simulation.length, 1),
        state=state,
        lowest=jnp.where(has_begun, jnp.minimum(simulation.lowest, state), state),
        highest=jnp.where(has_begun, jnp.maximum(simulation.highest, state), state),
        guess=jnp.where(times[:, None] == end, state, simulation.guess),
    )


def _agrees(root: Root, simulation: _Simulation) -> Array:
    """Whether the root ends near the simulation. An entry that stays where it is differs only by rounding."""
    rounding = root.blur[-1] + np.sqrt(jnp.finfo(root.values.dtype).eps) * jnp.abs(simulation.state)
    allowed = LARGEST_DISAGREEMENT * (simulation.highest - simulation.lowest) + rounding
    return (jnp.abs(root.values[-1] - simulation.state) <= allowed).all()
