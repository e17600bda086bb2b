"""LLVM's text that checks an access to memory before it is made. A fault ends the call with an error that names it.

The checks are of the addresses themselves, so they cover the arithmetic of `lanes.py` as well as that of the rules.
"""

from jaxsqp.compiler.instructions import Text, literal, type_of
from jaxsqp.compiler.ir import BOOL, INDEX, Buffer, Function
from jaxsqp.compiler.loops import ALIGNMENT


class Checks:
    """In each method, `base` is the buffer's address, and `mask` has the lanes that matter, or is None for all."""

    def __init__(self, text: Text, function: Function) -> None:
        self.text, self.function = text, function

    def adjacent(self, action: str, buffer: Buffer, base: str, address: str, lanes: int, mask: str | None) -> None:
        """Entries that lie side by side from `address` on. The lanes in the mask are the first ones."""
        text, size, whole = self.text, self.function.bytes_of(buffer), lanes * buffer.dtype.itemsize
        start = text.let(f"sub i64 {self._number(address, 1)}, {self._number(base, 1)}")
        length = (
            str(whole) if mask is None else text.let(f"mul i64 {self._count(mask, lanes)}, {buffer.dtype.itemsize}")
        )
        outside = self._ends_outside(start, length, size)
        if mask is not None:  # In a last trip, a whole vector may be spare.
            outside = text.let(f"and i1 {outside}, {text.any(mask, lanes)}")
        if action == "load" and mask is not None:  # It reads the other lanes too, which only some buffers allow.
            slack = ALIGNMENT if buffer.kind in ("scratch", "constant", "argument") else 0
            outside = text.let(f"or i1 {outside}, {self._ends_outside(start, str(whole), size + slack)}")
        self._fail_if(outside, action, buffer)

    def scattered(self, action: str, buffer: Buffer, base: str, addresses: str, lanes: int, mask: str | None) -> None:
        """An entry at each of a vector of addresses."""
        text, kind = self.text, type_of(INDEX, lanes)
        bases = text.splat(self._number(base, 1), INDEX, lanes)
        starts = text.let(f"sub {kind} {self._number(addresses, lanes)}, {bases}")
        # Without a sign, a start before the buffer is a very large one.
        outside = text.let(f"icmp uge {kind} {starts}, {literal(self.function.bytes_of(buffer), INDEX, lanes)}")
        if mask is not None:
            outside = text.compute("and", BOOL, lanes, [outside, mask])
        self._fail_if(text.any(outside, lanes), action, buffer)

    def _number(self, address: str, lanes: int) -> str:
        pointer = "ptr" if lanes == 1 else f"<{lanes} x ptr>"
        return self.text.let(f"ptrtoint {pointer} {address} to {type_of(INDEX, lanes)}")

    def _count(self, mask: str, lanes: int) -> str:
        """How many lanes the mask has."""
        text, bits = self.text, f"i{lanes}"
        count = text.intrinsic(f"ctpop.{bits}", bits, (bits, text.let(f"bitcast <{lanes} x i1> {mask} to {bits}")))
        return count if lanes == 64 else text.let(f"{'zext' if lanes < 64 else 'trunc'} {bits} {count} to i64")

    def _ends_outside(self, start: str, length: str, size: int) -> str:
        """Whether [start, start + length) is not within [0, size)."""
        text = self.text
        starts_outside = text.let(f"icmp ugt i64 {start}, {size}")
        ends_outside = text.let(f"icmp ugt i64 {text.let(f'add i64 {start}, {length}')}, {size}")
        return text.let(f"or i1 {starts_outside}, {ends_outside}")

    def _fail_if(self, condition: str, action: str, buffer: Buffer) -> None:
        words = f"Native code tried a {action} outside its {buffer.kind} buffer {buffer.dtype}[{buffer.size}]."
        name = f'@"{words}"'
        self.text.extras[name] = f'{name} = private constant [{len(words) + 1} x i8] c"{words}\\00"'
        self.text.fail_if(condition, name)
