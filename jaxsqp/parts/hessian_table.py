"""The Hessian models that `SQP` offers, by name."""

from jaxsqp.parts.finite_difference import FiniteDifference
from jaxsqp.parts.garcia_palomares import GarciaPalomares
from jaxsqp.parts.hessians import BFGS, Exact, Hessian

HESSIANS: dict[str, Hessian] = {
    "exact": Exact(),
    "bfgs": BFGS(rescale=True),
    "finite-difference": FiniteDifference(),
    "garcia-palomares": GarciaPalomares(),
}
