"""Probe steps see what real steps would, and blame nobody for their own limits."""

import threading

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import SubprocVecEnv, VecNormalize

from chlamydia_baselines import evaluate, frozen
from chlamydia_baselines.views import probe_env
from chlamydia_env import make_env
from references import TINY


def policy(seen):
    return 0.8 - 0.02 * np.asarray(seen)[:, :1]


def tiny(**keywords):
    return make_env(**TINY, **keywords)


BARE = evaluate(policy, tiny()).expected_return


def shifted(inner, shift):
    return wrappers.TransformObservation(inner, lambda o: o + shift(inner), None)


def holding_the_list():
    monitor = Monitor(tiny())
    returns = monitor.episode_returns
    return wrappers.TransformObservation(monitor, lambda o: o + len(returns), None)


def forgiving(env):
    try:
        return len(env.render())
    except Exception:
        return 0


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: shifted(tiny(render_mode="ansi"), lambda e: len(e.render())), "render"),
        (lambda: shifted(tiny(render_mode="ansi"), forgiving), "render"),
        (
            lambda: shifted(
                wrappers.RenderCollection(tiny(render_mode="ansi")), lambda e: len(e.frame_list)
            ),
            "RenderCollection's frame_list",
        ),
        (lambda: shifted(Monitor(tiny()), lambda e: len(e.rewards)), "Monitor's rewards"),
        (lambda: shifted(Monitor(tiny()), lambda e: e.get_total_steps() > 99), "total_steps"),
        (holding_the_list, "Monitor's episode_returns"),
        (
            lambda: shifted(wrappers.RecordEpisodeStatistics(tiny()), lambda e: e.episode_count),
            "episode_count",
        ),
        (
            lambda: shifted(wrappers.NormalizeReward(tiny()), lambda e: e.return_rms.var),
            "reads the env",
        ),
        (lambda: shifted(tiny(), lambda e: e.np_random_seed % 7), "reads the env"),
        (
            lambda: wrappers.vector.TransformObservation(
                envs := gym.make_vec("Chlamydia-v0", 2, render_mode="ansi", **TINY),
                lambda o: o + len(envs.render()[0]),
            ),
            "render",
        ),
    ],
)
def test_an_observation_from_what_a_probe_leaves_out_is_refused(build, cause):
    with pytest.raises(ValueError, match=cause):
        evaluate(policy, build())


FAST = object()


class Unusual(gym.ObservationWrapper):
    """It has a ring buffer, a marker, a slot and a destructor, and asks for its input's type."""

    __slots__ = ("scale",)

    def __init__(self, env, log):
        super().__init__(env)
        self.recent, self.position, self.mode, self.scale = [None] * 7, 0, FAST, 2
        self.close_log = lambda: log.append("closed")

    def observation(self, observation):
        self.recent[self.position], self.position = observation, (self.position + 1) % 7
        if self.mode is FAST and isinstance(observation, np.ndarray):
            return observation / self.scale
        return observation

    def __del__(self):
        self.close_log()


def test_an_unusual_wrapper_is_scored():
    env = Unusual(tiny(), log := [])
    assert evaluate(lambda seen: policy(2 * seen), env).expected_return == BARE
    assert not log


def test_a_reward_wrapper_may_read_anything():
    monitor = Monitor(tiny(render_mode="ansi"))
    env = wrappers.TransformReward(monitor, lambda r: r / len(monitor.render() + monitor.rewards))
    assert evaluate(policy, env).expected_return == BARE


def test_a_wrappers_error_is_quoted_and_ours_is_not_blamed_on_it(monkeypatch):
    with pytest.raises(ValueError, match="TransformObservation raised IndexError"):
        evaluate(policy, wrappers.TransformObservation(tiny(), lambda o: o[5], None))
    monkeypatch.setattr(probe_env.ProbeEnv, "numbers", lambda self: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        evaluate(policy, wrappers.ClipAction(tiny()))


@pytest.mark.slow
def test_envs_in_other_processes(tmp_path):
    class Halving(gym.ObservationWrapper):
        def observation(self, observation):
            return observation / 2

    def member(index):
        return lambda: Halving(Monitor(tiny(), str(tmp_path / f"{index}")))

    method = Halving.observation
    envs = VecNormalize(SubprocVecEnv([member(0), member(1)], "spawn"), norm_obs=False)
    envs.seed(0)
    first = envs.reset()
    assert evaluate(lambda seen: policy(2 * seen), envs).expected_return == BARE
    assert Halving.observation is method
    assert (envs.step(np.ones((2, 1)))[0] != first).any()
    envs.env_method("set_wrapper_attr", "c0", 0.03, indices=[1])
    with pytest.raises(ValueError, match="differ"):
        evaluate(policy, envs)
    assert evaluate(lambda seen: policy(2 * seen), frozen(envs, 0)).expected_return == BARE
    envs.close()
    with pytest.raises(ValueError, match="closed"):
        evaluate(policy, envs)


def test_gymnasiums_envs_in_other_processes():
    def locked():
        env = gym.Wrapper(tiny())
        env.lock = threading.Lock()
        return env

    envs = gym.vector.AsyncVectorEnv([tiny] * 2)
    assert evaluate(policy, wrappers.vector.ClipAction(envs)).expected_return == BARE
    envs.close()
    envs = gym.vector.AsyncVectorEnv([locked])
    with pytest.raises(ValueError, match=r"cannot be copied.*lock"):
        evaluate(policy, envs)
    assert envs.reset()[0].tolist() == [[1, 0]]
    envs.close()


@pytest.mark.slow
def test_a_frame_that_is_dropped_again_does_no_harm(monkeypatch):
    def quick_picture(model, history):
        return np.full((2, 2, 3), len(history), np.uint8)

    monkeypatch.setattr("chlamydia_env.rendering.picture.draw", quick_picture)
    env = make_env("threshold", capacity=6, render_mode="rgb_array")
    both = wrappers.AddRenderObservation(env, render_only=False)
    result = evaluate(
        lambda seen: policy(seen["state"]), wrappers.FilterObservation(both, ["state"])
    )
    assert result.regret == evaluate(policy, env).regret
    with pytest.raises(ValueError, match="render"):
        evaluate(policy, wrappers.FilterObservation(both, ["pixels"]))


def test_a_wrapper_that_mixes_its_envs_is_named():
    envs = gym.make_vec("Chlamydia-v0", 4, **TINY)
    with pytest.raises(ValueError, match=r"wrapper TransformObservation .* mixes"):
        evaluate(policy, wrappers.vector.TransformObservation(envs, lambda o: o - o.mean(0)))
