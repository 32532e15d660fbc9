"""What the single env and both vector envs share: one model, which steps and scores both read."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from chlamydia_env.encoding import Encoding
from chlamydia_env.episode_batch import EpisodeBatch
from chlamydia_env.listeners import Listener, attributes_of_a_copy
from chlamydia_env.model.death import DeathModel
from chlamydia_env.model.scenarios import changed_model


class _Parameter:
    """A keyword of the model as an attribute of the env. It is None if the model has no such."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, env: "BaseEnv | None", owner: type) -> Any:
        return self if env is None else getattr(env.model, self._name, None)

    def __set__(self, env: "BaseEnv", value: Any) -> None:
        # A subclass may note the keywords that it is about to pass on, or has passed on.
        if not hasattr(env, "encoding") or value is None:
            return
        given = {self._name: value}
        if self._name in ("capacity", "death_rate"):
            if value == getattr(env.model, self._name, None):
                return
            given.setdefault("capacity", env.model.capacity)
        env.model = changed_model(env.model, given, "this env's death rate")


class BaseEnv:
    """Setting `model` or one of its keywords changes the env from its next step on."""

    encoding: Encoding
    step_listeners: tuple[Listener, ...] = ()
    alpha, beta, c0 = _Parameter(), _Parameter(), _Parameter()
    capacity, death_rate, death_time_pmf = _Parameter(), _Parameter(), _Parameter()

    @property
    def model(self) -> DeathModel:
        """When the host dies."""
        return self.encoding.model

    @model.setter
    def model(self, model: DeathModel) -> None:
        if not isinstance(model, DeathModel):
            raise TypeError(f"model must be a death model, such as another env's, got {model!r}")
        old = self.model
        if (model.capacity, model.horizon, model.timed) != (old.capacity, old.horizon, old.timed):
            raise ValueError(
                "the capacity and the longest episode fix an env's observations, "
                "and cannot change; make a new env"
            )
        self.encoding = replace(self.encoding, model=model)
        for renderer in self._renderers():
            renderer.show_model(model)

    def call_with_base_env(self, function: Callable[["BaseEnv"], Any]) -> Any:
        """So that a vector env can reach the base env of a member in another process."""
        return function(self)

    def __getstate__(self) -> dict[str, Any]:
        return attributes_of_a_copy(vars(self))

    def _renderers(self) -> list[Any]:
        raise NotImplementedError


class BatchedBaseEnv(BaseEnv):
    """An env whose episodes are the rows of an `EpisodeBatch`."""

    _batch: EpisodeBatch

    @property
    def encoding(self) -> Encoding:
        return self._batch.encoding

    @encoding.setter
    def encoding(self, encoding: Encoding) -> None:
        self._batch.encoding = encoding

    @property
    def step_listeners(self) -> tuple[Listener, ...]:
        return self._batch.step_listeners

    @step_listeners.setter
    def step_listeners(self, listeners: tuple[Listener, ...]) -> None:
        self._batch.step_listeners = listeners

    def _renderers(self) -> list[Any]:
        return self._batch.renderers
