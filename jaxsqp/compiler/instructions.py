"""LLVM's text for single instructions, on scalars or on vectors."""

import functools
import struct
from typing import Any

import numpy as np

from jaxsqp.compiler.builder import COMPARISONS, ON_BOOLEANS
from jaxsqp.compiler.ir import BOOL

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
    else:
        text = str(bool(number)).lower() if dtype == BOOL else str(np.asarray(number, dtype).view(f"i{dtype.itemsize}"))
    return text if lanes == 1 else f"splat ({type_of(dtype)} {text})"


class Text:
    """The lines of one function, and the declarations and helper functions that they need."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.extras: dict[str, str] = {}
        self.label, self._count = "entry", 0

    def name(self) -> str:
        self._count += 1
        return f"v{self._count}"

    def let(self, instruction: str) -> str:
        self._count += 1
        self.lines.append(f"%v{self._count} = {instruction}")
        return f"%v{self._count}"

    def start(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self.label = label

    def intrinsic(self, name: str, result: str, *typed: tuple[str, str]) -> str:
        if name not in self.extras:
            self.extras[name] = f"declare {result} @llvm.{name}({', '.join(kind for kind, _ in typed)})"
        call = f"call {result} @llvm.{name}({', '.join(f'{kind} {arg}' for kind, arg in typed)})"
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
        kind, places = f"<{old} x {entry}>", ", ".join(f"i32 {min(lane, old)}" for lane in range(new))
        return self.let(f"shufflevector {kind} {vector}, {kind} zeroinitializer, <{new} x i32> <{places}>")

    def any(self, mask: str, lanes: int) -> str:
        if lanes == 1:
            return mask
        return self.let(f"icmp ne i{lanes} {self.let(f'bitcast <{lanes} x i1> {mask} to i{lanes}')}, 0")

    def across_lanes(self, op: str, vector: str, dtype: np.dtype, lanes: int, vectors: int) -> str:
        """Combine the entries of so many vectors in a row: first the vectors, in pairs, and then by halves."""
        if dtype == BOOL:
            op = ON_BOOLEANS.get(op, op)
            if op == "or":
                return self.any(vector, lanes * vectors)
        parts = self._cut(vector, dtype, lanes, vectors)
        while len(parts) > 1 or lanes > 1:
            if len(parts) == 1:
                lanes //= 2
                parts = self._cut(parts[0], dtype, lanes, 2)
            parts = [*parts[2:], self.compute(op, dtype, lanes, parts[:2])]
        return parts[0]

    def _cut(self, vector: str, dtype: np.dtype, lanes: int, count: int) -> list[str]:
        kind = type_of(dtype, lanes * count)
        if lanes == 1:
            return [self.let(f"extractelement {kind} {vector}, i32 {k}") for k in range(count)]
        places = (", ".join(f"i32 {part * lanes + k}" for k in range(lanes)) for part in range(count))
        return [self.let(f"shufflevector {kind} {vector}, {kind} poison, <{lanes} x i32> <{each}>") for each in places]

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
            return self.intrinsic(f"{name}.{suffix(dtype, lanes)}", kind, *((kind, arg) for arg in args), *flag)
        if op == "neg":
            return self.let(f"fneg {kind} {args[0]}" if real else f"sub {kind} zeroinitializer, {args[0]}")
        name = f"f{op}" if real else _INTEGER_INSTRUCTIONS.get(op, (op, op))[unsigned]
        return self.let(f"{name} {kind} {args[0]}, {args[1]}")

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
