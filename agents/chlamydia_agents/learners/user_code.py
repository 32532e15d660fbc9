"""A user's algorithm: finding it by name, and noticing when its code has changed."""

import ast
import hashlib
import inspect
import sys
import textwrap
from collections.abc import Iterator
from pathlib import Path
from types import CodeType
from typing import Any

from chlamydia_env.support.optional_imports import MAIN, import_object

_METHODS = ("learn", "predict", "get_weights", "set_weights")
_OURS = ("chlamydia_", "__main__")
_CONSTANTS = (bool, int, float, str, type(None))


def is_user_class(algorithm: str) -> bool:
    return ":" in algorithm


def user_class(reference: str) -> Any:
    found = import_object(reference)
    if not inspect.isclass(found):
        raise TypeError(f"{reference} must be a class with the methods {', '.join(_METHODS)}")
    for method in _METHODS:
        if not callable(getattr(found, method, None)):
            raise TypeError(f"{reference} is no Learner: it lacks the method {method}")
    return found


def source_hash(algorithm: str) -> str | None:
    """Of the file that defines it; in a notebook or script, of the class and what it uses."""
    if not is_user_class(algorithm):
        return None
    if not algorithm.startswith(MAIN):
        return _file_hash(user_class(algorithm))
    text = "\n".join(_definitions(user_class(algorithm), set()))
    return hashlib.sha256(text.encode()).hexdigest()


def is_current(algorithm: str, stored_hash: str | None) -> bool:
    if stored_hash == source_hash(algorithm):
        return True
    # Release 0.1.0 took the hash of the whole script.
    return algorithm.startswith(MAIN) and stored_hash == _file_hash(user_class(algorithm))


def imports_hash(algorithm: str) -> str | None:
    """Of the user's own modules that its module imports, directly or not."""
    if not is_user_class(algorithm):
        return None
    modules, hashes = [sys.modules[user_class(algorithm).__module__]], {}
    for module in modules:
        for other in filter(None, map(sys.modules.get, _imported_by(module))):
            path = getattr(other, "__file__", None) or sys.prefix
            is_installed = path.startswith((sys.prefix, sys.base_prefix)) or "site-packages" in path
            if not (is_installed or other.__name__.startswith(_OURS) or other.__name__ in hashes):
                hashes[other.__name__] = _file_hash(other)
                modules.append(other)
    return hashlib.sha256(repr(sorted(hashes.items())).encode()).hexdigest()


def _imported_by(module: Any) -> set[str]:
    names = {x.__name__ for x in vars(module).values() if inspect.ismodule(x)}
    try:
        tree = ast.parse(inspect.getsource(module))
    except (OSError, SyntaxError, TypeError):  # a notebook has no file
        return names
    return names | {
        node.module or "" for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)
    }


def _file_hash(thing: Any) -> str | None:
    try:
        text = Path(inspect.getfile(thing)).read_bytes()
    except (OSError, TypeError):
        return None
    return hashlib.sha256(text.replace(b"\r\n", b"\n")).hexdigest()


def _definitions(thing: Any, seen: set[int]) -> Iterator[str]:
    """The text of a class or function, and of the definitions and constants that it names."""
    thing = thing.fget if isinstance(thing, property) else thing
    if _is_constant(thing):
        yield repr(thing)
        return
    thing = inspect.unwrap(thing) if inspect.isroutine(thing) else thing
    is_code = inspect.isclass(thing) or inspect.isfunction(thing)
    if not is_code or thing.__module__ != "__main__" or id(thing) in seen:
        return
    seen.add(id(thing))
    if inspect.isclass(thing):
        own = {
            name: x for name, x in vars(thing).items() if inspect.isfunction(x) or name[:2] != "__"
        }
        yield " ".join([*(base.__name__ for base in thing.__mro__), *own])
        parts = [*thing.__bases__, *own.values()]
    else:
        yield _text_of(thing.__code__)
        names = sorted({name for code in _nested(thing.__code__) for name in code.co_names})
        parts = [thing.__globals__[name] for name in names if name in thing.__globals__]
        parts += [*(thing.__defaults__ or ()), *(thing.__kwdefaults__ or {}).values()]
    for part in parts:
        yield from _definitions(part, seen)


def _is_constant(value: Any) -> bool:
    return all(map(_is_constant, value)) if type(value) is tuple else type(value) in _CONSTANTS


def _nested(code: CodeType) -> list[CodeType]:
    return [code, *(c for x in code.co_consts if isinstance(x, CodeType) for c in _nested(x))]


def _text_of(code: CodeType) -> str:
    """Without comments or layout. A plain prompt keeps no source, and there it is the bytecode."""
    try:
        return ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(code))))
    except (OSError, SyntaxError):
        return repr(
            [(c.co_code, c.co_names, [*filter(_is_constant, c.co_consts)]) for c in _nested(code)]
        )
