"""`export`: a function that holds a solve, as an object file and a C header."""

import inspect
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsqp.api import c_header
from jaxsqp.compiler import Unsupported, machine, standalone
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


def export(
    fn: Callable[..., Any], *examples: Any, path: str | os.PathLike[str] = "controller", target: str | None = None
) -> tuple[Path, Path]:
    """Compile `fn` to an object file and a C header. The code needs only libm, and allocates nothing.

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

    Returns:
        The paths of the object file and of the header.

    Raises:
        ValueError: if `fn` holds an operation that native code does not take, or calls Python; or if LLVM fails.
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function, called as fn(*examples), not {type(fn).__name__}.")
    stem, cpu = _stem(path), _target(target)
    names = _argument_names(fn, len(examples))
    examples = tuple(_example(name, example) for name, example in zip(names, examples, strict=True))
    jaxpr, results = jax.make_jaxpr(fn, return_shape=True)(*examples)
    if any(map(is_traced, jaxpr.consts)):
        raise TypeError("fn closes over a traced value. Call export outside jit, vmap and grad.")
    for aval in jaxpr.out_avals:
        if not is_supported(aval):
            raise TypeError(f"fn returns an array of {aval.dtype}, which C lacks. Return real numbers or booleans.")
    inputs, outputs = c_header.struct_of(examples, names), c_header.struct_of(results)
    if not (inputs.size and outputs.size):
        raise ValueError("fn must take and return at least one number. Call export(fn, *examples) with its arguments.")

    example = inputs.pack(jax.tree.leaves(examples))
    interface = standalone.Interface(stem.name, inputs.offsets(), outputs.offsets(), example)
    try:
        with solver_settings(), jax.disable_jit(False):
            code, workspace, reads_clock = standalone.object_file(jaxpr, interface, cpu)
    except BackendFailure as failure:
        raise _without_llvm(failure) from failure
    except Unsupported as obstacle:
        raise ValueError(
            f"fn cannot be exported to C because of {obstacle}. Write the model without it, and leave out "
            "verbose=True and throw=True; or save fn with jax.export, which needs JAX to run."
        ) from None
    about = inspect.getdoc(fn) if inspect.isroutine(fn) else None
    kind = f"{cpu.triple}, on the CPU {cpu.cpu}" if cpu.cpu else cpu.triple
    files = stem.with_suffix(".o"), stem.with_suffix(".h")
    files[0].write_bytes(code)
    header = c_header.header(stem.name, about or "", kind, inputs, outputs, workspace, reads_clock)
    files[1].write_text(header, encoding="utf-8")
    return files


def _without_llvm(failure: BackendFailure, other_fix: str = "") -> ValueError:
    return ValueError(
        f"fn cannot be exported to C because of {failure}. Check that llvmlite is installed and up to date{other_fix}; "
        "or save fn with jax.export, which needs JAX to run."
    )


def _stem(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f'path must be text or a Path, such as "build/controller", not {path!r}.')
    stem = Path(path)
    if not re.fullmatch(r"[A-Za-z]\w*", stem.name, re.ASCII):
        raise ValueError(
            f"path must end in the C function's name, of letters, digits and underscores, not in {stem.name!r}. "
            'Leave out any suffix, as in path="build/controller".'
        )
    if stem.name in c_header.RESERVED or _LIBRARY.fullmatch(stem.name):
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
