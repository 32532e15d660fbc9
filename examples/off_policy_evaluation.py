"""Estimators against the truth: python examples/off_policy_evaluation.py [figure.png]

It needs the `datasets` extra, and d3rlpy.
"""

import os
import sys
from tempfile import TemporaryDirectory
from types import SimpleNamespace

import d3rlpy
import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.stats import spearmanr

from chlamydia_agents import record_dataset
from chlamydia_baselines import NoisyPolicy, Rule, evaluate, log_likelihood
from chlamydia_env import make_env

ENV = make_env("balanced", observation="scaled", action="symmetric", reward="dense")
UNIT = 300  # d3rlpy gets its rewards in so many EBs
NETWORK = d3rlpy.models.VectorEncoderFactory([64, 64])
QUIETLY = {"logger_adapter": d3rlpy.logging.NoopAdapterFactory(), "show_progress": False}


class Data:
    """Episodes of a rule with Gaussian noise, one after another."""

    def __init__(self, count):
        behaviour = NoisyPolicy(Rule("hold", 200, ENV), ENV, std=0.4)
        episodes = list(record_dataset("chlamydia/hold-v0", behaviour, ENV, episodes=count))
        self.observations = np.concatenate([episode.observations[:-1] for episode in episodes])
        self.actions = np.concatenate([episode.actions for episode in episodes])
        self.rewards = np.concatenate([episode.rewards for episode in episodes])
        ends = np.concatenate([episode.terminations for episode in episodes])
        self.logged = np.concatenate([episode.infos["log_likelihood"] for episode in episodes])
        self.starts = np.flatnonzero(np.roll(ends, 1))
        # By hand, since d3rlpy's `get_minari` pairs T + 1 observations with T actions.
        self.steps = d3rlpy.dataset.MDPDataset(
            self.observations, self.actions, self.rewards / UNIT, ends
        )


def trained_iql(data, updates):
    networks = {f"{part}_encoder_factory": NETWORK for part in ("actor", "critic", "value")}
    config = d3rlpy.algos.IQLConfig(
        gamma=1, tau=0.05, actor_learning_rate=1e-3, weight_temp=10, **networks
    )
    iql = config.create()
    iql.fit(data.steps, n_steps=updates, n_steps_per_epoch=updates, **QUIETLY)
    return iql


def by_importance(policy, data, normalised):
    """Return the mean return, with each episode weighted by its ratio of likelihoods."""
    log_ratios = log_likelihood(policy, ENV, data.observations, data.actions) - data.logged
    weights = np.exp(np.add.reduceat(log_ratios, data.starts))
    total = weights @ np.add.reduceat(data.rewards, data.starts)
    return total / (weights.sum() if normalised else len(weights))


def by_fqe(policy, data, updates):
    """Return the value of the first state, by fitted Q evaluation."""

    def act(seen):
        return torch.as_tensor(policy.predict(np.asarray(seen))[0])

    # FQE asks its algorithm only for the next actions, so a stand-in can sample them.
    stand_in = SimpleNamespace(impl=SimpleNamespace(predict_best_action=act))
    config = d3rlpy.ope.FQEConfig(gamma=1, learning_rate=5e-4, encoder_factory=NETWORK)
    fqe = d3rlpy.ope.FQE(stand_in, config)
    fqe.fit(data.steps, n_steps=updates, n_steps_per_epoch=updates, **QUIETLY)
    first = data.observations[data.starts]
    return UNIT * fqe.predict_value(first, act(first).numpy()).mean()


def study(episodes=10_000, iql_updates=6000, fqe_updates=5000):
    """Return the candidates' names, their exact values, and each estimator's values."""
    data = Data(episodes)
    d3rlpy.seed(0)
    iql = trained_iql(data, iql_updates)
    print(f"IQL gets {evaluate(iql, ENV).share_of_optimum:.1%} of the optimum")
    greedy = {f"hold {k}": Rule("hold", k, ENV) for k in (60, 100, 160, 320, 900)}
    greedy |= {"bang-bang 7": Rule("bang-bang", 7, ENV), "IQL": iql}
    # Importance sampling needs a density, so each candidate gets noise.
    candidates = [NoisyPolicy(policy, ENV, std=0.3) for policy in greedy.values()]
    exact = np.array([evaluate(policy, ENV).expected_return for policy in candidates])
    estimates = {
        "importance sampling": [
            by_importance(policy, data, normalised=False) for policy in candidates
        ],
        "weighted importance sampling": [
            by_importance(policy, data, normalised=True) for policy in candidates
        ],
        "FQE": [by_fqe(policy, data, fqe_updates) for policy in candidates],
    }
    return list(greedy), exact, estimates


def draw(candidates, exact, estimates):
    figure = Figure((10, 3.8), layout="constrained")
    axes = figure.subplots(1, 3, sharex=True, sharey=True)
    for ax, (estimator, values) in zip(axes, estimates.items(), strict=True):
        error = np.abs(values - exact).mean()
        correlation = spearmanr(values, exact).statistic
        ax.axline((exact[0], exact[0]), slope=1, color="lightgrey", zorder=0)
        for name, *point, marker in zip(candidates, exact, values, "osD^vP*", strict=True):
            ax.scatter(*point, marker=marker, label=name)
        title = f"{estimator}\nmean error {error:.0f} EBs, rank correlation {correlation:.2f}"
        ax.set_title(title, fontsize=10)
        ax.set_xlabel("exact value (EBs)")
    axes[0].set_ylabel("estimate (EBs)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=7)
    return figure


if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        os.environ["MINARI_DATASETS_PATH"] = folder
        draw(*study()).savefig(sys.argv[1] if sys.argv[1:] else "offline.png", dpi=110)
