"""The shipped agents are also run folders of format version 1, which must keep loading."""

import csv
import statistics

import gymnasium as gym
import pytest

from chlamydia_agents import Experiment, pretrained
from chlamydia_baselines import evaluate
from chlamydia_env import ENV_IDS


@pytest.fixture(scope="module")
def published(repository):
    with (repository / "benchmarks/published.csv").open(encoding="utf-8") as file:
        return [row for row in csv.DictReader(file) if row["uses"] == "samples"]


@pytest.mark.parametrize(("scenario", "env_id"), ENV_IDS.items())
def test_each_scores_as_the_median_seed_of_ppo(published, scenario, env_id):
    rows = [row for row in published if (row["scenario"], row["agent"]) == (scenario, "ppo")]
    returns = [float(row["expected_return"]) for row in rows]

    agent, env = pretrained(env_id), gym.make(env_id)
    assert evaluate(agent, env).expected_return == pytest.approx(
        statistics.median(returns), abs=1e-3
    )
    action, _ = agent.predict(env.reset()[0], deterministic=True)
    assert action in env.action_space


def test_the_published_runs_are_those_of_the_experiment_file(published, repository):
    plan = Experiment.from_toml(repository / "benchmarks/published.toml").plan()
    assert set(plan) == {
        f"{row['scenario']}/{row['agent']}/seed-{row['seed']}" for row in published
    }
    for scenario in ENV_IDS:
        spec = pretrained(scenario).agent.run.spec
        assert spec == plan[f"{scenario}/{spec.agent}/seed-{spec.seed}"]


def test_only_the_named_scenarios_have_one():
    with pytest.raises(ValueError, match="only for balanced"):
        pretrained("instance-1")
