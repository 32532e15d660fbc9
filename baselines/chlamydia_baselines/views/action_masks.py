"""An env with action masks, of whose wrappers nothing is assumed.

A mask is usually made from the env's own state, or in a wrapper's `step`, so no map gives it.
The wrappers are stepped into each state that is asked about.
"""

from collections.abc import Callable, Set
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from chlamydia_baselines.errors import NotExact
from chlamydia_baselines.views.probe_env import WrapperError, call_wrapper
from chlamydia_baselines.views.probe_rollout import episode_states
from chlamydia_baselines.views.state_stepper import (
    EnvOutputs,
    StateStepper,
    has_mask_method,
    joined,
)
from chlamydia_baselines.views.wrapper_check import held_record
from chlamydia_baselines.views.wrapper_stack import WrapperStack
from chlamydia_env.support.arrays import Floats, Ints, arrays_in, same_rows, take, to_numpy

_EPISODES = 12
_EPISODES_IF_RANDOM = 160
_MOST_COMPARED = 3000
_AFTER_THE_START = (2, 0, 1)
_NAMES = {"observations": "observation", "action_masks": "action mask", "info": "info"}


class MaskReader:
    """Reads masks from an env. Only what a policy uses is checked, when it first uses it."""

    def __init__(self, env: Any, stack: WrapperStack, space: Any) -> None:
        self._stack = stack
        self._space = space
        self._encoding = stack.base_envs[0].encoding
        self._levels = int(space.n) if isinstance(space, gym.spaces.Discrete) else 0
        self._new_stepper = partial(StateStepper, env, stack, space)
        self._stepper = self._new_stepper()
        self._rng = np.random.default_rng(0)
        self._last: tuple[bytes, EnvOutputs] | None = None
        self.has_mask_method = has_mask_method(stack)

    def shows_a_mask(self) -> bool:
        with suppress(NotExact), self._stepper.running():
            return self.has_mask_method or bool(self._stepper.reset().other_masks())
        return False

    def show(self, part: str, states: Ints) -> Any:
        """Return one field of `EnvOutputs`, for rows of x, y and the generation."""
        if part in self._varying:
            raise _no_function_of_the_state(part, self._varying[part])
        distinct, copy_of = np.unique(states, axis=0, return_inverse=True)
        if self._last is None or self._last[0] != distinct.tobytes():
            with self._stepper.running():
                self._last = distinct.tobytes(), self._stepper.read(distinct)
        return take(getattr(self._last[1], part), copy_of)

    def check_episodes(self, episodes: list[tuple[Ints, Any]], parts: Set[str]) -> None:
        """Play a policy's own states and actions, after which a mask may be another."""
        stepper = self._new_stepper()
        shown = []
        size = stepper.probe.size
        with stepper.running():
            for states, actions in episodes:
                shown.append(stepper.reset())
                for state, action in zip(states[1:], actions, strict=False):
                    shown.append(
                        stepper.step_to(np.tile(state, (size, 1)), np.array([action] * size))
                    )
        member = min(self._stack.member or 0, size - 1)
        played = EnvOutputs(*take(joined(shown), slice(member, None, size)))
        states = np.concatenate([states for states, _ in episodes])
        if not self._encoding.model.timed:
            states[:, 2] = 0
        for part in parts & {*EnvOutputs._fields}:
            differing = _differing(getattr(played, part), self.show(part, states))
            if differing is not None:
                raise _no_function_of_the_state(part, states[differing])

    def pays_as(self, rewards: Callable[[Floats], Floats]) -> bool:
        """Return whether the wrappers turn the EBs that the env pays into these rewards."""
        stepper = self._new_stepper()
        with suppress(NotExact, WrapperError), stepper.running():
            steps = []
            for states in self._episode(stepper.probe.size, steps=64)[1:]:
                stepper.go_to(np.maximum(states, _AFTER_THE_START))
                steps.append(stepper.step(stepper.any_actions(), states))
            ebs, paid = np.hstack([(step.ebs, step.rewards) for step in steps])
            return bool(same_rows(call_wrapper(rewards, ebs), paid).all())
        return False

    @cached_property
    def base_actions(self) -> NDArray[Any]:
        """What the base env gets for each action, in a state where that action is allowed."""
        stepper = self._stepper
        table = {}
        size = stepper.probe.size
        member = min(self._stack.member or 0, size - 1)

        def try_out(level: int, states: Ints) -> None:
            stepper.step(
                np.full(size, self._space.start + level), np.maximum(states, _AFTER_THE_START)
            )
            table[level] = to_numpy(stepper.probe.base_actions[member]).item()

        with stepper.running():
            for state in self._episode(1, doubling=True, steps=64)[:-1, 0]:
                states = np.tile(state, (size, 1))
                for level in sorted(set(range(self._levels)) - table.keys()):
                    if stepper.go_to(states).allowed()[member, level]:
                        try_out(level, states)
            for level in sorted(set(range(self._levels)) - table.keys()):
                with suppress(WrapperError, NotExact):  # if it is played, `check_actions` decides
                    stepper.go_to(states)
                    try_out(level, states)
        return np.array([table.get(level, 0) for level in range(self._levels)])

    def check_actions(self, states: Ints, possible: NDArray[np.bool_]) -> None:
        """Refuse unless each action that is possible in a state does the same there as anywhere."""
        p = self._encoding.probabilities(self.base_actions, self._levels)
        state_rows, levels = possible.nonzero()
        pairs = np.unique(np.column_stack([states[state_rows], levels]), axis=0)
        with self._stepper.running():
            for rows, envs in self._stepper.groups(pairs):
                here = pairs[rows, :3]
                sent = pairs[rows, 3]
                self._stepper.go_to(here)
                arrived = self._stepper.step(
                    self._space.start + sent, np.maximum(here, _AFTER_THE_START)
                ).p
                wrong = envs[np.abs(arrived - p[sent])[envs] > 1e-6]
                if len(wrong):
                    i = wrong[0]
                    raise NotExact(
                        f"a wrapper turns action {sent[i]} into p = {arrived[i]:.6g} at "
                        f"({here[i, 0]}, {here[i, 1]}), and into {p[sent[i]]:.6g} elsewhere; an "
                        "action that the policy takes must do the same in every state"
                    )

    @cached_property
    def _varying(self) -> dict[str, Ints]:
        """For each field of `EnvOutputs` that is no function of the state, where that shows."""
        stack = self._stack
        skipped = [*stack.base_envs, *(recorder for recorder, _ in stack.recorders)]
        fault = held_record([one for one in stack.layers if one not in skipped], stack)
        if fault:
            raise NotExact(f"a wrapper of this env {fault}")
        states, played = self._play(self._new_stepper())
        rows = self._rng.permutation(len(states))[:_MOST_COMPARED]
        states = states[rows]
        if not self._encoding.model.timed:
            states[:, 2] = 0
        reader = self._new_stepper()
        with reader.running():
            alone = reader.read(states)
        varying = {}
        for part, first, second in zip(EnvOutputs._fields, take(played, rows), alone, strict=True):
            differing = _differing(first, second)
            if differing is not None:
                varying[part] = states[differing]
        return varying

    def _play(self, stepper: StateStepper) -> tuple[Ints, EnvOutputs]:
        """Play short episodes, some that repeat an action, a long one, and one that comes late."""
        probe = stepper.probe
        states = []
        shown = []
        member = self._stack.member
        envs = slice(None) if member is None or probe.size == 1 else [member]

        def play(level: int | None = None, **options: Any) -> None:
            for t, here in enumerate(self._episode(probe.size, **options)[:-1]):
                now = stepper.step_to(here, stepper.any_actions(level)) if t else stepper.reset()
                shown.append(take(now, envs))
                states.append(here[envs])

        with stepper.running():
            stepper.reset()  # a seed that is waiting takes effect
            generators = probe.generator_states()
            numbers = probe.numbers()
            for episode in range(_EPISODES):
                play(doubling=episode == 0)
            if probe.generator_states() != generators:
                for _ in range(_EPISODES_IF_RANDOM // probe.size):
                    play()
            for level in range(min(self._levels, _EPISODES)):
                play(self._levels - 1 - level, steps=32)
            play(steps=self._encoding.model.horizon)
            probe.advance_counters(numbers)
            with suppress(WrapperError):  # what we took for a counter may be an index
                play()
        return np.concatenate(states), joined(shown)

    def _episode(self, envs: int, **options: Any) -> Ints:
        states = episode_states(self._encoding.model, self._rng, envs, **options)
        later = states[1:]
        later[later[..., 0] == 1] = _AFTER_THE_START  # only a reset leads to (1, 0)
        return states


def _differing(first: Any, second: Any) -> int | None:
    """Return the first row in which two batches differ, if any does."""
    if not arrays_in((first, second)) or same_rows(first, second).all():
        return None
    return int(same_rows(first, second).argmin())


def _no_function_of_the_state(part: str, state: Ints) -> NotExact:
    return NotExact(
        f"the {_NAMES[part]} of this env differed between two visits to ({state[0]}, {state[1]}), "
        "so it is no function of the state: it is random, depends on the episode's past or on its "
        "generation, or differs between the envs of a vector env"
    )
