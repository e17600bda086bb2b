"""The JAX half of `jaxsqp.torch`, which needs no PyTorch and so runs on every version of JAX."""

import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import jaxsqp

# Importing it by its name would import PyTorch.
Program = runpy.run_path(str(Path(jaxsqp.__file__).parent / "torch/programs.py"))["Program"]


def function(data, arrays):
    a, b = arrays
    return [a, a, jnp.argmax(a), data * jnp.exp(a) * b, jnp.sqrt(0 * a), jnp.ones(2)]


def test_each_output_and_all_that_is_kept_have_buffers_of_their_own():
    inputs = [jnp.array([0.0, 1.0]), jnp.array([2.0, 3.0])]
    found = Program(function, x64=True).linearised((0, 1))(2.0, inputs)
    arrays = jax.tree.leaves((inputs, found))
    assert len({array.unsafe_buffer_pointer() for array in arrays}) == len(arrays)


def test_the_derived_programs_agree_and_leave_out_an_unused_output():
    program, inputs, ones = Program(function, x64=True), [jnp.array([0.0, 1.0]), jnp.array([2.0, 3.0])], jnp.ones(2)
    _, derivative = program.linearised((0,))(2.0, inputs)
    slope = 2 * np.exp([0, 1]) * [2, 3]
    assert_allclose(program.transposed((3,))(derivative, [ones]), [slope])
    assert_allclose(program.reverse((0,), (3,))(2.0, [*inputs, ones]), [slope])
    assert_allclose(program.forward((0,))(2.0, [*inputs, ones])[2], slope)
    assert_allclose(program.mapped((None, 1))(2.0, [inputs[0], jnp.stack([inputs[1], ones], 1)])[3][0], slope)
