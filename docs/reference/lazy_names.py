"""For the reference: the names that a package loads on first use, which only its stub lists."""

import ast
from typing import Any

import griffe


class NamesFromStub(griffe.Extension):
    """Export from a package what its `__init__.pyi` imports, since griffe leaves that out."""

    def on_module_members(self, *, mod: griffe.Module, **_: Any) -> None:
        stub = mod.filepath.with_name("__init__.pyi")
        if mod.filepath.name != "__init__.py" or not stub.exists():
            return
        mod.exports = []
        for statement in ast.parse(stub.read_text("utf-8")).body:
            (imported,) = statement.names
            home = f"{mod.path}.{statement.module}.{imported.name}"
            mod.set_member(imported.name, griffe.Alias(imported.name, home))
            mod.exports.append(imported.name)
