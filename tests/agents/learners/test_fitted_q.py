import numpy as np
import pytest
import torch

from chlamydia_agents import load, train
from chlamydia_agents.learners.fitted_q.network import LEVELS, _search
from chlamydia_agents.learners.fitted_q.q_table import corrected, most_visited
from chlamydia_agents.learners.fitted_q.replay_buffer import END, ReplayBuffer, Transitions
from chlamydia_baselines import best_rule, diagnose, evaluate
from references import SMALL


def test_the_search_finds_the_higher_of_two_hills():
    tops = torch.arange(30, LEVELS + 1)[None, :, None]

    def worth(actions):
        return torch.maximum(1 - ((actions - tops) / 40) ** 2, 0.9 - ((actions - 8) / 9) ** 2)

    assert _search(worth)[0][..., -1:].equal(tops)


def test_the_table_follows_clear_evidence_and_ignores_noise():
    rng, size = np.random.default_rng(0), 40_000
    state, action = rng.integers(1, 3, size), rng.integers(LEVELS + 1, size=size)
    sure, lucky = np.where(action > 56, 0.6, 0.5), rng.random(size) < 0.5
    steps = Transitions(state, action, np.where(state == 1, sure, lucky), np.full(size, END))
    experience = ReplayBuffer([steps])
    states, flat = most_visited(experience, 5), np.full((2, 2, LEVELS + 1), 0.5)
    memory = corrected(states, flat, experience, *experience.targets(np.ones(1)))
    assert memory.q[0].argmax() > 56 and abs(memory.values[0] - 0.6) < 0.02
    assert np.abs(memory.q[1] - 0.5).mean() < 0.002  # a cell's own mean is off by 0.02


@pytest.mark.slow
def test_it_beats_the_rules_from_samples_alone(tmp_path):
    settings = {"hyperparameters": {"envs": 100, "rounds": 8, "updates": 60}}
    train(
        "fitted-q",
        "threshold",
        out=tmp_path,
        steps=40_000,
        settings=settings,
        checkpoints=1,
        capacity=26,
    )
    agent = load(tmp_path)
    env = agent.make_env()
    rules = [evaluate(best_rule(name, env), env).expected_return for name in ("hold", "bang-bang")]
    assert agent.run.uses == "samples" and evaluate(agent, env).expected_return > max(rules)


@pytest.mark.slow
def test_its_diagnosis_asks_late_but_about_the_policy_as_it_was(tmp_path):
    settings = {"hyperparameters": {"rounds": 2, "updates": 20}}
    host = SMALL | {"capacity": 50}
    agent = train("fitted-q", out=tmp_path, steps=2000, settings=settings, checkpoints=1, **host)
    env = agent.make_env()
    late, at_once = diagnose(agent, env), diagnose(lambda seen: agent.predict(seen)[0], env)
    for weights in agent.learner._network.parameters():
        weights.neg_()
    assert evaluate(agent, env).expected_return != late.evaluation.expected_return
    for own, other in zip(late.costliest(50), at_once.costliest(50), strict=True):
        assert own == pytest.approx(other, rel=1e-9)
    assert "_all_values" not in vars(late)
    assert late.q([3, 40], 7, 0.4) == pytest.approx(at_once.q([3, 40], 7, 0.4))
    assert late.value([4, 40], 7) == pytest.approx(at_once.value([4, 40], 7))
