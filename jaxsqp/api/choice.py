"""Which method `method="auto"` stands for."""

import functools
from typing import NamedTuple

from jaxsqp.methods import Method, resolve
from jaxsqp.methods.least_squares import GaussNewton, LevenbergMarquardt
from jaxsqp.methods.sqp import SQP
from jaxsqp.model.functions import Model


class Choice(NamedTuple):
    """A method, and the sentence with which `explain` accounts for it."""

    method: Method
    reason: str


def choose_method(method: str | Method, model: Model) -> Choice:
    if isinstance(method, str) and method == "auto":
        return _automatic(model)
    return Choice(resolve(method), "You asked for it.")


@functools.lru_cache(maxsize=256)
def _automatic(model: Model) -> Choice:
    if model.staged.fit is not None:
        return _for_a_fit(model)
    for function, _ in model.pieces:
        if not function.has_second_derivatives:
            return Choice(
                SQP(hessian="bfgs"), f"JAX cannot take second derivatives of {function.name}, so BFGS is used."
            )
    return Choice(SQP(), "It is the default.")


def _for_a_fit(model: Model) -> Choice:
    kind, reason = (GaussNewton, "with constraints") if model.m else (LevenbergMarquardt, "with at most bounds")
    reason = f"It is the default for a fit {reason}."
    for function, _ in model.pieces:
        if not function.has_second_derivatives:
            reason += f" JAX cannot take second derivatives of {function.name}, so they come from differences."
            return Choice(kind(hessian="finite-difference"), reason)
    return Choice(kind(), reason)
