import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers.vector import RecordEpisodeStatistics
from scipy import stats

from chlamydia_env import ENV_IDS, ChlamydiaVectorEnv
from chlamydia_env.binomial_sampling import sample_divisions
from chlamydia_env.support.autoreset import AutoresetMode


@pytest.mark.parametrize("x", [0, 1, 2, 3, 10, 64, 65, 500])
@pytest.mark.parametrize("p", [0, 0.03, 0.5, 0.8, 1])
def test_divisions_are_binomial(x, p):
    draws = sample_divisions(
        np.random.default_rng(0), np.full(50_000, x), np.full(50_000, float(p))
    )
    observed = np.bincount(draws, minlength=x + 1).cumsum() / len(draws)
    assert np.abs(observed - stats.binom.cdf(np.arange(x + 1), x, p)).max() < 0.008


class KeepsOptions(gym.vector.VectorWrapper):
    """Gymnasium's env takes reset_mask out of the options, so its wrappers would miscount."""

    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=seed, options=dict(options))


@pytest.mark.skipif(gym.__version__ < "1.1", reason="its own vector env has no autoreset modes")
@pytest.mark.parametrize("limit", [None, 2])
@pytest.mark.parametrize("mode", AutoresetMode)
def test_behaves_as_gymnasiums_own_vector_env(mode, limit):
    """With p in {0, 1} and a threshold nothing is random, so the two must agree exactly."""
    keywords = {"capacity": 12, "reward": "dense", "max_episode_steps": limit}
    env_id = "ChlamydiaThreshold-v0"
    native = gym.make_vec(env_id, 4, autoreset_mode=mode, **keywords)
    synced = gym.make_vec(env_id, 4, "sync", {"autoreset_mode": mode}, **keywords)
    assert isinstance(native, ChlamydiaVectorEnv) and native.metadata["autoreset_mode"] == mode
    envs = [RecordEpisodeStatistics(env) for env in (native, KeepsOptions(synced))]

    def assert_same(ours, theirs):
        for info in ours[-1], theirs[-1]:
            info.get("episode", {}).pop("t", None)
            info["final_obs"] = [np.asarray(o).tolist() for o in info.get("final_obs", ())]
        np.testing.assert_equal(ours, theirs)

    assert_same(*(env.reset(seed=0, options={"state": (3, 1)}) for env in envs))
    rng = np.random.default_rng(0)
    for _ in range(30):
        actions = (rng.random((4, 1)) < 0.7).astype(np.float32)
        ours, theirs = (env.step(actions) for env in envs)
        assert_same(ours, theirs)
        if mode is AutoresetMode.DISABLED and (ended := ours[2] | ours[3]).any():
            assert_same(*(env.reset(options={"reset_mask": ended}) for env in envs))
    assert envs[0].episode_count >= 12


@pytest.mark.parametrize("env_id", ENV_IDS.values())
@pytest.mark.parametrize("keywords", [{}, {"observation": "scaled", "action_levels": 3}])
def test_a_seed_fixes_a_run(env_id, keywords):
    def run(seed):
        envs = gym.make_vec(env_id, 16, **keywords)
        envs.action_space.seed(0)
        envs.reset(seed=seed)
        seen = [envs.step(envs.action_space.sample())[0] for _ in range(20)]
        assert all(observations in envs.observation_space for observations in seen)
        return np.array(seen)

    assert (run(1) == run(1)).all() and (run(1) != run(2)).any()
    assert (run(list(range(16))) == run(list(range(16)))).all()


def test_the_action_after_an_end_is_ignored():
    envs = ChlamydiaVectorEnv(2, scenario="threshold")
    envs.reset()
    envs.step([[0.0], [1.0]])
    observations, rewards, *_ = envs.step([[np.nan], [1.0]])
    assert observations.tolist() == [[1, 0], [4, 0]] and not rewards.any()


def test_modes_are_per_instance_and_options_stay_whole():
    envs = ChlamydiaVectorEnv(2, autoreset_mode="Disabled")
    assert ChlamydiaVectorEnv(2).metadata["autoreset_mode"] is AutoresetMode.NEXT_STEP
    envs.reset()
    envs.step(np.zeros((2, 1)))
    with pytest.raises(gym.error.ResetNeeded):
        envs.step(np.zeros((2, 1)))
    options = {"reset_mask": np.array([True, False])}
    assert envs.reset(options=options)[0].tolist() == [[1, 0], [0, 1]]
    assert list(options) == ["reset_mask"]


@pytest.mark.parametrize("actions", [np.zeros((3, 1)), np.zeros((2, 2)), [[0.5], [np.nan]], 0.5])
def test_refuses_bad_actions(actions):
    envs = ChlamydiaVectorEnv(2)
    envs.reset()
    with pytest.raises(ValueError, match="action"):
        envs.step(actions)


def test_a_list_of_seeds_may_leave_some_out():
    def run(*seeds):
        envs = gym.make_vec("Chlamydia-v0", 2)
        for seed in seeds:
            envs.reset(seed=seed)
        return [envs.step(np.full((2, 1), 0.8))[0].tolist() for _ in range(20)]

    assert run(0, [1, None]) == run(0, [1, None]) != run(0, [2, None])
    assert run(0, [None, None]) == run(0)
