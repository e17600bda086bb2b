"""A whole program as one file of C."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsqp.compiler import policy, program
from jaxsqp.compiler.c import syntax
from jaxsqp.compiler.c.helpers import INDEX_TYPE, Helpers
from jaxsqp.compiler.c.procedures import Procedures
from jaxsqp.compiler.c.statements import Scope, Unit, Writer
from jaxsqp.compiler.c.storage import Member, Storage
from jaxsqp.compiler.ir import Product
from jaxsqp.compiler.machine import Target
from jaxsqp.jaxpr.deferred import expanded

# Arrays are laid out for vectors of 16 bytes, which every processor with a vector unit has.
ANY_PROCESSOR = Target("")
# No type in the workspace needs more alignment than this.
MOST_ALIGNMENT = 8


class Interface(NamedTuple):
    """What the header `name.h` declares.

    Attributes:
        inputs, outputs: the member for each array of the jaxpr.
        example: the initialiser of `name_example`.
        taken: the names that the header defines.
    """

    name: str
    inputs: Sequence[Member]
    outputs: Sequence[Member]
    example: str
    taken: Sequence[str]


class Source(NamedTuple):
    """The file's text, and what its header must say.

    Attributes:
        workspace: the members of the structure `name_workspace`, each as its dtype, its name and its length.
        workspace_bytes: how many bytes hold that structure, however they are aligned.
        reads_clock: whether it calls `double name_clock(void)`.
    """

    text: str
    workspace: list[tuple[np.dtype, str, int]]
    workspace_bytes: int
    reads_clock: bool


_OPENING = """\
/* {name}: written by jaxsqp as C99. {name}.h says how to call it.
 *
 * The file holds small helpers, then constant tables, then the functions, each before its callers. So read it from the
 * end. A comment such as "methods/sqp/method.py: step" names the Python function that the next lines come from.
 *
 * A variable x1 is a real number, n2 an integer, and c3 a condition; it has the same name in the functions that it is
 * passed to. Arrays lie in the workspace w, at fixed places, and a place is used again once its array is done with.
 */
#include "{name}.h"

#include <float.h>
#include <math.h>
#include <stddef.h>

#if defined(__FAST_MATH__) || defined(_M_FP_FAST) || defined(__ASSOCIATIVE_MATH__) || __FINITE_MATH_ONLY__ + 0
#error "The solver relies on NaN, infinity and the order of sums. Compile this file without -ffast-math or the like."
#endif
#if FLT_RADIX != 2 || FLT_MANT_DIG != 24{double_check}
#error "This file needs the floating-point formats of IEEE 754."
#endif

/* These two are left to the compiler by the standard. This fails to compile unless both are as in two's complement. */
typedef char {macro}_INTEGERS_WRAP[(-1 >> 1) == -1 && (int32_t)UINT32_MAX == -1 ? 1 : -1];
typedef char {macro}_WORKSPACE_FITS[sizeof({name}_workspace) + {spare} <= {macro}_WORKSPACE_BYTES ? 1 : -1];

/* An integer that is known to fit in 32 bits. */
typedef int_fast32_t {index};"""

_ENTRY = """\
const {name}_inputs {name}_example = {example};

void {name}(const {name}_inputs *in, {name}_outputs *out, void *workspace) {{
{body}
}}"""

_ALIGNING = """\
    /* Skip to the first address that suits the workspace's structure. */
    struct padded {{ char first; {name}_workspace second; }};
    const size_t alignment = offsetof(struct padded, second);
    const size_t skipped = (alignment - (uintptr_t)workspace % alignment) % alignment;
    {name}_workspace *const w = ({name}_workspace *)(void *)((unsigned char *)workspace + skipped);"""


def source_file(jaxpr: Any, interface: Interface) -> Source:
    """Raises `Unsupported`. It makes no use of LLVM."""
    jaxpr, name = expanded(jaxpr), interface.name
    settings = policy.settings(jaxpr, 1, ANY_PROCESSOR)._replace(product=Product.C_SOURCE)
    function = program.planned(jaxpr, (), settings)

    names, helpers = syntax.Names(interface.taken), Helpers()
    storage = Storage(function, name, interface.inputs, interface.outputs, names)
    unit = Unit(storage, names, helpers, Procedures(names, helpers, ANY_PROCESSOR.vector_bytes), f"{name}_clock")
    writer, run = Writer(Scope(function, unit)), names.new(f"{name}_run")
    writer.block(function.body)
    needed = writer.define(run, "The exported function, with its workspace aligned.")

    body = [_ALIGNING.format(name=name) if "w" in needed else "    (void)workspace;"]
    body += ["    (void)in;"] * ("in" not in needed) + [f"    {syntax.call(run, *needed)};"]
    code = [
        *helpers.texts.values(),
        *storage.tables,
        *unit.procedures.definitions,
        *unit.definitions,
        _ENTRY.format(name=name, example=interface.example, body="\n".join(body)),
    ]
    # A compiler for a small processor may have no double of 64 bits.
    has_doubles = unit.reads_clock or any("double" in text for text in code)
    double_check = " || DBL_MANT_DIG != 53" * has_doubles
    words = {"name": name, "macro": name.upper(), "index": INDEX_TYPE, "spare": MOST_ALIGNMENT - 1}
    text = "\n\n".join([_OPENING.format(double_check=double_check, **words), *code]) + "\n"

    # With the widest first there are no gaps. C has no empty structure.
    lengths = sorted(
        (+storage.workspace or {np.dtype(bool): 1}).items(), key=lambda pair: (-pair[0].itemsize, pair[0].name)
    )
    size = sum(dtype.itemsize * length for dtype, length in lengths)
    members = [(dtype, syntax.suffix(dtype), length) for dtype, length in lengths]
    return Source(text, members, size + -size % MOST_ALIGNMENT + MOST_ALIGNMENT, unit.reads_clock)
