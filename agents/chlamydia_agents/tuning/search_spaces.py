"""What `tune` searches, by default and as a user writes it."""

import json
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from chlamydia_agents.learners.registry import Algorithm
from chlamydia_agents.learners.settings import current_name

_SPACES = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))


def default_space(algorithm: str, fixed: Mapping[str, Any], on_track: bool) -> dict[str, Any]:
    """A list gives the choices, and a tuple a range."""
    if algorithm not in _SPACES and not Algorithm(algorithm).declares("takes_settings"):
        raise ValueError(f"say what to search for {algorithm}, such as learning_rate=1e-4..1e-2")
    own = _SPACES.get(algorithm, _SPACES["other"])
    taken = {current_name(algorithm, name) for name in (*fixed, *fixed.get("hyperparameters", {}))}
    return {
        name: (values["low"], values["high"]) if isinstance(values, dict) else values
        for name, values in _extended(own.get("track", own) if on_track else own).items()
        if name not in {*taken, "extends", "track"}
    }


def _extended(space: dict[str, Any]) -> dict[str, Any]:
    return _extended(_SPACES[space["extends"]]) | space if "extends" in space else space


def distribution(name: str, values: Any) -> Any:
    from optuna import distributions

    if isinstance(values, list) and values:
        return distributions.CategoricalDistribution([json.dumps(value) for value in values])
    is_pair = isinstance(values, tuple) and len(values) == 2
    if not (
        is_pair and all(isinstance(end, int | float) for end in values) and values[0] < values[1]
    ):
        raise ValueError(
            f"{name} needs a list of choices, or a range from low to high; got {values!r}"
        )
    low, high = values
    whole = isinstance(low, int) and isinstance(high, int)
    kind = distributions.IntDistribution if whole else distributions.FloatDistribution
    return kind(low, high, log=0 < 10 * low <= high)


def chosen_values(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Optuna holds each choice as JSON, since a choice may be a list."""
    return {name: json.loads(x) if isinstance(x, str) else x for name, x in parameters.items()}
