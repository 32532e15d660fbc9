"""Pickled envs and policies, and the zips of Stable-Baselines3."""

import pickle
from pathlib import Path
from tempfile import TemporaryDirectory

import gymnasium as gym
import numpy as np
import torch
from gymnasium import wrappers
from stable_baselines3.common.vec_env import VecNormalize

import chlamydia_agents as agents
import chlamydia_baselines as baselines
import chlamydia_env
from chlamydia_baselines import NoisyPolicy, frozen
from chlamydia_env import make_env
from compatibility import released
from compatibility.freezing import paths
from compatibility.programs import estimated_regret, run_folder
from compatibility.released import TINY, tiny_env


def store_zips():
    """Both ways: by Stable-Baselines3 itself, and by `export`."""
    scores = {}
    for name in "ppo", "td3", "dqn":
        agent = agents.load(run_folder(name))
        agent.model.save(f"{name}.zip")
        agent.export(f"{name}-exported.zip")
        sampling = baselines.evaluate(agent, agent.make_env(), deterministic=False).expected_return
        scores[name] = {"greedy": agent.run.result["expected_return"], "sampling": sampling}
    for name in "categorical", "inverting":
        agents.load(f"{name}-run").export(f"{name}.zip")
    return scores


def _started(env):
    if isinstance(env, gym.Env | gym.vector.VectorEnv):
        env.reset(seed=3)
    else:
        env.seed(3)
        env.reset()
    released.play_on(env, 4)
    return env


def store_envs():
    """Each is pickled in the middle of an episode, and then played on."""
    import own_code

    with TemporaryDirectory() as out:
        counted = next(agents.Suite("100k").trials("any", out)).make_env()
    envs = {
        "single": make_env("toxic-rb", render_mode="ansi"),
        "instance": make_env("instance-1", observation="scaled", reward="dense"),
        "own-death": make_env(death_rate=own_code.death, capacity=24),
        "of-a-trial": counted,
        "vector": gym.make_vec("Chlamydia-v0", 3),
        "same-step": gym.make_vec("Chlamydia-v0", 3, autoreset_mode="SameStep", **TINY),
        "sb3": agents.ChlamydiaVecEnv("independent", 3),
        "cost": tiny_env(cost="no-ebs"),
        "objectives": gym.make("MOChlamydia-v0", **TINY),
        "memory": gym.make("ChlamydiaMemory-v0", **TINY),
        "cells": gym.make_vec("ChlamydiaTissue-v0", 3, cells=2, **TINY),
        "recorded": baselines.RecordRegret(tiny_env()),
    }
    sequels = {}
    for name, env in envs.items():
        Path(f"env-{name}.pickle").write_bytes(pickle.dumps(_started(env)))
        sequels[name] = released.play_on(env, 12)
    return sequels


def _agents():
    folders = {name: run_folder(name) for name in ("fitted-q", "learned-model", "own")}
    folders |= {"agent": run_folder("ppo"), "sac": "sac-run", "exact-gradient": "gradient-run"}
    folders |= {"categorical-ppo": "categorical-run", "inverting-td3": "inverting-run"}
    folders |= {"factored-critic": "factored-run"}
    loaded = {name: agents.load(folder) for name, folder in folders.items()}
    return {name: (agent, agent.make_env()) for name, agent in loaded.items()}


def _exact_policies():
    env, levels = tiny_env(), tiny_env(action_levels=5)
    clipped = wrappers.ClipAction(tiny_env(action="symmetric"))
    timed = make_env(death_time_pmf=[0.1, 0.2, 0.7])
    return {
        "rule": (baselines.Rule("hold", 8, env), env),
        "wrapped-rule": (baselines.Rule("hold", 8, clipped), clipped),
        "solution": (baselines.solve(env), env),
        "levels-solution": (baselines.solve(levels), levels),
        "closed-form": (baselines.solve(timed), timed),
        "cvar": (baselines.solve_risk(env, cvar=0.5), env),
        "utility": (baselines.solve_risk(env, utility=np.sqrt), env),
        "pretrained": (agents.pretrained("threshold"), make_env("threshold")),
    }


def _noisy_policies():
    import own_code

    env, levels = tiny_env(), tiny_env(action_levels=5)
    rescaled = wrappers.RescaleAction(tiny_env(), np.float32(-2), np.float32(2))
    wrapped = wrappers.TransformObservation(rescaled, own_code.halved, None)
    ppo, q = agents.load(run_folder("ppo")), agents.load(run_folder("fitted-q"))
    torch.manual_seed(0)
    module = torch.nn.Sequential(torch.nn.Linear(2, 1), torch.nn.Sigmoid())
    cases = {
        "random": (None, env, {}),
        "noisy": (baselines.Rule("hold", 8, env), env, {"std": 0.1}),
        "noisy-levels": (baselines.solve(levels), levels, {"epsilon": 0.2}),
        "noisy-function": (own_code.shrinking, env, {"std": 0.1}),
        "noisy-module": (module, env, {"epsilon": 0.2}),
        "noisy-wrapped": (own_code.squashed, wrapped, {"std": 0.3}),
        "noisy-sb3": (ppo.model, ppo.make_env(), {"std": 0.2}),
        "noisy-fitted-q": (q, q.make_env(), {"epsilon": 0.1}),
    }
    return {
        name: (NoisyPolicy(policy, env, seed=5, **noise), env)
        for name, (policy, env, noise) in cases.items()
    }


def _views():
    """Each with a policy whose score depends on what its wrappers do."""
    import own_code

    def vector():
        return gym.make_vec("Chlamydia-v0", 3, **TINY)

    def normalised():
        return wrappers.NormalizeObservation(tiny_env())

    halved = wrappers.TransformObservation(tiny_env(), own_code.halved, None)
    by_rows = wrappers.vector.TransformObservation(vector(), own_code.halved)
    members = _started(gym.vector.SyncVectorEnv([normalised] * 2))
    views = {
        "plain": frozen(tiny_env()),
        "normalised": frozen(_started(normalised())),
        "mapped": frozen(wrappers.RescaleAction(halved, np.float32(-1), np.float32(1))),
        "flattened": frozen(wrappers.FlattenObservation(tiny_env())),
        "torch": frozen(wrappers.NumpyToTorch(tiny_env())),
        "vector": frozen(_started(wrappers.vector.NormalizeObservation(by_rows))),
        "sync": frozen(gym.vector.SyncVectorEnv([lambda: halved])),
        "member": frozen(members, member=1),
        "sb3": frozen(_started(VecNormalize(agents.ChlamydiaVecEnv(num_envs=3, **TINY)))),
        "gymnax": frozen(chlamydia_env.gymnax.make(**TINY)),
    }
    return {name: (own_code.squashed, view) for name, view in views.items()}


def _estimated_agents():
    loaded = {name: agents.load(f"{name}-run") for name in ("recurrent", "frames", "cells")}
    return {name: (agent, agent.make_env()) for name, agent in loaded.items()}


def _store(kind, pairs, score=lambda *pair: baselines.evaluate(*pair).expected_return):
    for name, pair in pairs.items():
        Path(f"{kind}-{name}.pickle").write_bytes(paths.dumps(pair))
    return {name: score(*pair) for name, pair in pairs.items()}


def store_policies():
    """Each is pickled with the env that it is for. Returns scores, and the next random actions."""
    noisy = _noisy_policies()
    return {
        "policies": _store("policy", _exact_policies() | _agents() | noisy),
        "views": _store("view", _views()),
        "estimated": _store("estimated", _estimated_agents(), estimated_regret),
        "draws": {name: released.draws(*pair) for name, pair in noisy.items()},
    }
