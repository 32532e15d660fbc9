"""Policies in their many forms, and how they are asked about states."""

import inspect
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from chlamydia_baselines.distributions import Distribution, Gaussian, Mixture, Uniform
from chlamydia_baselines.sb3_policies import sb3_distribution, sb3_network
from chlamydia_baselines.view import EnvView, view_of
from chlamydia_env.checks import real_number
from chlamydia_env.death import Floats, Ints

Chooser = Callable[[Ints, Ints, int], Mixture]  # from x, y and the generation


class StatePolicy(ABC):
    """A policy written for states, which speaks the encoding of the env it was made for."""

    def __init__(self, view: EnvView) -> None:
        self._view = view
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
            raise ValueError(
                "this policy was made for an env whose wrappers change the observations, "
                "and cannot undo that; make it for env.unwrapped and use it there"
            )
        actions = self._view.actions(self._probability(*self.encoding.states(observation)))
        return (actions[0] if np.ndim(observation) == 1 else actions), None


class NoisyPolicy:
    """A policy with exploration, which `evaluate` scores exactly and `predict` samples from.

    `std` adds Gaussian noise to the action. `epsilon` is the chance of a uniformly random action
    in its place. With `policy=None` every action is uniformly random.
    """

    def __init__(
        self, policy: Any, env: Any, *, std: float = 0.0, epsilon: float = 0.0, seed: int = 0
    ) -> None:
        view = view_of(env)
        self.encoding, self.action_space = view.encoding, view.action_space
        self.std, self.epsilon = real_number("std", std), real_number("epsilon", epsilon, 0, 1)
        if self.std and (self.epsilon or hasattr(self.action_space, "n")):
            raise ValueError(f"std={std} cannot go with epsilon or with discrete actions")
        if policy is None and (self.std or self.epsilon):
            raise ValueError("std and epsilon have no effect on the uniformly random policy")
        if isinstance(policy, NoisyPolicy):
            raise ValueError("this policy is random already, and cannot take more noise")
        if policy is not None:
            check_fit(policy, view)
        self._act = None if policy is None else actor(policy)
        self.seed(seed)

    def seed(self, seed: int) -> None:
        """Restart the generator that `predict` draws from."""
        self._rng = np.random.default_rng(seed)

    def action_distribution(self, observations: Any) -> Distribution:
        if self._act is None:
            return Uniform()
        actions = self._act(observations)
        return Gaussian(actions, self.std) if self.std else Uniform(self.epsilon, actions)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Any, None]:
        """Always samples: the noise is what this policy is."""
        batch = np.atleast_2d(observation)
        actions = self.action_distribution(batch).sample(self._rng, self.action_space, len(batch))
        return (actions[0] if np.ndim(observation) == 1 else actions), None


def is_torch_module(policy: Any) -> bool:
    return hasattr(policy, "named_parameters") and hasattr(policy, "forward")


def as_tensor(observations: Any, module: Any) -> Any:
    import torch

    like = next(module.parameters(), torch.zeros(()))
    return torch.as_tensor(observations, dtype=like.dtype, device=like.device)


def actor(policy: Any, deterministic: bool = True) -> Callable[[Any], Any]:
    """Any policy as a function from a batch of observations to NumPy actions."""
    if inspect.isclass(policy) or not (hasattr(policy, "predict") or callable(policy)):
        raise TypeError(f"a policy is a function or an object with predict(), got {policy!r}")
    options = {}
    if hasattr(policy, "predict"):
        parameters = inspect.signature(policy.predict).parameters.values()
        if any(p.name == "deterministic" or p.kind is p.VAR_KEYWORD for p in parameters):
            options["deterministic"] = deterministic

    def act(observations: Any) -> Any:
        if hasattr(policy, "predict"):
            actions = policy.predict(observations, **options)
        else:
            actions = policy(
                as_tensor(observations, policy) if is_torch_module(policy) else observations
            )
        if isinstance(actions, tuple) and len(actions) == 2:
            actions, memory = actions
            if memory is not None:
                raise ValueError("a recurrent policy depends on the past, not on the state alone")
        return actions.detach().cpu().numpy() if hasattr(actions, "detach") else actions

    return act


def check_fit(policy: Any, view: EnvView) -> None:
    """Refuse a policy that says it was made for another encoding."""
    own = getattr(policy, "encoding", None)
    if hasattr(own, "action_levels") and not (view.hides_state or view.action_maps):
        for key in ("observation", "action", "action_levels"):
            if getattr(own, key) != getattr(view.encoding, key):
                raise ValueError(
                    f"the policy was made for {key}={getattr(own, key)!r}, "
                    f"and this env has {key}={getattr(view.encoding, key)!r}"
                )
    if sb3_network(policy) is not None:
        if policy.action_space != view.action_space:
            raise ValueError(
                f"the agent acts in {policy.action_space}, and this env takes {view.action_space}"
            )
        if _may_expect_normalisation(policy) and not view.hides_state:
            warnings.warn(
                "the agent trained inside VecNormalize, and this env shows it raw observations",
                stacklevel=4,
            )


def _may_expect_normalisation(agent: Any) -> bool:
    normaliser = getattr(agent, "_vec_normalize_env", None)
    if normaliser is not None:
        return normaliser.norm_obs
    return getattr(agent, "_last_original_obs", None) is not None  # all that a saved model recalls


def is_stochastic(policy: Any, deterministic: bool) -> bool:
    return isinstance(policy, NoisyPolicy) or not deterministic


def distribution_of(policy: Any) -> Callable[[Any], Distribution]:
    if hasattr(policy, "action_distribution"):
        return policy.action_distribution
    if sb3_network(policy) is None and not isinstance(policy, StatePolicy):
        raise ValueError(
            "deterministic=False needs a Stable-Baselines3 agent, "
            "or a policy with an action_distribution(observations) method"
        )
    act = actor(policy)
    if isinstance(policy, StatePolicy):
        return lambda observations: Uniform(0.0, act(observations))
    if hasattr(sb3_network(policy), "lstm_actor"):
        raise ValueError("a recurrent policy depends on the past, not on the state alone")
    return lambda observations: sb3_distribution(policy, observations)


def chooser(policy: Any, view: EnvView, deterministic: bool = True, fineness: float = 1) -> Chooser:
    """The policy as the exact passes use it: from states to mixtures over p."""
    view.require_exact()
    check_fit(policy, view)
    if is_stochastic(policy, deterministic):
        distribution = distribution_of(policy)
        return lambda x, y, t: distribution(view.observe(x, y, t)).mixture(view, x, fineness)

    act, calls = actor(policy), 0

    def ask(x: Ints, y: Ints, generation: int) -> Floats:
        return view.probabilities(act(view.observe(x, y, generation)), len(x))

    def choose(x: Ints, y: Ints, generation: int) -> Mixture:
        nonlocal calls
        calls += 1
        p = ask(x, y, generation)
        if calls <= 16 or calls % 64 == 0:
            _check_repeatable(p, lambda rows: ask(x[rows], y[rows], generation), x, y)
        return Mixture.certain(p)

    return choose


def _check_repeatable(p: Floats, ask: Callable[[Ints], Floats], x: Ints, y: Ints) -> None:
    """Ask again, many times over and in other company, to catch noise, memory and batch effects."""
    rows = np.linspace(len(p) - 1, 0, 255).astype(np.int64)
    again = ask(rows)
    # A float32 network rounds differently in batches of different sizes, and an argmax can then
    # flip at a near tie. So one stray state among several is let through.
    differs = np.abs(again - p[rows]) > 1e-4
    if len(np.unique(rows[differs])) > (len(p) > 8):
        i = differs.argmax()
        raise ValueError(
            f"the policy chose p = {p[rows[i]]:.6g} and then p = {again[i]:.6g} at "
            f"({x[rows[i]]}, {y[rows[i]]}), so it is random, has memory, or mixes the rows of a "
            "batch; to score a random policy, see NoisyPolicy and deterministic=False"
        )
