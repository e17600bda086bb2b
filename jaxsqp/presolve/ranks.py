"""The largest entry and the sum of the k largest, as spelled with `sort`, `argsort`, `top_k` or `partition`."""

from typing import NamedTuple

import numpy as np

from jaxsqp.jaxpr import primitives
from jaxsqp.jaxpr.folding import moved
from jaxsqp.presolve.forms import Maximum, SumOfLargest
from jaxsqp.presolve.intervals import Intervals, places_read
from jaxsqp.presolve.program import Node, Step
from jaxsqp.presolve.sites import Columns, Site, lines

# In place of a sign: the entries are not values of the base, but their indices.
INDICES = 0


class _Ranked(NamedTuple):
    """Each entry is `sign` times the entry of some rank in some line of the base. Rank 0 is the largest.

    Attributes:
        codes: for each entry, its line's number times the length of a line, plus its rank.
    """

    base: Node
    axis: int
    sign: int
    codes: np.ndarray


class Ranks:
    """Follows the results of sorting through the steps that only move them. It must see the steps in order."""

    def __init__(self, intervals: Intervals) -> None:
        self._intervals = intervals
        self._ranked: dict[Node, _Ranked] = {}
        self._sites_and_copies: set[Node] = set()

    def site_of(self, step: Step) -> Site | None:
        """That of the step's result; or if it is a sum, that of its terms."""
        if step.name == "reduce_sum" and step.program.users[terms := step.operands[0]] == [step]:
            return self._site(terms, lines(terms.places, step.params["axes"])) if terms in self._ranked else None
        self._ranked.update(zip(step.results, self._after(step), strict=False))
        if step.result not in self._ranked:
            return None
        # A copy of a site must not be one too: its effects would go to the base, and miss the entries that it reads.
        is_copy = not self._sites_and_copies.isdisjoint(step.operands)
        site = None if is_copy else self._site(step.result, step.result.places.reshape(-1, 1))
        if is_copy or site is not None:
            self._sites_and_copies.update(step.results)
        return site

    def _after(self, step: Step) -> list[_Ranked]:
        name, operands = step.name, step.operands
        if name in ("sort", "top_k"):
            return _sorted(step)
        if name == "gather" and operands[1] in self._ranked:
            return _gathered(step, self._ranked[operands[1]])
        if name == "select_n" and operands[1] in self._ranked and _wraps_negative_indices(step):
            return [self._ranked[operands[1]]]
        if (first := self._ranked.get(operands[0])) is None:
            return []
        if name == "neg" and first.sign != INDICES:
            return [first._replace(sign=-first.sign)]
        if name == "convert_element_type" and first.sign == INDICES and step.result.aval.dtype in (np.int32, np.int64):
            return [first]
        if name in ("gather", "dynamic_slice"):
            places = places_read(step, self._intervals)
            return [] if places is None or (places < 0).any() else [first._replace(codes=first.codes.ravel()[places])]
        parts = [self._ranked[operand] for operand in operands if operand in self._ranked]
        are_alike = len(parts) == len(operands) and all(_source(each) == _source(first) for each in parts)
        if name not in primitives.MOVES or not are_alike:
            return []
        return [first._replace(codes=codes) for codes in moved(step.equation, [each.codes for each in parts])]

    def _site(self, node: Node, groups: np.ndarray) -> Site | None:
        """If each group of the node's places holds the k largest, or each the k smallest, of some lines."""
        base, axis, sign, codes = self._ranked[node]
        if sign == INDICES or not (node.is_real and groups.size and node.step and node is node.step.result):
            return None
        length = base.shape[axis]
        groups = np.take_along_axis(groups, np.argsort(codes.ravel()[groups], axis=1), axis=1)
        numbers, ranks = np.divmod(codes.ravel()[groups], length)
        count = int(np.sum(numbers[0] == numbers[0, 0]))
        if count >= length or groups.shape[1] % count:
            return None
        places, numbers, ranks = (each.reshape(-1, count) for each in (groups, numbers, ranks))
        for side, first_rank, extreme in (1, 0, "largest"), (-1, length - count, "smallest"):
            if (ranks == first_rank + np.arange(count)).all() and (numbers == numbers[:, :1]).all():
                columns = Columns(base, lines(base.places, [axis])[numbers[:, 0]], side)
                form = Maximum(length) if count == 1 else SumOfLargest(length, count)
                word = f"{extreme} entry" if count == 1 else f"sum of the {count} {extreme}"
                return Site(word, form, node, places, (columns,), side * sign)
        return None


def _source(ranked: _Ranked) -> tuple[Node, int, int]:
    return ranked.base, ranked.axis, ranked.sign


def _sorted(step: Step) -> list[_Ranked]:
    """The values, and for a vector their indices too."""
    (base, *others), shape = step.operands, step.result.shape
    axis = step.params["dimension"] if step.name == "sort" else step.params.get("axis", -1) % len(shape)
    length, is_descending, sign = base.shape[axis], step.name == "top_k", 1
    if base.made_by == "neg":
        base, is_descending, sign = base.operands[0], not is_descending, -1
    places = lines(step.result.places, [axis])
    ranks = np.arange(shape[axis]) if is_descending else length - 1 - np.arange(shape[axis])
    codes = np.empty(places.size, np.int64)
    codes[places] = length * np.arange(len(places))[:, None] + ranks
    values = _Ranked(base, axis, sign, codes.reshape(shape))
    has_indices = len(shape) == 1 and all(each.made_by == "iota" for each in others)
    return [values, values._replace(sign=INDICES)] if has_indices else [values]


def _wraps_negative_indices(step: Step) -> bool:
    """Whether it is where(i < 0, ·, i), with which indexing begins."""
    test, indices = step.operands[:2]
    return not indices.is_real and test.made_by == "lt" and test.operands[0] is indices and test.operands[1].number == 0


def _gathered(step: Step, indices: _Ranked) -> list[_Ranked]:
    """A vector, or its negative, at its own sorted indices."""
    vector, sign = step.operands[0], 1
    if vector is not indices.base and vector.made_by == "neg":
        vector, sign = vector.operands[0], -1
    if indices.sign != INDICES or vector is not indices.base or step.params["slice_sizes"] != (1,):
        return []
    return [indices._replace(sign=sign, codes=indices.codes.reshape(step.result.shape))]
