"""Writing values, loads and stores as LLVM's text, each as a scalar or as a vector.

Inside a loop that runs in lanes, a value *varies* if it depends on the counter, and is then a vector.
"""

import collections
import contextlib
from collections.abc import Iterator

import numpy as np

from jaxsqp.compiler.instructions import Text, literal, suffix, type_of
from jaxsqp.compiler.ir import BOOL, INDEX, Buffer, Loop, Region, Run, Store, Value, While
from jaxsqp.compiler.loops import ALIGNMENT

BYTE = np.dtype(np.uint8)


def _varying(body: Region, row_lanes: int) -> set[Value]:
    users: dict[Value, list[Value]] = collections.defaultdict(list)
    waiting: list[Value] = []
    for item in body.walk():
        values = item.values if type(item) is Run else list(getattr(item, "phis", ()))
        if isinstance(item, Loop) and item.lanes > 1:  # What it leaves behind is combined over the lanes.
            waiting += [item.counter, *(carry.current for carry in item.carries)]
        elif isinstance(item, Loop | While):
            values = [value for carry in item.carries for value in (carry.current, carry.result)]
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
        names: each value's name. For one with a stride, that of its first lane.
        strides: for an index that is known to grow evenly from lane to lane, by how much.
        lanes: the length of a vector. LLVM keeps one in registers only if that is a power of two.
        used: how many of those lanes are loaded and stored.
        mask: the lanes that have reached this point, or None for all.
        tail: the lanes of an array's loop that lie within the array, or None for all.
    """

    def __init__(self, body: Region, row_lanes: int) -> None:
        self.text, self.row_lanes, self.varying = Text(), row_lanes, _varying(body, row_lanes)
        self.names: dict[Value, str] = {}
        self.strides: dict[Value, int] = {}
        self.vectors: dict[Value, str] = {}
        self.lanes = self.used = 1
        self.mask: str | None = None
        self.tail: str | None = None
        self.bases: set[Buffer] = set()
        self.preamble = [
            "%constants = load ptr, ptr %inputs",
            "%memory = load ptr, ptr %outputs",
            "%address = ptrtoint ptr %memory to i64",
            "%negative = sub i64 0, %address",
            f"%skip = and i64 %negative, {ALIGNMENT - 1}",
            "%scratch = getelementptr i8, ptr %memory, i64 %skip",
        ]

    def width(self, value: Value) -> int:
        return self.lanes if value in self.varying else 1

    def operand(self, value: Value, lanes: int) -> str:
        if value.op == "constant":
            return literal(value.detail, value.dtype, lanes)
        if lanes == 1 or (value in self.varying and value not in self.strides):
            return self.names[value]
        if value not in self.vectors:
            vector = self.text.splat(self.names[value], value.dtype, lanes)
            if value in self.strides:
                vector = self.text.compute("add", INDEX, lanes, [vector, self.ramp(self.strides[value])])
            self.vectors[value] = vector
        return self.vectors[value]

    def ramp(self, stride: int) -> str:
        return f"<{', '.join(f'i64 {stride * lane}' for lane in range(self.lanes))}>"

    @contextlib.contextmanager
    def scope(self, mask: str | None) -> Iterator[None]:
        """Code that may not run, so that later code cannot use the vectors that it makes of scalars."""
        outer, count, self.mask = self.mask, len(self.vectors), mask
        yield
        self.mask = outer
        while len(self.vectors) > count:
            self.vectors.popitem()

    def value(self, value: Value) -> str:
        op, dtype, text, lanes = value.op, value.dtype, self.text, self.width(value)
        if op == "load":
            return self.load(value.detail, value.args[0], lanes)
        if lanes > 1 and (stride := self._stride(value)) is not None:
            self.strides[value], lanes = stride, 1
        if op == "select":
            chooser = self.width(value.args[0])
            a, b = (f"{type_of(dtype, lanes)} {self.operand(arg, lanes)}" for arg in value.args[1:])
            return text.let(f"select {type_of(BOOL, chooser)} {self.operand(value.args[0], chooser)}, {a}, {b}")
        args = [self.operand(arg, lanes) for arg in value.args]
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
        if buffer.kind in ("scratch", "constant"):
            start = "%scratch" if buffer.kind == "scratch" else "%constants"
            return self.text.let(f"getelementptr i8, ptr {start}, i64 {buffer.offset}")
        name = f"%{buffer.kind}{buffer.offset}"
        if buffer not in self.bases:
            self.bases.add(buffer)
            self.preamble.append(f"{name}.at = getelementptr ptr, ptr %{buffer.kind}s, i64 {1 + buffer.offset}")
            self.preamble.append(f"{name} = load ptr, ptr {name}.at")
        return name

    def _address(self, buffer: Buffer, index: Value) -> tuple[str, bool]:
        """A pointer and True if the lanes' entries lie side by side, and otherwise a vector of pointers and False."""
        text, lanes, base, entry = self.text, self.lanes, self._base(buffer), type_of(_in_memory(buffer.dtype))
        interleaved = buffer.per_row and self.row_lanes > 1
        if index not in self.varying or (self.strides.get(index) == 1 and not interleaved):
            entry = f"[{lanes} x {entry}]" if interleaved else entry
            return text.let(f"getelementptr {entry}, ptr {base}, i64 {self.operand(index, 1)}"), True
        places = self.operand(index, lanes)
        if interleaved:
            places = text.compute("mul", INDEX, lanes, [places, literal(lanes, INDEX, lanes)])
            places = text.compute("add", INDEX, lanes, [places, self.ramp(1)])
        elif self.tail is not None:
            places = text.select(self.tail, places, "zeroinitializer", INDEX, lanes)
        return text.let(f"getelementptr {entry}, ptr {base}, {type_of(INDEX, lanes)} {places}"), False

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

    def load(self, buffer: Buffer, index: Value, lanes: int) -> str:
        (address, adjacent), dtype, used = self._address(buffer, index), _in_memory(buffer.dtype), min(lanes, self.used)
        if not adjacent:
            loaded = self._masked("gather", dtype, address, None, "zeroinitializer")
        elif lanes > 1 and self.tail is not None and buffer.kind == "input":
            loaded = self._masked("load", dtype, address, self.tail, "zeroinitializer")
        else:
            loaded = self.text.let(f"load {type_of(dtype, used)}, ptr {address}, align {dtype.itemsize}")
        loaded = self.text.resize(loaded, type_of(dtype), used, lanes)
        return self.text.compute("ne", BYTE, lanes, [loaded, "zeroinitializer"]) if buffer.dtype == BOOL else loaded

    def store(self, store: Store) -> None:
        (buffer,), (index, value), text = store.writes, store.operands, self.text
        lanes = self.lanes if index in self.varying or (buffer.per_row and self.row_lanes > 1) else 1
        (address, adjacent), dtype, used = self._address(buffer, index), _in_memory(buffer.dtype), min(lanes, self.used)
        data, kind = text.convert(self.operand(value, lanes), buffer.dtype, dtype, lanes), type_of(dtype, used)
        data = text.resize(data, type_of(dtype), lanes, used)
        if not adjacent:
            self._masked("scatter", dtype, address, self.mask or self.tail, data)
        elif self.tail is not None and not store.padded:
            self._masked("store", dtype, address, self.tail, data)
        else:
            if self.mask is not None:  # Many CPUs are slow at a masked store, and this memory is no other thread's.
                old = text.let(f"load {kind}, ptr {address}, align {dtype.itemsize}")
                data = text.select(self.mask, data, old, dtype, lanes)
            text.lines.append(f"store {kind} {data}, ptr {address}, align {dtype.itemsize}")


def _in_memory(dtype: np.dtype) -> np.dtype:
    return BYTE if dtype == BOOL else dtype
