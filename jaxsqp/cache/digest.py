"""A digest of values, jaxprs among them, that is the same in every process and differs wherever their meaning does.

Each value is written out as text, which is hashed. Only the kinds that are listed here can be written, and nothing
enters by its identity or by a name that a user could give to something else. Any other raises `Undigestible`.
"""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import types
import weakref
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from jaxsqp.cache import rules
from jaxsqp.jaxpr import internals
from jaxsqp.jaxpr.primitives import HIGH_LEVEL, called, is_self_contained
from jaxsqp.jaxpr.types import is_traced
from jaxsqp.jaxpr.walk import JAXPRS, opened

# The version or the source of these is part of every key, so a name in one of them stands for its code.
_PACKAGES = ("jax", "jaxlib", "jaxsqp")
_LITERALS = (type(None), bool, int, float, complex, str, bytes)


class Undigestible(Exception):
    """The meaning of a value cannot be told from its contents."""


def digest(value: Any, *, afresh: bool = False) -> bytes:
    """Raises `Undigestible`. A class of ours can name its contents as `digested`.

    A jaxpr keeps the digest that it had at first, unless it holds derivative rules and the digest is made `afresh`.
    """
    return hashed(_Writer(afresh).text(value).encode())


def hashed(*parts: Any) -> bytes:
    """The hash of these buffers, one after another."""
    state = hashlib.sha256()
    for part in parts:
        state.update(part)
    return state.digest()


class _Known(NamedTuple):
    """The text of a jaxpr, or why it has none."""

    text: str | None
    has_rules: bool = False
    obstacle: str = ""


_known = weakref.WeakKeyDictionary[Any, _Known]()


class _Writer:
    """The text of values. That of an array or a jaxpr is its own hash."""

    def __init__(self, afresh: bool) -> None:
        self._afresh = afresh

    def text(self, value: Any) -> str:
        kind = type(value)
        if kind in _LITERALS:
            return repr(value)
        if kind is tuple or kind is list:
            return f"{kind.__name__}({','.join(map(self.text, value))})"
        if kind is dict:
            return f"dict({','.join(map(self.text, value.items()))})"
        if kind is frozenset:
            return f"set({','.join(sorted(map(self.text, value)))})"
        if kind is functools.partial:
            return "partial" + self.text((value.func, value.args, value.keywords))
        if kind is types.FunctionType:
            return _function_name(value)
        if isinstance(value, JAXPRS):
            return self.jaxpr(value)
        if isinstance(value, np.dtype):
            return f"dtype({value})"
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return _array(value)
        return _name(kind.__module__, kind.__qualname__) + self.text(_contents(value))

    def jaxpr(self, jaxpr: Any) -> str:
        if jaxpr not in _known:
            known = _known[jaxpr] = _first_text(jaxpr)
        elif (known := _known[jaxpr]).has_rules and self._afresh:
            return _JaxprWriter().jaxpr(jaxpr)
        if known.text is None:
            raise Undigestible(known.obstacle)
        return known.text


def _first_text(jaxpr: Any) -> _Known:
    writer = _JaxprWriter()
    try:
        return _Known(text=writer.jaxpr(jaxpr), has_rules=writer.has_rules)
    except Exception as error:  # A user's derivative rule may raise anything.
        return _Known(text=None, obstacle=str(error))


class _JaxprWriter(_Writer):
    """The text of one jaxpr, with those inside it and those of its derivative rules."""

    def __init__(self) -> None:
        self.has_rules = False
        self._order = 0  # Of the derivative that the jaxpr at hand belongs to.
        # Each object is kept beside its text, so that no other takes its address.
        self._jaxprs: dict[tuple[int, int], tuple[Any, str]] = {}
        self._shared: dict[int, tuple[Any, str]] = {}

    def jaxpr(self, jaxpr: Any) -> str:
        place = id(jaxpr), self._order
        if place not in self._jaxprs:
            self._jaxprs[place] = jaxpr, f"jaxpr({hashed(self._listing(jaxpr).encode()).hex()})"
        return self._jaxprs[place][1]

    def _listing(self, jaxpr: Any) -> str:
        inner, numbers = opened(jaxpr), dict[Any, int]()

        def defined(variables: Any) -> str:
            return ",".join(f"{numbers.setdefault(each, len(numbers))}:{self._once(each.aval)}" for each in variables)

        def read(atoms: Any) -> str:
            return ",".join(self._literal(each) if type(each) is core.Literal else str(numbers[each]) for each in atoms)

        constants = ",".join(map(_array, getattr(jaxpr, "consts", ())))
        lines = [defined(inner.constvars), constants, defined(inner.invars)]
        for equation in inner.eqns:
            lines.append(f"{self._operation(equation)}({read(equation.invars)})->{defined(equation.outvars)}")
        return "\n".join([*lines, read(inner.outvars)])

    def _literal(self, literal: Any) -> str:
        return f"{_array(literal.val)}:{self._once(literal.aval)}"

    def _once(self, value: Any) -> str:
        """The text of an object that many equations share."""
        if id(value) not in self._shared:
            self._shared[id(value)] = value, self.text(value)
        return self._shared[id(value)][1]

    def _operation(self, equation: Any) -> str:
        name, params = equation.primitive.name, equation.params
        if equation.effects or not is_self_contained(equation):
            raise Undigestible(f"the operation {name}")
        head = f"{name}[{self._once(internals.settings_of(equation))}]"
        if not rules.has_hidden_rule(equation):
            return head + self.text(sorted(params.items()))
        if name == HIGH_LEVEL:
            kind, own = internals.high_level_definition(equation)
            head += _name(kind.__module__, kind.__qualname__)
            with contextlib.suppress(Undigestible):  # Those of `einsum` are plain; `custom_root` has functions.
                return head + self.text(own)
        return head + self.text((called(equation), params.get("num_consts"))) + self._rules(equation)

    def _rules(self, equation: Any) -> str:
        """A rule is a Python function, so it enters by what it traces to. That may hold rules of its own."""
        if self._order >= rules.highest_order(equation):
            return ""
        self.has_rules = True
        self._order += 1
        try:
            return self.text(rules.traces_of(equation))
        finally:
            self._order -= 1


def _name(module: str, name: str) -> str:
    if module.partition(".")[0] not in _PACKAGES or "<" in name:  # As in <lambda> and <locals>.
        raise Undigestible(f"{module}.{name}")
    return f"{module}.{name}"


def _function_name(function: types.FunctionType) -> str:
    """By its code's name and its globals, which `functools.wraps` does not copy."""
    if function.__closure__:
        raise Undigestible(f"the closure {function.__qualname__}")
    return _name(function.__globals__.get("__name__", ""), function.__code__.co_qualname)


def _array(value: Any) -> str:
    if is_traced(value):
        raise Undigestible("a tracer")
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        raise Undigestible("a random key")
    array = np.asarray(value)
    if array.dtype.hasobject:
        raise Undigestible(f"an object of type {type(value).__name__}")
    data = array.tobytes()
    return f"array({array.dtype.str},{array.dtype.type.__name__},{array.shape},{hashed(data).hex()})"


def _contents(value: Any) -> Any:
    """All that tells an object from others of its class."""
    if hasattr(type(value), "digested"):
        return value.digested
    if isinstance(value, enum.Enum):
        return value.name
    if isinstance(value, tuple):
        return tuple(value)
    if type(value) is jax.core.ShapedArray:
        return value.shape, value.dtype, value.weak_type, value.sharding.mesh, str(value)
    if isinstance(value, jax.sharding.Mesh | jax.sharding.AbstractMesh) and value.empty:
        return None
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _outline(value)
    if internals.is_printed_whole(value):
        return repr(value)
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    raise Undigestible(f"an object of type {type(value).__name__}")


def _outline(tree: Any) -> Any:
    """A tree only arranges and names arrays, so a node of the user's own counts by its class's name alone."""
    if (node := tree.node_data()) is None:
        return None
    kind, keys = node
    return kind.__qualname__, repr(keys) if kind is dict else None, list(map(_outline, tree.children()))
