"""A CVaR optimum, and a data set: python benchmarks/risk_and_data_speed.py"""

import os
import warnings
from functools import partial
from tempfile import TemporaryDirectory

import minari
from timing import timed

from chlamydia_agents import pretrained, record_dataset
from chlamydia_baselines import NoisyPolicy, solve, solve_risk


def minari_writing(name: str, dataset: minari.MinariDataset) -> float:
    """Return the seconds that Minari takes to store the same episodes, with their statistics."""
    episodes = list(dataset.storage.get_episodes(range(len(dataset))))
    buffers = [minari.data_collector.EpisodeBuffer(seed=0, **episode) for episode in episodes]

    def write() -> None:
        with warnings.catch_warnings(action="ignore"):  # that it has no author
            copy = minari.create_dataset_from_buffers(name, buffers, env=dataset.env_spec)
        copy.storage.update_episode_metadata(map(minari.EpisodeMetadataCallback(), episodes))

    return timed(write)[0]


if __name__ == "__main__":
    noisy = NoisyPolicy(solve("balanced"), "balanced", std=0.1)
    for level in 0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99:
        seconds, best = timed(partial(solve_risk, "balanced", cvar=level, progress=False))
        print(f"CVaR at {level}: {seconds:.1f} s, {best}")

    agent = pretrained("balanced").agent
    policies = {"noisy-optimal": (noisy, {}), "sampling-ppo": (agent, agent.run.spec.settings.env)}
    with TemporaryDirectory() as folder:
        os.environ["MINARI_DATASETS_PATH"] = folder
        for name, (policy, encoding) in policies.items():
            record = partial(record_dataset, episodes=10_000, deterministic=False, **encoding)
            seconds, dataset = timed(partial(record, f"{name}-v0", policy))
            theirs = minari_writing(f"{name}-again-v0", dataset)
            print(f"10,000 episodes, {name}: {seconds:.1f} s, {seconds / theirs:.2f}x Minari's")
