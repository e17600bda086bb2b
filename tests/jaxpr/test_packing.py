"""A packed routine gives the results of the listed one, in far less memory."""

import jax
import numpy as np
import pytest
from jax import lax

from jaxsqp.execution.layout import lay_out
from jaxsqp.jaxpr.packing import packed
from jaxsqp.jaxpr.tasks import Routine, Tasks, product, run_on_columns

KNOWN, N_INPUTS, WIDTH, STEPS = np.array([0.0, 1.0, -0.5]), 4, 6, 30


def sine(_, operand):
    return lax.sin(operand)


def random_routine(generator):
    """Each step reads the two before it. Some targets get several tasks, some a copy, and some none at all."""
    tasks, size = {product: [], sine: []}, KNOWN.size + N_INPUTS
    for step in range(1, STEPS):
        recent = np.arange(max(size - 2 * WIDTH, 0), size)
        for target in range(size, size + WIDTH):
            for _ in range(generator.integers(4)):
                tasks[product].append([step, target, generator.choice([1, 2, 3, 4]), generator.choice(recent)])
            if generator.random() < 0.3:
                tasks[sine].append([step, target, generator.choice(recent)])
        size += WIDTH
    tables = {function: np.array(rows, np.int32) for function, rows in tasks.items()}
    kinds = tuple(Tasks(function, table[:, 1:], steps=table[:, 0].ravel) for function, table in tables.items())
    return Routine(kinds, KNOWN, size, results=np.r_[1, 3, 20, 90, size - 2 * WIDTH : size]), tasks


@pytest.mark.parametrize("columns", [1, 3, 45])
def test_the_results_are_those_of_the_tasks_in_turn(columns):
    generator = np.random.default_rng(columns)
    (routine, tasks), inputs = random_routine(generator), generator.uniform(-1, 1, (N_INPUTS, columns))
    memory = np.zeros((routine.size, columns))
    memory[: KNOWN.size], memory[KNOWN.size :][:N_INPUTS] = KNOWN[:, None], inputs
    for _, target, *read in sorted(tasks[product] + tasks[sine]):
        memory[target] += memory[read].prod(axis=0) if len(read) == 2 else np.sin(memory[read[0]])

    found = jax.jit(lay_out(lambda matrix: run_on_columns(routine, matrix, written_out=None), "kernel"))(inputs)
    np.testing.assert_allclose(found, memory[routine.results].ravel(), rtol=1e-10, atol=1e-13)
    assert 4 * packed(routine).size < routine.size
