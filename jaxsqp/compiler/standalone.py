"""A program as an object file that a C linker takes, with no need of Python or XLA."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxsqp.compiler import machine, policy, program
from jaxsqp.compiler.emit import ENTRY
from jaxsqp.compiler.ir import Product
from jaxsqp.compiler.procedures import code as procedures
from jaxsqp.compiler.rules.readings import CLOCK
from jaxsqp.jaxpr.deferred import expanded

_ESCAPES = [f"\\{byte:02X}" for byte in range(256)]


class Interface(NamedTuple):
    """The C function `void name(const void *in, void *out, void *workspace)`.

    Attributes:
        inputs, outputs: where each array of the jaxpr lies in `in` or `out`, in bytes.
        example: the contents of `name_example`, a constant that can be passed as `in`.
    """

    name: str
    inputs: Sequence[int]
    outputs: Sequence[int]
    example: bytes


class ObjectFile(NamedTuple):
    """A file's contents, the bytes of workspace that a call needs, and whether it calls `double name_clock(void)`."""

    code: bytes
    workspace: int
    reads_clock: bool


def object_file(jaxpr: Any, interface: Interface, target: machine.Target) -> ObjectFile:
    """Raises `Unsupported`."""
    jaxpr = expanded(jaxpr)
    built = program.build(jaxpr, (), policy.settings(jaxpr, 1, target)._replace(product=Product.OBJECT_FILE))
    reads_clock = f"@{CLOCK}(" in built.assembly.text
    text = built.assembly.text.replace(f"@{CLOCK}(", f"@{interface.name}_clock(")
    # Only the two named symbols are visible, so that several exported functions can be linked into one program.
    parts = [
        text.replace(f"define ptr @{ENTRY}(", "define internal ptr @jaxsqp.run(", 1),
        f"@jaxsqp.constants = private {_constant(built.constants.tobytes())}",
        f"@{interface.name}_example = {_constant(interface.example)}",
        f"define void @{interface.name}(ptr %in, ptr %out, ptr %workspace) nounwind {{",
        *_addresses("in", "@jaxsqp.constants", [interface.inputs[k] for k in built.inputs]),
        *_addresses("out", "%workspace", interface.outputs),
        "call ptr @jaxsqp.run(ptr %in.list, ptr %out.list, ptr null)",
        "ret void",
        "}",
    ]
    called = [procedures.text(entry, target, in_process=False) for entry in built.assembly.procedures]
    code = machine.object_code("\n".join(parts), target, in_process=False, procedures=called)
    return ObjectFile(code, built.scratch, reads_clock)


def _constant(data: bytes) -> str:
    return f'constant [{len(data)} x i8] c"{"".join(map(_ESCAPES.__getitem__, data))}", align 64'


def _addresses(base: str, first: str, offsets: Sequence[int]) -> list[str]:
    """Fill `%base.list` with `first` and then the address of each offset from `%base`."""
    lines = [f"%{base}.list = alloca [{1 + len(offsets)} x ptr]", f"store ptr {first}, ptr %{base}.list"]
    for k, offset in enumerate(offsets, 1):
        lines += [
            f"%{base}.array{k} = getelementptr i8, ptr %{base}, i64 {offset}",
            f"%{base}.slot{k} = getelementptr ptr, ptr %{base}.list, i64 {k}",
            f"store ptr %{base}.array{k}, ptr %{base}.slot{k}",
        ]
    return lines
