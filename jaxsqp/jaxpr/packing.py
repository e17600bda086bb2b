"""A routine in fewer tasks and less memory, for one core.

As it is listed, a routine gives every number that it computes an address of its own. For a long formula that is
megabytes, and its tasks then wait for the cache. But most numbers are last read a few steps after they are first
written. So their places are used again, as a compiler's registers are.

A place that is used again does not start from zero. So each task names the address to whose number it adds: that of a
zero for the first task to write a place, and its own for the others. This rests on the order of one core.

Before that, a task that only copies a number is dropped, and two products with one target become one task.
"""

import dataclasses
import functools
import weakref
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array, lax

from jaxsqp.jaxpr.tasks import Routine, Tasks, product

_packed = weakref.WeakKeyDictionary[Routine, Routine]()


class _Lives(NamedTuple):
    """The addresses that tasks write, with the step of the first task that names each, and that of the last."""

    addresses: np.ndarray
    first: np.ndarray
    last: np.ndarray


def packed(routine: Routine) -> Routine:
    """The same results from a shorter memory. Its tasks must run one after another."""
    if routine not in _packed:
        _packed[routine] = _pack(_in_pairs(_without_copies(routine)))
    return _packed[routine]


def _selected(kind: Tasks, rows: np.ndarray, addresses: np.ndarray) -> Tasks:
    """These of its tasks, with new addresses."""
    return dataclasses.replace(kind, addresses=addresses[rows], steps=kind.steps()[rows].ravel)


def _without_copies(routine: Routine) -> Routine:
    """Where the only task to write an address multiplies by 1, its readers read the other factor."""
    writers = np.bincount(np.concatenate([kind.addresses[:, 0] for kind in routine.kinds]), minlength=routine.size)
    is_one = np.isin(np.arange(routine.size), np.flatnonzero(routine.known == 1))
    sources = np.arange(routine.size, dtype=np.int32)
    for kind in routine.kinds:
        if kind.function is product:
            targets, first, second = kind.addresses.T
            is_copy = (writers[targets] == 1) & (is_one[first] | is_one[second])
            sources[targets[is_copy]] = np.where(is_one[first], second, first)[is_copy]
    while (sources != sources[sources]).any():  # A copy may be that of another.
        sources = sources[sources]

    def remaining(kind: Tasks) -> Tasks:
        targets = kind.addresses[:, 0]
        return _selected(kind, sources[targets] == targets, sources[kind.addresses])

    return Routine(tuple(map(remaining, routine.kinds)), routine.known, routine.size, results=sources[routine.results])


def _in_pairs(routine: Routine) -> Routine:
    """Products of one step that have the same target are taken two at a time."""

    def paired(kind: Tasks) -> tuple[Tasks, ...]:
        keys = kind.steps().astype(np.int64) * routine.size + kind.addresses[:, 0]
        order = np.argsort(keys, kind="stable")
        keys = keys[order]
        place_in_group = np.arange(keys.size) - np.searchsorted(keys, keys)
        seconds = np.flatnonzero(place_in_group % 2)
        single = _selected(kind, np.delete(order, np.append(seconds - 1, seconds)), kind.addresses)
        double = _selected(kind, order[seconds - 1], kind.addresses)
        addresses = np.hstack([double.addresses, kind.addresses[order[seconds], 1:]])
        return single, dataclasses.replace(double, function=_two_products, addresses=addresses)

    kinds = (paired(kind) if kind.function is product else (kind,) for kind in routine.kinds)
    return Routine(sum(kinds, ()), routine.known, routine.size, routine.results)


def _two_products(_: Array, a: Array, b: Array, c: Array, d: Array) -> Array:
    return lax.add(lax.mul(a, b), lax.mul(c, d))


def _pack(routine: Routine) -> Routine:
    steps = np.concatenate([kind.steps() for kind in routine.kinds])
    targets = np.concatenate([kind.addresses[:, 0] for kind in routine.kinds])
    order = np.argsort(steps, kind="stable")
    written, firsts = np.unique(targets[order], return_index=True)
    is_first = np.zeros(targets.size, bool)
    is_first[order[firsts]] = True

    # What lies before the first written address stays, as the known numbers and the inputs must. Then comes a zero.
    zero = int(written.min(initial=routine.size))
    places = np.minimum(np.arange(routine.size, dtype=np.int32), zero)
    places[written] = zero + 1 + _allocated(_lives(routine, written, first=steps[order[firsts]]))

    kinds, start = [], 0
    for kind in routine.kinds:
        addresses = places[kind.addresses]
        bases = np.where(is_first[start : start + len(addresses)], zero, addresses[:, 0])
        addresses = np.insert(addresses, 1, bases, axis=1)
        kinds.append(dataclasses.replace(kind, function=_adding(kind.function), addresses=addresses, replaces=True))
        start += len(addresses)
    size = int(places.max(initial=zero)) + 1
    return Routine(kinds=tuple(kinds), known=routine.known, size=size, results=places[routine.results])


def _lives(routine: Routine, written: np.ndarray, first: np.ndarray) -> _Lives:
    last = np.zeros(routine.size, first.dtype)
    for kind in routine.kinds:
        for column in kind.addresses.T:
            np.maximum.at(last, column, kind.steps())
    last[routine.results] = last.max()
    return _Lives(addresses=written, first=first, last=last[written])


def _allocated(lives: _Lives) -> np.ndarray:
    """A place for each. Those that were freed last are taken first, since they are still in the cache."""
    count = int(lives.last.max(initial=0)) + 1

    def by_step(steps: np.ndarray) -> list[np.ndarray]:
        return np.split(np.argsort(steps, kind="stable"), np.cumsum(np.bincount(steps, minlength=count))[:-1])

    places = np.empty(lives.addresses.size, np.int32)
    # A stack, whose top is at the end.
    free, top = np.arange(places.size, dtype=np.int32)[::-1].copy(), places.size
    for beginning, ending in zip(by_step(lives.first), by_step(lives.last), strict=True):
        top -= beginning.size
        places[beginning] = free[top : top + beginning.size][::-1]
        free[top : top + ending.size] = places[ending]
        top += ending.size
    return places


@functools.lru_cache(maxsize=64)
def _adding(function: Callable[..., Array]) -> Callable[..., Array]:
    return lambda _, base, *others: lax.add(base, function(base, *others))
