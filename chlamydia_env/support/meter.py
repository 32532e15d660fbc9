"""Counting the steps of envs, for a contest with a budget and rules."""

import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

OTHER_START = "it started episodes in other states than (1, 0)"
OTHER_MODEL = "it stepped an env with another death rate than the task's"
ELSEWHERE = "it took steps in another process"
_KIND = "it stepped the encoding "

_active: list["Meter"] = []
_by_token: "WeakValueDictionary[str, Meter]" = WeakValueDictionary()


class Meter:
    """Shared by the envs made under `metered`, and by their copies.

    A copy in another process cannot add to the count. It leaves its notes in a file instead.
    """

    def __init__(self, limit: int, model: object, token: str | None = None) -> None:
        self.steps, self._limit, self._model = 0, limit, model
        self._token, self._home = token or uuid.uuid4().hex, None if token else os.getpid()
        self._notes: set[str] = set()
        self._stepped: dict[int, Any] = {}  # each env's encoding, by its id
        self.why_closed: str | None = None
        _by_token[self._token] = self

    def count(self, steps: int, encoding: Any) -> None:
        if self.why_closed:
            raise ValueError(self.why_closed)
        if os.getpid() != self._home:
            self.note(ELSEWHERE)
        elif self.steps + steps > self._limit:
            raise ValueError(
                f"the budget is spent: this step would make {self.steps + steps:,}, and "
                f"{self._limit:,} is the most; a vector step counts once for each of its envs"
            )
        else:
            self.steps += steps
        if id(encoding) not in self._stepped:
            self._stepped[id(encoding)] = encoding
            self.note(_kind(encoding))
            if encoding.model != self._model:
                self.note(OTHER_MODEL)

    def has_stepped(self, encoding: Any) -> bool:
        """Whether the very env that holds this encoding took a step here."""
        return id(encoding) in self._stepped

    def is_unfamiliar(self, encoding: Any) -> bool:
        """Whether envs took steps, in any process, and none with such observations and actions."""
        kinds = _kinds_in(self.notes())
        return bool(kinds) and _kind(encoding) not in kinds

    def start(self, x: Any, y: Any, generation: Any) -> None:
        if np.any((x != 1) | (y != 0) | (generation != 0)):
            self.note(OTHER_START)

    def note(self, what: str) -> None:
        if what not in self._notes and os.getpid() != self._home:
            with self._letterbox().open("a", encoding="utf-8") as file:
                print(what, file=file)
        self._notes.add(what)

    def notes(self) -> set[str]:
        if (letterbox := self._letterbox()).exists():
            self._notes.update(letterbox.read_text("utf-8").splitlines())
            letterbox.unlink()
        return set(self._notes)

    def conduct(self, steps: int) -> dict[str, Any]:
        """Of a run that claims so many steps: whether all were counted, and what rules it broke."""
        notes = self.notes()
        counted = steps == self.steps and ELSEWHERE not in notes
        return {"counted": counted, "breaches": sorted(notes - {ELSEWHERE} - _kinds_in(notes))}

    def _letterbox(self) -> Path:
        return Path(tempfile.gettempdir(), f"chlamydia-meter-{self._token}")

    def __reduce__(self) -> tuple[Any, ...]:
        return _meter_of, (self._limit, self._model, self._token)


def _kind(encoding: Any) -> str:
    return f"{_KIND}{encoding.observation}, {encoding.action}, {encoding.action_levels}"


def _kinds_in(notes: set[str]) -> set[str]:
    return {note for note in notes if note.startswith(_KIND)}


def _meter_of(limit: int, model: object, token: str) -> Meter:
    return _by_token.get(token) or Meter(limit, model, token)


def active_meter() -> Meter | None:
    return _active[-1] if _active else None


@contextmanager
def metered(meter: Meter | None) -> Iterator[None]:
    """Envs made in this block count their steps on the meter, for as long as they live."""
    _active.extend([meter] if meter else [])
    try:
        yield
    finally:
        if meter:
            _active.remove(meter)
