"""C's types, numbers, operators and comments, as text."""

import enum
import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

# The keywords of C and C++, and the lower-case macros that their compilers and standard headers define.
RESERVED = frozenset(
    """alignas alignof and and_eq asm auto bitand bitor bool break case catch char class compl complex concept const
    const_cast consteval constexpr constinit continue decltype default delete do double dynamic_cast else enum errno
    explicit export extern false float for friend goto if imaginary inline int linux long mutable namespace new noexcept
    noreturn not not_eq nullptr operator or or_eq private protected public register reinterpret_cast requires restrict
    return short signed sizeof static static_assert static_cast stderr stdin stdout struct switch template this
    thread_local throw true try typedef typeid typename typeof union unix unsigned using virtual void volatile while xor
    xor_eq I NAN INFINITY NULL EOF""".split()
)

INDENT, WIDTH = "    ", 120


class Precedence(enum.IntEnum):
    """How tightly an operator binds. C has more levels, but compilers ask for parentheses among those."""

    CHOICE = enum.auto()
    BITWISE = enum.auto()
    COMPARISON = enum.auto()
    SUM = enum.auto()
    PRODUCT = enum.auto()
    UNARY = enum.auto()
    PRIMARY = enum.auto()


SIGNS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "rem": "%", "and": "&", "or": "|", "xor": "^", "shr": ">>"}
SIGNS |= {"lt": "<", "le": "<=", "eq": "==", "ne": "!="}
_PRECEDENCES = {
    **dict.fromkeys(("&", "|", "^", ">>", "&&", "||"), Precedence.BITWISE),
    **dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), Precedence.COMPARISON),
    **dict.fromkeys("+-", Precedence.SUM),
    **dict.fromkeys("*/%", Precedence.PRODUCT),
}


class Expression(str):
    """Text that knows where it needs parentheses. A plain string counts as a name.

    Attributes:
        sign: its outermost operator, if that is a binary one.
        operands: those of that operator.
        bare: for a cast that keeps the number, its operand. That will do as a subscript or in an assignment.
    """

    precedence = Precedence.PRIMARY
    sign = ""
    operands: tuple[str, ...] = ()
    bare = ""


def _expression(text: str, precedence: Precedence) -> Expression:
    found = Expression(text)
    found.precedence = precedence
    return found


def _operand(text: str, least: int) -> str:
    return text if getattr(text, "precedence", Precedence.PRIMARY) >= least else f"({text})"


def bare(text: str) -> str:
    return getattr(text, "bare", "") or text


def binary(left: str, sign: str, right: str) -> Expression:
    level = _PRECEDENCES[sign]
    if level > Precedence.COMPARISON:
        first, second = _operand(left, level), _operand(right, level + 1)
    else:
        is_logical, is_chain = sign in ("&&", "||"), level == Precedence.BITWISE and getattr(left, "sign", "") == sign
        least = Precedence.COMPARISON if is_logical else Precedence.UNARY if level == Precedence.BITWISE else level + 1
        first, second = left if is_chain else _operand(left, least), _operand(right, least)
    found = _expression(f"{first} {sign} {second}", level)
    found.sign, found.operands = sign, (left, right)
    return found


def negative(text: str) -> Expression:
    return _expression(
        f"-({text})" if text.startswith("-") else f"-{_operand(text, Precedence.UNARY)}", Precedence.UNARY
    )


def logical_not(text: str) -> Expression:
    # Compilers ask for parentheses around it wherever they would around a comparison.
    return _expression(f"!{_operand(text, Precedence.PRIMARY)}", Precedence.COMPARISON)


def cast(kind: str, text: str, *, keeps_number: bool = False) -> Expression:
    found = _expression(f"({kind}){_operand(text, Precedence.UNARY)}", Precedence.UNARY)
    found.bare = bare(text) if keeps_number else ""
    return found


def choice(test: str, if_true: str, if_false: str) -> str:
    if (if_true, if_false) == ("true", "false"):
        return test
    test, if_true = _operand(test, Precedence.COMPARISON), _operand(if_true, Precedence.SUM)
    return _expression(f"{test} ? {if_true} : {_operand(if_false, Precedence.SUM)}", Precedence.CHOICE)


def assignment(target: str, text: str) -> str:
    """The whole statement, as `x += y;` where that says the same."""
    text = bare(text)
    if isinstance(text, Expression) and text.sign in ("+", "-", "*", "/") and text.operands[0] == target:
        return f"{target} {text.sign}= {text.operands[1]};"
    return f"{target} = {text};"


def call(name: str, *args: str) -> str:
    return f"{name}({', '.join(args)})"


def has_call(text: str) -> bool:
    return re.search(r"\w\(", text) is not None


def subscript(array: str, index: str) -> str:
    return f"{_operand(array, Precedence.PRIMARY)}[{bare(index)}]"


def type_of(dtype: np.dtype) -> str:
    return {"bool": "bool", "float32": "float", "float64": "double"}.get(dtype.name, f"{dtype.name}_t")


def suffix(dtype: np.dtype) -> str:
    """A short word for the type, such as f64, for use in names."""
    return "flag" if dtype.kind == "b" else f"{dtype.kind}{8 * dtype.itemsize}"


def library(name: str, dtype: np.dtype) -> str:
    """The function of <math.h> for this dtype, from its name for doubles."""
    return name + "f" * (dtype == np.float32)


def literal(number: Any, dtype: np.dtype) -> str:
    """A float has the fewest decimal digits that give its every bit."""
    if dtype.kind == "b":
        return "true" if number else "false"
    if dtype.kind == "u":
        return f"{number}u" if dtype.itemsize >= 4 else str(number)
    if dtype.kind == "i":
        if number >= 0:
            return str(number)
        is_least = dtype.itemsize >= 4 and number == np.iinfo(dtype).min
        return f"INT{8 * dtype.itemsize}_MIN" if is_least else negative(str(-int(number)))
    is_single = dtype == np.float32
    if np.isnan(number):
        size = "NAN" if is_single else cast("double", "NAN")
    elif np.isinf(number):
        size = "HUGE_VALF" if is_single else "HUGE_VAL"
    else:
        magnitude = abs(dtype.type(number))
        is_plain = magnitude == 0 or 1e-4 <= magnitude < 1e7
        size = (
            np.format_float_positional(magnitude, trim="0")
            if is_plain
            else np.format_float_scientific(magnitude, trim="0")
        )
        size += "f" * is_single
    return negative(size) if np.signbit(number) else size


def identifier(text: str) -> str:
    name = re.sub(r"[^A-Za-z0-9_]+", "_", text).strip("_")
    return name if name[:1].isalpha() else f"item{name}"


def within_comment(text: str) -> str:
    """Text that neither ends a comment, nor starts another, nor holds a trigraph."""
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", text)


def comment(text: str, indent: str = "") -> list[str]:
    lines = textwrap.wrap(within_comment(text), WIDTH - len(indent) - 6)
    return (f"{indent}/* " + f"\n{indent} * ".join(lines) + " */").split("\n")


def listed(opening: str, items: Sequence[str], closing: str, indent: str = "") -> list[str]:
    """The items with commas between them: on one line if they fit, and otherwise on as few as hold them."""
    line = f"{indent}{opening}{', '.join(items)}{closing}"
    if len(line) <= WIDTH or not items:
        return [line]
    lines, inner = [indent + opening.rstrip()], indent + INDENT
    line = inner + items[0]
    for item in items[1:]:
        if len(line) + len(item) + len(closing) + 2 > WIDTH:
            lines.append(line + ",")
            line = inner + item
        else:
            line += ", " + item
    return [*lines, line + closing]


class Names:
    """Those of one scope. Each that is asked for gets a number after it if it is taken."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self._taken = {*RESERVED, *taken}
        self._counts: dict[str, int] = {}

    def new(self, text: str) -> str:
        name = stem = re.sub("_+", "_", identifier(text))
        while name in self._taken:
            self._counts[stem] = self._counts.get(stem, 1) + 1
            name = f"{stem}_{self._counts[stem]}"
        self._taken.add(name)
        return name
