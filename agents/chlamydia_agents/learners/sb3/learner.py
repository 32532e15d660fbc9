"""Any Stable-Baselines3 or sb3-contrib algorithm as a `Learner`."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from sb3_contrib import TRPO, RecurrentPPO
from stable_baselines3 import TD3
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import NormalActionNoise, VectorizedActionNoise
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.vec_env import VecFrameStack

from chlamydia_agents.learners.interface import StepNeeds
from chlamydia_agents.learners.memory_limit import check_memory
from chlamydia_agents.learners.preset_tables import presets
from chlamydia_agents.learners.sb3 import algorithms
from chlamydia_agents.learners.sb3.categorical_policy import CategoricalPolicy
from chlamydia_agents.learners.sb3.fourier_features import FourierFeatures
from chlamydia_agents.learners.sb3.vec_env import ChlamydiaVecEnv
from chlamydia_agents.learners.settings import AgentSettings
from chlamydia_baselines.adapters.actor import Actor, PolicyWrapper
from chlamydia_baselines.adapters.dispatch import actor_for
from chlamydia_baselines.distributions.base import Distribution
from chlamydia_baselines.distributions.gaussian import Gaussian
from chlamydia_env import ChlamydiaEnv
from chlamydia_env.support.argument_checks import whole_number


class _Noise(VectorizedActionNoise):
    """Gaussian noise for all envs in one draw; SB3's own class loops over them."""

    _cells = 1  # stored pickles may lack it

    def __init__(self, count: int, cells: int, seed: int) -> None:
        super().__init__(NormalActionNoise(np.zeros(1), np.zeros(1)), count)
        self.std = 0.0
        self._rng = np.random.default_rng(seed)
        self._cells = cells

    def __call__(self) -> np.ndarray:
        return self._rng.normal(0, self.std, (self.n_envs, self._cells))


class _FrameStack(VecFrameStack):
    """A frame stack that can be pickled and copied, which SB3's own cannot."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.venv, self.stacked_obs.n_stack), {"stacked_obs": self.stacked_obs}


class _Hooks(BaseCallback):
    def __init__(self, before_rollout: Callable[[], None]) -> None:
        super().__init__()
        self._before_rollout = before_rollout

    def _on_rollout_start(self) -> None:
        self._before_rollout()

    def _on_step(self) -> bool:
        return True


class SB3Learner(PolicyWrapper):
    """A Stable-Baselines3 model with its envs, built from `AgentSettings`."""

    takes_settings = True  # all of `AgentSettings`, and not the hyperparameters alone
    _frames = 1  # stored pickles may lack it

    @staticmethod
    def untuned_settings(name: str) -> dict[str, Any]:
        """Return the algorithm's defaults, with the encodings that suit networks."""
        algorithm = algorithms.algorithm_class(name, also_known=presets()).__name__
        env: dict[str, Any] = {"observation": "scaled", "reward": "dense"}
        if algorithm in ("DQN", "QRDQN"):
            env["action_levels"] = 11
        else:
            env["action"] = "symmetric"
        return {"algorithm": algorithm, "env": env, "reward_scale": 5.0}

    @staticmethod
    def check_names(settings: AgentSettings) -> None:
        algorithms.check_hyperparameter_names(
            algorithms.algorithm_class(settings.algorithm), settings.hyperparameters
        )
        algorithms.torch_device(settings.device, must_exist=False)

    def __init__(self, env_keywords: Mapping[str, Any], seed: int, settings: AgentSettings) -> None:
        self._settings = settings
        encoding = ChlamydiaEnv(**env_keywords).encoding
        algorithm = algorithms.algorithm_class(settings.algorithm)
        keywords = algorithms.algorithm_keywords(algorithm, settings.hyperparameters)
        self._frames = whole_number("frame_stack", keywords.pop("frame_stack", 1), 1, 1000)
        if self._frames > 1 and algorithm is RecurrentPPO:
            raise ValueError("RecurrentPPO has a memory of its own; leave out frame_stack")
        size = encoding.observation_size * encoding.cells * self._frames
        check_memory(algorithms.memory_needs(algorithm, keywords, settings.num_envs, size))
        full_hosts = encoding.scale * encoding.cells
        self.env = ChlamydiaVecEnv(
            num_envs=settings.num_envs,
            reward_unit=full_hosts / settings.reward_scale if settings.reward_scale else 1.0,
            exploring_starts=settings.exploring_starts,
            **env_keywords,
        )
        if settings.features:
            accepted = algorithms.parameter_names(algorithms.policy_class(algorithm))
            if "features_extractor_class" not in accepted:
                raise ValueError(f"features have no effect on {algorithm.__name__}; leave them out")
            keywords["policy_kwargs"] |= {
                "features_extractor_class": FourierFeatures,
                "features_extractor_kwargs": settings.features,
            }
        device = algorithms.torch_device(settings.device)
        envs = _FrameStack(self.env, self._frames) if self._frames > 1 else self.env
        try:
            self.model: Any = algorithm(
                algorithms.policy_name(algorithm), envs, device=device, **keywords
            )
        except (AssertionError, TypeError, ValueError, ZeroDivisionError) as error:
            raise ValueError(f"{algorithm.__name__} cannot train so: {error}") from None
        self._seed(seed)
        self.model.set_logger(Logger(None, []))  # the default one leaves a folder behind
        self._noise = _Noise(settings.num_envs, encoding.cells, seed)
        if settings.noise:
            self._take_over_noise()
        if settings.initial_action is not None:
            self._set_initial_action(settings.initial_action)

    def _seed(self, seed: int) -> None:
        """Seed all but the global generators, which a run has seeded and loading must not touch."""
        self.model.seed = seed
        self.model.action_space.seed(seed)
        self.env.seed(seed)
        if self.model.device.type == "cuda":
            self.model.set_random_seed(seed)  # it also makes cuDNN deterministic

    def _take_over_noise(self) -> None:
        """Make the model explore with the std that `_set_noise` gives it."""
        policy = self.model.policy
        if hasattr(policy, "log_std"):
            # TRPO needs every gradient, and its std is set anew before each rollout.
            policy.log_std.requires_grad_(isinstance(self.model, TRPO))
        elif hasattr(policy, "actor"):
            self.model.action_noise = self._noise
        else:
            name = type(self.model).__name__
            raise ValueError(f"noise has no effect on {name} with these actions")

    def _set_initial_action(self, bias: float) -> None:
        if self.env.encoding.action_levels:
            raise ValueError("initial_action has no effect with action_levels")
        if isinstance(self.model.policy, CategoricalPolicy):
            raise ValueError("initial_action has no effect on CategoricalPPO, which starts uniform")
        for name in ("action_net", "actor", "actor_target"):
            if not hasattr(self.model.policy, name):
                continue
            actor = getattr(self.model.policy, name)
            layers = getattr(actor, "mu", actor).modules()
            linear = [layer for layer in layers if isinstance(layer, torch.nn.Linear)]
            if linear:
                torch.nn.init.constant_(linear[-1].bias, bias)

    def learn(self, steps: int, report: Callable[[int], None]) -> None:
        def before_rollout() -> None:
            report(self.model.num_timesteps)
            if self._settings.noise:
                start, end = self._settings.noise
                self._set_noise(start * (end / start) ** (self.model.num_timesteps / steps))

        self.model.learn(steps, callback=_Hooks(before_rollout), log_interval=None)
        if self._settings.noise:
            self._set_noise(self._noise.std)
        report(self.model.num_timesteps)

    def step_needs(self) -> StepNeeds:
        model = self.model
        if isinstance(self.model, OffPolicyAlgorithm):
            rollout = model.train_freq.frequency * model.n_envs
            start = model.learning_starts
            return StepNeeds(rollout, start + 10 * rollout, f"learning starts after {start:,}")
        rollout = getattr(model, "n_steps", 1) * model.n_envs
        if isinstance(model, OnPolicyAlgorithm) and model.lr_schedule(0) == 0:
            reason = f"a rollout takes {rollout:,}, and the last has a learning rate of 0"
            return StepNeeds(rollout, 2 * rollout, reason)
        return StepNeeds(rollout)

    def metrics(self) -> dict[str, float]:
        return dict(self.model.logger.name_to_value)

    def _set_noise(self, std: float) -> None:
        self._noise.std = std
        if hasattr(self.model.policy, "log_std"):
            self.model.policy.log_std.data.fill_(np.log(std))

    @property
    def has_memory(self) -> bool:
        return self._frames > 1 or isinstance(self.model, RecurrentPPO)

    def predict(
        self,
        observation: Any,
        deterministic: bool = True,
        state: Any = None,
        episode_start: Any = None,
    ) -> tuple[Any, Any]:
        if self._frames > 1:
            state = self._stacked(observation, state, episode_start)
            return self.model.predict(state, deterministic=deterministic)[0], state
        if deterministic or self.has_memory or self.env.encoding.cells > 1:
            return self.model.predict(observation, state, episode_start, deterministic)
        # Not SB3's own sampling, which leaves out TD3's noise and gives a whole batch one ε-draw.
        rng = np.random.default_rng(int(torch.randint(2**62, ())))
        drawn = self.action_distribution(observation)
        return drawn.sample(rng, self.env.action_space, len(observation)), None

    def _stacked(self, observations: Any, earlier: Any, episode_start: Any) -> Any:
        """Return frames as `VecFrameStack` does: the latest last, and zeros before the first."""
        count, size = np.shape(observations)
        stack = np.zeros((count, size * self._frames), np.float32)
        if earlier is None and not np.all(episode_start):
            raise ValueError(
                "this agent stacks frames; call predict(observation, state, episode_start), "
                "with the state that it last returned"
            )
        if earlier is not None:
            is_first = np.reshape(episode_start, (-1, 1)).astype(bool)
            stack[:, :-size] = np.where(is_first, 0, earlier[:, size:])
        stack[:, -size:] = observations
        return stack

    def action_distribution(self, observations: Any) -> Distribution:
        if self._settings.noise and isinstance(self.model, TD3):
            space: Any = self.env.action_space  # SB3 adds the noise on a scale of [−1, 1]
            std = self._settings.noise[1] * float(space.high[0] - space.low[0]) / 2
            return Gaussian(self.model.predict(observations)[0], std)
        return self._inner_actor().distribution(observations)

    def _inner_actor(self) -> Actor:
        if "_actor" not in vars(self):
            self._actor = actor_for(self.model, self.env.action_space)
        return self._actor

    def get_weights(self) -> dict[str, np.ndarray]:
        weights = {
            name: value.cpu().numpy() for name, value in self.model.policy.state_dict().items()
        }
        if hasattr(self.model, "exploration_rate"):
            weights["exploration_rate"] = np.array(self.model.exploration_rate)
        if getattr(self.model, "log_ent_coef", None) is not None:  # its critic's target needs it
            weights["log_ent_coef"] = self.model.log_ent_coef.detach().cpu().numpy()
        return weights

    def set_weights(self, weights: Mapping[str, np.ndarray]) -> None:
        tensors = {name: torch.tensor(value) for name, value in weights.items()}
        if hasattr(self.model, "exploration_rate"):
            self.model.exploration_rate = tensors.pop("exploration_rate").item()
        self.model.chlamydia_has_ent_coef = "log_ent_coef" in tensors
        if "log_ent_coef" in tensors:
            self.model.log_ent_coef.data.copy_(tensors.pop("log_ent_coef"))
        self.model.policy.load_state_dict(tensors)
