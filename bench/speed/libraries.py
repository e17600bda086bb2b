"""Time the first answers of models that use diffrax, complex numbers or MuJoCo's MJX, in fresh processes."""

import importlib.util
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

from bench.common import table
from bench.speed.first_solve import PROCESSES, Solve, attempt
from bench.speed.measure import Options
from bench.speed.report import number, target

# Four hinges, each with a motor. Nothing collides and no joint has a limit, so a step is smooth.
ARM = """
<mujoco>
  <option timestep="0.02"><flag contact="disable"/></option>
  <default><joint damping="0.5" armature="0.05"/><geom type="capsule" size="0.03"/></default>
  <worldbody>
    <body>
      <joint name="base" axis="0 0 1"/><geom fromto="0 0 0 0 0 0.2"/>
      <body pos="0 0 0.2">
        <joint name="shoulder" axis="0 1 0"/><geom fromto="0 0 0 0.3 0 0"/>
        <body pos="0.3 0 0">
          <joint name="elbow" axis="0 1 0"/><geom fromto="0 0 0 0.25 0 0"/>
          <body pos="0.25 0 0"><joint name="wrist" axis="0 0 1"/><geom fromto="0 0 0 0.15 0 0"/></body>
        </body>
      </body>
    </body>
  </worldbody>
  <actuator><motor joint="base"/><motor joint="shoulder"/><motor joint="elbow"/><motor joint="wrist"/></actuator>
</mujoco>
"""


def _fit(residual: Callable[[jax.Array], jax.Array], start: list[float]) -> Solve:
    import jaxsqp

    def solve(shift: float) -> float:
        result = jaxsqp.least_squares(residual, np.array(start) * (1 + shift))
        return float(result.fun) if result.success else math.nan

    return solve


def predators(solver: str) -> Solve:
    """Lotka and Volterra's four rates, from both populations at 20 times."""
    import diffrax

    times, first = np.linspace(0, 5, 20), np.ones(2)

    def rate(_: float, y: jax.Array, p: jax.Array) -> list[jax.Array]:
        return [p[0] * y[0] - p[1] * y[0] * y[1], p[3] * y[0] * y[1] - p[2] * y[1]]

    truth = solve_ivp(rate, (0, 5), first, t_eval=times, args=([1.5, 1, 3, 1],), rtol=1e-10, atol=1e-10).y.T
    data = truth + 0.01 * np.random.default_rng(0).normal(size=truth.shape)

    def residual(p: jax.Array) -> jax.Array:
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda *given: jnp.stack(rate(*given))),
            getattr(diffrax, solver)(),
            t0=0.0,
            t1=5.0,
            dt0=0.1,
            y0=jnp.asarray(first),
            args=p,
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-8),
            adjoint=diffrax.ForwardMode(),
        )
        return solution.ys - data

    return _fit(residual, [1.3, 1.1, 2.7, 0.9])


def impedance() -> Solve:
    """Randles' circuit with a constant-phase element, from its impedance at 60 frequencies."""
    s = 1j * np.logspace(-2, 5, 60)

    def model(p: jax.Array) -> jax.Array:
        series, transfer, capacity, exponent, diffusion = p
        return series + 1 / (1 / (transfer + diffusion / np.sqrt(s)) + capacity * s**exponent)

    noise = 0.1 * np.random.default_rng(0).normal(size=(s.size, 2)) @ [1, 1j]
    data = model(np.array([10, 100, 1e-4, 0.85, 30])) + noise

    def residual(p: jax.Array) -> tuple[jax.Array, jax.Array]:
        error = model(p) - data
        return error.real, error.imag  # A baseline may not take complex residuals.

    return _fit(residual, [5, 50, 3e-4, 0.7, 10])


def mjx_arm() -> Solve:
    """The torques of 20 steps that bring `ARM` to a pose, with MJX's step as the dynamics."""
    import mujoco
    from mujoco import mjx

    from jaxsqp import control

    model = mjx.put_model(mujoco.MjModel.from_xml_string(ARM))
    at_rest, joints, pose = mjx.make_data(model), model.nq, np.array([0.8, -0.5, 0.6, 0.4])

    def step(state: jax.Array, torque: jax.Array) -> jax.Array:
        data = mjx.step(model, at_rest.replace(qpos=state[:joints], qvel=state[joints:], ctrl=torque))
        return jnp.concatenate([data.qpos, data.qvel])

    def cost(state: jax.Array, torque: jax.Array) -> jax.Array:
        error, speed = state[:joints] - pose, state[joints:]
        return error @ error + 1e-2 * speed @ speed + 1e-3 * torque @ torque

    problem = control.Problem(step, cost, horizon=20, control_bounds=(np.full(joints, -10.0), np.full(joints, 10.0)))

    def solve(shift: float) -> float:
        result = problem.solve(np.full(2 * joints, shift))
        return float(result.fun) if result.success else math.nan

    return solve


def first_solves(options: Options, images: Path) -> str:
    """First solves through diffrax and MJX, if installed, and with complex numbers; against the baseline's."""
    problems: dict[str, Callable[[], Solve]] = {"an impedance": impedance}
    if importlib.util.find_spec("diffrax"):
        problems |= {f"an ODE, by diffrax's {name}": partial(predators, name) for name in ("Tsit5", "Kvaerno5")}
    if importlib.util.find_spec("mujoco") and importlib.util.find_spec("mujoco.mjx"):
        problems["an arm, by MJX"] = mjx_arm
    sources = {"jaxsqp": None} | ({"baseline": options.baseline} if options.baseline else {})
    rows, targets = [], []
    for name, prepare in problems.items():
        # Taking turns spreads a slow spell of the machine over both.
        count = min(PROCESSES, options.repeats)
        rounds = [[attempt(prepare, source=source) for source in sources.values()] for _ in range(count)]
        best = dict(zip(sources, map(min, zip(*rounds, strict=True)), strict=True))
        if "baseline" in best and prepare is not mjx_arm:  # That one has no target.
            ratio = best["baseline"].seconds / best["jaxsqp"].seconds
            targets.append(target(f"{name}, times quicker than baseline", ratio, at_least=4))
        rows += [[name, key, number(b.seconds), number(b.second_seconds * 1e3), b.outcome] for key, b in best.items()]
    header = ["Model", "Solver", "First solve, s", "Second solve, ms", "Cost"]
    return "\n\n".join(
        [
            "## First solves through other libraries, on one core",
            table(header, rows, text_columns=2),
            "\n".join(targets),
        ]
    )
