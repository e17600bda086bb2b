"""Small C functions for what C's operators do otherwise than XLA's, or leave undefined."""

import re
from string import Template

import numpy as np

from jaxsqp.compiler.c import syntax

# The type of an integer that is known to fit in 32 bits. It has as many as the processor's registers.
INDEX_TYPE = "Index"
# The form of every helper's name.
NAME = re.compile(rf"{INDEX_TYPE}|\w+_(flag|index|[fiu](8|16|32|64))")

# In these, $T is the type, $U the unsigned one of its size, and $S the suffix of a helper's name.
_OF_FLOATS = {
    "max": """
        /* IEEE's maximum. Unlike fmax, it keeps a NaN, and puts -0 below +0. */
        static inline $T max_$S($T a, $T b) {
            /* The two differ only for a NaN or for zeros of both signs. The union of their bits is then NaN or -0. */
            union { $T real; $U bits; } first = {a > b ? a : b}, second = {b > a ? b : a}, any, differing;
            any.bits = first.bits | second.bits;
            differing.bits = first.bits ^ second.bits;
            return any.real - differing.real;
        }""",
    "min": """
        /* IEEE's minimum. Unlike fmin, it keeps a NaN, and puts -0 below +0. */
        static inline $T min_$S($T a, $T b) {
            union { $T real; $U bits; } first = {a < b ? a : b}, second = {b < a ? b : a};
            first.bits |= second.bits;
            return first.real;
        }""",
    "at_least": """
        /* The maximum with a limit that is a number other than zero. It keeps a NaN. */
        static inline $T at_least_$S($T a, $T limit) { return limit > a ? limit : a; }""",
    "at_most": """
        /* The minimum with a limit that is a number other than zero. It keeps a NaN. */
        static inline $T at_most_$S($T a, $T limit) { return limit < a ? limit : a; }""",
    "positive_part": """
        /* The maximum with +0. It keeps a NaN, and the sum turns -0 into +0. */
        static inline $T positive_part_$S($T a) { return (0 > a ? 0 : a) + 0; }""",
    "negative_part": """
        /* The minimum with +0. It keeps a NaN. */
        static inline $T negative_part_$S($T a) { return 0 < a ? 0 : a; }""",
}
# A factor of 1u keeps a short unsigned type from being promoted to a signed one.
_WRAPPING = """
        /* It wraps round on overflow. */
        static inline $T {name}_$S($T a, $T b) {{ return ($T)(1u * ($U)a {sign} ($U)b); }}"""
_OF_INTEGERS = {
    **{name: _WRAPPING.format(name=name, sign=sign) for name, sign in zip(("add", "sub", "mul"), "+-*", strict=True)},
    "shl": _WRAPPING.format(name="shl", sign="<<"),
    "neg": "static inline $T neg_$S($T a) { return ($T)(0u - ($U)a); }",
    "abs": "static inline $T abs_$S($T a) { return a < 0 ? ($T)(0u - ($U)a) : a; }",
    "max": "static inline $T max_$S($T a, $T b) { return a > b ? a : b; }",
    "min": "static inline $T min_$S($T a, $T b) { return a < b ? a : b; }",
    **{
        name: f"static inline bool {name}_$S($T a, $T b) {{ return a {syntax.SIGNS[name]} b; }}"
        for name in ("lt", "le", "eq", "ne")
    },
    "ctpop": """
        /* How many of its bits are set. */
        static inline $T ctpop_$S($T a) {
            $T count = 0;
            for ($U bits = ($U)a; bits; bits >>= 1) count += bits & 1;
            return count;
        }""",
    "ctlz": """
        /* How many of its leading bits are zero. */
        static inline $T ctlz_$S($T a) {
            $T count = $BITS;
            for ($U bits = ($U)a; bits; bits >>= 1) count--;
            return count;
        }""",
}
_COPY = """
        static inline void copy_$S($T *restrict target, const $T *restrict source, Index count) {
            for (Index i = 0; i < count; i++) target[i] = source[i];
        }"""
_COPY_OF_FLAGS = """
        /* By bytes, since an entry that is not in use may hold neither true nor false. */
        static inline void copy_$S($T *restrict target, const $T *restrict source, Index count) {
            for (Index i = 0; i < count; i++) ((unsigned char *)target)[i] = ((const unsigned char *)source)[i];
        }"""
# In these, $N is the new type, and $NAME the helper's name.
_BITCAST = """
        /* The same bits as another type. */
        static inline $N $NAME($T a) {
            union { $T given; $N wanted; } both = {a};
            return both.wanted;
        }"""
_SATURATING = """
        /* A number that does not fit is clipped, and NaN becomes zero. */
        static inline $N $NAME($T a) {
            return a >= $ABOVE ? $HIGHEST : a > $LEAST ? ($N)a : a == a ? $LOWEST : 0;
        }"""

# For the registers of procedures. $P is a pack's type, and $LANES stands for the formula beside it, in each lane k.
_PACK = """
        /* As many numbers as a short vector register holds. */
        typedef struct { $T lane[$COUNT]; } $NAME;"""
_OF_PACKS = {
    **{
        name: ("static inline $P $NAME($P a, $P b) { return ($P){{$LANES}}; }", f"a.lane[k] {sign} b.lane[k]")
        for name, sign in zip(("add", "sub", "mul", "div"), "+-*/", strict=True)
    },
    "neg": ("static inline $P $NAME($P a) { return ($P){{$LANES}}; }", "-a.lane[k]"),
    "splat": ("static inline $P $NAME($T a) { return ($P){{$LANES}}; }", "a"),
    "load": ("static inline $P $NAME(const $T *start) { return ($P){{$LANES}}; }", "start[k]"),
    "store": ("static inline void $NAME($T *start, $P a) { $LANES; }", "start[k] = a.lane[k]"),
    "total": ("static inline $T $NAME($P a) { return $LANES; }", "a.lane[k]"),
}


class Helpers:
    """Those that one file uses, with their definitions in `texts`. Each method returns a helper's name."""

    def __init__(self) -> None:
        self.texts: dict[str, str] = {}

    def define(self, name: str, template: str, dtype: np.dtype, **words: str) -> str:
        if name not in self.texts:
            bits = 8 * dtype.itemsize
            usual = {"T": syntax.type_of(dtype), "U": f"uint{bits}_t", "S": syntax.suffix(dtype), "BITS": str(bits)}
            text = Template(template).substitute(usual | words, NAME=name)
            self.texts[name] = text.replace("\n        ", "\n").strip()
        return name

    def operation(self, op: str, dtype: np.dtype) -> str:
        template = (_OF_FLOATS if dtype.kind == "f" else _OF_INTEGERS)[op]
        return self.define(f"{op}_{syntax.suffix(dtype)}", template, dtype)

    def on_indices(self, op: str) -> str:
        """For an operation that cannot overflow."""
        return self.define(f"{op}_index", _OF_INTEGERS[op], np.dtype(np.int32), T=INDEX_TYPE, S="index")

    def copy(self, dtype: np.dtype) -> str:
        return self.define(f"copy_{syntax.suffix(dtype)}", _COPY_OF_FLAGS if dtype.kind == "b" else _COPY, dtype)

    def pack(self, dtype: np.dtype, lanes: int) -> str:
        return self.define(f"pack_{syntax.suffix(dtype)}", _PACK, dtype, COUNT=str(lanes))

    def on_pack(self, op: str, dtype: np.dtype, lanes: int) -> str:
        (template, formula), pack = _OF_PACKS[op], self.pack(dtype, lanes)
        formulas = (formula.replace("[k]", f"[{k}]") for k in range(lanes))
        separator = {"total": " + ", "store": "; "}.get(op, ", ")
        return self.define(f"{op}_{pack}", template, dtype, P=pack, LANES=separator.join(formulas))

    def bitcast(self, old: np.dtype, new: np.dtype) -> str:
        return self.define(f"{syntax.suffix(old)}_bits_as_{syntax.suffix(new)}", _BITCAST, old, N=syntax.type_of(new))

    def saturating(self, old: np.dtype, new: np.dtype) -> str:
        """From a float to an integer. The limits that it compares with are zero or powers of two, and so exact."""
        limits = np.iinfo(new)
        return self.define(
            f"{syntax.suffix(old)}_to_{syntax.suffix(new)}",
            _SATURATING,
            old,
            N=syntax.type_of(new),
            ABOVE=syntax.literal(float(limits.max + 1), old),
            LEAST=syntax.literal(float(limits.min), old),
            HIGHEST=syntax.literal(limits.max, new),
            LOWEST=syntax.literal(limits.min, new),
        )
