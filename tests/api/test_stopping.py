"""`max_time` and Ctrl-C. Nothing here is timed: the solves read a clock that the tests supply."""

import contextlib
import ctypes
import datetime
import functools
import itertools
import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_array_equal

import jaxsqp
from jaxsqp import Status, control
from jaxsqp.api import interrupts
from jaxsqp.api.arguments import options_of
from jaxsqp.api.minimize import run
from jaxsqp.compiler import direct, runtime, signals
from jaxsqp.execution.layout import lay_out, with_lanes
from jaxsqp.jaxpr.deferred import deferred
from jaxsqp.jaxpr.readings import is_interrupted
from jaxsqp.methods.timer import Timer
from jaxsqp.model.assembly import assemble
from jaxsqp.solver.choice import Choice
from jaxsqp.solver.takeover import Takeover

START = np.array([-1.2, 1.0])
LAYOUTS = ["kernel", "xla", "lockstep"]
# The seconds after which a test that has failed stops waiting for another thread.
PATIENCE = 10


class FakeClock:
    """Each reading is a second later than the last. `actions[k]` is called at reading k, on the solve's thread."""

    def __init__(self):
        self.reset()
        self.real, self.function = signals.STATE.clock, signals.Clock(self.read)

    def reset(self, actions=()):
        self.readings, self.skipped, self.actions = itertools.count(), 0, dict(actions)

    def read(self):
        reading = next(self.readings)
        self.actions.pop(reading, lambda: None)()
        return 1e9 + reading + self.skipped


@pytest.fixture
def clock(monkeypatch):
    assert runtime.has_handler()
    fake = FakeClock()
    monkeypatch.setattr(signals.STATE, "clock", ctypes.cast(fake.function, ctypes.c_void_p).value)
    return fake


def valley(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def solve(max_time=np.inf, x0=START):
    """It takes about twenty iterations. With so high a `max_iter` it runs on one of XLA's threads."""
    return jaxsqp.minimize(valley, x0, max_time=max_time, max_iter=2000, history=True)


def ctrl_c():
    signal.raise_signal(signal.SIGINT)


@pytest.fixture
def later_ctrl_c(monkeypatch):
    """A Ctrl-C that comes once the caller is waiting for the solve. XLA's thread may get going before that."""
    is_waiting, wait = threading.Event(), interrupts._wait
    monkeypatch.setattr(interrupts, "_wait", lambda result: (is_waiting.set(), wait(result), is_waiting.clear()))
    return lambda: (is_waiting.wait(PATIENCE), is_waiting.clear(), ctrl_c())


def test_the_time_runs_out_after_an_iteration_and_a_new_limit_compiles_nothing(clock, compilations):
    full = solve()
    assert full.success
    compilations.clear()
    clock.reset()
    result = solve(5.5)  # The timer starts at reading 0, and the start is tested at reading 1.
    assert solve(1e300).success and not compilations
    assert result.status == Status.MAX_TIME and not result.success and result.stats.n_iter == 5
    assert result.fun == np.min(np.asarray(full.history.fun)[:6]) and "Raise max_time" in result.message


def test_a_limit_that_stops_the_solve_near_its_end_allows_one_more_step(clock):
    steps = int(solve().stats.n_iter)
    for allowed in range(steps + 1):
        clock.reset()
        result = solve(allowed + 0.5)
        assert allowed <= result.stats.n_iter <= allowed + 1
        assert result.status == (Status.CONVERGED if result.stats.n_iter == steps else Status.MAX_TIME)
    assert result.success


def test_the_time_runs_out_within_an_iteration_of_the_matrix_free_method(clock):
    stiff = lambda x: 1e4 * jnp.sum(jnp.diff(x) ** 2) + jnp.sum((x - np.linspace(1, 2, 300)) ** 2)
    solve = lambda limit: jaxsqp.minimize(stiff, np.zeros(300), method="matrix-free", max_time=limit, history=True)
    whole = solve(np.inf)
    clock.reset()
    result = solve(5.5)
    assert whole.success and result.status == Status.MAX_TIME and result.fun < whole.history.fun[0]
    assert result.stats.n_iter == 1 and result.stats.n_hess < whole.history.info["products"][0] - 10


def test_with_no_time_only_a_start_that_passes_is_a_success():
    result = solve(0)
    assert result.status == Status.MAX_TIME and result.stats.n_iter == 0
    assert_array_equal(result.x, START)
    assert solve(0, np.ones(2)).status == Status.CONVERGED
    assert solve(1e3).success


@pytest.mark.parametrize(
    "limit", [-1, np.nan, -np.inf, "1", True, [1.0], 1j, datetime.timedelta(1), np.timedelta64(1, "s")]
)
def test_a_bad_limit_is_refused(limit):
    plan = control.Problem(lambda x, u: x + u, lambda x, u: x**2, 2, control=0.0)
    for call in (
        lambda: solve(limit),
        lambda: jaxsqp.multistart(valley, [START], max_time=limit),
        lambda: control.Controller(plan, max_time=limit),
    ):
        with pytest.raises((TypeError, ValueError), match=r"max_time must be .* seconds"):
            call()


def test_in_a_batch_each_row_has_its_own_limit_which_may_be_traced():
    results = jax.vmap(solve)(np.array([0, np.inf, -1, np.nan, 1e3]))
    expected = [Status.MAX_TIME, Status.CONVERGED, Status.INVALID_INPUT, Status.INVALID_INPUT, Status.CONVERGED]
    assert results.status.tolist() == expected


def until(should_stop, x):
    """How many trips a loop takes, up to a thousand."""
    return lax.while_loop(lambda trips: (trips < 1000) & ~should_stop(x + trips), lambda trips: trips + 1, 0)


def trips_within(seconds, x):
    timer = Timer.start(seconds)
    return until(lambda after: timer.left(after) == 0, x)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_row_that_waits_for_its_turn_loses_no_time(clock, layout):
    rows = jax.make_jaxpr(jax.vmap(lay_out(trips_within, layout), (None, 0)))(np.float32(6.5), np.zeros(32, np.float32))
    (trips,) = jax.jit(jax.extend.core.jaxpr_as_fun(with_lanes(rows, 4)))(np.float32(6.5), np.zeros(32, np.float32))
    # In lockstep the other rows' readings move the clock on too.
    assert trips.min() >= (2 if layout == "lockstep" else 6) and trips.max() <= 6


def test_the_real_clock_advances_in_seconds():
    """A limit of a microsecond ends before a thousand readings have, and one of a day does not."""
    trips = jax.jit(lay_out(trips_within, "kernel"))
    assert trips(1e-6, 0.0) < 1000 and trips(86400.0, 0.0) == 1000


def test_compiling_a_deferred_call_does_not_count(clock, monkeypatch):
    def slowly(call, compile_call=direct._function):
        clock.skipped += 100
        return compile_call(call)

    def time_left(seconds):
        timer = Timer.start(seconds)
        sine = deferred(jnp.sin, seconds)
        return timer.left(after=sine), sine

    monkeypatch.setattr(direct, "_function", slowly)
    assert 45 <= jax.jit(lay_out(time_left, "kernel"))(50.0)[0] < 50 and clock.skipped == 100


def twice(max_time):
    """The method fails after three iterations. It then takes over from itself, and fails again."""
    choice = Choice(jaxsqp.SQP(), "", (Takeover(jaxsqp.SQP()),))
    assembly = assemble(valley, START, (), None, None, None, (), False, None)
    return run(assembly, options_of(choice, 3, "auto", "nan", False, False), None, None, None, None, max_time)


@pytest.mark.parametrize("transform", [lambda solve: solve, jax.jit], ids=["eager", "jit"])
def test_a_takeover_gets_the_time_that_is_left_and_stops_at_ctrl_c(clock, transform):
    fit = transform(twice)
    whole = fit(1e3)
    assert whole.status == Status.MAX_ITER and whole.stats.n_qp == 6
    clock.reset()
    early = fit(2.5)
    assert early.status == Status.MAX_TIME and early.stats.n_iter == early.stats.n_qp == 2
    clock.reset()
    late = fit(6.5)  # The first method uses five seconds, so the second takes one step, to a worse point.
    assert late.status == Status.MAX_TIME and late.stats.n_qp == 4 and late.fun == whole.fun < early.fun
    assert "time limit" in late.message

    for reading, best in ((3, early), (8, late)):
        clock.reset({reading: ctrl_c})
        with pytest.raises(KeyboardInterrupt) as caught:
            jax.block_until_ready(fit(1e3))
        assert next(clock.readings) == reading + 2
        if fit is twice:
            assert caught.value.result.status == Status.INTERRUPTED and caught.value.result.fun == best.fun
    assert fit(1e3).status == Status.MAX_ITER


def test_the_other_solvers_take_a_limit(compilations):
    assert jaxsqp.least_squares(lambda x: x**2 - 2, 1.0, max_time=0).status == Status.MAX_TIME
    assert jaxsqp.solve_qp(np.eye(1), np.ones(1), max_time=0).status == Status.MAX_TIME
    search = functools.partial(jaxsqp.multistart, jnp.cosh, [1.0])
    assert search(max_time=0).best.status == Status.MAX_TIME
    compilations.clear()
    assert search(max_time=1e3).success and not compilations


def test_a_controller_limits_its_steps_and_not_its_first_plan(clock):
    problem = control.Problem(lambda x, u: x + jnp.sin(u), lambda x, u: x**2 + u**2, 2, control=0.0)
    controller = control.Controller(problem, iterations=5, max_time=1.5)
    memory = controller.init(1.0)
    assert memory.failures == 0
    clock.reset()
    _, after, result = controller.step(memory, 2.0)
    assert result.status == Status.MAX_TIME and result.stats.n_iter == 1 and after.failures == 0

    clock.reset({1: lambda: setattr(clock, "skipped", 10)})  # Without an iteration there is no new plan.
    action, after, result = controller.step(memory, 2.0)
    assert result.status == Status.MAX_TIME and after.failures == 1 and action == memory.plan["control"][0]


@pytest.mark.parametrize(("platform", "words"), [("cuda", "on a GPU"), ("cpu", "jax.export")])
def test_where_there_is_no_clock_a_limit_warns_and_calls_nothing(platform, words):
    with pytest.warns(RuntimeWarning, match=f"max_time is not enforced .*{words}"):
        exported = jax.export.export(jax.jit(lay_out(trips_within, "auto")), platforms=[platform])(1.0, 0.0)
    assert "custom_call" not in exported.mlir_module()
    if platform == "cpu":
        assert exported.call(1e-9, 0.0) == 1000 and exported.call(0.0, 0.0) == 0


def test_ctrl_c_stops_an_eager_solve_at_its_best_point_and_no_later_one(clock, later_ctrl_c):
    full = solve()
    clock.reset({4: later_ctrl_c})
    with pytest.raises(KeyboardInterrupt) as caught:
        solve()
    result = caught.value.result
    assert result.status == Status.INTERRUPTED and not result.success and "Ctrl-C" in result.message
    assert result.stats.n_iter == 3 and result.fun == np.min(np.asarray(full.history.fun)[:4])
    assert solve().stats.n_iter == full.stats.n_iter


def test_ctrl_c_within_a_callback_still_gives_the_result():
    def watch(iterate):
        jax.debug.callback(lambda n_iter: ctrl_c() if n_iter == 2 else None, iterate.n_iter)

    with pytest.raises(KeyboardInterrupt) as caught:
        jaxsqp.minimize(valley, START, callback=watch)
    assert caught.value.result.status == Status.INTERRUPTED and caught.value.result.stats.n_iter in (2, 3)


def trips_until_interrupted(x):
    """The clock is read only so that a test can act at a given trip."""
    timer = Timer.start(x + 1e6)
    return until(lambda after: is_interrupted(timer.left(after)) | (timer.left(after) == 0), x)


@pytest.mark.parametrize(("layout", "bounded"), [("kernel", True), ("kernel", False), ("xla", False)])
def test_under_jit_ctrl_c_stops_every_solve_of_that_call_and_of_no_other(clock, layout, bounded):
    loop, outputs, has_returned = lay_out(trips_until_interrupted, layout, bounded=bounded), [], threading.Event()
    three = jax.jit(lambda x: lax.map(loop, jnp.full(3, x)))
    assert three(0.0).tolist() == [1000] * 3

    def interrupt():
        if not signals.on_main_thread():
            has_returned.wait(PATIENCE)
        signals.STATE.clock = clock.real  # On the main thread, Python code would raise the exception.
        ctrl_c()

    signals.listen()
    clock.reset({10: interrupt})
    with pytest.raises(KeyboardInterrupt):
        outputs.extend(map(three, [0.0]))  # This stores the output before Python looks for a signal.
        has_returned.set()
        outputs[0].block_until_ready()
    assert 0 < outputs[0][0] <= 10 and outputs[0][1:].tolist() == [0, 0]
    assert three(0.0).tolist() == [1000] * 3


@pytest.mark.parametrize("scale", ["auto", None])
def test_after_ctrl_c_the_other_solves_of_a_call_evaluate_nothing(clock, scale):
    def one(x0):
        return jaxsqp.minimize(jnp.cosh, x0, bounds=(-5, 5), max_time=1e3, scale=scale)

    both, outputs = jax.jit(lambda starts: jax.tree.leaves(lax.map(one, starts))), []
    starts = np.array([4.0, 9.0])
    both(starts)
    clock.reset({2: lambda: (setattr(signals.STATE, "clock", clock.real), ctrl_c())})
    with pytest.raises(KeyboardInterrupt):
        outputs.extend(map(both, [starts]))
    results = jax.tree.unflatten(jax.tree.structure(jax.eval_shape(one, 0.0)), outputs[0])
    assert results.status.tolist() == [Status.INTERRUPTED] * 2 and results.stats.n_fun[1] == 0
    assert results.x[1] == results.last.x[1] == 5 and np.isnan(results.fun[1]) and "Ctrl-C" in results.message[1]


@pytest.fixture
def own_handler():
    yield functools.partial(signal.signal, signal.SIGINT)
    signal.signal(signal.SIGINT, signal.default_int_handler)


def test_a_handler_of_the_users_decides_for_itself(clock, own_handler, later_ctrl_c):
    seen = []
    own_handler(lambda *_: seen.append(True))
    clock.reset({4: ctrl_c})
    assert solve().success and seen == [True]

    own_handler(signal.SIG_IGN)
    clock.reset({4: ctrl_c})
    assert solve().success

    own_handler(signal.default_int_handler)
    clock.reset({4: later_ctrl_c})
    with pytest.raises(KeyboardInterrupt) as caught:
        solve()
    assert caught.value.result.stats.n_iter == 3


def test_a_handler_of_the_users_that_raises_the_exception_stops_an_eager_solve(clock, own_handler, later_ctrl_c):
    raised = threading.Event()
    own_handler(lambda *args: signal.default_int_handler(*args))
    clock.reset({4: lambda: (later_ctrl_c(), raised.wait(PATIENCE))})
    with pytest.raises(KeyboardInterrupt) as caught:
        solve()
    raised.set()
    assert caught.value.result.status == Status.INTERRUPTED


@pytest.mark.parametrize("stops_all", [False, True], ids=["main thread idle", "main thread in a solve"])
def test_ctrl_c_leaves_the_solve_of_another_thread_alone(clock, stops_all):
    full, results = solve(), []
    worker = threading.Thread(target=lambda: results.append(solve()))
    clock.reset({4: signals.stop_background if stops_all else ctrl_c})
    with contextlib.suppress(KeyboardInterrupt):
        worker.start()
        while worker.is_alive():
            threading.Event().wait(0.01)
    worker.join()
    assert results[0].success and results[0].stats.n_iter == full.stats.n_iter and not clock.actions
    assert signals.STATE.other_threads == 0


def test_ctrl_c_stops_the_running_chunks_of_a_batch(clock):
    caught = threading.Event()
    rows = jaxsqp.batch(lay_out(trips_until_interrupted, "kernel"), chunk_size=1)
    signals.listen()
    clock.reset({10: lambda: (ctrl_c(), caught.wait(PATIENCE))})
    with pytest.raises(KeyboardInterrupt):
        rows(np.zeros(1))
    caught.set()
    for thread in threading.enumerate():
        if thread.name.startswith("jaxsqp-batch"):
            thread.join()
    assert next(clock.readings) < 20
