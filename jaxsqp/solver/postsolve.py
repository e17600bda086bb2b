"""The way into a lifted problem and back: its start, the certificate for the problem as stated, and the outputs."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsqp.arrays import argmax, choose, gather, norm_inf, oblique, pick, when
from jaxsqp.linalg.sparse import take
from jaxsqp.messages import NO_CAUSE, THE_VALUE
from jaxsqp.model.functions import Functions, Parameters
from jaxsqp.model.lifted import Estimates, Lifted
from jaxsqp.model.problem import Point, Problem
from jaxsqp.model.rows import ABOVE_LOWER, BELOW_UPPER
from jaxsqp.result import CAUSE, History, Iterate, Status
from jaxsqp.solver.diagnosis import blur_radius, kink_labels
from jaxsqp.solver.driver import Driver, SolveState
from jaxsqp.solver.kkt import Tolerances, kkt_test
from jaxsqp.solver.scales import relative_error
from jaxsqp.tolerances import coarse, epsilon, resolution, vicinity
from jaxsqp.tracing import jnp, subroutine

# One trial move measures a norm's blur only roughly, and x moves on. So its variable is kept above this many of them.
FLOOR_IN_BLURS = 16


class LiftedSolution(NamedTuple):
    """What the derivative of a solution needs of the lifted problem."""

    x: Array
    estimates: Estimates
    switches: Array | None


class _Stated(NamedTuple):
    """What the functions as written give at a point.

    Attributes:
        worst: the stacked value that is most violated, if there is any.
    """

    fun: Array
    constraints: Array
    violation: Array
    worst: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Presolved:
    """One solve's lifted problem. `parameters` and `bounds` are those of the problem as stated."""

    lifted: Lifted
    parameters: Parameters
    bounds: tuple[Array, Array]
    switches: Array | None = None

    def switched_at(self, x0: Array) -> "Presolved":
        """With the switches that the slopes at the start call for. Every argument of a kink counts as its largest."""
        if not self.lifted.restated.is_switched:
            return self
        kinds, x = np.frombuffer(self.lifted.stated.rows.kinds, np.uint8), self._inside(x0)
        signs = np.select([kinds == BELOW_UPPER, kinds == ABOVE_LOWER], [1, -1]).astype(x.dtype)

        def slopes(weight: float, weights: np.ndarray) -> Array:
            return self._adjoints(x, x.dtype.type(weight), weights, None).values

        of_objective = slopes(1, 0 * signs)
        of_constraints = slopes(0, signs) if signs.any() else jnp.zeros_like(of_objective)
        return dataclasses.replace(self, switches=self.lifted.restated.are_on(of_objective, of_constraints))

    @property
    def n(self) -> int:
        return self.lifted.stated.n

    def _inside(self, x: Array) -> Array:
        """The point at which the user's functions are called."""
        return jnp.clip(jnp.where(jnp.isfinite(x), x, 0), *self.bounds)

    @functools.cached_property
    def _tight(self) -> Callable[[Array], Array]:
        return subroutine(lambda x: self.lifted.tight(self.parameters, x, self.switches))

    @functools.cached_property
    def _adjoints(self) -> Callable[..., Any]:
        return subroutine(functools.partial(self.lifted.adjoints, self.parameters))

    @functools.cached_property
    def _stated(self) -> Callable[[Array], _Stated]:
        functions, rows = Functions(self.lifted.stated, self.parameters), self.lifted.stated.rows

        def stated(x: Array) -> _Stated:
            fun, constraints = functions.values(self._inside(x))
            signed = jnp.where(rows.is_inequality, constraints, jnp.abs(constraints))
            row = argmax(jnp.where(jnp.isnan(signed), jnp.inf, signed)) if signed.size else jnp.int32(-1)
            worst = gather(jnp.asarray(np.append(-1, rows.source), jnp.int32), row + 1)
            return _Stated(fun=fun, constraints=constraints, violation=norm_inf(jnp.maximum(signed, 0)), worst=worst)

        return subroutine(stated)

    def inputs(self, stated: Any) -> Any:
        """The `Inputs` of the lifted problem. It starts from a tight point."""
        x0, n_new = self._inside(stated.x0), self.lifted.restated.lower.size
        new = self._tight(x0)[self.n :]
        inputs = stated._replace(
            x0=jnp.append(stated.x0, jnp.where(jnp.isfinite(new), new, 0)),
            parameters=self.lifted.parameters(self.parameters, self.switches),
            bounds=self.lifted.bounds(stated.bounds, self.switches),
        )
        if stated.scale is not None and stated.scale.x is not None:
            inputs = inputs._replace(scale=stated.scale._replace(x=jnp.pad(stated.scale.x, (0, n_new))))
        if stated.hessian is not None:
            # A quasi-Newton matrix must be positive definite. Its updates soon replace this guess.
            diagonal = np.append(np.zeros(self.n), np.ones(n_new)) * jnp.trace(stated.hessian) / self.n
            inputs = inputs._replace(hessian=jnp.pad(stated.hessian, (0, n_new)) + jnp.diag(diagonal.astype(x0.dtype)))
        if stated.multipliers is None:
            return inputs
        weights, of_bounds = self._warm_start(x0, Estimates(stated.multipliers, stated.bound_multipliers))
        return inputs._replace(multipliers=weights, bound_multipliers=of_bounds)

    def _warm_start(self, x0: Array, stated: Estimates) -> Estimates:
        """A kink that x0 is on, as nearly as a solve leaves it, is taken to stay there."""
        adjoints = self._adjoints(x0, x0.dtype.type(1), stated.weights, x0.dtype.type(resolution(x0)))
        lifted = self.lifted.estimates(stated, adjoints, self.switches)
        if not stated.weights.size:  # Then zeros are all that a warm start can hold.
            return lifted
        is_warm = jnp.any(stated.weights != 0) | jnp.any(stated.of_bounds != 0)
        return Estimates(*(jnp.where(is_warm, part, 0) for part in lifted))

    def solution_at(self, outputs: Any) -> LiftedSolution:
        """That which corresponds to the `Outputs` of a solve of the problem as written."""
        stated = Estimates(self.lifted.stated.rows.weights(outputs.multipliers), outputs.bound_multipliers)
        x = self._inside(outputs.x)
        adjoints = self._adjoints(x, x.dtype.type(1), stated.weights, x.dtype.type(0))
        switches = self.lifted.restated.are_on(*[adjoints.values] * 2) if self.lifted.restated.is_switched else None
        tight = self.lifted.tight(self.parameters, x, switches)
        return LiftedSolution(tight, self.lifted.estimates(stated, adjoints, switches), switches)

    def driving(self, driver: Driver) -> Driver:
        """With what it needs to know of the problem as stated."""
        return dataclasses.replace(self.watching(driver), shown=self._iterate)

    def watching(self, driver: Driver) -> Driver:
        """With a test for the norms that are lifted. It may be a driver of the problem as written."""
        return dataclasses.replace(driver, is_lifted_norm_blurred=self._is_norm_blurred if self._has_norms else None)

    @property
    def _is_norm(self) -> np.ndarray:
        """For each variable of the lifted problem."""
        return np.append(np.zeros(self.n, bool), self.lifted.restated.is_norm)

    @property
    def _has_norms(self) -> bool:
        return bool(self._is_norm.any())

    def _blur(self, x: Array) -> Array:
        """For each lifted norm, how much it changes within the `blur_radius`; and 0 for the other variables."""
        x = self._inside(x[: self.n])
        change = jnp.abs(self._tight(self._inside(x + blur_radius(x) * oblique(x))) - self._tight(x))
        return jnp.where(self._is_norm & jnp.isfinite(change), change, 0)

    def _is_norm_blurred(self, problem: Problem, x: Array) -> Array:
        """If it has a variable t, that takes the place of ‖v‖ in the gradient v/t and in the curvature."""
        x = x * problem.scaling.x
        norms = x if x.size > self.n else self._tight(self._inside(x))
        return jnp.any(self._is_norm & (self._blur(x) > norms))

    def bounds_near(self, x: Array, x0: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        """Those of a round that starts at x. They keep each norm's variable above its blur.

        Such a floor changes the problem, so it is at most √ε, both in the user's units and of the norm at x0.
        """
        if not self._has_norms:
            return bounds
        lower, upper = bounds
        floor = jnp.minimum(FLOOR_IN_BLURS * self._blur(x), resolution(x) * jnp.where(x0 > 0, jnp.minimum(x0, 1), 1))
        return jnp.where(self._is_norm & (lower == 0), floor, lower), upper

    def _iterate(self, lifted: Iterate) -> Iterate:
        """As the user is shown it."""
        stated = self._stated(lifted.x[: self.n])
        residuals = lifted.residuals._replace(feasibility=stated.violation)
        return lifted._replace(x=lifted.x[: self.n], fun=stated.fun, residuals=residuals)

    def certified(self, driver: Driver, run: SolveState) -> SolveState:
        """A success must be one for the problem as stated. Otherwise the solve goes on from a tight point."""

        def checked(claim: tuple[Array, Array]) -> tuple[Array, Array]:
            stands, tight = self._certificate(driver.problem, run, driver.tolerances)
            return choose(stands, claim, (driver.status_if_refuted(run), tight))

        status, x = when(run.status == Status.CONVERGED, checked, (run.status, run.last.x))
        return run._replace(status=status, last=run.last._replace(x=x))

    def _certificate(self, problem: Problem, run: SolveState, tolerances: Tolerances) -> tuple[Array, Array]:
        """Whether the lifted problem's solution is one of the problem as stated; and its tight point, scaled.

        At a tight point the two have the same values, and the new rows' multipliers give a subgradient of each kink.
        So the KKT test is put there, and the functions as written must confirm those values.
        """
        point, units = problem.point(self._tightened(problem, run.state.point)), problem.scaling
        verdict = kkt_test(problem, run.state._replace(point=point), tolerances, run.progress)

        stated, rows = self._stated((point.x * units.x)[: self.n]), np.flatnonzero(self.lifted.is_stated_row)
        lifted = jnp.append(point.fun, take(point.constraints, rows))
        as_written = jnp.append(stated.fun / units.fun, stated.constraints / take(units.constraints, rows))
        terms = jnp.append(jnp.abs(point.gradient) @ jnp.abs(point.x), take(point.row_terms, rows))
        agree = jnp.abs(as_written - lifted) <= coarse(terms) * (1 + jnp.abs(lifted) + terms)
        return verdict.passes & jnp.all(agree), point.x

    def _tightened(self, problem: Problem, point: Point) -> Array:
        x, units = point.x, problem.scaling
        tight = self._tight((x * units.x)[: self.n]) / units.x

        # A new variable is as tight as it can be if it is within the rounding of its rows, whose coefficients are 1.
        errors = jnp.where(self.lifted.is_stated_row, 0, point.row_terms * units.constraints**2)
        is_tight = jnp.abs(tight - x) <= relative_error(x) * problem.constraint_terms(point, errors) / units.x**2
        # As a norm vanishes, the ratio of u to t is what gives the subgradient. And t = 0 is outside its row's domain.
        is_norm = self._is_norm
        vanishes = is_norm & (tight <= x) & (x <= vicinity(x) * problem.sizes(x))
        return jnp.where(is_tight | vanishes, x, jnp.where(is_norm, jnp.maximum(tight, epsilon(x) * x), tight))

    def outputs(self, lifted: Any) -> Any:
        """The `Outputs` in the user's terms."""
        model, n = self.lifted.model, self.n
        last_x, last_bounds, last_weights = jnp.split(lifted.last[CAUSE + 1 :], [model.n, 2 * model.n])
        best, last = self._stated(lifted.x[:n]), self._stated(last_x[:n])
        # After invalid input, or if it never began, a solve has no values.
        has_values = ~jnp.isnan(lifted.fun) | (lifted.status == Status.NONFINITE)
        fun, violation = best.fun, best.violation
        worst, cause = self._diagnosis(lifted, best)
        scalars = [last.fun, lifted.last[1], last.violation, lifted.last[3]]
        packed = [
            jnp.append(jnp.where(has_values, jnp.stack(scalars), lifted.last[:CAUSE]), cause.astype(fun.dtype)),
            last_x[:n],
            last_bounds[:n],
            take(last_weights, np.flatnonzero(self.lifted.is_stated_value)),
        ]
        estimates = Estimates(model.rows.weights(lifted.multipliers), lifted.bound_multipliers)
        return lifted._replace(
            x=lifted.x[:n],
            fun=jnp.where(has_values, fun, jnp.nan),
            multipliers=take(lifted.multipliers, np.flatnonzero(self.lifted.is_stated_row)),
            bound_multipliers=lifted.bound_multipliers[:n],
            residuals=lifted.residuals._replace(
                feasibility=jnp.where(has_values, violation, lifted.residuals.feasibility)
            ),
            worst=worst,
            last=jnp.concatenate(packed),
            hessian=None if lifted.hessian is None else lifted.hessian[:n, :n],
            history=lifted.history and self._history(lifted.history, lifted.stats.n_iter),
            lifted=LiftedSolution(lifted.x, estimates, self.switches),
        )

    def _diagnosis(self, lifted: Any, best: _Stated) -> tuple[Array, Array]:
        """The stated value that the message is to name, and its cause."""
        cause, is_stated = lifted.last[CAUSE].astype(jnp.int32), self.lifted.is_stated_value
        own = [word for word, _ in kink_labels(self.lifted.stated)]
        kinks = [own.index(word) if word in own else NO_CAUSE for word, _ in kink_labels(self.lifted.model)]
        of_kink = pick(jnp.asarray([NO_CAUSE, *kinks], jnp.int32), cause + 1)
        is_violated = (lifted.worst >= 0) & (best.violation > 0)
        usual = jnp.where(is_violated, best.worst, -1), jnp.where(cause >= 0, of_kink, cause)

        # A new row or variable cannot be named, but the value that it belongs to is then seldom finite.
        numbers = np.append(-1, np.where(is_stated, np.cumsum(is_stated) - 1, -2))
        named = gather(jnp.asarray(numbers, jnp.int32), lifted.worst + 1)
        can_be_named = (named >= -1) & (cause < self.n)
        is_value = ~jnp.isfinite(best.fun + best.violation)
        nonfinite = (
            jnp.where(is_value & jnp.isfinite(best.fun), best.worst, jnp.where(can_be_named & ~is_value, named, -1)),
            jnp.where(is_value, THE_VALUE, jnp.where(can_be_named, cause, NO_CAUSE)),
        )
        is_nonfinite = lifted.status == Status.NONFINITE
        worst, cause = (jnp.where(is_nonfinite, *pair).astype(jnp.int32) for pair in zip(nonfinite, usual, strict=True))
        return worst, cause

    def _history(self, lifted: History, n_iter: Array) -> History:
        def restate(k: Array, history: History) -> History:
            stated, is_known = self._stated(history.x[k]), ~jnp.isnan(history.fun[k])
            return history._replace(
                fun=history.fun.at[k].set(jnp.where(is_known, stated.fun, jnp.nan)),
                feasibility=history.feasibility.at[k].set(jnp.where(is_known, stated.violation, jnp.nan)),
            )

        return jax.lax.fori_loop(jnp.int32(0), n_iter + 1, restate, lifted._replace(x=lifted.x[:, : self.n]))
