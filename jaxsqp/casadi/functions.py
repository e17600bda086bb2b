"""`to_jax`: a CasADi function as a JAX function."""

import functools
from collections.abc import Callable
from typing import Any

import casadi
import jax
from jax import Array

from jaxsqp.casadi.arrays import Layout, as_array
from jaxsqp.casadi.builder import output_sizes
from jaxsqp.casadi.reader import read
from jaxsqp.importer import translate
from jaxsqp.messages import suggest


def to_jax(function: Any) -> Callable[..., Any]:
    """A `casadi.Function` as a JAX function, which `jit`, `vmap`, `grad` and `minimize` take like any other.

    It is called as the CasADi function is: with every input in order, for the output or a tuple of the outputs; or
    with inputs by name, for a dict. Results are dense. A column is a vector and a 1 × 1 matrix is a scalar, unless you
    pass a column as an array of the shape (n, 1): then all results have CasADi's shapes.

    Args:
        function: an SX or MX function. It may call others, also through `map`, `mapaccum` and conditions.

    Raises:
        NotImplementedError: if it holds something that cannot be translated, such as an integrator. The error names it.

    Examples:
        >>> import casadi, jax, jaxsqp.casadi
        >>> x = casadi.SX.sym("x", 2)
        >>> energy = jaxsqp.casadi.to_jax(casadi.Function("energy", [x], [x[0] * x[1] ** 2]))
        >>> print(jax.grad(energy)(jax.numpy.array([2.0, 3.0])))
        [ 9. 12.]
    """
    if not isinstance(function, casadi.Function) or function.is_null():
        raise TypeError(
            f"function must be a casadi.Function, not {type(function).__name__}. "
            'Make one from expressions with casadi.Function("f", [x], [expression]).'
        )
    name, program = function.name(), translate(read(function), output_sizes(function))
    inputs = {each: Layout(f"The input {each!r} of {name}", function.sparsity_in(each)) for each in function.name_in()}
    outputs = {each: Layout(each, function.sparsity_out(each)) for each in function.name_out()}
    defaults = {each: function.default_in(k) for k, each in enumerate(inputs)}

    @functools.partial(jax.jit, static_argnums=0)
    def compute(keeps_columns: bool, *arrays: Array) -> list[Array]:
        found = program(*map(Layout.nonzeros, inputs.values(), arrays))
        return list(map(Layout.matrix if keeps_columns else Layout.squeezed, outputs.values(), found))

    def call(*arguments: Any, **named: Any) -> Any:
        if (named and arguments) or (not named and len(arguments) != len(inputs)):
            raise TypeError(
                f"{name} takes its {len(inputs)} inputs either all in order, or by name: {', '.join(inputs)}."
            )
        for unknown in named.keys() - inputs.keys():
            raise TypeError(f"{name} has no input {unknown!r}. {suggest(unknown, inputs)}")
        given = (defaults | named).values() if named else arguments
        arrays = [_argument(layout, each) for layout, each in zip(inputs.values(), given, strict=True)]
        results = compute(any(map(Layout.is_given_as_column, inputs.values(), arrays)), *arrays)
        if named:
            return dict(zip(outputs, results, strict=True))
        return results[0] if len(results) == 1 else tuple(results)

    call.__name__ = name
    return call


def _argument(layout: Layout, given: Any) -> Any:
    """A Python number stays one, so that it takes the dtype of the others."""
    return given if isinstance(given, jax.Array | float | int) else as_array(layout.name, given)
