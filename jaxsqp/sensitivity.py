"""The derivative of a solution."""

import functools

from jaxsqp.backend.layout import lay_out
from jaxsqp.log import logged
from jaxsqp.model.functions import Model
from jaxsqp.solve import Inputs, Options, Outputs, solve


def differentiable_solve(model: Model, options: Options, inputs: Inputs) -> Outputs:
    """`solve`, laid out for its device."""
    return logged(lambda options: lay_out(functools.partial(solve, model, options), options.layout), options)(inputs)
