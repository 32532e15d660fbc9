"""Reading, seeding and putting back the random generators of Python, NumPy and torch."""

import pickle
import random
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any

import numpy as np

from chlamydia_env.support.introspection import is_a
from chlamydia_env.support.own_changes import changed_by

_GENERATORS = ("numpy.random:Generator", "numpy.random:RandomState", "random:Random")
_TORCH_GENERATOR = "torch:Generator"
_TORCH_DRAWS = {
    *("normal", "normal_", "uniform_", "exponential_", "random_", "bernoulli", "bernoulli_"),
    *("rand", "randn", "randint", "randperm", "multinomial", "kaiming_uniform_"),
    *("_standard_gamma", "_sample_dirichlet"),
}
_TORCH_DRAWS_LIKE = {"randn_like": "normal_", "rand_like": "uniform_"}


def global_generators() -> list[Any]:
    """Return the generators behind `random`, `np.random` and, if it is loaded, torch."""
    generators: list[Any] = [vars(random)["_inst"], np.random.mtrand._rand]
    torch = sys.modules.get("torch")
    if torch:
        generators.append(torch.default_generator)
        generators += torch.cuda.default_generators
    return generators


def generators_among(things: Iterable[Any]) -> list[Any]:
    """Return those of the things that are generators with a state."""
    return [
        thing
        for thing in things
        if is_a(thing, *_GENERATORS, _TORCH_GENERATOR) and not is_a(thing, "random:SystemRandom")
    ]


def state_of(generator: Any) -> bytes:
    """Return a generator's state, which every draw changes."""
    if isinstance(generator, np.random.Generator):
        return pickle.dumps(generator.bit_generator.state)
    if isinstance(generator, np.random.RandomState):
        return pickle.dumps(generator.get_state(legacy=False))
    if isinstance(generator, random.Random):
        return pickle.dumps(generator.getstate())
    return generator.get_state().numpy().tobytes()


def set_state(generator: Any, state: bytes) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = pickle.loads(state)
    elif isinstance(generator, np.random.RandomState):
        generator.set_state(pickle.loads(state))
    elif isinstance(generator, random.Random):
        generator.setstate(pickle.loads(state))
    else:
        torch = sys.modules["torch"]
        generator.set_state(torch.frombuffer(bytearray(state), dtype=torch.uint8))


def reseed(generator: Any, seed: int) -> None:
    """Restart a generator in place, from a seed below 2³²."""
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = type(generator.bit_generator)(seed).state
    elif is_a(generator, _TORCH_GENERATOR):
        generator.manual_seed(seed)
    else:
        generator.seed(seed)


def generator_states(things: Iterable[Any] = ()) -> list[bytes]:
    """Return the states of the global generators, and of those among these things."""
    return [state_of(one) for one in global_generators() + generators_among(things)]


@contextmanager
def preserved_random_state(repeat: Callable[[], object] | None = None) -> Iterator[None]:
    """Put the global generators back after the block, so that the user's next draws are the same.

    `repeat` does some of the block's work again. With it, only the generators that this work draws
    from are put back, since another thread would otherwise get its own numbers twice.
    """
    saved = {generator: state_of(generator) for generator in global_generators()}
    try:
        yield
    finally:
        moved = [generator for generator, state in saved.items() if state_of(generator) != state]
        if repeat is not None:
            moved = changed_by(repeat, moved, state_of)
        for generator in moved:
            set_state(generator, saved[generator])


def seed_global_generators(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002  (libraries draw from this one)
    torch = sys.modules.get("torch")
    if torch:
        torch.manual_seed(seed)


def own_torch_generator(start: Any) -> AbstractContextManager[Any]:
    """Return a block in which this thread's usual draws of torch leave the global generator alone.

    They come from a generator that has this seed, or on the CPU this state. A block that is entered
    again goes on with the same generator.
    """
    return _own_generator_mode()(start)


@cache
def _own_generator_mode() -> type:
    import torch

    class OwnGenerator(torch.overrides.TorchFunctionMode):
        def __init__(self, start: Any) -> None:
            super().__init__()
            self._start = start
            self._generators: dict[torch.device, torch.Generator] = {}

        def _on(self, device: torch.device) -> torch.Generator:
            if device not in self._generators:
                generator = torch.Generator(device)
                if not torch.is_tensor(self._start):
                    generator.manual_seed(self._start)
                elif device.type == "cpu":
                    generator.set_state(self._start)
                self._generators[device] = generator
            return self._generators[device]

        def __torch_function__(
            self, function: Any, types: Any, arguments: Any = (), keywords: Any = None
        ) -> Any:
            name = getattr(function, "__name__", None)
            keywords = keywords or {}
            if keywords.get("generator") is not None:
                return function(*arguments, **keywords)
            if name in _TORCH_DRAWS_LIKE:
                empty = torch.empty_like(*arguments, **keywords)
                return getattr(empty, _TORCH_DRAWS_LIKE[name])(generator=self._on(empty.device))
            if name in _TORCH_DRAWS:
                tensors = [one for one in (*arguments, *keywords.values()) if torch.is_tensor(one)]
                device = tensors[0].device if tensors else keywords.get("device") or "cpu"
                keywords = keywords | {"generator": self._on(torch.device(device))}
            return function(*arguments, **keywords)

    return OwnGenerator
