"""A policy that shows it was made for another env is refused by every call, with a way out."""

import io

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from chlamydia_agents import ChlamydiaVecEnv
from chlamydia_baselines import (
    NoisyPolicy,
    PolicyMismatch,
    Rule,
    diagnose,
    estimate_regret,
    evaluate,
    frozen,
    simulate,
    true_values,
)
from chlamydia_env import make_env
from references import TINY

SCALED = TINY | {"observation": "scaled"}


def envs(**keywords):
    return ChlamydiaVecEnv(num_envs=4, **TINY | keywords)


def trained(env, is_reloaded=False):
    model = PPO("MlpPolicy", env, n_steps=16, n_epochs=1, seed=0, policy_kwargs={"net_arch": []})
    model.policy.action_net.bias.data.fill_(0.9)
    model.learn(64)
    if is_reloaded:
        model.save(file := io.BytesIO())
        model = PPO.load(file)
    return model


def normalised():
    normaliser = VecNormalize(envs())
    normaliser.reset()
    for _ in range(8):
        normaliser.step(np.full((4, 1), 0.9))
    normaliser.training = False
    return normaliser


def halved(env):
    return gym.wrappers.TransformObservation(env, lambda seen: seen / 2, None)


def without_statistics():
    return VecNormalize(envs(), training=False)


MISMATCHES = {
    "no normaliser": (lambda: trained(VecNormalize(envs())), envs, "raw observations"),
    "none for a zip": (lambda: trained(VecNormalize(envs()), True), envs, "raw observations"),
    "a new one": (lambda: trained(VecNormalize(envs())), without_statistics, "other statistics"),
    "a new one for a zip": (
        lambda: trained(VecNormalize(envs()), True),
        without_statistics,
        "without statistics",
    ),
    "a normaliser too many": (lambda: trained(envs()), normalised, "trained on raw"),
    "other actions": (lambda: trained(envs(action="symmetric")), envs, "acts in"),
    "observations of the same shape": (
        lambda: trained(envs(observation="scaled-ebs")),
        envs,
        "takes observations in",
    ),
    "another scale": (
        lambda: Rule("hold", 8, make_env(observation="scaled")),
        lambda: make_env(**SCALED),
        "host for 1500",
    ),
    "a rule behind a normaliser": (lambda: Rule("hold", 8, "balanced"), normalised, "normalises"),
    "a rule behind a map": (
        lambda: Rule("hold", 8, "balanced"),
        lambda: halved(make_env(**TINY)),
        "wrappers change them",
    ),
    "a rule for other actions": (
        lambda: Rule("hold", 8, make_env(action="symmetric")),
        envs,
        "action='symmetric'",
    ),
}


@pytest.mark.parametrize(("policy", "env", "cause"), MISMATCHES.values(), ids=MISMATCHES)
def test_every_call_refuses_alike(policy, env, cause):
    policy, env = policy(), env()
    for call in evaluate, estimate_regret, diagnose, simulate, true_values, NoisyPolicy:
        with pytest.raises(PolicyMismatch, match=f"{cause}.*on purpose, pass a function"):
            call(policy, env)


def test_a_function_scores_it_there_on_purpose():
    model = trained(VecNormalize(envs()))

    def on_purpose(seen):
        return model.predict(seen, deterministic=True)[0]

    low, high = estimate_regret(on_purpose, envs(), 200).interval
    assert low < evaluate(on_purpose, envs()).regret < high


def test_a_frame_stack_does_not_stand_for_a_normaliser():
    model = trained(VecNormalize(VecFrameStack(envs(), 2)), is_reloaded=True)
    with pytest.raises(PolicyMismatch, match="raw observations"):
        estimate_regret(model, VecFrameStack(envs(), 2))


def test_what_fits_is_not_refused():
    own = VecNormalize(envs())
    assert evaluate(trained(own), frozen(own)).regret > 0
    only_rewards = trained(VecNormalize(envs(), norm_obs=False), is_reloaded=True)
    assert evaluate(only_rewards, envs(capacity=30)).regret > 0

    rule, rng = Rule("hold", 8, "balanced"), np.random.default_rng(0)
    exact = evaluate(rule, make_env(**TINY)).regret
    assert evaluate(rule, gym.wrappers.ClipAction(make_env(**TINY))).regret == exact
    noisy = gym.wrappers.TransformObservation(make_env(**TINY), lambda o: o + rng.random(2), None)
    for env in noisy, gym.wrappers.DelayObservation(make_env(**TINY), 1):
        assert estimate_regret(rule, env, 20).episodes == 20
