"""What is lifted, and that the lifted functions agree with those as written. Nothing here compiles a solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxsqp
from bench.fuzz.kinks import lifts
from jaxsqp.api.restatement import describe_presolve
from jaxsqp.model.lifted import lifted_of
from jaxsqp.presolve import monotonicity
from jaxsqp.solver.postsolve import Presolved

X = np.array([0.3, -1.2, 0.7, 2.0, -0.4, 1.1])
MIXED = np.array([1.0, -2.0, 0.0, 3.0, 1.0, -1.0])
A = np.random.default_rng(0).normal(size=(4, 6))
norm = jnp.linalg.norm


def studied(fun, x=X, **options):
    return lifts.studied(fun, x, **options)


def new_variables(*statement, **options):
    """Their number, after checking that a tight point has the values and the gradient of the problem as written."""
    return lifts.check(*studied(*statement, **options))


def running_peak(x):
    return lax.scan(lambda peak, u: (jnp.maximum(peak, u), None), -jnp.inf, x)[0]


def discounted(x):
    def step(carry, u):
        state, discount, total = carry
        return (0.9 * state + u, 0.9 * discount, total + discount * jnp.abs(state - 1)), None

    return lax.scan(step, (0.0, 1.0, 0.0), x)[0][2]


SPELLINGS = {
    "abs": (lambda x: jnp.abs(x).sum(), 12),
    "1-norm": (lambda x: norm(A @ x, 1), 8),
    "∞-norm": (lambda x: norm(x, jnp.inf), 1),
    "2-norms of rows": (lambda x: norm(x.reshape(3, 2), axis=1).sum(), 3),
    "2-norms of segments": (lambda x: jnp.sqrt(jnp.zeros(2).at[np.arange(5) // 3].add((x**2)[np.r_[5, 0:4]])).sum(), 2),
    "root of a product": (lambda x: (x @ x) ** 0.5, 1),
    "root of a quadratic form": (lambda x: jnp.sqrt(x @ (A.T @ A) @ x), 1),
    "root of a square": (lambda x: jnp.sqrt((x - 1) ** 2).sum(), 12),
    "root mean square": (lambda x: jnp.sqrt(jnp.mean(x**2)), 1),
    "std": (jnp.std, 1),
    "hypot": (lambda x: jnp.hypot(x[0], x[1]), 1),
    "relu": (lambda x: jax.nn.relu(x).sum(), 6),
    "leaky relu": (lambda x: jax.nn.leaky_relu(x).sum(), 6),
    "clip": (lambda x: jnp.clip(x, 0).sum() - jnp.clip(x, -jnp.inf, 1).sum(), 12),
    "clamp": (lambda x: lax.clamp(0.0, x, jnp.inf).sum(), 6),
    "fmax": (lambda x: jnp.fmax(x, 0.5).sum(), 6),
    "where": (lambda x: jnp.where(x > 1, x - 1, 1 - x).sum(), 12),
    "where, with two arguments": (lambda x: jnp.where(x[0] < x[1], x[1], x[0]), 1),
    "sign": (lambda x: x @ np.ones(6) + (x * jnp.sign(x)).sum(), 12),
    "mask": (lambda x: (x * (x > 0)).sum(), 6),
    "pinball": (lambda x: (x * (0.3 - (x < 0))).sum(), 6),
    "max of three": (lambda x: jnp.maximum(jnp.maximum(x[0], x[1] ** 2), jnp.abs(x[2])), 1),
    "-min": (lambda x: -jnp.min(jnp.sin(x)), 1),
    "ptp": (jnp.ptp, 2),
    "drawdown": (lambda x: jnp.max(lax.cummax(x) - x), 7),
    "cummin, backwards": (lambda x: -lax.cummin(x.reshape(2, 3), 1, reverse=True).sum(), 6),
    "sort": (lambda x: jnp.sort(x)[-3:].mean(), 7),
    "sort, descending": (lambda x: jnp.sort(x.reshape(2, 3), descending=True)[:, :2].sum(axis=1).sum(), 8),
    "sort, of two lines": (lambda x: jnp.sort(x.reshape(2, 3))[:, 1:].sum(), 8),
    "the k smallest": (lambda x: -jnp.sort(x)[:2].sum(), 7),
    "the last": (lambda x: jnp.sort(x)[-1], 1),
    "top_k": (lambda x: lax.top_k(jnp.abs(x), 2)[0].sum(), 19),
    "partition": (lambda x: jnp.partition(x, 4)[4:].sum(), 7),
    "argsort": (lambda x: x[jnp.argsort(x)[-2:]].sum(), 7),
    "argsort of a negative": (lambda x: (u := -x)[jnp.argsort(u)[-2:]].sum(), 7),
    "vmap": (lambda x: jax.vmap(lambda row: jnp.max(jnp.abs(row)))(x.reshape(2, 3)).sum(), 2),
    "scan": (running_peak, 6),
    "discounted scan": (discounted, 12),
    "nested scans": (lambda x: lax.map(running_peak, x.reshape(2, 3)).sum(), 6),
    "fori_loop": (lambda x: lax.fori_loop(0, 6, lambda k, total: total + jnp.abs(x[k]), 0.0), 12),
    "checkpoint": (jax.checkpoint(lambda x: jnp.abs(x).sum()), 12),
    "written twice": (lambda x: jnp.abs(x - MIXED).sum() + jnp.abs(x - MIXED.copy()).max(), 13),
}
OUTER = {
    "mixed weights": (lambda x: MIXED @ jnp.abs(x), 6),
    "mixed weights of norms": (lambda x: MIXED[:3] @ norm(x.reshape(3, 2), axis=1), 1),
    "a selection": (lambda x: jnp.abs(x)[np.array([0, 3])].sum() - jnp.abs(x)[1], 4),
    "a scatter": (lambda x: jnp.abs(x).at[2].set(0.0).sum(), 10),
    "a square": (lambda x: jnp.abs(x).sum() ** 2, 12),
    "a logarithm": (lambda x: jnp.log1p(jnp.abs(x)).sum(), 12),
    "a reciprocal": (lambda x: -1 / (1 + jnp.max(x**2)), 1),
    "softplus": (lambda x: jax.nn.softplus(jnp.abs(x)).sum(), 12),
    "logsumexp": (lambda x: jax.nn.logsumexp(jnp.abs(x)), 12),
    "a positive factor": (lambda x: jnp.exp(x[0]) * jnp.abs(x[1]), 2),
    "a factor of either sign": (lambda x: x[0] * jnp.abs(x[1]), 0),
    "a reward": (lambda x: -jnp.abs(x).sum(), 0),
    "a square that falls first": (lambda x: (jnp.abs(x[0]) - 1) ** 2, 0),
    "a sine": (lambda x: jnp.sin(jnp.abs(x[0])), 0),
    "the inner of two": (lambda x: jnp.abs(jnp.abs(x[0]) - 1), 2),
    "a branch": (lambda x: jnp.where(x[0] > 0, jnp.abs(x[1]), 1.0), 0),
    "a copy of the largest": (lambda x: (top := jnp.sort(x)[-1:]).sum() - 2 * top[0], 0),
    "a trace of either sign": (lambda x: jnp.einsum("ij,ji", *[x[:4].reshape(2, 2)] * 2) * jnp.abs(x[5]), 0),
    "a floor that is far from a pole": (lambda x: jnp.log(jnp.maximum(x, 0.5)).sum(), 6),
    "one layer": (lambda x: MIXED[:4] @ jax.nn.relu(A @ x), 2),
    "a convex network": (lambda x: jax.nn.relu(jax.nn.relu(A @ x) @ abs(A) - 1).sum(), 10),
    "a deep network": (lambda x: jax.nn.relu(jax.nn.relu(A @ x) @ A).sum(), 0),
    "a median": (jnp.median, 0),
}
SMOOTH = {
    "squared hinge": lambda x: (jax.nn.relu(x) ** 2).sum(),
    "squared norm": lambda x: norm(x) ** 2,
    "cubed magnitude": lambda x: (jnp.abs(x) ** 3).sum(),
    "smoothed norm": lambda x: jnp.sqrt(x @ x + 1e-6),
    "geometric mean": lambda x: jnp.sqrt(x[0] * x[2]),
    "huber": lambda x: jnp.where(jnp.abs(x) < 1, x**2 / 2, jnp.abs(x) - 0.5).sum(),
    "logsumexp": jax.nn.logsumexp,
    "softmax": lambda x: jax.nn.softmax(x) @ MIXED,
    "softplus": lambda x: jax.nn.softplus(x).sum(),
    "softplus in pieces": lambda x: jnp.sum(jnp.maximum(x, 0) + jnp.log1p(jnp.exp(-jnp.abs(x)))),
    "huber in pieces": lambda x: jnp.sum(jnp.maximum(jnp.abs(x) - 1, 0) + jnp.minimum(jnp.abs(x), 1) ** 2 / 2),
    "entropy with a safeguard": lambda x: jnp.exp(x) @ jnp.log(jnp.maximum(jnp.exp(x), 1e-12)),
    "log of a clipped probability": lambda x: -jnp.log(jnp.clip(jax.nn.sigmoid(x), 1e-7, 1 - 1e-7)).sum(),
    "log of its complement": lambda x: -jnp.log(1 - jnp.minimum(jax.nn.sigmoid(x), 1 - 1e-7)).sum(),
}


@pytest.mark.parametrize("name", [*SPELLINGS, *OUTER])
def test_a_kink_is_lifted_where_the_objective_gains_from_its_smaller_value(name):
    fun, count = (SPELLINGS | OUTER)[name]
    assert new_variables(fun) == count


@pytest.mark.parametrize("name", SMOOTH)
def test_a_smooth_function_is_left_alone(name):
    assert studied(SMOOTH[name])[1].lifts is None


def square(x, *_):
    return x @ x


def test_each_constraint_counts_with_its_side():
    magnitudes = lambda x: jnp.abs(x) - 1
    sides = jaxsqp.Constraint(magnitudes, np.array([-np.inf, -np.inf, 0, 0, 0, -np.inf]), [1, 1, np.inf, 0, 1, np.inf])
    assert new_variables(square, ineq=magnitudes) == 12
    assert new_variables(square, eq=magnitudes) == 0
    assert new_variables(square, constraints=sides) == 4
    assert new_variables(square, constraints=jaxsqp.Constraint(jnp.min, 0.0)) == 1
    assert new_variables(lambda x: jnp.abs(x).sum(), eq=lambda x: jnp.abs(x)[:2] - 1) == 8


def test_a_norm_that_is_alone_in_its_constraint_stays():
    assert new_variables(square, ineq=lambda x: norm(x) - 1) == 0
    assert new_variables(square, ineq=lambda x: norm(x[1:]) - x[0]) == 1


def test_bounds_prove_a_sign_and_other_bounds_do_not():
    fun = lambda x: (x[0] + 1) * jnp.abs(x[1])
    assert [new_variables(fun, bounds=(lower, None)) for lower in (-1.0, -2.0, -1.0)] == [2, 0, 2]


def test_a_closure_with_other_signs_gets_other_lifts():
    def weighted(weights):
        return lambda x: weights @ jnp.abs(x)

    assert [new_variables(weighted(each)) for each in (MIXED, abs(MIXED) + 1, -abs(MIXED))] == [6, 12, 0]


@pytest.mark.parametrize(
    ("fun", "weight"),
    [
        (lambda x, w: w * jnp.abs(x).sum(), -1.0),
        (lambda x, w: w @ jnp.abs(x), MIXED),
        (lambda x, w: jnp.abs(x).sum() / (1 - w), 0.5),
        (lambda x, w: jnp.where(x > 0, w * x, (w - 1) * x).sum(), 0.3),
    ],
)
def test_a_sign_in_args_is_left_to_the_solve(fun, weight):
    assembly, choice = studied(fun, args=(weight,))
    assert all(lift.is_switched for lift in choice.lifts.lifts) and new_variables(fun, args=(weight,))
    assert "signs at run time" in describe_presolve(assembly, choice)[0]


def test_a_positive_weight_switches_on_every_term_of_the_k_largest():
    assembly, choice = studied(lambda x, w: lax.top_k(w * jnp.abs(x), 2)[0].sum(), args=(1.0,))
    presolved = Presolved(lifted_of(assembly.model, choice.lifts), assembly.parameters, (X - 1, X + 1))
    assert jax.jit(lambda x: presolved.switched_at(x).switches)(X).all()


def test_two_traced_arrays_are_not_taken_for_one_that_came_before():
    aliases = []

    def study(a, b):
        _, choice = studied(lambda x: jnp.abs(x - a).sum(), ineq=lambda x: jnp.abs(x - b).sum() - 1)
        aliases.append(choice.lifts.aliases)

    jax.eval_shape(lambda a: study(a, a), X)
    jax.eval_shape(study, X, X)
    assert aliases == [(0, 0), (0, 1)]


def test_no_output_of_a_random_program_gains_from_a_larger_variable():
    assert sum(lifts.check_seed(seed, steps=6) > 0 for seed in range(6)) >= 3


def test_the_random_programs_show_a_wrong_sign(monkeypatch):
    monkeypatch.setattr(monotonicity, "turned", lambda effects: effects)
    with pytest.raises(AssertionError, match="An output gains"):
        lifts.check(*studied(lambda x: x[0] - 3 * jnp.abs(x[1])), sizes=(1.0,))


@pytest.mark.parametrize(
    "fun", [lambda x, w: w * (jnp.abs(x[0]) - 1) ** 2, lambda x, w: x @ x + jnp.where(x > 0, w, -w).sum()]
)
def test_what_is_wrong_for_either_sign_is_not_lifted(fun):
    assert studied(fun, args=(1.0,))[1].lifts is None


def test_shared_and_linear_constraints_are_carried_over():
    assert (
        new_variables(
            lambda x, state: state.sum(),
            shared=jnp.abs,
            ineq=lambda x, state: {"peak": state.max() - 1},
            constraints=[jaxsqp.LinearConstraint(A, -1, 1), jaxsqp.Constraint(lambda x, state: x[:2], 0, 0)],
        )
        == 13
    )


def test_the_papers_methods_keep_the_problem_as_written():
    assembly, choice = studied(lambda x: jnp.abs(x).sum(), method="lucidi")
    assert choice.lifts is None and "as written" in describe_presolve(assembly, choice)[0]


N = 400
LONG, FACTORS = np.linspace(0.5, 1.5, N), np.random.default_rng(1).normal(size=(N, 5))
SQUARE = np.random.default_rng(2).normal(size=(N, N))


@pytest.mark.parametrize(
    ("fun", "ineq", "count"),
    [
        (lambda x: x.sum() ** 2 + x @ x, None, 1),
        (lambda x: x @ FACTORS @ FACTORS.T @ x + x @ x, None, 5),
        (jnp.var, None, 1),
        (lambda x: jnp.sum(jnp.cumsum(x) ** 2), None, N),
        (square, lambda x: jnp.cumsum(x) - 1, N),
        (square, lambda x: x - 2 * x.mean(), 1),
        (square, lambda x: jnp.append(x, x.sum()) - 1, 0),
        (lambda x: jnp.sum((SQUARE @ x) ** 2), None, 0),
        (lambda x: x @ SQUARE @ x + x.sum() ** 2, None, 0),
        (lambda x: x @ x + jnp.sum(jnp.exp(x[0] * LONG)) ** 2, None, 0),
    ],
)
def test_a_long_sum_is_lifted_if_that_makes_the_problem_sparse(fun, ineq, count):
    assert new_variables(fun, LONG, ineq=ineq) == count


def test_a_relu_in_an_equality_is_named_even_in_a_scan():
    def step(state, control):
        return (jax.nn.relu(state + control),) * 2

    (sentence,) = describe_presolve(*studied(square, eq=lambda x: lax.scan(step, 0.0, x)[1] - 1))
    assert sentence.startswith("The relu in eq (6 entries) is not lifted: it is in an equality")
