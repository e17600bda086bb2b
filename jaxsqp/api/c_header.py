"""Pytrees as C structures, and the header that declares an exported function."""

import itertools
import math
import re
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsqp.compiler.c import syntax
from jaxsqp.compiler.c.source import Source
from jaxsqp.compiler.c.storage import Member
from jaxsqp.result import Status

# What follows the function's name in the header's own names.
_WORDS = ("inputs", "outputs", "example", "clock")
_WORDS_OF_SOURCE = (*_WORDS, "workspace")


class Leaf(NamedTuple):
    """An array in a structure."""

    dtype: np.dtype
    shape: tuple[int, ...]

    @property
    def alignment(self) -> int:
        return self.dtype.itemsize

    @property
    def size(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


class Struct(NamedTuple):
    """Named members, laid out as C does it. Those of no size are left out, since C has none."""

    members: tuple[tuple[str, "Leaf | Struct"], ...]

    @property
    def alignment(self) -> int:
        return max((member.alignment for _, member in self.members if member.size), default=1)

    @property
    def size(self) -> int:
        end = max((start + member.size for start, member in self._placed()), default=0)
        return end + -end % self.alignment

    def _placed(self) -> Iterator[tuple[int, "Leaf | Struct"]]:
        end = 0
        for _, member in self.members:
            size = member.size
            start = end + (-end % member.alignment if size else 0)
            yield start, member
            end = start + size

    def offsets(self) -> list[int]:
        """Where each array starts, in the order of the pytree's leaves."""
        nested = ((start, [0] if isinstance(member, Leaf) else member.offsets()) for start, member in self._placed())
        return [start + offset for start, offsets in nested for offset in offsets]

    def pack(self, leaves: Sequence[np.ndarray]) -> bytes:
        data = bytearray(self.size)
        for offset, leaf in zip(self.offsets(), leaves, strict=True):
            data[offset : offset + leaf.nbytes] = leaf.tobytes()
        return bytes(data)

    def paths(self) -> list[Member]:
        """How C reaches each array, in the order of the pytree's leaves."""
        found = []
        for name, member in self.members:
            inner = [Member("", member.shape)] if isinstance(member, Leaf) else member.paths()
            found += [Member(f"{name}.{path}" if path else name, shape) for path, shape in inner]
        return found

    def initialiser(self, leaves: Iterator[np.ndarray], indent: str = "") -> str:
        """These values of its arrays, as C's text."""
        inner, lines = indent + syntax.INDENT, []
        for name, member in self.members:
            text = _nested(next(leaves), inner) if isinstance(member, Leaf) else member.initialiser(leaves, inner)
            lines += [f"{inner}.{name} = {text},"] if member.size else []
        return "\n".join(["{", *lines, indent + "}"])


def _nested(array: np.ndarray, indent: str) -> str:
    """In a pair of braces for each axis."""
    if not array.ndim:
        return syntax.literal(array.item(), array.dtype)
    rows = [_nested(np.asarray(row), indent + syntax.INDENT) for row in array]
    return "\n".join(syntax.listed("{", rows, "}", indent)).lstrip()


def struct_of(tree: Any, names: Sequence[str] = ()) -> Struct:
    """The structure for a pytree of array types. `names` replace those of its first members."""

    def build(entries: list[tuple[tuple[Any, ...], Any]], given: Sequence[str]) -> Leaf | Struct:
        if len(entries) == 1 and not entries[0][0]:
            return Leaf(np.dtype(entries[0][1].dtype), tuple(entries[0][1].shape))
        members: dict[str, Leaf | Struct] = {}
        for key, group in itertools.groupby(entries, lambda entry: entry[0][0]):
            place = getattr(key, "idx", len(given))
            name = syntax.identifier(given[place] if place < len(given) else jax.tree_util.keystr((key,), simple=True))
            while name in members or name in syntax.RESERVED:
                name += "_"
            members[name] = build([(path[1:], leaf) for path, leaf in group], ())
        return Struct(tuple(members.items()))

    found = build(jax.tree.leaves_with_path(tree), names)
    return found if isinstance(found, Struct) else Struct((("value", found),))


def _typedefs(prefix: str, inputs: Struct, outputs: Struct, words: Sequence[str]) -> dict[str, str]:
    """By name. Equal structures share one type, so that an output can be assigned to the input that it replaces."""
    names: dict[Struct, str] = {}
    taken = {f"{prefix}_{word}" for word in words}
    # A type is named after the shallowest member that has it.
    queue = [(prefix, inputs), (prefix, outputs)]
    for stem, struct in queue:
        for field, member in struct.members:
            if isinstance(member, Struct) and member not in names:
                name = f"{stem}_{field}"
                while name in taken:
                    name += "_"
                taken.add(name)
                names[member] = name
                queue.append((name, member))
    texts: dict[str, str] = {}

    def define(struct: Struct, name: str) -> str:
        lines = [f"    {declare(field, member)};\n" for field, member in struct.members if member.size]
        texts[name] = f"typedef struct {{\n{''.join(lines)}}} {name};\n"
        return name

    def declare(field: str, member: Leaf | Struct) -> str:
        if isinstance(member, Struct):
            return f"{define(member, names[member])} {field}"
        return f"{syntax.type_of(member.dtype)} {field}{''.join(f'[{length}]' for length in member.shape)}"

    define(inputs, f"{prefix}_inputs")
    define(outputs, f"{prefix}_outputs")
    return texts


_TEMPLATE = """\
/* {name}: {made}.
{about} *
 * Build with {file} and the mathematics library:
 *
 *     cc main.c {file} -lm
 *
 * and call it so:
 *
 *     static {workspace};
 *     static {name}_inputs in;
 *     static {name}_outputs out;
 *     in = {name}_example;
 *     {name}(&in, &out, workspace);
 */
#ifndef {macro}_H_INCLUDED
#define {macro}_H_INCLUDED

#include <stdbool.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {{
#endif

/* The size of the workspace. It may have any alignment and any contents. */
#define {macro}_WORKSPACE_BYTES {workspace_bytes}

/* The values of a result's status. */
enum {{
{statuses}
}};

/* Arrays have NumPy's shapes and order. */
{typedefs}
{more_types}

/* The arguments that it was exported with, such as a controller's first memory. */
extern const {name}_inputs {name}_example;

/* Read `in`, and write all of `out`. The three may not overlap.
 *
 * It allocates nothing and keeps nothing between calls, so threads may call it at once, each with its own workspace.
 */
void {name}(const {name}_inputs *in, {name}_outputs *out, void *workspace);
{clock}
#ifdef __cplusplus
}}
#endif

#endif
"""

_CLOCK = """
/* You must define this, because a solve has a max_time. It returns the time in seconds, from any origin, on a clock
 * that never goes back. It is called as each solve begins and ends, and once an iteration.
 */
double {name}_clock(void);
"""


_OF_OBJECT_FILE = """\
/* These fail to compile under a setting that packs structures differently from the object file. */
typedef char {macro}_INPUTS_FIT[sizeof({name}_inputs) == {input_size} ? 1 : -1];
typedef char {macro}_OUTPUTS_FIT[sizeof({name}_outputs) == {output_size} ? 1 : -1];"""

_OF_SOURCE = """\
/* The workspace, with an array for each type. Where nothing but this function uses them, {macro}_WORKSPACE_BYTES
 * bytes will do instead.
 */
typedef struct {{
{members}
}} {name}_workspace;"""


class Header(NamedTuple):
    """That of the function `name`, whose docstring is `about`."""

    name: str
    about: str
    inputs: Struct
    outputs: Struct

    def of_object_file(self, machine: str, workspace_bytes: int, reads_clock: bool) -> str:
        sizes = {"input_size": self.inputs.size, "output_size": self.outputs.size}
        return self._text(
            workspace_bytes,
            reads_clock,
            _typedefs(self.name, self.inputs, self.outputs, _WORDS),
            made=f"compiled by jaxsqp for {machine}",
            file=f"{self.name}.o",
            workspace=f"unsigned char workspace[{self.name.upper()}_WORKSPACE_BYTES]",
            more_types=_OF_OBJECT_FILE.format(name=self.name, macro=self.name.upper(), **sizes),
        )

    def of_source(self, source: Source) -> str:
        members = (f"    {syntax.type_of(dtype)} {member}[{length}];" for dtype, member, length in source.workspace)
        return self._text(
            source.workspace_bytes,
            source.reads_clock,
            _typedefs(self.name, self.inputs, self.outputs, _WORDS_OF_SOURCE),
            made="written by jaxsqp as C99",
            file=f"{self.name}.c",
            workspace=f"{self.name}_workspace workspace[1]",
            more_types=_OF_SOURCE.format(name=self.name, macro=self.name.upper(), members="\n".join(members)),
        )

    @property
    def names(self) -> list[str]:
        """Those in lower case that it defines for C source."""
        types = _typedefs(self.name, self.inputs, self.outputs, _WORDS_OF_SOURCE)
        return [self.name, *(f"{self.name}_{word}" for word in _WORDS_OF_SOURCE), *types]

    def _text(self, workspace_bytes: int, reads_clock: bool, typedefs: dict[str, str], **words: str) -> str:
        name, about = self.name, syntax.within_comment(self.about)
        return _TEMPLATE.format(
            name=name,
            macro=name.upper(),
            about=re.sub(r"(?m) +$", "", textwrap.indent(f"\n{about}\n", " * ", lambda _: True)) if about else "",
            workspace_bytes=workspace_bytes,
            clock=_CLOCK.format(name=name) if reads_clock else "",
            statuses=",\n".join(f"    {name.upper()}_{status.name} = {status.value}" for status in Status),
            typedefs="\n".join(typedefs.values()),
            **words,
        )
