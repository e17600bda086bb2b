"""LLVM: what it knows of this CPU, and turning its text into machine code. Nothing else imports llvmlite."""

import functools
import itertools
import os
from typing import Any, NamedTuple

from jaxsqp.compiler.ir import Unsupported

ARCHITECTURES = ("x86_64", "aarch64", "arm64")
# That of the code generator. Level 0 makes code several times slower.
LEVEL = 1


class Target(NamedTuple):
    """A CPU and an operating system, in LLVM's words."""

    triple: str
    cpu: str = ""
    features: str = ""

    @property
    def vector_bytes(self) -> int:
        features = self.features.split(",")
        return 64 if "+avx512dq" in features else 32 if "+avx2" in features else 16


@functools.cache
def _llvm() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    return llvm


@functools.cache
def _host() -> Target | str:
    try:
        llvm = _llvm()
        llvm.check_jit_execution()
        target = Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten())
    except (ImportError, OSError, RuntimeError) as error:
        return f"LLVM, which cannot run here ({error})"
    return target if target.triple.startswith(ARCHITECTURES) else f"a CPU of the kind {target.triple}"


def host() -> Target:
    """This machine. Raises `Unsupported` if LLVM is missing or may not make code that can be run."""
    if isinstance(found := _host(), str):
        raise Unsupported(found)
    return found


def target_of(triple: str) -> Target | None:
    """The plainest CPU of this kind, or None unless LLVM knows the triple and the compiler can write for it."""
    parts = _llvm().get_triple_parts(triple)
    bare = parts.OS == "unknown" and not {"none", "elf"}.isdisjoint(triple.split("-"))
    # Constants are written in this machine's byte order, and addresses are taken to have 64 bits.
    if parts.Arch not in ARCHITECTURES or parts.Env.endswith("32") or (parts.OS == "unknown" and not bare):
        return None
    # The code generator wants all the parts in their places. Apple's triples have them, with a version to keep.
    return Target(triple if parts.Vendor == "apple" else "-".join([parts.Arch, parts.Vendor, parts.OS, parts.Env]))


def version() -> str:
    return ".".join(map(str, _llvm().llvm_version_info))


def _machine(target: Target, in_process: bool) -> Any:
    # On Windows, LLVM loads code into its own process only with this code model.
    model = "jitdefault" if in_process and os.name == "nt" else "small"
    family = _llvm().Target.from_triple(target.triple)
    return family.create_target_machine(target.cpu, target.features, LEVEL, "pic", model, jit=in_process)


def object_code(text: str, target: Target, *, in_process: bool = True) -> bytes:
    """The text has had all the optimisation that pays, so only LLVM's code generator runs."""
    llvm = _llvm()
    with _machine(target, in_process) as machine:
        head = f'target datalayout = "{machine.target_data}"\ntarget triple = "{machine.triple}"\n'
        # A context of its own takes the module's types and constants with it when it goes.
        with llvm.create_context() as context, llvm.parse_assembly(head + text, context) as module:
            module.verify()
            return machine.emit_object(module)


@functools.cache
def _linker() -> Any:
    """JITLink keeps an object's sections together, which the small code model needs."""
    return _llvm().create_lljit_compiler(_machine(host(), True), use_jit_link=os.name != "nt", suppress_errors=True)


class Loaded:
    """Machine code in this process, until `close`. `addresses` has those of the named symbols."""

    _numbers = itertools.count()

    def __init__(self, code: bytes, *names: str) -> None:
        builder = _llvm().JITLibraryBuilder().add_object_img(code).add_current_process()
        for name in names:
            builder.export_symbol(name)
        try:
            self._library = builder.link(_linker(), f"jaxsqp-{next(self._numbers)}")
        except RuntimeError as error:
            raise Unsupported(f"code that LLVM could not load ({error})") from error
        self.addresses: dict[str, int] = {name: self._library[name] for name in names}

    def close(self) -> None:
        self._library.close()
