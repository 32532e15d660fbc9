"""The base of policies that are written for states, not for observations."""

from abc import abstractmethod
from typing import Any

from numpy.typing import ArrayLike

from chlamydia_baselines.adapters.actor import Actor, PolicyWrapper
from chlamydia_baselines.distributions.base import Distribution
from chlamydia_baselines.distributions.discrete import Certain
from chlamydia_baselines.views.env_view import EnvView
from chlamydia_env.support.argument_checks import Refusal
from chlamydia_env.support.arrays import Floats, Ints, to_numpy


class StatePolicy(PolicyWrapper):
    """A policy written for states, which speaks the encoding of the env it was made for."""

    def __init__(self, view: EnvView) -> None:
        self._view = view.without_env()
        self.encoding = view.encoding

    @abstractmethod
    def _probability(self, x: Ints, y: Ints, generation: Ints) -> Floats: ...

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, None]:
        """The action for one observation or a batch, as Stable-Baselines3 agents give it."""
        if self._view.hides_state:
            raise Refusal(
                "this policy was made for an env whose wrappers change the observations, "
                "and cannot undo that; make it for env.unwrapped and use it there"
            )
        observation = to_numpy(observation)
        actions = self._view.actions(self._probability(*self.encoding.states(observation)))
        return (actions[0] if observation.ndim == 1 else actions), None

    def action_distribution(self, observations: Any) -> Distribution:
        """It samples nothing, so this holds just its actions."""
        return Certain(self.predict(observations, deterministic=False)[0])

    def _inner_actor(self) -> Actor | None:
        return None
