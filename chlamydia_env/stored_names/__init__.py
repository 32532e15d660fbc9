"""The old names that stored files hold. This folder exists only so that those files open.

A pickle, and so a zip of Stable-Baselines3, names the module and the class of each object in it.
`moved.toml` says where those are now. Nothing that no stored file can name belongs there.
"""

import pkgutil
import sys
import tomllib
from collections.abc import Callable, Sequence
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import ModuleType
from typing import Any

MOVED: dict[str, dict[str, str]] = tomllib.loads(
    Path(__file__).with_name("moved.toml").read_text("utf-8")
)


def loading_renamed(**new_names: str) -> Callable[[Any, dict[str, Any]], None]:
    """Return a `__setstate__` for a class whose stored objects hold attributes under old names."""

    def set_state(self: Any, state: dict[str, Any]) -> None:
        vars(self).update({new_names.get(name, name): value for name, value in state.items()})

    return set_state


def _add_old_names(module: ModuleType) -> None:
    """Let the module answer for its old names. Their new homes load only when they are asked."""
    moved = MOVED.get(module.__name__, {})

    def find(name: str) -> Any:
        if name not in moved:
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
        home = moved[name]
        return pkgutil.resolve_name(home if ":" in home else f"{home}:{name}")

    vars(module)["__getattr__"] = find


class _Loader(SourceFileLoader):
    """Loads a module with its old names. One that has no file any more has nothing else."""

    def exec_module(self, module: ModuleType) -> None:
        _add_old_names(module)
        if self.path:
            super().exec_module(module)


class _Finder(MetaPathFinder):
    """Finds the modules in the table, and the packages that they were in."""

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if path is None or not name.startswith("chlamydia_"):
            return None
        was_a_package = any(old.startswith(f"{name}.") for old in MOVED)
        if name not in MOVED and not was_a_package:
            return None
        spec = PathFinder.find_spec(name, path)
        if spec is None or spec.origin is None:
            return ModuleSpec(name, _Loader(name, ""), is_package=was_a_package)
        if name in MOVED:
            spec.loader = _Loader(name, spec.origin)
        return spec


sys.meta_path.insert(0, _Finder())
for _name in MOVED.keys() & sys.modules.keys():  # those whose import began before this one
    _add_old_names(sys.modules[_name])
