"""What a report has worked out before, so that the next one redraws only what changed."""

import hashlib
import json
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import chlamydia_baselines
from chlamydia_env.support.files import check_format, read_json, write_json

FORMAT, VERSION = "chlamydia-report-cache", 1


@cache
def _own_code() -> str:
    """Return a hash of the code that computes and draws, so that a change empties the cache."""
    digest = hashlib.sha256()
    for package in Path(__file__).parents[1], Path(chlamydia_baselines.__file__).parent:
        for path in sorted(package.rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()


class Cache:
    """A folder with one entry for each name. An entry that cannot be read is made again."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._used: set[Path] = set()

    def get(
        self, name: str, inputs: Any, make: Callable[[], Any], files: Sequence[Path] = ()
    ) -> Any:
        """Return the JSON that `make` gives. It runs unless these inputs made these very files."""
        path = self._folder / f"{hashlib.sha256(name.encode()).hexdigest()[:32]}.json"
        self._used.add(path)
        text = json.dumps([_own_code(), inputs], sort_keys=True)
        key = hashlib.sha256(text.encode()).hexdigest()
        try:
            entry = read_json(path)
            check_format(entry, FORMAT, VERSION, path)
            if entry["key"] == key and entry["files"] == [file_hash(file) for file in files]:
                return entry["value"]
        except (KeyError, OSError, ValueError):
            pass
        for file in files:  # if the new one cannot be drawn, the old must not pass for it
            file.unlink(missing_ok=True)
        value = make()
        entry = {
            "key": key,
            "files": [file_hash(file) for file in files],
            "names": [file.relative_to(self._folder.parent).as_posix() for file in files],
            "value": value,
        }
        write_json(path, {"format": FORMAT, "version": VERSION} | entry)
        return value

    def remove_unused(self) -> None:
        """Delete an earlier report's figures that this one lacks, unless somebody changed them."""
        root = self._folder.parent
        figures = {path.relative_to(root).as_posix(): path for path in root.rglob("*")}
        for path in set(self._folder.glob("*.json")) - self._used:
            with suppress(KeyError, OSError, TypeError, ValueError):
                entry = read_json(path)
                for name, digest in zip(entry["names"], entry["files"], strict=True):
                    if name in figures and file_hash(figures[name]) == digest:
                        figures[name].unlink()
            path.unlink(missing_ok=True)


def file_hash(path: Path) -> str | None:
    return hashlib.sha256(path.read_bytes()).hexdigest() if path.is_file() else None
