"""PPO-Lagrangian against the true front: python examples/ppo_lagrangian.py [figure.png]

Stable-Baselines3's PPO learns from reward − λ·cost. After each rollout, λ moves by how far the
sampled episodes were over the limit. The exact scores only watch.
"""

import multiprocessing
import sys

import numpy as np
import torch
from matplotlib.figure import Figure
from stable_baselines3 import PPO
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecEnvWrapper

from chlamydia_agents import ChlamydiaVecEnv
from chlamydia_baselines import evaluate, pareto_front, solve_constrained
from chlamydia_env import make_env


def crowded(x, y):
    return x > 12


HOST = {"c0": 0.0045, "capacity": 100, "cost": crowded}
KEYWORDS = HOST | {"observation": "scaled", "action": "symmetric", "reward": "dense"}
LIMITS = (0.1, 0.5, 1.0)
SEEDS = 3
ENVS = 256
ROLLOUT = 16
UNIT = 20  # the EBs that a reward of 1 stands for
MULTIPLIER_RATE = 0.3


class Penalised(VecEnvWrapper):
    """Envs that pay reward − λ·cost, and add up the cost since λ last moved."""

    def __init__(self, venv):
        super().__init__(venv)
        self.multiplier = 0.0
        self.cost = 0.0
        self.episodes = 0

    def reset(self):
        return self.venv.reset()

    def step_wait(self):
        observations, ebs, dones, infos = self.venv.step_wait()
        costs = np.array([info["cost"] for info in infos])
        self.cost += costs.sum()
        self.episodes += dones.sum()
        return observations, (ebs - self.multiplier * costs) / UNIT, dones, infos

    def update_multiplier(self, limit):
        violation = self.cost / self.episodes - limit
        self.multiplier = max(self.multiplier + MULTIPLIER_RATE * violation, 0.0)
        self.cost = 0.0
        self.episodes = 0


def history(limit, seed, rollouts=250):
    """Return rows of the steps, the exact return and cost of the policy that samples, and λ."""
    torch.set_num_threads(1)
    envs = Penalised(ChlamydiaVecEnv(num_envs=ENVS, **KEYWORDS))
    env = make_env(**KEYWORDS)
    options = {"n_steps": ROLLOUT, "batch_size": 1024, "n_epochs": 4, "learning_rate": 1e-3}
    model = PPO("MlpPolicy", envs, gamma=1, gae_lambda=0.7, seed=seed, **options)
    model.set_logger(Logger(None, []))  # or each `learn` would leave a folder behind
    rows = []
    for rollout in range(rollouts):
        model.learn(ENVS * ROLLOUT, reset_num_timesteps=False)
        envs.update_multiplier(limit)
        if rollout % 5 == 4:
            score = evaluate(model, env, deterministic=False)
            rows.append(
                (model.num_timesteps, score.expected_return, score.expected_cost, envs.multiplier)
            )
    return np.array(rows)


def draw(histories):
    env = make_env(**KEYWORDS)
    front = pareto_front(env)
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    plane, violations, multipliers = figure.subplots(1, 3)
    plane.plot(front.costs, front.returns, color="black", label="the true front")
    for (limit, seed), rows in histories.items():
        steps, returns, costs, learned = rows.T
        style = {"color": f"C{LIMITS.index(limit)}", "linewidth": 1}
        label = f"limit {limit}" if seed == 0 else None
        plane.plot(costs[-1], returns[-1], "o", label=label, **style)
        plane.axvline(limit, linestyle=":", **style)
        violations.plot(steps / 1e6, costs - limit, **style)
        multipliers.plot(steps / 1e6, learned, **style)
        multipliers.axhline(solve_constrained(env, limit).multiplier, linestyle="--", **style)
    plane.set(title="final policies", xlabel="expected cost", ylabel="expected return, in EBs")
    plane.set_ylim(bottom=min(rows[-1, 1] for rows in histories.values()) - 2)
    plane.legend(frameon=False, loc="lower right")
    violations.axhline(0, color="black", linewidth=0.8)
    violations.set(title="exact cost − limit", xlabel="millions of env steps")
    multipliers.set(title="λ, and the true one (dashed)", xlabel="millions of env steps")
    return figure


if __name__ == "__main__":
    runs = [(limit, seed) for limit in LIMITS for seed in range(SEEDS)]
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        histories = dict(zip(runs, pool.starmap(history, runs, chunksize=1), strict=True))
    for (limit, seed), rows in histories.items():
        _, ebs, cost, multiplier = rows[-1]
        print(f"limit {limit}, seed {seed}: {ebs:.2f} EBs, cost {cost:.3f}, λ {multiplier:.2f}")
    for limit in LIMITS:
        print(solve_constrained(make_env(**KEYWORDS), limit))
    draw(histories).savefig(sys.argv[1] if sys.argv[1:] else "ppo_lagrangian.png", dpi=100)
