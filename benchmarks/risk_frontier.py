"""The figure and the table of docs/risk.md: python benchmarks/risk_frontier.py

Its QR-DQN agents are kept in runs/risk.
"""

from functools import partial
from typing import Any

import numpy as np
import torch
from pages import ROOT, fill_in

from chlamydia_agents import critic_error, pretrained, train
from chlamydia_baselines import evaluate, solve, solve_risk
from chlamydia_baselines.presentation.plotting import new_figure
from chlamydia_baselines.presentation.tables import as_markdown

SCENARIO, LEVEL, SEEDS = "balanced", 0.25, (0, 1, 2)
REWARD_SCALES = {"small": 1.25, "large": 25.0}
QRDQN = {
    "env": {"action_levels": 6},
    "num_envs": 125,
    "features": {"frequencies": [1, 2, 4]},
    "hyperparameters": {
        "batch_size": 256,
        "learning_starts": 10_000,
        "train_freq": 1,
        "target_update_interval": 5000,
        "exploration_fraction": 0.3,
        "exploration_final_eps": 0.15,
        "learning_rate": [2e-3, 0],
        "policy_kwargs": {"net_arch": [64, 64], "n_quantiles": 32},
    },
}


def point(policy: Any, env: Any = SCENARIO) -> tuple[float, float]:
    score = evaluate(policy, env)
    return score.cvar(LEVEL), score.expected_return


def frontier() -> np.ndarray:
    """Return the upper hull of the policies that maximise w·mean + (1 − w)·E min(y, b)."""
    points = [point(solve(SCENARIO)), point(solve_risk(SCENARIO, cvar=LEVEL))]
    for b in np.unique(np.geomspace(8, 256, 21).round()):
        for w in np.geomspace(0.01, 0.8, 12):
            utility = partial(lambda y, w, b: w * y + (1 - w) * min(y, b), w=w, b=b)
            points.append(point(solve_risk(SCENARIO, utility=utility)))
    table, angles = np.array(points), np.linspace(0, np.pi / 2, 2000)
    return np.unique(table[(table @ [np.cos(angles), np.sin(angles)]).argmax(axis=0)], axis=0)


def cautious(model: Any, observations: np.ndarray) -> torch.Tensor:
    with torch.no_grad():
        quantiles = model.quantile_net(torch.as_tensor(observations)).sort(dim=1).values
    return quantiles[:, : round(LEVEL * quantiles.shape[1])].mean(dim=1).argmax(dim=1)


def trained_qrdqn(size: str, seed: int) -> Any:
    out, settings = ROOT / f"runs/risk/{size}-{seed}", QRDQN | {"reward_scale": REWARD_SCALES[size]}
    return train("qrdqn", SCENARIO, out=out, seed=seed, steps=10**6, settings=settings)


def measured() -> dict[str, list[tuple[float, float]]]:
    shipped = pretrained(SCENARIO).agent
    policies = {
        "the best mean": [point(solve(SCENARIO))],
        "the best CVaR": [point(solve_risk(SCENARIO, cvar=LEVEL))],
        "the shipped PPO": [point(shipped, shipped.make_env())],
    }
    for size in REWARD_SCALES:
        agents, name = [trained_qrdqn(size, seed) for seed in SEEDS], f"QR-DQN, {size} rewards"
        env = agents[0].make_env()
        policies[f"{name}, on the mean"] = [point(agent, env) for agent in agents]
        policies[f"{name}, on the CVaR"] = [point(partial(cautious, a.model), env) for a in agents]
        print(f"{name}: Wasserstein", *(f"{critic_error(a).wasserstein:.0f}" for a in agents))
    print(f"the best CVaR with QR-DQN's levels: {solve_risk(env, cvar=LEVEL).optimum:.1f}")
    return policies


if __name__ == "__main__":
    policies = measured()
    rows = [
        [name, *(", ".join(f"{own[i]:.1f}" for own in points) for i in (1, 0))]
        for name, points in policies.items()
    ]
    table = as_markdown([["policy", "mean", f"CVaR at {LEVEL}"], *rows])
    fill_in(ROOT / "docs/risk.md", "frontier", table)

    figure, axes = new_figure(1, 1, (7, 5.6))
    axes[0].plot(*frontier().T, color="#555555", label="the frontier", zorder=1)
    for (name, points), marker in zip(policies.items(), "sD*ovo^", strict=True):
        size = 12 if marker in "sD" else 7  # the optima lie under other points
        axes[0].plot(*np.transpose(points), marker, label=name, markersize=size, fillstyle="none")
    axes[0].set(xlabel=f"CVaR at {LEVEL} (EBs)", ylabel="mean (EBs)", ylim=(0, None))
    figure.legend(loc="outside lower center", ncols=2)
    figure.savefig(ROOT / "docs/results/risk.png", dpi=110)
