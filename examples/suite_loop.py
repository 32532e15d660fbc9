"""The cross-entropy method in plain NumPy, entered in the suite with its own loop.

python examples/suite_loop.py runs/suite && chlamydia report runs/suite
"""

import sys
from functools import partial

import numpy as np

from chlamydia_agents import Suite

SETTINGS = {"candidates": 20, "copies": 20, "elite": 5}
ROLLOUT = 25  # steps in which the candidates are compared
WEIGHTS = 6  # a bias, and one for each number of a scaled observation


def act(weights, observations):
    """Return a linear policy's actions, for one row of weights or a row for each observation."""
    return (weights[..., 1:] * observations).sum(axis=1, keepdims=True) + weights[..., :1]


def mean_returns(envs, weights, copies):
    """Return the EBs an episode of each row of weights, which plays in so many envs."""
    observations, _ = envs.reset()
    ebs = np.zeros(len(weights))
    episodes = np.zeros(len(weights))
    for _ in range(ROLLOUT):
        actions = act(weights.repeat(copies, axis=0), observations)
        observations, rewards, ended, _, _ = envs.step(actions)
        ebs += rewards.reshape(-1, copies).sum(axis=1)
        episodes += ended.reshape(-1, copies).sum(axis=1)
    return ebs / episodes.clip(1)


def train(trial, candidates, copies, elite):
    rng = np.random.default_rng(trial.seed)
    size = candidates * copies
    envs = trial.make_vec(size, observation="scaled", action="symmetric", autoreset_mode="SameStep")
    envs.reset(seed=trial.seed)
    mean, std = np.zeros(WEIGHTS), np.ones(WEIGHTS)

    for _ in range(trial.steps // (size * ROLLOUT)):
        weights = rng.normal(mean, std, (candidates, WEIGHTS))
        best = weights[np.argsort(mean_returns(envs, weights, copies))[-elite:]]
        mean = best.mean(axis=0)
        std = best.std(axis=0) + 0.1
        trial.record(partial(act, mean), envs)
    return trial.finish(partial(act, mean), envs)


if __name__ == "__main__":
    out = sys.argv[1] if sys.argv[1:] else "runs/suite"
    for trial in Suite("100k").trials("cross-entropy", out, settings=SETTINGS):
        print(f"{trial}: {train(trial, **SETTINGS).score:.2%} of the optimum")
