"""Offline data sets for Minari, labelled with the exact value of the policy behind them."""

import errno
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from chlamydia_agents.runs.folders import locked, slug
from chlamydia_agents.training.stopping import stop_message
from chlamydia_baselines.adapters.dispatch import Policy
from chlamydia_baselines.distributions.base import NoLikelihood
from chlamydia_baselines.evaluator.action_sampler import ActionSampler
from chlamydia_baselines.evaluator.evaluation import summarise
from chlamydia_baselines.evaluator.likelihood import log_likelihood_in
from chlamydia_baselines.policy_checks.checked_policy import CheckedPolicy
from chlamydia_baselines.views.env_reader import view_of
from chlamydia_baselines.views.env_view import EnvView
from chlamydia_env import make_env
from chlamydia_env.encoding import Encoding
from chlamydia_env.model.costs import costs_of
from chlamydia_env.model.death import CustomDeath
from chlamydia_env.model.scenarios import Scenario
from chlamydia_env.model.stored_keywords import shortest_keywords
from chlamydia_env.support.argument_checks import whole_number
from chlamydia_env.support.arrays import Floats, Ints, map_arrays, take, to_numpy
from chlamydia_env.support.files import DISK_IS_FULL, check_writable, naming_a_full_disk
from chlamydia_env.support.optional_imports import require_extra
from chlamydia_env.support.progress import progress_bar
from chlamydia_env.support.signals import interruptible, raise_if_stopped
from chlamydia_env.support.user_warnings import warn

FORMAT, VERSION = "chlamydia-dataset", 2  # version 1 is the same without the log-likelihoods
MAX_EPISODES = 1_000_000  # Minari's file then takes about 20 GB
_LEAST_BYTES = 10_000  # of an episode in it


class _Episode(NamedTuple):
    seed: int
    states: Ints  # with the last one
    actions: np.ndarray
    rewards: Floats


@interruptible()
def record_dataset(
    dataset_id: str,
    policy: Policy,
    scenario: Scenario | gym.Env[Any, Any] = "balanced",
    *,
    episodes: int = 1000,
    seed: int = 0,
    deterministic: bool = True,
    policy_name: str = "unnamed",
    progress: bool | None = None,
    **env_keywords: Any,
) -> Any:
    """Record episodes as a Minari data set, labelled with the exact value of their policy.

    `dataset.storage.metadata["chlamydia"]` holds that score. If the policy is stochastic,
    `episode.infos["log_likelihood"][i]` is the `log_likelihood` of action i. If it takes action
    masks beside its observations, they are in `episode.infos["action_masks"]`. The cost of
    action i, if the env has one, is `episode.infos["cost"][i + 1]`.

    Args:
        dataset_id: A name that is not yet taken, such as `"chlamydia/optimal-v0"`.
        policy: Any policy that `evaluate` takes.
        scenario: As for `make_env`, or a single env with wrappers. Observations and actions are
            then stored as that env shows and takes them. Rewards are always in EBs.
        episodes: How many to record, up to a million.
        seed: It fixes the episodes.
        deterministic: If False, the policy's actions are sampled.
        policy_name: The name that Minari shows as the algorithm.
        progress: Whether to show a bar. By default there is one in a terminal.
        **env_keywords: Those of `ChlamydiaEnv`.

    Returns:
        The `minari.MinariDataset`.

    Raises:
        ValueError: If the name is taken or not valid, the env has your own `death_rate`, or
            `evaluate` would refuse the policy or the env.

    Examples:
        >>> policy = lambda seen: seen[:, :1] < 4
        >>> dataset = record_dataset("lab/early-v0", policy, "threshold", episodes=2)
        >>> dataset.storage.metadata["chlamydia"]["expected_return"]
        4.0
    """
    require_extra("datasets")
    episodes, seed = whole_number("episodes", episodes, 1, MAX_EPISODES), whole_number("seed", seed)
    _require_free(dataset_id, episodes)
    env, base_env = _envs_for(scenario, env_keywords)
    view = view_of(env)

    # The episodes are drawn from the very distributions that were scored.
    with (
        CheckedPolicy(policy, view, deterministic).checking() as checked,
        progress_bar("playing", episodes, progress) as bar,
    ):
        forward, sampler = checked.forward(), ActionSampler(checked, episodes)
        for batch in forward.batches():
            sampler.expect(batch.states, batch.generation)
        score = summarise(forward, checked)
        played = _play(base_env.unwrapped, view, sampler, episodes, seed, bar)
        del forward, sampler  # their tables are large
        steps = _steps(played, checked)
    label = {"format": FORMAT, "version": VERSION} | score.summary()
    with progress_bar("storing", episodes, progress) as bar:
        is_plain = not (view.hides_state or view.action_maps)
        where = _spaces_of(base_env if is_plain else env, steps[0])
        where |= {"env_spec": base_env.spec} if is_plain else {}  # wrappers cannot be stored
        return _store(dataset_id, where, played, steps, policy_name, label, bar)


def _envs_for(scenario: Any, keywords: dict[str, Any]) -> tuple[Any, Any]:
    """The env that the policy sees, and a new one without wrappers, which plays and is stored."""
    given: Any = scenario if isinstance(scenario, gym.Env) else None
    if given is not None:
        if keywords:
            raise TypeError(f"an env has its own keywords, so leave out {', '.join(keywords)}")
        spec, encoding = given.unwrapped.spec, view_of(given).encoding
        scenario = spec.kwargs.get("scenario", "balanced") if spec else "balanced"
    else:
        encoding = view_of(make_env(scenario, **keywords)).encoding
    if isinstance(encoding.model, CustomDeath) or callable(encoding.cost):
        name = "cost" if callable(encoding.cost) else "death_rate"
        raise ValueError(f"Minari stores an env as JSON, which cannot hold a {name} function")
    # Minari combines data sets only if their envs were made with the very same keywords.
    defaults = Encoding(encoding.model).keywords()
    changes = {key: value for key, value in encoding.keywords().items() if value != defaults[key]}
    changes |= {"cost": encoding.cost} if encoding.cost else {}
    if encoding.cells > 1:
        raise ValueError("a data set needs its policy's exact value, and so an env with one cell")
    base_env = make_env(**shortest_keywords(encoding.model, scenario), **changes)
    return given or base_env, base_env


def _spaces_of(env: Any, observations: Any) -> dict[str, Any]:
    if isinstance(observations, dict) != isinstance(env.observation_space, gym.spaces.Dict):
        raise ValueError(
            "this env's observations do not fit its observation_space, which Minari needs"
        )
    return {"observation_space": env.observation_space, "action_space": env.action_space}


def _require_free(dataset_id: str, episodes: int) -> None:
    from minari.dataset.minari_dataset import parse_dataset_id
    from minari.storage.datasets_root_dir import get_dataset_path

    try:
        parse_dataset_id(dataset_id)
    except (TypeError, ValueError):
        raise ValueError(
            "a data set's id looks like chlamydia/name-v0, of letters, digits, - and _, with two "
            f"or more before the slash; got {dataset_id!r}"
        ) from None
    if not get_dataset_path().is_absolute():
        raise ValueError(
            "Minari cannot store under a relative path, so set MINARI_DATASETS_PATH to "
            f"{get_dataset_path().resolve()}"
        )
    if get_dataset_path(dataset_id).exists():
        raise ValueError(
            f"the data set {dataset_id} exists already; choose another name or version"
        )
    check_writable(get_dataset_path())
    if shutil.disk_usage(get_dataset_path()).free < episodes * _LEAST_BYTES:  # HDF5 takes it badly
        needed = f"{episodes:,} episodes take over {episodes * _LEAST_BYTES / 1e6:g} MB"
        raise OSError(errno.ENOSPC, f"{DISK_IS_FULL}: {needed}", str(get_dataset_path()))


def _play(
    env: Any,
    view: EnvView,
    sampler: ActionSampler,
    count: int,
    seed: int,
    bar: Callable[[int], None],
) -> list[_Episode]:
    """One after another, since each episode's actions go on with the same generator."""
    rng, played = np.random.default_rng(seed + 1), []
    space: Any = view.action_space
    is_box = isinstance(space, gym.spaces.Box)
    for episode_seed in np.random.default_rng(seed).integers(2**31, size=count).tolist():
        env.reset(seed=episode_seed)
        states, actions, rewards = [env.state], [], []
        terminated = False
        while not terminated:
            action = np.asarray(sampler.sample(rng, env.state), space.dtype).reshape(space.shape)
            if is_box:  # as the env would, so that the data agree
                action = np.minimum(np.maximum(action, space.low), space.high)
            sent = view.base_actions(action[None], 1)[0] if view.action_maps else action
            _, reward, terminated, _, _ = env.step(sent)
            states.append(env.state)
            actions.append(action)
            rewards.append(reward)
        played.append(_Episode(episode_seed, *map(np.array, (states, actions, rewards))))
        bar(len(played))
    return played


def _steps(played: list[_Episode], checked: CheckedPolicy) -> tuple[Any, dict[str, Any]]:
    """The observations and the infos of all episodes, one after another, each with its last."""
    states = np.concatenate([episode.states for episode in played])
    distinct, copy_of = np.unique(states, axis=0, return_inverse=True)
    observations = take(map_arrays(to_numpy, checked.view.observe(*distinct.T)), copy_of)
    infos = checked.view.encoding.info(states[:, 2])
    is_running = distinct[:, 0] > 0
    if cost := checked.view.encoding.cost:  # an episode's first info is that of its reset
        infos["cost"] = costs_of(cost, states[:, 0], states[:, 1]) * (states[:, 2] > 0)
    masks = checked.masks_beside_observations(*distinct[is_running].T)
    if masks is not None:
        table = np.zeros((len(distinct), masks.shape[1]), bool)  # after the end, nothing is allowed
        table[is_running] = masks
        infos["action_masks"] = table[copy_of]
    if checked.is_stochastic:
        actions = np.concatenate([episode.actions for episode in played])
        try:
            infos["log_likelihood"] = log_likelihood_in(checked, states[states[:, 0] > 0], actions)
        except NoLikelihood as reason:
            warn(f"the data set gets no log-likelihoods: {reason}")
    return observations, infos


def _store(
    dataset_id: str,
    where: dict[str, Any],
    played: list[_Episode],
    steps: tuple[Any, dict[str, Any]],
    policy_name: str,
    label: dict[str, Any],
    bar: Callable[[int], None],
) -> Any:
    import minari
    from minari.data_collector import EpisodeBuffer
    from minari.dataset.minari_storage import MinariStorage

    def buffers() -> Iterator[Any]:
        start = 0
        for i, (seed, states, actions, rewards) in enumerate(played):
            observations, infos = take(steps, slice(start, start + len(states)))
            if "log_likelihood" in infos:  # there is none for an episode's last state
                infos["log_likelihood"] = steps[1]["log_likelihood"][start - i :][: len(actions)]
            ends = states[1:, 0] == 0
            columns = observations, actions, rewards, ends, np.zeros_like(ends)
            yield EpisodeBuffer(i, seed, None, *columns, infos)
            start += len(states)
            bar(i)

    metadata = {
        "dataset_id": dataset_id,
        "algorithm_name": policy_name,
        "description": f"{policy_name}; exact expected return {label['expected_return']:.6f}",
        "minari_version": minari.__version__,
        "requirements": ["chlamydia-env"],
        "chlamydia": label,
    }
    if "env_spec" in where:
        metadata |= {"ref_min_score": 0.0, "ref_max_score": label["optimal_return"]}
        metadata["num_episodes_average_score"] = 100  # Minari's default, which it does not use here
    describe = minari.EpisodeMetadataCallback()
    with _draft_of(dataset_id, len(played)) as draft:
        storage = MinariStorage.new(draft / "data", **where)
        storage.update_episodes(buffers())
        storage.update_episode_metadata(describe(episode._asdict()) for episode in played)
        storage.update_metadata(metadata)
    return minari.load_dataset(dataset_id)


@contextmanager
def _draft_of(dataset_id: str, episodes: int) -> Iterator[Path]:
    """A folder that Minari does not see, and that gets the data set's name once it is whole."""
    from minari.dataset.minari_dataset import parse_dataset_id
    from minari.namespace import create_namespace, list_local_namespaces
    from minari.storage.datasets_root_dir import get_dataset_path

    root, namespace = get_dataset_path(), parse_dataset_id(dataset_id)[0]
    hidden = root / f".{slug(dataset_id)}.partial"
    with stop_message(lambda: f"nothing is stored, and {dataset_id} is free"), locked(hidden):
        try:
            shutil.rmtree(hidden / "draft", ignore_errors=True)  # of a process that was killed
            (hidden / "draft").mkdir(parents=True)
            _require_free(dataset_id, episodes)
            with naming_a_full_disk(root):
                yield hidden / "draft"
            raise_if_stopped()
            if namespace is not None and namespace not in list_local_namespaces():
                create_namespace(namespace)
            (hidden / "draft").rename(get_dataset_path(dataset_id))
        finally:
            shutil.rmtree(hidden, ignore_errors=True)
