"""What each way to a function's derivatives would cost, and the choice among them.

The estimates are of native code on one core. Their constants were fitted to the Jacobians and Hessians of the
benchmarks' trajectories, power networks, arms and neural networks, where they are right to a factor of about three.
They are fixed, so the choice is the same on every machine.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

from jaxsqp.jaxpr.walk import equations
from jaxsqp.jaxpr.work import multiplications, work

T = TypeVar("T")

# The copies that run side by side.
LANES = 8
# The iterations of a usual solve.
ITERATIONS = 30
# A way is avoided if another is this many times quicker, to a first answer or through an iteration.
WORST_RATIO = 10
# Estimates that differ by less than this factor are a tie.
TIE = 1.5


class Estimate(NamedTuple):
    """The seconds that it takes to trace and compile something, and to run it once."""

    compiling: float = 0.0
    running: float = 0.0

    def plus(self, *others: "Estimate") -> "Estimate":
        return Estimate(*map(sum, zip(self, *others, strict=True)))

    def __str__(self) -> str:
        return f"{duration(self.compiling)} to compile and {duration(self.running)} to run"

    @property
    def first_answer(self) -> float:
        return self.compiling + ITERATIONS * self.running

    @property
    def cost(self) -> float:
        """A first answer that is four times as quick is worth iterations that are eight times as slow.

        It counts for more because every user waits seconds for it, while a solve mostly takes milliseconds.
        """
        return self.first_answer**1.5 * self.running


def best(estimates: Mapping[T, Estimate], beside: Estimate) -> T:
    """The way of least `cost`, with the rest of the solve `beside` it. A tie goes to the one that is listed first."""
    totals = {way: estimate.plus(beside) for way, estimate in estimates.items()}
    quickest = min(total.first_answer for total in totals.values())
    fastest = min(total.running for total in totals.values())

    def is_tolerable(total: Estimate) -> bool:
        return total.first_answer <= WORST_RATIO * quickest and total.running <= WORST_RATIO * fastest

    costs = {way: total.cost for way, total in totals.items() if is_tolerable(total)}
    costs = costs or {way: total.cost for way, total in totals.items()}
    return next(way for way, cost in costs.items() if cost <= TIE * min(costs.values()))


def of_sparse_method(entries: int) -> Estimate:
    """The interior-point method without its derivatives, for so many variables, constraints and nonzeros.

    Below a hundred variables an iteration is about twice as quick as this, but it takes up to twice as many as SQP.
    """
    return Estimate(compiling=3.0, running=50e-9 * entries)


def of_dense_method(n: int, m: int) -> Estimate:
    """The same for SQP, which factorises dense matrices."""
    return Estimate(compiling=3.0, running=0.15e-9 * n**2 * (n + m))


def of_product(jaxprs: Iterable[Any], n: int, m: int) -> Estimate:
    """One product with the Hessian of these functions, and the matrix-free method's passes over vectors and rows."""
    return Estimate(running=1e-9 * n * (10 + 2 * m)).plus(*(of_passes(jaxpr, 2) for jaxpr in jaxprs))


def of_written_out(tasks: int, copies: int, is_traced: bool) -> Estimate:
    """A kind of element with an instruction for each task. If it `is_traced`, JAX makes them."""
    return Estimate(
        compiling=0.03 + tasks * (350e-6 if is_traced else 180e-6), running=0.5e-9 * tasks * _vectors(copies)
    )


def of_loops(tasks: int, copies: int) -> Estimate:
    """One whose tasks are data. Each then reads its addresses, and its operands from memory."""
    return Estimate(compiling=0.3 + 2e-6 * tasks, running=4e-9 * tasks * _vectors(copies))


def of_chain_rule(products: int) -> Estimate:
    """Adding the elements' derivatives into place."""
    return Estimate(compiling=0.05, running=2e-9 * products)


def of_passes(jaxpr: Any, passes: int) -> Estimate:
    """JAX's own derivatives, in so many passes for the Jacobian and the Hessian. Each equation becomes loops."""
    count = sum(1 for _ in equations(jaxpr))
    return Estimate(compiling=0.2 + 4e-3 * count, running=0.13e-9 * passes * (work(jaxpr) + multiplications(jaxpr)))


def _vectors(copies: int) -> int:
    return -(-copies // LANES)


def duration(seconds: float) -> str:
    """To two digits, in the largest unit that leaves at least a tenth."""
    scale, unit = (1, "s") if seconds >= 0.1 else (1e3, "ms") if seconds >= 1e-4 else (1e6, "µs")
    return f"{float(f'{scale * seconds:.2g}'):g} {unit}"
