"""The peer solvers. SLSQP, IPOPT, POUNCE and Uno each map a `Judge` to a function from a start to an `Outcome`."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from numpy.typing import ArrayLike

from bench.yardstick.case import Case
from bench.yardstick.judge import Judge

MAX_ITERATIONS = 1000
JAX_PEER_ITERATIONS = 300
# For IPOPT and for POUNCE, which is a port of it. The bounds are not relaxed, since the judge does not relax them.
IPOPT_OPTIONS = dict(print_level=0, sb="yes", max_iter=MAX_ITERATIONS, bound_relax_factor=0.0)
# Their return codes for "solved" and "solved to an acceptable level".
IPOPT_SUCCESSES = (0, 1)


class Outcome(NamedTuple):
    """What a solver says of its own run."""

    x: np.ndarray
    success: bool
    n_grad: int
    status: str


Run = Callable[[np.ndarray], Outcome]


class Callbacks:
    """A judge's jitted functions for one run, each computed once a point; `args` follow x in each call."""

    def __init__(self, judge: Judge, args: tuple = ()) -> None:
        self.judge, self.args, self.n_grad = judge, args, 0
        self.latest: dict[str, tuple[bytes, list[np.ndarray]]] = {}

    def evaluate(self, name: str, x: ArrayLike) -> list[np.ndarray]:
        x = np.array(x, float)
        if name not in self.latest or self.latest[name][0] != x.tobytes():
            self.n_grad += name == "slopes"
            self.latest[name] = x.tobytes(), [np.array(v) for v in getattr(self.judge, name)(x, *self.args)]
        return self.latest[name][1]

    def objective(self, x: ArrayLike) -> float:
        return float(self.evaluate("values", x)[0])

    def constraints(self, x: ArrayLike) -> np.ndarray:
        return self.evaluate("values", x)[1]

    def gradient(self, x: ArrayLike) -> np.ndarray:
        return self.evaluate("slopes", x)[0].copy()

    def jacobian(self, x: ArrayLike) -> np.ndarray:
        return self.evaluate("slopes", x)[1]

    def hessian(self, x: ArrayLike, weight: float, multipliers: ArrayLike) -> np.ndarray:
        """The lower triangle of the Lagrangian's Hessian, row by row."""
        matrix = np.asarray(self.judge.hessian(np.array(x), float(weight), np.array(multipliers, float)))
        return matrix[np.tril_indices(len(matrix))]


def fill(out: np.ndarray, value: ArrayLike) -> None:
    out[:] = np.ravel(value)


def compile_derivatives(judge: Judge) -> None:
    """Call each function once, so that compiling it is not part of a run's time."""
    calls, x = Callbacks(judge), judge.case.x0
    calls.gradient(x)
    calls.hessian(x, 1.0, np.zeros_like(calls.constraints(x)))


def slsqp(judge: Judge) -> Run:
    """SciPy's SLSQP."""
    n_eq, bounds = judge.n_eq, scipy.optimize.Bounds(judge.case.lo, judge.case.hi)

    def run(x0: np.ndarray, *args: ArrayLike) -> Outcome:
        calls = Callbacks(judge, args)
        eq = dict(type="eq", fun=lambda x: calls.constraints(x)[:n_eq], jac=lambda x: calls.jacobian(x)[:n_eq])
        ineq = dict(type="ineq", fun=lambda x: -calls.constraints(x)[n_eq:], jac=lambda x: -calls.jacobian(x)[n_eq:])
        result = scipy.optimize.minimize(
            calls.objective,
            x0,
            jac=calls.gradient,
            bounds=bounds,
            constraints=[rows for rows, count in ((eq, n_eq), (ineq, judge.n_ineq)) if count],
            method="SLSQP",
            options=dict(maxiter=MAX_ITERATIONS, ftol=1e-10),
        )
        return Outcome(result.x, bool(result.success), calls.n_grad, result.message)

    return run


def ipopt(judge: Judge) -> Run:
    """IPOPT with the exact Hessian."""
    import ipyopt

    compile_derivatives(judge)
    n, m = judge.case.x0.size, judge.n_eq + judge.n_ineq

    def run(x0: np.ndarray) -> Outcome:
        calls = Callbacks(judge)
        problem = ipyopt.Problem(
            n,
            judge.case.lo,
            judge.case.hi,
            m,
            np.r_[np.zeros(judge.n_eq), np.full(judge.n_ineq, -np.inf)],
            np.zeros(m),
            tuple(np.indices((m, n)).reshape(2, -1)),
            np.tril_indices(n),
            calls.objective,
            lambda x, out: fill(out, calls.gradient(x)),
            lambda x, out: fill(out, calls.constraints(x)),
            lambda x, out: fill(out, calls.jacobian(x)),
            lambda x, multipliers, weight, out: fill(out, calls.hessian(x, weight, multipliers)),
            ipopt_options=IPOPT_OPTIONS | dict(check_derivatives_for_naninf="yes"),
        )
        x, _, code = problem.solve(x0.copy())
        return Outcome(x, code in IPOPT_SUCCESSES, calls.n_grad, f"return code {code}")

    return run


def pounce(judge: Judge) -> Run:
    """POUNCE with the exact Hessian, and with IPOPT's options."""
    from pounce import Problem

    compile_derivatives(judge)
    case, n, m = judge.case, judge.case.x0.size, judge.n_eq + judge.n_ineq
    lower = np.r_[np.zeros(judge.n_eq), np.full(judge.n_ineq, -np.inf)]

    def run(x0: np.ndarray) -> Outcome:
        calls = Callbacks(judge)
        functions = SimpleNamespace(
            objective=calls.objective,
            gradient=calls.gradient,
            constraints=calls.constraints,
            jacobian=lambda x: calls.jacobian(x).ravel(),
            jacobianstructure=lambda: tuple(np.indices((m, n)).reshape(2, -1)),
            hessian=lambda x, multipliers, weight: calls.hessian(x, weight, multipliers),
            hessianstructure=lambda: np.tril_indices(n),
        )
        problem = Problem(n=n, m=m, problem_obj=functions, lb=case.lo, ub=case.hi, cl=lower, cu=np.zeros(m))
        for option in IPOPT_OPTIONS.items():
            problem.add_option(*option)
        x, info = problem.solve(x0=x0.copy())
        return Outcome(x, info["status"] in IPOPT_SUCCESSES, calls.n_grad, info["status_msg"])

    return run


def uno(judge: Judge) -> Run:
    """Uno's filterSQP preset with the exact Hessian. It can abort its process."""
    import unopy

    compile_derivatives(judge)
    case, n, m = judge.case, judge.case.x0.size, judge.n_eq + judge.n_ineq

    def run(x0: np.ndarray) -> Outcome:
        calls = Callbacks(judge)
        model = unopy.Model(unopy.PROBLEM_NONLINEAR, n, list(case.lo), list(case.hi))
        # Each callback's last argument is a context, which is of no use here.
        model.set_objective(
            unopy.MINIMIZE, lambda x, _: calls.objective(x), lambda x, out, _: fill(out, calls.gradient(x))
        )
        if m:
            model.set_constraints(
                m,
                lambda x, out, _: fill(out, calls.constraints(x)),
                [0.0] * judge.n_eq + [-np.inf] * judge.n_ineq,
                [0.0] * m,
                m * n,
                *np.indices((m, n)).reshape(2, -1).tolist(),
                lambda x, out, _: fill(out, calls.jacobian(x)),
            )
        rows, columns = np.tril_indices(n)
        model.set_lagrangian_hessian(
            rows.size,
            unopy.LOWER_TRIANGLE,
            rows.tolist(),
            columns.tolist(),
            lambda x, weight, multipliers, out, _: fill(out, calls.hessian(x, weight, np.array(multipliers)[:m])),
        )
        model.set_lagrangian_sign_convention(unopy.MULTIPLIER_POSITIVE)
        model.set_initial_primal_iterate(list(x0))
        solver = unopy.UnoSolver()
        solver.set_preset("filtersqp")
        for option in (("logger", "SILENT"), ("max_iterations", MAX_ITERATIONS)):
            solver.set_option(*option)
        result = solver.optimize(model)
        success = int(result.solution_status) == int(unopy.FEASIBLE_KKT_POINT)
        status = str(result.solution_status).split(".")[-1]
        return Outcome(np.array(result.primal_solution)[:n], success, calls.n_grad, status)

    return run


def slsqp_jax(case: Case, x0: jax.Array) -> jax.Array:
    """The point that slsqp-jax returns. Traceable, and the case may close over traced values."""
    import optimistix
    from slsqp_jax import SLSQP, SLSQPConfig, ToleranceConfig

    with jax.ensure_compile_time_eval():  # The constructor inspects the bounds, so they cannot be traced.
        bounds = jnp.stack([case.lo, case.hi], 1)
    solver = SLSQP(
        eq_constraint_fn=case.eq and (lambda x, _: case.eq(x)),
        n_eq_constraints=case.size(case.eq),
        ineq_constraint_fn=case.ineq and (lambda x, _: -case.ineq(x)),
        n_ineq_constraints=case.size(case.ineq),
        bounds=bounds,
        config=SLSQPConfig(tolerance=ToleranceConfig(rtol=1e-7, atol=1e-7, max_steps=JAX_PEER_ITERATIONS)),
    )
    return optimistix.minimise(
        lambda x, _: (case.f(x), None), solver, x0, has_aux=True, max_steps=JAX_PEER_ITERATIONS, throw=False
    ).value


def septal(case: Case, x0: jax.Array) -> jax.Array:
    """The point that septal's SQP returns. Traceable, and the case may close over traced values."""
    from septal.jax.sqp import ParametricNLPProblem, SQPConfig, sqp_solve_single

    judge = Judge(case)
    m = judge.n_eq + judge.n_ineq
    constraints = dict(
        constraints=lambda x, _: judge.constraints(x),
        constraint_lhs=jnp.r_[jnp.zeros(judge.n_eq), jnp.full(judge.n_ineq, -jnp.inf)],
        constraint_rhs=jnp.zeros(m),
    )
    problem = ParametricNLPProblem(
        objective=lambda x, _: case.f(x),
        bounds=[jnp.asarray(case.lo), jnp.asarray(case.hi)],
        n_decision=case.x0.size,
        n_params=1,
        **(constraints if m else {}),
    )
    return sqp_solve_single(problem, x0, jnp.zeros(1), SQPConfig(max_iter=JAX_PEER_ITERATIONS)).x


PEERS: dict[str, Callable[[Judge], Run]] = {"slsqp": slsqp, "ipopt": ipopt, "pounce": pounce, "uno": uno}
JAX_PEERS: dict[str, Callable[[Case, jax.Array], jax.Array]] = {"septal": septal, "slsqp-jax": slsqp_jax}
