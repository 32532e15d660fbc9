"""The tables of presets.toml, and the built-in learners that they register."""

import pkgutil
import tomllib
from functools import cache
from importlib.resources import files
from typing import Any


@cache
def presets() -> dict[str, dict[str, Any]]:
    return tomllib.loads(files(__package__).joinpath("presets.toml").read_text("utf-8"))


@cache
def registered() -> dict[str, dict[str, Any]]:
    """Each table `learner`, by the name of its algorithm."""
    return {own["algorithm"]: own["learner"] for own in presets().values() if "learner" in own}


def built_in_class(path: str) -> Any:
    return pkgutil.resolve_name(f"{__package__}.{path}")
