"""`nlpsol` and `solve` against IPOPT inside CasADi."""

import importlib
import sys

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsqp
from jaxsqp.casadi import nlpsol, solve
from jaxsqp.casadi.options import read_options

QUIET = {"ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10, "bound_relax_factor": 0}, "print_time": False}

# Problem 71 of Hock and Schittkowski with parameters, and with two more rows: a range at its upper end, and a free one.
X, P = ca.SX.sym("x", 4), ca.SX.sym("p", 2)
NLP = {
    "x": X,
    "p": P,
    "f": X[0] * X[3] * ca.sum1(X[:3]) + P[0] * X[2],
    "g": ca.vertcat(X[0] * X[1] * X[2] * X[3], ca.sumsqr(X) * P[1], X[1] - X[3], X[0]),
}
INPUTS = dict(x0=[1, 5, 5, 1], p=[1.0, 1.0], lbx=1, ubx=5, lbg=[25, 40, -1, -1e20], ubg=[ca.inf, 40, 3.2, 1e20])
SOLVER, IPOPT = nlpsol("solver", "ipopt", NLP, QUIET), ca.nlpsol("solver", "ipopt", NLP, QUIET)


def assert_agrees(found, expected):
    assert found.keys() == expected.keys()
    for name, value in expected.items():
        np.testing.assert_allclose(np.asarray(found[name]).ravel(), value.full().ravel(), atol=1e-6, err_msg=name)


def test_a_plain_call_gives_what_ipopt_does(compilations):
    found, expected = SOLVER(**INPUTS), IPOPT(**INPUTS)
    assert_agrees(found, expected)
    assert all(type(each) is ca.DM and each.shape == expected[name].shape for name, each in found.items())
    assert float(found["lam_g"][0]) < 0 < float(found["lam_g"][2]) and float(found["lam_x"][0]) < 0
    stats, theirs = SOLVER.stats(), IPOPT.stats()
    assert stats["success"] is True and stats["iter_count"] > 3 and stats["status"] is jaxsqp.Status.CONVERGED
    assert all(stats[name] == theirs[name] for name in ("return_status", "unified_return_status"))

    compilations.clear()
    again = SOLVER(
        found["x"], np.ones((1, 2)), ca.DM.ones(4), [5], *list(INPUTS.values())[-2:], found["lam_x"], found["lam_g"]
    )
    assert SOLVER.stats()["iter_count"] == 0 and np.allclose(again[0].full(), found["x"].full())
    other = INPUTS | dict(p=ca.DM([2, 0.9]), lbg=np.array([24, 38, 0, -np.inf]), ubg=[np.inf, 38, 2, np.inf], lam_x0=[])
    assert_agrees(SOLVER.call(other), IPOPT(**other))
    assert not compilations


def test_a_failure_is_reported_or_raised(capsys):
    crowded = INPUTS | {"ubx": 2}
    assert np.isfinite(SOLVER(**crowded)["x"].full()).all()
    assert not SOLVER.stats()["success"] and SOLVER.stats()["return_status"] == "Infeasible_Problem_Detected"
    strict = nlpsol("strict", NLP, QUIET | {"error_on_fail": True, "print_time": True})
    with pytest.raises(RuntimeError) as error:
        strict(**crowded)
    assert str(error.value) == strict.stats()["message"]
    with jax.enable_x64(False):
        assert_agrees(strict(**INPUTS), IPOPT(**INPUTS))
    assert capsys.readouterr().out.startswith("strict: Solve_Succeeded")


def test_batches_and_derivatives_with_traced_limits():
    def solved(p, lbg, ubg):
        found = SOLVER(**INPUTS | dict(p=p, lbg=lbg, ubg=ubg))
        return found["f"], (found, SOLVER.stats()["success"])

    # The rows differ in which limits are equal, and the last has none that x can meet.
    lower = np.array([INPUTS["lbg"], [25, 30, 3, -np.inf], [700, 40, -1, 0]])
    upper = np.array([INPUTS["ubg"], [np.inf, 40, 3, 4], [700, 40, 3, 9]])
    batch = jax.vmap(jax.grad(solved, (0, 1, 2), has_aux=True), (None, 0, 0))
    (of_p, of_lower, of_upper), (found, success) = jax.jit(batch)(jnp.ones(2), lower, upper)
    assert success.tolist() == [True, True, False] and found["f"].shape == (3,) and found["x"].shape == (3, 4)
    for k in range(2):
        expected = IPOPT(**INPUTS | dict(lbg=lower[k], ubg=upper[k]))
        assert_agrees({name: each[k] for name, each in found.items()}, expected)
        np.testing.assert_allclose(of_p[k], -found["lam_p"][k], atol=1e-7)
        np.testing.assert_allclose(of_lower[k] + of_upper[k], -found["lam_g"][k], atol=1e-7)
    with pytest.raises(RuntimeError, match="exist only there"):
        SOLVER.stats()


def test_traced_limits_of_known_kinds_and_export(tmp_path):
    x = ca.MX.sym("x", 2)
    nlp = {"x": x, "f": ca.sumsqr(x - 2), "g": ca.vertcat(x[0] - x[1], x[0] + x[1], x[0])}
    solver = nlpsol("solver", nlp, {"equality": [True, False, False]})

    def plan(upper):
        return solver(lbg=[1, -np.inf, -np.inf], ubg=upper)["x"], solver.stats()["success"]

    points, success = jax.jit(jax.vmap(plan))(jnp.array([[1, 3, jnp.inf], [1, jnp.inf, 1], [2, 3, 9]]))
    assert success.tolist() == [True, True, False] and np.allclose(points[:2], [[2, 1], [1, 0]])
    assert "plan_inputs" in jaxsqp.export(plan, np.ones(3), path=tmp_path / "plan")[1].read_text()


def test_opti():
    opti = ca.Opti()
    x, w, unused, p = opti.variable(2, 2), opti.variable(), opti.variable(), opti.parameter()
    limits = [x[0] >= p, x[1] + w == 3, opti.bounded(-1, w, 0.5), 2 * x[2] <= x[0] - 9]
    opti.subject_to(limits[:3])
    opti.subject_to(limits[3], 10)
    opti.minimize(ca.sumsqr(x) + w**2 + ca.cos(3 * x[3]))
    opti.set_linear_scale(w, 2, 1)
    opti.set_initial(x[3], -1)
    opti.solver("ipopt", QUIET)
    expressions = [x, w, x[0, :] * p, opti.f, opti.g, opti.lam_g, *map(opti.dual, limits)]
    solutions = []
    for value in 1, 3:
        opti.set_value(p, value)
        solutions.append((solve(opti), opti.solve()))
    for found, expected in solutions:
        for each in expressions:
            assert type(found.value(each)) is type(expected.value(each))
            np.testing.assert_allclose(found.value(each), expected.value(each), atol=1e-6)
    assert found.value(w + p, [w == 4]) == 7
    with pytest.raises(ValueError, match="neither the objective nor"):
        found.value(unused)

    opti.set_initial(found.value_variables())
    opti.set_initial(opti.lam_g, found.value(opti.lam_g))
    assert solve(opti).stats()["iter_count"] == 0
    opti.set_initial(x, 1e200)
    with pytest.raises(jaxsqp.SolveError):
        solve(opti)
    assert not solve(opti, {"error_on_fail": False}).stats()["success"]
    opti.set_domain(w, "integer")
    with pytest.raises(NotImplementedError, match="integer variable"):
        solve(opti)


def test_a_matrix_inequality_is_refused():
    opti = ca.Opti("conic")
    x = opti.variable(2, 2, "symmetric")
    opti.minimize(ca.trace(x))
    opti.subject_to(x >= ca.DM.eye(2))
    with pytest.raises(NotImplementedError, match="matrix inequality"):
        solve(opti)


@pytest.mark.parametrize(
    ("plugin", "options", "expected"),
    [
        ("ipopt", {"ipopt.tol": 1e-4, "ipopt.max_iter": 1e3, "expand": True}, {"tol": 1e-4, "max_iter": 1000}),
        (
            "ipopt",
            {"ipopt": {"max_cpu_time": 2, "mu_strategy": "adaptive", "print_level": 5}},
            {"max_time": 2, "verbose": True},
        ),
        ("ipopt", {"ipopt.constr_viol_tol": 1e-4, "discrete": [False], "hess_lag": None}, {"feasibility_tol": 1e-8}),
        ("ipopt", {"tol": 1e-6, "ipopt.tol": 1e-3, "jaxsqp.method": "sqp"}, {"tol": 1e-6, "method": "sqp"}),
        ("sqpmethod", {"qpsol": "qrqp", "qpsol_options": {"max_iter": 3}, "tol_du": 1e-5}, {"tol": 1e-5}),
    ],
)
def test_options_are_translated(plugin, options, expected):
    assert read_options(options, plugin).of_solve == expected


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: nlpsol("s", NLP, {"discrete": [0, 1, 0, 0]}), NotImplementedError, "'discrete'"),
        (lambda: nlpsol("s", NLP, {"max_itr": 3}), ValueError, "Did you mean 'max_iter'"),
        (lambda: nlpsol("s", NLP, {"ipopt.obj_scaling_factor": -1}), ValueError, "negate the objective"),
        (lambda: nlpsol("s", NLP, {"ipopt.tol": "tight"}), TypeError, "'tol' must be a number"),
        (lambda: nlpsol(NLP), TypeError, "Call nlpsol"),
        (lambda: nlpsol("s", NLP | {"h": X}), ValueError, "no part 'h'"),
        (lambda: nlpsol("s", NLP | {"f": X}), ValueError, "must be a scalar"),
        (lambda: nlpsol("s", NLP | {"x": 2 * X}), ValueError, "distinct symbols"),
        (lambda: nlpsol("s", {"x": X, "f": P[0]}), ValueError, "free symbols p_0"),
        (lambda: nlpsol("s", NLP).stats(), RuntimeError, "until it has been called"),
        (lambda: SOLVER(x_0=1), TypeError, "Did you mean 'x0'"),
        (lambda: SOLVER(lbg=[1, 2]), ValueError, "lbg must have 4 entries"),
        (lambda: SOLVER(lbx=[0, 2, 0, 0], ubx=1), ValueError, r"lbx\[1\] = 2 and ubx\[1\] = 1"),
        (lambda: solve(NLP), TypeError, "nlpsol"),
    ],
)
def test_mistakes_are_named(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_without_casadi_the_import_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "casadi", None)
    monkeypatch.delitem(sys.modules, "jaxsqp.casadi")
    with pytest.raises(ImportError, match="pip install casadi"):
        importlib.import_module("jaxsqp.casadi")
