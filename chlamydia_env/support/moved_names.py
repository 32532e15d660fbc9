"""Importing released modules and classes by their old names, as `moved_names.toml` lists them."""

import importlib
import importlib.util
import sys
import tomllib
from collections.abc import Callable
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

_TABLE = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))
_HOMES = {
    f"{package}.{old}": [
        new if new.startswith("chlamydia_") else f"{package}.{new}" for new in homes
    ]
    for package, moves in _TABLE["modules"].items()
    for old, homes in moves.items()
}


def released_names(module: str, on_demand: tuple[str, ...] = ()) -> Callable[[str], Any]:
    """A `__getattr__` for a module that held names or submodules that are elsewhere now.

    The submodules `on_demand` are imported when they are first named.
    """

    def find(name: str) -> Any:
        path = f"{module}.{name}"
        if path in _HOMES or name in on_demand:
            return importlib.import_module(path)
        if name == "__all__" and module in _HOMES:  # for `from package import *`
            homes = map(importlib.import_module, _HOMES[module])
            return [own for home in homes for own in vars(home) if not own.startswith("_")]
        name = _TABLE["names"].get(name, name)
        if name in vars(sys.modules[module]):
            return vars(sys.modules[module])[name]
        # `from package import submodule` asks here first, and must not load the others.
        if (
            module in _HOMES
            and name.isidentifier()
            and not (name.startswith("__") or importlib.util.find_spec(path))
        ):
            for home in map(importlib.import_module, _HOMES[module]):
                if hasattr(home, name):
                    return getattr(home, name)
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


def loading_renamed(**new_names: str) -> Callable[[Any, dict[str, Any]], None]:
    """A `__setstate__` for a class whose released pickles hold attributes under other names."""

    def set_state(self: Any, state: dict[str, Any]) -> None:
        vars(self).update({new_names.get(name, name): value for name, value in state.items()})

    return set_state


class _ReleasedModules(MetaPathFinder, Loader):
    """Stands last among the finders, so it is asked only about modules that have no file."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        is_package = any(other.startswith(f"{name}.") for other in _HOMES)
        return ModuleSpec(name, self, is_package=is_package) if name in _HOMES else None

    def exec_module(self, module: ModuleType) -> None:
        homes = map(importlib.import_module, _HOMES[module.__name__])
        for home in reversed(list(homes)):
            vars(module).update({k: v for k, v in vars(home).items() if not k.startswith("__")})
        names = vars(module)
        names.update({old: names[new] for old, new in _TABLE["names"].items() if new in names})


sys.meta_path.append(_ReleasedModules())
