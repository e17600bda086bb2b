"""The ten lines of text that begin an .nl file, and the source of the records that follow them."""

import codecs
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxsqp.ampl.sources import Binary, Source, Text, quoted

# The format has room for so many options.
MOST_OPTIONS = 9
# The second option has this value if a tolerance on bounds, AMPL's `vbtol`, follows the options.
HAS_TOLERANCE = 3
# The first letter of a binary file, with the kind of its operators' codes; and the orders of its bytes.
_OPCODE_KINDS = {b"b": "i", b"z": "h"}
_BYTE_ORDERS = {0: "=", 1: "<", 2: ">"}
_TEN_LINES = re.compile(rb"(?:[^\n]*\n){0,10}")

# For each line after the first: what it counts, how many numbers it must have, and how many it may.
_LINES = (
    ("variables, constraints and objectives", 3, 6),
    ("nonlinear constraints and objectives", 2, 6),
    ("network constraints", 2, 2),
    ("nonlinear variables", 2, 3),
    ("network variables and external functions", 2, 4),
    ("integer variables", 2, 5),
    ("nonzeros", 2, 2),
    ("characters in names", 2, 2),
    ("defined variables", 5, 5),
)
# The marks of the lines that messages point to.
SIZES_LINE, FORMAT_LINE, INTEGERS_LINE, NONZEROS_LINE, DEFINED_LINE = 1, 5, 6, 7, 9


class Header(NamedTuple):
    """What the header says. No count in it is more than the file has room for.

    Attributes:
        options: AMPL's own, which a .sol file repeats, as it does the `tolerance`.
        takes_suffixes: whether a .sol file may hold suffixes.
        n_nonlinear: of the constraints. `n_logical` counts others, which are not among those.
        integers: a flag for each variable.
    """

    options: tuple[int, ...]
    tolerance: float | None
    takes_suffixes: bool
    n_variables: int
    n_constraints: int
    n_nonlinear: int
    n_objectives: int
    n_logical: int
    n_defined: int
    jacobian_nonzeros: int
    gradient_nonzeros: int
    integers: np.ndarray


def begin(path: Path, data: bytes) -> tuple[Header, Text, Source]:
    """The header, the source that it came from, and that of the segments. In a text file those two are one."""
    data = _without_byte_order_mark(data)
    opcode_kind = _OPCODE_KINDS.get(data[:1].lower())
    end = _TEN_LINES.match(data).end() if opcode_kind else len(data)  # type: ignore[union-attr]
    text = Text(path, data[:end])
    options, tolerance = _first_line(text, is_binary=bool(opcode_kind))
    sizes, (n_nonlinear, *_), _, nonlinear, (_, _, arithmetic, flags), discrete, nonzeros, _, defined = (
        _counts(text, *line) for line in _LINES
    )
    body: Source = text
    if opcode_kind:
        if arithmetic not in _BYTE_ORDERS:
            cause = f"the numbers are in the format {arithmetic}, which is not IEEE's. Write the file as text."
            raise text.error(cause, FORMAT_LINE)
        body = Binary(path, data, end, _BYTE_ORDERS[arithmetic], opcode_kind)

    n_variables, n_constraints, n_objectives, _, _, n_logical = sizes
    claims = (
        (n_variables, "variables", SIZES_LINE),
        (n_constraints + n_logical, "constraints", SIZES_LINE),
        (n_objectives, "objectives", SIZES_LINE),
        (sum(nonzeros), "nonzeros", NONZEROS_LINE),
        (sum(defined), "defined variables", DEFINED_LINE),
    )
    for count, what, line in claims:
        if count > body.room():
            cause = f"the header claims {count:,} {what}, more than the file holds. It is truncated or inconsistent."
            raise text.error(cause, line)
    if not n_variables:
        raise text.error("the problem has no variables, so there is nothing to solve.", SIZES_LINE)
    header = Header(
        options=options,
        tolerance=tolerance,
        takes_suffixes=bool(flags & 1),
        n_variables=n_variables,
        n_constraints=n_constraints,
        n_nonlinear=n_nonlinear,
        n_objectives=n_objectives,
        n_logical=n_logical,
        n_defined=sum(defined),
        jacobian_nonzeros=nonzeros[0],
        gradient_nonzeros=nonzeros[1],
        integers=_integers(text, n_variables, nonlinear, discrete),
    )
    return header, text, body


def _without_byte_order_mark(data: bytes) -> bytes:
    """The same text in UTF-8. Windows PowerShell writes UTF-16."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def _first_line(text: Text, is_binary: bool) -> tuple[tuple[int, ...], float | None]:
    """The options, and the tolerance if there is one."""
    line = text.line()
    if not line:
        raise text.error("the file is empty or truncated, so write it again.")
    try:
        count, *words = line[1:].split() or [b"0"]
        options = tuple(map(int, words[: int(count)]))
        tolerance = float(words[len(options)]) if options[1:2] == (HAS_TOLERANCE,) else None
        if (is_binary or line[:1] in b"gG") and len(options) == int(count) <= MOST_OPTIONS:
            return options, tolerance
    except (ValueError, IndexError):
        pass
    raise text.error(
        f"an .nl file begins with g or b and AMPL's options, as in 'g3 1 1 0', but this begins {quoted(line)}. "
        "Have AMPL, Pyomo or JuMP write the model as an .nl file."
    )


def _counts(text: Text, what: str, least: int, most: int) -> list[int]:
    """A line's numbers. Older writers leave out the last ones, which are then zero."""
    line = text.line()
    words = line.split()
    # 18 digits fit in 64 bits.
    if len(words) < least or not all(word.isdigit() and len(word) <= 18 for word in words):
        raise text.unexpected(line, f"the header's counts of {what}")
    return [*map(int, words), *[0] * most][:most]


def _integers(text: Text, n: int, nonlinear: list[int], discrete: list[int]) -> np.ndarray:
    """The variables come in four groups, each with its integers last. See Gay, "Hooking Your Solver to AMPL".

    They are nonlinear in both the constraints and the objectives, in the constraints alone, in the objectives alone,
    and in neither.
    """
    in_constraints, in_objectives, in_both = nonlinear
    binary, other, *among_nonlinear = discrete
    ends = [in_both, in_constraints, max(in_constraints, in_objectives), n]
    flags = np.zeros(n, bool)
    for start, end, count in zip([0, *ends], ends, [*among_nonlinear, binary + other], strict=False):
        if count and not start <= end - count < end <= n:
            cause = "the counts of integer variables do not fit those of the variables. The header is inconsistent."
            raise text.error(cause, INTEGERS_LINE)
        flags[end - count : end] = True
    return flags
