"""LLVM's text for single instructions, on scalars or on vectors."""

import functools
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsqp.compiler.builder import COMPARISONS, ON_BOOLEANS
from jaxsqp.compiler.ir import BOOL

# Several of LLVM's passes take a time that is quadratic in the lines of a basic block.
LONGEST_BLOCK = 1000

_FLOAT_INTRINSICS = {
    "max": "maximum",
    "min": "minimum",
    "abs": "fabs",
    "roundeven": "rint",
    **{name: name for name in ("sqrt", "floor", "ceil", "round", "copysign")},
}
# For signed and for unsigned integers.
_INTEGER_INTRINSICS = {
    "max": ("smax", "umax"),
    "min": ("smin", "umin"),
    **{name: (name, name) for name in ("abs", "ctpop", "ctlz")},
}
_INTEGER_INSTRUCTIONS = {"div": ("sdiv", "udiv"), "rem": ("srem", "urem"), "shr": ("ashr", "lshr")}


@functools.cache
def type_of(dtype: np.dtype, lanes: int = 1) -> str:
    bits = 8 * dtype.itemsize
    scalar = "i1" if dtype == BOOL else f"i{bits}" if dtype.kind != "f" else "float" if bits == 32 else "double"
    return scalar if lanes == 1 else f"<{lanes} x {scalar}>"


@functools.cache
def suffix(dtype: np.dtype, lanes: int) -> str:
    """How the name of an intrinsic spells this type."""
    return f"v{lanes}" * (lanes > 1) + (f"f{8 * dtype.itemsize}" if dtype.kind == "f" else type_of(dtype))


def literal(number: Any, dtype: np.dtype, lanes: int = 1) -> str:
    if dtype.kind == "f":
        text = "0x" + struct.pack(">d", number).hex()
    elif dtype.kind == "b":
        text = "true" if number else "false"
    else:  # LLVM's integers have no sign, and it reads either form.
        text = str(int(number))
    return text if lanes == 1 else f"splat ({type_of(dtype)} {text})"


@functools.lru_cache(maxsize=1024)
def listed(entry: str, numbers: Sequence[int]) -> str:
    """A constant vector of these integers."""
    return f"<{', '.join(f'{entry} {number}' for number in numbers)}>"


class Text:
    """The lines of one function, and the declarations and helper functions that they need."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.extras: dict[str, str] = {}
        self.label, self._count, self._block_start = "entry", 0, 0

    def name(self) -> str:
        self._count += 1
        return f"v{self._count}"

    def let(self, instruction: str) -> str:
        self._count += 1
        name = f"%v{self._count}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def start(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self.label, self._block_start = label, len(self.lines)

    def cut_if_long(self) -> None:
        """Go on in a new basic block if this one is long."""
        if len(self.lines) - self._block_start > LONGEST_BLOCK:
            label = self.name()
            self.lines.append(f"br label %{label}")
            self.start(label)

    def fail_if(self, condition: str, error: str) -> None:
        """Return the text of this error if the condition holds, which is rare."""
        failed, done = self.name(), self.name()
        self.lines.append(f"br i1 {condition}, label %{failed}, label %{done}, !prof !0")
        self.start(failed)
        self.lines.append(f"ret ptr {error}")
        self.start(done)

    def intrinsic(self, name: str, result: str, *typed: tuple[str, str]) -> str:
        if name not in self.extras:
            self.extras[name] = f"declare {result} @llvm.{name}({', '.join(kind for kind, _ in typed)})"
        call = f"call {result} @llvm.{name}({', '.join(map(' '.join, typed))})"
        if result == "void":
            self.lines.append(call)
            return ""
        return self.let(call)

    def select(self, condition: str, a: str, b: str, dtype: np.dtype, lanes: int) -> str:
        kind = type_of(dtype, lanes)
        return self.let(f"select {type_of(BOOL, lanes)} {condition}, {kind} {a}, {kind} {b}")

    def splat(self, scalar: str, dtype: np.dtype, lanes: int) -> str:
        kind = type_of(dtype, lanes)
        first = self.let(f"insertelement {kind} poison, {type_of(dtype)} {scalar}, i32 0")
        return self.let(f"shufflevector {kind} {first}, {kind} poison, <{lanes} x i32> zeroinitializer")

    def resize(self, vector: str, entry: str, old: int, new: int) -> str:
        """The first lanes of a vector, or the vector followed by zeros."""
        if old == new:
            return vector
        kind, places = f"<{old} x {entry}>", listed("i32", tuple(min(lane, old) for lane in range(new)))
        return self.let(f"shufflevector {kind} {vector}, {kind} zeroinitializer, <{new} x i32> {places}")

    def any(self, mask: str, lanes: int) -> str:
        if lanes == 1:
            return mask
        return self.let(f"icmp ne i{lanes} {self.let(f'bitcast <{lanes} x i1> {mask} to i{lanes}')}, 0")

    def across_lanes(self, op: str, vectors: list[str], dtype: np.dtype, lanes: int) -> str:
        """Combine the entries of these vectors: first the vectors, in pairs, and then by halves."""
        if dtype == BOOL:
            op = ON_BOOLEANS.get(op, op)
        while len(vectors) > 1 or lanes > 1:
            if len(vectors) == 1:
                if dtype == BOOL and op == "or":
                    return self.any(vectors[0], lanes)
                lanes //= 2
                vectors = self._halves(vectors[0], dtype, lanes)
            vectors = [*vectors[2:], self.compute(op, dtype, lanes, vectors[:2])]
        return vectors[0]

    def _halves(self, vector: str, dtype: np.dtype, lanes: int) -> list[str]:
        """Each has so many lanes."""
        kind = type_of(dtype, 2 * lanes)
        if lanes == 1:
            return [self.let(f"extractelement {kind} {vector}, i32 {half}") for half in range(2)]
        places = (listed("i32", range(start, start + lanes)) for start in (0, lanes))
        return [self.let(f"shufflevector {kind} {vector}, {kind} poison, <{lanes} x i32> {each}") for each in places]

    def compute(self, op: str, dtype: np.dtype, lanes: int, args: list[str]) -> str:
        """An arithmetic operation or a comparison, whose operands have this dtype."""
        kind, real, unsigned = type_of(dtype, lanes), dtype.kind == "f", dtype.kind != "i"
        if op in COMPARISONS:
            sign = ("u" if op == "ne" else "o") if real else "" if op in ("eq", "ne") else "u" if unsigned else "s"
            return self.let(f"{'f' if real else 'i'}cmp {sign}{op} {kind} {args[0]}, {args[1]}")
        if op in (_FLOAT_INTRINSICS if real else _INTEGER_INTRINSICS) or op == "fma":
            name = _FLOAT_INTRINSICS.get(op, "fmuladd") if real else _INTEGER_INTRINSICS[op][unsigned]
            # These two ask whether an edge case may be left undefined.
            flag = [("i1", "false")] if name in ("abs", "ctlz") else []
            return self.intrinsic(f"{name}.{suffix(dtype, lanes)}", kind, *[(kind, arg) for arg in args], *flag)
        if op == "neg":
            return self.let(f"fneg {kind} {args[0]}" if real else f"sub {kind} zeroinitializer, {args[0]}")
        name = f"f{op}" if real else _INTEGER_INSTRUCTIONS.get(op, (op, op))[unsigned]
        return self.let(f"{name} {kind} {args[0]}, {args[1]}")

    def extreme(self, op: str, dtype: np.dtype, lanes: int, a: str, b: str) -> str:
        """IEEE's maximum or minimum in five or three instructions of x86-64, where LLVM's own takes about ten.

        That CPU has `a < b ? a : b`. Its results for the two orders of the operands differ only if those are zeros of
        opposite signs, or if one is NaN. The union of their bits is then −0 or NaN, which is the minimum. The maximum
        needs +0, and gets it by subtracting the bits that differ: −0 − (−0) = +0, and otherwise x − 0 = x.
        """
        kind, bits = type_of(dtype, lanes), type_of(np.dtype(f"i{dtype.itemsize}"), lanes)

        def chosen(first: str, second: str) -> str:
            wins = self.let(f"fcmp {'ogt' if op == 'max' else 'olt'} {kind} {first}, {second}")
            return self.let(f"bitcast {kind} {self.select(wins, first, second, dtype, lanes)} to {bits}")

        both = f"{bits} {chosen(a, b)}, {chosen(b, a)}"
        union = self.let(f"bitcast {bits} {self.let(f'or {both}')} to {kind}")
        if op == "min":
            return union
        differing = self.let(f"bitcast {bits} {self.let(f'xor {both}')} to {kind}")
        return self.let(f"fsub {kind} {union}, {differing}")

    def convert(self, arg: str, old: np.dtype, new: np.dtype, lanes: int) -> str:
        source, target, grows = type_of(old, lanes), type_of(new, lanes), new.itemsize > old.itemsize or old == BOOL
        if source == target:
            return arg
        if old.kind == "f" and new.kind != "f":
            name = f"fpto{'s' if new.kind == 'i' else 'u'}i.sat.{suffix(new, lanes)}.{suffix(old, lanes)}"
            return self.intrinsic(name, target, (source, arg))
        if old == BOOL:
            return self.select(arg, literal(1, new, lanes), literal(0, new, lanes), new, lanes)
        if new.kind == "f":
            op = {"f": "fpext" if grows else "fptrunc", "i": "sitofp", "u": "uitofp"}[old.kind]
        else:
            op = "trunc" if not grows else "sext" if old.kind == "i" else "zext"
        return self.let(f"{op} {source} {arg} to {target}")

    def call(self, name: str, dtype: np.dtype, lanes: int, args: list[str]) -> str:
        """A function of C's library. For a vector, a helper calls it on one lane after another."""
        name, scalar, kind = name + "f" * (dtype.itemsize == 4), type_of(dtype), type_of(dtype, lanes)
        self.extras[name] = f"declare {scalar} @{name}({', '.join([scalar] * len(args))}) nounwind nobuiltin"
        if lanes > 1 and (helper := f"{name}.v{lanes}") not in self.extras:
            inner, result = Text(), "poison"
            for lane in range(lanes):
                entries = [inner.let(f"extractelement {kind} %a{k}, i32 {lane}") for k in range(len(args))]
                value = inner.let(f"call {scalar} @{name}({', '.join(f'{scalar} {entry}' for entry in entries)})")
                result = inner.let(f"insertelement {kind} {result}, {scalar} {value}, i32 {lane}")
            head = f"define internal {kind} @{helper}({', '.join(f'{kind} %a{k}' for k in range(len(args)))}) nounwind"
            self.extras[helper] = "\n".join([head + " {", *inner.lines, f"ret {kind} {result}", "}"])
        callee = name if lanes == 1 else helper
        return self.let(f"call {kind} @{callee}({', '.join(f'{kind} {arg}' for arg in args)})")
