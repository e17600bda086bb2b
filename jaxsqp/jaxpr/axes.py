"""The axes of a batch, as every layout sees them."""

from typing import NamedTuple


class Axis(NamedTuple):
    """One enclosing `vmap`: its size, and which inputs have it as their leading axis."""

    size: int
    mapped: tuple[bool, ...]
