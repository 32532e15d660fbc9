"""PPO with a categorical policy, a falling entropy bonus and a critic that follows the returns."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv

from chlamydia_agents.learners.sb3.categorical_policy import CategoricalPolicy
from chlamydia_env.support.argument_checks import real_number


class CategoricalPPO(PPO):
    """Stable-Baselines3's PPO, with `CategoricalPolicy` as its `"MlpPolicy"`.

    Args:
        policy: `"MlpPolicy"`, or a subclass of `CategoricalPolicy`.
        env: As for PPO, with one continuous action.
        ent_coef: A number, or (start, end), between which it falls geometrically.
        rescale_values: Whether the critic's output and loss follow the size of the returns.
        **keywords: Those of PPO.

    Raises:
        ValueError: If the action is not one bounded number, or `ent_coef` is not valid.

    Examples:
        >>> from chlamydia_env import make_env
        >>> env = make_env(observation="scaled", reward="dense")
        >>> CategoricalPPO("MlpPolicy", env, gamma=1, n_steps=64).learn(64).num_timesteps
        64
    """

    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {"MlpPolicy": CategoricalPolicy}
    policy: CategoricalPolicy

    def __init__(
        self,
        policy: str | type[CategoricalPolicy],
        env: GymEnv | str,
        *,
        ent_coef: float | Sequence[float] = (0.3, 0.003),
        rescale_values: bool = True,
        **keywords: Any,
    ) -> None:
        self.rescale_values = rescale_values
        super().__init__(policy, env, ent_coef=ent_coef, **keywords)  # type: ignore[arg-type]

    @property
    def ent_coef(self) -> float:
        """The current value. Setting a number or (start, end) replaces the schedule."""
        return vars(self)["ent_coef"]  # where SB3 saves it, so that a plain PPO can load it

    @ent_coef.setter
    def ent_coef(self, value: float | Sequence[float]) -> None:
        self.ent_coef_range = _ends(value)
        vars(self)["ent_coef"] = self.ent_coef_range[0]

    @classmethod
    def load(
        cls,
        path: Any,
        env: GymEnv | None = None,
        device: Any = "auto",
        custom_objects: dict[str, Any] | None = None,
        *options: bool,
        **keywords: Any,
    ) -> Self:
        """Load a model as PPO does. An `ent_coef` given here replaces the stored schedule."""
        model = super().load(path, env, device, custom_objects, *options, **keywords)
        changes = (custom_objects or {}) | keywords
        if "ent_coef" in changes:  # SB3 writes them past the setter
            model.ent_coef = changes["ent_coef"]
        return model

    def train(self) -> None:
        start, end = self.ent_coef_range
        remaining = max(self._current_progress_remaining, 0)
        vars(self)["ent_coef"] = start**remaining * end ** (1 - remaining)
        self.logger.record("train/ent_coef", self.ent_coef)
        if self.rescale_values:
            self._follow_returns()
        vf_coef = self.vf_coef
        # One norm clips the gradients of both networks, so the value loss must be free of units.
        self.vf_coef /= self.policy.value_net.scale.item() ** 2
        try:
            super().train()
        finally:
            self.vf_coef = vf_coef

    def _follow_returns(self) -> None:
        """Keep the critic's scale at the largest root mean square of a rollout's returns."""
        size = float(np.sqrt(np.mean(self.rollout_buffer.returns**2)))
        value_net = self.policy.value_net
        largest_so_far = value_net.scale if self._n_updates else 0
        if size > largest_so_far:
            value_net.rescale(size)


def _ends(ent_coef: float | Sequence[float]) -> list[float]:
    if not isinstance(ent_coef, list | tuple):
        constant = real_number("ent_coef", ent_coef, 0)
        return [constant, constant]
    if len(ent_coef) != 2:
        raise ValueError(f"ent_coef must be a number or [start, end], got {ent_coef}")
    return [real_number("each end of ent_coef", end, 1e-12) for end in ent_coef]
