"""Posterior sampling: draw a death rate that the episodes so far allow, solve it, and play that.

It knows how RBs divide, and reads the capacity from the observation space. Of the death rate it
knows only what its own episodes show.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from chlamydia_agents.learners.interface import LEARNED_MODEL
from chlamydia_agents.learners.learned_model.death_rate_posterior import DeathRateModel, Posterior
from chlamydia_agents.learners.memory_limit import check_memory
from chlamydia_agents.learners.raw_observation_envs import raw_observation_envs
from chlamydia_baselines import Solution, solve
from chlamydia_env import make_env
from chlamydia_env.model.transition import successor
from chlamydia_env.stored_names import loading_renamed
from chlamydia_env.support.argument_checks import real_number, whole_number
from chlamydia_env.support.arrays import Floats, Ints

_ENVS = 8
_FIRST_ROUND = 200  # steps
_MOST_RBS_WITHOUT_NOISE = 8


class LearnedModel:
    """The agent `learned-model`.

    Args:
        rounds: Of playing and fitting. Their lengths grow geometrically.
        action_noise: The std of the noise on p while it learns, once there are more than 8 RBs.
        posterior_scale: The spread of the drawn death rates, as a multiple of the posterior's.
    """

    uses = LEARNED_MODEL
    _theta: Floats
    _plan: Solution | None  # for `_theta`, once it has been asked for
    __setstate__ = loading_renamed(
        _jitter="_action_noise", _boldness="_posterior_scale", _hazard="_death_model"
    )

    def __init__(
        self,
        env_keywords: dict[str, Any],
        seed: int,
        rounds: int = 16,
        action_noise: float = 0.1,
        posterior_scale: float = 1.0,
    ) -> None:
        self._rounds = whole_number("rounds", rounds, 1)
        check_memory({f"rounds={rounds:g}": 8.0 * self._rounds})
        self._action_noise = real_number("action_noise", action_noise)
        self._posterior_scale = real_number("posterior_scale", posterior_scale)
        self._envs, self._capacity = raw_observation_envs("learned-model", _ENVS, env_keywords)
        self._death_model = DeathRateModel(self._capacity)
        self._rng = np.random.default_rng(seed)
        self._observations, _ = self._envs.reset(seed=seed)
        self.set_weights({"theta": self._death_model.prior_mean})

    def learn(self, steps: int, report: Callable[[int], None]) -> None:
        seen: list[Ints] = []
        belief = self._theta
        round_ends = np.geomspace(steps, min(_FIRST_ROUND, steps), self._rounds)[::-1].round()
        for end in round_ends:
            plan = self._solved(belief)
            while len(seen) * _ENVS < end:
                seen.append(self._step(plan))
            x, y, died = np.concatenate(seen, axis=1)
            at_risk = (x > 0) & (x + y < self._capacity)
            if at_risk.any():
                posterior = self._posterior(x[at_risk], y[at_risk], died[at_risk])
                self.set_weights({"theta": posterior.mode})
                belief = posterior.draw(self._rng, self._posterior_scale)
            report(len(seen) * _ENVS)

    def _posterior(self, x: Ints, y: Ints, died: Ints) -> Posterior:
        """Return the posterior of the death rate, from a row for each arrival in a state."""
        states, index = np.unique(x * self._capacity + y, return_inverse=True)
        arrivals = np.bincount(index).astype(float)
        deaths = np.bincount(index, died).astype(float)
        distinct_x, distinct_y = divmod(states, self._capacity)
        return self._death_model.fit(distinct_x, distinct_y, arrivals, deaths, start=self._theta)

    def _step(self, plan: Solution) -> Ints:
        """Step each env, and return the x and y that it arrived in and whether it ended there."""
        x, y = self._observations.T.astype(np.int64)
        noise = self._rng.normal(0, self._action_noise, _ENVS)
        p = plan.action(x, y) + np.where(x > _MOST_RBS_WITHOUT_NOISE, noise, 0)
        self._observations, _, ended, _, _ = self._envs.step(p[:, None])
        converted = self._observations[:, 1].astype(np.int64) - y  # a dead host shows no RBs
        if ended.any():
            self._observations, _ = self._envs.reset(options={"reset_mask": ended})
        return np.stack([*successor(x, y, x - converted), ended])

    def _solved(self, theta: Floats) -> Solution:
        env = make_env(death_rate=self._death_model.death_rate(theta), capacity=self._capacity)
        return solve(env, progress=False)

    def predict(self, observation: Any, deterministic: bool = True) -> Any:
        if self._plan is None:
            self._plan = self._solved(self._theta)
        return self._plan.predict(observation)[0]

    def get_weights(self) -> dict[str, np.ndarray]:
        return {"theta": self._theta}

    def set_weights(self, weights: Mapping[str, np.ndarray]) -> None:
        self._theta = weights["theta"].reshape(self._death_model.prior_mean.shape)
        self._plan = None
