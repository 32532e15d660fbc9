"""Overestimation through training: python examples/overestimation.py [figure.png]

DDPG, TD3 and SAC have Stable-Baselines3's defaults, but for smaller networks and, for the first
two, exploration noise. Each critic is compared with the fixed point of its own update.
"""

import multiprocessing
import sys

import numpy as np
import torch
from matplotlib.figure import Figure
from stable_baselines3 import DDPG, SAC, TD3
from stable_baselines3.common.noise import NormalActionNoise

from chlamydia_agents import RegretCallback
from chlamydia_env import make_env

KEYWORDS = {"c0": 0.0045, "capacity": 100, "observation": "scaled", "reward": "dense"}
ALGORITHMS = (DDPG, TD3, SAC)
SEEDS = 3
PANELS = {"critic_bias": "critic − truth", "critic_rms_error": "RMS error", "regret": "regret"}


def history(algorithm, seed, steps=10_000):
    """Train one agent, and return its regret and its critic's error at twenty checkpoints."""
    torch.set_num_threads(1)
    noise = None if algorithm is SAC else NormalActionNoise(np.zeros(1), np.full(1, 0.5))
    network = {"net_arch": [64, 64]}
    model = algorithm(
        "MlpPolicy", make_env(**KEYWORDS), action_noise=noise, policy_kwargs=network, seed=seed
    )
    callback = RegretCallback(every=steps // 20, critic=True)
    model.learn(steps, callback)
    return callback.history


def draw(histories):
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    for ax, (name, title) in zip(figure.subplots(1, 3), PANELS.items(), strict=True):
        for (algorithm, seed), points in histories.items():
            ax.plot(
                [point["steps"] for point in points],
                [point[name] for point in points],
                color=f"C{ALGORITHMS.index(algorithm)}",
                linewidth=1.2,
                label=algorithm.__name__ if seed == 0 else None,
            )
        ax.axhline(0, color="black", linewidth=0.8)
        ax.set(title=title, xlabel="env steps", ylabel="EBs")
    ax.legend(frameon=False, title="a line for each seed")
    return figure


if __name__ == "__main__":
    runs = [(algorithm, seed) for algorithm in reversed(ALGORITHMS) for seed in range(SEEDS)]
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        histories = dict(zip(runs, pool.starmap(history, runs, chunksize=1), strict=True))
    for (algorithm, seed), points in histories.items():
        biases = [point["critic_bias"] for point in points]
        print(
            f"{algorithm.__name__}, seed {seed}: up to {max(biases):+.2f}, last {biases[-1]:+.2f}"
        )
    draw(histories).savefig(sys.argv[1] if sys.argv[1:] else "overestimation.png", dpi=100)
