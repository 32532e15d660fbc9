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

FORMAT = "chlamydia-solution"
VERSION = 3  # version 1 always has γ = 1, and version 2 one host whose RBs are seen


def model_identity(model: DeathModel) -> dict[str, Any]:
    """Return plain JSON that tells models apart. A user's death rate is known by its values."""
    if isinstance(model, CustomDeath):
        return as_instance(model) | {"sha256": values_hash(model)}
    return as_instance(model)


def values_hash(model: DeathModel) -> str:
    """Return a hash of the death rates of all states below the capacity."""
    check_size(model.capacity)
    digest = hashlib.sha256()
    for n in range(1, model.capacity):
        x = np.arange(1, n + 1)
        digest.update(model.rate(x, n - x).tobytes())
    return digest.hexdigest()


def save(path: PathLike, encoding: Encoding, gamma: float, tables: Tables | None) -> None:
    """Write a solution. One with a closed form has no tables."""
    header = {
        "format": FORMAT,
        "version": VERSION,
        "gamma": gamma,
        "model": model_identity(encoding.model),
        "encoding": encoding.keywords() | {"cells": encoding.cells},
        "error_bound": None if tables is None else tables.error_bound,
    }
    arrays = {"header": np.array(json.dumps(header))}
    if tables is not None:
        arrays |= {"values": tables.values, "actions": tables.actions}
    write_arrays(path, arrays)


def load(path: PathLike, wanted: Encoding | None) -> tuple[Encoding, float, Tables | None]:
    """Return what `save` was given. A `wanted` encoding must fit, and replaces the stored one."""
    arrays = read_arrays(path)
    try:
        header = dict(json.loads(str(arrays["header"])))
    except (KeyError, TypeError, ValueError):
        raise ValueError(f"{path} is not a saved solution: it has no header") from None
    check_format(header, FORMAT, VERSION, path)
    try:
        if wanted is None:
            encoding = _stored_encoding(path, header)
        else:
            _require_same_model(path, header, wanted)
            encoding = wanted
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
    for table in tables.values, tables.actions:
        if table.shape != shape or table.dtype != np.float64 or not np.isfinite(table).all():
            raise ValueError(f"{path} is damaged: its tables do not fit its model")
    return encoding, gamma, tables


def _stored_encoding(path: PathLike, header: dict[str, Any]) -> Encoding:
    if header["model"]["death"] == "custom":
        raise ValueError(f"{path} is for a custom death_rate; pass its env to load it")
    return Encoding(instance_model(header["model"], path), **header["encoding"])


def _require_same_model(path: PathLike, header: dict[str, Any], encoding: Encoding) -> None:
    stored = header["model"] | {"action_levels": header["encoding"]["action_levels"]}
    wanted = model_identity(encoding.model) | {"action_levels": encoding.action_levels}
    for key, value in wanted.items():
        if stored.get(key) != value:
            raise ValueError(
                f"{path} is for another model: its {key} is {stored.get(key)}, not {value}"
            )
