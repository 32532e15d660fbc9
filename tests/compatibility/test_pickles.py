"""Each release's pickled envs and policies, and its zips, open and score as they did."""

import numpy as np
import pytest
import stable_baselines3

from chlamydia_agents import CategoricalPPO, critic_error, load
from chlamydia_baselines import best_rule, evaluate, solve
from compatibility import released
from compatibility.programs import estimated_regret, run_folder
from compatibility.releases import FLOAT32, RELEASES, each_name, each_release, require_frozen_python

pytestmark = pytest.mark.filterwarnings("error:Could not deserialize")


@each_name("figures", "zips")
def test_an_sb3_zip_of_a_preset(release, name, reading):
    model = getattr(stable_baselines3, name.upper()).load(f"{name}.zip")
    agent = load(run_folder(name))
    env, then = agent.make_env(), release.frozen("figures", "zips")[name]
    assert evaluate(model, env).expected_return == pytest.approx(then["greedy"], rel=FLOAT32)
    sampling = evaluate(agent, env, deterministic=False).expected_return
    assert sampling == pytest.approx(then["sampling"], rel=FLOAT32)


@each_release("ppo-exported.zip")
@pytest.mark.parametrize("name", ["ppo", "td3", "dqn"])
def test_an_exported_zip(release, name, reading):
    require_frozen_python()
    model = getattr(stable_baselines3, name.upper()).load(f"{name}-exported.zip")
    agent, then = load(run_folder(name)), release.frozen("figures", "zips")[name]
    env = agent.make_env()
    assert evaluate(model, env).expected_return == pytest.approx(then["greedy"], rel=FLOAT32)
    # It holds the unit of the rewards that it trained on.
    assert critic_error(model, env).bias == pytest.approx(critic_error(agent).bias)


@each_release("categorical.zip")
@pytest.mark.parametrize(
    ("name", "algorithm"), [("categorical", CategoricalPPO), ("inverting", stable_baselines3.TD3)]
)
def test_a_zip_of_our_own_algorithm(release, name, algorithm, reading):
    require_frozen_python()
    agent = load(f"{name}-run")
    score = evaluate(algorithm.load(f"{name}.zip"), agent.make_env()).expected_return
    assert score == pytest.approx(agent.run.result["expected_return"], rel=FLOAT32)


@pytest.mark.slow
def test_zips_open_in_a_process_that_has_imported_nothing_of_ours(python):
    paths = [str(release.folder / "td3.zip") for release in RELEASES]
    code = "from stable_baselines3 import TD3\n"
    code += f"print({{TD3.load(path).action_noise().shape for path in {paths}}})"
    assert python(code) == "{(8, 1)}"


@each_name("figures", "envs")
@pytest.mark.usefixtures("reading", "own_temporary_folder")
def test_a_pickled_env_plays_on(release, name):
    env, then = release.unpickle(f"env-{name}"), release.frozen("figures", "envs")[name]
    # Scaled observations hold a logarithm.
    np.testing.assert_allclose(released.play_on(env, 12), then, rtol=0, atol=1e-6)
    if name in ("memory", "cells"):
        assert estimated_regret(solve(env), env) < 1e-6
    else:
        assert evaluate(solve(env), env).regret < 1e-6


@each_name("figures", "estimated")
def test_an_agent_whose_score_is_estimated(release, name, reading):
    loaded, then = load(f"{name}-run"), release.frozen("figures", "estimated")[name]
    for pair in release.unpickle(f"estimated-{name}"), (loaded, loaded.make_env()):
        assert estimated_regret(*pair) == pytest.approx(then, rel=10 * FLOAT32)


@each_name("figures", "policies")
def test_a_pickled_policy(release, name, reading):
    policy, env = release.unpickle(f"policy-{name}")
    score = evaluate(policy, env).expected_return
    assert score == pytest.approx(release.frozen("figures", "policies")[name], rel=FLOAT32)
    if draws := release.frozen("figures", "draws").get(name):
        assert released.draws(policy, env) == pytest.approx(draws, abs=FLOAT32)
    else:
        assert policy.predict(env.reset()[0])[0] in env.action_space


@each_release("policy-fitted-q.pickle")
@pytest.mark.parametrize("name", ["fitted-q", "learned-model"])
def test_a_pickled_learner_learns_on(release, name):
    agent, env = release.unpickle(f"policy-{name}")
    before, reported = agent.learner.get_weights(), []
    before = {name: np.copy(value) for name, value in before.items()}
    agent.learner.learn(2000, reported.append)
    after = agent.learner.get_weights()
    assert any(not np.array_equal(after[name], value) for name, value in before.items())
    constant = evaluate(best_rule("constant", env), env).expected_return
    assert reported[-1] >= 2000 and evaluate(agent, env).expected_return > constant


@each_name("figures", "views")
def test_a_pickled_view(release, name, reading):
    score = evaluate(*release.unpickle(f"view-{name}")).expected_return
    assert score == pytest.approx(release.frozen("figures", "views")[name], rel=FLOAT32)
