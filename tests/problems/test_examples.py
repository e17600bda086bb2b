import functools
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxsqp
from jaxsqp import problems
from jaxsqp.problems import maratos, maratos_starts
from jaxsqp.problems.__main__ import main

METHODS = [jaxsqp.SQP(), jaxsqp.Lucidi(), jaxsqp.Lucidi(derivative="finite-difference")]


@pytest.mark.parametrize("example", [problems.colville6, problems.colville8], ids=lambda example: example.name)
def test_the_published_optimum_is_reached(example):
    result = example.solve()
    assert result.success
    assert result.fun == pytest.approx(example.optimum, rel=1e-8)


def test_colville8_has_no_reverse_derivative():
    with pytest.raises(ValueError, match="Reverse-mode"):
        jax.make_jaxpr(jax.grad(problems.colville8.fun))(problems.colville8.x0)


@pytest.mark.parametrize("method", METHODS, ids=["sqp", "lucidi", "lucidi-differences"])
def test_maratos_starts_take_unit_steps_that_a_monotone_search_refuses(method):
    solve = functools.partial(maratos.solve, method=method, max_iter=50, history=True)
    result = jax.device_get(jax.vmap(solve)(maratos_starts))
    assert result.success.all()
    np.testing.assert_allclose(result.x, np.tile([1.0, 0.0], (7, 1)), atol=1e-7)
    np.testing.assert_allclose(result.multipliers.eq, -0.5, atol=1e-7)
    for path, sizes, steps in zip(result.history.x, result.history.step_size, result.stats.n_iter, strict=True):
        assert steps > 0 and (sizes[:steps] == 1).all()
        # The first step d lowers f by at most ‖d‖² and raises |h| by ‖d‖², so f + weight·|h| goes uphill.
        for weight in (1.1, 10.0, 1e3):
            before, after = (maratos.fun(x) + weight * abs(maratos.eq(x)) for x in path[:2])
            assert after > before


def test_the_demonstration_prints_every_solve(capsys):
    main()
    rows = [line.split() for line in capsys.readouterr().out.splitlines() if "CONVERGED" in line]
    assert len(rows) == 21
    assert all([round(float(value), 6) for value in row[-5:-2]] == [1, 0, -0.5] and row[-2] == row[-1] for row in rows)


def test_importing_changes_no_setting_and_makes_no_array():
    script = (
        "import jax, jaxsqp; before = dict(jax.config.values); import jaxsqp.problems;"
        "assert dict(jax.config.values) == before and not jax.live_arrays()"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_shared_starts_cannot_be_overwritten():
    with pytest.raises(ValueError, match="read-only"):
        maratos.x0[0] = 0
