"""`jax.lax`, with loops and branches that keep their bodies on the recorder.

Each leaves to JAX whatever is not the plain case: that may promote a weak type, or else explains the fault.
"""

import collections
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.extend.core import Literal, Var, primitives

from jaxsqp.tracing.recorder import Recorded, Recorder, Recording, current, record

T = TypeVar("T")


def __getattr__(name: str) -> Any:
    return getattr(lax, name)


def _plain(types: Sequence[Any]) -> list[Any]:
    return [(aval.shape, aval.dtype) for aval in types]


def while_loop(goes_on: Callable[[T], Any], step: Callable[[T], T], first: T) -> T:
    if (recorder := current()) is None:
        return lax.while_loop(goes_on, step, first)
    leaves, tree = jax.tree.flatten(first)
    types = list(map(jax.typeof, leaves))
    test = record(lambda *arrays: goes_on(jax.tree.unflatten(tree, arrays)), types)
    body = record(lambda *arrays: step(jax.tree.unflatten(tree, arrays)), types)
    if body.tree != tree or _plain(body.types) != _plain(types) or _plain(test.types) != [((), bool)]:
        return lax.while_loop(goes_on, step, first)

    # What the body hands on unchanged is a constant of the loop.
    carried = [k for k, variable in enumerate(body.inputs) if body.outputs[k] is not variable]
    fixed = [k for k, variable in enumerate(body.inputs) if body.outputs[k] is variable]

    def jaxpr_and_constants(part: Recording, outputs: list[Any]) -> tuple[Any, list[Any]]:
        constants = [*part.captured, *((part.inputs[k], leaves[k]) for k in fixed)]
        inputs = [*(variable for variable, _ in constants), *(part.inputs[k] for k in carried)]
        return part.jaxpr(inputs, outputs, part.effects), [value for _, value in constants]

    test_jaxpr, of_test = jaxpr_and_constants(test, test.outputs)
    body_jaxpr, of_body = jaxpr_and_constants(body, [body.outputs[k] for k in carried])
    params = {"cond_nconsts": len(of_test), "cond_jaxpr": test_jaxpr}
    params |= {"body_nconsts": len(of_body), "body_jaxpr": body_jaxpr}
    operands = [*of_test, *of_body, *(leaves[k] for k in carried)]
    results = dict(zip(carried, recorder.process_primitive(primitives.while_p, operands, params), strict=True))
    return jax.tree.unflatten(
        tree, [results[k] if k in results else recorder.stage_value(leaf) for k, leaf in enumerate(leaves)]
    )


def cond(condition: Any, if_true: Callable[..., T], if_false: Callable[..., T], *operands: Any) -> T:
    if (recorder := current()) is not None and _plain([jax.typeof(condition)]) == [((), bool)]:
        index = recorder.stage_value(condition).astype(np.int32)
        # In JAX's order, in which a function that both branches call is first met in the true one.
        recordings = _branches(recorder, [if_true, if_false], operands)[::-1]
        if _agree(recordings):
            return _chosen(recorder, index, recordings)
    return lax.cond(condition, if_true, if_false, *operands)


def switch(index: Any, branches: Sequence[Callable[..., T]], *operands: Any) -> T:
    if len(branches) == 1:
        return branches[0](*operands)
    if (recorder := current()) is not None and _plain([jax.typeof(index)]) == [((), np.int32)]:
        recordings = _branches(recorder, branches, operands)
        if _agree(recordings):
            return _chosen(recorder, lax.clamp(np.int32(0), index, np.int32(len(branches) - 1)), recordings)
    return lax.switch(index, branches, *operands)


def _branches(recorder: Recorder, branches: Sequence[Callable[..., Any]], operands: Any) -> list[Recording]:
    """Each closes over the operands, and so takes only those that it uses."""
    arrays = jax.tree.map(recorder.stage_value, operands)
    return [record(lambda branch=branch: branch(*arrays), []) for branch in branches]


def _agree(branches: Sequence[Recording]) -> bool:
    first = branches[0]
    return all(each.tree == first.tree and _plain(each.types) == _plain(first.types) for each in branches[1:])


def _numbered(sources: dict[Var, Var]) -> dict[tuple[Var, int], Var]:
    """Each variable, by its source and by how many earlier ones have that source."""
    counts: dict[Var, Iterator[int]] = collections.defaultdict(itertools.count)
    return {(source, next(counts[source])): variable for variable, source in sources.items()}


def _chosen(recorder: Recorder, index: Any, branches: Sequence[Recording]) -> Any:
    """The results of one of the branches. One that all of them merely hand on does not pass through the equation."""
    # For each branch, the atom outside it for each variable that it has closed over.
    outside = [{variable: recorder.atom(value) for variable, value in each.captured} for each in branches]
    handed_on = {}
    for k in range(len(branches[0].outputs)):
        atoms = [each.outputs[k] for each in branches]
        sources = [atom if type(atom) is Literal else own.get(atom) for atom, own in zip(atoms, outside, strict=True)]
        if sources[0] is not None and all(source is sources[0] for source in sources):
            handed_on[k] = sources[0]
    computed = [k for k in range(len(branches[0].outputs)) if k not in handed_on]

    # A constant may have been reached in two ways, and so be two variables of one branch. It is then passed twice.
    inside = [_numbered(own) for own in outside]
    operands = list(dict.fromkeys(key for own in inside for key in own))
    effects = set().union(*(each.effects for each in branches))

    def jaxpr(branch: Recording, own: dict[tuple[Var, int], Var]) -> Any:
        inputs = [own.get((atom, number)) or Var(atom.aval) for atom, number in operands]
        return branch.jaxpr(inputs, [branch.outputs[k] for k in computed], effects)

    jaxprs = tuple(map(jaxpr, branches, inside))
    atoms, types = [recorder.atom(index), *(atom for atom, _ in operands)], jaxprs[0].out_avals
    found = recorder.write(primitives.cond_p, atoms, {"branches": jaxprs}, types, effects)
    results = dict(zip(computed, found, strict=True)) | {k: Recorded(recorder, atom) for k, atom in handed_on.items()}
    return jax.tree.unflatten(branches[0].tree, [results[k] for k in sorted(results)])
