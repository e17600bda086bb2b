"""The command follows AMPL's protocol for solvers, for Pyomo and for a person."""

import dataclasses
import math
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pytest

import _jaxsqp_command
import jaxsqp
from _jaxsqp_command import main
from bench.fuzz.nl import files
from bench.fuzz.nl.files import Function, Problem
from bench.yardstick.ampl import solution

ROOT = Path(__file__).parents[2]
X, Y = ("v", 0), ("v", 1)


def disc(size=25.0, most_x=3.0, **others):
    """Maximise x + y with x² + y² ≤ size and x ≤ most_x. Other numbers here share the compiled solver."""
    inside = Function((0, (77, X), (77, Y)), {0: 0, 1: 0}, (-math.inf, size))
    objective = Function(0.0, {0: 1, 1: 1}, is_maximised=True)
    return files.text(Problem([9.0, 1.0], [objective], [inside], bounds={0: (-9, most_x)}, **others))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("jaxsqp_options", "")
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    Path("disc.nl").write_bytes(disc())
    Path("disc.col").write_text("width\nheight\n")
    Path("disc.row").write_text("inside['fun']\ngirth\n")
    Path("disc.sol").write_text("stale")


@pytest.fixture
def calls(monkeypatch):
    """The arguments that `minimize` is called with. It acts as if Ctrl-C came while it was compiling."""

    def interrupted(**arguments):
        found.append(arguments)
        raise KeyboardInterrupt

    found = []
    monkeypatch.setattr(jaxsqp, "minimize", interrupted)
    return found


def sol():
    return Path("disc.sol").read_text().splitlines()


def test_the_duals_are_the_slopes_of_the_optimum(capsys):
    """The optimum is most_x + √(size − most_x²)."""
    assert main(["disc", "-AMPL"]) == 0
    x, duals, code = solution(Path("disc.sol"))
    assert code == 0 and np.allclose(x, [3, 4]) and np.allclose(duals, [1 / 8])
    message, *lines = sol()
    assert lines[:10] == ["", "Options", "3", "1", "1", "0", "1", "1", "2", "2"]
    assert lines[14:19] == ["suffix 4 1 13 0 0", "ipopt_zL_out", "0 0.0", "suffix 4 1 13 0 0", "ipopt_zU_out"]
    assert math.isclose(float(lines[19].removeprefix("0 ")), 1 / 4, rel_tol=1e-6)
    assert message.startswith(f"jaxsqp {jaxsqp.__version__}: Converged") and "The objective is 7" in message
    assert capsys.readouterr().out == f"{message}\n"
    assert sorted(os.listdir()) == ["disc.col", "disc.nl", "disc.row", "disc.sol"]


def test_a_failure_has_its_code_its_best_point_and_names_in_its_message():
    Path("disc.nl").write_bytes(disc(most_x=-6.0))
    assert main(["disc.nl", "-AMPL", "retry_time=0.05"]) == 0
    x, _, code = solution(Path("disc.sol"))
    assert code == 200 and np.allclose(x, [-6, 0], atol=1e-3)
    assert "These conflict: inside['fun']; the upper bound of width." in sol()[0] and "x0" not in sol()[0]


@pytest.mark.parametrize(
    ("status", "code", "words"),
    [
        ("UNBOUNDED", 300, "unbounded above"),
        ("MAX_ITER", 400, "Raise max_iter."),
        ("MAX_TIME", 401, "Raise max_time."),
        ("INTERRUPTED", 402, "Ctrl-C"),
        ("STALLED", 500, "loosen tol."),
        ("NONFINITE", 501, "beside the point returned"),
    ],
)
def test_each_ending_has_its_code_and_no_advice_for_python(monkeypatch, status, code, words):
    def ending(**arguments):
        result = minimize(**arguments)
        residuals = result.residuals._replace(feasibility=np.float64(1))
        result = dataclasses.replace(result, status=np.int32(jaxsqp.Status[status]), residuals=residuals)
        if status == "INTERRUPTED":
            interrupt = KeyboardInterrupt()
            interrupt.result = result
            raise interrupt
        return result

    minimize = jaxsqp.minimize
    monkeypatch.setattr(jaxsqp, "minimize", ending)
    assert main(["disc", "-AMPL"]) == 0
    x, _, found = solution(Path("disc.sol"))
    assert found == code and np.allclose(x, [3, 4])
    assert words in sol()[0] and "result." not in sol()[0] and "Scale" not in sol()[0]


@pytest.mark.parametrize(
    ("status", "words", "code", "second"),
    [
        ("STALLED", [], 1, "tol=1e-06"),
        ("MAX_TIME", ["max_time=0"], 1, "tol=1e-06"),
        ("MAX_ITER", ["max_iter=1000"], 400, None),
        ("STALLED", ["tol=1e-8"], 500, None),
        ("INFEASIBLE", [], 2, "another was taken"),
        ("INFEASIBLE", ["retry_time=0"], 200, None),
    ],
)
def test_a_failure_is_tried_again_unless_an_option_forbids_that(monkeypatch, status, words, code, second):
    def fails_at_first(**arguments):
        starts.append(arguments["x0"])
        if len(starts) > 1:
            assert arguments["max_time"] >= 1
            return minimize(**arguments)
        arguments["max_time"] = math.inf
        arguments.pop("tol", None)  # Which spares a compilation.
        return dataclasses.replace(minimize(**arguments), status=np.int32(jaxsqp.Status[status]))

    minimize, starts = jaxsqp.minimize, []
    monkeypatch.setattr(jaxsqp, "minimize", fails_at_first)
    assert main(["disc", "-AMPL", *words]) == 0
    x, duals, found = solution(Path("disc.sol"))
    assert found == code and np.allclose(x, [3, 4]) and np.allclose(duals, [1 / 8])
    assert len(starts) == 1 + bool(second)
    assert not second or (second in sol()[0] and not np.array_equal(*starts) and starts[1][0] <= 3)


def test_ctrl_c_while_compiling_gives_the_start_within_its_bounds(calls):
    assert main(["disc", "-AMPL"]) == 0
    x, _, code = solution(Path("disc.sol"))
    assert (x.tolist(), code) == ([3, 1], 402)
    assert main(["disc"]) == 130


def test_a_person_gets_a_log_and_a_summary_and_no_file(capsys):
    assert main(["disc.nl", "wantsol=4"]) == 0
    rows = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert "2 variables and 1 constraint" in rows[0] and "Maximising girth" in rows[0]
    assert rows[1].startswith("iter objective") and rows[2].startswith("0 -4.0")
    values = dict(row.split() for row in rows if row.startswith(("objective", "width", "height", "inside", "status")))
    assert values.pop("status") == "CONVERGED"
    expected = {"objective": 7, "width": 3, "height": 4, "inside['fun']": 1 / 8}
    assert {name: float(value) for name, value in values.items()} == pytest.approx(expected)
    assert sol() == ["stale"]


@pytest.mark.parametrize("words", [["-s", "disc"], ["disc", "wantsol=1"]])
def test_a_person_may_ask_for_the_file(calls, words):
    main(words)
    assert "Options" in sol()


def test_options_come_from_the_environment_and_then_from_the_words(calls, monkeypatch):
    monkeypatch.setenv("jaxsqp_options", " tol 1e-3\nMAX_ITER = 7  method='sqp' presolve=False ")
    main(["disc", "-AMPL", "max_iter=1e2", "max_time", "2.5"])
    expected = {"tol": 1e-3, "max_iter": 100, "method": "sqp", "presolve": False, "max_time": 2.5, "verbose": False}
    assert {name: calls[0][name] for name in expected} == expected and type(calls[0]["max_iter"]) is int


def test_the_files_duals_are_a_warm_start_unless_that_is_off(calls):
    Path("disc.nl").write_bytes(disc(duals={0: 0.125}, suffixes={"ipopt_zU_in": {0: 0.25}}))
    main(["disc", "-AMPL"])
    main(["disc", "-AMPL", "warm_start=0"])
    multipliers = calls[0]["warm_start"].multipliers
    assert (multipliers.constraints.tolist(), multipliers.upper.tolist()) == ([0.125], [0.25, 0])
    assert "warm_start" not in calls[1]


@pytest.mark.parametrize(
    ("first_line", "words", "expected"),
    [
        (b"g9 0 1 0 4 20120328 0 4 1 4", [], "9 0 1 0 4 20120328 0 4 1 4 1 1 2 2 0.0 3.0 1.0 objno 0 402"),
        (b"g3 0 3 0 1e-9", [], "5 0 3 0 1 1 2 2 1e-09 0.0 3.0 1.0 objno 0 402"),
        (b"g", ["objno=0"], "3 1 1 0 1 1 2 2 0.0 3.0 1.0 objno -1 402"),
    ],
)
def test_the_solution_repeats_the_headers_options(calls, first_line, words, expected):
    Path("disc.nl").write_bytes(disc().replace(b"g3 1 1 0", first_line).replace(b" 0 0 0 1\n", b" 0 0 0 0\n"))
    main(["disc", "-AMPL", *words])
    assert " ".join(sol()[3:]) == expected


@pytest.mark.parametrize(
    ("data", "words", "status", "message"),
    [
        (disc()[:-2], [], 1, "disc.nl, line 33: the file ends here"),
        (None, [], 1, "disc.nl: There is no such file."),
        (disc(), ["method=ipopt"], 1, "Unknown method 'ipopt'"),
        (disc(), ["objno=2"], 1, "has 1 objective"),
        (disc(), ["maxiter=5"], 2, "no option 'maxiter'. Did you mean max_iter?"),
        (disc(), ["tol", "-1"], 2, "tol must be a positive number, not '-1'"),
        (disc(), ["max_iter="], 2, "max_iter must be a whole number"),
        (disc(), ["-x"], 2, "no flag -x"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else None,
)
def test_a_refusal_has_a_message_a_status_and_no_stale_solution(capsys, data, words, status, message):
    Path("disc.nl").unlink() if data is None else Path("disc.nl").write_bytes(data)
    assert main(["disc", "-AMPL", *words]) == status
    assert message in capsys.readouterr().err and not Path("disc.sol").exists()


def test_the_list_of_options_is_the_manuals(capsys):
    assert main(["-="]) == 0
    listed = [line.split()[0] for line in capsys.readouterr().out.splitlines()]
    page = (ROOT / "docs/ampl.md").read_text(encoding="utf-8")
    assert listed == list(_jaxsqp_command.OPTIONS) and not [name for name in listed if f"`{name}`" not in page]
    assert main([]) == 2 and "usage: jaxsqp" in capsys.readouterr().err


def test_the_version_and_the_options_need_no_jax():
    code = "import sys; from _jaxsqp_command import main; main(['-v']); main(['-=']); assert 'jax' not in sys.modules"
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True)
    assert printed.startswith(f"jaxsqp {jaxsqp.__version__}\n")


@pytest.fixture
def on_path(tmp_path, monkeypatch):
    """The environment need not be active. Where jaxsqp runs from a clone, a script stands in for the installed one."""
    scripts = sysconfig.get_path("scripts")
    if not shutil.which("jaxsqp", path=scripts):
        scripts = tmp_path
        Path("jaxsqp").write_text(f"#!{sys.executable}\nfrom _jaxsqp_command import main\nraise SystemExit(main())\n")
        Path("jaxsqp").chmod(0o755)
    monkeypatch.setenv("PATH", str(scripts), prepend=os.pathsep)
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)


def test_pyomo_solves_by_the_command(on_path):
    """Hock and Schittkowski's problem 71, with a named expression and a condition."""
    import pyomo.environ as pyo

    model = pyo.ConcreteModel()
    x = model.x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1])))
    model.ends = pyo.Expression(expr=x[0] * x[3])
    model.cost = pyo.Objective(expr=model.ends * (x[0] + x[1] + x[2]) + pyo.Expr_if(x[2] >= 0, x[2], pyo.log(-x[2])))
    model.product = pyo.Constraint(expr=model.ends * x[1] * x[2] >= 25)
    model.sphere = pyo.Constraint(expr=sum(x[i] ** 2 for i in x) == 40)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    model.ipopt_zL_out = pyo.Suffix(direction=pyo.Suffix.IMPORT)

    solver = pyo.SolverFactory("asl:jaxsqp")
    assert solver.available() and ".".join(map(str, solver.version())).startswith(jaxsqp.__version__)
    results = solver.solve(model, options={"tol": 1e-9, "presolve": True}, symbolic_solver_labels=True)
    assert pyo.check_optimal_termination(results)
    assert [x[i].value for i in x] == pytest.approx([1, 4.742999637, 3.821149984, 1.379408293], abs=1e-8)
    duals = model.dual[model.product], model.dual[model.sphere], model.ipopt_zL_out[x[0]]
    assert duals == pytest.approx((0.55229366, -0.16146857, 1.08787123), abs=1e-7)
