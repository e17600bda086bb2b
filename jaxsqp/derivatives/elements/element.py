"""One kind of element: its derivatives for all its copies, written out or in loops, and what either costs."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxsqp.derivatives import estimates
from jaxsqp.derivatives.elements.formula import Formula
from jaxsqp.derivatives.elements.partition import Kind
from jaxsqp.derivatives.elements.routines import Routines
from jaxsqp.derivatives.elements.sparsity import Sparsity
from jaxsqp.derivatives.elements.weights import Weights, fits_one_dtype
from jaxsqp.expression.nodes import Graph
from jaxsqp.jaxpr.tasks import run_on_columns


class Element:
    """Its derivatives come each for all copies in a row. Only an element that `has_routines` can be `looped`."""

    def __init__(self, graph: Graph, kind: Kind) -> None:
        self._graph, self.sparsity = graph, Sparsity(graph, kind)
        self.has_routines = fits_one_dtype(graph, self.sparsity)

    @functools.cached_property
    def weights(self) -> Weights:
        return Weights(self._graph, self.sparsity, self.has_routines)

    def forget_graph(self) -> None:
        """Only the weights are read from its nodes and edges."""
        self.weights, self._graph = self.weights, self._graph.without_nodes()

    @functools.cached_property
    def _formula(self) -> Formula:
        return Formula(self._graph, self.sparsity, self.weights)

    @functools.cached_property
    def _routines(self) -> Routines:
        return Routines(self._graph, self.sparsity, self.weights)

    def first_derivatives(self, looped: bool, coefficients: Sequence[Array], inputs: Array) -> Array:
        """Those in `Sparsity.slopes`."""
        formula, matrices = self._formula.first_derivatives, (inputs, *coefficients)
        if not self.sparsity.slopes.size:
            return jnp.zeros(0, inputs.dtype)
        if not self.has_routines:
            return formula(*matrices)
        return run_on_columns(self._routines.jacobian, *matrices, written_out=None if looped else formula)

    def second_derivatives(self, looped: bool, coefficients: Sequence[Array], inputs: Array, weights: Array) -> Array:
        """Those in `Sparsity.curvatures`, of the weighted sum of the outputs."""
        formula, matrices = self._formula.second_derivatives, (inputs, weights, *coefficients)
        if not self.sparsity.curvatures.size:
            return jnp.zeros(0, inputs.dtype)
        if not self.has_routines:
            return formula(*matrices)
        return run_on_columns(self._routines.hessian, *matrices, written_out=None if looped else formula)

    @functools.cached_property
    def tasks(self) -> int:
        """About how many its Jacobian and its Hessian take. Each computes the values too."""
        sparsity = self.sparsity
        return 2 * sparsity.sources.size + sum(map(sparsity.products, (sparsity.of_jacobian, sparsity.of_hessian)))

    def estimate(self, looped: bool) -> estimates.Estimate:
        if looped:
            return estimates.of_loops(self.tasks, self.sparsity.copies)
        return estimates.of_written_out(self.tasks, self.sparsity.copies, is_traced=not self.has_routines)
