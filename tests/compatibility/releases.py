"""The frozen folders. Each is named after its version, and is tested as soon as it is here."""

import json
import lzma
import pickle
import sys
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import pytest

FLOAT32 = 1e-5  # a network rounds differently on another processor


@cache
def _read(path):
    return json.loads(path.read_text("utf-8")) if path.exists() else {}


@dataclass(frozen=True)
class Release:
    folder: Path

    def frozen(self, file, key=None):
        """A JSON file, or one table in it. It is empty if the release is too early to have it."""
        content = _read(self.folder / f"{file}.json")
        return content if key is None else content.get(key, {})

    def has(self, name):
        return any((self.folder / f"{name}{packing}").exists() for packing in ("", ".xz"))

    def read(self, name):
        path = self.folder / name
        return (
            path.read_bytes() if path.exists() else lzma.decompress(Path(f"{path}.xz").read_bytes())
        )

    def pickled(self, name):
        content = self.read(f"{name}.pickle")
        if b"_make_function" in content:
            require_frozen_python()
        return content

    def unpickle(self, name):
        return pickle.loads(self.pickled(name))

    def __str__(self):
        return self.folder.name


RELEASES = [Release(path.parent) for path in sorted(Path(__file__).parent.glob("*/interface.json"))]


def require_frozen_python():
    if sys.version_info[:2] != (3, 11):
        pytest.skip("this holds bytecode of Python 3.11")


def each_release(having="interface.json"):
    """Runs a test for each release whose folder has this path."""
    chosen = [release for release in RELEASES if release.has(having)]
    return pytest.mark.parametrize("release", chosen, ids=str)


def each_name(file, key=None):
    """Runs a test for each release, and each name in this table of it."""
    cases = [(release, name) for release in RELEASES for name in release.frozen(file, key)]
    return pytest.mark.parametrize(("release", "name"), cases, ids=str)
