"""Running a program with other values in place of its sites, and without the steps that are then not needed."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

from jax import Array, lax

from jaxsqp.jaxpr.walk import carries_of, evaluate
from jaxsqp.presolve.program import Node, Program, Step
from jaxsqp.presolve.sites import Site


class Replacement(NamedTuple):
    """What takes the place of a site.

    Attributes:
        reads: the nodes whose values it needs. The site's own result stands for its value as written.
        apply: from those values and its part of `given`, its value and its *finding*, which is any pytree of arrays.
        is_wanted: whether it has a finding, so that it runs even if no output needs it.
    """

    site: Site
    reads: Collection[Node]
    apply: Callable[[Mapping[Node, Array], Any], tuple[Array, Any]]
    is_wanted: bool


def run(
    program: Program,
    inputs: Sequence[Any],
    outputs: Sequence[Node],
    replacements: Mapping[int, Replacement],
    given: Mapping[int, Any],
    effects: Collection[Step] = (),
) -> tuple[list[Any], dict[int, Any]]:
    """The outputs, and the findings of the replacements that are wanted.

    What is given for a site in scans has a leading axis for each of them, and so has its finding. `effects` are steps
    to run for their own sake.
    """
    here = {each.site.result: key for key, each in replacements.items() if each.site.step.program is program}
    values: dict[Node, Any] = dict(zip(program.inputs, inputs, strict=True))
    findings: dict[int, Any] = {}

    def read(nodes: Collection[Node]) -> list[Any]:
        return [values.get(node, node.value) for node in nodes]

    needed, as_written = _needed(program, outputs, replacements, effects)
    for step in program.steps:
        inside = {key: each for key, each in replacements.items() if step in each.site.step.program.loops}
        if step in as_written and inside:
            results, found = _scan(step, read(step.operands), needed, inside, given)
            values |= results
            findings |= found
        elif step in as_written:
            values.update(zip(step.results, evaluate(step.equation, read(step.operands)), strict=True))
        if step.results and step.result in here and step.result in needed:
            key = here[step.result]
            _, reads, apply, is_wanted = replacements[key]
            values[step.result], finding = apply(dict(zip(reads, read(reads), strict=True)), given.get(key))
            findings |= {key: finding} if is_wanted else {}
    return read(outputs), findings


def _needed(
    program: Program, outputs: Sequence[Node], replacements: Mapping[int, Replacement], effects: Collection[Step]
) -> tuple[set[Node], set[Step]]:
    """The nodes that need a value, and the steps that have to run as written."""
    replaced = {each.site.result: each for each in replacements.values()}
    wanted = [each.site for each in replacements.values() if each.is_wanted]
    needed = {*outputs, *(site.result for site in wanted)}
    steps = {*effects, *(loop for site in wanted for loop in site.step.program.loops)}
    for step in reversed(program.steps):
        for result in filter(needed.__contains__, step.results):
            if result in replaced:
                needed.update(replaced[result].reads)
            if result not in replaced or result in replaced[result].reads:
                steps.add(step)
        if step in steps:
            needed.update(step.operands)
    return needed, steps


def _scan(
    step: Step,
    operands: list[Any],
    needed: set[Node],
    replacements: Mapping[int, Replacement],
    given: Mapping[int, Any],
) -> tuple[dict[Node, Any], dict[int, Any]]:
    body, carries = step.body, carries_of(step.equation)
    kept = [k for k, result in enumerate(step.results) if k < len(carries) or result in needed]

    def iterate(carry: list[Any], row: tuple[list[Any], dict[int, Any]]) -> tuple[list[Any], Any]:
        inputs = [*operands[: carries.start], *carry, *row[0]]
        outputs, findings = run(body, inputs, [body.outputs[k] for k in kept], replacements, row[1])
        return outputs[: len(carries)], (outputs[len(carries) :], findings)

    rows = operands[carries.stop :], {key: given.get(key) for key in replacements}
    options = {name: step.params[name] for name in ("length", "reverse", "unroll")}
    last, (stacked, findings) = lax.scan(iterate, operands[carries.start : carries.stop], rows, **options)
    return dict(zip((step.results[k] for k in kept), (*last, *stacked), strict=True)), findings
