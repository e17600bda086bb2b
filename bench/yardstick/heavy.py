"""Control problems whose stages are long formulas or neural networks, written once for both JAX and CasADi.

A model's functions take vectors and a module `m` from `maths`. IPOPT is the peer.
"""

import itertools
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

GRAVITY = 9.81
_SHARED = ("sin", "cos", "tanh", "cross", "dot")


class Model(NamedTuple):
    """Its limits are symmetric about zero.

    Attributes:
        step: (state, control, weights, m) -> the next state.
        cost, final: (state, control, m) and (state, m) -> a scalar.
        rest: the control of the first guess.
        weights: the layers of a network, which jaxsqp gets in `args`.
        residuals: two functions like `cost` and `final`, whose arrays' squares add up to those.
    """

    horizon: int
    step: Callable
    cost: Callable
    final: Callable
    state_limit: np.ndarray
    control_limit: np.ndarray
    start: np.ndarray
    rest: np.ndarray
    weights: tuple = ()
    residuals: tuple[Callable, ...] = ()


class Answer(NamedTuple):
    objective: float
    success: bool
    iterations: int


def maths(name: str) -> SimpleNamespace:
    """The operations of "numpy", "jax" or "casadi". `mass` is the Jacobian of the torques in so many accelerations."""
    if name == "numpy":
        return SimpleNamespace(join=np.hstack, fixed=np.asarray, **{key: getattr(np, key) for key in _SHARED})
    if name == "jax":
        return SimpleNamespace(
            join=jnp.hstack,
            fixed=np.asarray,
            solve=jnp.linalg.solve,
            mass=lambda torques, n: jax.jacfwd(torques)(jnp.zeros(n)),
            **{key: getattr(jnp, key) for key in _SHARED},
        )
    import casadi as ca

    def mass(torques: Callable, n: int) -> Any:
        accelerations = ca.SX.sym("a", n)
        return ca.jacobian(torques(accelerations), accelerations)

    return SimpleNamespace(
        join=ca.vcat,
        fixed=lambda array: ca.sparsify(ca.DM(array)),
        solve=lambda matrix, right: ca.ldl_solve(right, *ca.ldl(ca.triu2symm(ca.triu(matrix)), False)),
        mass=mass,
        **{key: getattr(ca, key) for key in _SHARED},
    )


def arm(joints: int = 7, horizon: int = 40, seed: int = 0) -> Model:
    """A serial arm moves its tip to a goal. A step takes the recursive Newton-Euler algorithm and a linear solve."""
    generator, dt = np.random.default_rng(seed), 0.025
    axes = np.eye(3)[[2, 1] * joints][:joints]
    offsets = np.c_[np.zeros((joints, 2)), generator.uniform(0.1, 0.22, joints)]
    masses = np.linspace(6, 1.2, joints)
    centres = generator.uniform(-0.03, 0.03, (joints, 3)) + np.array([0, 0, 0.07])
    inertias = masses[:, None] * generator.uniform(0.002, 0.006, (joints, 3))
    pose = np.resize([0, 0.7, 0, -1.2], joints)
    first, last = pose - 0.9 * np.eye(joints)[0], pose + 0.9 * np.eye(joints)[0]

    def rotation(i: int, angle: Any, m: Any) -> Any:
        skew = np.cross(np.eye(3), axes[i])
        return m.fixed(np.eye(3)) + m.sin(angle) * m.fixed(skew) + (1 - m.cos(angle)) * m.fixed(skew @ skew)

    def torques(q: Any, v: Any, a: Any, gravity: float, m: Any) -> Any:
        # Outwards: each link's angular velocity, its angular acceleration, and the acceleration of its origin.
        spin = spin_rate = m.fixed(np.zeros(3))
        linear, links = m.fixed(np.array([0, 0, gravity])), []
        for i in range(joints):
            R, (p, z, c, inertia) = rotation(i, q[i], m), map(m.fixed, (offsets[i], axes[i], centres[i], inertias[i]))
            linear = R.T @ (linear + m.cross(spin_rate, p) + m.cross(spin, m.cross(spin, p)))
            carried = R.T @ spin
            spin, spin_rate = carried + z * v[i], R.T @ spin_rate + m.cross(carried, z * v[i]) + z * a[i]
            force = masses[i] * (linear + m.cross(spin_rate, c) + m.cross(spin, m.cross(spin, c)))
            links.append((R, p, z, force, inertia * spin_rate + m.cross(spin, inertia * spin) + m.cross(c, force)))

        # Inwards: the force and the moment that each joint passes on.
        force, moment, found = m.fixed(np.zeros(3)), m.fixed(np.zeros(3)), []
        for R, p, z, own_force, own_moment in reversed(links):
            found.append(m.dot(moment + own_moment, z))
            force = R @ (force + own_force)
            moment = R @ (moment + own_moment) + m.cross(p, force)
        return m.join(found[::-1]) + 0.1 * a + 0.5 * v

    def tip(q: Any, m: Any) -> Any:
        R, p = m.fixed(np.eye(3)), m.fixed(np.zeros(3))
        for i in range(joints):
            p, R = p + R @ m.fixed(offsets[i]), R @ rotation(i, q[i], m)
        return p

    def step(x: Any, u: Any, weights: Any, m: Any) -> Any:
        q, v, zero = x[:joints], x[joints:], m.fixed(np.zeros(joints))
        mass = m.mass(lambda a: torques(q, zero, a, 0.0, m), joints)
        v = v + dt * m.solve(mass, u - torques(q, v, zero, GRAVITY, m))
        return m.join([q + dt * v, v])

    goal = tip(last, maths("numpy"))

    def square(v: Any, m: Any) -> Any:
        return m.dot(v, v)

    def miss(x: Any, m: Any) -> Any:
        return square(tip(x[:joints], m) - goal, m)

    def cost(x: Any, u: Any, m: Any) -> Any:
        return (
            10 * miss(x, m) + 0.05 * square(x[joints:], m) + 1e-4 * square(u, m) + 0.01 * square(x[:joints] - last, m)
        )

    def residuals(x: Any, u: Any, m: Any) -> list[Any]:
        return [10**0.5 * (tip(x[:joints], m) - goal), 0.05**0.5 * x[joints:], 0.01 * u, 0.1 * (x[:joints] - last)]

    return Model(
        horizon=horizon,
        step=step,
        cost=cost,
        final=lambda x, m: 200 * miss(x, m) + square(x[joints:], m),
        state_limit=np.repeat([2.9, 2.5], joints),
        control_limit=np.linspace(100, 15, joints),
        start=np.r_[first, np.zeros(joints)],
        rest=torques(first, 0 * first, 0 * first, GRAVITY, maths("numpy")),
        residuals=(residuals, lambda x, m: [200**0.5 * (tip(x[:joints], m) - goal), x[joints:]]),
    )


def network(width: int = 64, horizon: int = 20, depth: int = 2, seed: int = 0) -> Model:
    """A pendulum on a cart, with a learned correction of its dynamics."""
    generator, sizes = np.random.default_rng(seed), [5, *[width] * depth, 4]
    layers = tuple(
        (generator.normal(size=(b, a)) / a**0.5, 0.1 * generator.normal(size=b)) for a, b in itertools.pairwise(sizes)
    )

    def step(x: Any, u: Any, layers: Any, m: Any) -> Any:
        z = m.join([x, u])
        for matrix, bias in layers[:-1]:
            z = m.tanh(matrix @ z + bias)
        known = m.join([x[2], x[3], u[0] - 0.1 * x[2], -4 * m.sin(x[1]) - u[0] * m.cos(x[1])])
        return x + 0.05 * (known + layers[-1][0] @ z + layers[-1][1])

    return Model(
        horizon=horizon,
        step=step,
        cost=lambda x, u, m: m.dot(x, x) + 0.1 * m.dot(u, u),
        final=lambda x, m: 10 * m.dot(x, x),
        state_limit=np.full(4, np.inf),
        control_limit=np.full(1, 2.0),
        start=np.array([1, 0.8, 0, 0]),
        rest=np.zeros(1),
        weights=layers,
    )


def problem(model: Model, with_squares: bool = False) -> Any:
    """As a `control.Problem`, whose one argument is the weights."""
    from jaxsqp import control

    m, (cost, final) = maths("jax"), model.residuals if with_squares else (model.cost, model.final)
    as_cost = control.Squares if with_squares else lambda function: function
    return control.Problem(
        lambda x, u, weights: model.step(x, u, weights, m),
        as_cost(lambda x, u, _: cost(x, u, m)),
        model.horizon,
        final_cost=as_cost(lambda x, _: final(x, m)),
        state_bounds=(-model.state_limit, model.state_limit),
        control_bounds=(-model.control_limit, model.control_limit),
        control=model.rest,
    )


def solver(model: Model) -> Callable[[], Answer]:
    """jaxsqp's solve, with its default options. The first call traces and compiles."""
    stated = problem(model)

    def run() -> Answer:
        result = stated.solve(model.start, (model.weights,))
        return Answer(float(result.fun), bool(result.success), int(result.stats.n_iter))

    return run


def ipopt(model: Model) -> Callable[[], Answer]:
    """IPOPT's, with derivatives run by CasADi's interpreter. Building it is part of a first answer."""
    import casadi as ca

    m, kind = maths("casadi"), ca.MX if model.weights else ca.SX  # Matrix products stay whole in MX.
    x, u = kind.sym("x", model.start.size), kind.sym("u", model.rest.size)
    weights = [tuple(map(ca.DM, layer)) for layer in model.weights]
    steps = ca.Function("step", [x, u], [model.step(x, u, weights, m)], {"cse": True}).map(model.horizon)
    costs = ca.Function("cost", [x, u], [model.cost(x, u, m)]).map(model.horizon)
    final = ca.Function("final", [x], [model.final(x, m)])
    states, controls = ca.MX.sym("X", model.start.size, model.horizon), ca.MX.sym("U", model.rest.size, model.horizon)
    before = ca.hcat([model.start, states[:, :-1]])
    statement = {
        "x": ca.veccat(states, controls),
        "f": ca.sum2(costs(before, controls)) + final(states[:, -1]),
        "g": ca.vec(states - steps(before, controls)),
    }
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-8}}
    solve = ca.nlpsol("peer", "ipopt", statement, options)

    def along(state: np.ndarray, control: np.ndarray) -> np.ndarray:
        return np.r_[np.tile(state, model.horizon), np.tile(control, model.horizon)]

    limit, guess = along(model.state_limit, model.control_limit), along(model.start, model.rest)

    def run() -> Answer:
        found = solve(x0=guess, lbx=-limit, ubx=limit, lbg=0, ubg=0)
        return Answer(float(found["f"]), solve.stats()["success"], solve.stats()["iter_count"])

    return run
