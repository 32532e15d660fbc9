"""The global random generators of Python, NumPy and torch, which all threads share."""

import pickle
import random
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from chlamydia_env.support.other_threads import OtherThreads

GLOBAL_GENERATORS = ("Python's random", "torch", "NumPy")
_TORCH_DRAWS = {
    *("normal", "normal_", "uniform_", "exponential_", "random_", "bernoulli", "bernoulli_"),
    *("rand", "randn", "randint", "randperm", "multinomial", "kaiming_uniform_"),
    *("_standard_gamma", "_sample_dirichlet"),
}
_TORCH_DRAWS_LIKE = {"randn_like": "normal_", "rand_like": "uniform_"}


@contextmanager
def preserved_random_state(always: bool = False) -> Iterator[None]:
    """Whatever is drawn or seeded inside, the user's next draws are those they would have been.

    If another thread has run meanwhile, the draws may be its own, and it would get them again. So
    then nothing is put back, unless `always`.
    """
    others, legacy = OtherThreads(), np.random.mtrand._rand
    saved: list[Any] = [(random.setstate, random.getstate())]
    saved.append((legacy.set_state, legacy.get_state(legacy=False)))
    torch = sys.modules.get("torch")
    if torch:
        saved.append((torch.set_rng_state, torch.get_rng_state()))
        if torch.cuda.is_initialized():
            saved.append((torch.cuda.set_rng_state_all, torch.cuda.get_rng_state_all()))
    try:
        yield
    finally:
        for put_back, state in saved:
            if always or not others.have_run():
                put_back(state)


def seed_global_generators(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002  (libraries draw from this one)
    torch = sys.modules.get("torch")
    if torch:
        torch.manual_seed(seed)


def own_torch_generator(start: Any) -> Any:
    """A block in which this thread's usual draws of torch leave the global generator alone.

    They come from a generator that has this seed, or on the CPU this state.
    """
    return _own_generator_mode()(start)


@cache
def _own_generator_mode() -> type:
    import torch

    class OwnGenerator(torch.overrides.TorchFunctionMode):
        def __init__(self, start: Any) -> None:
            super().__init__()
            self._start, self._generators = start, dict[Any, Any]()

        def _on(self, device: Any) -> Any:
            if device not in self._generators:
                self._generators[device] = generator = torch.Generator(device)
                if not torch.is_tensor(self._start):
                    generator.manual_seed(self._start)
                elif device.type == "cpu":
                    generator.set_state(self._start)
            return self._generators[device]

        def __torch_function__(
            self, function: Any, types: Any, arguments: Any = (), keywords: Any = None
        ) -> Any:
            name, keywords = getattr(function, "__name__", None), keywords or {}
            if keywords.get("generator") is not None:
                return function(*arguments, **keywords)
            if name in _TORCH_DRAWS_LIKE:
                empty = torch.empty_like(*arguments, **keywords)
                return getattr(empty, _TORCH_DRAWS_LIKE[name])(generator=self._on(empty.device))
            if name in _TORCH_DRAWS:
                tensor = next(filter(torch.is_tensor, [*arguments, *keywords.values()]), None)
                device = keywords.get("device") or "cpu" if tensor is None else tensor.device
                keywords = keywords | {"generator": self._on(torch.device(device))}
            return function(*arguments, **keywords)

    return OwnGenerator


def generator_states(things: Iterable[Any] = ()) -> list[bytes]:
    """Of the `GLOBAL_GENERATORS`, and then of those among these things. A draw changes it."""
    torch = sys.modules.get("torch")
    states: list[Any] = [random.getstate(), torch and torch.get_rng_state().numpy()]
    own: list[Any] = [np.random.mtrand._rand, *things]
    for thing in own:
        kind = type(thing)
        if issubclass(kind, np.random.Generator):
            states.append(thing.bit_generator.state)
        elif issubclass(kind, np.random.RandomState):
            states.append(thing.get_state(legacy=False))
        elif issubclass(kind, random.Random) and not issubclass(kind, random.SystemRandom):
            states.append(thing.getstate())
    return [*map(pickle.dumps, states)]
