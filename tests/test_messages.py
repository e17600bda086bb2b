"""What a failure's message blames, and the warnings about a problem that is not what its user thinks."""

import copy
import dataclasses
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsqp
from jaxsqp import Status, control
from jaxsqp.compiler import direct
from jaxsqp.compiler.ir import Unsupported
from jaxsqp.methods.base import Method
from jaxsqp.methods.state import Counts, Info, State
from jaxsqp.solver import choice

EAGER_AND_JIT = pytest.mark.parametrize("transform", [lambda solve: solve, jax.jit], ids=["eager", "jit"])


def with_certificate(result, **parts):
    """The result with these multipliers, and zero for all others."""
    zeros = jax.tree.map(np.zeros_like, result.multipliers)
    return dataclasses.replace(result, multipliers=zeros._replace(**parts))


@pytest.fixture(scope="module")
def infeasible():
    result = jaxsqp.minimize(
        lambda x: x @ x,
        np.zeros(6),
        eq=jnp.diff,
        ineq=lambda x: {"demand": 2 - x, "limit": x[0] - 5},
        constraints=jaxsqp.LinearConstraint(np.eye(6)[:2], [0, -1], [0, 1]),
        bounds=(None, 1),
    )
    assert result.status == Status.INFEASIBLE
    return result


def test_a_conflict_names_inequalities_then_bounds_then_equalities(infeasible):
    ineq = {"demand": np.ones(6), "limit": np.array(1e-30)}
    result = with_certificate(infeasible, eq=-np.ones(5), ineq=ineq, upper=np.eye(6)[5])
    assert (
        "These conflict: ineq['demand'][0], ineq['demand'][1], ineq['limit'] and 4 more inequalities; "
        "the upper bound of x[5]; eq[0], eq[1], eq[2] and 2 more equalities. The worst constraint is"
    ) in result.message
    assert pickle.loads(pickle.dumps(result)).message == copy.copy(result).message == result.message


def test_a_constraint_with_equal_limits_counts_as_an_equality(infeasible):
    result = with_certificate(infeasible, constraints=np.array([1.0, -1.0]), lower=np.eye(6)[1])
    assert "These conflict: constraints[1]; the lower bound of x[1]; constraints[0]." in result.message


def test_each_row_of_a_batch_has_its_own_conflict(infeasible):
    rows = [with_certificate(infeasible, eq=eq) for eq in (np.eye(5)[3], np.zeros(5), np.full(5, np.nan))]
    alone, *unknown = jax.tree.map(lambda *leaves: np.stack(leaves), *rows).message
    assert "Even on its own, eq[3] cannot be met" in alone
    assert all("Look for constraints or bounds that conflict" in message for message in unknown)


PLAN = control.Problem(
    lambda x, u: x + u, lambda x, u: jnp.cosh(u - 1), 4, final_eq=lambda x: x - 9, control_bounds=(-1, 1)
)


def test_a_plan_names_its_steps():
    result = PLAN.solve(0.0)
    eq, upper = jax.tree.map(np.ones_like, result.multipliers.eq), {"state": np.eye(5)[2], "control": np.ones(4)}
    assert (
        "These conflict: the upper limit of state at step 2, the upper limit of control at step 0, the upper limit of "
        "control at step 1 and 2 more bounds; final_eq, the initial condition on state at step 0, the dynamics of "
        "state at step 0 and 3 more equalities."
    ) in with_certificate(result, eq=eq, upper=upper).message


def test_only_a_controller_with_iterations_is_told_that_its_limit_is_usual():
    result = PLAN.solve(8.0, max_iter=0)
    assert result.status == Status.MAX_ITER and "Controller" not in result.message
    stats = jaxsqp.result.RealTimeStats(*result.stats, result.stats.n_qp)
    assert "usual for a Controller" in dataclasses.replace(result, stats=stats).message


def valley(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2)


@pytest.fixture
def takeover(monkeypatch):
    """A first method that gets nowhere, and then SQP for at most 5 steps."""

    @dataclasses.dataclass(frozen=True)
    class Stalling(Method):
        def init(self, problem, start):
            return State(start.point, start.multipliers, start.bound_multipliers)

        def step(self, problem, state):
            zero, stalled = jnp.zeros_like(state.point.fun), jnp.int32(Status.STALLED)
            return state, Info(step_size=zero, penalty=zero, counts=Counts(n_qp=1), record={}, status=stalled)

    chosen = choice.Choice(Stalling(), "", (choice.Takeover(jaxsqp.SQP(), most_steps=5),))
    monkeypatch.setattr(choice, "_choice", lambda *_: chosen)


@EAGER_AND_JIT
def test_a_takeovers_own_limit_is_not_called_max_iter(takeover, transform):
    result = transform(lambda x0: jaxsqp.minimize(valley, x0))(np.array([-1.2, 1]))
    assert result.status == Status.MAX_ITER and "limit of" not in result.message
    assert "SQP took over, and was stopped after 5 iterations" in result.message and 'method="sqp"' in result.message


def test_a_takeover_without_native_code_warns_and_its_advice_works(takeover, monkeypatch, unfused_jit):
    def refuse(call):
        raise Unsupported("the operation eigh")

    monkeypatch.setattr(direct, "_Compiled", refuse)

    def solve(layout):
        return unfused_jit(lambda x0: jaxsqp.minimize(lambda x: x @ x, x0, layout=layout, scale=None))(np.ones(2))

    with pytest.warns(RuntimeWarning, match='was not tried.*the operation eigh.*layout="xla"'):
        assert solve("auto").status == Status.STALLED
    assert solve("xla").success


def count(x):
    return jnp.count_nonzero(x) - 1


@pytest.mark.parametrize(
    ("statement", "name"),
    [
        ({"ineq": count}, "ineq"),
        ({"eq": lambda x: jnp.stack([x[0] - x[1], jnp.floor(x).sum() - 20])}, "eq[1]"),
        ({"ineq": lambda x, state: jnp.where(state > 1e3, 0.0, 1.0), "shared": jnp.sum}, "ineq"),
    ],
)
def test_a_constraint_without_a_derivative_is_blamed(statement, name):
    result = jax.jit(lambda x0: jaxsqp.minimize(lambda x, *_: jnp.sum((x - 2.5) ** 2), x0, **statement))(np.ones(3))
    assert not result.success and f"The worst constraint is {name}," in result.message
    assert "no derivative anywhere" in result.message and "conflict" not in result.message


def test_one_that_holds_is_blamed_only_if_it_blocks_the_way():
    def solve(x0, most, slope):
        # A wrong gradient stalls the solve far from any jump.
        fun = lambda x: jnp.sum((x - 3.3) ** 2) + slope * jnp.sum(x - jax.lax.stop_gradient(x))
        ineq = lambda x: jnp.stack([x[0] - 9, jnp.ceil(x).sum() - most])
        return jaxsqp.minimize(fun, x0, ineq=ineq, method="sqp")

    starts = np.array([[0.0, 0.0], [0.5, 0.5], [3.3, 3.3]])
    results = jax.jit(jax.vmap(solve))(starts, np.array([4, 4.5, 100]), np.array([0, 0, 1.0]))
    assert not results.success.any()
    *blocked, other = results.message
    assert all("The constraint ineq[1] holds at result.x" in each and "no derivative" in each for each in blocked)
    assert "no derivative" not in other


def test_it_is_blamed_in_a_fit_and_in_a_plan():
    assert "no derivative anywhere" in jaxsqp.least_squares(lambda x: x - 2, np.ones(3), ineq=count).message
    problem = control.Problem(lambda x, u: x + u, lambda x, u: u @ u, 2, final_ineq=count, control=np.zeros(3))
    assert "final_ineq, violated by 2. It has no derivative anywhere" in problem.solve(np.ones(3)).message


@pytest.mark.parametrize(
    "ineq", [lambda x: jnp.maximum(x[0] - 9, 0) + 1, lambda x: jnp.stack([jnp.sign(x[0]) - 5, x @ x + 1])]
)
def test_a_constraint_that_is_only_level_there_is_not(ineq):
    result = jaxsqp.minimize(lambda x: x @ x, np.zeros(2), ineq=ineq)
    assert result.status == Status.INFEASIBLE and "no derivative" not in result.message


def test_a_boolean_start_is_warned_of_and_an_integer_one_is_not():
    def trace(x0):
        jax.eval_shape(lambda: jaxsqp.minimize(lambda x: jnp.sum(x["on"] ** 2), {"on": x0}))

    with pytest.warns(UserWarning, match=r"x0\['on'\] is boolean, but is treated as continuous") as caught:
        trace([True, False])
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        trace([1, 0])


def test_an_integer_control_is_warned_of():
    def problem(**options):
        return control.Problem(lambda x, u: x + u["gear"], lambda x, u: x**2, 2, **options)

    with pytest.warns(UserWarning, match=r"control\['gear'\] is an integer, but is treated as continuous"):
        problem(control={"gear": jnp.int32(1)})
    with pytest.warns(UserWarning, match=r"guess\['control'\]\['gear'\] is an integer"):
        jax.eval_shape(lambda: problem().solve(0.0, guess={"control": {"gear": np.ones(2, int)}}))
    with warnings.catch_warnings(action="error"):
        problem(control={"gear": 1.0}, control_bounds=(0, 3))
