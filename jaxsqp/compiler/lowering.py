"""A compiled program as one operation of XLA's."""

import itertools
import struct
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core
from jax.interpreters import mlir

from jaxsqp import compiling
from jaxsqp.compiler import runtime
from jaxsqp.compiler.cache import Code
from jaxsqp.compiler.constants import aligned
from jaxsqp.jaxpr import internals

# So many additions, which nothing reads, are more than XLA takes for little work.
DECOY_WORK = 2048
# MLIR and XLA keep three copies of a constant between them. So from this many bytes, they get only its address.
LARGE_CONSTANTS = 2**24


class Kernel:
    """A program whose code is loaded. Call it on traced arrays."""

    def __init__(
        self, code: Code, callbacks: Sequence[Callable[[int], None]], results: Sequence[Any], effects: Any
    ) -> None:
        self.package = runtime.Package(code.name, code.bundle, callbacks)
        if not compiling.may_wait():
            self.package.link_all()
        self.inputs, self.constants, self.scratch = code.inputs, code.constants, code.scratch
        self.results, self.effects = tuple(results), effects
        # The executable of a plain call is never saved, so it need not hold all that it reads.
        if compiling.may_wait() and len(code.constants) >= LARGE_CONSTANTS:
            self.package.constants = aligned(code.constants)
            self.constants = struct.pack("P", self.package.constants.ctypes.data)

    def __call__(self, *args: Any, brief: bool = True) -> Sequence[jax.Array]:
        """Unless the call is `brief`, it runs on one of XLA's threads, so that Ctrl-C reaches the caller."""
        operands = [args[k] for k in self.inputs]
        for array in itertools.islice((each for each in operands if each.size and not brief), 1):
            # XLA counts no work for a foreign call, and runs what seems to be little on the calling thread.
            operands = [*operands, lax.iota(np.float32, DECOY_WORK) + array.ravel()[0].astype(np.float32)]
        return kernel_p.bind(*operands, kernel=self)


def _lower(context: Any, *args: Any, kernel: Kernel) -> Sequence[Any]:
    package = kernel.package
    internals.keep_alive(context, package, is_callback=bool(package.callbacks) or package.constants is not None)
    data = [np.frombuffer(each, np.uint8) for each in (package.tobytes(), kernel.constants)]
    # Ordered effects are threaded through as tokens, which follow the arrays and which the code ignores.
    tokens = internals.tokens_of(context)
    token_types = [jax.make_jaxpr(lax.create_token)().out_avals[0] for _ in tokens]
    inner = internals.with_types(
        context,
        inputs=[*map(jax.typeof, data), *context.avals_in, *token_types],
        outputs=[jax.core.ShapedArray((kernel.scratch,), np.uint8), *context.avals_out, *token_types],
    )
    rule = jax.ffi.ffi_lowering(runtime.TARGET, has_side_effect=bool(kernel.effects))
    _, *outputs = rule(inner, *map(mlir.ir_constant, data), *args, *tokens.values())
    count = len(kernel.results)
    internals.set_tokens(context, dict(zip(tokens, outputs[count:], strict=True)))
    return outputs[:count]


kernel_p = core.Primitive("jaxsqp_kernel")
kernel_p.multiple_results = True
kernel_p.def_effectful_abstract_eval(lambda *_, kernel: (kernel.results, kernel.effects))
mlir.register_lowering(kernel_p, _lower, cacheable=False)
