"""Any policy as a library's own loop plays it: step by step, with its memory."""

import inspect
import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from chlamydia_baselines.adapters.dispatch import actor_for
from chlamydia_baselines.adapters.user_policies import FunctionActor, NoDistribution, parameters_of
from chlamydia_env.support.arrays import batch_size, take, to_numpy


class Player:
    """Call it with a batch. `inputs` gives `episode_start`, `action_masks` or `info` by name."""

    def __init__(self, policy: Any, space: Any, has_masks: bool, rng: Any = None) -> None:
        """Without a generator, it plays the deterministic policy."""
        self._space, self._rng, self.memory = space, rng, None
        policy = getattr(policy, "__self__", policy) if _is_named_predict(policy) else policy
        predict: Any = policy if _takes_memory(policy) else getattr(policy, "predict", None)
        parameters = parameters_of(predict)
        self._ways: list[Callable[..., Any]]
        if "state" in list(parameters)[1:] and not isinstance(policy, type):
            self._names = {"episode_start", *["action_masks"] * has_masks} & parameters.keys()
            options = {"deterministic": rng is None} if "deterministic" in parameters else {}
            self._ways = [partial(self._remembering, partial(predict, **options))]
            if rng is None or options or not hasattr(policy, "action_distribution"):
                return
        self._actor = actor = actor_for(policy, space)
        view: Any = SimpleNamespace(has_action_masks=has_masks)
        self._names, self._ways = actor.extra_inputs(view), [self._sampled if rng else actor.act]
        if isinstance(actor, FunctionActor):
            actor.play_episodes(rng is None)
            if callable(policy) and actor.network() is None:
                self._ways.append(partial(_one_by_one, policy))

    def __call__(self, observations: Any, inputs: Callable[[str], Any]) -> Any:
        extras = {name: inputs(name) for name in self._names}
        shape = batch_size(observations), *self._space.shape
        if self._ways[1:] and np.shape(observations) == (shape[0],) * 2:
            with suppress(Exception):  # in a square batch, a row could pass for a column
                if to_numpy(self._actor.policy(observations[:1])).size == shape[0] > 1:
                    del self._ways[0]
        try:
            actions = _shaped(to_numpy(self._ways[0](observations, **extras)), shape)
        except Exception:
            for way in self._ways[1:]:  # a function may take one observation, and no batch
                with suppress(Exception):
                    actions, self._ways = way(observations, **extras).reshape(shape), [way]
                    return actions
            raise
        del self._ways[1:]
        return actions

    def _remembering(self, predict: Any, observations: Any, **extras: Any) -> Any:
        answer = predict(observations, state=self.memory, **extras)
        has_memory = isinstance(answer, tuple) and len(answer) == 2
        actions, self.memory = answer if has_memory else (answer, None)
        return actions

    def _sampled(self, observations: Any, **extras: Any) -> Any:
        if self._rng is not None:
            try:
                drawn = self._actor.distribution(observations, **extras)
                return drawn.sample(self._rng, self._space, batch_size(observations))
            except NoDistribution:  # so it samples by itself
                self._rng = None
        return self._actor.act(observations, **extras)


def _shaped(actions: Any, shape: tuple[int, ...]) -> Any:
    if actions.size != math.prod(shape):
        raise ValueError(f"expected actions of shape {shape}, got shape {actions.shape}")
    return actions.reshape(shape)


def _is_named_predict(policy: Any) -> bool:
    return getattr(policy, "__name__", None) == "predict"


def _takes_memory(policy: Any) -> bool:
    """Both names are needed, since a function's `state` alone may be its weights."""
    return inspect.isroutine(policy) and {"state", "episode_start"} <= parameters_of(policy).keys()


def _one_by_one(policy: Any, observations: Any, **extras: Any) -> Any:
    rows = range(batch_size(observations))
    return np.array([to_numpy(policy(take(observations, i), **take(extras, i))) for i in rows])
