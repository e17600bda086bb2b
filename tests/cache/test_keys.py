"""A stale hit would be a wrong answer. So a change of any one thing must change a solve's key, or leave it none."""

import contextlib
import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

import jaxsqp
from jaxsqp import cache, compiler
from jaxsqp.cache import environment
from jaxsqp.cache.digest import digest
from jaxsqp.compiler import machine
from jaxsqp.execution import body, layout
from jaxsqp.model.cache import model_of

X0 = np.ones(3)


class Reached(BaseException):
    pass


@pytest.fixture
def key(monkeypatch):
    """The name of the key under which `minimize` looks for its solver. Nothing more is traced."""

    def stop(function, types, release):
        with body.staging():
            found = compiler.key_of(function, types)
        raise Reached(found and found.name)

    def key(fun=jnp.sum, x0=X0, solver=jaxsqp.minimize, **options):
        with pytest.raises(Reached) as reached:
            solver(lambda *args: fun(*args), x0, **options)
        return reached.value.args[0]

    monkeypatch.setattr(layout, "body_of", stop)
    return key


def forward_rule(slope, value=jnp.sin):
    function = jax.custom_jvp(lambda x: value(x))
    function.defjvp(lambda primals, tangents: (function(*primals), slope(*primals) * tangents[0]))
    return function


def reverse_rule(slope, saved=lambda x: x, value=jnp.sin):
    function = jax.custom_vjp(lambda x: value(x))
    function.defvjp(lambda x: (jnp.sin(x), saved(x)), lambda x, weights: (slope(x) * weights,))
    return function


def rule_for_one_tangent(factor):
    """The factor shows only if the second operand has no tangent."""
    function = jax.custom_jvp(lambda a, b: a * b)

    def rule(primals, tangents):
        (a, b), (da, db) = primals, tangents
        if isinstance(db, SymbolicZero):
            return a * b, factor * da * b
        return a * b, a * db if isinstance(da, SymbolicZero) else a * db + da * b

    function.defjvp(rule, symbolic_zeros=True)
    return lambda x: function(x, X0)


def root(factor):
    return lambda x: lax.custom_root(lambda y: y - x, x, lambda _, y: x, lambda _, right: factor * right)


def linear_solve(factor):
    return lambda x: lax.custom_linear_solve(lambda v: 2 * v, x, lambda _, b: b / 2, lambda _, b: b / factor)


def summed(function):
    return {"fun": lambda x: function(x).sum()}


def masked(k):
    matrix = np.eye(100, k=k)
    return {"fun": lambda x: jnp.sum((matrix @ x) ** 2), "x0": np.ones(100), "method": "sqp"}


def linear(matrix):
    return {"constraints": jaxsqp.LinearConstraint(matrix, 0, 1)}


# Each is a problem as a function of one small integer.
CHANGES = {
    "a closed-over number": lambda k: summed(lambda x: x * (1 + k * 2.0**-52)),
    "the sign of a zero": lambda k: summed(lambda x: jnp.arctan2(0.0 * (-1) ** k, x)),
    "an index array": lambda k: summed(lambda x: x[np.array([0, k])]),
    "the middle of a long index array": lambda k: summed(lambda x: x[k * (np.arange(5000) == 2500)]),
    "a boolean mask": lambda k: summed(lambda x: jnp.where(np.arange(3) == k, x, 0)),
    "an array inside jit": lambda k: summed(jax.jit(lambda x: x * np.array([1.0, 2, k]))),
    "an exponent": lambda k: summed(lambda x: x ** (2 + k)),
    "an operation": lambda k: summed([jnp.sin, jnp.cos][k - 1]),
    "the order of operands": lambda k: summed(lambda x: lax.sub(*[x, jnp.sin(x)][:: (-1) ** k])),
    "a loop's length": lambda k: summed(lambda x: lax.fori_loop(0, k, lambda _, y: jnp.sin(y), x)),
    "a loop's direction": lambda k: summed(lambda x: lax.scan(lambda c, y: (c * y, c), 1.0, x, reverse=k > 1)[1]),
    "a loop's test": lambda k: summed(lambda x: lax.while_loop(lambda y: y[0] < k, lambda y: y + 1, x)),
    "a branch": lambda k: summed(lambda x: lax.cond(x[0] > 9, lambda: x * k, lambda: x)),
    "a side of searchsorted": lambda k: summed(lambda x: x[jnp.searchsorted(x, x, ["left", "right"][k - 1])]),
    "the indices of einsum": lambda k: summed(lambda x: jnp.einsum(["i,j->ij", "i,j->ji"][k - 1], x, jnp.sin(x))),
    "a forward rule": lambda k: summed(forward_rule(lambda x: k * jnp.cos(x))),
    "an array in a forward rule": lambda k: summed(forward_rule(lambda x: np.array([1.0, 2, k]) * x)),
    "a rule's own rule": lambda k: summed(forward_rule(forward_rule(lambda x: k * x))),
    "a third rule": lambda k: summed(forward_rule(forward_rule(forward_rule(lambda x: k * x)))),
    "a rule inside a loop": lambda k: summed(lambda x: lax.map(forward_rule(lambda y: k * y), x)),
    "a rule for one tangent": lambda k: summed(rule_for_one_tangent(k)),
    "a reverse rule": lambda k: summed(reverse_rule(lambda x: k * x)),
    "what a reverse rule saves": lambda k: summed(reverse_rule(jnp.cos, lambda x: k * x)),
    "a reverse rule's own rule": lambda k: summed(reverse_rule(forward_rule(lambda x: k * x))),
    "a reverse rule of a closure": lambda k: summed(reverse_rule(lambda x: k * x, value=lambda x: jnp.sin(x * X0))),
    "a root's tangent solve": lambda k: summed(root(k)),
    "a transposed solve": lambda k: summed(linear_solve(k)),
    "the zeros of a closed-over matrix": masked,
    "a sparsity pattern": lambda k: linear(scipy.sparse.csr_array(np.eye(1, 3, k))),
    "which limits are finite": lambda k: {"constraints": jaxsqp.Constraint(jnp.sin, [0, None][k - 1], 1)},
    "the kind of a constraint": lambda k: {["eq", "ineq"][k - 1]: jnp.sin},
    "an integer that sets a shape": lambda k: {"fun": lambda x, n: x[:n].sum(), "args": (k,)},
    "the shape of data": lambda k: {"fun": lambda x, data: x.sum(), "args": (np.ones(k),)},
    "the dtype": lambda k: {"x0": np.ones(3, f"f{4 * k}")},
    "bounds": lambda k: {"bounds": [None, (0, 2)][k - 1]},
    "which tolerance is given": lambda k: {["tol", "feasibility_tol"][k - 1]: 1e-6},
    "scaling": lambda k: {"scale": [None, "auto"][k - 1]},
    "max_iter": lambda k: {"max_iter": k},
    "the history": lambda k: {"history": k > 1},
    "the method": lambda k: {"method": ["sqp", "interior-point"][k - 1]},
    "a method's option": lambda k: {"method": jaxsqp.SQP(restarts=k)},
    "the callback": lambda k: {"callback": lambda iterate: iterate.n_iter > k},
    "the loss": lambda k: {"fun": jnp.sin, "solver": jaxsqp.least_squares, "loss": ["huber", "cauchy"][k - 1]},
}


@pytest.mark.parametrize("name", CHANGES)
def test_one_change_changes_the_key_and_stating_it_again_does_not(key, name):
    first, changed = key(**CHANGES[name](1)), key(**CHANGES[name](2))
    model_of.cache_clear()
    assert first is not None and changed not in (None, first) and key(**CHANGES[name](1)) == first


@pytest.mark.skipif(not hasattr(jax.config, "jax_custom_jvp3"), reason="JAX has no such setting")
def test_a_rule_counts_as_a_high_level_operation_too(key, request):
    request.addfinalizer(functools.partial(jax.config.update, "jax_custom_jvp3", jax.config.jax_custom_jvp3))
    jax.config.update("jax_custom_jvp3", True)
    for name in "a forward rule", "a rule's own rule":
        first, changed = key(**CHANGES[name](1)), key(**CHANGES[name](2))
        assert first is None or first != changed, name


def test_the_values_of_inputs_are_no_part_of_the_key(key):
    def problem(k):
        weights = np.full(3, k, float)
        return dict(fun=lambda x, a: a * weights @ x, x0=k * X0, args=(0.5 * k,), bounds=(-k, k), tol=1e-6 * k)

    assert key(**problem(3)) == key(**problem(5)) is not None


def patched(owner, name, value):
    @contextlib.contextmanager
    def change():
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(owner, name, value)
            yield

    return change


@pytest.mark.parametrize(
    "change",
    [
        lambda: jax.enable_x64(False),
        lambda: jax.threefry_partitionable(False),
        lambda: jax.default_prng_impl("rbg"),
        patched(environment, "SOURCE", b"edited"),
        patched(environment, "versions", lambda: ("newer",)),
        patched(machine, "LEVEL", 2),
        patched(machine, "host", lambda: machine._host()._replace(features="+sse2")),
    ],
)
def test_the_environment_is_part_of_the_key(key, change):
    x0 = np.ones(3, np.float32)
    first = key(x0=x0)
    with change():
        assert key(x0=x0) not in (None, first)
    with jax.log_compiles(False), jax.default_device(jax.devices()[0]), jax.numpy_rank_promotion("raise"):
        assert key(x0=x0) == first


def test_the_source_is_every_file_of_the_package(monkeypatch, tmp_path):
    monkeypatch.setattr(environment, "__file__", str(tmp_path / "cache" / "environment.py"))
    assert environment._source() is None
    seen = set()
    for name, text in ("cache/environment.py", ""), ("handler.ll", "a"), ("handler.ll", "b"), ("a/b/c.py", ""):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
        seen.add(environment._source())
    assert len(seen - {None}) == 4


@dataclasses.dataclass(frozen=True)
class Own(jaxsqp.SQP):
    pass


def on_host(x):
    return jax.pure_callback(np.cos, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="sequential")


def foreign(x):
    primitive = core.Primitive("foreign")
    primitive.def_abstract_eval(lambda aval: aval)
    return primitive.bind(x)


def batched_its_own_way(x):
    function = jax.custom_batching.custom_vmap(jnp.sin)
    function.def_vmap(lambda size, mapped, rows: (jnp.sin(rows), mapped[0]))
    return function(x)


@pytest.mark.parametrize(
    "problem",
    [
        {"method": Own()},
        {"method": jaxsqp.ExactLagrangian(optimizer=optax.adam(0.1)), "eq": jnp.sin},
        {"callback": lambda iterate: jax.debug.print("{}", iterate.fun)},
        summed(forward_rule(jnp.cos, value=on_host)),
        summed(forward_rule(on_host)),
        summed(forward_rule(forward_rule(foreign))),
        summed(forward_rule(forward_rule(lambda x: 1 / 0))),
        summed(batched_its_own_way),
    ],
)
def test_what_cannot_be_told_by_its_contents_has_no_key(key, problem):
    assert key(**problem) is None


def test_nothing_has_a_key_while_the_compiler_checks_itself_or_the_cache_is_off(key, monkeypatch):
    with compiler.checking():
        assert key() is None
    monkeypatch.setenv("JAXSQP_CACHE", "")
    assert key() is None


def test_a_wrapper_does_not_pass_for_the_function_whose_name_it_has():
    def wrapper(*args):
        return args

    assert cache.key_of(body.body_of) is not None and cache.key_of(functools.wraps(body.body_of)(wrapper)) is None


def test_values_that_python_calls_equal_have_different_digests():
    values = [0, 0.0, -0.0, False, "0", b"0", None, (0,), [0], ((0,),), (0, 0), ("0,0",), {0: 0}, frozenset([0])]
    values += [np.zeros(shape, dtype) for shape in ((), (1,), (0,), (2, 1), (1, 2)) for dtype in ("f4", "i4", "u4")]
    values += [jaxsqp.Status.CONVERGED, jaxsqp.Residuals(0, 0, 0), (0, 0, 0), np.dtype("f4"), np.dtype("f8")]
    assert len(set(map(digest, values))) == len(values)


@pytest.mark.parametrize("seed", range(20))
def test_random_programs_have_one_digest_only_if_they_are_the_same(seed):
    def traced(steps):
        def run(*values):
            for operation, left, right, number in steps:
                values += ([lax.sub, lax.div, lax.atan2][operation](values[-1 - left], values[-1 - right]) * number,)
            return values[-1]

        return jax.make_jaxpr(run)(1.0, 1.0, 1.0)

    rng = np.random.default_rng(seed)
    steps = rng.integers(3, size=(6, 4))
    changed, place = steps.copy(), (rng.integers(6), rng.integers(4))
    changed[place] = (steps[place] + 1) % 3
    assert digest(traced(steps.tolist())) == digest(traced(steps.tolist())) != digest(traced(changed.tolist()))


def test_a_body_is_not_kept_if_a_rule_has_changed_since_its_first_digest(folder):
    factor = [1.0]
    jaxpr = jax.make_jaxpr(reverse_rule(lambda x: factor[0] * x))(1.0)
    function, types = core.jaxpr_as_fun(jaxpr), (jax.typeof(1.0),)
    assert isinstance(body.body_of(function, types)[0], body.Body)
    factor[0] = 2.0
    assert not isinstance(body.body_of(function, (jax.typeof(np.float64(1)),))[0], body.Body)
    assert len(list(folder.iterdir())) == 1


def test_no_code_is_kept_of_a_body_that_was_traced_late_under_other_settings(folder):
    function, types = core.jaxpr_as_fun(jax.make_jaxpr(jnp.sin)(1.0)), (jax.typeof(1.0),)
    _, (lazy, _) = body.body_of(function, types), body.body_of(function, types)
    with jax.threefry_partitionable(False):
        lazy.trace()
    assert cache.recall(cache.key_of("its code", within=lazy.key), lambda: 3) == 3
    assert len(list(folder.iterdir())) == 1
