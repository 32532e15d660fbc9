"""Drawing a policy's actions one state at a time, without asking the policy for each."""

import copy
from functools import lru_cache
from itertools import repeat
from typing import Any

import numpy as np

from chlamydia_baselines.distributions.base import Sampler
from chlamydia_baselines.exact.forward_pass import States
from chlamydia_baselines.policy_checks.checked_policy import CheckedPolicy
from chlamydia_env.support.arrays import Ints

_BATCH = 1024
_MOST_NUMBERS = 2**22  # that are kept for the states that are asked about beforehand
_REMEMBERED_STATES = 2**14  # of the others
_LEAST_VISITS = 0.02  # expected in all episodes. For a rarer state, asking in a batch does not pay


class ActionSampler:
    """Tell it which states to `expect`, and it asks about those in batches."""

    def __init__(self, checked: CheckedPolicy, episodes: int) -> None:
        self._checked, self._space = checked, checked.view.action_space
        self._least_mass = _LEAST_VISITS / episodes
        self._room = _MOST_NUMBERS // max(int(getattr(self._space, "n", 0)), 32)
        self._expected: dict[int, tuple[Sampler, int]] = {}
        self._unexpected = lru_cache(_REMEMBERED_STATES)(self._ask_about_one)
        # A policy can read the generation only where death depends on it.
        self._side, self._is_timed = checked.view.encoding.scale + 1, checked.model.timed

    def expect(self, states: States, generation: int) -> None:
        likely = np.flatnonzero(states.mass >= self._least_mass)[: self._room]
        self._room -= len(likely)
        for start in range(0, len(likely), _BATCH):
            x, y, _ = states.where(likely[start : start + _BATCH])
            places = zip(repeat(self._ask(x, y, generation)), range(len(x)))
            self._expected.update(zip(self._key(x, y, generation).tolist(), places, strict=True))

    def sample(self, rng: np.random.Generator, state: tuple[int, int, int]) -> Any:
        sampler, row = self._expected.get(self._key(*state)) or (self._unexpected(state), 0)
        return sampler(rng, row)

    def _key(self, x: Any, y: Any, generation: int) -> Any:
        return (generation * self._is_timed * self._side + x) * self._side + y

    def _ask_about_one(self, state: tuple[int, int, int]) -> Sampler:
        return self._ask(*np.array(state)[:, None])

    def _ask(self, x: Ints, y: Ints, generation: Ints | int) -> Sampler:
        drawn = self._checked.distribution(x, y, generation).part(slice(None), len(x))
        # A copy, since a policy may write to its arrays again.
        return copy.deepcopy(drawn).sampler(self._space, len(x))
