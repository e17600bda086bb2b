"""Ways of solving a workload's rows, as a call that is compiled and ready to be timed."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from bench.common import RESULTS, use_compilation_cache
from bench.yardstick import native, peers
from bench.yardstick.case import Case
from bench.yardstick.judge import Judge
from bench.yardstick.workloads import Workload, casadi_ops, jax_ops

Build = Callable[..., Workload]
Call = Callable[[], Any]  # Solves every row, and returns the points.


def judge_of(workload: Workload) -> Judge:
    """A judge whose functions take the parameters after x."""
    x0, p = workload.draw(np.random.default_rng(0), 1)
    return Judge(Case("", workload.f, workload.eq, workload.ineq, x0[0], workload.lo, workload.hi), (p[0],))


def problem_arguments(workload: Workload) -> dict[str, Any]:
    """The keywords that state the workload's constraints to jaxsqp."""
    return dict(eq=workload.eq, ineq=workload.ineq, bounds=(workload.lo, workload.hi))


def ours(mode: str, build: Build, x0: np.ndarray, p: np.ndarray) -> Call:
    """jaxsqp's default method: under "vmap" or "batch", or a row a call by "jit", "jit-x" or "eager"."""
    import jaxsqp

    workload = build(jax_ops())
    arguments = problem_arguments(workload)

    def solve(start: jax.Array, parameters: jax.Array) -> Any:
        return jaxsqp.minimize(workload.f, start, (parameters,), **arguments)

    def essentials(start: jax.Array, parameters: jax.Array) -> tuple[jax.Array, ...]:
        result = solve(start, parameters)
        return result.x, result.fun, result.status

    if mode in ("vmap", "batch"):
        inputs = jax.device_put((x0, p))
        if mode == "vmap":
            mapped = jax.jit(jax.vmap(essentials)).lower(*inputs).compile()
        else:
            mapped = jaxsqp.batch(essentials)
            jax.block_until_ready(mapped(*inputs))
        return lambda: jax.block_until_ready(mapped(*inputs))[0]

    rows, jitted = jax.device_put(list(zip(x0, p, strict=True))), jax.jit(solve)
    one = {
        "jit": lambda *row: jitted(*row).x,
        "jit-x": jax.jit(lambda *row: solve(*row).x),
        "eager": lambda *row: solve(*row).x,
    }[mode]
    one(*rows[0]).block_until_ready()
    return lambda: [one(*row).block_until_ready() for row in rows]


def casadi_map(solver: str, build: Build, threads: int) -> Callable[[np.ndarray, np.ndarray], Call]:
    """CasADi mapped over threads: "casadi-c:SETTING" is compiled, "casadi:SETTING" is not."""
    kind, setting = solver.split(":")
    workload = build(casadi_ops())
    if kind == "casadi-c":
        solve = native.build(workload, setting, RESULTS / "casadi")
    else:
        solve = native.interpreted(workload, setting)
    return partial(native.batch, solve, threads=threads)


def jax_peer(solver: str, build: Build, x0: np.ndarray, p: np.ndarray) -> Call:
    """septal or slsqp-jax under `vmap`."""
    workload = build(jax_ops())

    def solve(start: jax.Array, parameters: jax.Array) -> jax.Array:
        functions = [
            function and partial(function, p=parameters) for function in (workload.f, workload.eq, workload.ineq)
        ]
        return peers.JAX_PEERS[solver](Case("", *functions, x0[0], workload.lo, workload.hi), start)

    # Imported before tracing, so that nothing the package builds at import becomes a tracer.
    __import__("septal.jax.sqp" if solver == "septal" else "slsqp_jax")
    use_compilation_cache()
    inputs = jax.device_put((x0, p))
    mapped = jax.jit(jax.vmap(solve)).lower(*inputs).compile()
    return lambda: mapped(*inputs).block_until_ready()
