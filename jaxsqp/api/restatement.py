"""What `explain` says of presolve: each site that is lifted, and each kink that is not, with the reason."""

import collections
import math
from typing import NamedTuple

import numpy as np

from jaxsqp.api.presolve import decide
from jaxsqp.model.assembly import Assembly
from jaxsqp.model.lifted import constants_of, study_of
from jaxsqp.presolve.monotonicity import HARMS, HELPS, SIGN_UNKNOWN, Decision
from jaxsqp.presolve.sites import Site
from jaxsqp.presolve.study import Lift, Study, aliases_of, may_have_kinks
from jaxsqp.solver.choice import Choice


class _Count(NamedTuple):
    entries: int
    variables: int = 0
    constraints: int = 0


def describe_presolve(assembly: Assembly, choice: Choice) -> tuple[str, ...]:
    """A sentence for each word, function and outcome."""
    model = assembly.model
    if choice.lifts is None and not may_have_kinks(model.staged):
        return ()
    constants = constants_of(model, assembly.parameters)
    study = study_of(model, aliases_of(constants))
    decisions, _ = decide(model, study, constants, assembly.bounds)
    lifts = {study.sites[lift.site]: lift for lift in (choice.lifts.lifts if choice.lifts else ())}

    groups: dict[tuple[str, str, str], list[_Count]] = collections.defaultdict(list)
    for site, lift in lifts.items():
        count, form = lift.entries.count(1) * math.prod(site.repeats), site.form
        counts = _Count(count * site.places.shape[1], count * len(form.lower), count * (form.n_eq + form.n_ineq))
        groups[site.word, site.step.owner, _how(site, lift)].append(counts)
    for site, decision in decisions.items():
        is_left = (decision.effects != 0) & ~(decision.is_lifted & (site in lifts))
        if count := int(is_left.sum()) * site.places.shape[1] * math.prod(site.repeats):
            groups[site.word, site.step.owner, _why_not(site, decision, is_left, study, choice)].append(_Count(count))
    return tuple(_sentence(*key, _Count(*map(sum, zip(*counts, strict=True)))) for key, counts in groups.items())


def _sentence(word: str, owner: str, outcome: str, count: _Count) -> str:
    def counted(number: int, one: str, several: str) -> str:
        return f"{number:,} {one if number == 1 else several}"

    subject = f"The {word} in {owner} ({counted(count.entries, 'entry', 'entries')})"
    if not count.variables:
        return f"{subject} is not lifted: {outcome}"
    new = counted(count.variables, "variable", "variables"), counted(count.constraints, "constraint", "constraints")
    return f"{subject} is lifted to {new[0]} and {new[1]}{outcome}"


def _how(site: Site, lift: Lift) -> str:
    if not site.form.is_kink:
        return ", since it would make the problem dense."
    return ", wherever the signs at run time allow." if lift.is_switched else "."


def _why_not(site: Site, decision: Decision, is_left: np.ndarray, study: Study, choice: Choice) -> str:
    stall = "A solve may stall at its kink."
    if not choice.is_presolved:
        return f"presolve is off, or the method keeps the problem as written. {stall}"
    effects = np.bitwise_or.reduce(decision.effects[is_left])
    if effects & HELPS and effects & (HARMS | SIGN_UNKNOWN):
        return f"it is in an equality or a residual, or an output may gain from moving it either way. {stall}"
    if effects & HELPS:
        side = "larger" if site.sign > 0 else "smaller"
        return f"the outputs gain from a {side} value, so a minimum is seldom at its kink."
    if not decision.is_lifted[is_left].any():
        return "it is alone in its constraint, and smooth wherever that is active."
    if not study.can_be_restated:
        return f"a function has side effects, or runs on several devices. {stall}"
    return f"the lifted problem would be too large for the method. {stall}"
