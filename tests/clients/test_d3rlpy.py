"""d3rlpy pins Gymnasium 1.0.0, so these run in a venv of their own."""

import gymnasium as gym
import numpy as np
import pytest

from chlamydia_baselines import PolicyMismatch, evaluate
from conformance import KEYWORDS, assert_conforms, lean_towards_dividing, tiny_env, vector_returns

pytestmark = pytest.mark.d3rlpy


def build(name, env, scaled):
    import d3rlpy
    from d3rlpy.preprocessing import MinMaxActionScaler, StandardObservationScaler

    d3rlpy.seed(0)
    scalers = {"observation_scaler": StandardObservationScaler(np.full(5, 0.3), np.full(5, 2.0))}
    if scaled:
        scalers["action_scaler"] = MinMaxActionScaler(np.array([0.2]), np.array([0.95]))
    algorithm = getattr(d3rlpy.algos, f"{name}Config")(**scalers).create()
    algorithm.build_with_env(env)
    modules = algorithm.impl.modules.get_torch_modules()
    head = modules.get("policy") or modules.get("imitator") or modules["q_funcs"]
    lean_towards_dividing(getattr(head, "_mu", head), 0.5)
    if name in ("IQL", "AWAC"):
        head._logstd.data[:] = 1 if name == "IQL" else 2
    return algorithm, list(modules.values())


@pytest.mark.parametrize(
    ("name", "keywords", "samples"),
    [
        ("SAC", {}, True),
        ("CQL", {"action": "symmetric"}, True),
        ("IQL", {}, True),
        ("AWAC", {"action": "symmetric"}, True),
        ("DiscreteSAC", {"action_levels": 5}, True),
        ("TD3PlusBC", {}, False),
        ("BC", {}, False),
        ("DQN", {"action_levels": 5}, False),
    ],
)
def test_conforms(name, keywords, samples):
    env = tiny_env(**keywords)
    algorithm, modules = build(name, env, scaled=not keywords)
    envs = gym.make_vec("Chlamydia-v0", 4000, **KEYWORDS | keywords)

    def sampled(deterministic):
        return vector_returns(algorithm.predict if deterministic else algorithm.sample_action, envs)

    assert_conforms(algorithm, env, sampled, modules=modules, samples=samples)
    if not samples:
        assert (
            evaluate(algorithm, env, deterministic=False).regret == evaluate(algorithm, env).regret
        )


def test_refusals():
    import d3rlpy

    env = tiny_env()
    with pytest.raises(ValueError, match="fit"):
        evaluate(d3rlpy.algos.SACConfig().create(), env)
    with pytest.raises(ValueError, match="recurrent"):
        evaluate(d3rlpy.algos.DecisionTransformerConfig().create(), env)
    with pytest.raises(ValueError, match="random"):  # it picks among actions that it samples
        evaluate(build("BCQ", env, scaled=True)[0], env)


def test_the_offline_study_weights_episodes_rightly(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    import off_policy_evaluation as script

    names, exact, estimates = script.study(episodes=1000, iql_updates=50, fqe_updates=50)
    near = names.index("hold 160")  # it resembles the behaviour policy
    assert estimates["weighted importance sampling"][near] == pytest.approx(exact[near], rel=0.2)
    assert len(script.draw(names, exact, estimates).axes) == 3


def test_an_algorithm_is_refused_on_an_env_of_other_spaces():
    import d3rlpy

    algorithm = d3rlpy.algos.DQNConfig().create()
    algorithm.build_with_env(tiny_env(action_levels=3))
    assert evaluate(algorithm, tiny_env(action_levels=3)).regret > 0
    for other in tiny_env(action_levels=5), tiny_env(action_levels=3, observation="counts"):
        with pytest.raises(PolicyMismatch):
            evaluate(algorithm, other)
