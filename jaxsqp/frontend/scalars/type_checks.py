"""Finding code that asks whether a value is a Python number. A tracer says no, and the trace does not show it."""

import collections
import dis
import functools
import sys
import types
from collections.abc import Iterable, Iterator
from typing import Any

_QUESTIONS = {"isinstance", "type", "__class__", "MATCH_CLASS"}
_ANY_NUMBER = {"Number", "Real", "isscalar"}
_ANSWERS = {int: {"int", "Integral", "integer", *_ANY_NUMBER}, float: {"float", "floating", *_ANY_NUMBER}}
# These are written for tracers, and are too large to read.
_LIBRARIES = {"jax", "jaxlib", "jaxsqp", "numpy", "scipy", "optax", "chex", "flax", "equinox", *sys.stdlib_module_names}


def checked_types(functions: Iterable[Any]) -> set[type]:
    """Which of `int` and `float` these functions test for, with the functions that they name or close over."""
    found: set[type] = set()
    waiting, seen = list(functions), {}
    while waiting:
        item = waiting.pop()
        if id(item) in seen:
            continue
        seen[id(item)] = item
        if isinstance(item, types.FunctionType):
            waiting += _closed_over(item)
            if not _is_library(item.__globals__.get("__name__")):
                names = [name for code in _nested(item.__code__) for name in code.co_names]
                found.update(*map(_checks, _nested(item.__code__)))
                named = [item.__globals__.get(name) for name in names]
                owners = [each for each in (*named, *_closed_over(item)) if _is_users_object(each)]
                waiting += named + [_attribute(owner, name) for owner in owners for name in names]
        elif isinstance(item, functools.partial):
            waiting += [item.func, *item.args, *item.keywords.values()]
        elif isinstance(item, types.MethodType):
            waiting += [item.__func__, item.__self__]
        elif _is_users_object(item) and not isinstance(item, types.ModuleType):
            classes = (item if isinstance(item, type) else type(item)).__mro__
            waiting += [value for each in classes for value in vars(each).values() if callable(value)]
            waiting += filter(callable, getattr(item, "__dict__", {}).values())
        elif type(item) in (tuple, list, dict) and len(item) <= 64:  # A longer one is data.
            waiting += item.values() if type(item) is dict else item
        elif type(item).__module__.partition(".")[0] == "jaxsqp":
            waiting += getattr(item, "__dict__", {}).values()
    return found


def _is_library(module: Any) -> bool:
    return module != "__main__" and str(module).partition(".")[0] in _LIBRARIES


def _is_users_object(item: Any) -> bool:
    if isinstance(item, types.ModuleType):
        return not _is_library(item.__name__)
    return not _is_library((item if isinstance(item, type) else type(item)).__module__)


def _attribute(owner: Any, name: str) -> Any:
    """Read without running a property."""
    return getattr(owner, "__dict__", {}).get(name)


def _closed_over(function: types.FunctionType) -> list[Any]:
    empty = types.CellType()
    # Comparing with an empty cell does not compare the contents.
    return [cell.cell_contents for cell in function.__closure__ or () if cell != empty]


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested(constant)


@functools.lru_cache(maxsize=1024)
def _checks(code: types.CodeType) -> frozenset[type]:
    """The types that are named on the same line as a test of type."""
    if not any(names.intersection(code.co_names) for names in _ANSWERS.values()):
        return frozenset()
    lines = collections.defaultdict(set)
    for each in dis.get_instructions(code):
        lines[each.positions and each.positions.lineno].add(each.argval if each.opcode in dis.hasname else each.opname)
    tests = [words for words in lines.values() if words & _QUESTIONS or "isscalar" in words]
    return frozenset(kind for kind, names in _ANSWERS.items() if any(words & names for words in tests))
