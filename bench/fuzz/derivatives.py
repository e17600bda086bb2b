"""Compare the sparse derivatives of random functions with JAX's own. Prints the seed of each disagreement."""

import contextlib
import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bench.fuzz.models import Model, random_model
from bench.fuzz.search import search
from bench.fuzz.sizes import as_if_large
from jaxsqp import compiler
from jaxsqp.derivatives.colouring import Coloured
from jaxsqp.derivatives.elements.derivatives import Elements
from jaxsqp.derivatives.elements.terms import NotSeparable
from jaxsqp.derivatives.modes import FORWARD, JACOBIAN
from jaxsqp.execution.layout import lay_out
from jaxsqp.expression.follow import graph_of
from jaxsqp.expression.patterns import find_patterns
from jaxsqp.linalg.matrices import dense
from jaxsqp.linalg.sparse import Pattern
from jaxsqp.model.assembly import Assembly, assemble
from jaxsqp.model.functions import Functions, Parameters
from jaxsqp.model.sparse import SparseFunctions

ROOM = 2**22
# An entry may be off by this many roundings of its matrix's largest. A Hessian's entry is a sum of up to some
# hundreds of terms, each of some tens of operations.
ROUNDINGS = 500


def _weights(size: int, dtype: np.dtype) -> Array:
    return jnp.asarray(np.arange(size) % 5 - 1.5, dtype)


def _expected(model: Model, modes: tuple[str, str], compiled: bool = True) -> dict[str, np.ndarray]:
    """By JAX alone, from the function as it was written."""
    first, second = (jax.jacfwd if mode == FORWARD else jax.jacrev for mode in modes)

    def derivatives(x: Array, *args: Array) -> dict[str, Array]:
        def total(x: Array) -> Array:
            values = model.function(x, *args)
            return _weights(values.size, x.dtype) @ values

        values, jacobian = model.function(x, *args), jax.jacfwd(model.function)(x, *args)
        return {"values": values, "Jacobian": jacobian, "Hessian": second(first(total))(x)}

    run = jax.jit(derivatives) if compiled else derivatives
    return jax.device_get(run(*map(jnp.asarray, (model.x, *model.args))))


def _filled(pattern: Pattern, entries: Array, symmetric: bool = False) -> Array:
    matrix = jnp.zeros(pattern.shape, entries.dtype).at[pattern.rows, pattern.columns].set(entries)
    return matrix + jnp.tril(matrix, -1).T if symmetric else matrix


def _by_method(assembly: Assembly, sparse: bool, x: Array, parameters: Parameters) -> dict[str, Array]:
    """What a method is given. The objective is the first value, and the others are equalities."""
    model = assembly.model
    functions = SparseFunctions.of(model, parameters) if sparse else Functions(model, parameters, True)
    weights, (gradient, jacobian) = _weights(1 + model.m, x.dtype), functions.first_derivatives(x)
    return {
        "values": jnp.append(*functions.values(x)),
        "Jacobian": jnp.vstack([gradient, dense(jacobian)]),
        "Hessian": dense(functions.hessian(x, weights[0], weights[1:])),
    }


def _by_plan(assembly: Assembly, plan: Elements | Coloured, x: Array, parameters: Parameters) -> dict[str, Array]:
    function = assembly.model.staged.objective
    weights = _weights(function.outputs.size, x.dtype)
    if isinstance(plan, Elements):
        known = plan.coefficients([*parameters.constants[function.name], *parameters.args], x.dtype)
        slopes, curvatures = plan.jacobian(known, x), plan.hessian(known, x, weights)
    else:
        values = functools.partial(Functions(assembly.model, parameters).call, function)
        slopes, curvatures = plan.jacobian(values, x, 1), plan.hessian(values, x, weights, function.second_modes(), 1)
    return {
        "Jacobian": _filled(plan.patterns.jacobian, slopes),
        "Hessian": _filled(plan.patterns.hessian, curvatures, symmetric=True),
    }


def _ways(assembly: Assembly) -> dict[str, Callable[[Array, Parameters], dict[str, Array]]]:
    """The derivatives that each kind of method gets, and those of each way that can be forced."""
    function = assembly.model.staged.objective
    ways = {
        "sparse method": functools.partial(_by_method, assembly, True),
        "dense method": functools.partial(_by_method, assembly, False),
    }
    # With room to spare, reductions and linear solves are written out, as they are in a long function.
    graph, tape = graph_of(function.jaxpr, function.n_constants, ROOM, spare=ROOM)
    modes = [mode for mode in JACOBIAN if function.allows(mode)]
    plans: dict[str, Elements | Coloured] = {"colouring": Coloured(find_patterns(graph), modes)}
    for name, whole in ("elements", False), ("whole elements", True):
        with contextlib.suppress(NotSeparable):
            plans[name] = elements = Elements(graph, tape, whole)
            if any((looped := elements.with_loops(lambda _: True)).looped):
                plans["seed loops"] = looped
    return ways | {name: functools.partial(_by_plan, assembly, plan) for name, plan in plans.items()}


def _disagreements(found: dict[str, dict[str, np.ndarray]], expected: dict[str, np.ndarray], eps: float) -> list[str]:
    faults = []
    for name, parts in found.items():
        for part, array in parts.items():
            error, size = np.abs(array - expected[part]).max(), max(1, np.abs(expected[part]).max())
            if not error <= ROUNDINGS * eps * size:
                faults.append(f"{name}: {part} off by {error:.3g} in {size:.3g}")
    return faults


def check(seed: int, steps: int = 8, layout: str = "auto") -> list[str]:
    """Raise unless every way to the derivatives agrees with JAX. Returns the names of those ways."""
    model = random_model(seed, steps)
    first: Any = lambda x, values, *args: values[0]  # noqa: E731
    others: Any = lambda x, values, *args: values[1:]  # noqa: E731
    assembly = assemble(first, model.x, model.args, others, None, None, (), False, None, shared=model.function)
    modes, ways = assembly.model.staged.objective.second_modes(), _ways(assembly)
    run = lay_out(lambda *inputs: {name: way(*inputs) for name, way in ways.items()}, layout)
    found = jax.device_get(jax.jit(run)(model.x, assembly.parameters))
    eps = float(np.finfo(np.float32 if model.is_single else np.float64).eps)
    if _disagreements(found, _expected(model, modes), eps):
        # XLA itself compiles a few programs wrongly, so JAX has the last word one operation at a time.
        faults = _disagreements(found, _expected(model, modes, compiled=False), eps)
        assert not faults, "; ".join(faults)
    return list(ways)


def check_twice(seed: int, steps: int) -> None:
    """First with the verifier and with every access to memory checked, and then as users' code is compiled.

    With an odd seed, that second time is as if the function were large.
    """
    with compiler.checking():
        check(seed, steps)
    with as_if_large() if seed % 2 else contextlib.nullcontext():
        check(seed, steps)


if __name__ == "__main__":
    sys.exit(search("python -m bench.fuzz.derivatives", __doc__, check_twice, seconds=3600.0, steps=8))
