"""The supernodal factorisation agrees with dense algebra, in Python, in native code and in XLA."""

import concurrent.futures
import ctypes
import functools
import shutil

import jax
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

from bench.fuzz.source import BUILDS, in_c
from jaxsqp.compiler import machine, runtime
from jaxsqp.execution.layout import lay_out
from jaxsqp.jaxpr.procedures import Job, Room
from jaxsqp.linalg import ldl
from jaxsqp.linalg.ordering import Ordering
from jaxsqp.linalg.orders.adjacent_rows import gather_updated_rows
from jaxsqp.linalg.supernodal import partition
from jaxsqp.linalg.supernodal.factor import ROWS_AT_ONCE
from jaxsqp.linalg.symbolic import elimination_tree, rows_below


def band(size, width):
    return np.tri(size, k=-1) > np.tri(size, k=-1 - width)


def grid(side, dimensions):
    points = np.indices((side,) * dimensions).reshape(dimensions, -1)
    return np.tril(np.abs(points[:, :, None] - points[:, None, :]).sum(axis=0) == 1)


def scattered(random, size, share):
    return np.tril(random.random((size, size)) < share, -1)


def fringed(random, size):
    """A full matrix after groups of one to eight columns, each of which meets only a few of its rows."""
    groups = np.repeat(np.arange(8), np.arange(1, 9))
    meets = (random.random((size, 8)) < min(0.3, 50 / size))[:, groups]
    return np.tril(np.block([[groups[:, None] == groups, meets.T], [meets, np.ones((size, size), bool)]]), -1)


@functools.cache
def blocks_of(name):
    """Patterns that lie along one diagonal, so that one compilation tries them all."""
    random = np.random.default_rng(0)
    if name == "small":
        return [band(1, 0), band(30, 1), band(21, 21), grid(5, 3), scattered(random, 60, 0.1), fringed(random, 75)]
    some = [scattered(random, size, random.uniform(3, 12) / size) for size in random.integers(20, 150, 6)]
    return [*blocks_of("small"), *some, band(150, 19), band(partition.WIDEST + 1, 200), fringed(random, 660)]


@functools.cache
def plan_of(name):
    rows, columns = np.nonzero(scipy.linalg.block_diag(*blocks_of(name)))
    plan = ldl.LDL(sum(map(len, blocks_of(name))), rows, columns)
    return plan, rows, columns


def draw(name, seed):
    """A matrix with a strong diagonal of both signs, which any order can factorise, and a right side."""
    (plan, rows, columns), random = plan_of(name), np.random.default_rng(seed)
    matrix = np.zeros((plan.size,) * 2)
    matrix[rows, columns] = matrix[columns, rows] = random.normal(size=rows.size)
    matrix += np.diag(random.choice([-1, 1], plan.size) * (1 + np.abs(matrix).sum(axis=1)))
    return matrix, random.normal(size=plan.size)


def inputs_of(name, matrix, right, dtype=np.float64):
    _, rows, columns = plan_of(name)
    return [each.astype(dtype) for each in (matrix.diagonal(), matrix[rows, columns], right)]


def everything(name, diagonal, below, right):
    plan = plan_of(name)[0]
    factors = plan.factor(diagonal, below)
    return plan.solve(factors, right), plan.inverse_diagonal(factors), factors.reciprocals


@functools.cache
def compiled(name, layout):
    """For batches of two."""
    return jax.jit(jax.vmap(lay_out(functools.partial(everything, name), layout)))


def run(name, layout, *problems, dtype=np.float64):
    batch = map(np.stack, zip(*(inputs_of(name, *each, dtype) for each in problems), strict=True))
    return list(zip(*map(np.asarray, compiled(name, layout)(*batch)), strict=True))


def check(name, matrix, right, found, tolerance):
    solution, inverse_diagonal, reciprocals = found
    ends = np.cumsum([len(block) for block in blocks_of(name)])
    blocks = [matrix[start:end, start:end] for start, end in zip([0, *ends], ends, strict=False)]
    assert_allclose(matrix @ solution, right, atol=10 * tolerance)
    assert_allclose(inverse_diagonal, np.concatenate([np.linalg.inv(each).diagonal() for each in blocks]), tolerance)
    assert (reciprocals > 0).sum() == sum((np.linalg.eigvalsh(each) > 0).sum() for each in blocks)


def test_the_patterns_reach_every_kind_of_panel():
    plan = plan_of("large")[0]._plan
    nodes, tables = plan._nodes, plan.supernodal.factor.given[0]
    assert 0 < plan.n_listed < plan.place.size and plan.rows.max() >= plan.n_listed
    assert {1, 2, 4, 8, partition.WIDEST} <= set(nodes.strides.tolist())
    assert set((nodes.widths % 8).tolist()) == set(range(8))
    assert nodes.heights.max() > 2 * ROWS_AT_ONCE and tables.most_threads > 1
    assert plan_of("small")[0]._plan.supernodal


CASES = [("large", "kernel", np.float64), ("large", "kernel", np.float32), ("small", "xla", np.float64)]


@pytest.mark.parametrize(("name", "layout", "dtype"), CASES)
def test_solutions_inertia_and_inverses_are_those_of_dense_algebra(name, layout, dtype):
    problems = draw(name, 0), draw(name, 1)
    for problem, found in zip(problems, run(name, layout, *problems, dtype=dtype), strict=True):
        assert {each.dtype for each in found} == {np.dtype(dtype)}
        check(name, *problem, found, 100 * np.finfo(dtype).eps)


@pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")
@pytest.mark.parametrize(("dtype", "build"), [(np.float64, BUILDS[0]), (np.float32, BUILDS[1])])
def test_they_are_so_in_exported_c_too(dtype, build):
    problem = draw("small", 0)
    inputs = [each[None] for each in inputs_of("small", *problem, dtype)]
    (found,) = in_c(functools.partial(everything, "small"), inputs, [build])
    check("small", *problem, [each[0] for each in found], 500 * np.finfo(dtype).eps)


@pytest.mark.parametrize(("name", "layout", "dtype"), CASES)
def test_a_row_that_fails_says_so_and_spoils_no_other(name, layout, dtype):
    good, (matrix, right) = draw(name, 0), draw(name, 1)
    expected = run(name, layout, good, good, dtype=dtype)[1]
    last = plan_of(name)[0]._plan.order[-2]
    singular = matrix.copy()
    singular[last] = singular[:, last] = 0
    for bad in (singular, matrix * np.nan, np.where(matrix > 2, np.inf, matrix)):
        failed, found = run(name, layout, (bad, right), good, dtype=dtype)
        assert not np.isfinite(failed[2]).all()
        jax.tree.map(assert_array_equal, found, expected)


@pytest.mark.parametrize(("name", "layout", "dtype"), CASES)
def test_a_huge_pivot_holds_its_unknown_and_a_tiny_one_keeps_the_inertia(name, layout, dtype):
    matrix, right = draw(name, 2)
    is_chosen = np.random.default_rng(0).random(right.size) < 0.3
    held = matrix + np.diag(1e30 * is_chosen)
    # A quasi-definite matrix: positive definite in the other rows, and all but zero in these.
    saddle = matrix * ~np.outer(is_chosen, is_chosen)
    np.fill_diagonal(saddle, np.where(is_chosen, -(np.finfo(dtype).eps ** 0.25), np.abs(matrix.diagonal())))
    (of_held, *_), (*_, reciprocals) = run(name, layout, (held, right), (saddle, right), dtype=dtype)
    assert np.abs(of_held[is_chosen]).max() < 1e-28
    assert_allclose((matrix @ of_held)[~is_chosen], right[~is_chosen], atol=1000 * np.finfo(dtype).eps)
    assert (reciprocals < 0).sum() == is_chosen.sum()


def test_the_answer_is_the_same_on_any_number_of_cores_and_they_are_all_given_back():
    problems = draw("large", 0), draw("large", 1)
    expected = run("large", "kernel", *problems)
    idle = ctypes.c_int64.from_address(machine.SYMBOLS[runtime.IDLE_CORES])
    before = idle.value
    try:
        for cores in (1, 2, 9):
            idle.value = cores
            with concurrent.futures.ThreadPoolExecutor(2) as pool:
                for found in pool.map(lambda _: run("large", "kernel", *problems), range(2)):
                    jax.tree.map(assert_array_equal, found, expected)
            assert idle.value == cores
    finally:
        idle.value = before


def test_the_procedures_stay_inside_their_vectors_and_read_nothing_unset(monkeypatch):
    """Python checks each index, which machine code does not."""

    def interpreted(job, first, *others):
        def made(value):
            if not isinstance(value, Room):
                return value
            return np.full(value.size, np.nan) if value.dtype is None else np.full(value.size, 2**30)

        result = np.array(first)
        job.procedure(*jax.tree.map(made, job.given), result, *map(np.asarray, others))
        return jax.numpy.asarray(result)

    monkeypatch.setattr(Job, "__call__", interpreted)
    matrix, right = draw("small", 0)
    check("small", matrix, right, everything("small", *inputs_of("small", matrix, right)), 1e-13)


@pytest.mark.parametrize(("pattern", "share"), [(band(2000, 2), 1), (band(12, 12), 1), (band(200, 200), 0)])
def test_short_columns_are_listed_and_long_ones_are_not(pattern, share):
    tree = elimination_tree(np.arange(len(pattern)), *np.nonzero(pattern))
    assert partition.partition(tree).n_listed == share * len(pattern)


def test_gathering_the_updated_rows_adds_no_fill_and_leaves_fewer_gaps():
    def gaps(tree):
        below = rows_below(tree, np.arange(tree.order.size + 1), *entries).members
        return (np.diff(below) > 1).sum()

    entries = np.nonzero(grid(9, 3))
    tree = Ordering(9**3, *entries, range(0)).cheapest()
    gathered = elimination_tree(gather_updated_rows(tree, *entries), *entries)
    assert gathered.fill <= tree.fill and gaps(gathered) < 0.9 * gaps(tree)
