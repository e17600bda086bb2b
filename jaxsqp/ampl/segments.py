"""The segments of an .nl file, which may come in any order. Nothing is stored that the file has not yet shown."""

import itertools
import math
from collections.abc import Callable, Container
from typing import NamedTuple

import numpy as np

from jaxsqp.ampl.expressions import read_expression
from jaxsqp.ampl.header import Header
from jaxsqp.ampl.names import Names
from jaxsqp.ampl.nodes import Nodes
from jaxsqp.ampl.sources import LIMITS, SEGMENTS, Source, quoted

# The bits of a suffix's kind: two for what it belongs to, and one that is set if its values are real.
OWNER_BITS, REAL_BIT = 3, 4
OF_VARIABLES = 0
# These suffixes state special ordered sets. To skip them like the others would be to solve another problem.
_SETS = (b"sos", b"sosno")


class Entries(NamedTuple):
    """A sparse vector."""

    indices: list[int]
    values: list[float]

    def dense(self, size: int) -> np.ndarray:
        vector = np.zeros(size)
        vector[self.indices] = self.values
        return vector


NO_ENTRIES = Entries([], [])


class Segments:
    """What the segments hold. Each table is by the letter of a segment, and then by its number.

    Attributes:
        roots: the nodes of the nonlinear parts of the constraints (C) and the objectives (O).
        linear: the linear parts of the constraints (J) and the objectives (G).
        limits: a row of lower and upper limits for each constraint (r) and each variable (b).
        starts: the starting values of the variables (x) and the duals (d).
        suffixes: those of the variables, by name.
        maximised: the numbers of the objectives that are.
    """

    def __init__(self, source: Source, header: Header, names: Names) -> None:
        self._source, self._header, self._names = source, header, names
        self.nodes = Nodes(header.n_variables)
        self.roots: dict[str, dict[int, int]] = {"C": {}, "O": {}}
        self.linear: dict[str, dict[int, Entries]] = {"J": {}, "G": {}}
        self.limits: dict[str, np.ndarray] = {}
        self.starts: dict[str, Entries] = {}
        self.suffixes: dict[bytes, Entries] = {}
        self.maximised: set[int] = set()
        self._column_ends: list[int] | None = None
        self._columns_mark = 0

    def read(self) -> None:
        readers: dict[str, Callable[..., None]] = {
            **dict.fromkeys("CO", self._nonlinear_part),
            **dict.fromkeys("JG", self._linear_part),
            **dict.fromkeys("rb", self._limits),
            **dict.fromkeys("xd", self._start),
            **dict.fromkeys("kK", self._columns),
            "V": self._defined_variable,
            "S": self._suffix,
            "F": self._external_function,
            "L": self._logical_constraint,
        }
        while not self._source.has_ended():
            record = self._source.record(SEGMENTS, "the start of a segment")
            readers[record[0]](*record)
        self._check_complete()
        self._check_columns()

    def with_linear_part(self, root: int, part: Entries, sign: float = 1.0) -> int:
        """The node of sign × (root + part). A coefficient of zero only says that the root holds that variable."""
        variables = [self.nodes.defined.get(index, index) for index in itertools.compress(part.indices, part.values)]
        weights = [sign * value for value in part.values if value]
        if self.nodes.values.get(root) == 0:
            return self.nodes.weighted_sum(variables, weights)
        return self.nodes.weighted_sum([root, *variables], [sign, *weights]) if variables or sign != 1 else root

    def _nonlinear_part(self, letter: str, index: int, sense: int = 0) -> None:
        self._check_new(letter, index, self.roots[letter])
        if sense not in (0, 1):
            raise self._source.error(f"an objective is minimised (0) or maximised (1), but this one has {sense}.")
        if sense:
            self.maximised.add(index)
        self.roots[letter][index] = read_expression(self._source, self.nodes)

    def _linear_part(self, letter: str, index: int, count: int) -> None:
        self._check_new(letter, index, self.linear[letter])
        self.linear[letter][index] = self._entries(count, self._header.n_variables, "variable", "coefficient")

    def _defined_variable(self, _: str, index: int, count: int, __: int) -> None:
        size = self._header.n_variables + self._header.n_defined
        if self.nodes.variable(index) is not None or not 0 <= index < size:
            raise self._source.error(
                f"V{index} is no new defined variable. The header has {self._header.n_defined:,}, "
                f"numbered from {self._header.n_variables}."
            )
        part = self._entries(count, size, "variable", "coefficient")
        if None in map(self.nodes.variable, part.indices):
            raise self._source.error(f"the linear part of V{index} holds a variable that has not been defined so far.")
        self.nodes.defined[index] = self.with_linear_part(read_expression(self._source, self.nodes), part)

    def _start(self, letter: str, count: int) -> None:
        self._check_first(letter, letter in self.starts)
        size, owner = self._owners(of_variables=letter == "x")
        self.starts[letter] = self._entries(count, size, owner, "starting value")

    def _limits(self, letter: str) -> None:
        self._check_first(letter, letter in self.limits)
        size, owner = self._owners(of_variables=letter == "b")
        name = self._names.variable if letter == "b" else self._names.constraint
        expected, pairs = f"the limits of one of the header's {size:,} {owner}s", []
        for index in range(size):
            kind, *values = self._source.record(LIMITS, expected)
            if kind == "5":
                raise self._source.error(
                    f"the {owner} {name(index)} is a complementarity, which jaxsqp does not take. "
                    "State it by inequalities, as Pyomo's transformation mpec.simple_nonlinear does."
                )
            lower = values[0] if kind in "024" else -math.inf
            upper = values[-1] if kind in "014" else math.inf
            if not (lower <= upper and lower < math.inf and upper > -math.inf):
                raise self._source.error(
                    f"the limits of the {owner} {name(index)} leave no room: "
                    f"the lower is {lower!r} and the upper {upper!r}."
                )
            pairs.append((lower, upper))
        self.limits[letter] = np.array(pairs).reshape(size, 2)

    def _columns(self, letter: str, count: int) -> None:
        """The lengths of the Jacobian's columns but the last (K), or their running sums (k). They serve as a check."""
        self._check_first("k", self._column_ends is not None)
        if count != self._header.n_variables - 1:
            raise self._source.error(
                f"the segment {letter} has {count:,} entries, but needs one less than the header's "
                f"{self._header.n_variables:,} variables."
            )
        self._columns_mark = self._source.mark()
        numbers = [self._source.count("the length of a column of the Jacobian") for _ in range(count)]
        self._column_ends = numbers if letter == "k" else list(itertools.accumulate(numbers))

    def _suffix(self, _: str, kind: int, count: int, name: bytes) -> None:
        header, mark = self._header, self._source.mark()
        if not 0 <= kind <= OWNER_BITS | REAL_BIT:
            raise self._source.error(f"there is no suffix of the kind {kind}.")
        sizes = header.n_variables, header.n_constraints + header.n_logical, header.n_objectives, 1
        owners = "variable", "constraint", "objective", "problem"
        owner = kind & OWNER_BITS
        entries = self._entries(count, sizes[owner], owners[owner], "suffix", "d" if kind & REAL_BIT else "i")
        if owner != OF_VARIABLES:
            return
        if name in _SETS and (members := list(itertools.compress(*entries))):
            raise self._source.error(
                f"the suffix {name.decode()} puts the variable {self._names.variable(members[0])} in a special "
                "ordered set, which jaxsqp does not take. Use a solver for integer variables.",
                mark,
            )
        self.suffixes[name] = entries

    def _external_function(self, *record: bytes) -> None:
        raise self._source.error(
            f"the model calls the external function {quoted(record[-1])}, and jaxsqp runs no code from a file. "
            "Write the function as a formula in the model."
        )

    def _logical_constraint(self, _: str, index: int) -> None:
        is_known = 0 <= index < self._header.n_logical
        name = self._names.constraint(self._header.n_constraints + index) if is_known else f"L{index}"
        raise self._source.error(
            f"{name} is a logical constraint, which jaxsqp does not take. State it by equalities and inequalities."
        )

    def _entries(self, count: int, size: int, owner: str, what: str, kind: str = "d") -> Entries:
        if count < 0:
            raise self._source.error(f"a segment cannot have {count} entries.")
        expected, indices, values = f"the number of a {owner} and its {what}", [], []
        for _ in range(count):
            index, value = self._source.entry(kind, expected)
            if not 0 <= index < size:
                raise self._source.error(f"there is no {owner} {index}. There are {size:,}, numbered from 0.")
            if not math.isfinite(value) and what != "suffix":
                raise self._source.error(f"a {what} is {value}. Look for missing data in the model.")
            indices.append(index)
            values.append(value)
        return Entries(indices, values)

    def _owners(self, of_variables: bool) -> tuple[int, str]:
        return (self._header.n_variables, "variable") if of_variables else (self._header.n_constraints, "constraint")

    def _check_new(self, letter: str, index: int, seen: Container[int]) -> None:
        is_constraint = letter in "CJ"
        size = self._header.n_constraints if is_constraint else self._header.n_objectives
        if not 0 <= index < size:
            owner = "constraint" if is_constraint else "objective"
            raise self._source.error(f"there is no {owner} {index}. The header has {size:,}, numbered from 0.")
        if index in seen:
            self._check_first(f"{letter}{index}", True)

    def _check_first(self, segment: str, is_seen: bool) -> None:
        if is_seen:
            raise self._source.error(f"the segment {segment} comes a second time.")

    def _check_complete(self) -> None:
        """A file that is cut between two segments has no fault in any line."""
        header = self._header
        nonzeros = {letter: sum(len(part.indices) for part in self.linear[letter].values()) for letter in "JG"}
        counts = (
            (len(self.roots["C"]), header.n_constraints, "constraints (C)"),
            (0, header.n_logical, "logical constraints (L)"),
            (len(self.roots["O"]), header.n_objectives, "objectives (O)"),
            (len(self.limits.get("r", ())), header.n_constraints, "limits of constraints (r)"),
            (len(self.limits.get("b", ())), header.n_variables, "bounds of variables (b)"),
            (nonzeros["J"], header.jacobian_nonzeros, "nonzeros of the Jacobian (J)"),
            (nonzeros["G"], header.gradient_nonzeros, "nonzeros of the gradients (G)"),
        )
        for found, claimed, what in counts:
            if found != claimed:
                raise self._source.error(
                    f"the file ends here with {found:,} {what}, but its header claims {claimed:,}. "
                    "It is truncated or inconsistent, so write it again."
                )

    def _check_columns(self) -> None:
        if self._column_ends is None:
            return
        columns = np.array([index for part in self.linear["J"].values() for index in part.indices], int)
        ends = np.cumsum(np.bincount(columns, minlength=self._header.n_variables)).tolist()
        for index, (claimed, found) in enumerate(zip(self._column_ends, ends, strict=False)):
            if claimed != found:
                raise self._source.error(
                    f"this segment and the segments J disagree on how many constraints hold the variable "
                    f"{self._names.variable(index)}. The file is inconsistent, so write it again.",
                    self._columns_mark,
                )
