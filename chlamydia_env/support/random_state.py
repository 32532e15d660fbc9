"""The global random generators of Python, NumPy and torch."""

import pickle
import random
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np


@contextmanager
def preserved_random_state() -> Iterator[None]:
    """Whatever is drawn or seeded inside, the user's next draws are those they would have been."""
    legacy = np.random.mtrand._rand
    with ExitStack() as afterwards:
        afterwards.callback(random.setstate, random.getstate())
        afterwards.callback(legacy.set_state, legacy.get_state(legacy=False))
        torch = sys.modules.get("torch")
        if torch:
            gpus = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []
            afterwards.enter_context(torch.random.fork_rng(devices=gpus, device_type="cuda"))
        yield


def seed_global_generators(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002  (libraries draw from this one)
    torch = sys.modules.get("torch")
    if torch:
        torch.manual_seed(seed)


def generator_states(things: Iterable[Any]) -> bytes:
    """Changes with any draw from a global generator, or from one among these things."""
    states: list[Any] = [random.getstate()]
    own: list[Any] = [np.random.mtrand._rand, *things]
    for thing in own:
        kind = type(thing)
        if issubclass(kind, np.random.Generator):
            states.append(thing.bit_generator.state)
        elif issubclass(kind, np.random.RandomState):
            states.append(thing.get_state(legacy=False))
        elif issubclass(kind, random.Random) and not issubclass(kind, random.SystemRandom):
            states.append(thing.getstate())
    torch = sys.modules.get("torch")
    if torch:
        states.append(torch.get_rng_state().numpy())
    return pickle.dumps(states)
