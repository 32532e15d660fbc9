"""Sampled episodes, for looking at. For a score, use `evaluate`."""

from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from chlamydia_baselines.adapters.dispatch import Policy, actor_for
from chlamydia_baselines.adapters.player import Player
from chlamydia_baselines.policy_checks.checked_policy import CheckedPolicy
from chlamydia_baselines.views.env_reader import EnvLike, view_of
from chlamydia_env.encoding import Encoding
from chlamydia_env.episode_batch import EpisodeBatch
from chlamydia_env.support.argument_checks import whole_number
from chlamydia_env.support.arrays import Floats, Ints, take
from chlamydia_env.support.files import PathLike, atomic_write
from chlamydia_env.support.signals import interruptible

MAX_EPISODES = 10_000_000
KEPT_TRAJECTORIES = 1000
MAX_FRAMES = 500


@dataclass(frozen=True, eq=False)
class Episodes:
    """`rbs`, `ebs` and `p` are [generation, episode], for the first 1000 episodes.

    An episode that has ended stays at (0, y), with p = NaN.
    """

    returns: Ints
    lengths: Ints
    rbs: Ints
    ebs: Ints
    p: Floats

    def summary(self) -> dict[str, float | None]:
        """The mean return, and its standard error if there are two episodes or more."""
        count = len(self.returns)
        error = float(self.returns.std(ddof=1) / np.sqrt(count)) if count > 1 else None
        return {"mean_return": float(self.returns.mean()), "standard_error": error}


@interruptible()
def simulate(
    policy: Policy, env: EnvLike, episodes: int = 1000, *, seed: int = 0, deterministic: bool = True
) -> Episodes:
    """Sample episodes side by side. Unlike the exact functions, this takes any capacity.

    Args:
        policy: Any policy that `evaluate` takes.
        env: Any env that `evaluate` takes.
        episodes: How many to play, up to ten million.
        seed: It fixes the episodes.
        deterministic: If False, the policy's actions are sampled, as it does when it explores.

    Returns:
        The `returns` and `lengths` of all episodes, and the counts and p of the first 1000.

    Raises:
        ValueError: If `evaluate` would refuse the policy or the env.

    Examples:
        >>> simulate(lambda seen: seen[:, :1] < 4, "threshold", episodes=3).returns.tolist()
        [4, 4, 4]
    """
    episodes = whole_number("episodes", episodes, 1, MAX_EPISODES)
    rng = np.random.default_rng(whole_number("seed", seed))
    with CheckedPolicy(policy, env, deterministic).checking(may_be_random=True) as checked:
        view, batch = checked.view, EpisodeBatch(Encoding(checked.model), episodes)
        batch.reset(np.arange(episodes))
        history = []
        while True:
            running, p = np.flatnonzero(batch.x), np.full(episodes, np.nan)
            for rows in np.array_split(running, len(running) // 65536 + 1) if len(running) else ():
                drawn = checked.distribution(batch.x[rows], batch.y[rows], batch.generation[rows])
                actions = drawn.sample(rng, view.action_space, len(rows))
                p[rows] = view.probabilities(actions, len(rows))
            history.append([column[:KEPT_TRAJECTORIES].copy() for column in (batch.x, batch.y, p)])
            if not len(running):
                break
            batch.step(np.nan_to_num(p), rng)
    return Episodes(batch.y, batch.generation, *map(np.array, zip(*history, strict=True)))


@interruptible()
def animate(policy: Policy, env: gym.Env[Any, Any], path: PathLike, *, seed: int = 0) -> None:
    """Write one episode as a GIF of up to 500 frames.

    Args:
        policy: Any policy that `estimate_regret` takes.
        env: A single env that was made with `render_mode="rgb_array"`.
        path: The file to write.
        seed: The seed of the episode.

    Raises:
        ValueError: If the env has another render mode, or the policy does not fit it.
    """
    from PIL import Image

    if getattr(env, "render_mode", None) != "rgb_array":
        raise ValueError('animate needs an env made with render_mode="rgb_array"')
    view = view_of(env)
    actor_for(policy, view.action_space).check_fit(view.interface())
    player = Player(policy, view.action_space, view.has_action_masks)
    observation, _ = env.reset(seed=seed)
    frames, terminated, truncated = [Image.fromarray(np.asarray(env.render()))], False, False

    def inputs(name: str) -> Any:
        if name == "episode_start":
            return np.array([len(frames) == 1])
        return view.extras({name}, *np.array([env.unwrapped.state]).T)[name]  # type: ignore[attr-defined]

    while not (terminated or truncated) and len(frames) < MAX_FRAMES:
        observation, _, terminated, truncated, _ = env.step(
            player(take(observation, None), inputs)[0]
        )
        frames.append(Image.fromarray(np.asarray(env.render())))
    durations = [1000 // env.metadata["render_fps"]] * (len(frames) - 1) + [2500]
    with atomic_write(path) as file:
        frames[0].save(
            file, "GIF", save_all=True, append_images=frames[1:], duration=durations, loop=0
        )
