"""The exact augmented Lagrangian of Di Pillo and Grippo (1979), equation (1) of Lucidi's paper."""

from jax import Array


def exact_merit(
    fun: Array, constraints: Array, multipliers: Array, defect: Array, c: Array, eta: Array | float
) -> Array:
    """S(x, λ; c) = f + λ'h + c‖h‖²/2 + η‖w‖²/2.

    The `defect` w = ∇h'∇ₓL is zero where λ is the least-squares multiplier of x.
    """
    return fun + multipliers @ constraints + (c * (constraints @ constraints) + eta * (defect @ defect)) / 2
