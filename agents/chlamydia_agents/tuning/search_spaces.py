"""What `tune` searches, by default and as a user writes it."""

import json
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from chlamydia_agents.learners.registry import Algorithm
from chlamydia_agents.learners.settings import current_name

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

    match values:
        case list() if values:
            return distributions.CategoricalDistribution([json.dumps(value) for value in values])
        case tuple([int(low), int(high)]) if low < high:
            return distributions.IntDistribution(low, high, log=_spans_a_decade(low, high))
        case tuple([int() | float() as start, int() | float() as end]) if start < end:
            return distributions.FloatDistribution(start, end, log=_spans_a_decade(start, end))
    raise ValueError(f"{name} needs a list of choices, or a range from low to high; got {values!r}")


def _spans_a_decade(low: float, high: float) -> bool:
    return 0 < 10 * low <= high


def chosen_values(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Return a trial's values. Optuna holds each choice as JSON, since a choice may be a list."""
    return {name: json.loads(x) if isinstance(x, str) else x for name, x in parameters.items()}
