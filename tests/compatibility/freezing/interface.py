"""The names, modules, flags and presets of a release."""

import importlib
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
    "chlamydia_baselines.checks.report.CheckReport",
    "chlamydia_baselines.estimator.estimate.RegretEstimate",
    "chlamydia_agents.runs.pretrained.Pretrained",
    "chlamydia_agents.suite.trial.Trial",
    "chlamydia_agents.suite.leaderboard.Leaderboard",
}


def modules():
    packages = map(importlib.import_module, released.PACKAGES)
    walks = (pkgutil.walk_packages(one.__path__, f"{one.__name__}.") for one in packages)
    return [found.name for walk in walks for found in walk]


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
        "modules": modules(),
        "flags": released.flags(app),
        "presets": presets(),
    }
