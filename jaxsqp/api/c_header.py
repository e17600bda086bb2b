"""Pytrees as C structures, and the header that declares an exported function."""

import itertools
import math
import re
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsqp.result import Status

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


def struct_of(tree: Any, names: Sequence[str] = ()) -> Struct:
    """The structure for a pytree of array types. `names` replace those of its first members."""

    def build(entries: list[tuple[tuple[Any, ...], Any]], given: Sequence[str]) -> Leaf | Struct:
        if len(entries) == 1 and not entries[0][0]:
            return Leaf(np.dtype(entries[0][1].dtype), tuple(entries[0][1].shape))
        members: dict[str, Leaf | Struct] = {}
        for key, group in itertools.groupby(entries, lambda entry: entry[0][0]):
            place = getattr(key, "idx", len(given))
            name = _identifier(given[place] if place < len(given) else jax.tree_util.keystr((key,), simple=True))
            while name in members or name in RESERVED:
                name += "_"
            members[name] = build([(path[1:], leaf) for path, leaf in group], ())
        return Struct(tuple(members.items()))

    found = build(jax.tree.leaves_with_path(tree), names)
    return found if isinstance(found, Struct) else Struct((("value", found),))


def _identifier(text: str) -> str:
    name = re.sub(r"[^A-Za-z0-9_]+", "_", text).strip("_")
    return name if name[:1].isalpha() else f"item{name}"


def _scalar_type(dtype: np.dtype) -> str:
    return {"bool": "bool", "float32": "float", "float64": "double"}.get(dtype.name, f"{dtype.name}_t")


def _typedefs(prefix: str, inputs: Struct, outputs: Struct) -> list[str]:
    """Equal structures share one type, so that an output can be assigned to the input that it replaces."""
    names: dict[Struct, str] = {}
    taken = {f"{prefix}_{word}" for word in ("inputs", "outputs", "example", "clock")}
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
        return f"{_scalar_type(member.dtype)} {field}{''.join(f'[{length}]' for length in member.shape)}"

    define(inputs, f"{prefix}_inputs")
    define(outputs, f"{prefix}_outputs")
    return list(texts.values())


_TEMPLATE = """\
/* {name}: compiled by jaxsqp for {machine}.
{about} *
 * Link {name}.o and the mathematics library:
 *
 *     cc main.c {name}.o -lm
 *
 * and call it so:
 *
 *     static unsigned char workspace[{macro}_WORKSPACE_BYTES];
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
#define {macro}_WORKSPACE_BYTES {workspace}

/* The values of a result's status. */
enum {{
{statuses}
}};

/* Arrays have NumPy's shapes and order. */
{typedefs}
/* These fail to compile under a setting that packs structures differently from the object file. */
typedef char {macro}_INPUTS_FIT[sizeof({name}_inputs) == {input_size} ? 1 : -1];
typedef char {macro}_OUTPUTS_FIT[sizeof({name}_outputs) == {output_size} ? 1 : -1];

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


def header(
    name: str, about: str, machine: str, inputs: Struct, outputs: Struct, workspace: int, reads_clock: bool = False
) -> str:
    """The header's text. `about` is the function's docstring."""
    # Text from the user must neither end the comment nor start another.
    about = re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", about)
    return _TEMPLATE.format(
        name=name,
        macro=name.upper(),
        machine=machine,
        about=re.sub(r"(?m) +$", "", textwrap.indent(f"\n{about}\n", " * ", lambda _: True)) if about else "",
        workspace=workspace,
        clock=_CLOCK.format(name=name) if reads_clock else "",
        statuses=",\n".join(f"    {name.upper()}_{status.name} = {status.value}" for status in Status),
        typedefs="\n".join(_typedefs(name, inputs, outputs)),
        input_size=inputs.size,
        output_size=outputs.size,
    )
