"""The env with a vector reward, by MO-Gymnasium's conventions."""

from typing import Any

import gymnasium as gym
import numpy as np

from chlamydia_baselines.solver.constraints import pareto_front
from chlamydia_env import ChlamydiaEnv
from chlamydia_env.model.costs import Cost, require_cost
from chlamydia_env.model.scenarios import Scenario
from chlamydia_env.support.arrays import Floats


class MultiObjectiveEnv(ChlamydiaEnv):
    """`MOChlamydia-v0`, whose reward is the vector (EBs, −cost).

    Args:
        scenario: As for `make_env`.
        cost: As for `ChlamydiaEnv`.
        **keywords: The others of `ChlamydiaEnv`.

    Raises:
        ValueError: If a value is not valid.

    Examples:
        >>> import gymnasium as gym
        >>> env = gym.make("MOChlamydia-v0", scenario="threshold", capacity=20)
        >>> env.unwrapped.pareto_front(gamma=1)[1].round(6).tolist()
        [16.0, -5.0]
    """

    reward_dim = 2

    def __init__(
        self, scenario: Scenario = "balanced", *, cost: Cost = "time", **keywords: Any
    ) -> None:
        super().__init__(scenario, cost=require_cost(cost), **keywords)
        self.reward_space = self._reward_space()

    def _reward_space(self) -> gym.spaces.Box:
        least_cost, most_cost = (-np.inf, np.inf) if callable(self.cost) else (0, 1)
        low = np.array([0, -most_cost], np.float32)
        high = np.array([self.capacity, -least_cost], np.float32)
        return gym.spaces.Box(self.cells * low, self.cells * high)

    def _change_keyword(self, name: str, value: Any) -> None:
        super()._change_keyword(name, value)
        if name == "cost":
            self.reward_space = self._reward_space()

    def step(self, action: Any) -> Any:
        observation, ebs, terminated, truncated, info = super().step(action)
        return observation, np.array([ebs, -info["cost"]], np.float32), terminated, truncated, info

    def pareto_front(self, gamma: float = 1.0) -> list[Floats]:
        """Return the expected (EBs, −cost) at the corners of the true front, to within 0.1%.

        Args:
            gamma: It must be 1.

        Returns:
            The points, by rising cost. Policies that randomise reach the lines between them.

        Raises:
            ValueError: If gamma is not 1, or as `chlamydia_baselines.pareto_front`.
        """
        if gamma != 1:
            raise ValueError(
                f"the front is known for gamma=1, got {gamma}; every episode ends by itself, "
                "so train and score without a discount"
            )
        front = pareto_front(self)
        return list(np.column_stack([front.returns, -front.costs]))
