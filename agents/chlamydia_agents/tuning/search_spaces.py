"""What `tune` searches, by default and as a user writes it."""

import json
import math
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from chlamydia_agents.learners.registry import Algorithm
from chlamydia_agents.learners.settings import current_name
from chlamydia_env.model.stored_keywords import as_json

if TYPE_CHECKING:
    from optuna.distributions import BaseDistribution

_SPACES = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))


def default_space(algorithm: str, fixed: Mapping[str, Any], on_track: bool) -> dict[str, Any]:
    """Return what is searched unless it is `fixed`. A list gives choices, and a tuple a range."""
    if algorithm not in _SPACES and not Algorithm(algorithm).declares("takes_settings"):
        raise ValueError(f"say what to search for {algorithm}, such as learning_rate=1e-4..1e-2")
    table = _SPACES.get(algorithm, _SPACES["other"])
    if on_track:
        table = table.get("track", table)
    taken = {current_name(algorithm, name) for name in (*fixed, *fixed.get("hyperparameters", {}))}
    return {
        name: (values["low"], values["high"]) if isinstance(values, dict) else values
        for name, values in _extended(table).items()
        if name not in {*taken, "extends", "track"}
    }


def _extended(table: dict[str, Any]) -> dict[str, Any]:
    if "extends" not in table:
        return table
    return _extended(_SPACES[table["extends"]]) | table


def distribution(name: str, values: Any) -> "BaseDistribution":
    """Return Optuna's form of a list of choices, or of a tuple (low, high)."""
    from optuna import distributions

    if isinstance(values, list) and values:
        choices = as_json(f"the choices for {name}", values)
        return distributions.CategoricalDistribution([json.dumps(choice) for choice in choices])
    is_pair = isinstance(values, tuple) and len(values) == 2
    if not (is_pair and all(map(_is_finite_number, values)) and values[0] < values[1]):
        raise ValueError(
            f"{name} needs a range from low to high, such as 0.1..0.9, or (0.1, 0.9) in Python, "
            f'or a list of choices, such as [32,64] or ["a","b"]; got {values!r}'
        )
    low, high = values
    spans_a_decade = 0 < 10 * low <= high
    if isinstance(low, float) or isinstance(high, float):
        return distributions.FloatDistribution(low, high, log=spans_a_decade)
    if (low, high) == (0, 1):
        raise ValueError(
            f"a range with whole ends gives whole numbers, so {name} would be only 0 or 1; "
            "write its ends as 0.0 and 1.0, or give the list [0,1]"
        )
    return distributions.IntDistribution(low, high, log=spans_a_decade)


def _is_finite_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def chosen_values(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Return a trial's values. Optuna holds each choice as JSON, since a choice may be a list."""
    return {name: json.loads(x) if isinstance(x, str) else x for name, x in parameters.items()}
