import numpy as np
import pytest

from chlamydia_agents import load, train
from chlamydia_agents.learners.learned_model.death_rate_posterior import DeathRateModel
from chlamydia_baselines import evaluate


def ridge(x, y):
    """Deadly at middling sizes and safe again beyond them, which no generated instance is."""
    return 0.01 + 0.6 * np.exp(-(((x + y - 64) / 16) ** 2)) + 0.2 * (x / 300) ** 2


def test_the_fit_finds_a_rate_of_any_shape():
    rng, hazard = np.random.default_rng(0), DeathRateModel(300)
    total = rng.integers(2, 300, 4000)
    x = rng.integers(1, total + 1)
    y, arrivals = total - x, np.full(len(x), 50)
    posterior = hazard.fit(x, y, arrivals, rng.binomial(arrivals, ridge(x, y)), hazard.prior_mean)
    errors = hazard.death_rate(posterior.mode)(x, y) - ridge(x, y)
    assert np.abs(errors).mean() < 0.005


@pytest.mark.slow
def test_it_learns_a_rate_that_the_generator_cannot_make(tmp_path):
    settings = {"steps": 20_000, "hyperparameters": {"rounds": 8}}
    host = {"death_rate": ridge, "capacity": 300}
    train("learned-model", out=tmp_path, settings=settings, checkpoints=1, **host)
    agent = load(tmp_path)
    assert agent.run.uses == "learned model"
    assert evaluate(agent, agent.make_env()).share_of_optimum == agent.run.score > 0.99


@pytest.mark.parametrize("agent", ["learned-model", "fitted-q"])
def test_what_they_cannot_learn_from_is_refused(agent, tmp_path):
    with pytest.raises(ValueError, match="depends on"):
        train(agent, "independent", out=tmp_path)
    with pytest.raises(ValueError, match="counts as observations"):
        train(agent, out=tmp_path, settings={"env": {"observation": "scaled"}})
