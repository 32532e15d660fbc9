"""Playing a policy on a user's own env, for an estimate of its regret."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from chlamydia_baselines.adapters.dispatch import Policy
from chlamydia_baselines.adapters.player import Player
from chlamydia_baselines.estimator.estimate import RegretEstimate, estimate_of, first_of_each_member
from chlamydia_baselines.estimator.recorder import Recorder, each_base_env
from chlamydia_baselines.estimator.step_log import StepLog
from chlamydia_baselines.views.env_reader import EnvLike, view_of
from chlamydia_baselines.views.env_view import EnvView
from chlamydia_env import ChlamydiaEnv
from chlamydia_env.base_env import BaseEnv
from chlamydia_env.encoding import Encoding
from chlamydia_env.model.transition import START
from chlamydia_env.support.argument_checks import whole_number
from chlamydia_env.support.arrays import arrays_in, as_kind_of, map_arrays, take, to_numpy
from chlamydia_env.support.introspection import is_a
from chlamydia_env.support.progress import progress_if_slow
from chlamydia_env.support.random_state import own_torch_generator
from chlamydia_env.support.signals import interruptible
from chlamydia_env.support.user_warnings import warn

MAX_EPISODES = 10_000_000
_VEC_ENV = "stable_baselines3.common.vec_env:VecEnv"
_STEPS_UNCHECKED = 50_000  # in case a wrapper hides the ends of episodes


@interruptible()
def estimate_regret(
    policy: Policy,
    env: EnvLike,
    episodes: int = 1000,
    *,
    seed: int = 0,
    deterministic: bool = True,
    progress: bool | None = None,
) -> RegretEstimate:
    """Estimate the regret of any policy from real episodes, with memory, noise or any wrappers.

    The env is reset and stepped as in any loop. Nothing is frozen or put back, so a normaliser
    that still learns goes on learning. To keep it as it is, stop it yourself, or pass `frozen(env)`
    if `evaluate` takes that env.

    Args:
        policy: As for `evaluate`, or any `predict(observations, state, episode_start,
            deterministic)`, or a function that is random, has memory or takes one observation.
        env: As for `evaluate`, with any wrappers of Gymnasium or Stable-Baselines3.
        episodes: At least so many. Each member of a vector env plays the same number.
        seed: For the env, and for the actions that are sampled from a distribution.
        deterministic: If False, the policy samples its actions.
        progress: A long call shows its progress on standard error, unless this is False.

    Returns:
        The `regret` with its 95% `interval`, and the `expected_return` that follows from it.
        If the env has a cost, also `expected_cost` and its `cost_interval`.

    Raises:
        TypeError: If there is no Chlamydia env inside the env.
        ValueError: If its capacity is above 20,000, or `episodes` is above ten million.

    Examples:
        >>> low, high = estimate_regret(lambda seen: 170 / seen[:, :1], "balanced").interval
        >>> low < 7.88 < high
        True
    """
    episodes, seed = whole_number("episodes", episodes, 1, MAX_EPISODES), whole_number("seed", seed)
    is_real = is_a(env, "gymnasium:Env", "gymnasium.vector:VectorEnv", _VEC_ENV)
    played: Any = env if is_real else _playable(view_of(env))
    rng = None if deterministic else np.random.default_rng([seed, 1])
    with ExitStack() as stack:
        stack.callback((recorder := Recorder(played)).detach)
        _warn_if_made_for_another(policy, played)
        each_base_env(played, partial(_pause_other_listeners, True))
        stack.callback(each_base_env, played, partial(_pause_other_listeners, False))
        if rng and "torch" in sys.modules:
            stack.enter_context(own_torch_generator(seed))
        report = stack.enter_context(progress_if_slow("episodes", progress))
        each, counts, known = -(-episodes // recorder.size), np.zeros(recorder.size, int), 0
        for step, (ended, truncated) in enumerate(_steps(policy, played, seed, rng), 1):
            recorder.note_step(truncated)
            counts += ended
            report(min(counts.mean() / each, 1)) if step % 64 == 0 else None
            if counts.min() >= each or step % _STEPS_UNCHECKED == 0:
                finished = recorder.episodes()
                counts = np.bincount(finished["member"].astype(int), minlength=recorder.size)
                if counts.min() >= each:
                    break
                if step % _STEPS_UNCHECKED == 0 and known == (known := counts.min()):
                    raise ValueError(f"no episode has finished in {_STEPS_UNCHECKED:,} steps")
    return estimate_of(first_of_each_member(finished, each), step_costs=recorder.step_costs)


def _warn_if_made_for_another(policy: Any, env: Any) -> None:
    """No more than a warning, since wrappers may translate for it."""
    own = getattr(policy, "encoding", None)
    if isinstance(own, Encoding) and (misfit := own.misfit(each_base_env(env, _interface_of)[0])):
        warn(misfit)


def _interface_of(env: BaseEnv) -> dict[str, Any]:
    return env.encoding.interface()


def _pause_other_listeners(is_paused: bool, env: Any) -> None:
    """No agent learns from these episodes, so no budget counts them."""
    if is_paused:
        env._paused = tuple(one for one in env.step_listeners if not isinstance(one, StepLog))
        env.step_listeners = tuple(one for one in env.step_listeners if isinstance(one, StepLog))
    else:
        env.step_listeners += vars(env).pop("_paused")


def _steps(policy: Any, env: Any, seed: int, rng: Any) -> Iterator[tuple[Any, Any]]:
    """After each step, which members' episodes have ended, and which of them were truncated."""
    is_single, is_sb3 = isinstance(env, gym.Env), is_a(env, _VEC_ENV)
    mode = getattr(env.metadata.get("autoreset_mode"), "value", "NextStep")
    masks = _mask_source(env)
    space = env.action_space if is_single or is_sb3 else env.single_action_space
    player, starts = Player(policy, space, masks is not None, rng), np.ones(_size(env), bool)

    def inputs(name: str) -> Any:
        return starts if name == "episode_start" else masks() if name != "info" else _rows(info)

    if is_sb3:
        env.seed(seed)
    seen, info = (env.reset(), env.unwrapped.reset_infos) if is_sb3 else env.reset(seed=seed)
    ended = ~starts
    while True:
        info = [info] if is_single else info
        actions = player(take(map_arrays(_as_array, seen), None) if is_single else seen, inputs)
        if not isinstance(first := arrays_in(seen)[0], np.ndarray):  # it takes what it shows
            actions = as_kind_of(first, actions)
        seen, *results, info = env.step(actions[0] if is_single else actions)
        flags = results[-1:] if is_sb3 else results[-2:]  # a cost may stand before them
        earlier, ended = ended, np.any([to_numpy(flag).ravel() for flag in flags], axis=0)
        starts = ended if is_single or is_sb3 or mode != "NextStep" else earlier
        yield ended, False if is_sb3 else flags[1]
        if is_single and ended[0]:
            seen, info = env.reset()
        elif not (is_single or is_sb3) and mode == "Disabled" and ended.any():
            seen, info = env.reset(options={"reset_mask": ended})


def _size(env: Any) -> int:
    return 1 if isinstance(env, gym.Env) else env.num_envs


def _as_array(part: Any) -> Any:
    return part if hasattr(part, "ndim") else np.asarray(part)


def _rows(info: Any) -> dict[str, Any]:
    if isinstance(info, dict):
        return info
    names = set.intersection(*(set(one) for one in info))
    return {name: np.array([one[name] for one in info]) for name in names}


def _mask_source(env: Any) -> Any:
    """The env's `action_masks()` for all members, if it has that."""
    if isinstance(env, gym.Env):
        method = env.has_wrapper_attr("action_masks") and env.get_wrapper_attr("action_masks")
        return (lambda: np.asarray(method())[None]) if method else None
    call = getattr(env.unwrapped, "env_method", None) or getattr(env.unwrapped, "call", None)
    if isinstance(env.unwrapped, BaseEnv) or not all(call("has_wrapper_attr", "action_masks")):  # type: ignore[misc]
        return getattr(env, "action_masks", None)
    return lambda: np.stack(call("action_masks"))  # type: ignore[misc]


def _playable(view: EnvView) -> gym.Env[Any, Any]:
    """For what cannot be stepped itself."""
    if obstacle := view.first_obstacle:
        cure = (
            "pass the env itself, of Gymnasium or Stable-Baselines3, and stop its normalisers "
            "with update_running_mean = False or training = False"
        )
        raise ValueError(
            f"cannot play a stand-in for this env: {obstacle.partition(';')[0]}; {cure}"
        )
    base = ChlamydiaEnv(cells=view.encoding.cells)
    base.encoding, base.action_space = view.encoding, view.encoding.action_space()
    return base if view.encoding.cells > 1 else _AsViewed(base, view)


class _AsViewed(gym.Wrapper[Any, Any, Any, Any]):
    """A single env that shows and takes what a view says."""

    def __init__(self, base: ChlamydiaEnv, view: EnvView) -> None:
        super().__init__(base)
        self._view, self.action_space = view, view.action_space
        if view.has_action_masks:
            self.action_masks = lambda: self._shown({"action_masks"})["action_masks"]

    def reset(self, **keywords: Any) -> Any:
        self.env.reset(**keywords)
        return self._observation(), self._shown({"info"})["info"]

    def step(self, action: Any) -> Any:
        _, *results, _ = self.env.step(self._view.base_actions(to_numpy(action)[None], 1)[0])
        return self._observation(), *results, self._shown({"info"})["info"]

    def _state(self) -> Any:
        """Nobody acts on an episode's last observation, and a view need not know it."""
        state = self.env.state  # type: ignore[attr-defined]
        return np.array(state if state[0] else START)[:, None]

    def _observation(self) -> Any:
        return take(self._view.observe(*self._state()), 0)

    def _shown(self, names: set[str]) -> Any:
        return take(self._view.extras(names, *self._state()), 0)
