"""The one rule for the better of two points."""

import numpy as np
import pytest

from jaxsqp.solver.best import Standing, is_better


@pytest.mark.parametrize(
    ("new", "old", "allowance", "expected"),
    [
        pytest.param((True, 1e-9, 9.0), (False, 1.0, 0.0), 0.0, True, id="feasibility comes first"),
        pytest.param((False, 1e-9, -9.0), (True, 1e-8, 0.0), 0.0, False, id="and is never given up"),
        pytest.param((True, 0.0, 1.0), (True, 1e-9, 0.0), 0.0, False, id="then the objective"),
        pytest.param((True, 0.0, 1.0), (True, 0.0, 0.0), 1.0, True, id="a tie goes to the newer"),
        pytest.param((False, 2.0, -9.0), (False, 1.0, 0.0), 0.0, False, id="without feasibility, the violation"),
        pytest.param((False, 2.0, 0.0), (False, np.nan, np.nan), 0.0, True, id="anything replaces no point"),
        pytest.param((True, 0.0, np.nan), (True, 0.0, 0.0), 0.0, False, id="a NaN replaces none"),
    ],
)
def test_the_better_point(new, old, allowance, expected):
    assert is_better(Standing(*map(np.array, new)), Standing(*map(np.array, old)), allowance) == expected
