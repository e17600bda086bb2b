"""The Hessian models that `SQP` offers, by name."""

from jaxsqp.methods.hessians.base import HessianModel
from jaxsqp.methods.hessians.bfgs import BFGS
from jaxsqp.methods.hessians.exact import Exact
from jaxsqp.methods.hessians.finite_difference import FiniteDifference
from jaxsqp.methods.hessians.garcia_palomares import GarciaPalomares

HESSIANS: dict[str, HessianModel] = {
    "exact": Exact(),
    "bfgs": BFGS(rescale=True),
    "finite-difference": FiniteDifference(),
    "garcia-palomares": GarciaPalomares(),
}
