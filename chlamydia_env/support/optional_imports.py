"""Importing on demand: optional extras, and users' code named as `module:name`."""

import importlib
import importlib.util
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import reduce
from pathlib import Path
from typing import Any

_MODULE_OF_EXTRA = {
    "agents": "stable_baselines3",
    "cluster": "distributed",
    "datasets": "minari",
    "jax": "gymnax",
}
MAIN = "__main__:"  # begins the name of what a notebook or the running script defines
_definitions: ContextVar[Mapping[str, Any] | None] = ContextVar("temporarily_defined", default=None)


@contextmanager
def temporarily_defined(objects: Mapping[str, Any]) -> Iterator[None]:
    """In a worker, let these references find what the calling process defined."""
    token = _definitions.set(objects)
    try:
        yield
    finally:
        _definitions.reset(token)


def require_extra(extra: str) -> None:
    """Raise an error that says how to install this extra, unless it is installed."""
    if importlib.util.find_spec(_MODULE_OF_EXTRA[extra]) is None:
        raise ModuleNotFoundError(
            f'this needs the {extra} extra: pip install "chlamydia-env[{extra}]" '
            f'(in a clone: pip install -c constraints.txt ".[{extra}]")'
        )


def import_object(reference: str) -> Any:
    """Return the object `module:name`, from an installed module or one in the working directory."""
    defined = _definitions.get() or {}
    if reference in defined:
        return defined[reference]
    module_name, _, name = reference.partition(":")
    module_name = module_name.removesuffix(".py").replace("/", ".")
    if not all(part.isidentifier() for part in (*module_name.split("."), *name.split("."))):
        raise ValueError(f"expected module:name, such as my_policy:act, got {reference!r}")
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    importlib.invalidate_caches()
    try:
        return reduce(getattr, name.split("."), importlib.import_module(module_name))
    except (Exception, SystemExit) as error:  # importing runs the user's code
        if isinstance(error, SystemExit) and type(error) is not SystemExit:  # a signal
            raise
        if reference.startswith(MAIN):
            raise ValueError(
                f"{name} was defined in a notebook or a script, and is not defined here; "
                "run that definition in this process first"
            ) from None
        raise ValueError(f"cannot import {reference}: {type(error).__name__}: {error}") from error
