"""LLVM: what it knows of this CPU, and turning its text into machine code. Nothing else imports llvmlite."""

import contextlib
import functools
import itertools
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from jaxsqp import compiling
from jaxsqp.compiler.ir import BackendFailure, Unsupported

ARCHITECTURES = ("x86_64", "aarch64", "arm64")
# That of the code generator. The tests lower it to 0, which makes code several times slower.
USUAL_LEVEL = 1
LEVEL = USUAL_LEVEL

# Passes that take about a third of the code generator's time on x86-64, and gain little: the emitter places its own
# addresses and invariants, and the CPU reorders instructions by itself. Each option has its value while our code is
# made, and then LLVM's default.
_OPTIONS = {
    "enable-misched": ("false", "true"),
    "x86-cmov-converter": ("false", "true"),
    "x86-machine-combiner": ("false", "true"),
    "x86-disable-avoid-SFB": ("true", "false"),
    "disable-cgp": ("true", "false"),
    "disable-constant-hoisting": ("true", "false"),
    "disable-copyprop": ("true", "false"),
    "disable-lsr": ("true", "false"),
    "disable-machine-licm": ("true", "false"),
    "disable-postra-machine-licm": ("true", "false"),
    "disable-postra-machine-sink": ("true", "false"),
    "disable-x86-domain-reassignment": ("true", "false"),
    "disable-x86-lea-opt": ("true", "false"),
    "disable-early-ifcvt": ("true", "false"),
    "disable-early-taildup": ("true", "false"),
    "disable-tail-duplicate": ("true", "false"),
    "disable-machine-sink": ("true", "false"),
    "combiner-store-merging": ("false", "true"),
    # The allocator's search for the best region in which to spill is quadratic in the number of a solver's loops.
    "grow-region-complexity-budget": ("0", "10000"),
}
# Where a batch's rows run in lanes, most values are vectors that do not fit in the registers. These then pay.
_KEPT_FOR_ROWS = (
    "enable-misched",
    "disable-cgp",
    "disable-copyprop",
    "disable-machine-licm",
    "disable-machine-sink",
    "grow-region-complexity-budget",
)
# LLVM ends the process at an option that it lacks, so they are set only in the major versions known to have them all.
_VERSIONS_WITH_OPTIONS = (22,)


class Target(NamedTuple):
    """A CPU and an operating system, in LLVM's words."""

    triple: str
    cpu: str = ""
    features: str = ""

    @property
    def vector_bytes(self) -> int:
        features = self.features.split(",")
        return 64 if "+avx512dq" in features else 32 if "+avx2" in features else 16

    @property
    def has_minimum(self) -> bool:
        """Whether it has instructions for IEEE's minimum and maximum, which keep a NaN and put −0 below +0."""
        return not self.triple.startswith("x86_64")


@contextlib.contextmanager
def _guarded(failure: str) -> Iterator[None]:
    """Every use of llvmlite is within this. Another version may lack a name or refuse our text, in any way."""
    try:
        yield
    except Unsupported:
        raise
    except Exception as error:
        detail = str(error).strip()[:300]
        raise BackendFailure(f"LLVM, which {failure} ({type(error).__name__}: {detail})") from error


@functools.cache
def _llvm() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    return llvm


@functools.cache
def _host() -> Target:
    with _guarded("cannot run here"):
        llvm = _llvm()
        llvm.check_jit_execution()
        return Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten())


def host() -> Target:
    """This machine. Raises `Unsupported` if LLVM is missing or may not make code that can be run."""
    if not (target := _host()).triple.startswith(ARCHITECTURES):
        raise Unsupported(f"a CPU of the kind {target.triple}")
    return target


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def target_of(triple: str) -> Target | None:
    """The plainest CPU of this kind, or None unless LLVM knows the triple and the compiler can write for it."""
    with _guarded("cannot run here"):
        return _plainest(triple, _llvm().get_triple_parts(triple))


def _plainest(triple: str, parts: Any) -> Target | None:
    bare = parts.OS == "unknown" and not {"none", "elf"}.isdisjoint(triple.split("-"))
    # Constants are written in this machine's byte order, and addresses are taken to have 64 bits.
    if parts.Arch not in ARCHITECTURES or parts.Env.endswith("32") or (parts.OS == "unknown" and not bare):
        return None
    # The code generator wants all the parts in their places. Apple's triples have them, with a version to keep.
    return Target(triple if parts.Vendor == "apple" else "-".join([parts.Arch, parts.Vendor, parts.OS, parts.Env]))


def version() -> str:
    """All that decides the code for a text and a target."""
    with _guarded("cannot run here"):
        return f"{_llvm().llvm_version_info}, level {LEVEL}, {_OPTIONS}, {_KEPT_FOR_ROWS}"


def _machine(target: Target, in_process: bool, is_hasty: bool = False) -> Any:
    # On Windows, LLVM loads code into its own process only with this code model.
    model = "jitdefault" if in_process and os.name == "nt" else "small"
    family = _llvm().Target.from_triple(target.triple)
    return family.create_target_machine(
        target.cpu, target.features, 0 if is_hasty else LEVEL, "pic", model, jit=in_process
    )


def skips_passes(target: Target) -> bool:
    """Whether `_OPTIONS` apply to code that is to run in this process."""
    with _guarded("cannot run here"):
        knows_options = _llvm().llvm_version_info[0] in _VERSIONS_WITH_OPTIONS
        return knows_options and hasattr(_llvm().ffi.lib, "_lock") and target.triple.startswith("x86_64")


@contextlib.contextmanager
def _fewer_passes(llvm: Any, rows_in_lanes: bool) -> Iterator[None]:
    """The options are the whole process's. So llvmlite's lock keeps its other users out until they are restored."""
    options = {name: pair for name, pair in _OPTIONS.items() if not (rows_in_lanes and name in _KEPT_FOR_ROWS)}
    with llvm.ffi.lib._lock:
        try:
            for name, (ours, _) in options.items():
                llvm.set_option("jaxsqp", f"-{name}={ours}")
            yield
        finally:
            for name, (_, default) in options.items():
                llvm.set_option("jaxsqp", f"-{name}={default}")


@compiling.stage("making machine code with LLVM")
def object_code(
    text: str,
    target: Target,
    *,
    in_process: bool = True,
    rows_in_lanes: bool = False,
    is_hasty: bool = False,
    procedures: Sequence[str] = (),
) -> bytes:
    """The text has had all the optimisation that pays, so only LLVM's code generator runs. Haste is level 0.

    The texts of `procedures` have had none. They are optimised and joined to it. Those that it calls become private.
    """
    with _guarded("could not compile the code"), _machine(target, in_process, is_hasty) as machine:
        llvm = _llvm()
        head = f'target datalayout = "{machine.target_data}"\ntarget triple = "{machine.triple}"\n'
        # A context of its own takes the module's types and constants with it when it goes.
        with llvm.create_context() as context, llvm.parse_assembly(head + text, context) as module:
            declared = [each.name for each in module.functions if each.is_declaration] if procedures else []
            for source in procedures:
                module.link_in(_optimised(llvm.parse_assembly(head + source, context), machine))
            for function in map(module.get_function, declared):
                if not function.is_declaration:
                    function.linkage = "internal"
            module.verify()
            # An export or a procedure is compiled once and runs many times, so it gets every pass.
            is_quick = in_process and not procedures and skips_passes(target)
            with _fewer_passes(llvm, rows_in_lanes) if is_quick else contextlib.nullcontext():
                return machine.emit_object(module)


def _optimised(module: Any, machine: Any) -> Any:
    """A procedure unrolls its own loops, and fills its own vectors."""
    module.verify()
    options = _llvm().create_pipeline_tuning_options(speed_level=1)
    options.loop_unrolling = options.loop_vectorization = options.slp_vectorization = False
    with _llvm().create_pass_builder(machine, options) as builder:
        builder.getModulePassManager().run(module, builder)
    return module


@functools.cache
def _linker() -> Any:
    """JITLink keeps an object's sections together, which the small code model needs."""
    return _llvm().create_lljit_compiler(_machine(host(), True), use_jit_link=os.name != "nt", suppress_errors=True)


# The names that loaded code may use besides those of C's library, with their addresses in this process.
SYMBOLS: dict[str, int] = {}


class Loaded:
    """Machine code in this process, until `close`. `addresses` has those of the named symbols.

    It may use the `imports` as well as the `SYMBOLS`.
    """

    _numbers = itertools.count()

    def __init__(self, code: bytes, *names: str, imports: Mapping[str, int] | None = None) -> None:
        with _guarded("could not load the code"):
            builder = _llvm().JITLibraryBuilder().add_object_img(code).add_current_process()
            for name, address in {**SYMBOLS, **(imports or {})}.items():
                builder.import_symbol(name, address)
            for name in names:
                builder.export_symbol(name)
            self._library = builder.link(_linker(), f"jaxsqp-{next(self._numbers)}")
            self.addresses: dict[str, int] = {name: self._library[name] for name in names}

    def close(self) -> None:
        with contextlib.suppress(BackendFailure), _guarded("could not unload the code"):  # That only costs memory.
            self._library.close()
