"""One call of `jaxsqp.minimize` for a statement whose functions are traced, on the host, or some of each."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

import jaxsqp
from jaxsqp.scipy import relay
from jaxsqp.scipy.function import Function, dense
from jaxsqp.scipy.statement import Statement
from jaxsqp.scipy.tracing import TracedFunction

Monitor = Callable[[jaxsqp.Iterate], bool]


class NoDerivative(Exception):
    """JAX traced a function, but cannot take the derivatives that the solve needs."""


class Run(NamedTuple):
    """What one call found, in NumPy arrays.

    Attributes:
        multipliers: the multipliers of each constraint, positive at an upper limit.
        gradient: the objective's, if it is traced.
        values: those of each traced function.
    """

    result: jaxsqp.Result
    multipliers: list[np.ndarray]
    gradient: np.ndarray | None
    values: dict[Function, np.ndarray]


class Bridge:
    """The statement in jaxsqp's terms. Functions without a program are called on the host."""

    def __init__(self, statement: Statement, programs: dict[Function, TracedFunction]) -> None:
        self.statement, self.programs = statement, programs
        self.hosted = [function for function in statement.functions if function not in programs]
        self.groups: dict[str, list[int]] = {}
        for index, (source, lower, _) in enumerate(statement.constraints):
            if lower.size:
                kind = "linear" if not isinstance(source, Function) else "traced" if source in programs else "host"
                self.groups.setdefault(kind, []).append(index)
        self._jacobians = {function: jax.jit(jax.jacfwd(program.__call__)) for function, program in programs.items()}
        self._report = jax.jit(lambda x, numbers: self._traced_outputs(x, numbers))

    def run(self, x0: np.ndarray, monitor: Monitor | None, **options: Any) -> Run:
        solve = functools.partial(self._solve, x0, monitor is not None, options)
        if self.hosted or monitor is not None:
            result = relay.serve(solve, functools.partial(self._answer, monitor))
        else:
            result = jax.device_get(solve(np.zeros(1)))
        multipliers = [np.zeros(item.lower.size) for item in self.statement.constraints]
        for kind, indices in self.groups.items():
            ends = np.cumsum([multipliers[index].size for index in indices])
            for index, part in zip(indices, np.split(result.multipliers.constraints[kind], ends[:-1]), strict=True):
                multipliers[index] = part
        gradient, values = result.aux
        return Run(result, multipliers, gradient, dict(zip(self.programs, values, strict=True)))

    def moved(self, run: Run, x: np.ndarray, multipliers: np.ndarray) -> Run:
        """`run` as if it had ended at x, with these multipliers for all constraint values."""
        values, constraints = self.statement.values(x), self.statement.constraints
        violation = self.statement.violations(values).max(initial=0)
        residuals = run.result.residuals._replace(feasibility=violation)
        result = dataclasses.replace(run.result, x=x, fun=values[0], residuals=residuals)
        parts = np.split(multipliers, np.cumsum([item.lower.size for item in constraints], dtype=int))[:-1]
        gradient, traced = jax.device_get(self._report(x, [program.numbers for program in self.programs.values()]))
        return Run(result, parts, gradient, dict(zip(self.programs, traced, strict=True)))

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """That of `statement.values`."""
        sources = self.statement.sources
        return np.concatenate(
            [self.jacobian_of(item, x) if isinstance(item, Function) else dense(item) for item in sources]
        )

    def jacobian_of(self, function: Function, x: np.ndarray) -> np.ndarray:
        """By autodiff if the function is traced."""
        if function not in self.programs:
            return function.jacobian(x)
        return np.asarray(self._jacobians[function](x, self.programs[function].numbers))

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """That of a traced objective. Through `batch`, which finds the compiled code of an earlier call."""
        program = self.programs[self.statement.objective]
        return np.asarray(jaxsqp.batch(functools.partial(_gradient, program), (0, None))(x[None], program.numbers))[0]

    @property
    def _method(self) -> Any:
        return jaxsqp.SQP(hessian="bfgs") if self.hosted and not self.statement.is_large else "auto"

    def _sources(self, kind: str) -> list[Any]:
        return [self.statement.constraints[index].source for index in self.groups[kind]]

    def _solve(self, x0: np.ndarray, monitored: bool, options: dict[str, Any], handle: np.ndarray) -> jaxsqp.Result:
        def callback(iterate: jaxsqp.Iterate) -> Array:
            scalars = jnp.stack([iterate.fun, *iterate.residuals, iterate.n_iter.astype(float)])
            return relay.ask(jnp.asarray(handle), "monitor", jnp.concatenate([scalars, iterate.x]), ()) != 0

        try:
            return jaxsqp.minimize(
                self._objective,
                x0,
                # With an object in args, minimize keeps no reference to this problem's functions.
                (object(), [program.numbers for program in self.programs.values()], handle),
                bounds=(self.statement.lower, self.statement.upper),
                constraints={kind: self._constraint(kind) for kind in self.groups},
                method=self._method,
                callback=callback if monitored else None,
                has_aux=True,
                **options,
            )
        except (TypeError, ValueError, NotImplementedError) as error:
            # The user's code is not running here, so this cannot be one of its own errors.
            if self.programs and not self.statement.is_large:
                raise NoDerivative from error
            raise

    def _numbers_of(self, function: Function, numbers: list[Any]) -> Any:
        return numbers[list(self.programs).index(function)]

    def _call(self, function: Function, x: Array, numbers: list[Any]) -> Array:
        return self.programs[function](x, self._numbers_of(function, numbers))

    def _objective(self, x: Array, _: object, numbers: list[Any], handle: Array) -> tuple[Array, Any]:
        objective = self.statement.objective
        traced = objective in self.programs
        value = self._call(objective, x, numbers) if traced else relay.host_function("objective", 1)(x, handle)
        return value[0], self._report(lax.stop_gradient(x), numbers) if self.programs else (None, [])

    def _traced_outputs(self, x: Array, numbers: list[Any]) -> tuple[Array | None, list[Array]]:
        values = [self._call(function, x, numbers) for function in self.programs]
        if (objective := self.statement.objective) not in self.programs:
            return None, values
        return _gradient(self.programs[objective], x, self._numbers_of(objective, numbers)), values

    def _constraint(self, kind: str) -> jaxsqp.Constraint | jaxsqp.LinearConstraint:
        _, *sides = zip(*(self.statement.constraints[index] for index in self.groups[kind]), strict=True)
        lower, upper = map(np.concatenate, sides)
        if kind == "linear":
            matrices = self._sources(kind)
            if any(map(scipy.sparse.issparse, matrices)):
                return jaxsqp.LinearConstraint(
                    scipy.sparse.vstack(list(map(scipy.sparse.csr_array, matrices))), lower, upper
                )
            return jaxsqp.LinearConstraint(np.concatenate(matrices), lower, upper)

        def values(x: Array, _: object, numbers: list[Any], handle: Array) -> Array:
            if kind == "host":
                return relay.host_function("constraints", lower.size)(x, handle)
            return jnp.concatenate([self._call(function, x, numbers) for function in self._sources(kind)])

        return jaxsqp.Constraint(values, lower, upper)

    def _answer(self, monitor: Monitor | None, question: str, values: np.ndarray) -> Any:
        if question == "monitor":
            assert monitor is not None
            return monitor(jaxsqp.Iterate(values[5:], values[0], jaxsqp.Residuals(*values[1:4]), values[4]))
        functions = [self.statement.objective] if question.startswith("objective") else self._sources("host")
        evaluate = Function.jacobian if question.endswith("jacobian") else Function.value
        return np.concatenate([evaluate(function, values) for function in functions])


def _gradient(program: TracedFunction, x: Array, numbers: Any) -> Array:
    def objective(x: Array) -> Array:
        return program(x, numbers)[0]

    try:
        return jax.grad(objective)(x)
    except ValueError:  # A while_loop has no reverse mode.
        return jax.jacfwd(objective)(x)
