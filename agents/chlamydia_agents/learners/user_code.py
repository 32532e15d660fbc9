"""A user's algorithm: finding it by name, and noticing when its code has changed."""

import ast
import hashlib
import inspect
import sys
import textwrap
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from chlamydia_env.support.optional_imports import MAIN, import_object

_METHODS = ("learn", "predict", "get_weights", "set_weights")
_OURS = ("chlamydia_", "__main__")
_CONSTANTS = (bool, int, float, str, type(None))


def is_user_class(algorithm: str) -> bool:
    return ":" in algorithm


def user_class(reference: str) -> type:
    found = import_object(reference)
    if not inspect.isclass(found):
        raise TypeError(f"{reference} must be a class with the methods {', '.join(_METHODS)}")
    for method in _METHODS:
        if not callable(getattr(found, method, None)):
            raise TypeError(f"{reference} is no Learner: it lacks the method {method}")
    return found


def source_hash(algorithm: str) -> str | None:
    """Return a hash of a user's algorithm, or None for a built-in one.

    It covers the file that defines the class. In a notebook or script, it covers only the class
    and what that uses.
    """
    if not is_user_class(algorithm):
        return None
    if not algorithm.startswith(MAIN):
        return _file_hash(user_class(algorithm))
    text = "\n".join(_definitions(user_class(algorithm), set()))
    return hashlib.sha256(text.encode()).hexdigest()


def is_current(algorithm: str, stored_hash: str | None) -> bool:
    """Return whether a stored run or study with this hash was made by the code as it is now."""
    if stored_hash == source_hash(algorithm):
        return True
    # Runs of release 0.1.0 hold the hash of the whole script.
    return algorithm.startswith(MAIN) and stored_hash == _file_hash(user_class(algorithm))


def imported_hashes(algorithm: str) -> dict[str, str | None]:
    """Return a hash of each of the user's own modules that the algorithm imports, at any depth."""
    if not is_user_class(algorithm):
        return {}
    hashes: dict[str, str | None] = {}
    to_visit = [sys.modules[user_class(algorithm).__module__]]
    while to_visit:
        for name in _imported_by(to_visit.pop()):
            module = sys.modules.get(name)
            if module is not None and _is_users_own(module) and module.__name__ not in hashes:
                hashes[module.__name__] = _file_hash(module)
                to_visit.append(module)
    return hashes


def _is_users_own(module: ModuleType) -> bool:
    path = getattr(module, "__file__", None)
    if not path or module.__name__.startswith(_OURS):
        return False
    return not (path.startswith((sys.prefix, sys.base_prefix)) or "site-packages" in path)


def _imported_by(module: ModuleType) -> set[str]:
    names = {value.__name__ for value in vars(module).values() if inspect.ismodule(value)}
    try:
        tree = ast.parse(inspect.getsource(module))
    except (OSError, SyntaxError, TypeError):  # a notebook has no file
        return names
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module:
            names.add(node.module)
    return names


def _file_hash(thing: type | ModuleType) -> str | None:
    try:
        text = Path(inspect.getfile(thing)).read_bytes()
    except (OSError, TypeError):
        return None
    return hashlib.sha256(text.replace(b"\r\n", b"\n")).hexdigest()


def _definitions(thing: Any, seen: set[int]) -> Iterator[str]:
    """Yield the text of a class or function, and of the definitions and constants that it names."""
    if isinstance(thing, property):
        thing = thing.fget
    if _is_constant(thing):
        yield repr(thing)
        return
    if inspect.isroutine(thing):
        thing = inspect.unwrap(thing)
    is_code = inspect.isclass(thing) or inspect.isfunction(thing)
    if not is_code or thing.__module__ != "__main__" or id(thing) in seen:
        return
    seen.add(id(thing))
    if inspect.isclass(thing):
        members = {
            name: value
            for name, value in vars(thing).items()
            if inspect.isfunction(value) or not name.startswith("__")
        }
        yield " ".join([*(base.__name__ for base in thing.__mro__), *members])
        parts = [*thing.__bases__, *members.values()]
    else:
        yield _text_of(thing.__code__)
        names = sorted(
            {name for code in _with_inner_code(thing.__code__) for name in code.co_names}
        )
        parts = [thing.__globals__[name] for name in names if name in thing.__globals__]
        parts += thing.__defaults__ or ()
        parts += (thing.__kwdefaults__ or {}).values()
    for part in parts:
        yield from _definitions(part, seen)


def _is_constant(value: object) -> bool:
    if type(value) is tuple:
        return all(_is_constant(part) for part in value)
    return type(value) in _CONSTANTS


def _with_inner_code(code: CodeType) -> Iterator[CodeType]:
    """Yield a function's code, and that of the functions and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_inner_code(constant)


def _text_of(code: CodeType) -> str:
    """Return the source without comments or layout. A plain prompt keeps only the bytecode."""
    try:
        return ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(code))))
    except (OSError, SyntaxError):
        parts = [
            (inner.co_code, inner.co_names, list(filter(_is_constant, inner.co_consts)))
            for inner in _with_inner_code(code)
        ]
        return repr(parts)
