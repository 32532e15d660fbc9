import pytest
from stable_baselines3 import PPO

from chlamydia_agents import Suite, train
from chlamydia_agents.learners.presets import agent_settings
from chlamydia_agents.learners.registry import build_learner
from chlamydia_baselines import best_rule, evaluate
from chlamydia_env import make_env
from references import SMALL

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("workdir")]
# Enough for a small host. The presets of `1m` run the same code, but for the smooth start.
STEPS = {
    "categorical-ppo-100k": 4000,
    "categorical-ppo-1m": 40_000,
    "dqn-100k": 6000,
    "factored-critic-100k": 4000,
    "fitted-q-100k": 5000,
    "inverting-td3-100k": 16_000,
    "learned-model": 5000,
    "ppo-100k": 20_000,
    "sac-100k": 6000,
    "td3-100k": 12_000,
}
FOR_FEWER_STEPS = {"fitted-q-100k": {"rounds": 6, "updates": 30}, "td3-100k": {"policy_delay": 4}}
CONTROLS = {"ppo-default": {}, "ppo-untuned": {"observation": "scaled", "action": "symmetric"}}


def test_no_published_agent_is_left_out():
    entries = [entry for track in ("100k", "1m") for entry in Suite(track).leaderboard().entries]
    names = {entry.name.replace("-1m", "-100k") for entry in entries if entry.uses != "model"}
    assert names <= {*STEPS, *CONTROLS}


@pytest.mark.parametrize(("agent", "steps"), STEPS.items())
def test_it_learns_more_than_any_constant_on_a_small_host(agent, steps):
    settings = {"hyperparameters": FOR_FEWER_STEPS.get(agent, {})}
    keywords = {"steps": steps, "settings": settings, "checkpoints": 1} | SMALL
    assert train(agent, out="run", **keywords).run.score > 0.65


def test_no_constant_does_as_well_there():
    env = make_env(**SMALL)
    assert evaluate(best_rule("constant", env), env).share_of_optimum < 0.5


@pytest.mark.parametrize(("agent", "encoding"), CONTROLS.items())
def test_a_control_is_ppo_with_its_librarys_defaults(agent, encoding):
    def settings(model):
        own = {k: v for k, v in vars(model).items() if isinstance(v, int | float | dict)}
        return own | {"seed": 0, "clip": model.clip_range(1), "network": str(model.policy)}

    ours = build_learner(agent_settings(agent), SMALL | agent_settings(agent).env, 0)
    plain = PPO("MlpPolicy", env := make_env(**SMALL, **encoding), device="cpu")
    assert settings(ours.model) == settings(plain) | {"_custom_logger": True}
    assert ours.model.policy.log_std.requires_grad
    assert (ours.env.encoding, ours.env.reward_unit) == (env.unwrapped.encoding, 1)


def test_a_published_score_comes_out_of_its_preset():
    """Of the one agent whose runs do not depend on how the processor rounds a network's sums."""
    [entry] = [own for own in Suite("100k").leaderboard().entries if own.name == "learned-model"]
    [published] = [run for run in entry.on("instance-1042").runs if run.seed == 0]
    again = train("learned-model", "instance-1042", out="run", steps=100_000, checkpoints=1).run
    assert again.score == pytest.approx(published.score, abs=1e-9)
    assert again.steps == published.steps
