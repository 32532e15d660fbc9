"""What an object really is, and whose code its methods run.

`isinstance` and `hasattr` believe a proxy, and a subclass or a patch can replace any method. These
look at the real type and the real code, and import no library.
"""

import gc
import inspect
import sys
from collections import deque
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial
from itertools import islice
from types import (
    BuiltinMethodType,
    CodeType,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
)
from typing import Any

UNKNOWN = "?"
OUR_PACKAGES = ("chlamydia_env", "chlamydia_baselines", "chlamydia_agents")
_MOST_IN_REACH = 500
_MOST_OF_A_CONTAINER = 16
_POLICY_METHODS = ("__call__", "predict", "forward")


def is_a(thing: object, *classes: str) -> bool:
    """Return whether its real type is one of these, each named as `module:Class`."""
    for reference in classes:
        module, _, name = reference.partition(":")
        found = getattr(sys.modules.get(module), name, None)  # never imported: no instance exists
        if found is not None and issubclass(type(thing), found):
            return True
    return False


def origin(thing: object, method: str) -> str | None:
    """Return the `package:Class` whose code this method runs, or None if there is no method.

    Return `UNKNOWN` if it is no Python function, or was replaced on the instance.
    """
    found = inspect.getattr_static(thing, method, None)
    if found is None:
        return None
    if method in getattr(thing, "__dict__", ()) and not isinstance(found, property):
        if not (inspect.ismethod(found) and found.__self__ is thing):
            return UNKNOWN
        found = found.__func__
    if isinstance(found, property):
        found = found.fget
    if isinstance(found, staticmethod):
        found = found.__func__
    if not inspect.isfunction(found):
        return UNKNOWN
    # `functools.wraps` copies a function's names, but not its globals or its code.
    package = found.__globals__.get("__name__", UNKNOWN).partition(".")[0]
    return f"{package}:{found.__code__.co_qualname.rpartition('.')[0]}"


def replaced_method(
    thing: object, methods: tuple[str, ...], packages: tuple[str, ...]
) -> str | None:
    """Return the first of these methods that runs code from outside these packages."""
    for method in methods:
        source = origin(thing, method)
        if source is not None and source.partition(":")[0] not in packages:
            return method
    return None


def referenced_objects(
    thing: object,
    depth: int = 3,
    skipping: Collection[object] = (),
    is_closed: Callable[[Any], bool] | None = None,
) -> list[Any]:
    """Return what a function or an object holds or names, a few links deep, without running it.

    At most 500 objects are kept at each depth, and 16 of each container. Those in `skipping` are
    left out. Those for which `is_closed` is true are returned, but not searched.
    """
    seen = {id(other) for other in skipping}
    found: list[Any] = []
    level = [thing]
    for _ in range(depth):
        new = {id(held): held for item in level for held in _held_by(item) if id(held) not in seen}
        level = list(new.values())[:_MOST_IN_REACH]
        seen.update(new)
        found += level
        if is_closed is not None:
            level = [item for item in level if not is_closed(item)]
    return found


def _held_by(thing: Any) -> list[Any]:
    """Return what is one link away from this object."""
    kind = type(thing)
    if kind is FunctionType:
        named = [thing.__globals__.get(name) for name in _names_in(thing.__code__)]
        cells = [value for cell in thing.__closure__ or () for value in gc.get_referents(cell)]
        return [*named, *cells, *(thing.__defaults__ or ()), *(thing.__kwdefaults__ or {}).values()]
    if kind is MethodType:
        return [thing.__self__, thing.__func__]
    if kind is BuiltinMethodType:
        return [thing.__self__]
    if kind is partial:
        return [thing.func, *thing.args, *thing.keywords.values()]
    if kind in (list, tuple, dict, deque):
        return _items(thing)
    if issubclass(kind, ModuleType | type):
        return []
    methods = _functions_of(kind, _POLICY_METHODS)
    own = [method for method in methods if method.__module__ == kind.__module__]
    helpers = _functions_of(kind, [name for one in own for name in _names_in(one.__code__)])
    helpers = [helper for helper in helpers if helper.__module__ == kind.__module__]
    return [*methods, *helpers, *_attributes(thing), *_items(thing), *_slots(thing)]


def _items(thing: Any) -> list[Any]:
    """Return the first items of a container, by the built-in type's own code."""
    if issubclass(type(thing), dict):
        return list(islice(dict.values(thing), _MOST_OF_A_CONTAINER))
    for container in (list, tuple, deque):
        if issubclass(type(thing), container):
            return list(islice(container.__iter__(thing), _MOST_OF_A_CONTAINER))
    return []


def _slots(thing: object) -> list[Any]:
    values = []
    for base in type(thing).__mro__:
        if "__slots__" in vars(base):
            slots = [one for one in vars(base).values() if type(one) is MemberDescriptorType]
            for slot in slots:
                with suppress(AttributeError):  # it is empty
                    values.append(slot.__get__(thing))
    return values


def _names_in(code: CodeType) -> list[str]:
    """Return the names that this code uses, also in its comprehensions and inner functions."""
    names = list(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            names += _names_in(constant)
    return names


def _functions_of(kind: type, names: Collection[str]) -> list[FunctionType]:
    found = [vars(base).get(name) for base in kind.__mro__ for name in names]
    return [one for one in found if type(one) is FunctionType]


def _attributes(thing: object) -> list[Any]:
    try:
        return list(object.__getattribute__(thing, "__dict__").values())
    except Exception:  # it has none, or is a proxy with nothing behind it
        return []
