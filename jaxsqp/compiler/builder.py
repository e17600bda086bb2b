"""Building the intermediate form. Constants fold, repeated work is shared, and invariants leave array loops."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxsqp.compiler.ir import BOOL, INDEX, Buffer, Carry, If, Loop, Product, Region, Run, Statement, Value, While


def _divide(a: Any, b: Any) -> Any:
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b


def _extreme(choose: Any, zeros: Any) -> Any:
    """NumPy's maximum or minimum, but with −0 below +0."""
    return lambda a, b: np.where((a == 0) & (b == 0), zeros(a, b), choose(a, b))[()]


_FOLD = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": _divide,
    "rem": np.fmod,
    "max": _extreme(np.maximum, np.add),
    "min": _extreme(np.minimum, lambda a, b: -(-a - b)),
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "shl": np.left_shift,
    "shr": np.right_shift,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "neg": np.negative,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "ceil": np.ceil,
    "roundeven": np.rint,
}
COMPARISONS = frozenset(("lt", "le", "eq", "ne"))
_COMMUTATIVE = frozenset(("add", "mul", "max", "min", "and", "or", "xor", "eq", "ne"))
ON_BOOLEANS = {"add": "or", "max": "or", "mul": "and", "min": "and"}
# A right operand that leaves the left one as it is.
_NEUTRAL = {"add": 0, "sub": 0, "mul": 1, "div": 1, "or": 0, "xor": 0, "shl": 0, "shr": 0}

Step = Callable[..., Sequence[Value]]


class Builder:
    """Adds values and statements to one function.

    A value goes into the earliest run that follows its operands and `floor`. So it leaves any array loop
    on whose counter it does not depend, but never the user's loop or branch.

    Attributes:
        block: where the next statement goes.
        floor: the run after the last loop or branch of the user's program.
    """

    def __init__(self, product: Product) -> None:
        self.product = product
        self.body = self.block = Region((), None)
        self.floor = self.body.first
        self._known: dict[tuple[Any, ...], Value] = {}
        self._zeros: dict[np.dtype, Value] = {}
        self.prologue: list[Statement] = []

    def for_subroutine(self) -> "Builder":
        return Builder(self.product)

    def constant(self, number: Any, dtype: np.dtype) -> Value:
        """`number` may be an array, so that the same rules fold whole arrays of constants."""
        if type(number) is np.ndarray and number.ndim:
            return Value(self, "constant", dtype, (), number, self.body.first)
        # Comparison would confuse the two zeros, and would never find a NaN.
        key: tuple[Any, ...] = (dtype, number)
        if dtype.kind == "f" and (number == 0 or number != number):
            key = (dtype, number == 0, bool(np.signbit(number)))
        if (found := self._known.get(key)) is None:
            found = self._known[key] = Value(self, "constant", dtype, (), dtype.type(number), self.body.first)
        return found

    def index(self, number: int) -> Value:
        return self._known.get((INDEX, number)) or self.constant(number, INDEX)

    def structural_zero(self, dtype: np.dtype) -> Value:
        """The zero of a derivative's seed. Unlike any other, its product with an infinity or a NaN is zero."""
        if dtype not in self._zeros:
            self._zeros[dtype] = Value(self, "constant", dtype, (), dtype.type(0), self.body.first)
        return self._zeros[dtype]

    def instruction(self, op: str, dtype: np.dtype, args: tuple[Value, ...], detail: Any = None) -> Value:
        key = (op, dtype, args, detail)
        found = self._known.get(key)
        if found is None or found.run.block.closed:
            found = self._known[key] = self.unshared(op, dtype, args, detail)
        return found

    def unshared(self, op: str, dtype: np.dtype, args: tuple[Value, ...], detail: Any = None) -> Value:
        run = self.floor
        if op == "load" and detail.ready.position > run.position:
            run = detail.ready
        for arg in args:
            if arg.run.position > run.position:
                run = arg.run
        value = Value(self, op, dtype, args, detail, run)
        run.values.append(value)
        return value

    def binary(self, op: str, a: Value, b: Value) -> Value:
        dtype = a.dtype
        assert dtype == b.dtype, (op, dtype, b.dtype)
        if dtype is BOOL:
            op = ON_BOOLEANS.get(op, op)
        result = BOOL if op in COMPARISONS else dtype
        if a.op == "constant" or b.op == "constant":
            if a.op == "constant" and op in _COMMUTATIVE and b.op != "constant":
                a, b = b, a
            if (simpler := self._simplified(op, a, b, result)) is not None:
                return simpler
        elif a is b and op in ("max", "min", "and", "or"):
            return a
        elif op in _COMMUTATIVE and (found := self._known.get((op, result, (b, a), None))):
            return self.instruction(op, result, found.args)
        return self.instruction(op, result, (a, b))

    def _simplified(self, op: str, a: Value, b: Value, result: np.dtype) -> Value | None:
        zero = self._zeros.get(result)
        if a is zero or b is zero:
            if op == "mul" or (op == "div" and a is zero):
                return zero
            if op in ("add", "sub"):
                return a if b is zero else b if op == "add" else -b
        if b.op != "constant":
            return None
        if a.op == "constant":
            return self.constant(_FOLD[op](a.detail, b.detail), result)
        if op in _NEUTRAL and b.detail == _NEUTRAL[op]:
            return a
        if result is BOOL and op in ("and", "or"):
            return a if op == "and" and b.detail else b
        if op == "mul" and result.kind != "f" and b.detail == 0:
            return b
        return None

    def unary(self, op: str, a: Value) -> Value:
        if a is self._zeros.get(a.dtype):
            return a
        if a.op == "constant" and op in _FOLD:
            return self.constant(_FOLD[op](a.detail), a.dtype)
        return self.instruction(op, a.dtype, (a,))

    def select(self, condition: Value, a: Value, b: Value) -> Value:
        if a is b:
            return a
        if condition.op == "constant":
            if not np.ndim(condition.detail):
                return a if condition.detail else b
            return self.constant(np.where(condition.detail, a.detail, b.detail), a.dtype)
        return self.instruction("select", a.dtype, (condition, a, b))

    def convert(self, a: Value, dtype: np.dtype) -> Value:
        """As XLA converts: a float that does not fit an integer is clipped, and NaN becomes zero."""
        if a.dtype == dtype:
            return a
        if dtype == BOOL:
            return a.differs(0)
        if a.op == "constant":
            if a is self._zeros.get(a.dtype) and dtype.kind == "f":
                return self.structural_zero(dtype)
            number = np.asarray(a.detail).astype(dtype)
            if a.dtype.kind == "f" and dtype.kind != "f":
                low, high = dtype.type(np.iinfo(dtype).min), dtype.type(np.iinfo(dtype).max)
                number = np.select([a.detail >= high, a.detail <= low, a.detail == a.detail], [high, low, number], 0)
            return self.constant(number.astype(dtype)[()], dtype)
        if a.op == "convert" and a.args[0].dtype == BOOL:
            return self.convert(a.args[0], dtype)
        return self.instruction("convert", dtype, (a,))

    def bitcast(self, a: Value, dtype: np.dtype) -> Value:
        if a.op == "bitcast":
            a = a.args[0]
        if a.dtype == dtype:
            return a
        if a.op == "constant":
            number = a.detail.view(dtype)
            if np.all(number == number):  # The table of constants would not keep a NaN's payload.
                return self.constant(number, dtype)
        return self.instruction("bitcast", dtype, (a,))

    def call(self, name: str, *args: Value) -> Value:
        """A function of C's mathematics library, by its name for doubles."""
        return self.instruction("call", args[0].dtype, args, name)

    def load(self, buffer: Buffer, index: Value) -> Value:
        return self.instruction("load", buffer.dtype, (index,), buffer)

    def append(self, statement: Statement, block: Region, bodies: int = 0) -> Run:
        """Put a statement at the end of a block, with so many empty blocks of its own. Returns the run after it."""
        statement.parent, statement.blocks = block, tuple(Region((*block.end, k), statement) for k in range(bodies))
        block.items.append(statement)
        return block.new_run()

    def prepend(self, statement: Statement) -> None:
        """Have a statement of constants come first. Positions count the body's items, so it joins them at the end."""
        statement.parent = self.body
        self.prologue.append(statement)

    def perform(self, statement: Statement) -> None:
        """Add a statement ahead of which nothing later may move."""
        self.floor = self.append(statement, self.block)

    def phi(self, dtype: np.dtype, run: Run, statement: Statement) -> Value:
        return Value(self, "phi", dtype, (), statement, run)

    def new_loop(self, block: Region, count: int, lanes: int, over_array: bool) -> tuple[Loop, Run]:
        loop = Loop(count, lanes, over_array)
        after = self.append(loop, block, 1)
        loop.counter = self.phi(INDEX, loop.blocks[0].first, loop)
        return loop, after

    def new_carry(self, loop: Loop | While, first: Value, after: Run) -> Carry:
        """Finish it with `close_carry`."""
        current = self.phi(first.dtype, loop.blocks[0].first, loop)
        loop.carries.append(Carry(first, current, current, self.phi(first.dtype, after, loop)))
        return loop.carries[-1]

    def close_carry(self, carry: Carry, following: Value) -> Value:
        """Returns the value after the loop."""
        carry.following = following
        carry.current.args = (carry.first, following, *carry.current.detail.operands)
        carry.result.args = (carry.current,)
        is_unchanged = following is carry.current or following is carry.first
        return carry.first if is_unchanged else carry.result

    @contextlib.contextmanager
    def _inside(self, block: Region, after: Run) -> Iterator[None]:
        outer, self.block, self.floor = self.block, block, block.first
        yield
        self.block, self.floor, block.closed = outer, after, True

    @contextlib.contextmanager
    def hoisting(self, floor: Run) -> Iterator[None]:
        """Meanwhile a value may go as far back as this run, out of the loops that have begun since."""
        outer, self.floor = self.floor, floor
        yield
        self.floor = outer

    def for_loop(self, count: int, firsts: Sequence[Value], step: Step, lanes: int = 1) -> Sequence[Value]:
        """`values = step(counter, values)`, so many times. With lanes, no trip may depend on another."""
        if count <= 1:
            return step(self.index(0), firsts) if count else firsts
        loop, after = self.new_loop(self.block, count, lanes, False)
        carries = [self.new_carry(loop, first, after) for first in firsts]
        with self._inside(loop.blocks[0], after):
            followings = step(loop.counter, [carry.current for carry in carries])
        return list(itertools.starmap(self.close_carry, zip(carries, followings, strict=True)))

    def while_loop(
        self, firsts: Sequence[Value], test: Callable[..., Value], step: Step, is_seldom: bool = False
    ) -> Sequence[Value]:
        loop = While()
        loop.is_seldom = is_seldom
        loop.carries, after = [], self.append(loop, self.block, 2)
        currents = [self.new_carry(loop, first, after).current for first in firsts]
        with self._inside(loop.blocks[0], after):
            loop.operands = (test(currents),)
        with self._inside(loop.blocks[1], after):
            followings = step(currents)
        return list(itertools.starmap(self.close_carry, zip(loop.carries, followings, strict=True)))

    def branch(self, condition: Value, if_true: Step, if_false: Step) -> Sequence[Value]:
        if condition.op == "constant":
            return if_true() if condition.detail else if_false()
        statement, found = If(), []
        statement.operands, statement.phis, after = (condition,), [], self.append(statement, self.block, 2)
        for block, build in zip(statement.blocks, (if_true, if_false), strict=True):
            with self._inside(block, after):
                found.append(build())

        def join(a: Value, b: Value) -> Value:
            if a is b:
                return a
            statement.phis.append(Value(self, "phi", a.dtype, (condition, a, b), statement, after))
            return statement.phis[-1]

        return list(itertools.starmap(join, zip(*found, strict=True)))


class AnnotatingBuilder(Builder):
    """It notes in `origins` the `origin` under which each value and statement was added."""

    def __init__(self, product: Product, origins: dict[Any, Any]) -> None:
        super().__init__(product)
        self.origins = origins
        self.origin: Any = None

    def under(self, origin: Any, function: Callable[..., Any], *args: Any) -> Any:
        """`function(*args)`, with this origin meanwhile."""
        outer, self.origin = self.origin, origin
        result = function(*args)
        self.origin = outer
        return result

    def unshared(self, op: str, dtype: np.dtype, args: tuple[Value, ...], detail: Any = None) -> Value:
        value = super().unshared(op, dtype, args, detail)
        self.origins[value] = self.origin
        return value

    def append(self, statement: Statement, block: Region, bodies: int = 0) -> Run:
        self.origins[statement] = self.origin
        return super().append(statement, block, bodies)

    def for_subroutine(self) -> Builder:
        return AnnotatingBuilder(self.product, self.origins)
