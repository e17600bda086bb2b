"""What a method is."""

import dataclasses
import numbers
from typing import Any, ClassVar, Self

from jax import Array

from jaxsqp.messages import suggest
from jaxsqp.methods.state import Info, Start, State
from jaxsqp.methods.subproblem import least_violation_weights
from jaxsqp.model.functions import Model
from jaxsqp.model.problem import Problem


@dataclasses.dataclass(frozen=True)
class Method:
    """An immutable bundle of options that can take a step.

    A method knows nothing of pytrees, batching, logging, convergence or differentiation.
    """

    takes_inequalities: ClassVar[bool] = True
    # Whether it forms no Hessian and needs no pattern, so that the problem may be of any size: see model/few_rows.py.
    matrix_free: ClassVar[bool] = False
    # False if it also works from products with the Jacobian alone: see model/matrix_free.py.
    forms_jacobian: ClassVar[bool] = True
    # Whether its Jacobian and Hessian may be sparse: see linalg/matrices.py.
    takes_sparse: ClassVar[bool] = False
    # Whether they must be, so that the problem may be of any size: see model/sparse.py.
    needs_sparse: ClassVar[bool] = False
    # A solve goes on from a point that passes the KKT test while its steps are not negligible, but only so many
    # times: on the way to an asymptote, such as that of exp(−x), they never are.
    most_refinements: ClassVar[int] = 100
    # Whether its steps report `Info.full_step`.
    gives_full_step: ClassVar[bool] = False
    # Whether its last iterate is its answer. That is then returned and differentiated when the iterations run out.
    is_real_time: ClassVar[bool] = False
    # Whether it may start afresh in new units: see solver/rounds.py.
    may_rescale: ClassVar[bool] = False
    # Whether starting afresh costs it only a step or two.
    restarts_cheaply: ClassVar[bool] = False
    # Whether it needs new units when the objective has flattened out, because it has parameters in that one's unit.
    minds_flatness: ClassVar[bool] = False
    # Whether presolve may restate its problem.
    takes_lifted: ClassVar[bool] = False
    # Whether it can end with INFEASIBLE.
    finds_conflicts: ClassVar[bool] = True

    def __new__(cls, *_: Any, **options: Any) -> Self:
        known = [field.name for field in dataclasses.fields(cls)]
        for name in options.keys() - known:
            raise TypeError(f"{cls.__name__} has no option {name!r}. {suggest(name, known)}")
        return super().__new__(cls)

    def takes_hessians(self, model: Model) -> bool:
        """Whether its steps use exact second derivatives, so that the scaling may too."""
        return False

    def init(self, problem: Problem, start: Start) -> State:
        """The state at the start."""
        raise NotImplementedError

    def step(self, problem: Problem, state: State) -> tuple[State, Info]:
        """One iteration. The new point must be finite; if there is none, keep the old one."""
        raise NotImplementedError

    def gains_in_any_units(self, state: State) -> Array | bool:
        """Whether its steps are converging and do not depend on the units, so that new ones would only undo them."""
        return False

    def conflict(self, problem: Problem, state: State) -> Array:
        """After a step that gave INFEASIBLE, the rows' weights that are to prove it: see solver/farkas.py."""
        return least_violation_weights(problem, state.point)

    def check_range(self, option: str, low: float, high: float = float("inf"), *, closed: bool = False) -> None:
        """Raise unless this option is a number strictly between the limits, or on them if `closed`."""
        value = getattr(self, option)
        is_number = isinstance(value, numbers.Real)
        if not (is_number and (low <= value <= high if closed else low < value < high)):
            interval = f"[{low:g}, {high:g}]" if closed else f"({low:g}, {high:g})"
            raise ValueError(f"{type(self).__name__}: {option} must be a Python number in {interval}, not {value!r}.")
