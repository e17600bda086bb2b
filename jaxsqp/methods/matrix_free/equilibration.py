"""A diagonal preconditioner D for a Hessian H that is known only through its products.

Each of Ruiz's sweeps multiplies D by the lengths of the rows of D^-½·H·D^-½, which products with random vectors
estimate (Bradley and Murray, 2011). The estimates' noise would spoil a matrix whose rows are already alike. So a sweep
makes two independent estimates, and keeps only the share of their variation on which they agree. For a diagonal matrix
that is all of it, and for a convolution none. All logarithms here are to base 2.
"""

from typing import NamedTuple

import jax
from jax import Array

from jaxsqp.arrays import norm_inf
from jaxsqp.model.balance import exp2, log2, mean
from jaxsqp.model.curvature import Curvature
from jaxsqp.model.few_rows import Product
from jaxsqp.model.matrix_free import random_vector
from jaxsqp.model.problem import Problem
from jaxsqp.tracing import jnp, lax

# The products in a sweep: two for each estimate.
PROBES = 4
# Each sweep halves the logarithm of the imbalance, so these take twelve decades down to a factor of two or so.
MOST_SWEEPS = 6
# By chance, an estimate from four products is this far above or below the truth less than once in 10⁸.
SURELY_LONG, SURELY_SHORT = 3.0, -7.0
# The sweeps go on while they change the logarithms by more than this in the root mean square, or one by this much.
SETTLED, SETTLED_AT_WORST = 1.0, 4.0


class _Sweep(NamedTuple):
    """The metric after a sweep, and each row's `largest` product with probes that were within these `scales`."""

    metric: Array
    scales: Array
    largest: Array
    done: Array
    goes_on: Array


class Equilibration(NamedTuple):
    """The metric, and what the products for it have shown.

    Attributes:
        curvature: for the KKT test. Apart from the diagonal, which is the metric, these are lower bounds.
        products: how many the solve has taken for this, which is also the seed of the next random vector.
    """

    swept: _Sweep
    curvature: Curvature
    products: Array

    @classmethod
    def none(cls, x: Array) -> "Equilibration":
        ones, none = jnp.ones_like(x), jnp.int32(0)
        unswept = _Sweep(metric=ones, scales=ones, largest=ones, done=none, goes_on=jnp.bool_(True))
        return cls(unswept, Curvature.unknown(x), products=none)

    @property
    def metric(self) -> Array:
        return self.swept.metric

    @property
    def is_curved(self) -> Array:
        """Which variables have a row of H that is not zero. The others' entries of the metric mean nothing."""
        return self.swept.largest > 0


class _Sums(NamedTuple):
    """The two estimates of each row's squared length, which take the probes in turn; and its largest product."""

    squares: Array
    other_squares: Array
    largest: Array
    done: Array


def probe(seed: Array, like: Array) -> Array:
    """A random vector whose entries are from ½ to 1 in size, so that a row of integers does not cancel by chance."""
    uniform = random_vector(seed, like) / 3**0.5
    return (uniform + jnp.where(uniform < 0, -1, 1)) / 2


def equilibrate(problem: Problem, x: Array, product: Product, last: Equilibration, has_changed: Array) -> Equilibration:
    """The sweeps start from the `last` metric. There are none unless H `has_changed`."""
    zeros, info = jnp.zeros_like(x), jnp.finfo(x.dtype)

    def sweep(old: _Sweep) -> _Sweep:
        scales = 1 / jnp.sqrt(old.metric)

        def add_probe(sums: _Sums) -> _Sums:
            noise = probe(last.products + PROBES * old.done + sums.done, x)
            image = product(scales * noise)
            return _Sums(
                squares=sums.other_squares + jnp.square(scales * image / noise),
                other_squares=sums.squares,
                largest=jnp.maximum(sums.largest, jnp.abs(image)),
                done=sums.done + 1,
            )

        sums = lax.while_loop(lambda sums: sums.done < PROBES, add_probe, _Sums(zeros, zeros, zeros, jnp.int32(0)))
        common, changes = _logarithms(sums, weights=(sums.largest > 0).astype(x.dtype))
        is_unsettled = (jnp.mean(changes * changes) > SETTLED**2) | (norm_inf(changes) > SETTLED_AT_WORST)
        return _Sweep(
            metric=jnp.clip(old.metric * jnp.exp2(common) * exp2(changes), info.tiny**0.5, info.max**0.5),
            scales=scales,
            largest=sums.largest,
            done=old.done + 1,
            goes_on=is_unsettled & (old.done + 1 < MOST_SWEEPS),
        )

    first = last.swept._replace(done=jnp.int32(0), goes_on=has_changed)
    swept = lax.while_loop(lambda at: at.goes_on, sweep, first)
    seen = Curvature.of_secant(swept.largest, swept.scales, problem, x)
    # Random signs miss most of a long row whose entries have one sign, as a blur's do. And the rounding of x is in
    # proportion to x, which may be unlike the metric. So each of the test's measures gets a product of its own.
    moves = jnp.stack([problem.local_sizes(x), x * probe(last.products, x)])
    over_sizes, over_x = jnp.abs(jax.lax.map(product, moves))
    curvature = Curvature(
        diagonal=jnp.where(swept.largest > 0, swept.metric, 0),
        over_sizes=jnp.maximum(seen.over_sizes, over_sizes),
        over_x=jnp.maximum(seen.over_x, over_x),
    )
    return Equilibration(swept, curvature, products=last.products + PROBES * swept.done + len(moves))


def _logarithms(sums: _Sums, weights: Array) -> tuple[Array, Array]:
    """That of the rows' typical length, and how far each row's is taken to be from it."""
    logs = log2((sums.squares + sums.other_squares) / PROBES) / 2
    common = mean(logs, weights)
    deviations = weights * (logs - common)
    # The two estimates differ by twice the noise of their mean. The rest of the variance is real.
    of_noise = mean(jnp.square((log2(sums.squares) - log2(sums.other_squares)) / 4), weights)
    variance = mean(deviations * deviations, weights)
    real_share = jnp.where(variance > of_noise, 1 - of_noise / variance, 0)
    is_sure = (deviations > SURELY_LONG) | (deviations < SURELY_SHORT)
    return common, jnp.where(is_sure, deviations, real_share * deviations)
