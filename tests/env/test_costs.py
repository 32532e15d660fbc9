"""Every kind of env gives the cost of the state that a step shows."""

import gymnasium as gym
import numpy as np
import pytest

from chlamydia_env import SixValueStep, make_env
from chlamydia_env.model.stored_keywords import live_keywords, stored_keywords
from references import TINY


def load(x, y):
    return 1 + x + 100 * y


COSTS = [(load, load), ("no-ebs", lambda x, y: x + y == 0), ("time", lambda x, y: x >= 0)]


@pytest.mark.parametrize(("cost", "right"), COSTS)
def test_a_cost_changes_nothing_but_the_info(cost, right):
    env, plain = make_env(**TINY, cost=cost), make_env(**TINY)
    assert live_keywords(stored_keywords(cost=cost))["cost"] == cost
    for seed in range(20):
        assert env.reset(seed=seed)[1] == plain.reset(seed=seed)[1] | {"cost": 0}
        terminated = False
        while not terminated:
            seen, reward, terminated, _, info = env.step([0.9])
            assert info.pop("cost") == right(*seen)
            assert (reward, terminated, False, info) == plain.step([0.9])[1:]


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_a_vector_env_charges_last_steps_and_no_resets(mode):
    options = {"autoreset_mode": mode, "max_episode_steps": 3, "cost": load}
    envs, is_reset = gym.make_vec("Chlamydia-v0", 50, **TINY, **options), np.zeros(50, bool)
    assert envs.reset(seed=0)[1]["cost"].tolist() == [0] * 50
    for _ in range(12):
        seen, _, terminated, truncated, info = envs.step(np.full((50, 1), 0.9))
        ended = terminated | truncated
        if "final_obs" in info:
            seen[ended] = np.stack(info["final_obs"][ended])
            assert np.array_equal(info["final_info"]["cost"], info["cost"] * ended)
        assert np.array_equal(info["cost"], load(*seen.T) * ~is_reset)
        is_reset = ended & (mode == "NextStep")
    assert not envs.reset()[1]["cost"].any()


@pytest.mark.parametrize("cells", [1, 2])
def test_a_step_that_only_resets_costs_nothing(cells):
    env = SixValueStep(gym.wrappers.Autoreset(make_env(cost="time", cells=cells)))
    env.reset()
    costs = [env.step([0.0] * cells)[2] for _ in range(2)]
    assert costs == [cells, 0] and type(costs[1]) is float


@pytest.mark.parametrize(("cost", "right"), COSTS)
@pytest.mark.usefixtures("quick_compiling")
def test_the_jax_env(cost, right):
    jax, gymnax = pytest.importorskip("jax"), pytest.importorskip("chlamydia_env.gymnax")
    env, params = gymnax.make(**TINY, cost=cost)
    keys = jax.random.split(jax.random.key(0), 200)
    state = env.reset(keys[0], params)[1].replace(x=jax.numpy.int32(4))
    step = jax.jit(jax.vmap(env.step_env, (0, None, None, None)))
    seen, *_, info = step(keys, state, 0.8, params)
    assert np.array_equal(info["cost"], right(*np.array(seen).T))


@pytest.mark.slow
def test_runs_and_data_sets_and_the_env_of_stable_baselines3(tmp_path, monkeypatch):
    pytest.importorskip("stable_baselines3")
    from chlamydia_agents import ChlamydiaVecEnv, record_dataset, train
    from chlamydia_agents import load as load_agent

    envs = ChlamydiaVecEnv(num_envs=20, cost=load, **TINY)
    envs.reset()
    assert envs.reset_infos[0]["cost"] == 0
    seen, _, _, infos = envs.step(np.full((20, 1), 0.5))
    for one, info in zip(seen, infos, strict=True):
        assert info["cost"] == load(*info.get("terminal_observation", one))
    train("learned-model", out=tmp_path / "run", steps=500, cost="time", **TINY)
    assert load_agent(tmp_path / "run").run.spec.env_keywords()["cost"] == "time"
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    data = record_dataset(
        "costs-v0", lambda seen: seen[:, :1] < 4, make_env(**TINY, cost="time"), episodes=3
    )
    assert data[0].infos["cost"].tolist() == [0] + [1] * len(data[0])
    assert data.recover_environment().unwrapped.encoding.cost == "time"


def test_a_cost_that_is_none_is_refused():
    with pytest.raises(ValueError, match="no-ebs"):
        make_env(cost="no-eb")
    with pytest.raises(TypeError, match="a name or a function"):
        make_env(cost=3)
