"""Random nonconvex programs with kinks. Their lifted functions are checked without a solve.

At a tight point they must have the values and the gradient of the functions as written, and to raise a new variable
from there must improve no output.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxsqp
from bench.fuzz.kinks.spellings import MAXIMA, SCALARS, VECTORS
from jaxsqp.api.presolve import choose
from jaxsqp.model.assembly import Assembly, assemble
from jaxsqp.model.functions import Functions
from jaxsqp.model.lifted import Estimates, Lifted, lifted_of

N = 4
MIXED, POSITIVE = np.array([1.0, -2.0, 0.0, 0.5]), np.array([0.5, 1.0, 2.0, 0.25])
MATRIX = np.array([[1.0, 0, 2, 0], [0, -1, 0, 0], [1, 1, 0, -1], [0, 0, 0.5, 0]])


def _filtered(u: Any, rate: float, reverse: bool) -> Any:
    return lax.scan(lambda state, entry: (rate * state + jnp.abs(entry),) * 2, 0.0, u, reverse=reverse)[1]


def _swapping(u: Any) -> Any:
    """An entry reaches the output only after two iterations, with its sign turned."""
    return lax.scan(lambda pair, entry: ((entry, -pair[0]), pair[1] + entry), (0.0, 0.0), u)[1]


# Each takes vectors of N entries, and gives one or a scalar.
KINKS: list[Callable[..., Any]] = [
    *(each for spellings in (*VECTORS.values(), *SCALARS.values()) for each in spellings),
    jnp.min,
    jax.nn.leaky_relu,
    jax.nn.relu6,
    lax.cummin,
    lambda u: jnp.clip(u, -0.5, MIXED + 2),
    lambda u: jnp.sort(u)[:3].sum(),
    lambda u: (top := jnp.sort(u)[-1:]).sum() - 2 * top[0],
    lambda u: jnp.max(u, where=MIXED > 0, initial=-jnp.inf),
    lambda u: jnp.repeat(jnp.linalg.norm(u.reshape(2, 2), axis=0), 2),
    lambda u: jnp.repeat(lax.map(lambda row: _filtered(row, 0.5, False).max(), u.reshape(2, 2)), 2),
    lambda u: jnp.hypot(u, u[::-1] + 1),
    lambda u: jnp.where(u > 0.3, MIXED * (u - 0.3), 0.3 - u),
    lambda u: _filtered(u, -0.5, True),
]
UNARY: list[Callable[..., Any]] = [
    *(jnp.negative, jnp.tanh, jnp.sin, jnp.square, jnp.cumsum, jnp.sort, jnp.sum, jnp.flip, jnp.median, _swapping),
    *(jax.nn.softplus, jax.nn.logsumexp, jax.nn.sigmoid, jax.nn.softmax, jax.scipy.special.erfc),
    lambda u: u - 0.7,
    lambda u: 0.4 - u,
    lambda u: u**3,
    lambda u: MIXED * u,
    lambda u: u / -POSITIVE,
    lambda u: MATRIX @ u,
    lambda u: u @ abs(MATRIX),
    lambda u: jnp.exp(u / 4),
    lambda u: jnp.cosh(u / 4),
    lambda u: jnp.log1p(u**2),
    lambda u: MIXED / (u + 0.3),
    lambda u: (u + 0.2) ** -2,
    lambda u: (1 + u * u) ** MIXED,
    lambda u: POSITIVE ** (u / 4),
    lambda u: lax.rsqrt(1 + jnp.exp(u / 4)),
    lambda u: u[np.array([3, 0, 0, 2])],
    lambda u: u.at[np.array([1, 2])].set(-u[:2]),
    lambda u: u.at[np.array([0, 0])].subtract(u[2:]),
    lambda u: lax.dynamic_update_slice(u, -u[:1], (2,)),
    lambda u: jnp.pad(jnp.diff(u), (1, 0)),
    lambda u: lax.cumsum(u, reverse=True) * (MIXED > 0),
    lambda u: jnp.einsum("ij,ji", *[u.reshape(2, 2)] * 2),
    lambda u: lax.cond(u[0] > 0, jnp.negative, jnp.sin, u),
]
BINARY: list[Callable[..., Any]] = [
    *(jnp.add, jnp.add, jnp.subtract, jnp.multiply, jnp.dot, jnp.minimum, jnp.logaddexp, *MAXIMA),
    lambda a, b: jnp.where(MIXED > 0, a, -b),
    lambda a, b: jnp.where(a > 0.1, b, 1.0),
    lambda a, b: jnp.append(a[1:], -b[0]),
    lambda a, b: a / (1 + b**2),
]


def random_statement(seed: int, steps: int) -> dict[str, Any]:
    """The arguments of `studied`."""

    def outputs(x: Any, weights: Any) -> list[Any]:
        rng, values = np.random.default_rng(seed), [x]
        for _ in range(steps):
            kind = rng.choice(4, p=[0.4, 0.3, 0.25, 0.05])
            options = (KINKS, UNARY, BINARY, [lambda u: weights * u])[kind]
            function = options[rng.integers(len(options))]
            operands = [values[-min(rng.geometric(0.5), len(values))] for _ in range(1 + (kind == 2))]
            # Exact ties, at which a gradient depends on the spelling, would otherwise be common.
            operands[0] += (kind in (0, 2)) * rng.normal(size=N) / 8
            values.append(jnp.broadcast_to(function(*operands), (N,)))
        return [values[-1], values[-2], values[rng.integers(len(values))]]

    rng = np.random.default_rng((seed, 1))
    lower, upper = np.array([[-np.inf, 1], [0, np.inf], [0, 0], [-np.inf, 1]])[rng.integers(4, size=2)].T
    lower_bounds = rng.choice([-np.inf, -2.0, 0.0], N)
    return dict(
        fun=lambda x, weights: outputs(x, weights)[0].sum(),
        x=np.maximum(lower_bounds, -2) + rng.uniform(0.1, 3, N),
        args=(rng.normal(size=N),),
        ineq=(lambda x, weights: outputs(x, weights)[1][:2]) if rng.random() < 0.3 else None,
        constraints=[jaxsqp.Constraint(lambda *z: outputs(*z)[2][2:], lower, upper)] * bool(rng.random() < 0.4),
        bounds=(lower_bounds, None),
    )


def studied(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    eq: Any = None,
    ineq: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    shared: Any = None,
    method: str = "auto",
) -> tuple[Assembly, Any]:
    """The problem, and the choice of its lifts and its method."""
    assembly = assemble(fun, x, args, eq, ineq, bounds, constraints, False, None, shared)
    return assembly, choose(method, True, assembly)


class _AtTightPoint(NamedTuple):
    """Each Lagrangian is a value and a gradient. `outputs` are f and the rows, and `raised` has them for each rise."""

    stated: Any
    lifted: Any
    new_variables: Any
    outputs: Any
    raised: Any


def _at_tight_point(assembly: Assembly, lifted: Lifted, rises: np.ndarray) -> _AtTightPoint:
    parameters, weights = assembly.parameters, np.linspace(1, 2, len(assembly.model.rows.kinds))
    switches = np.ones(lifted.restated.size("values"), bool) if lifted.restated.is_switched else None

    def lagrangian(functions: Functions, weights: Any, x: Any) -> Any:
        return jax.value_and_grad(lambda x: functions.objective(x) + weights @ jnp.nan_to_num(functions.stacked(x)))(x)

    @jax.jit
    def evaluate(x: Any) -> _AtTightPoint:
        tight = lifted.tight(parameters, x, switches)
        adjoints = lifted.adjoints(parameters, x, 1.0, weights, 0.0)
        estimates = lifted.estimates(Estimates(weights, 0 * x), adjoints, switches)
        functions = Functions(lifted.model, lifted.parameters(parameters, switches))
        value, gradient = lagrangian(functions, estimates.weights, tight)
        points = tight + np.pad(rises, ((1, 0), (x.size, 0)))
        outputs = jax.vmap(lambda point: jnp.append(*functions.values(point)))(points)
        return _AtTightPoint(
            stated=lagrangian(Functions(assembly.model, parameters), weights, x),
            lifted=(value, gradient + estimates.of_bounds),
            new_variables=tight[x.size :],
            outputs=outputs[0],
            raised=outputs[1:],
        )

    return jax.tree.map(np.asarray, evaluate(*assembly.x0))


def check(assembly: Assembly, choice: Any, sizes: tuple[float, ...] = ()) -> int:
    """Returns the number of new variables. Each is raised by these sizes, unless a solve has to switch some."""
    if choice.lifts is None:
        return 0
    lifted = lifted_of(assembly.model, choice.lifts)
    restated, count = lifted.restated, lifted.restated.lower.size
    sizes = () if restated.is_switched else sizes
    found = _at_tight_point(assembly, lifted, np.kron(np.reshape(sizes, (-1, 1)), np.eye(count)))

    (value, gradient), (lifted_value, lifted_gradient) = found.stated, found.lifted
    size = max(1, np.abs(found.new_variables).max(initial=0, where=np.isfinite(found.new_variables)))
    np.testing.assert_allclose(lifted_value, value, rtol=1e-12, atol=1e-13 * size, err_msg="The value")
    np.testing.assert_allclose(lifted_gradient, np.pad(gradient, (0, count)), atol=1e-9, err_msg="The gradient")
    is_inequality, is_new = np.append(True, lifted.model.rows.is_inequality), np.append(False, ~lifted.is_stated_row)
    violations = np.where(is_inequality, found.outputs, abs(found.outputs))
    assert np.all(violations[is_new] <= 1e-12 * size), "A tight point violates a new row."
    assert np.all(found.new_variables >= restated.lower), "A tight point violates a new bound."

    # A variable may do as it likes to the rows of its own entry.
    owners = np.full(is_new.size, -1)
    owners[is_new] = np.concatenate([restated.owners("eq"), restated.owners("ineq")])
    is_own = np.tile(restated.owners("lower"), len(sizes))[:, None] == owners
    with np.errstate(invalid="ignore"):
        falls = found.outputs - found.raised
    gains = np.where(is_inequality, falls, abs(falls))
    assert not np.any(~is_own & (gains > 1e-9 * (1 + abs(found.outputs)))), "An output gains from a larger variable."
    return count


def check_seed(seed: int, steps: int) -> int:
    return check(*studied(**random_statement(seed, steps)), sizes=(0.01, 2.0))
