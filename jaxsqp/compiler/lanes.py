"""Writing values, loads and stores as LLVM's text, each as a scalar or as a vector.

Inside a loop that runs in lanes, a value *varies* if it depends on the counter, and is then a vector. A trip of a
widened loop has several vectors, its *parts*. Each is written by itself, since LLVM is slow to split a long one.
"""

import collections
import contextlib
import itertools
from collections.abc import Iterator

import numpy as np

from jaxsqp.compiler.checks import Checks
from jaxsqp.compiler.instructions import Text, listed, literal, suffix, type_of
from jaxsqp.compiler.ir import BOOL, BYTE, INDEX, Buffer, Function, Loop, Region, Run, Store, Value, While
from jaxsqp.compiler.loops import ALIGNMENT

# The kinds of buffer that share one area of memory, and its address.
AREAS = {"scratch": "%scratch", "constant": "%constants"}


def varying_values(function: Function) -> set[Value]:
    body, row_lanes = function.body, function.row_lanes
    users: dict[Value, list[Value]] = collections.defaultdict(list)
    waiting: list[Value] = []
    in_lanes = [item for item in body.walk() if type(item) is Loop and item.lanes > 1]
    for item in itertools.chain(in_lanes, *(loop.blocks[0].walk() for loop in in_lanes)):
        values = item.values if type(item) is Run else list(getattr(item, "phis", ()))
        if isinstance(item, Loop) and item.lanes > 1:  # What it leaves behind is combined over the lanes.
            waiting += [item.counter, *(carry.current for carry in item.carries)]
        elif isinstance(item, Loop | While):
            values = [carry.result for carry in item.carries]
            for carry in item.carries:
                # The lanes that are still in a loop have all made as many trips. So a count is one scalar for all of
                # them, unless each has to keep the value with which it left.
                for arg in carry.current.args if carry.is_read_after else (carry.first, carry.following):
                    users[arg].append(carry.current)
        for value in values:
            for arg in value.args:
                users[arg].append(value)
            if row_lanes > 1 and value.op == "load" and value.detail.per_row:
                waiting.append(value)
    found: set[Value] = set()
    while waiting:
        if (value := waiting.pop()) not in found:
            found.add(value)
            waiting += users.get(value, ())
    return found


class Lanes:
    """The names of one function's values, and the state of its lanes at the point that is being written.

    Attributes:
        names: each value's name in each part, or its one name. For one with a stride, that of its first lane.
        strides: for an index that is known to grow evenly from lane to lane, by how much.
        lanes: the length of a vector. LLVM keeps one in registers only if that is a power of two.
        used: how many of those lanes are loaded and stored.
        mask: the lanes that have reached this point, or None for all.
        tails: for each part, the lanes of an array's loop that lie within the array, or None for all.
        part: the part that is being written.
        vectors: the vectors made of scalars, by value and part. The part is None for the same number in every lane.
        given: the buffers whose addresses an outlined part gets from its caller, with their names.
        has_minimum: whether the CPU has instructions for IEEE's minimum and maximum.
        checks: what writes a check before each access to memory, if the code is to have them.
    """

    def __init__(self, function: Function, varying: set[Value], has_minimum: bool, checked: bool) -> None:
        self.text, self.row_lanes, self.has_minimum = Text(), function.row_lanes, has_minimum
        self.varying = varying
        self.checks = Checks(self.text, function) if checked else None
        self.names: dict[Value, list[str]] = {}
        self.strides: dict[Value, int] = {}
        self.vectors: dict[tuple[Value, int | None], str] = {}
        self.lanes = self.used = 1
        self.mask: str | None = None
        self.tails: list[str | None] = [None]
        self.part = 0
        self.given: dict[Buffer, str] = {}
        self.bases: set[Buffer] = set(function.parameters)
        self.preamble = [
            # The first input holds the constants, unless it begins with their address.
            "%embedded = load ptr, ptr %inputs",
            "%elsewhere = load ptr, ptr %embedded, align 1",
            "%is_embedded = icmp eq ptr %elsewhere, null",
            "%constants = select i1 %is_embedded, ptr %embedded, ptr %elsewhere",
            "%memory = load ptr, ptr %outputs",
            "%address = ptrtoint ptr %memory to i64",
            "%negative = sub i64 0, %address",
            f"%skip = and i64 %negative, {ALIGNMENT - 1}",
            "%scratch = getelementptr i8, ptr %memory, i64 %skip",
        ]

    def width(self, value: Value) -> int:
        return self.lanes if value in self.varying else 1

    @property
    def tail(self) -> str | None:
        return self.tails[self.part]

    def parts(self, value: Value) -> Iterator[None]:
        """Move through the parts if the value varies, and otherwise stay at the first."""
        for part in range(len(self.tails) if value in self.varying else 1):
            self.part = part
            yield
        self.part = 0

    def operand(self, value: Value, lanes: int) -> str:
        if value.op == "constant":
            return literal(value.detail, value.dtype, lanes)
        if lanes == 1:
            return self.names[value][0]
        if value not in self.varying:
            return self._splat(value)
        if value not in self.strides:
            return self.names[value][self.part]
        key = value, self.part
        if key not in self.vectors:
            steps = self.ramp(self.strides[value])
            self.vectors[key] = self.text.compute("add", INDEX, lanes, [self._splat(value), steps])
        return self.vectors[key]

    def _splat(self, value: Value) -> str:
        if (value, None) not in self.vectors:
            self.vectors[value, None] = self.text.splat(self.names[value][0], value.dtype, self.lanes)
        return self.vectors[value, None]

    def splat_invariants(self, body: Region) -> None:
        """Ahead of a loop, make the vectors that its body needs of earlier scalars. Indices mostly stay scalar."""
        for item in body.walk():
            if type(item) is Run:
                users = (value for value in item.values if value in self.varying and value.dtype is not INDEX)
                needed = [arg for value in users for arg in value.args[value.op in ("select", "load") :]]
            else:
                needed = list(item.operands[1:]) if type(item) is Store and item.operands[0] in self.varying else []
            for value in needed:
                if value in self.names and value not in self.varying:
                    self._splat(value)

    def ramp(self, stride: int) -> str:
        """Each lane's number within the trip, times the stride."""
        first = self.part * self.used
        return listed("i64", tuple(stride * lane for lane in range(first, first + self.lanes)))

    @contextlib.contextmanager
    def scope(self, mask: str | None) -> Iterator[None]:
        """Code that may not run, so that later code cannot use the vectors that it makes of scalars."""
        outer, count, self.mask = self.mask, len(self.vectors), mask
        yield
        self.mask = outer
        while len(self.vectors) > count:
            self.vectors.popitem()

    def define(self, value: Value) -> None:
        if value not in self.varying:
            self.names[value] = [self._value(value, 1)]
        elif (stride := self._stride(value)) is not None:
            self.strides[value], self.names[value] = stride, [self._value(value, 1)]
        else:
            self.names[value] = [self._value(value, self.lanes) for _ in self.parts(value)]

    def _value(self, value: Value, lanes: int) -> str:
        op, dtype, text = value.op, value.dtype, self.text
        if op == "load":
            return self.load(value.detail, value.args[0], lanes)
        if op == "select":
            chooser = self.width(value.args[0])
            a, b = (f"{type_of(dtype, lanes)} {self.operand(arg, lanes)}" for arg in value.args[1:])
            return text.let(f"select {type_of(BOOL, chooser)} {self.operand(value.args[0], chooser)}, {a}, {b}")
        args = [self.operand(arg, lanes) for arg in value.args]
        if op in ("add", "mul") and "0" in args:  # The counter of a loop of one trip.
            return "0" if op == "mul" else args[args[0] == "0"]
        # With a constant, LLVM's own sequence is short.
        if op in ("max", "min") and dtype.kind == "f" and not self.has_minimum and value.args[1].op != "constant":
            return text.extreme(op, dtype, lanes, *args)
        if op == "convert":
            return text.convert(args[0], value.args[0].dtype, dtype, lanes)
        if op == "bitcast":
            return text.let(f"bitcast {type_of(value.args[0].dtype, lanes)} {args[0]} to {type_of(dtype, lanes)}")
        if op == "call":
            return text.call(value.detail, dtype, lanes, args)
        if op == "call_where":
            return self._call_where(value, lanes, *args)
        if op == "fma" and value.detail is not None:
            args[value.detail] = text.compute("neg", dtype, lanes, [args[value.detail]])
        return text.compute(op, value.args[0].dtype, lanes, args)

    def _stride(self, value: Value) -> int | None:
        if value.dtype != INDEX or value.op not in ("add", "sub", "mul"):
            return None
        a, b = (self.strides.get(arg) if arg in self.varying else 0 for arg in value.args)
        if a is None or b is None:
            return None
        if value.op == "mul":
            stride = a * int(value.args[1].detail) if value.args[1].op == "constant" else None
        else:
            stride = a + b if value.op == "add" else a - b
        return stride if stride is not None and abs(stride) < 2**40 else None

    def _call_where(self, value: Value, lanes: int, rare: str, argument: str, usual: str) -> str:
        text, slow, done = self.text, self.text.name(), self.text.name()
        needed = self.both(self.mask or self.tail, rare) if lanes > 1 else rare
        text.lines.append(f"br i1 {text.any(needed, lanes)}, label %{slow}, label %{done}, !prof !0")
        before = text.label
        text.start(slow)
        mixed = text.select(rare, text.call(value.detail, value.dtype, lanes, [argument]), usual, value.dtype, lanes)
        text.lines.append(f"br label %{done}")
        text.start(done)
        return text.let(f"phi {type_of(value.dtype, lanes)} [{mixed}, %{slow}], [{usual}, %{before}]")

    def both(self, mask: str | None, other: str) -> str:
        return other if mask is None else self.text.compute("and", BOOL, self.lanes, [mask, other])

    def _base(self, buffer: Buffer) -> str:
        if buffer in self.given:
            return self.given[buffer]
        if buffer.kind in AREAS:
            return self.text.let(f"getelementptr i8, ptr {AREAS[buffer.kind]}, i64 {buffer.offset}")
        name = parameter_name(buffer)
        if buffer not in self.bases:
            self.bases.add(buffer)
            self.preamble.append(f"{name}.at = getelementptr ptr, ptr %{buffer.kind}s, i64 {1 + buffer.offset}")
            self.preamble.append(f"{name} = load ptr, ptr {name}.at")
        return name

    def _pointer(self, buffer: Buffer, index: str, shift: int, entries: int) -> str:
        """The address of the group of so many entries whose number is `index + shift`, in one instruction."""
        size = entries * buffer.dtype.itemsize
        is_in_area = buffer.kind in AREAS and buffer not in self.given
        base, offset = (AREAS[buffer.kind], buffer.offset) if is_in_area else (self._base(buffer), 0)
        shift += offset // size  # Every buffer starts at a multiple of that size.
        if not index.startswith("%"):
            return self.text.let(f"getelementptr i8, ptr {base}, i64 {size * (shift + int(index))}")
        return self.text.let(f"getelementptr [1 x [{size} x i8]], ptr {base}, i64 {shift}, i64 {index}")

    def _address(self, buffer: Buffer, index: Value) -> tuple[str, bool]:
        """A pointer and True if the lanes' entries lie side by side, and otherwise a vector of pointers and False."""
        text, lanes, entry = self.text, self.lanes, type_of(_in_memory(buffer.dtype))
        interleaved = buffer.per_row and self.row_lanes > 1
        if index not in self.varying or (self.strides.get(index) == 1 and not interleaved):
            return self._pointer(
                buffer, self.operand(index, 1), self.part * self.used, lanes if interleaved else 1
            ), True
        places = self.operand(index, lanes)
        if interleaved:
            places = text.compute("mul", INDEX, lanes, [places, literal(lanes, INDEX, lanes)])
            places = text.compute("add", INDEX, lanes, [places, self.ramp(1)])
        elif self.tail is not None:
            places = text.select(self.tail, places, "zeroinitializer", INDEX, lanes)
        return text.let(f"getelementptr {entry}, ptr {self._base(buffer)}, {type_of(INDEX, lanes)} {places}"), False

    def _masked(self, action: str, dtype: np.dtype, address: str, mask: str | None, data: str) -> str:
        """LLVM's masked load, store, gather or scatter."""
        text, lanes, whole = self.text, self.used, action in ("load", "store")
        kind, name = type_of(dtype, lanes), f"masked.{action}.{suffix(dtype, lanes)}.{'' if whole else f'v{lanes}'}p0"
        where = [
            ("ptr", address) if whole else (f"<{lanes} x ptr>", text.resize(address, "ptr", self.lanes, lanes)),
            ("i32", str(dtype.itemsize)),
            (type_of(BOOL, lanes), text.resize(mask, "i1", self.lanes, lanes) if mask else literal(True, BOOL, lanes)),
        ]
        if action in ("load", "gather"):
            return text.intrinsic(name, kind, *where, (kind, data))
        return text.intrinsic(name, "void", (kind, data), *where)

    def _check(self, action: str, buffer: Buffer, address: str, lanes: int, mask: str | None) -> None:
        """In checked code, stop unless the lanes in the mask lie within the buffer."""
        if self.checks is None:
            return
        base, used = self._base(buffer), min(lanes, self.used)
        mask = mask and self.text.resize(mask, "i1", self.lanes, used)
        if action in ("gather", "scatter"):
            self.checks.scattered(action, buffer, base, self.text.resize(address, "ptr", lanes, used), used, mask)
        else:
            self.checks.adjacent(action, buffer, base, address, used, mask)

    def load(self, buffer: Buffer, index: Value, lanes: int) -> str:
        (address, adjacent), dtype, used = self._address(buffer, index), _in_memory(buffer.dtype), min(lanes, self.used)
        tail = self.tail if lanes > 1 else None
        if not adjacent:
            self._check("gather", buffer, address, lanes, None)
            loaded = self._masked("gather", dtype, address, None, "zeroinitializer")
        elif tail is not None and buffer.kind == "input":
            self._check("masked load", buffer, address, lanes, tail)
            loaded = self._masked("load", dtype, address, tail, "zeroinitializer")
        else:
            self._check("load", buffer, address, lanes, tail)
            loaded = self.text.let(f"load {type_of(dtype, used)}, ptr {address}, align {dtype.itemsize}")
        loaded = self.text.resize(loaded, type_of(dtype), used, lanes)
        return self.text.compute("ne", BYTE, lanes, [loaded, "zeroinitializer"]) if buffer.dtype == BOOL else loaded

    def store(self, store: Store) -> None:
        for _ in self.parts(store.operands[0]):
            self._store(store)

    def _store(self, store: Store) -> None:
        (buffer,), (index, value), text = store.writes, store.operands, self.text
        lanes = self.lanes if index in self.varying or (buffer.per_row and self.row_lanes > 1) else 1
        (address, adjacent), dtype, used = self._address(buffer, index), _in_memory(buffer.dtype), min(lanes, self.used)
        data, kind = text.convert(self.operand(value, lanes), buffer.dtype, dtype, lanes), type_of(dtype, used)
        data = text.resize(data, type_of(dtype), lanes, used)
        if not adjacent:
            self._check("scatter", buffer, address, lanes, self.mask or self.tail)
            self._masked("scatter", dtype, address, self.mask or self.tail, data)
        elif self.tail is not None and not store.padded:
            self._check("masked store", buffer, address, lanes, self.tail)
            self._masked("store", dtype, address, self.tail, data)
        else:
            self._check("store", buffer, address, lanes, None)
            if self.mask is not None:  # Many CPUs are slow at a masked store, and this memory is no other thread's.
                old = text.let(f"load {kind}, ptr {address}, align {dtype.itemsize}")
                data = text.select(self.mask, data, old, dtype, lanes)
            text.lines.append(f"store {kind} {data}, ptr {address}, align {dtype.itemsize}")


def parameter_name(buffer: Buffer) -> str:
    """That of the address of an argument, an input or an output."""
    return f"%{buffer.kind}{buffer.offset}"


def _in_memory(dtype: np.dtype) -> np.dtype:
    return BYTE if dtype.kind == "b" else dtype
