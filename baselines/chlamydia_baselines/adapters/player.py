"""Any policy as its library's own evaluation plays it: step by step, with its memory."""

import math
from collections.abc import Callable, Set
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from chlamydia_baselines.adapters.actor import Actor
from chlamydia_baselines.adapters.dispatch import Policy, actor_for
from chlamydia_baselines.adapters.user_policies import (
    ANY_KEYWORD,
    FunctionActor,
    NoDistribution,
    parameters_of,
)
from chlamydia_env.support.arrays import batch_size, take, to_numpy

Inputs = Callable[[str], Any]  # gives `episode_start`, `action_masks` or `info` by name


class _Way(NamedTuple):
    """One way to ask a policy about a batch."""

    ask: Callable[..., Any]
    inputs: Set[str]  # that it gets beside the observations
    clears_each_row: bool = False  # whether it clears any memory that it returns at `episode_start`
    is_one_by_one: bool = False


class Player:
    """Call it with a batch of observations, and it returns the actions.

    A function does not say how it wants to be called. The first batch tries each way that may fit.

    Attributes:
        actor: The policy, as the exact passes would ask it.
        memory: What the policy last returned beside its actions.
    """

    def __init__(
        self,
        policy: Policy,
        space: gym.Space[Any],
        has_masks: bool,
        rng: np.random.Generator | None = None,
    ) -> None:
        """Play the deterministic policy, unless there is a generator to sample from."""
        self.actor: Actor = actor_for(policy, space)
        self.memory: Any = None
        self._shape = space.shape or ()
        self._rng = rng
        self._samples_by_itself = False
        self._ways = self._possible_ways(has_masks)

    @property
    def inputs(self) -> Set[str]:
        """The names of what the policy gets beside its observations."""
        return self._ways[0].inputs

    @property
    def asks_one_by_one(self) -> bool:
        """Whether the policy takes one observation, and no batch."""
        return self._ways[0].is_one_by_one

    @property
    def forgets_only_all_rows(self) -> bool:
        """Whether it has a memory that goes only when `memory` is set to None."""
        return self.memory is not None and not self._ways[0].clears_each_row

    def __call__(self, observations: Any, inputs: Inputs) -> Any:
        if len(self._ways) == 1:
            return self._ask(self._ways[0], observations, inputs)
        if self._takes_a_row_for_a_column(observations):
            self._ways = self._ways[-1:]
        errors = []
        for way in self._ways:
            try:
                actions = self._ask(way, observations, inputs)
            except Exception as error:
                errors.append(error)
            else:
                self._ways = [way]
                return actions
        raise errors[0]

    def _possible_ways(self, has_masks: bool) -> list[_Way]:
        actor = self.actor
        inputs = actor.extra_inputs(has_masks)
        ways = [_Way(self._acting, inputs)]
        if isinstance(actor, FunctionActor):
            actor.play_episodes(deterministic=self._rng is None)
            if callable(actor.policy) and actor.network() is None:
                ways.append(_Way(self._one_by_one, inputs, is_one_by_one=True))
        if actor.has_own_loop:
            own_loop = _Way(self._as_its_library, inputs | {"episode_start"})
            return [own_loop] if actor.is_recurrent else [*ways, own_loop]

        predict = _predict_of(actor.policy)
        if predict is None:
            return ways
        parameters = parameters_of(predict)
        takes_any = ANY_KEYWORD in parameters
        if self._rng is not None and not actor.is_recurrent:
            can_sample = takes_any or "deterministic" in parameters
            has_distribution = hasattr(actor.policy, "action_distribution")
            if actor.predicts_with_shared_noise or (has_distribution and not can_sample):
                return ways

        names = inputs & {"action_masks"}
        if has_masks and "action_masks" in parameters:
            names = names | {"action_masks"}
        if takes_any or "episode_start" in parameters:
            names = names | {"episode_start"}
        if takes_any or "deterministic" in parameters:
            predict = partial(predict, deterministic=self._rng is None)
        remembering = _Way(
            partial(self._remembering, predict), names, "episode_start" in parameters
        )
        return [remembering] if "state" in parameters and not takes_any else [remembering, *ways]

    def _ask(self, way: _Way, observations: Any, inputs: Inputs) -> Any:
        actions = to_numpy(way.ask(observations, **{name: inputs(name) for name in way.inputs}))
        shape = batch_size(observations), *self._shape
        if actions.size != math.prod(shape):
            raise ValueError(f"expected actions of shape {shape}, got shape {actions.shape}")
        return actions.reshape(shape)

    def _takes_a_row_for_a_column(self, observations: Any) -> bool:
        """Return whether a function of one observation would get through with a square batch."""
        count = batch_size(observations)
        is_square = isinstance(observations, np.ndarray) and observations.shape == (count, count)
        if is_square and count > 1 and self._ways[-1].is_one_by_one:
            with suppress(Exception):
                return to_numpy(self.actor.policy(observations[:1])).size == count
        return False

    def _remembering(self, predict: Callable[..., Any], observations: Any, **inputs: Any) -> Any:
        answer = predict(observations, state=self.memory, **inputs)
        if not (isinstance(answer, tuple) and len(answer) == 2):
            return answer
        actions, self.memory = answer
        return actions

    def _as_its_library(self, observations: Any, **inputs: Any) -> Any:
        is_sampled = self._rng is not None
        actions, self.memory = self.actor.play(observations, self.memory, is_sampled, **inputs)
        return actions

    def _acting(self, observations: Any, **inputs: Any) -> Any:
        if self._rng is not None and not self._samples_by_itself:
            try:
                drawn = self.actor.distribution(observations, **inputs)
            except NoDistribution:
                self._samples_by_itself = True
            else:
                return drawn.sample(self._rng, self.actor.space, batch_size(observations))
        return self.actor.act(observations, **inputs)

    def _one_by_one(self, observations: Any, **inputs: Any) -> Any:
        actions = []
        for row in range(batch_size(observations)):
            actions.append(
                to_numpy(self.actor.policy(take(observations, row), **take(inputs, row)))
            )
        return np.array(actions)


def _predict_of(policy: Any) -> Callable[..., Any] | None:
    """Return the function that takes a `state` as Stable-Baselines3's `predict` does, if any."""
    if hasattr(policy, "predict"):
        names = list(parameters_of(policy.predict))
        return policy.predict if "state" in names[1:] or ANY_KEYWORD in names else None
    # Both names are needed, since a function's `state` alone may be its weights.
    names = list(parameters_of(policy))
    takes_memory = "state" in names[1:] and "episode_start" in names
    return policy if takes_memory else None
