"""Episodes through a `ProbeEnv`, over states of all sizes."""

import copy
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from chlamydia_baselines.views.base_env_check import scattered_states
from chlamydia_baselines.views.env_view import EnvView
from chlamydia_baselines.views.probe_env import ProbeEnv, WrapperError
from chlamydia_env.model.death import DeathModel
from chlamydia_env.support.arrays import Floats, Ints, concatenated, map_arrays

_EPISODE_LENGTH = 16
_STATES = 64  # in all the envs together, and at least one episode
_MORE_IF_RANDOM = 40


class ProbeRollout(NamedTuple):
    """One row for each step of each env, with the envs of a step side by side."""

    states: Ints  # columns x, y and the generation
    observations: Any  # what the policy was shown there
    actions: Any
    p: Floats  # what arrived at the base env; NaN if nothing did
    ebs: Floats  # what the base env paid
    rewards: Floats  # what came out
    envs: int
    drew_random_numbers: bool


def probe_rollout(probe: ProbeEnv, view: EnvView) -> ProbeRollout:
    """Play a few episodes with random actions, and many more if any wrapper draws numbers."""
    steps_an_episode = _EPISODE_LENGTH * probe.size
    rng = np.random.default_rng(0)
    actions = gym.vector.utils.batch_space(copy.deepcopy(view.action_space), probe.size)
    actions.seed(0)

    def play(doubling: bool = False, counted_since: Any = None) -> Iterator[tuple[Any, ...]]:
        seen = probe.reset().observations
        if counted_since is not None:
            probe.advance_counters(counted_since)
        for state, next_state in pairwise(episode_states(view.model, rng, probe.size, doubling)):
            action = actions.sample()
            step = probe.step(map_arrays(view.to_arrays or np.copy, action), next_state)
            yield state, seen, action, step.p, step.ebs, step.rewards
            seen = step.observations

    with probe.running():
        probe.reset()  # a seed that is waiting takes effect
        generators = probe.generator_states()
        numbers = probe.numbers()
        steps = list(play(doubling=True))
        for _ in range(_STATES // steps_an_episode - 1):
            steps += play()
        drew = probe.generator_states() != generators
        if drew:  # noise may be rare, or switched off
            for _ in range(_MORE_IF_RANDOM * _STATES // steps_an_episode + 1):
                steps += play()
        with suppress(WrapperError):  # what we took for a counter may be an index
            steps += play(counted_since=numbers)
    states, observations, taken, p, ebs, rewards = concatenated(steps)
    return ProbeRollout(states, observations, taken, p, ebs, rewards, probe.size, drew)


def episode_states(
    model: DeathModel,
    rng: np.random.Generator,
    envs: int,
    doubling: bool = False,
    steps: int = _EPISODE_LENGTH,
) -> Ints:
    """Return states by step and env, for episodes from (1, 0) to a state with no RBs."""
    length = min(steps, model.horizon) + 1
    states = np.stack(scattered_states(model, rng, length * envs), -1).reshape(length, envs, 3)
    if doubling:
        for t in range(min(length, model.capacity.bit_length() - 1)):
            states[t, 0] = 2**t, 0, t
    states[0] = 1, 0, 0
    states[-1, :, 0] = 0
    if not model.timed:
        states[:, :, 2] = np.arange(length)[:, None]
        if length > 2:
            states[-2, :, 2] = max(model.horizon - 1, length - 2)
    return states
