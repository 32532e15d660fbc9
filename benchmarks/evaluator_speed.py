"""Exact evaluation of 64×64 networks beside sampling: python benchmarks/evaluator_speed.py"""

from functools import partial

import gymnasium as gym
import numpy as np
from gymnasium import wrappers
from pages import ROOT
from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecMonitor
from timing import in_turn, timed
from torch.nn import Sequential

from chlamydia_agents import ChlamydiaVecEnv, pretrained, train
from chlamydia_baselines import diagnose, evaluate, frozen
from chlamydia_env import make_env

ENCODING = {"observation": "scaled", "action": "symmetric"}


def measure(name: str, model: PPO) -> None:
    env = make_env(**ENCODING)
    seconds, result = timed(partial(evaluate, model, env), repeats=3)
    needed = (1.96 * result.std / (0.01 * result.expected_return)) ** 2
    print(f"{name}: evaluate {seconds:.2f} s; ±1% at 95% would take {needed:,.0f} episodes")
    samplers = {
        "one env": (Monitor(env), 1000),
        "256 native envs": (VecMonitor(ChlamydiaVecEnv(num_envs=256, **ENCODING)), 25_600),
    }
    for label, (sampled, episodes) in samplers.items():
        scaled = timed(partial(evaluate_policy, model, sampled, episodes), 2)[0] * needed / episodes
        print(f"  evaluate_policy, {label}: {scaled:.1f} s, {scaled / seconds:.0f}x")
    print(f"  diagnose: {timed(partial(diagnose, model, env), 2)[0]:.1f} s")
    scores = [partial(evaluate, model, env, deterministic=mode) for mode in (True, False)]
    greedy, gaussian = in_turn(scores, 5)
    print(f"  its Gaussian policy: {gaussian:.2f} s, {gaussian / greedy:.1f}x")


def slow_policy() -> None:
    """Time the diagnosis of an agent that wanders through a large host. It is kept in runs/."""
    agent = train("fitted-q-1m", "instance-1033", out=ROOT / "runs/timed", checkpoints=1)
    seconds, found = timed(partial(diagnose, agent, agent.make_env(), progress=False))
    print(f"diagnose of fitted-q: {seconds:.1f} s, for {len(found.visits.x):,} visited states")


def cleanrl_env() -> gym.Env:
    env = wrappers.RecordEpisodeStatistics(wrappers.FlattenObservation(make_env(**ENCODING)))
    env = wrappers.NormalizeObservation(wrappers.ClipAction(env))
    env = wrappers.TransformObservation(env, lambda o: np.clip(o, -10, 10), None)
    return wrappers.TransformReward(wrappers.NormalizeReward(env), lambda r: np.clip(r, -10, 10))


def through_wrappers(model: PPO) -> None:
    """The statistics are set so that the policy stays the same, and visits the same states."""
    envs = gym.vector.SyncVectorEnv([cleanrl_env] * 8)
    envs.reset(seed=0)
    statistics = envs.envs[0].get_wrapper_attr("obs_rms")
    statistics.mean[:], statistics.var[:] = 0, 1
    parts = model.policy
    actor = Sequential(parts.features_extractor, parts.mlp_extractor.policy_net, parts.action_net)
    bare, _ = timed(lambda: evaluate(actor, make_env(**ENCODING)), 5)
    wrapped, _ = timed(lambda: evaluate(actor, frozen(envs, member=0)), 5)
    print(f"CleanRL's wrappers: {wrapped:.2f} s, {wrapped / bare:.2f}x the bare env's {bare:.2f} s")


if __name__ == "__main__":
    measure("trained", pretrained("balanced").agent.model)
    through_wrappers(pretrained("balanced").agent.model)
    untrained = PPO("MlpPolicy", make_env(**ENCODING), seed=0)
    untrained.policy.action_net.bias.data[:] = 0.4  # p ≈ 0.74 spreads mass over the most states
    measure("untrained", untrained)
    slow_policy()
