"""The step of Safety-Gymnasium, which the libraries for safe RL expect."""

from typing import Any

import gymnasium as gym

from chlamydia_env.keywords import ForwardsKeywords
from chlamydia_env.model.costs import require_cost


class SixValueStep(
    ForwardsKeywords, gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs
):
    """`step` returns (observation, reward, cost, terminated, truncated, info).

    Put it outside all other wrappers, since Gymnasium's expect five values.

    Args:
        env: A single env with a `cost`.

    Raises:
        TypeError: If it is none of ours, or is a vector env, whose costs are in `info["cost"]`.
        ValueError: If it has no cost.

    Examples:
        >>> from chlamydia_env import make_env
        >>> env = SixValueStep(make_env("threshold", cost="time"))
        >>> _ = env.reset()
        >>> env.step([1.0])[1:5]
        (0.0, 1.0, False, False)
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        if not (isinstance(env, gym.Env) and env.has_wrapper_attr("encoding")):
            raise TypeError(f"expected a single Chlamydia env, got {env!r}")
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        require_cost(self.get_wrapper_attr("encoding").cost)

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward, info["cost"], terminated, truncated, info
