"""The names, classes, flags and presets of a release."""

import importlib
import inspect
import pkgutil
import tomllib
from dataclasses import asdict
from pathlib import Path

import chlamydia_agents
from chlamydia_agents.cli import app
from compatibility import programs, released, snapshots

# Public, but neither in a package's `__all__` nor within a frozen object.
DOCUMENTED = {
    "chlamydia_env.gymnax.make",
    "chlamydia_agents.runs.pretrained.Pretrained",
    "chlamydia_agents.suite.trial.Trial",
    "chlamydia_agents.suite.leaderboard.Leaderboard",
}


def classes_by_module():
    """Every class that a pickle could name."""
    classes = {}
    for package in map(importlib.import_module, released.PACKAGES):
        for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            members = inspect.getmembers(importlib.import_module(found.name), inspect.isclass)
            classes[found.name] = [name for name, c in members if c.__module__ == found.name]
    return classes


def presets():
    """The settings of each preset: on a scenario that none is tuned for, and on those it is."""
    (file,) = Path(chlamydia_agents.__file__).parent.rglob("presets.toml")
    tables = tomllib.loads(file.read_text("utf-8"))

    def tuned_for(table):
        inherited = tuned_for(tables[table["extends"]]) if "extends" in table else []
        return [*table.get("on", ()), *inherited]

    return {
        name: {
            scenario: asdict(programs.preset_settings(name, scenario))
            for scenario in ["instance-1", *tuned_for(table)]
        }
        for name, table in tables.items()
    }


def described(objects):
    returned = sorted(snapshots.classes_in(objects) | DOCUMENTED)
    return {
        "names": released.public_names(),
        "returned": {path: released.describe(snapshots.imported(path)) for path in returned},
        "classes": classes_by_module(),
        "flags": released.flags(app),
        "presets": presets(),
    }
