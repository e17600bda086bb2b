"""Rows in lockstep: one loop in which every lane keeps its own place in the program.

Under `vmap` each nested loop runs as long as its slowest row. Here the program is cut into blocks,
and a pass of the one loop runs them in program order, each for the lanes that have reached it. A row
that needs another iteration of a loop takes it in the next pass, while the others go on. A lane whose row
has finished stores the outputs and takes the next waiting row.

A lane that is not at a block computes a copy of one that is, and discards it. So every operation
sees only values that some row really has: the user's functions stay within that row's bounds.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsqp.arrays import argmax, gather, pick
from jaxsqp.execution.lockstep.blocks import BasicBlock, Variable, cut
from jaxsqp.jaxpr.axes import Axis
from jaxsqp.jaxpr.walk import evaluate
from jaxsqp.jaxpr.work import equation_work


class Tally(NamedTuple):
    """Lane-steps, each weighted by the work of its block, by what the lane was doing."""

    working: Array
    waiting: Array
    finished: Array


class LaneState(NamedTuple):
    """Each lane's next block, its row, and the variables that outlive a block, by their numbers."""

    place: Array
    row: Array
    stored: dict[int, Array]
    tally: Tally


def run(body: Any, args: Sequence[Array], axes: Sequence[Axis], lanes: int | None) -> tuple[list[Array], Tally]:
    """The outputs of `body` for every row, from at most `lanes` lanes; None gives each row its own."""
    sizes = tuple(axis.size for axis in axes)
    count = math.prod(sizes)
    machine = _Machine(body, args, axes, min(count, lanes or count))
    results = [machine.numbers[variable] for variable in machine.blocks[-1].moves]

    def one_pass(carry: tuple[LaneState, list[Array], Array]) -> tuple[LaneState, list[Array], Array]:
        state, outputs, next_row = carry
        for block in machine.blocks:
            state = machine.visit(block, state)
        ended = state.place == machine.ended
        target = jnp.where(ended, state.row, count)
        outputs = [out.at[target].set(state.stored[i], mode="drop") for out, i in zip(outputs, results, strict=True)]
        offered = next_row + jnp.cumsum(ended, dtype=jnp.int32) - 1
        loads = ended & (offered < count)
        place = jnp.where(loads, 0, jnp.where(ended, machine.idle, state.place))
        return state._replace(place=place, row=jnp.where(loads, offered, state.row)), outputs, offered[-1] + 1

    start = machine.start(), [jnp.zeros((count, *out.shape), out.dtype) for out in body.out_avals]
    state, outputs, _ = lax.while_loop(
        lambda carry: jnp.any(carry[0].place != machine.idle), one_pass, (*start, jnp.int32(machine.lanes))
    )
    return [output.reshape(sizes + output.shape[1:]) for output in outputs], state.tally


def worth_repeating(inside: Array, busy: Array, share: float) -> Array:
    """Whether to run an innermost loop's body again at once, when it is this `share` of a pass's work.

    Going on would cost each lane `inside` it the rest of a pass for a single iteration, and repeating costs
    each other `busy` lane one iteration. So a factorisation, which most rows need, runs to its end in one
    pass, but no pass is held up for the few rows that need many pivots or trials.
    """
    return (inside > 0) & (inside >= share * busy.astype(jnp.float32))


class _Machine:
    def __init__(self, body: Any, args: Sequence[Array], axes: Sequence[Axis], lanes: int) -> None:
        self.lanes, values = lanes, list[Any](args)
        self.inputs: dict[Variable, Callable[[Array], Array]] = {}
        for index, aval in enumerate(body.in_avals):
            mapped = [axis.mapped[index] for axis in axes]
            if any(mapped):
                values[index] = Variable(aval)
                self.inputs[values[index]] = functools.partial(_rows_of, args[index], axes, mapped)
        self.blocks = cut(body, values)
        self.ended, self.idle = len(self.blocks), len(self.blocks) + 1
        kept = [variable for block in self.blocks for variable in block.reads if variable not in self.inputs]
        self.numbers = {variable: i for i, variable in enumerate(dict.fromkeys([*kept, *self.blocks[-1].moves]))}
        self.works = {block: self._work(block) for block in self.blocks}

    def _writes(self, block: BasicBlock) -> list[Variable]:
        made = [*(output for step in block.steps for output in step.outputs), *block.moves]
        return [variable for variable in made if variable in self.numbers]

    def _work(self, block: BasicBlock) -> int:
        copied = sum(variable.aval.size for variable in (*block.reads, *self._writes(block)))
        return 1 + copied + sum(equation_work(step.equation) for step in block.steps)

    def start(self) -> LaneState:
        stored = {i: jnp.zeros((self.lanes, *v.aval.shape), v.aval.dtype) for v, i in self.numbers.items()}
        tally = Tally(*jnp.zeros(3, jnp.float32))
        return LaneState(jnp.zeros(self.lanes, jnp.int32), lax.iota(jnp.int32, self.lanes), stored, tally)

    def visit(self, block: BasicBlock, state: LaneState) -> LaneState:
        """Run the block, unless no lane is at it. JAX leaves what it does not change out of the carry."""
        number, advance = self.blocks.index(block), functools.partial(self._advance, block)
        needed = jnp.any(state.place == number)
        if block not in block.targets:
            return lax.cond(needed, advance, lambda same: same, state)

        def repeat(carry: tuple[LaneState, Array]) -> tuple[LaneState, Array]:
            new, share = advance(carry[0]), self.works[block] / sum(self.works.values())
            return new, worth_repeating(jnp.sum(new.place == number), jnp.sum(new.place != self.idle), share)

        return lax.while_loop(lambda carry: carry[1], repeat, (state, needed))[0]

    def _advance(self, block: BasicBlock, state: LaneState) -> LaneState:
        here, reads, writes = state.place == self.blocks.index(block), block.reads, self._writes(block)
        leader = argmax(here)

        def real(values: Array) -> Array:
            return _select(here, values, pick(values, leader))

        def one_lane(values: list[Array]) -> tuple[list[Array], Array]:
            return self._evaluate(block, dict(zip(reads, values, strict=True)), writes)

        rows = real(state.row)
        values = [self.inputs[v](rows) if v in self.inputs else real(state.stored[self.numbers[v]]) for v in reads]
        if block.calls_out:
            written, place = _only_where(here, one_lane, values)
        else:
            written, place = jax.vmap(one_lane, axis_size=self.lanes)(values)
        stored = dict(state.stored)
        for variable, new in zip(writes, written, strict=True):
            stored[self.numbers[variable]] = _select(here, new, stored[self.numbers[variable]])
        idle = state.place == self.idle
        steps = (self.works[block] * jnp.sum(each, dtype=jnp.float32) for each in (here, ~here & ~idle, idle))
        tally = Tally(*map(jnp.add, state.tally, steps))
        return LaneState(jnp.where(here, place, state.place), state.row, stored, tally)

    def _evaluate(
        self, block: BasicBlock, known: dict[Variable, Any], writes: list[Variable]
    ) -> tuple[list[Array], Array]:
        """The values that one row leaves behind, and its next place."""

        def read(value: Any) -> Any:
            return known[value] if isinstance(value, Variable) else value

        for equation, inputs, outputs in block.steps:
            known.update(zip(outputs, evaluate(equation, list(map(read, inputs))), strict=True))
        places = [jnp.int32(self.blocks.index(target)) for target in block.targets] or [jnp.int32(self.ended)]
        place = lax.select_n(jnp.asarray(read(block.selector), jnp.int32), *places)
        return [jnp.asarray(read(block.moves.get(v, v)), v.aval.dtype) for v in writes], place


def _rows_of(array: Array, axes: Sequence[Axis], mapped: Sequence[bool], rows: Array) -> Array:
    """These rows of an input. Rows are numbered over all the axes, of which it has only the `mapped` ones."""
    index, length, stride = jnp.zeros_like(rows), 1, 1
    for axis, has in reversed(list(zip(axes, mapped, strict=True))):
        if has:
            index += lax.rem(lax.div(rows, jnp.int32(stride)), jnp.int32(axis.size)) * length
            length *= axis.size
        stride *= axis.size
    return gather(array.reshape(length, *array.shape[sum(mapped) :]), index)


def _select(mask: Array, chosen: Array, other: Array) -> Array:
    return lax.select(lax.broadcast_in_dim(mask, chosen.shape, (0,)), chosen, jnp.broadcast_to(other, chosen.shape))


def _only_where(mask: Array, function: Callable[[list[Array]], Any], values: list[Array]) -> Any:
    """`function` for one chosen lane after another, and zeros for the rest."""

    def blank(row: list[Array]) -> Any:
        return jax.tree.map(lambda out: jnp.zeros(out.shape, out.dtype), jax.eval_shape(function, row))

    return lax.map(lambda lane: lax.cond(lane[0], function, blank, lane[1]), (mask, values))
