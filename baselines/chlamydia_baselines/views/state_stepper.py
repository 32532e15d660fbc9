"""Stepping a user's wrappers into any state, to see what they show there."""

import copy
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from inspect import getattr_static
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from chlamydia_baselines.errors import NotExact
from chlamydia_baselines.views import probe_env
from chlamydia_baselines.views.wrapper_stack import WrapperStack
from chlamydia_env.support.arrays import Ints, concatenated, take, to_numpy

_MASK_METHOD = "action_masks"
_INFO_OF_THE_BASE_ENV = ("generation", "cost", "TimeLimit.truncated")
_LONGEST_EPISODE = 64


class EnvOutputs(NamedTuple):
    """What an env shows in a batch of states."""

    observations: Any
    action_masks: NDArray[np.bool_]  # from action_masks(); without that, all true
    info: dict[str, Any]  # what wrappers add

    def other_masks(self) -> list[Any]:
        """Return what is named or looks like a mask, in the observations and in the info."""
        entries = self.observations if isinstance(self.observations, Mapping) else {}
        flags = [
            x
            for x in self.info.values()
            if x.shape == self.action_masks.shape and np.isin(x, (0, 1)).all()
        ]
        named = [*entries.items(), *self.info.items()]
        return flags + [value for name, value in named if "mask" in str(name).lower()]

    def allowed(self) -> NDArray[np.bool_]:
        """Return which actions every mask allows."""
        fitting = [m for m in self.other_masks() if np.shape(m) == self.action_masks.shape]
        return np.all([self.action_masks, *fitting], axis=0)


def joined(parts: list[Any]) -> EnvOutputs:
    """Return the outputs one after another, without the info that some steps lack."""
    names = set.intersection(*(set(info) for _, _, info in parts))
    return EnvOutputs(
        *concatenated([(*rest, {n: info[n] for n in names}) for *rest, info in parts])
    )


def has_mask_method(stack: WrapperStack) -> bool:
    return any(getattr_static(layer, _MASK_METHOD, None) is not None for layer in stack.layers)


class StateStepper:
    """Steps an env into states, as rows of x, y and the generation. Use it in `running()`."""

    def __init__(self, env: Any, stack: WrapperStack, space: Any) -> None:
        self.probe = probe_env.ProbeEnv(env, stack)
        self._space = space
        self._member = stack.member
        self._has_mask_method = has_mask_method(stack)
        self._most_steps = min(stack.base_envs[0].model.horizon, _LONGEST_EPISODE)
        self._batch_space = gym.vector.utils.batch_space(copy.deepcopy(space), self.probe.size)
        self._batch_space.seed(0)
        self._rng = np.random.default_rng(0)
        self._now: EnvOutputs | None = None
        self._steps = 0

    @contextmanager
    def running(self) -> Iterator[None]:
        try:
            with self.probe.running():
                yield
        except probe_env.WrapperError as error:
            raise NotExact(f"a wrapper or the action mask of this env {error}") from error.__cause__
        except probe_env.EnvWasChanged:
            raise NotExact(probe_env.WRITES_TO_THE_ENV) from None

    def read(self, states: Ints) -> EnvOutputs:
        """Return what the env shows in each of these states."""
        parts = []
        order = []
        for rows, envs in self.groups(states):
            parts.append(take(self.go_to(states[rows]), envs))
            order.append(rows[envs])
        return EnvOutputs(*take(joined(parts), np.concatenate(order).argsort()))

    def groups(self, states: Ints) -> Iterator[tuple[Ints, Ints]]:
        """Yield rows of the states, one for each env of a vector env, and the envs that count."""
        size = self.probe.size
        is_start = (states[:, 0] == 1) & (states[:, 1] == 0)
        for rows in np.flatnonzero(is_start), np.flatnonzero(~is_start):
            if self._member is not None and size > 1:
                yield from ((np.full(size, row), np.array([self._member])) for row in rows)
            else:
                for start in range(0, len(rows), size):
                    group = rows[start : start + size]
                    yield np.resize(group, size), np.arange(len(group))

    def go_to(self, states: Ints) -> EnvOutputs:
        """Take each env to its state. Either all of these are the start, or none is."""
        if states[0, :2].tolist() == [1, 0]:
            return self.reset()
        if self._now is None or self._steps + 3 > self._most_steps:  # keep clear of time limits
            self.reset()
        return self.step_to(states)

    def reset(self) -> EnvOutputs:
        self._steps = 0
        self._now = None  # in case the reset fails
        self._now = self._shown(_require_one_step(self.probe.reset()))
        return self._now

    def step_to(self, states: Ints, actions: Any = None) -> EnvOutputs:
        self._now = self._shown(
            self.step(self.any_actions() if actions is None else actions, states)
        )
        return self._now

    def any_actions(self, preferred: int | None = None) -> Any:
        """Return actions that the masks allow, since a wrapper may raise for any other."""
        if not isinstance(self._space, gym.spaces.Discrete):
            return self._batch_space.sample()
        assert self._now is not None
        allowed = self._now.allowed()
        scores = self._rng.random(allowed.shape)
        if preferred is not None:
            scores[:, preferred] = 1
        return self._space.start + np.where(allowed, scores, -1).argmax(axis=1)

    def step(self, actions: Any, states: Ints) -> probe_env.Step:
        self._steps += 1
        self._now = None
        return _require_one_step(self.probe.step(actions, states))

    def _shown(self, step: probe_env.Step) -> EnvOutputs:
        env = self.probe.env
        shape = self.probe.size, _mask_size(self._space)
        masks = np.ones(shape, bool)
        if self._has_mask_method:
            masks = to_numpy(probe_env.call_wrapper(_ask_for_masks, env)) != 0
            if masks.size != shape[0] * shape[1]:
                raise NotExact(f"action_masks() must give {shape[1]} values, one for each action")
        return EnvOutputs(step.observations, masks.reshape(shape), _added_info(step.infos, env))


def _mask_size(space: Any) -> int:
    """Return two for each binary choice and one for each other level, as sb3-contrib counts."""
    if isinstance(space, gym.spaces.MultiBinary):
        return 2 * int(np.prod(space.shape))
    return gym.spaces.flatdim(space)


def _require_one_step(step: probe_env.Step) -> probe_env.Step:
    if not step.is_one_step:
        raise NotExact(
            "a wrapper of this env ends episodes, starts them elsewhere, or skips or repeats "
            "steps; it may only add masks, and map observations, actions and rewards"
        )
    return step


def _ask_for_masks(env: Any) -> Any:
    if isinstance(env, gym.Env):
        return env.get_wrapper_attr(_MASK_METHOD)()
    if not isinstance(env, gym.vector.VectorEnv):
        return np.stack(env.env_method(_MASK_METHOD))
    if hasattr(env, _MASK_METHOD):
        return getattr(env, _MASK_METHOD)()
    if isinstance(env, gym.vector.VectorWrapper):
        return _ask_for_masks(env.env)
    return np.stack(env.call(_MASK_METHOD))  # type: ignore[attr-defined]


def _added_info(infos: Any, env: Any) -> dict[str, Any]:
    """Return the numbers that wrappers put into the info, with a row for each env."""
    if isinstance(infos, Mapping) and not isinstance(env, gym.Env):
        columns = {name: value for name, value in infos.items() if not name.startswith("_")}
    else:
        rows = [infos] if isinstance(env, gym.Env) else infos
        names = [name for name in rows[0] if all(name in row for row in rows)]
        columns = {name: [row[name] for row in rows] for name in names}
    added = {}
    for name in columns.keys() - _INFO_OF_THE_BASE_ENV:
        with suppress(ValueError):  # it is ragged
            column = np.array(columns[name])
            if column.dtype.kind in "biuf":
                added[name] = column
    return added
