"""AC optimal power flow in polar form, on the networks of PGLib-OPF.

Each network is an `.npz` file with MATPOWER's tables `bus`, `gen`, `gencost` and `branch`, its `base` power and its
published `optimum`.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from bench.yardstick.case import Case


def buses(folder: Path) -> dict[str, int]:
    """Each network's number of buses, the smallest first."""
    counts = {path.stem: len(np.load(path)["bus"]) for path in folder.glob("*.npz")}
    return dict(sorted(counts.items(), key=lambda item: item[::-1]))


def optimum(folder: Path, name: str) -> float:
    return float(np.load(folder / f"{name}.npz")["optimum"])


def load(folder: Path, name: str, demand: jax.Array | float = 1.0) -> Case:
    """x holds the angles, the voltages, and the real and the reactive generation. `demand` scales the loads."""
    data = np.load(folder / f"{name}.npz")
    bus, base, running = data["bus"], data["base"], data["gen"][:, 7] > 0
    gen, cost, line = data["gen"][running], data["gencost"][running, 4:7], data["branch"][data["branch"][:, 10] > 0]
    number = {label: k for k, label in enumerate(bus[:, 0])}
    site, tail, head = (np.array([number[k] for k in labels]) for labels in (gen[:, 0], line[:, 0], line[:, 1]))
    n, count = len(bus), len(gen)
    series, shunt = 1 / (line[:, 2] + 1j * line[:, 3]), 0.5j * line[:, 4]
    tap = np.where(line[:, 8] == 0, 1, line[:, 8]) * np.exp(1j * np.radians(line[:, 9]))
    # Every line appears once from each of its ends.
    near, far = np.r_[tail, head], np.r_[head, tail]
    own, mutual = np.r_[(series + shunt) / abs(tap) ** 2, series + shunt], -np.r_[series / tap.conj(), series / tap]

    def parts(x: jax.Array) -> list[jax.Array]:
        return [x[:n], x[n : 2 * n], x[2 * n : 2 * n + count], x[2 * n + count :]]

    def flows(angle: jax.Array, voltage: jax.Array) -> tuple[jax.Array, jax.Array]:
        gap, product, square = angle[near] - angle[far], voltage[near] * voltage[far], voltage[near] ** 2
        cos, sin = product * jnp.cos(gap), product * jnp.sin(gap)
        real = own.real * square + mutual.real * cos + mutual.imag * sin
        return real, -own.imag * square + mutual.real * sin - mutual.imag * cos

    def objective(x: jax.Array) -> jax.Array:
        made = base * parts(x)[2]
        return jnp.sum(cost[:, 0] * made**2 + cost[:, 1] * made + cost[:, 2])

    def balances(x: jax.Array) -> jax.Array:
        angle, voltage, *made = parts(x)
        used = demand * bus[:, 2] + bus[:, 4] * voltage**2, demand * bus[:, 3] - bus[:, 5] * voltage**2
        terms = zip(used, flows(angle, voltage), made, strict=True)
        left = [(load / base).at[near].add(flow).at[site].add(-power) for load, flow, power in terms]
        return jnp.concatenate([*left, angle[np.flatnonzero(bus[:, 1] == 3)]])

    def limits(x: jax.Array) -> jax.Array:
        angle, voltage, *_ = parts(x)
        (real, reactive), gap = flows(angle, voltage), angle[tail] - angle[head]
        heat = real**2 + reactive**2 - np.tile(line[:, 5] / base, 2) ** 2
        return jnp.concatenate([heat, np.radians(line[:, 11]) - gap, gap - np.radians(line[:, 12])])

    lower = np.r_[np.full(n, -np.inf), bus[:, 12], gen[:, 9] / base, gen[:, 4] / base]
    upper = np.r_[np.full(n, np.inf), bus[:, 11], gen[:, 8] / base, gen[:, 3] / base]
    flat = np.r_[np.zeros(n), np.ones(n), np.zeros(2 * count)]
    return Case(name, objective, balances, limits, np.clip(flat, lower, upper), lower, upper)
