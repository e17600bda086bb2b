"""Trajectory problems by multiple shooting, written as a user would write them, with no hint of their stages."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

GRAVITY = 9.81


class Plant(NamedTuple):
    """A model over `steps` intervals of `dt`. Its functions take the state and the control as lists of scalars.

    Attributes:
        rate: (state, control, m) -> the state's derivative in time, where the module `m` has `sin` and `cos`.
        state_limit: no state after the first may be larger in magnitude.
        rest: the control of the first guess.
        draw: (generator, count) -> initial states.
        clear: the values that must stay at most zero, at every state after the first.
    """

    steps: int
    dt: float
    rate: Callable
    running: Callable
    final: Callable
    state_limit: Sequence[float]
    control_bounds: tuple[Any, Any]
    rest: Sequence[float]
    draw: Callable
    clear: Callable | None = None

    def advance(self, x: list[Any], u: list[Any], m: Any = jnp) -> list[Any]:
        """One step of the classical Runge-Kutta method."""

        def ahead(slopes: list[Any], share: float) -> list[Any]:
            return [entry + share * self.dt * slope for entry, slope in zip(x, slopes, strict=True)]

        stages = [self.rate(x, u, m)]
        for share in (0.5, 0.5, 1.0):
            stages.append(self.rate(ahead(stages[-1], share), u, m))
        return ahead([a + 2 * b + 2 * c + d for a, b, c, d in zip(*stages, strict=True)], 1 / 6)


def squares(values: Any, weights: Sequence[float]) -> Any:
    return sum(weight * value**2 for value, weight in zip(values, weights, strict=True))


def unicycle(steps: int = 100) -> Plant:
    """To the origin past a disc, in three seconds."""
    dt = 3 / steps
    return Plant(
        steps,
        dt,
        rate=lambda x, u, m: [u[0] * m.cos(x[2]), u[0] * m.sin(x[2]), u[1]],
        running=lambda x, u: dt * (squares(x, [1, 1, 0.1]) + squares(u, [0.1, 0.1])),
        final=lambda x: squares(x, [1, 1, 0.1]),
        state_limit=[np.inf] * 3,
        control_bounds=(np.array([-1.0, -1.5]), np.array([1.0, 1.5])),
        rest=[0.0, 0.0],
        draw=lambda generator, count: generator.uniform([-2.5, -1.0, -0.5], [-1.7, 1.0, 0.5], (count, 3)),
        clear=lambda x: [0.16 - (x[0] + 1) ** 2 - (x[1] - 0.1) ** 2],
    )


def cartpole(steps: int = 100) -> Plant:
    """A pole swung up from hanging, on a short track. The angle is zero upright."""
    dt = 2.5 / steps

    def rate(x: list[Any], u: list[Any], m: Any) -> list[Any]:
        sine, cosine = m.sin(x[1]), m.cos(x[1])
        push = (u[0] + 0.15 * sine * x[3] ** 2 - 0.3 * GRAVITY * sine * cosine) / (1 + 0.3 * sine**2)
        return [x[2], x[3], push, (GRAVITY * sine - cosine * push) / 0.5]

    return Plant(
        steps,
        dt,
        rate,
        running=lambda x, u: dt * (squares(x, [1, 2, 0.1, 0.05]) + 0.02 * u[0] ** 2),
        final=lambda x: squares(x, [20, 50, 5, 5]),
        state_limit=[0.8, np.inf, np.inf, np.inf],
        control_bounds=(-15.0, 15.0),
        rest=[0.0],
        draw=lambda generator, count: generator.uniform([-0.3, 2.9, -0.3, -0.3], [0.3, 3.3, 0.3, 0.3], (count, 4)),
    )


def quadrotor(steps: int = 50) -> Plant:
    """Twelve states and four rotors, flown to the origin between two pillars."""
    dt, hover, weights = 2.5 / steps, GRAVITY / 4, [4, 4, 8, 1, 1, 1, 0.5, 0.5, 0.5, 0.1, 0.1, 0.1]

    def rate(x: list[Any], u: list[Any], m: Any) -> list[Any]:
        (sr, sp, sy), (cr, cp, cy) = map(m.sin, x[3:6]), map(m.cos, x[3:6])  # Of roll, pitch and yaw.
        (p, q, r), lift = x[9:], sum(u)
        turn = q * sr + r * cr
        angles = [p + turn * sp / cp, q * cr - r * sr, turn / cp]
        forces = [lift * (cy * sp * cr + sy * sr), lift * (sy * sp * cr - cy * sr), lift * cp * cr - GRAVITY]
        torques = [20 * (u[1] - u[3]) - q * r, 20 * (u[2] - u[0]) + p * r, u[0] - u[1] + u[2] - u[3]]
        return [*x[6:9], *angles, *forces, *torques]

    def draw(generator: np.random.Generator, count: int) -> np.ndarray:
        return np.hstack([generator.uniform([-3.5, -1, -0.5], [-2.8, 1, 0.5], (count, 3)), np.zeros((count, 9))])

    return Plant(
        steps,
        dt,
        rate,
        running=lambda x, u: dt * (squares(x, weights) + squares([thrust - hover for thrust in u], [0.5] * 4)),
        final=lambda x: 5 * squares(x, weights),
        state_limit=[*[np.inf] * 3, 0.8, 0.8, *[np.inf] * 7],
        control_bounds=(0.0, 5.0),
        rest=[hover] * 4,
        draw=draw,
        clear=lambda x: [0.16 - (x[0] + 2) ** 2 - (x[1] - 0.4) ** 2, 0.09 - (x[0] + 1) ** 2 - (x[1] + 0.25) ** 2],
    )


PLANTS = {build.__name__: build for build in (unicycle, cartpole, quadrotor)}


def first_guess(plant: Plant, start: Any) -> dict[str, Any]:
    """The plant stays where it is."""
    tile = np.tile if isinstance(start, np.ndarray) else jnp.tile
    return {"state": tile(start, (plant.steps + 1, 1)), "control": np.tile(plant.rest, (plant.steps, 1))}


def statement(plant: Plant, start: np.ndarray) -> dict[str, Any]:
    """The arguments of `minimize`."""

    def cost(plan: dict[str, jax.Array], start: jax.Array) -> jax.Array:
        return jax.vmap(plant.running)(plan["state"][:-1], plan["control"]).sum() + plant.final(plan["state"][-1])

    def dynamics(plan: dict[str, jax.Array], start: jax.Array) -> jax.Array:
        reached = jax.vmap(lambda x, u: jnp.stack(plant.advance(list(x), list(u))))(plan["state"][:-1], plan["control"])
        return plan["state"] - jnp.vstack([start, reached])

    def clear(plan: dict[str, jax.Array], start: jax.Array) -> jax.Array:
        return jax.vmap(lambda x: jnp.stack(plant.clear(x)))(plan["state"][1:])

    limit = np.vstack([np.full(len(start), np.inf), np.tile(plant.state_limit, (plant.steps, 1))])
    return {
        "fun": cost,
        "x0": first_guess(plant, start),
        "args": (start,),
        "eq": dynamics,
        "ineq": plant.clear and clear,
        "bounds": tuple({"state": s, "control": u} for s, u in zip((-limit, limit), plant.control_bounds, strict=True)),
    }


def as_squares(cost: Callable, *minimum: Sequence[float]) -> Any:
    """A cost that is a weighted sum of the squared distances from this `minimum`, as a `control.Squares`."""
    from jaxsqp import control

    centre, cuts = np.concatenate(minimum), np.cumsum([len(part) for part in minimum])[:-1]
    roots = np.sqrt([cost(*np.split(centre + unit, cuts)) for unit in np.eye(centre.size)])
    return control.Squares(lambda *parts: roots * (jnp.concatenate(parts) - centre))


def staged_problem(plant: Plant, with_squares: bool = False, **options: Any) -> Any:
    """The same problem as a `control.Problem`."""
    from jaxsqp import control

    limit, clear, goal = np.array(plant.state_limit), plant.clear, np.zeros(len(plant.state_limit))
    return control.Problem(
        lambda x, u: plant.advance(list(x), list(u)),
        as_squares(plant.running, goal, plant.rest) if with_squares else plant.running,
        plant.steps,
        final_cost=as_squares(plant.final, goal) if with_squares else plant.final,
        ineq=clear and (lambda x, u: clear(x)),
        final_ineq=clear,
        state_bounds=(-limit, limit),
        control_bounds=plant.control_bounds,
        control=plant.rest,
        **options,
    )
