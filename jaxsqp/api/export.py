"""`export`: a function that holds a solve, as an object file or as C source, with a C header."""

import inspect
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsqp.api.c_header import Header, struct_of
from jaxsqp.compiler import Unsupported, machine, standalone
from jaxsqp.compiler.c import helpers, syntax
from jaxsqp.compiler.c.source import Interface, source_file
from jaxsqp.compiler.ir import BackendFailure
from jaxsqp.compiler.translate import is_supported
from jaxsqp.execution.layout import solver_settings
from jaxsqp.frontend.trees import ARRAYS, NUMBERS, lists_as_arrays
from jaxsqp.jaxpr.types import is_traced

# The function would replace one of these for the whole C program, its own code included.
_LIBRARY = re.compile(
    r"main|(a?(sin|cos|tan)h?|atan2|cbrt|ceil|copysign|erfc?|exp2?|fabs|floor|fma|fmod|lgamma|log2?|nextafter|pow|rint"
    r"|round|sqrt|trunc)f?"
)
# The rest of what <math.h> and <stddef.h> declare, and what a compiler may call by itself.
_IN_SOURCE = re.compile(
    r"(a?(sin|cos|tan)h?|atan2|cbrt|ceil|copysign|drem|erfc?|exp(2|10|m1)?|fabs|fdim|finite|floor|fma|fmax|fmin|fmod"
    r"|frexp|[lt]?gamma|hypot|i?logb|[jy][01n]|ldexp|l{0,2}(rint|round)|log(2|10|1p)?|modf|nan|nearbyint|nextafter"
    r"|nexttoward|pow|remainder|remquo|scalb(l?n)?|significand|sincos|sqrt|trunc)[fl]?|mem(cmp|cpy|move|set)|offsetof"
    r"|is(finite|inf|nan|normal|unordered|(greater|less)(equal)?|lessgreater)|fpclassify|signbit|signgam|\w+_t"
)


def export(
    fn: Callable[..., Any],
    *examples: Any,
    path: str | os.PathLike[str] = "controller",
    target: str | None = None,
    source: bool = False,
) -> tuple[Path, Path]:
    """Compile `fn` to an object file or to C source, with a header. The code needs only libm, and allocates nothing.

    The header declares `void controller(const controller_inputs *in, controller_outputs *out, void *workspace)`.
    The two structures mirror the arguments of `fn` and what it returns, with the names that they have in Python.
    If a solve has a `max_time`, the C program must define `double controller_clock(void)`, the time in seconds.

    Args:
        fn: a JAX function, such as one that calls `minimize` or `Controller.step`. What it closes over is built in.
        *examples: its arguments, each a pytree of arrays. They fix the shapes and dtypes, and the C program finds their
            values in `controller_example`.
        path: where to write, without a suffix. Its last part is the name of the C function.
        target: an LLVM triple for x86-64 or 64-bit ARM, such as `"aarch64-linux-gnu"`. The code then runs on any CPU of
            that kind. By default it uses all the instructions of this machine, and may not run on an older one.
        source: whether to write C99 in place of the object file. Any compiler can build that for any processor, so
            `target` must then be None.

    Returns:
        The paths of the object file or the C file, and of the header.

    Raises:
        ValueError: if `fn` holds an operation that native code does not take, or calls Python; or if LLVM fails.
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function, called as fn(*examples), not {type(fn).__name__}.")
    if not isinstance(source, bool | np.bool_):
        raise TypeError(f"source must be True for C source or False for an object file, not {source!r}.")
    if source and target is not None:
        raise ValueError(
            f"target={target!r} cannot be used with source=True, which writes the same C for every processor. "
            "Leave out target, and build the C with that processor's compiler."
        )
    stem, cpu = _stem(path, source), None if source else _target(target)
    names = _argument_names(fn, len(examples))
    examples = tuple(_example(name, example) for name, example in zip(names, examples, strict=True))
    jaxpr, results = jax.make_jaxpr(fn, return_shape=True)(*examples)
    if any(map(is_traced, jaxpr.consts)):
        raise TypeError("fn closes over a traced value. Call export outside jit, vmap and grad.")
    for aval in jaxpr.out_avals:
        if not is_supported(aval):
            raise TypeError(f"fn returns an array of {aval.dtype}, which C lacks. Return real numbers or booleans.")
    inputs, outputs = struct_of(examples, names), struct_of(results)
    if not (inputs.size and outputs.size):
        raise ValueError("fn must take and return at least one number. Call export(fn, *examples) with its arguments.")

    header = Header(stem.name, (inspect.getdoc(fn) if inspect.isroutine(fn) else None) or "", inputs, outputs)
    leaves = jax.tree.leaves(examples)
    try:
        with solver_settings(), jax.disable_jit(False):
            code, text = _source(jaxpr, header, leaves) if cpu is None else _object_file(jaxpr, header, leaves, cpu)
    except BackendFailure as failure:
        raise _without_llvm(failure) from failure
    except Unsupported as obstacle:
        raise ValueError(
            f"fn cannot be exported to C because of {obstacle}. Write the model without it, and leave out "
            "verbose=True and throw=True; or save fn with jax.export, which needs JAX to run."
        ) from None
    files = stem.with_suffix(".c" if source else ".o"), stem.with_suffix(".h")
    files[0].write_bytes(code)
    files[1].write_text(text, encoding="utf-8")
    return files


def _object_file(jaxpr: Any, header: Header, example: list[np.ndarray], cpu: machine.Target) -> tuple[bytes, str]:
    """The contents of the object file, and of its header."""
    inputs, outputs = header.inputs, header.outputs
    interface = standalone.Interface(header.name, inputs.offsets(), outputs.offsets(), inputs.pack(example))
    code, workspace, reads_clock = standalone.object_file(jaxpr, interface, cpu)
    kind = f"{cpu.triple}, on the CPU {cpu.cpu}" if cpu.cpu else cpu.triple
    return code, header.of_object_file(kind, workspace, reads_clock)


def _source(jaxpr: Any, header: Header, example: list[np.ndarray]) -> tuple[bytes, str]:
    """The contents of the C file, and of its header."""
    inputs, outputs = header.inputs, header.outputs
    initialiser = inputs.initialiser(iter(example))
    found = source_file(jaxpr, Interface(header.name, inputs.paths(), outputs.paths(), initialiser, header.names))
    return found.text.encode(), header.of_source(found)


def _without_llvm(failure: BackendFailure, other_fix: str = "") -> ValueError:
    return ValueError(
        f"fn cannot be exported to C because of {failure}. Check that llvmlite is installed and up to date{other_fix}; "
        "or pass source=True, which needs no LLVM; or save fn with jax.export, which needs JAX to run."
    )


def _stem(path: Any, source: bool) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f'path must be text or a Path, such as "build/controller", not {path!r}.')
    stem = Path(path)
    if not re.fullmatch(r"[A-Za-z]\w*", stem.name, re.ASCII):
        raise ValueError(
            f"path must end in the C function's name, of letters, digits and underscores, not in {stem.name!r}. "
            'Leave out any suffix, as in path="build/controller".'
        )
    patterns = (_LIBRARY, _IN_SOURCE, helpers.NAME) if source else (_LIBRARY,)
    if stem.name in syntax.RESERVED or any(pattern.fullmatch(stem.name) for pattern in patterns):
        raise ValueError(f"path ends in {stem.name!r}, which already has a meaning in C. Choose another name.")
    if not stem.parent.is_dir():
        raise FileNotFoundError(f"path is in the folder {str(stem.parent)!r}, which does not exist. Create it first.")
    return stem


def _target(triple: Any) -> machine.Target:
    try:
        found = machine.host() if triple is None else isinstance(triple, str) and machine.target_of(triple)
    except BackendFailure as failure:
        # Where the system forbids executable memory, LLVM can still write for a named target.
        raise _without_llvm(failure, ', or give a target like "x86_64-linux-gnu"' * (triple is None)) from failure
    except Unsupported as obstacle:
        raise ValueError(f'target=None cannot be used with {obstacle}. Give one like "aarch64-linux-gnu".') from None
    if not found:
        raise ValueError(
            "target must be None for this machine, or an LLVM triple for x86-64 or 64-bit ARM, such as "
            f'"x86_64-linux-gnu", "aarch64-linux-gnu" or "arm64-apple-macos", not {triple!r}.'
        )
    return found


def _argument_names(fn: Callable[..., Any], count: int) -> list[str]:
    try:
        parameters = inspect.signature(fn).parameters.values()
    except (TypeError, ValueError):
        return [f"arg{k}" for k in range(count)]
    names = [each.name for each in parameters if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)]
    return [names[k] if k < len(names) else f"arg{k}" for k in range(count)]


def _example(name: str, example: Any) -> Any:
    """The example as NumPy arrays, in the dtypes that JAX gives them."""

    def as_array(path: Any, leaf: Any) -> np.ndarray:
        where = f"The example for {name}{jax.tree_util.keystr(path)}"
        if is_traced(leaf):
            raise TypeError(f"{where} is traced. Call export outside jit, vmap and grad.")
        if isinstance(leaf, jax.ShapeDtypeStruct):
            leaf = np.zeros(leaf.shape, leaf.dtype)
        is_array = isinstance(leaf, NUMBERS + ARRAYS) and getattr(getattr(leaf, "dtype", None), "kind", "f") in "biuf"
        if not (is_array and is_supported(jax.typeof(leaf))):
            found = f"an array of {leaf.dtype}" if hasattr(leaf, "dtype") else repr(leaf)
            raise TypeError(
                f"{where} must hold float32, float64, integers or booleans, not {found}. "
                "Let fn close over anything else."
            )
        return np.asarray(leaf, jax.typeof(leaf).dtype)

    return jax.tree.map_with_path(as_array, lists_as_arrays(example))
