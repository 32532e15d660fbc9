"""Keeping the folders of the machine out of what is frozen."""

import base64
import inspect
import io
import json
import re
import sys
import zipfile
from pathlib import Path

import cloudpickle

import chlamydia_env


class Pickler(cloudpickle.Pickler):
    def reducer_override(self, thing):
        if inspect.iscode(thing):
            bare = thing.replace(co_filename=Path(thing.co_filename).name)
            return self.dispatch_table[type(thing)](bare)
        reduced = super().reducer_override(thing)
        if inspect.isfunction(thing) and reduced is not NotImplemented:
            for name in "__file__", "__path__":
                reduced[1][1].pop(name, None)  # from its copy of the globals
        return reduced


def dumps(thing):
    Pickler(file := io.BytesIO()).dump(thing)
    return file.getvalue()


def leave_out_of_pickles():
    """Stable-Baselines3 calls cloudpickle for its zips."""
    cloudpickle.dumps = dumps


def leave_out_of_traceback(path):
    path.write_text(re.sub(r'File "[^"]*[/\\]', 'File "', path.read_text()))


def _contents(name, content):
    """A file, and all that is packed within it."""
    yield content
    if content.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            for inner in archive.namelist():
                yield from _contents(inner, archive.read(inner))
    elif name == "data":  # of Stable-Baselines3
        tables = [value for value in json.loads(content).values() if isinstance(value, dict)]
        yield from (base64.b64decode(table.get(":serialized:", "")) for table in tables)


def require_none(folder):
    places = folder, sys.prefix, Path(chlamydia_env.__file__).parents[1], Path(__file__).parent
    marks = [str(place).encode() for place in places] + [b"site-packages"]
    found = [
        str(path)
        for path in folder.rglob("*")
        if path.is_file()
        and any(mark in part for part in _contents(path.name, path.read_bytes()) for mark in marks)
    ]
    assert not found, f"these hold a path of this machine: {found}"
