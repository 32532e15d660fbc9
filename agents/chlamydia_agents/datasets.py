"""Offline data sets for Minari, labelled with the exact value of the policy behind them."""

import copy
import shutil
import warnings
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from chlamydia_baselines import evaluate, log_likelihood
from chlamydia_baselines.adapters.choice import Policy
from chlamydia_baselines.distributions.base import Distribution, NoLikelihood
from chlamydia_baselines.evaluator.examination.subject import Subject
from chlamydia_env import make_env
from chlamydia_env.model.keywords import stored_keywords
from chlamydia_env.model.scenarios import Scenario
from chlamydia_env.support.arrays import Floats
from chlamydia_env.support.checks import whole_number
from chlamydia_env.support.files import check_writable
from chlamydia_env.support.imports import require_extra
from chlamydia_env.support.progress import progress_bar

FORMAT, VERSION = "chlamydia-dataset", 2  # version 1 is the same without the log-likelihoods
MAX_EPISODES = 1_000_000  # Minari's file then takes about 20 GB
_REMEMBERED_STATES = 2**16


class _Episode(NamedTuple):
    seed: int
    observations: np.ndarray  # with the last one
    actions: np.ndarray
    rewards: Floats


def record_dataset(
    dataset_id: str,
    policy: Policy,
    scenario: Scenario = "balanced",
    *,
    episodes: int = 1000,
    seed: int = 0,
    deterministic: bool = True,
    policy_name: str = "unnamed",
    progress: bool | None = None,
    **env_keywords: Any,
) -> Any:
    """Record episodes as the Minari data set `dataset_id`, such as "chlamydia/optimal-v0".

    `dataset.storage.metadata["chlamydia"]` holds the exact score of the behaviour policy. If that
    is stochastic, `episode.infos["log_likelihood"][i]` is the `log_likelihood` of action i.
    A progress bar shows in a terminal, unless `progress` says otherwise.
    """
    require_extra("datasets")
    episodes, seed = whole_number("episodes", episodes, 1, MAX_EPISODES), whole_number("seed", seed)
    _require_free(dataset_id)
    if env_keywords.get("death_rate") is not None:
        raise ValueError("Minari stores an env as JSON, which cannot hold a death_rate function")
    env = make_env(**stored_keywords(scenario, **env_keywords))
    score = evaluate(policy, env, deterministic=deterministic)

    # The episodes are drawn from the very distributions that were scored.
    with (
        Subject(policy, env, deterministic).examined() as subject,
        progress_bar("playing", episodes, progress) as bar,
    ):
        played = _play(env.unwrapped, subject, episodes, seed, bar)
    likelihoods = _likelihoods(policy, env, played) if subject.is_stochastic else None
    label = {"format": FORMAT, "version": VERSION} | score.summary()
    with progress_bar("storing", episodes, progress) as bar:
        return _store(dataset_id, env, played, likelihoods, policy_name, label, bar)


def _require_free(dataset_id: str) -> None:
    from minari.dataset.minari_dataset import parse_dataset_id
    from minari.storage.datasets_root_dir import get_dataset_path

    try:
        parse_dataset_id(dataset_id)
    except (TypeError, ValueError):
        raise ValueError(
            "a data set's id looks like chlamydia/name-v0, of letters, digits, - and _, with two "
            f"or more before the slash; got {dataset_id!r}"
        ) from None
    if get_dataset_path(dataset_id).exists():
        raise ValueError(
            f"the data set {dataset_id} exists already; choose another name or version"
        )
    check_writable(get_dataset_path())


def _play(
    env: Any, subject: Subject, count: int, seed: int, bar: Callable[[int], None]
) -> list[_Episode]:
    """One after another, since each episode's actions go on with the same generator."""
    space, rng, played = env.action_space, np.random.default_rng(seed + 1), []

    @lru_cache(_REMEMBERED_STATES)
    def distribution_in(state: tuple[int, int, int]) -> Distribution:
        drawn = subject.distribution(*np.array(state)[:, None])
        return copy.deepcopy(drawn.head(1, 1))  # a policy may write to its arrays again

    for episode_seed in np.random.default_rng(seed).integers(2**31, size=count).tolist():
        observations, actions, rewards = [env.reset(seed=episode_seed)[0]], [], []
        terminated = False
        while not terminated:
            drawn = distribution_in(env.state).sample(rng, space, 1)
            action = np.asarray(drawn, space.dtype).reshape(space.shape)
            if isinstance(space, gym.spaces.Box):  # as the env would, so that the data agree
                action = action.clip(space.low, space.high)
            observation, reward, terminated, _, _ = env.step(action)
            observations.append(observation)
            actions.append(action)
            rewards.append(reward)
        played.append(_Episode(episode_seed, *map(np.array, (observations, actions, rewards))))
        bar(len(played))
    return played


def _likelihoods(policy: Policy, env: Any, played: list[_Episode]) -> list[Floats] | None:
    observations = np.concatenate([episode.observations[:-1] for episode in played])
    actions = np.concatenate([episode.actions for episode in played])
    try:
        flat = log_likelihood(policy, env, observations, actions)
    except NoLikelihood as reason:
        warnings.warn(f"the data set gets no log-likelihoods: {reason}", stacklevel=3)
        return None
    return np.split(flat, np.cumsum([len(episode.actions) for episode in played])[:-1])


def _store(
    dataset_id: str,
    env: Any,
    played: list[_Episode],
    likelihoods: list[Floats] | None,
    policy_name: str,
    label: dict[str, Any],
    bar: Callable[[int], None],
) -> Any:
    import minari
    from minari.data_collector import EpisodeBuffer

    def buffers() -> Iterator[Any]:
        for i, (seed, observations, actions, rewards) in enumerate(played):
            generation = np.arange(len(observations))
            infos: dict[str, Any] = {"generation": generation}
            infos |= {"log_likelihood": likelihoods[i]} if likelihoods else {}
            ends = generation[1:] == len(actions)
            columns = observations, actions, rewards, ends, np.zeros_like(ends)
            yield EpisodeBuffer(i, seed, None, *columns, infos)
            bar(i)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r".* is set to None")  # the author's name and the like
        dataset = minari.create_dataset_from_buffers(
            dataset_id,
            [],
            env,
            algorithm_name=policy_name,
            ref_min_score=0.0,
            ref_max_score=label["optimal_return"],
            description=f"{policy_name}; exact expected return {label['expected_return']:.6f}",
            requirements=["chlamydia-env"],
        )
    storage, summarise = dataset.storage, minari.EpisodeMetadataCallback()
    try:
        storage.update_episodes(buffers())
        storage.update_episode_metadata(summarise(episode._asdict()) for episode in played)
        storage.update_metadata({"chlamydia": label})
    except BaseException:  # half a data set must not hold the name
        shutil.rmtree(storage.data_path.parent)
        raise
    return minari.MinariDataset(storage)
