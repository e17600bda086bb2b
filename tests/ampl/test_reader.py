"""`jaxsqp.ampl.read` gives the problem that a file states, or says where and why it cannot."""

import itertools
import math
import re
import tracemalloc

import jax
import numpy as np
import pytest

import jaxsqp
from bench.fuzz.nl import checks, files, models
from bench.fuzz.nl.files import Function, Problem
from jaxsqp.ampl import model, operators, read

X, Y = ("v", 0), ("v", 1)
# As AMPL lays a file out. It maximises (3x + x·y)·y + y + 7 with 1 ≤ (3x + x·y) − 2y ≤ 4 and x + y ≤ 5.
SAMPLE = """\
g3 0 1 0	# problem sample
 2 2 1 1 0	# vars, constraints, objectives, ranges, eqns
 1 1	# nonlinear constraints, objectives
 0 0	# network constraints: nonlinear, linear
 2 2 2	# nonlinear vars in constraints, objectives, both
 0 0 0 1	# linear network variables; functions; arith, flags
 0 0 0 0 0	# discrete variables: binary, integer, nonlinear (b,c,o)
 4 2	# nonzeros in Jacobian, gradients
 6 5	# max name lengths: constraints, variables
 1 0 0 0 0	# common exprs: b,c,o,c1,o1
S0 1 priority
1 3
V2 1 0
0 3
o2
v0
v1
C0
v2
C1
n0
O0 1
o0
o2
v2
v1
n7
d1
1 .25
x1
1 2
r
0 1 4
1 5
b
2 -1e-2
3
k1
2
J0 2
0 0
1 -2
J1 2
0 1
1 1
G0 2
0 0
1 1
"""


@pytest.fixture
def path(tmp_path):
    (tmp_path / "sample.col").write_text("\ufeffwidth\r\nheight\r\n", encoding="utf-8")
    (tmp_path / "sample.row").write_text("ring\nbudget\nprofit\n\n")
    (tmp_path / "sample.nl").write_text(SAMPLE)
    return tmp_path / "sample.nl"


def test_a_file_gives_the_arguments_of_minimize(path):
    arguments, x = read(path), np.array([2.0, 5.0])
    constraint = arguments["constraints"]
    assert jax.jit(arguments["fun"])(x) == -(16 * 5 + 5 + 7)
    assert jax.jit(constraint.fn)(x).tolist() == [16 - 10, 7]
    assert (constraint.lower.tolist(), constraint.upper.tolist()) == ([1, -math.inf], [4, 5])
    assert arguments["x0"].tolist() == [0, 2]
    assert np.array_equal(arguments["bounds"], [[-0.01, -math.inf], [math.inf, math.inf]])
    assert arguments["warm_start"].multipliers.constraints.tolist() == [0, 0.25]


def test_the_name_may_lack_its_extension_and_hold_a_dot(path):
    stub = path.rename(path.with_name("run.1.nl")).with_name("run.1")
    assert read(stub)["x0"].tolist() == read(f"{stub}.nl")["x0"].tolist() == [0, 2]
    with pytest.raises(FileNotFoundError, match=r"run\.2\.nl"):
        read(stub.with_name("run.2"))
    with pytest.raises(TypeError, match="path must be"):
        read(SAMPLE.encode())


def test_reading_changes_no_setting_and_follows_the_dtype(path):
    with jax.enable_x64(False):
        arguments = read(path)
        assert not jax.enable_x64.value
        assert jax.eval_shape(arguments["fun"], arguments["x0"]).dtype == np.float32


def test_objno_chooses_among_the_objectives(path):
    path.write_bytes(files.text(Problem([3.0], [Function(X), Function((77, X), is_maximised=True)])))
    functions = [read(path, objno=objno)["fun"] for objno in (None, 0, 1, 2)]
    assert jax.jit(lambda x: [fun(x) for fun in functions])(np.array([3.0])) == [3, 0, 3, -9]
    with pytest.raises(ValueError, match=r"objno is 3, but .* has 2 objectives"):
        read(path, objno=3)


def test_every_operator_has_the_value_that_python_gives_it(path):
    assert models.OPERATORS.keys() == operators.OPERATORS.keys()
    x0 = [0.6254, -1.3749, 2.0, 0.0, 1.0, 25.5]
    cases = []
    for code, (kinds, _) in models.OPERATORS.items():
        if code == files.PIECEWISE:
            cases += [(code, -1.0, -1.0, 0.5, 0.0, 2.0, 1.5, -3.0, ("v", index)) for index in range(4)]
            continue
        for indices in (0, 1, 2), (1, 0, 3), (2, 2, 2), (3, 4, 0), (3, 3, 3), (4, 2, 4), (5, 1, 1):
            operands = zip(kinds * 3 if code in files.LISTS else kinds, indices, strict=False)
            cases.append((code, *(2 if kind == "w" else ("v", index) for kind, index in operands)))
    problem = Problem(x0, constraints=list(map(Function, cases)))
    path.write_bytes(files.text(problem))
    found, expected = jax.jit(read(path)["constraints"].fn)(np.array(x0)), np.array(models.values(problem, x0))
    is_defined = np.isfinite(expected)
    assert {case[0] for case in itertools.compress(cases, is_defined)} == models.OPERATORS.keys()
    np.testing.assert_allclose(found[is_defined], expected[is_defined], rtol=1e-13, atol=1e-15)


def test_a_branch_that_is_not_taken_spoils_no_derivative(path):
    """if x > 0 then √x else −x, where the root's slope is NaN."""
    path.write_bytes(files.text(Problem([-4.0], [Function((35, (29, X, 0.0), (39, X), (16, X)))])))
    assert jax.jit(jax.value_and_grad(read(path)["fun"]))(np.array([-4.0])) == (4, -1)


def test_a_convex_piecewise_linear_term_is_lifted(path):
    path.write_bytes(files.text(Problem([3.0], [Function((files.PIECEWISE, -2.0, -1.0, -1.0, 1.0, 4.0, X))])))
    assert jaxsqp.explain(**read(path)).new_variables == 2


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("g3 0 1 0", "var x;", 1, "begins with g or b"),
        (" 2 2 1 1 0", " 2 -2 1", 2, "counts of variables"),
        (" 2 2 1 1 0", " 0 2 1 1 0", 2, "no variables"),
        (" 2 2 1 1 0", " 2 3 1 1 0", 35, "limits of one of the header's 3 constraints, but found 'b'"),
        (" 2 2 1 1 0", " 2 2 2 1 0", 48, "1 objectives (O), but its header claims 2"),
        (" 4 2\t", " 5 2\t", 48, "4 nonzeros of the Jacobian (J), but its header claims 5"),
        (" 0 0 0 0 0", " 0 0 1 0 0", 7, "height is an integer variable"),
        (" 0 0 0 0 0", " 3 0 0 0 0", 7, "counts of integer variables"),
        ("S0 1 priority", "F0 1 -1 gsl_erf\nS0 1 priority", 11, "external function 'gsl_erf'"),
        ("S0 1 priority", "S0 1 sosno", 11, "height in a special ordered set"),
        ("S0 1 priority", "S9 1 priority", 11, "kind 9"),
        ("V2 1 0", "V1 1 0", 13, "V1 is no new defined variable"),
        ("V2 1 0\n0 3", "V2 1 0\n2 3", 14, "not been defined"),
        ("o2\nv0", "o2\nv2", 16, "no variable 2"),
        ("o2\nv0", "o2\nv-1", 16, "no variable -1"),
        ("o2\nv0", "o99\nv0", 15, "no operator o99"),
        ("o2\nv0", "o74\n2\nv0", 15, "alldiff"),
        ("o2\nv0", "o54\n0\nv0", 16, "length 0"),
        ("o2\nv0", "o64\n1\nv0", 18, "piecewise-linear"),
        ("C1", "C0", 20, "C0 comes a second time"),
        ("C1", "C2", 20, "no constraint 2"),
        ("C1", "L0", 20, "logical constraint"),
        ("O0 1", "O0 2", 22, "maximised (1)"),
        ("n7", "n7,5", 27, "found 'n7,5'"),
        ("n7", "n__import__('os')", 27, "expected a term of an expression"),
        ("n7", "nnan", 27, "NaN"),
        ("n7", "n\x1b[2J" + 99 * "7", 27, r"'n\x1b[2J777"),
        ("x1\n1 2", "x1\n1 inf", 31, "starting value is inf"),
        ("0 1 4", "0 4 1", 33, "constraint ring leave no room"),
        ("1 5\n", "5 1 2\n", 34, "constraint budget is a complementarity"),
        ("k1\n2", "k1\n1", 38, "hold the variable width"),
        ("1 -2", "2 -2", 42, "no variable 2"),
        ("G0 2\n0 0\n1 1\n", "", 45, "truncated"),
        ("G0 2\n0 0\n1 1\n", "G0 2\n0 0\n", 47, "truncated"),
        ("G0 2\n0 0\n1 1\n", "G0 2\n0 0\n1 1", 48, "no line end"),
    ],
)
def test_a_bad_file_gets_its_line_and_its_cause(path, old, new, line, cause):
    assert old in SAMPLE
    path.write_text(SAMPLE.replace(old, new, 1))
    with pytest.raises(ValueError, match=rf"sample\.nl, line {line}: .*{re.escape(cause)}"):
        read(path)


def test_a_line_is_counted_with_the_blank_ones_and_named_without_stale_names(path):
    path.write_bytes(SAMPLE.replace("1 5\n", "5 1 2\n").replace("\n", "\r\n\r\n").encode())
    path.with_suffix(".row").write_text("a\nb\nc\nd\n")
    with pytest.raises(ValueError, match="line 67: the constraint c1 is"):
        read(path)


def test_each_group_of_variables_has_its_integers_last(path):
    plain = files.text(Problem([0.0] * 9))
    path.write_bytes(plain.replace(b" 9 9 9", b" 4 6 2").replace(b"1\n 0 0 0 0 0", b"1\n 1 1 1 1 1"))
    assert np.flatnonzero(model.load(path, takes_integers=True).header.integers).tolist() == [1, 3, 5, 7, 8]


@pytest.mark.parametrize("old", [" 2 2 1 1", " 2 1 1 0", " 1 1 0\t", " 4 2\t", " 1 0 0 0 0", "x1", "k1", "J0 2", "o0"])
def test_a_count_that_the_file_does_not_bear_out_takes_no_memory(path, old):
    count = str(2**31 - 1)
    new = f"o54\n{count}" if old == "o0" else re.sub("[1-9]", count, old, count=1)
    path.write_text(SAMPLE.replace(old, new, 1))
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"line \d+"):
            read(path)
        assert tracemalloc.get_traced_memory()[1] < 1e6
    finally:
        tracemalloc.stop()


def test_a_file_past_the_limit_is_not_read(path, monkeypatch):
    monkeypatch.setattr(model, "MOST_BYTES", 100)
    with pytest.raises(ValueError, match="reads at most 100"):
        read(path)


def test_deep_nesting_overflows_no_stack(path):
    expression, expected = X, 0.5
    for _ in range(20_000):
        expression, expected = (0, (41, expression), Y), math.sin(expected) + 1e-9
    path.write_bytes(files.text(Problem([0.5, 1e-9], [Function(expression)])))
    arguments = read(path)
    assert math.isclose(jax.jit(arguments["fun"])(arguments["x0"]), expected, rel_tol=1e-9)


def test_a_file_cut_at_any_byte_is_refused(path):
    problem = Problem([1.5, 2.5], [Function((2, X, Y), {0: 0.25})], bounds={1: (0, 1.25)}, suffixes={"a": {0: 1}})
    for data in SAMPLE.encode(), files.binary(problem):
        assert all(checks.is_refused(data[:end], path) for end in range(len(data)))
        assert not checks.is_refused(data, path)


def test_random_files_read_alike_in_every_form(path):
    for seed in range(30):
        checks.check_forms(models.random_problem(seed, steps=8), path)
    assert sum(checks.check_values(models.random_problem(seed, steps=8), path) for seed in range(6)) >= 10


def test_random_damage_gets_a_message_or_leaves_a_sound_problem(path):
    refused = sum(checks.check_damage(models.random_problem(seed, steps=3), path, seed, 10) for seed in range(10))
    assert 100 < refused < 200
