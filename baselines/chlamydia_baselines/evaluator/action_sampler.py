"""Drawing a policy's actions one state at a time, without asking the policy for each."""

import copy
from functools import lru_cache
from itertools import repeat
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete

from chlamydia_baselines.distributions.base import Sampler
from chlamydia_baselines.exact.forward_pass import States
from chlamydia_baselines.policy_checks.checked_policy import CheckedPolicy
from chlamydia_env.support.arrays import Ints

_BATCH = 1024
_MOST_NUMBERS = 2**22  # that are kept for the states that are asked about beforehand
_NUMBERS_PER_STATE = 32  # or one for each action, if there are more
_REMEMBERED_STATES = 2**14  # of the others
_LEAST_VISITS = 0.02  # expected in all episodes. For a rarer state, asking in a batch does not pay


class ActionSampler:
    """Draws a policy's actions. It asks in batches about the states that it is told to `expect`."""

    def __init__(self, checked: CheckedPolicy, episodes: int) -> None:
        self._checked = checked
        self._space = checked.view.action_space
        self._least_mass = _LEAST_VISITS / episodes
        action_count = int(self._space.n) if isinstance(self._space, Discrete) else 0
        self._room = _MOST_NUMBERS // max(action_count, _NUMBERS_PER_STATE)
        self._expected: dict[int, tuple[Sampler, int]] = {}
        self._unexpected = lru_cache(_REMEMBERED_STATES)(self._ask_about_one)
        self._side = checked.view.encoding.scale + 1
        self._is_timed = checked.model.timed

    def expect(self, states: States, generation: int) -> None:
        """Ask the policy about those states that are likely to come up, while there is room."""
        likely = np.flatnonzero(states.mass >= self._least_mass)[: self._room]
        self._room -= len(likely)
        for start in range(0, len(likely), _BATCH):
            x, y, _ = states.where(likely[start : start + _BATCH])
            places = zip(repeat(self._ask(x, y, generation)), range(len(x)))
            self._expected.update(zip(self._key(x, y, generation).tolist(), places, strict=True))

    def sample(self, rng: np.random.Generator, state: tuple[int, int, int]) -> Any:
        """Draw an action in the state (x, y, generation)."""
        known = self._expected.get(self._key(*state))
        if known is None:
            return self._unexpected(state)(rng, 0)
        sampler, row = known
        return sampler(rng, row)

    def _key(self, x: Any, y: Any, generation: int) -> Any:
        """Return one number for each state. It takes numbers and arrays alike."""
        if not self._is_timed:  # a policy can read the generation only where death depends on it
            generation = 0
        return (generation * self._side + x) * self._side + y

    def _ask_about_one(self, state: tuple[int, int, int]) -> Sampler:
        return self._ask(*np.array(state)[:, None])

    def _ask(self, x: Ints, y: Ints, generation: Ints | int) -> Sampler:
        drawn = self._checked.distribution(x, y, generation).part(slice(None), len(x))
        # A copy, since a policy may write to its arrays again.
        return copy.deepcopy(drawn).sampler(self._space, len(x))
