"""The regret in a user's own Stable-Baselines3 script."""

import copy
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

import gymnasium as gym
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, unwrap_vec_normalize

from chlamydia_agents.diagnostics.critic import critic_figures
from chlamydia_agents.runs.env_copies import copy_of_env, with_normaliser
from chlamydia_agents.runs.scoring import AT_A_CHECKPOINT, is_estimate, score
from chlamydia_agents.training.tensorboard import logged_scalars
from chlamydia_baselines import NotExact, frozen
from chlamydia_baselines.estimator.recorder import Recorder
from chlamydia_baselines.views.env_reader import EnvLike
from chlamydia_baselines.views.env_view import EnvView
from chlamydia_baselines.views.normalisers import statistics_of
from chlamydia_env.support.argument_checks import whole_number


class RegretCallback(BaseCallback):
    """Logs `exact/regret`, `exact/expected_return` and `exact/share_of_optimum`.

    It scores the policy at the start, then at intervals, and at the end. Like `EvalCallback`, it
    scores the policy that took a step, before any update that follows it. Only the last score comes
    after the update. Training goes just as it would without it.

    What cannot be exact, such as an agent with memory, is estimated from episodes of its own. It is
    then logged under `estimated/`, with `regret_low` and `regret_high`.

    Args:
        every: Env steps between two scores.
        env: By default the training env. If you pass another, the model's `VecNormalize`, if it has
            one, is put around that.
        deterministic: As for `evaluate`.
        critic: Also log `exact/critic_bias` and `exact/critic_rms_error`, from `critic_error`.
        learning: Also log `learning/total_regret`, the sum over the training episodes so far.

    Attributes:
        history: For each score, its `steps` and all that `Evaluation.summary()` holds. With
            `critic` or `learning`, also what those log.

    Raises:
        ValueError: When training starts, if it needs episodes and cannot copy the env for them.

    Examples:
        >>> from stable_baselines3 import PPO
        >>> callback = RegretCallback(every=64)
        >>> _ = PPO("MlpPolicy", "ChlamydiaThreshold-v0", n_steps=64).learn(64, callback)
        >>> [point["steps"] for point in callback.history]
        [0, 64]
    """

    _last_rollout: Any = None
    _recorder: Recorder | None = None

    def __init__(
        self,
        every: int = 10_000,
        env: EnvLike | None = None,
        *,
        deterministic: bool = True,
        critic: bool = False,
        learning: bool = False,
    ) -> None:
        super().__init__()
        self._every = whole_number("every", every, 1)
        self._env = env
        self._deterministic = deterministic
        self._critic = critic
        self._learning = learning
        self.history: list[dict[str, float]] = []
        if isinstance(env, VecEnv) and unwrap_vec_normalize(env):
            raise ValueError("pass the env without VecNormalize; the model's own is put around it")

    def _on_training_start(self) -> None:
        self._last_rollout = None
        self._recorder = Recorder(self.training_env) if self._learning else None
        self._earlier = self.history[-1].get("total_regret", 0.0) if self.history else 0.0
        self._score()

    def _on_rollout_end(self) -> None:
        buffer = getattr(self.model, "rollout_buffer", None) if self._critic else None
        if buffer and (buffer.rewards[:-1].any() or not self._last_rollout):  # it shows their scale
            self._last_rollout = copy.copy(buffer)  # the next rollout gets new arrays
            self._last_rollout.observations = copy.copy(buffer.observations)

    def _on_step(self) -> bool:
        if self._recorder:
            self._recorder.note_step()
        # As another callback's child it may be called only now and then, and not at the start.
        last = self.history[-1]["steps"] if self.history else -1
        if self.model.num_timesteps // self._every > last // self._every:
            self._score()
        return True

    def _on_training_end(self) -> None:
        self._score()
        if self._recorder:
            self._recorder.detach()

    def _score(self) -> None:
        steps = self.model.num_timesteps
        view = cache(self._view)
        summary = score(
            self.model, view, self._own_env, steps, AT_A_CHECKPOINT, self._deterministic
        )
        if self._critic:
            summary |= critic_figures(
                self.model,
                self.training_env if is_estimate(summary) else view(),
                self._last_rollout,
            )
        if self._recorder:
            total = self._earlier + float(self._recorder.episodes()["regret"].sum())
            summary["total_regret"] = total
            self.logger.record("learning/total_regret", total)
        if self.history and self.history[-1]["steps"] == steps:  # from before the last update
            self.history.pop()
        self.history.append({"steps": steps} | summary)
        for name, value in logged_scalars(summary).items():
            self.logger.record(name, value)
        self.logger.record("time/total_timesteps", steps, exclude="tensorboard")
        self.logger.dump(steps)

    def _own_env(self) -> Any:
        """Return an env whose episodes do not disturb those of training."""
        normaliser = self._normaliser()
        if self._env is not None and normaliser is None:
            return self._env
        with suppress(NotExact):
            self._view().require_exact()
            return self._view()
        if isinstance(self._env, gym.Env):
            single = self._env
            return with_normaliser(normaliser, DummyVecEnv([lambda: single]))
        if isinstance(self._env, VecEnv):
            return with_normaliser(normaliser, self._env)
        cure = "pass env=, as a VecEnv with the same wrappers"
        if self._env is not None:
            raise ValueError(f"the model's VecNormalize cannot be put around this env; {cure}")
        try:
            return copy_of_env(self.training_env)
        except ValueError as error:
            raise ValueError(
                "an estimate needs episodes of its own, and the training env cannot be copied "
                f"({error}); {cure}"
            ) from None

    def _view(self) -> EnvView:
        if self._env is None:
            return frozen(self.training_env)
        view = frozen(self._env)
        normaliser = self._normaliser()
        if normaliser is None:
            return view
        view = replace(view, hides_state=True, statistics=statistics_of(normaliser))
        return view.adding(observation_maps=normaliser.normalize_obs)

    def _normaliser(self) -> Any:
        """Return the model's `VecNormalize`, if that normalises observations."""
        normaliser = self.model.get_vec_normalize_env()
        return normaliser if normaliser is not None and normaliser.norm_obs else None
