"""What the command tries after a failure. A caller in Python would do this by hand, but a modelling system cannot."""

import itertools
import time
from typing import Any

import jax
import numpy as np

import jaxsqp

# IPOPT's `acceptable_tol`. Terms that cancel inside a function can leave more noise in its gradient than `tol` allows.
ACCEPTABLE_TOL = 1e-6
# A point that passes the KKT test needs no more steps than its last checks take.
CHECKING_STEPS = 10


def at_acceptable_level(arguments: dict[str, Any], failed: jaxsqp.Result, least_time: float) -> jaxsqp.Result | None:
    """A success from the failed solve's best point, if that passes the KKT test with `ACCEPTABLE_TOL` as `tol`.

    The test needs a step to see the curvature, so it gets `least_time` seconds even if `max_time` has run out.
    """
    residuals = failed.residuals
    if not residuals.feasibility <= ACCEPTABLE_TOL:
        return None
    # No scale of the test is larger, so this spares most failures a compilation.
    largest_scale = max(1, np.abs(jax.jit(jax.grad(arguments["fun"]))(failed.x)).max())
    if not residuals.stationarity <= ACCEPTABLE_TOL * largest_scale:
        return None
    arguments = dict(arguments, x0=failed.x, warm_start=jaxsqp.WarmStart(failed.multipliers))
    arguments.update(tol=ACCEPTABLE_TOL, max_iter=CHECKING_STEPS, max_time=max(arguments["max_time"], least_time))
    result = jaxsqp.minimize(**arguments)
    return result if result.success else None


def from_other_starts(arguments: dict[str, Any], seconds: float) -> jaxsqp.Result | None:
    """The first success from starts in which each entry is moved by up to 1 + its size. They are the same in each run.

    Nonconvex constraints may be met far from a local minimum of their violation. The solver is compiled by now, and
    for a small problem hundreds of solves cost less than that did.
    """
    lower, upper = arguments["bounds"]
    x0 = np.clip(arguments["x0"], lower, upper)
    reach = 1 + np.abs(x0)
    least, most = np.maximum(x0 - reach, lower), np.minimum(x0 + reach, upper)
    generator = np.random.default_rng(0)
    for count in itertools.count():
        arguments = dict(arguments, x0=generator.uniform(least, most), max_time=seconds)
        result = jaxsqp.minimize(**arguments)
        # The KKT test allows for rounding, which can be large where a solve strays. Many tries would find that.
        if result.success and result.residuals.feasibility <= max(ACCEPTABLE_TOL, arguments.get("feasibility_tol", 0)):
            return result
        if not count:  # The first may have had to compile.
            deadline = time.process_time() + seconds
        if time.process_time() >= deadline:
            break
    return None
