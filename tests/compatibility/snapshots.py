"""What a program can read from a value, as JSON, and the check that a later value still has it.

The check follows the snapshot, so a later value may have more, and may keep it in any way.
"""

import dataclasses
import importlib
import inspect
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import PurePath

import numpy as np

from compatibility.released import is_ours

# For a learner's hyperparameter that a release named otherwise: the names that it is shown under
# now. Only what is read back goes by this. What a user types or has stored keeps its old names.
RENAMED_SETTINGS: dict[str, tuple[str, ...]] = {}

_OPAQUE = ("encoding", "learner", "model")  # their insides are promised nowhere
_PLAIN = (str, bool, int, float, type(None))
_DECIMAL = re.compile(r"-?\d+\.\d+(e[-+]\d+)?")
_ANY, _OBJECT, _ARRAY, _PAIRS, _PATH = "<any>", "<object>", "<array>", "<pairs>", "<path>"


def snapshot(value, varying=()):
    """Of the attributes and keys named in `varying`, it says only that they are there."""

    def part(name, inner):
        is_opaque = name in _OPAQUE and not isinstance(inner, (*_PLAIN, Mapping))
        return _ANY if name in varying or is_opaque else take(inner)

    def take(value):
        if is_ours(type(value)):
            return _of_object(value, part)
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, _PLAIN):
            return value
        if isinstance(value, PurePath):
            return {_PATH: value.as_posix()}
        if isinstance(value, Mapping):
            if all(isinstance(key, str) for key in value):
                return {key: part(key, inner) for key, inner in value.items()}
            return {_PAIRS: [[take(key), take(inner)] for key, inner in value.items()]}
        if isinstance(value, Sequence):
            return [*map(take, value)]
        if hasattr(value, "__array__"):
            return {_ARRAY: np.asarray(value).tolist()}
        return _ANY

    return take(value)


def _of_object(value, part):
    members = {name: getattr(value, name) for name in dir(value) if not name.startswith("_")}
    kind = next(c for c in type(value).__mro__ if not c.__name__.startswith("_"))
    found = {
        _OBJECT: f"{kind.__module__}.{kind.__name__}",
        "attributes": {n: part(n, x) for n, x in members.items() if not inspect.isroutine(x)},
    }
    if dataclasses.is_dataclass(value):
        found["fields"] = [f.name for f in dataclasses.fields(value) if f.name in members]
    if isinstance(value, tuple):
        found["order"] = list(value._fields)
    return found


def classes_in(taken):
    """The paths of our classes in a snapshot."""
    if isinstance(taken, dict):
        return classes_in([*taken.values()]) | ({taken[_OBJECT]} if _OBJECT in taken else set())
    return set().union(*map(classes_in, taken)) if isinstance(taken, list) else set()


def imported(path):
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(module), name)


def assert_holds(new, old, tolerance=1e-6, where="it"):
    """All that the snapshot or JSON `old` says is true of `new`."""

    def check(inner, then, step):
        assert_holds(inner, then, tolerance, where + step)

    if old == _ANY:
        return
    if isinstance(old, list):
        assert len(new) == len(old), f"{where} has {len(new)} items, and had {len(old)}"
        for i, pair in enumerate(zip(new, old, strict=True)):
            check(*pair, f"[{i}]")
    elif not isinstance(old, dict):
        assert _is_same(new, old, tolerance), f"{where} is {new!r}, and was {old!r}"
    elif _OBJECT in old:
        _assert_same_kind(new, old, where)
        for name, then in old["attributes"].items():
            assert hasattr(new, name), f"{where} has lost .{name}"
            check(getattr(new, name), then, f".{name}")
    elif _ARRAY in old:
        assert np.shape(new) == np.shape(old[_ARRAY]) and hasattr(new, "__array__"), where
        np.testing.assert_allclose(new, old[_ARRAY], tolerance, tolerance / 10, err_msg=where)
    elif _PATH in old:
        assert new == PurePath(old[_PATH]), where
    elif _PAIRS in old:
        assert len(new) == len(old[_PAIRS]), f"{where} has the keys {list(new)}"
        for key, then in old[_PAIRS]:
            key = tuple(key) if isinstance(key, list) else PurePath(key[_PATH])
            check(new[key], then, f"[{key!r}]")
    else:
        for key, then in old.items():
            if key == "unavailable" and then:  # a reason, in words that may improve
                assert new[key], where
                continue
            names = [name for name in (key, *RENAMED_SETTINGS.get(key, ())) if name in new]
            assert names, f"{where} has lost [{key!r}]"
            check(new[names[0]], then, f"[{key!r}]")


def _assert_same_kind(new, old, where):
    assert isinstance(new, imported(old[_OBJECT])), f"{where} is no {old[_OBJECT]}"
    if "fields" in old:  # for `asdict` and `replace`
        lost = set(old["fields"]) - {field.name for field in dataclasses.fields(new)}
        assert not lost, f"{where} has lost the fields {lost}"
    if "order" in old:  # for unpacking
        assert list(new._fields) == old["order"], where


def _is_same(new, old, tolerance):
    # A table's cells are text, and their last digits depend on the processor.
    if all(isinstance(text, str) and _DECIMAL.fullmatch(text) for text in (new, old)):
        new, old = float(new), float(old)
    if isinstance(old, float) and isinstance(new, int | float | np.number):
        is_close = math.isclose(new, old, rel_tol=tolerance, abs_tol=tolerance / 10)
        return is_close or (math.isnan(new) and math.isnan(old))
    return new == old
