"""Two designs with a factored critic, each beside its twin, on the tuning tasks of `100k`.

It resumes from suite-tuning/factored-twins.csv, and updates the table in the manual.
"""

import csv
import multiprocessing
from itertools import product

import numpy as np
import torch
from pages import ROOT, fill_in
from stable_baselines3 import SAC
from stable_baselines3.common.policies import ContinuousCritic
from stable_baselines3.common.utils import polyak_update
from stable_baselines3.sac.policies import SACPolicy

from chlamydia_agents import Suite
from chlamydia_agents.experiments.statistics import mean, mean_difference
from chlamydia_agents.learners.factored_critic.network import ChanceOfGoingOn
from chlamydia_agents.learners.presets import agent_settings
from chlamydia_agents.learners.registry import build_learner
from chlamydia_agents.learners.sb3 import algorithms
from chlamydia_agents.learners.seeding import seeded
from chlamydia_baselines import evaluate, true_values
from chlamydia_baselines.presentation.tables import as_csv, as_markdown
from chlamydia_env import make_env
from chlamydia_env.support.files import write_text

SEEDS = range(40_000, 40_005)  # neither the search's nor the suite's
RUNS = ROOT / "benchmarks/suite-tuning/factored-twins.csv"
DESIGNS = {
    ("Q-learning", "factored"): ("factored-critic-100k", {}),
    ("Q-learning", "plain"): ("factored-critic-100k", {"hyperparameters": {"factored": False}}),
    ("SAC", "factored"): ("sac-100k", {"algorithm": "FactoredSAC"}),
    ("SAC", "plain"): ("sac-100k", {}),
}


class FactoredTwinQ(ContinuousCritic):
    """Each of SAC's two networks gives U and T. They share one c."""

    def __init__(self, observation_space, *arguments, **keywords):
        super().__init__(observation_space, *arguments, **keywords)
        for network in self.q_networks:
            network[-1] = torch.nn.Linear(network[-1].in_features, 2)
        self.chance = ChanceOfGoingOn(observation_space.shape[0])

    def heads(self, observations, actions):
        inputs = torch.cat([self.features_extractor(observations), actions], dim=1)
        return [network(inputs) for network in self.q_networks]

    def forward(self, observations, actions):
        chance, heads = self.chance(observations, actions).exp(), self.heads(observations, actions)
        return tuple(torch.lerp(both[:, 1:], both[:, :1], chance) for both in heads)


class FactoredPolicy(SACPolicy):
    def make_critic(self, features_extractor=None):
        return FactoredTwinQ(
            **self._update_features_extractor(self.critic_kwargs, features_extractor)
        )


class FactoredSAC(SAC):
    """Only the critic's loss differs from SAC's."""

    policy_aliases = {"MlpPolicy": FactoredPolicy}  # noqa: RUF012

    def train(self, gradient_steps, batch_size):
        optimisers = [self.ent_coef_optimizer, self.critic.optimizer, self.actor.optimizer]
        self._update_learning_rate(optimisers)
        for _ in range(gradient_steps):
            losses = self._losses(self.replay_buffer.sample(batch_size))
            for optimiser, loss in zip(optimisers, losses, strict=True):
                optimiser.zero_grad()
                loss.backward()
                optimiser.step()
            polyak_update(self.critic.parameters(), self.critic_target.parameters(), self.tau)

    def _losses(self, batch):
        seen = batch.observations
        later = batch.next_observations
        weight = self.log_ent_coef.detach().exp()
        actions, log_probs = self.actor.action_log_prob(seen)
        yield -(self.log_ent_coef * (log_probs + self.target_entropy).detach()).mean()

        with torch.no_grad():
            next_actions, next_log_probs = self.actor.action_log_prob(later)
            soft = (
                torch.min(*self.critic_target(later, next_actions))
                - weight * next_log_probs[:, None]
            )
            targets = batch.rewards + (1 - batch.dones) * self.gamma * soft
        errors = [
            both.gather(1, batch.dones.long()) - targets
            for both in self.critic.heads(seen, batch.actions)
        ]
        chance_loss = self.critic.chance.loss(seen, batch.actions, batch.dones)
        yield sum(error.square().mean() for error in errors) / 2 + chance_loss

        yield (weight * log_probs[:, None] - torch.min(*self.critic(seen, actions))).mean()


algorithms._ALGORITHMS["FactoredSAC"] = FactoredSAC


def critic_error(learner, env):
    """The RMS error of Q against the fixed point of its own update, where its policy goes.

    `critic_error` knows only Stable-Baselines3's own updates, so all four are measured here.
    """
    if hasattr(learner, "greedy"):
        truth, greedy = true_values(learner, env, progress=False), learner.greedy
    else:
        model, unit = learner.model, learner.env.reward_unit
        bonus = unit * model.log_ent_coef.exp().item()
        truth = true_values(model, env, deterministic=False, entropy=bonus, progress=False)

        def greedy(seen):
            actions = model.predict(seen, deterministic=True)[0]
            q = torch.min(*model.critic(torch.tensor(seen), torch.tensor(actions)))
            return actions, unit * q.detach().numpy()[:, 0]

    x, y, _, visits, _ = truth.visits
    seen = env.unwrapped.encoding.observe(x, y, 0)
    actions, q = greedy(seen)
    return np.sqrt(np.average((q - truth.q_of(seen, actions)) ** 2, weights=visits))


def run(key):
    seed, task, design = key
    preset, changes = DESIGNS[design]
    settings = agent_settings(preset, **changes)
    env = make_env(task, **settings.env)
    with seeded(seed):
        learner = build_learner(settings, {"scenario": task} | settings.env, seed)
        learner.learn(settings.steps, lambda steps: None)
        score, error = evaluate(learner, env), critic_error(learner, env)
    return [*design, task, seed, *(100 * x / score.optimal_return for x in (score.regret, error))]


def table(rows, tasks):
    def by_task(design, column):
        return [
            np.array([float(row[column]) for row in rows if row[:3] == [*design, task]])
            for task in tasks
        ]

    lines = [
        [
            "design",
            "critic",
            "mean regret in % (95%)",
            "more than its twin",
            "critic's RMS error in %",
        ]
    ]
    for design in DESIGNS:
        regrets, twin = by_task(design, 4), by_task((design[0], "plain"), 4)
        more = "{:+.2f} ({:+.2f} to {:+.2f})".format(*mean_difference(regrets, twin))
        error = mean(by_task(design, 5)).in_words()
        lines.append([*design, mean(regrets).in_words(), "–" if "plain" in design else more, error])
    lead = mean_difference(by_task(("SAC", "plain"), 4), by_task(("Q-learning", "factored"), 4))
    return (
        f"{as_markdown(lines, text_columns=2)}\nThe first row is `factored-critic-100k`, "
        f"and the last is `sac-100k`, which loses {lead.in_words()} points more.\n"
    )


if __name__ == "__main__":
    tasks = Suite("100k").tuning_tasks
    header = ["design", "critic", "task", "seed", "regret", "critic_rms_error"]
    rows = list(csv.reader(RUNS.read_text("utf-8").splitlines()))[1:] if RUNS.exists() else []
    done = {(int(seed), task, (design, critic)) for design, critic, task, seed, *_ in rows}
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        for row in pool.imap(
            run, [key for key in product(SEEDS, tasks, DESIGNS) if key not in done]
        ):
            rows.append(row)
            write_text(RUNS, as_csv([header, *rows]))
    fill_in(ROOT / "docs/own-agents.md", "twins", table(rows, tasks))
