"""A solution on disk: a NumPy .npz archive with a JSON header. Nothing is pickled."""

import hashlib
import json
from typing import Any

import numpy as np

from chlamydia_baselines.exact.backup.state_tables import check_size, slot
from chlamydia_baselines.exact.backward_induction import Tables
from chlamydia_env.encoding import Encoding
from chlamydia_env.model.death import CustomDeath, DeathModel
from chlamydia_env.model.instances import as_instance, instance_model
from chlamydia_env.support.argument_checks import positive_share
from chlamydia_env.support.files import PathLike, check_format, read_arrays, write_arrays

# Version 1 always has γ = 1, and version 2 one host whose RBs are seen.
FORMAT, VERSION = "chlamydia-solution", 3


def model_identity(model: DeathModel) -> dict[str, Any]:
    """Plain JSON that tells models apart. A user's death rate is known by a hash of its values."""
    more = {"sha256": values_hash(model)} if isinstance(model, CustomDeath) else {}
    return as_instance(model) | more


def values_hash(model: DeathModel) -> str:
    check_size(model.capacity)
    digest = hashlib.sha256()
    for n in range(1, model.capacity):
        x = np.arange(1, n + 1)
        digest.update(model.rate(x, n - x).tobytes())
    return digest.hexdigest()


def save(path: PathLike, encoding: Encoding, gamma: float, tables: Tables | None) -> None:
    is_harder_task = not encoding.shows_one_state
    header = {
        "format": FORMAT,
        "version": 3 if is_harder_task else 2 if gamma < 1 else 1,  # the earliest that holds it
        "gamma": gamma,
        "model": model_identity(encoding.model),
        "encoding": encoding.keywords() | ({"cells": encoding.cells} if is_harder_task else {}),
        "error_bound": tables and tables.error_bound,
    }
    arrays = {"values": tables.values, "actions": tables.actions} if tables else {}
    write_arrays(path, {"header": np.array(json.dumps(header))} | arrays)


def load(path: PathLike, wanted: Encoding | None) -> tuple[Encoding, float, Tables | None]:
    arrays = read_arrays(path)
    try:
        header = dict(json.loads(str(arrays["header"])))
    except (KeyError, TypeError, ValueError):
        raise ValueError(f"{path} is not a saved solution: it has no header") from None
    check_format(header, FORMAT, VERSION, path)
    try:
        encoding = _stored_encoding(path, header, wanted)
        gamma = positive_share(f"gamma in {path}", header.get("gamma", 1))
        reward = header["encoding"]["reward"]
        if gamma < 1 and reward != encoding.reward:
            raise ValueError(f"{path} discounts the {reward} reward, and this env's is another")
        if encoding.model.timed:
            return encoding, gamma, None
        tables = Tables(arrays["values"], arrays["actions"], float(header["error_bound"]))
    except (KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged: {error!r}") from None
    shape = (slot(0, encoding.model.capacity),)
    for table in tables[:2]:
        if table.shape != shape or table.dtype != np.float64 or not np.isfinite(table).all():
            raise ValueError(f"{path} is damaged: its tables do not fit its model")
    return encoding, gamma, tables


def _stored_encoding(path: PathLike, header: dict[str, Any], wanted: Encoding | None) -> Encoding:
    stored = header["model"]
    if wanted is None:
        if stored["death"] == "custom":
            raise ValueError(f"{path} is for a custom death_rate; pass its env to load it")
        return Encoding(instance_model(stored, path), **header["encoding"])
    stored = stored | {"action_levels": header["encoding"]["action_levels"]}
    for key, value in (
        model_identity(wanted.model) | {"action_levels": wanted.action_levels}
    ).items():
        if stored.get(key) != value:
            raise ValueError(
                f"{path} is for another model: its {key} is {stored.get(key)}, not {value}"
            )
    return wanted
