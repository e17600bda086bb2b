"""Machine code, from memory, from the disk, or else from LLVM."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsqp import cache
from jaxsqp.cache.digest import hashed
from jaxsqp.compiler import linking, machine, program, runtime
from jaxsqp.compiler.ir import Buffer, Callback, Unsupported
from jaxsqp.compiler.procedures import code as procedures
from jaxsqp.jaxpr.deferred import Call

# That of the hash by which the handler finds a program.
NAME_LENGTH = 16


class Place(NamedTuple):
    """Of an array in the scratch memory."""

    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype


class Site(NamedTuple):
    """Where the code calls Python.

    Attributes:
        function: the equation; or in code that may outlive its jaxpr, the number of a deferred call within that.
    """

    function: Any
    arguments: tuple[Place, ...]
    results: tuple[Place, ...]


class Code(NamedTuple):
    """A `Translation` with a `linking.bundle` in place of its text. `name` is the same only for the same code."""

    name: bytes
    bundle: bytes
    inputs: list[int]
    constants: bytes
    scratch: int
    sites: tuple[Site, ...]


def key_of(*parts: Any, within: cache.Key | None = None) -> cache.Key | None:
    """`cache.key_of`, for this CPU and this LLVM. Whatever is compiled in order to be checked has none."""
    try:
        compiler = machine.host(), machine.version()
    except Unsupported:
        return None
    return None if program.is_checking() else cache.key_of(compiler, *parts, within=within)


def compiled(translation: program.Translation, numbered: Sequence[Call] = ()) -> Code:
    """The sites give the deferred calls in `numbered` by their places there.

    The object code is also cached by its text. That serves the models which have no digest.
    """
    assembly, in_lanes = translation.assembly, translation.rows_in_lanes
    texts = assembly.text, *(f"{stage.is_hasty}\n{stage.text}" for stage in assembly.stages)
    texts += tuple(procedures.text(entry, machine.host(), in_process=True) for entry in assembly.procedures)
    name = hashed("\n".join([*machine.host(), machine.version(), str(in_lanes), *texts]).encode())[:NAME_LENGTH]

    def generate() -> bytes:
        return linking.bundle(machine.object_code(assembly.text, machine.host(), rows_in_lanes=in_lanes), assembly)

    return Code(
        name=name,
        bundle=runtime.code_of(name) or cache.recall(key_of(name), generate),
        inputs=translation.inputs,
        constants=translation.constants,
        scratch=translation.scratch,
        sites=tuple(_site(callback, numbered) for callback in assembly.callbacks),
    )


def _site(callback: Callback, numbered: Sequence[Call]) -> Site:
    equation = callback.function
    call = equation.params.get("call")
    return Site(
        function=numbered.index(call) if call in numbered else equation,
        arguments=_places(callback.reads, equation.invars),
        results=_places(callback.writes, equation.outvars),
    )


def _places(buffers: Sequence[Buffer], atoms: Sequence[Any]) -> tuple[Place, ...]:
    pairs = zip(buffers, atoms, strict=True)
    return tuple(Place(buffer.offset, atom.aval.shape, atom.aval.dtype) for buffer, atom in pairs)
