"""Which entries of the kinks may be lifted.

A convex kink may be replaced by a variable that is at least as large, if no output can gain from a larger value: then
the solver has a reason to bring the variable down to the kink, and none to keep it up. So each entry of each array gets
its *effect*, a set of flags, in one pass from the outputs back towards x.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsqp.jaxpr import primitives
from jaxsqp.jaxpr.walk import carries_of
from jaxsqp.jaxpr.windows import places_of
from jaxsqp.presolve.forms import Norm
from jaxsqp.presolve.intervals import INCREASING, Interval, Intervals, places_moved, places_read
from jaxsqp.presolve.program import Node, Program, Step
from jaxsqp.presolve.sites import Site
from jaxsqp.presolve.spellings import share_a_kink, zero_at_kink

# Raising the entry can make an output worse, or better; or would do so if the data of unknown sign were positive.
HARMS, HELPS, MAY_HARM, MAY_HELP = 1, 2, 4, 8
# The way to an output passes a nonlinear step; or another kink; or meets another term that depends on x.
CURVED, NESTED, SHARED = 16, 32, 64
EITHER, SIGN_UNKNOWN = HARMS | HELPS, MAY_HARM | MAY_HELP
_UNKNOWN_STEP = EITHER | CURVED | SHARED

_DECREASING = ("rsqrt", "erfc", "acos")
_LINEAR = ("add", "add_any", "sub", "neg", "copy", "name", "convert_element_type")
# These of JAX have derivative rules of their own, and rise with every entry of their operands.
_INCREASING_CALLS = ("logaddexp", "logaddexp2", "logsumexp")


class Decision(NamedTuple):
    """For each entry of a site: its effect, with the signs turned for a concave kink; and whether to lift it."""

    effects: np.ndarray
    is_lifted: np.ndarray

    @property
    def is_switched(self) -> bool:
        """Whether the solve has to check a sign first."""
        return bool((self.effects[self.is_lifted] & SIGN_UNKNOWN).any())

    @property
    def is_curved(self) -> bool:
        return bool((self.effects[self.is_lifted] & CURVED).any())


def decide(
    program: Program, sites: Sequence[Site], effects: Sequence[Any], intervals: Intervals
) -> dict[Site, Decision]:
    """`effects` has those of the program's outputs. A site that reaches none of them gets no decision."""

    def swept(kept: Collection[Site]) -> dict[Site, Decision]:
        sweep = _Sweep(sites, intervals, kept)
        sweep.run(program, effects, after_kink=set())
        return {site: sweep.decisions[site] for site in sites if site in sweep.decisions}

    decisions = swept(kept=())
    return swept(kept) if (kept := _cancelled(decisions) | _last_layers(decisions)) else decisions


def _cancelled(decisions: Mapping[Site, Decision]) -> set[Site]:
    """The kinks that would be lifted, though a curved piece has the opposite kink at the same place.

    That is how a smooth function is put together, as softplus is from max(u, 0) + log(1 + exp(−|u|)), or Huber's loss
    from max(|u| − 1, 0) + min(|u|, 1)²/2. To lift one of the two would bring out the other.
    """
    entrywise = {site: each for site, each in decisions.items() if site.step.name in ("abs", "max", "min")}
    opposite: dict[frozenset[Any], list[Step]] = defaultdict(list)
    for site, each in entrywise.items():
        if (each.effects & (HELPS | CURVED) == HELPS | CURVED).any():
            opposite[frozenset(zero_at_kink(site.step))].append(site.step)

    def is_cancelled(step: Step) -> bool:
        return any(each is not step and share_a_kink(step, each) for each in opposite[frozenset(zero_at_kink(step))])

    return {site for site, each in entrywise.items() if each.is_lifted.any() and is_cancelled(site.step)}


def _last_layers(decisions: Mapping[Site, Decision]) -> set[Site]:
    """The ReLUs that would be lifted, though they are fed through a matrix by others that cannot be.

    A network's hidden kinks would still be there, and each step would be several times as dear.
    """
    units = {site: each for site, each in decisions.items() if site.step.name == "max"}
    hidden = {site.result for site, each in units.items() if (each.effects & EITHER == EITHER).any()}
    mixed: set[Node] = set()
    for program in {site.step.program for site in units if site.result in hidden}:
        for step in program.steps:
            if not hidden.isdisjoint(step.operands):
                hidden.update(step.results)
                if step.name in primitives.PRODUCTS or not mixed.isdisjoint(step.operands):
                    mixed.update(step.results)
    return {site for site, each in units.items() if site.result in mixed and each.is_lifted.any()}


def turned(effects: np.ndarray) -> np.ndarray:
    """The effects of the negated entries."""
    harms, helps = effects & (HARMS | MAY_HARM), effects & (HELPS | MAY_HELP)
    return effects & ~np.uint8(EITHER | SIGN_UNKNOWN) | harms << 1 | helps >> 1


def _with(effects: np.ndarray, flags: int) -> np.ndarray:
    """With these flags too, in each entry that has an effect at all."""
    return np.where(effects != 0, effects | flags, 0).astype(np.uint8)


def _any_of(effects: np.ndarray, axes: Any = None, keepdims: Any = False) -> np.ndarray:
    return np.bitwise_or.reduce(effects, axis=axes if axes is None else tuple(axes), keepdims=keepdims)


def _unbroadcast(effects: Any, shape: tuple[int, ...]) -> np.ndarray:
    """For an array of this shape, from the effects of its broadcast copies."""
    effects = np.asarray(effects, np.uint8)
    if not shape:
        return _any_of(effects)
    return _any_of(effects, [axis for axis in range(effects.ndim) if shape[axis - effects.ndim] == 1], keepdims=True)


def _collected(size: int, places: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """For each of so many entries, the effects of all its copies. Those at the place -1 are dropped."""
    total = np.zeros(size + 1, np.uint8)
    effects = np.broadcast_to(effects, places.shape)
    for flags in np.flatnonzero(np.bincount(effects.ravel())).astype(np.uint8):
        total[places[effects == flags]] |= flags
    return total[:-1]


def _with_unknown_sign(effects: np.ndarray) -> np.ndarray:
    """What may both harm and help does so for any sign."""
    is_one_way = (effects != 0) & (effects & EITHER != EITHER)
    return np.where(is_one_way, effects & ~np.uint8(EITHER) | (effects & EITHER) * MAY_HARM, effects)


def _times(effects: np.ndarray, slope: Interval, is_data: bool = False) -> np.ndarray:
    """The effects through a slope in this interval. If that `is_data`, it has one sign throughout a solve."""
    found = effects * slope.may_be_positive | turned(effects) * slope.may_be_negative
    return np.where(slope.crosses_zero & is_data, _with_unknown_sign(effects), found)


class _Sweep:
    def __init__(self, sites: Sequence[Site], intervals: Intervals, kept: Collection[Site]) -> None:
        """The sites that are `kept` as written count as having either effect."""
        self._sites, self._intervals, self._kept = {site.result: site for site in sites}, intervals, kept
        self._scans = {loop for site in sites for loop in site.step.program.loops}
        self.decisions: dict[Site, Decision] = {}

    def run(self, program: Program, of_outputs: Sequence[Any], after_kink: set[Node]) -> list[np.ndarray]:
        """The effects of the inputs. They are followed only among the nodes `after_kink`, which this completes."""
        for step in program.steps:
            if step in self._scans or (step.results and step.result in self._sites) or after_kink & set(step.operands):
                after_kink.update(step.results)
        effects: dict[Node, np.ndarray] = {}

        def add(node: Node, found: Any) -> None:
            if node in after_kink:
                effects[node] = effects.get(node, np.zeros(node.shape, np.uint8)) | _unbroadcast(found, node.shape)

        for node, found in zip(program.outputs, of_outputs, strict=True):
            add(node, found)
        for step in reversed(program.steps):
            if step.results and step.result in self._sites and step.result in effects:
                for node, found in self._through_site(self._sites[step.result], effects.pop(step.result)):
                    add(node, found)
            given = [effects.pop(result, np.zeros(result.shape, np.uint8)) for result in step.results]
            if any(each.any() for each in given) and (step in self._scans or after_kink & set(step.operands)):
                for node, found in zip(step.operands, self._through(step, given, after_kink), strict=True):
                    add(node, found)
        return [effects.get(node, np.zeros(node.shape, np.uint8)) for node in program.inputs]

    def _through_site(self, site: Site, of_result: np.ndarray) -> list[tuple[Node, np.ndarray]]:
        effects = _any_of(np.ravel(of_result)[site.places], [1])
        effects = effects if site.sign > 0 else turned(effects)
        # Opposite ways add up to one sign for the solve to read only if they are linear.
        may_turn = effects & (SIGN_UNKNOWN | CURVED) == SIGN_UNKNOWN | CURVED
        effects = np.where(may_turn | (site in self._kept), _with(effects, EITHER), effects)
        is_lifted = (effects & HELPS == 0) & (effects & (HARMS | SIGN_UNKNOWN) != 0)
        if isinstance(site.form, Norm) and not site.is_long:
            # Alone in a constraint, as in ‖u‖ ≤ r, a norm is smooth wherever that is active.
            is_lifted &= effects & SHARED != 0
        self.decisions[site] = Decision(effects, is_lifted)
        passed = _with(effects, NESTED | SHARED) | np.where(is_lifted, 0, _with(effects, CURVED)).astype(np.uint8)
        passed = passed if site.form.is_increasing else _with(passed, EITHER)
        by_sign = {1: passed[:, None], -1: turned(passed)[:, None]}
        return [
            (node, _collected(node.aval.size, places, by_sign[sign]).reshape(node.shape))
            for node, places, sign in site.columns
        ]

    def _through(self, step: Step, given: list[np.ndarray], after_kink: set[Node]) -> Sequence[Any]:
        """The effects of each operand."""
        name, operands, effects = step.name, step.operands, given[0]
        if name == "scan":
            return self._scan(step, given, after_kink)
        if name == "stop_gradient":
            return [0]
        if name in primitives.IDENTITIES:
            return given
        if name in primitives.MOVES:
            return _through_move(step, given)
        if step.result.is_real and not any(each.any() for each in given[1:]):
            if sum(operand.varies for operand in operands) > 1 or name not in primitives.ENTRYWISE | {"gather"}:
                effects = _with(effects, SHARED)
            if name in primitives.ENTRYWISE:
                return [
                    self._entrywise(step, k, effects) if each in after_kink else 0 for k, each in enumerate(operands)
                ]
            if name == "dot_general":
                return [self._dot(step, k, effects) if each in after_kink else 0 for k, each in enumerate(operands)]
            if (found := self._indexed(step, effects) or _through_lines(step, effects)) is not None:
                return found
        return [_UNKNOWN_STEP] * len(operands)

    def _entrywise(self, step: Step, place: int, effects: np.ndarray) -> np.ndarray:
        name, operands, intervals = step.name, step.operands, self._intervals
        if name == "select_n" and not operands[0].varies:
            which = intervals.value(operands[0])
            return effects if which is None else effects * (which == place - 1)
        if name in _LINEAR and operands[place].is_real:
            return turned(effects) if name == "neg" or (name == "sub" and place == 1) else effects
        other = operands[1 - place] if len(operands) == 2 else operands[0]
        if name == "mul" or (name == "div" and place == 0):
            return _times(_with(effects, CURVED * other.varies), intervals.of(other), is_data=not other.varies)
        effects = _with(effects, CURVED)
        if name in INCREASING or name in ("max", "min"):
            return effects
        if name in _DECREASING:
            return turned(effects)
        own = intervals.of(operands[place])
        if name in ("abs", "square", "cosh"):
            return _times(effects, own)
        if name == "integer_pow":
            exponent = step.params["y"]
            effects = effects if exponent > 0 else np.where(own.crosses_zero, _with(effects, EITHER), turned(effects))
            return effects if exponent % 2 else _times(effects, own)
        if name == "div":
            found = _times(turned(effects), intervals.of(other), is_data=not other.varies)
            return np.where(own.crosses_zero, _with(effects, EITHER), found)
        if name == "pow":
            base, exponent = map(intervals.of, operands)
            slope = exponent if place == 0 else Interval(base.lower - 1, base.upper - 1)
            return np.where(base.may_be_negative, _with(effects, EITHER), _times(effects, slope, not other.varies))
        return _with(effects, _UNKNOWN_STEP)

    def _dot(self, step: Step, place: int, effects: np.ndarray) -> np.ndarray:
        own, other = step.operands[place], step.operands[1 - place]
        slope, effects = self._intervals.of(other), _with(effects, CURVED * other.varies)
        is_unknown = slope.crosses_zero & (not other.varies)
        # In the layers of a network, many ways with unknown signs lead from a kink to an output, and they seldom agree.
        summed, batch = (axes[1 - place] for axes in step.params["dimension_numbers"])
        is_matrix = any(length > 1 for axis, length in enumerate(other.shape) if axis not in (*summed, *batch))
        is_inner = is_matrix & (effects & (CURVED | NESTED) != 0)
        ways = (
            (slope.may_be_positive & ~is_unknown, effects),
            (slope.may_be_negative & ~is_unknown, turned(effects)),
            (is_unknown, np.where(is_inner, _with(effects, EITHER), _with_unknown_sign(effects))),
        )
        found = np.zeros(own.shape, np.uint8)
        for mask, passed in ways:
            for flags in np.unique(passed[passed != 0]) if mask.any() else ():
                found |= flags * _reached(step, place, passed == flags, np.broadcast_to(mask, other.shape))
        return found

    def _indexed(self, step: Step, effects: np.ndarray) -> list[Any] | None:
        """An index that is not known may point anywhere."""
        name, (operand, *others) = step.name, step.operands
        if name not in primitives.INDEXING - {"scatter-mul"} or any(each.varies for each in others if not each.is_real):
            return None
        if name in ("gather", "dynamic_slice"):
            places = places_read(step, self._intervals)
            found = _any_of(effects) if places is None else _collected(operand.aval.size, places, effects)
            return [found if places is None else found.reshape(operand.shape), *[0] * len(others)]
        if name == "dynamic_update_slice":
            return [effects, _any_of(effects), *[0] * len(others[1:])]
        if name == "scatter" and step.params["update_jaxpr"] is not None:
            return None
        indices, updates = self._intervals.value(others[0]), others[1]
        if indices is None or not operand.aval.size:
            kept, written = effects, _any_of(effects)
        else:
            places = places_of(step.equation, step.params["dimension_numbers"], operand.shape, updates.shape, indices)
            flat = np.append(effects, np.uint8(0))
            written = flat[places]
            flat[places] *= name != "scatter"
            kept = flat[:-1].reshape(operand.shape)
        return [kept, 0, turned(written) if name == "scatter-sub" else written]

    def _scan(self, step: Step, given: list[np.ndarray], after_kink: set[Node]) -> list[np.ndarray]:
        """All iterations get the same effects. Those of the carries grow until they are those of any iteration."""
        body, carries = step.body, carries_of(step.equation)
        self._intervals.enter(step)
        of_carries, of_rows = given[: len(carries)], [_any_of(each, [0]) for each in given[len(carries) :]]
        pairs = enumerate(zip(step.operands, body.inputs, strict=True))
        inner = {node for k, (operand, node) in pairs if operand in after_kink or (k in carries and node.varies)}
        while True:
            found = self.run(body, [*of_carries, *of_rows], set(inner))
            grown = [old | found[k] for k, old in zip(carries, of_carries, strict=True)]
            if all(map(np.array_equal, grown, of_carries)):
                return found
            of_carries = grown


def _through_move(step: Step, given: list[np.ndarray]) -> list[np.ndarray]:
    ends = np.cumsum([operand.aval.size for operand in step.operands])
    total = np.zeros(ends[-1], np.uint8)
    for places, effects in zip(places_moved(step), given, strict=True):
        total |= _collected(total.size, places, effects)
    return [part.reshape(each.shape) for part, each in zip(np.split(total, ends[:-1]), step.operands, strict=True)]


def _through_lines(step: Step, effects: np.ndarray) -> list[Any] | None:
    """For a step whose results rise with every entry of their line."""
    name, params = step.name, step.params
    if name in ("reduce_sum", "reduce_max", "reduce_min"):
        return [np.expand_dims(effects, tuple(params["axes"]))]
    if name in ("cumsum", "cummax", "cummin", "cumlogsumexp"):
        backwards = () if params["reverse"] else params["axis"]
        found = np.flip(np.bitwise_or.accumulate(np.flip(effects, backwards), params["axis"]), backwards)
        return [_with(found, CURVED * (name != "cumsum"))]
    is_sorting = name == "top_k" or (name == "sort" and len(step.operands) == 1)
    if is_sorting or _is_increasing_call(step):
        return [_with(_any_of(effects), CURVED | NESTED * is_sorting)] * len(step.operands)
    return None


def _is_increasing_call(step: Step) -> bool:
    if not primitives.is_call(step.equation):
        return False
    info = primitives.called(step.equation).jaxpr.debug_info
    return info is not None and info.func_name.lstrip("_").removesuffix("_impl") in _INCREASING_CALLS


def _reached(step: Step, place: int, of_result: np.ndarray, of_other: np.ndarray) -> np.ndarray:
    """The entries of one operand of a product that meet a marked one of the other, in a marked result."""
    summed, batch = step.params["dimension_numbers"]
    letters = iter(range(sum(len(operand.shape) for operand in step.operands)))
    axes = [[next(letters) for _ in operand.shape] for operand in step.operands]
    for left, right in zip((*summed[0], *batch[0]), (*summed[1], *batch[1]), strict=True):
        axes[1][right] = axes[0][left]
    own = [[letter for k, letter in enumerate(axes[side]) if k not in (*summed[side], *batch[side])] for side in (0, 1)]
    result = [*(axes[0][k] for k in batch[0]), *own[0], *own[1]]
    marks: Any = of_result.astype(np.float32), result, of_other.astype(np.float32), axes[1 - place]
    return np.einsum(*marks, axes[place], optimize=True) > 0
