"""The exact regret in a user's own Stable-Baselines3 script."""

import copy
from dataclasses import replace
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import unwrap_vec_normalize

from chlamydia_agents.diagnostics.critic import critic_figures
from chlamydia_agents.training.tensorboard import exact_scalars
from chlamydia_baselines import evaluate, frozen
from chlamydia_baselines.views.env_reader import EnvLike
from chlamydia_baselines.views.env_view import EnvView
from chlamydia_env.support.argument_checks import whole_number
from chlamydia_env.support.introspection import is_a


class RegretCallback(BaseCallback):
    """Logs `exact/regret`, `exact/expected_return` and `exact/share_of_optimum`.

    It scores the policy at the start, then at intervals, and at the end. Like `EvalCallback`, it
    scores the policy that took a step, before any update that follows it. Only the last score comes
    after the update. Training goes just as it would without it.

    Args:
        every: Env steps between two scores.
        env: By default the training env. If you pass another, the model's `VecNormalize`, if it has
            one, is put around that.
        deterministic: As for `evaluate`.
        critic: Also log `exact/critic_bias` and `exact/critic_rms_error`, from `critic_error`.

    Attributes:
        history: For each score, its `steps` and all that `Evaluation.summary()` holds. With
            `critic`, also `critic_bias` and `critic_rms_error`.

    Raises:
        ValueError: When training starts, if `evaluate` would refuse the model or the env.

    Examples:
        >>> from stable_baselines3 import PPO
        >>> callback = RegretCallback(every=64)
        >>> _ = PPO("MlpPolicy", "ChlamydiaThreshold-v0", n_steps=64).learn(64, callback)
        >>> [point["steps"] for point in callback.history]
        [0, 64]
    """

    _last_rollout: Any = None

    def __init__(
        self,
        every: int = 10_000,
        env: EnvLike | None = None,
        *,
        deterministic: bool = True,
        critic: bool = False,
    ) -> None:
        super().__init__()
        self._every, self._env = whole_number("every", every, 1), env
        self._deterministic, self._critic = deterministic, critic
        self.history: list[dict[str, float]] = []
        if is_a(env, "stable_baselines3.common.vec_env:VecEnv") and unwrap_vec_normalize(env):  # type: ignore[arg-type]
            raise ValueError("pass the env without VecNormalize; the model's own is put around it")

    def _on_training_start(self) -> None:
        self._last_rollout = None
        self._score()

    def _on_rollout_end(self) -> None:
        buffer = getattr(self.model, "rollout_buffer", None) if self._critic else None
        if buffer and (buffer.rewards[:-1].any() or not self._last_rollout):  # it shows their scale
            self._last_rollout = copy.copy(buffer)  # the next rollout gets new arrays
            self._last_rollout.observations = copy.copy(buffer.observations)

    def _on_step(self) -> bool:
        # As another callback's child it may be called only now and then, and not at the start.
        last = self.history[-1]["steps"] if self.history else -1
        if self.model.num_timesteps // self._every > last // self._every:
            self._score()
        return True

    def _on_training_end(self) -> None:
        self._score()

    def _score(self) -> None:
        steps, view = self.model.num_timesteps, self._view()
        summary = evaluate(self.model, view, deterministic=self._deterministic).summary()
        if self._critic:
            summary |= critic_figures(self.model, view, self._last_rollout)
        if self.history and self.history[-1]["steps"] == steps:  # from before the last update
            self.history.pop()
        self.history.append({"steps": steps} | summary)
        for name, value in exact_scalars(summary).items():
            self.logger.record(name, value)
        self.logger.record("time/total_timesteps", steps, exclude="tensorboard")
        self.logger.dump(steps)

    def _view(self) -> EnvView:
        if self._env is None:
            return frozen(self.training_env)
        view, normaliser = frozen(self._env), self.model.get_vec_normalize_env()
        if normaliser is None or not normaliser.norm_obs:
            return view
        maps = *view.observation_maps, normaliser.normalize_obs
        return replace(view, observation_maps=maps, hides_state=True)
