"""The lifted functions, a tight point for any x, and that point's multipliers.

The new variables follow x. The new equalities follow those of `eq`, and the new inequalities those of `ineq`.

Where a sign is known only to the solve, an entry has a *switch*, which is the functions' last closed-over array. An
entry that is switched off keeps its value as written. Its variables are then held at 1, and its rows restrict nothing.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsqp.frontend.staging import Split, Staged
from jaxsqp.frontend.traced import Traced, guarded
from jaxsqp.frontend.trees import Shapes, ravel
from jaxsqp.linalg.sparse import take
from jaxsqp.presolve import forms
from jaxsqp.presolve.forms import Shifts
from jaxsqp.presolve.program import Node
from jaxsqp.presolve.running import Replacement, run
from jaxsqp.presolve.sites import Site
from jaxsqp.presolve.study import Lift, Study, functions_of

# The value of a variable that is switched off. It is inside the domain and the bounds of every form but a high floor's.
HELD_AT = 1.0
KINDS = "eq", "ineq"


class Adjoints(NamedTuple):
    """The derivatives of a weighted sum of the outputs, as flat arrays: in each shift, and in each entry's value."""

    eq: Any
    ineq: Any
    lower: Any
    values: Any


@dataclasses.dataclass(frozen=True, eq=False)
class _Part:
    """The lifted entries of one site. Each of its arrays has the axes (*scans, entries, columns)."""

    site: Site
    lift: Lift

    @functools.cached_property
    def entries(self) -> np.ndarray:
        return np.flatnonzero(np.frombuffer(self.lift.entries, bool))

    @property
    def is_whole(self) -> bool:
        return self.entries.size == len(self.site.places)

    @property
    def dtype(self) -> np.dtype:
        return self.site.result.aval.dtype

    @property
    def widths(self) -> Adjoints:
        """The columns of each kind of array."""
        form = self.site.form
        return Adjoints(eq=form.n_eq, ineq=form.n_ineq, lower=len(form.lower), values=1)

    def shape(self, kind: str) -> tuple[int, ...]:
        return *self.site.repeats, self.entries.size, getattr(self.widths, kind)

    @property
    def is_norm(self) -> bool:
        return isinstance(self.site.form, forms.Norm)

    def reads(self, *, arguments: bool, as_written: bool) -> list[Node]:
        nodes = [each.node for each in self.site.columns] * (arguments or (as_written and self.is_norm))
        return list(dict.fromkeys(nodes + [self.site.result] * (as_written and not self.is_norm)))

    def arguments(self, values: Mapping[Node, Array]) -> Array:
        """The form's matrix u."""
        parts = [
            (take(jnp.ravel(values[each.node]), each.places[self.entries]), each.sign) for each in self.site.columns
        ]
        return jnp.hstack([(part if sign > 0 else -part).astype(self.dtype) for part, sign in parts])

    def result(self, values: Mapping[Node, Array], lifted: Array, switches: Array | None = None) -> Array:
        """The site's array, with the form's value in the entries that are lifted and not switched off."""
        site, places = self.site, self.site.places[self.entries]
        lifted = lifted if site.sign > 0 else -lifted
        sources = places.size + site.result.places.ravel()
        sources[places] = np.arange(places.size).reshape(places.shape)
        if self.is_whole and switches is None:
            return take(lifted.ravel(), sources).reshape(site.result.shape)

        as_written = self._as_written(values, sources, switches)
        if switches is not None:
            lifted = jnp.where(switches, lifted, take(as_written, places))
        return take(jnp.append(lifted, as_written), sources).reshape(site.result.shape)

    def _as_written(self, values: Mapping[Node, Array], sources: np.ndarray, switches: Array | None) -> Array:
        if not self.is_norm:
            return jnp.ravel(values[self.site.result])
        # The infinite slope of a root at zero would reach the derivatives even from an entry that is not used.
        are_on = np.ones(self.entries.size, bool) if switches is None else switches.ravel()
        is_unused = take(jnp.append(are_on, False), np.minimum(sources, self.entries.size))
        return jnp.sqrt(jnp.where(is_unused, 1, jnp.ravel(values[self.site.columns[0].node])))


class Restated:
    """The problem with these sites lifted. Its methods take the closed-over arrays of all the functions in a row."""

    def __init__(self, study: Study, lifts: Sequence[Lift]) -> None:
        self._study, self._dtype = study, study.staged.dtype
        self._parts = [_Part(study.sites[lift.site], lift) for lift in lifts]
        self.n_stated = study.staged.variables.size

    def size(self, kind: str) -> int:
        """How many there are of a field of `Adjoints`."""
        return self._shapes(kind).size

    @property
    def is_switched(self) -> bool:
        return any(part.lift.is_switched for part in self._parts)

    @property
    def has_sums(self) -> bool:
        return not all(part.site.form.is_kink for part in self._parts)

    def _shapes(self, kind: str) -> Shapes:
        return Shapes(jax.tree.structure([0] * len(self._parts)), tuple(part.shape(kind) for part in self._parts))

    def _for_each(self, kind: str, value: Callable[[_Part], Any]) -> np.ndarray:
        """A flat array from a value, or a row of them, for each site."""
        return np.concatenate([np.broadcast_to(value(part), part.shape(kind)).ravel() for part in self._parts])

    @functools.cached_property
    def lower(self) -> np.ndarray:
        """The bounds of the new variables."""
        return self._for_each("lower", lambda part: part.site.form.lower).astype(self._dtype)

    @property
    def is_norm(self) -> np.ndarray:
        """For each new variable."""
        return self._for_each("lower", lambda part: part.is_norm)

    def owners(self, kind: str) -> np.ndarray:
        """The entry, and so the switch, that each variable or row belongs to."""
        widths = self._for_each("values", lambda part: getattr(part.widths, kind))
        return np.repeat(np.arange(widths.size), widths)

    def bounds(self, switches: Array | None) -> Any:
        """Those of the new variables, as two rows. An equality that is switched off holds its variable itself."""
        free = np.array([self.lower, np.full_like(self.lower, np.inf)])
        if switches is None:
            return free
        has_row = self._for_each("lower", lambda part: np.arange(part.widths.lower) < part.widths.eq)
        return jnp.where(take(switches, self.owners("lower")) | has_row, free, HELD_AT)

    @functools.cached_property
    def staged(self) -> Staged:
        stated, n = self._study.staged, self.n_stated + self.lower.size
        names = [name for name, _ in stated.outputs]
        names = [kind for kind in KINDS if kind in names or self.size(kind)] + [n for n in names if n not in KINDS]
        if stated.outputs and not stated.constraints:
            objective = self._function(stated.objective.name, [stated.objective.name, *names])
            constraints: tuple[Traced, ...] = ()
            shapes = objective.outputs.children()[1:]
        else:
            objective = self._function(stated.objective.name, [stated.objective.name])
            constraints = tuple(self._function(name, [name]) for name in names)
            shapes = [each.outputs for each in constraints]
        outputs = tuple(zip(names, shapes, strict=True))
        return dataclasses.replace(
            stated,
            variables=Shapes.of(np.empty(n, bool)),
            objective=objective,
            constraints=constraints,
            outputs=outputs,
            aux=stated.aux and stated.aux.widened(n),
            fit=stated.fit and stated.fit._replace(residuals=stated.fit.residuals.widened(n)),
            split=stated.split and self._split_objective(stated.split, outputs),
        )

    def _split_objective(self, stated: Split, outputs: Sequence[tuple[str, Shapes]]) -> Split:
        """The curvature of a lifted norm lies in its row, so that row joins the part whose Hessian is exact."""
        end = 1 + sum(shapes.size for name, shapes in outputs if name in KINDS)
        of_norms = end - self.size("ineq") + np.flatnonzero(self._for_each("ineq", lambda part: part.is_norm))
        residuals, rest = stated.residuals.name, stated.rest.name
        return Split(
            residuals=self._function(residuals, [residuals]),
            rest=self._function(rest, [rest], with_norms=True),
            places=(0, *of_norms.tolist()),
        )

    @functools.cached_property
    def _stated_outputs(self) -> dict[str, list[Node]]:
        """Those of f, and of each constraint function, even if they share one jaxpr."""
        stated, outputs = self._study.staged, iter(self._study.program.outputs)
        counts = {stated.objective.name: 1} | {name: len(shapes.leaves) for name, shapes in stated.outputs}
        counts |= {each.name: len(each.outputs.leaves) for each in stated.of_split}
        return {name: [next(outputs) for _ in range(count)] for name, count in counts.items()}

    def _function(self, name: str, blocks: list[str], with_norms: bool = False) -> Traced:
        """One that returns the values of these blocks. Those of "eq" and "ineq" end with the new rows.

        `with_norms`, its one block ends with the rows of the norms.
        """
        study, kinds = self._study, [kind for kind in KINDS if kind in blocks]
        stated = [self._stated_outputs.get(block, []) for block in blocks]
        prints = [step for step in study.program.steps if step.equation.effects and step.owner == name]
        replacements = {
            k: _lifted(part, KINDS if with_norms and part.is_norm else kinds) for k, part in enumerate(self._parts)
        }
        n_constants = len(study.constants) + self.is_switched

        def function(*inputs: Array) -> Any:
            constants, (x, *args) = inputs[: len(study.constants)], inputs[n_constants:]
            switches = self._shapes("values").split(inputs[n_constants - 1]) if self.is_switched else None
            given = {
                k: (z, switches[k] if switches and part.lift.is_switched else None)
                for k, (part, z) in enumerate(
                    zip(self._parts, self._shapes("lower").split(x[self.n_stated :]), strict=True)
                )
            }
            nodes = [node for each in stated for node in each]
            found, rows = run(
                study.program, [*constants, x[: self.n_stated], *args], nodes, replacements, given, prints
            )
            values, outputs = iter(found), []
            for block, own in zip(blocks, stated, strict=True):
                kind = "ineq" if with_norms else block
                new = [rows[k][kind] for k in sorted(rows) if kind in rows[k]]
                leaves = [jnp.asarray(next(values), self._dtype) for _ in own]
                outputs.append(leaves + [ravel(new, self._dtype)] * bool(new))
            return outputs if len(blocks) > 1 else outputs[0]

        types = [node.aval for node in study.constants]
        types += [jax.ShapeDtypeStruct((self.size("values"),), bool)] * self.is_switched
        types += [jax.ShapeDtypeStruct((self.n_stated + self.lower.size,), self._dtype)]
        jaxpr, outputs = jax.make_jaxpr(function, return_shape=True)(*types, *(node.aval for node in study.args))
        functions = functions_of(study.staged)
        masks = [mask for each in functions for mask in each.masks] + [None] * self.is_switched
        infinite = [flag for each in functions for flag in each.holds_infinity] + [False] * self.is_switched
        return guarded(name, jaxpr, outputs, masks, infinite)

    def tight(self, constants: Sequence[Array], x: Array, args: Sequence[Array], switches: Array | None) -> Array:
        """The new variables that give every site its value as written."""
        replacements = {k: _tight(part, forms.largest) for k, part in enumerate(self._parts)}
        _, found = run(self._study.program, [*constants, x, *args], [], replacements, self._split(self._zeros))
        z = ravel([found[k] for k in sorted(found)], self._dtype)
        return z if switches is None else jnp.where(take(switches, self.owners("lower")), z, HELD_AT)

    def adjoints(
        self, constants: Sequence[Array], x: Array, args: Sequence[Array], weights: Mapping[str, Array], near: Any
    ) -> Adjoints:
        """At the tight point, for these weights of each function's flat outputs.

        Arguments that are so `near` to the largest, relative to the site's or to x's size, share its multiplier.
        If that is None, each argument of a kink gets the whole of it. Those are no multipliers, but their signs show
        what a site would do to the outputs wherever it counts.
        """
        study = self._study

        def with_ties(matrix: Array) -> Array:
            finite = lax.stop_gradient(jnp.where(jnp.isfinite(matrix), jnp.abs(matrix), 0))
            size = jnp.maximum(finite.max(), jnp.abs(x).max())
            return forms.largest_with_ties(matrix, (near * size).astype(matrix.dtype))

        def total(shifts: Adjoints) -> Array:
            replacements = {k: _tight(part, None if near is None else with_ties) for k, part in enumerate(self._parts)}
            found, _ = run(
                study.program, [*constants, x, *args], study.program.outputs, replacements, self._split(shifts)
            )
            flat_weights = jnp.concatenate([weights[function.name] for function in functions_of(study.staged)])
            return flat_weights @ ravel(found, self._dtype)

        return jax.grad(total)(self._zeros)

    def are_on(self, of_objective: Array, of_constraints: Array) -> Array:
        """The switches, from the entries' `Adjoints.values` in f and in the sum of the inequalities."""
        least, most = jnp.minimum(of_objective, of_constraints), jnp.maximum(of_objective, of_constraints)
        has_no_effect = (most == 0) & ~self._for_each("values", lambda part: part.lift.is_curved)
        return ~((least < 0) | has_no_effect) | ~self._for_each("values", lambda part: part.lift.is_switched)

    @property
    def _zeros(self) -> Adjoints:
        return Adjoints(*(np.zeros(self.size(kind), self._dtype) for kind in Adjoints._fields))

    def _split(self, shifts: Adjoints) -> dict[int, Adjoints]:
        parts = [self._shapes(kind).split(flat) for kind, flat in shifts._asdict().items()]
        return dict(enumerate(map(Adjoints, *parts)))


def _lifted(part: _Part, kinds: Sequence[str]) -> Replacement:
    """It is given the site's variables and switches, and finds its rows of these kinds."""
    form, kinds = part.site.form, [kind for kind in kinds if getattr(part.widths, kind)]

    def apply(values: Mapping[Node, Array], given: tuple[Array, Array | None]) -> tuple[Array, dict[str, Array]]:
        z, switches = given[0].astype(part.dtype), given[1]
        u = part.arguments(values) if kinds else None
        rows = {kind: getattr(form, kind)(u, z) for kind in kinds}
        if switches is not None:
            idle: dict[str, Any] = {"eq": z[:, : form.n_eq] - HELD_AT, "ineq": -1}
            rows = {kind: jnp.where(switches, row, idle[kind]) for kind, row in rows.items()}
        return part.result(values, form.value(z), switches), rows

    reads = part.reads(arguments=bool(kinds), as_written=part.lift.is_switched or not part.is_whole)
    return Replacement(part.site, reads, apply, is_wanted=bool(kinds))


def _tight(part: _Part, largest: forms.Largest | None) -> Replacement:
    """It is given the site's shifts, and finds its tight variables.

    Without `largest`, a kink's value has the slope 1 in each of its arguments.
    """
    form = part.site.form

    def apply(values: Mapping[Node, Array], given: Adjoints) -> tuple[Array, Array]:
        eq, ineq, lower, of_values = (jnp.asarray(each, part.dtype) for each in given)
        u = part.arguments(values)
        if largest is None and form.is_kink:
            changes, u = u - lax.stop_gradient(u), lax.stop_gradient(u)
            of_values += jnp.sum(jnp.where(jnp.isfinite(u), changes, 0), axis=1, keepdims=True)
        z = form.tight(u, Shifts(eq, ineq, lower), largest or forms.largest)
        return part.result(values, form.value(z) + of_values), z

    return Replacement(part.site, part.reads(arguments=True, as_written=not part.is_whole), apply, is_wanted=True)
