"""The covariance of a fit or of a maximum-likelihood estimate, within the constraints that hold at the solution.

It is σ²·Z(Z'AZ)⁻¹Z', where the columns of Z span the directions that the active constraints leave free. For a fit A is
J'J. For a negative log-likelihood it is the Hessian of the Lagrangian, and σ² is one.
"""

from jaxsqp.sensitivity.covariance.estimate import DIAGONAL, check_covariance, estimate

__all__ = ["DIAGONAL", "check_covariance", "estimate"]
