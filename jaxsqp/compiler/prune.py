"""Removing what no output needs, and fusing each product that has one use with its sum."""

import collections
from typing import Any

from jaxsqp.compiler.ir import Buffer, Call, Callback, Function, If, Loop, Region, Run, Statement, Store, Value, While


def prune(function: Function) -> None:
    live, uses = _mark(function.body)
    _sweep(function.body, live, uses)


def _mark(body: Region) -> tuple[set[Any], collections.Counter[Value]]:
    """Every value, buffer and statement that is needed, and how many others read each value."""
    writers: dict[Buffer, list[Statement]] = collections.defaultdict(list)
    waiting: list[Any] = []
    for item in body.walk():
        for buffer in getattr(item, "writes", ()):
            (waiting if buffer.kind == "output" else writers[buffer]).append(item)
        if type(item) is Store and item.writes[0].is_kept:  # A later call may read it.
            waiting.append(item)
        if isinstance(item, Call | Callback) and item.has_effect:
            waiting.append(item)
    live: set[Any] = set()
    reads: list[Value] = []
    while waiting:
        item = waiting.pop()
        if item in live:
            continue
        live.add(item)
        if type(item) is Value:
            reads += item.args
            waiting += item.args
            if item.op in ("load", "phi"):  # Its buffer, or its loop or branch.
                waiting.append(item.detail)
        elif type(item) is Buffer:
            waiting += writers[item]
        else:
            reads += item.operands
            waiting += (*item.operands, *item.reads)
            if item.parent.owner is not None:
                waiting.append(item.parent.owner)
    return live, collections.Counter(reads)


def _sweep(block: Region, live: set[Any], uses: collections.Counter[Value]) -> None:
    kept = []
    for item in block.items:
        if type(item) is Run:
            item.values = _fused([value for value in item.values if value in live], uses)
            if not item.values:
                continue
        elif item not in live:
            continue
        elif isinstance(item, Loop | While):
            item.carries = [carry for carry in item.carries if carry.current in live]
            for carry in item.carries:
                carry.is_read_after = carry.result in live
        elif isinstance(item, If):
            item.phis = [phi for phi in item.phis if phi in live]
        for inner in getattr(item, "blocks", ()):
            _sweep(inner, live, uses)
        kept.append(item)
    block.items = kept


def _fused(values: list[Value], uses: collections.Counter[Value]) -> list[Value]:
    """LLVM could do this itself, but its choices, and so the rounding, would then vary with the number of lanes."""
    absorbed = set()
    for value in values:
        if value.op in ("add", "sub") and value.dtype.kind == "f":
            for side in (1, 0):
                product = value.args[side]
                if product.op == "mul" and uses[product] == 1 and product.run is value.run:
                    # The detail is which argument to negate, if any.
                    value.detail = None if value.op == "add" else 0 if side else 2
                    value.op, value.args = "fma", (*product.args, value.args[1 - side])
                    absorbed.add(product)
                    break
    return [value for value in values if value not in absorbed]
