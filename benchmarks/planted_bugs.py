"""How often planted bugs are found and named: python benchmarks/planted_bugs.py [SEEDS]

The PPO and the SAC here collect and compute as usual, but for the one bug that they are given.
"""

import sys
import time
from functools import cache

import gymnasium as gym
import numpy as np

from chlamydia_baselines import Categorical, Gaussian, check_gradient, true_values
from chlamydia_env import make_env

HOST, GAMMA, LAMBDA, ALPHA, STD = {"c0": 0.0045, "capacity": 100}, 0.99, 0.9, 0.5, 0.3
PARAMETERS = np.array([0.9, -0.03])
# Each bug, and words that its cause must have.
IN_TARGETS = {
    "no mask": "after termination",
    "done as the mask": "Truncation is taken",
    "autoreset": "after an autoreset",
    "reset observation": "reset observation",
    "late mask": "mask is off",
    "early mask": "mask is off",
    "late reward": "reward is off",
    "no discount": "discount is wrong",
    "scaled rewards": "are scaled",
}
IN_PPO = IN_TARGETS | {"normalised": "normalised", "clipped": "clipped action"}
IN_SAC = IN_TARGETS | {
    "no entropy": "is missing",
    "entropy added": "wrong sign",
    "no tanh": "tanh correction",
}


def mean_of(seen, parameters=PARAMETERS):
    return parameters[0] + parameters[1] * seen[..., :1]


def levels_of(seen):
    weights = np.exp(-10 * (np.linspace(0, 1, 5) - mean_of(seen)) ** 2)
    return weights / weights.sum(axis=-1, keepdims=True)


def sample(kind, seen, rng, bug=None):
    """Actions, and their log-probabilities."""
    if kind == "discrete":
        chances = levels_of(seen)
        actions = (rng.random((*chances.shape[:-1], 1)) > chances.cumsum(axis=-1)[..., :-1]).sum(-1)
        return actions, np.log(np.take_along_axis(chances, actions[..., None], -1))[..., 0]
    draws = mean_of(seen) + STD * rng.standard_normal((*seen.shape[:-1], 1))
    counted = draws.clip(0, 1) if bug == "clipped" else draws
    log_probs = -(((counted - mean_of(seen)) / STD) ** 2) / 2 - np.log(STD * np.sqrt(2 * np.pi))
    if kind == "gaussian":
        return draws, log_probs[..., 0]
    correction = 0 if bug == "no tanh" else np.log(1 - np.tanh(draws) ** 2 + 1e-6)
    return (np.tanh(draws) + 1) / 2, (log_probs - correction)[..., 0]


def keywords_of(kind, reward):
    return HOST | {"reward": reward, "action_levels": 5 if kind == "discrete" else None}


@cache
def truth_of(kind, reward, entropy):
    def policy(seen):
        if kind == "discrete":
            return Categorical(levels_of(seen))
        return Gaussian(mean_of(seen), STD, squashed=kind == "squashed")

    env = make_env(**keywords_of(kind, reward))
    return true_values(policy, env, gamma=GAMMA, deterministic=False, entropy=entropy)


def collect(kind, reward, envs, rows, rng, bug):
    """Arrays of (steps, envs), under a time limit."""
    if envs == 1:  # the whole episodes of many envs, one after another, are quicker to get
        arrays = [one.swapaxes(0, 1) for one in collect(kind, reward, 500, rows, rng, bug)]
        is_whole = np.flip(np.flip(arrays[-2] | arrays[-1], 1).cumsum(axis=1), 1) > 0
        return [one[is_whole][:, None] for one in arrays]
    mode = "NextStep" if bug == "autoreset" else "SameStep"
    options = {"autoreset_mode": mode, "max_episode_steps": 5} | keywords_of(kind, reward)
    env = gym.make_vec("Chlamydia-v0", envs, **options)
    seen, steps = env.reset(seed=int(rng.integers(2**31)))[0], []
    for _ in range(rows // envs):
        actions, log_probs = sample(kind, seen, rng, bug)
        after, rewards, terminated, truncated, info = env.step(actions)
        final = after.copy()
        if "final_obs" in info and bug != "reset observation":
            final[info["_final_obs"]] = np.stack(info["final_obs"][info["_final_obs"]])
        steps.append((seen, actions, log_probs, final, rewards, terminated, truncated))
        seen = after
    return map(np.array, zip(*steps, strict=True))


def terms(rewards, terminated, truncated, bug):
    """The rewards of a target, and the weights of its next values."""
    shift = {"late mask": 1, "early mask": -1}.get(bug, 0)
    ends = np.roll(terminated | (truncated & (bug == "done as the mask")), shift, axis=0)
    paid = np.roll(rewards, bug == "late reward", axis=0) / (10 if bug == "scaled rewards" else 1)
    return paid, (1 if bug == "no discount" else GAMMA) * ~(ends & (bug != "no mask"))


def check_ppo(bug, seed, kind="gaussian", reward="terminal", envs=100, rows=100_000):
    truth, rng = truth_of(kind, reward, 0.0), np.random.default_rng(seed)
    seen, actions, log_probs, final, *outcome = collect(kind, reward, envs, rows, rng, bug)
    paid, weights = terms(*outcome, bug)
    advantages = paid + weights * truth.critic(final) - truth.critic(seen)
    for t in reversed(range(len(seen) - 1)):
        advantages[t] += LAMBDA * weights[t] * ~outcome[2][t] * advantages[t + 1]
    targets = advantages + truth.critic(seen)
    if bug == "normalised":
        advantages = (advantages - advantages.mean()) / advantages.std()
    given = dict(zip(("rewards", "terminated", "truncated"), outcome, strict=True))
    estimates = {"advantages": advantages, "value_targets": targets, "log_probs": log_probs}
    return timed(lambda: truth.check(seen, actions, **estimates, **given))


def check_sac(bug, seed, kind="squashed", reward="terminal", envs=100, rows=100_000):
    truth, rng = truth_of(kind, reward, ALPHA), np.random.default_rng(seed)
    seen, actions, log_probs, final, *outcome = collect(kind, reward, envs, rows, rng, bug)
    paid, weights = terms(*outcome, bug)
    next_actions, next_log_probs = sample(kind, final, rng, bug)
    bonus = {"no entropy": 0, "entropy added": ALPHA}.get(bug, -ALPHA) * next_log_probs
    targets = paid + weights * (truth.critic(final, next_actions) + bonus)
    batch = np.unravel_index(rng.integers(targets.size, size=targets.size), targets.shape)
    given = dict(zip(("rewards", "terminated", "truncated"), outcome, strict=True))
    given |= {"q_targets": targets, "log_probs": log_probs}
    drawn = {name: array[batch] for name, array in given.items()}
    return timed(lambda: truth.check(seen[batch], actions[batch], **drawn))


def check_reinforce(bug, seed, envs=200, rows=100_000):
    """One estimate for each batch of whole episodes, with the true values as a baseline."""
    truth, rng, estimates = truth_of("gaussian", "terminal", 0.0), np.random.default_rng(seed), []
    env = gym.make_vec("Chlamydia-v0", envs, **HOST)
    for _ in range(rows // envs // 5):
        seen, weights = env.reset(seed=int(rng.integers(2**31)))[0], np.ones(envs)
        estimates.append(np.zeros(2))
        while weights.any():
            actions, _ = sample("gaussian", seen, rng)
            after, rewards, terminated, *_ = env.step(actions)
            errors = rewards + GAMMA * ~terminated * truth.critic(after) - truth.critic(seen)
            scores = (
                (actions - mean_of(seen)) / STD**2 * np.column_stack([np.ones(envs), seen[:, 0]])
            )
            estimates[-1] += (weights * errors) @ scores / envs * (-1 if bug else 1)
            seen, weights = after, weights * GAMMA * ~terminated

    def policy(parameters, seen):
        return Gaussian(mean_of(seen, parameters), STD)

    options = {"gamma": GAMMA, "parameters": PARAMETERS}
    return timed(lambda: check_gradient(policy, make_env(**HOST), estimates, **options))


def timed(check):
    start = time.perf_counter()
    report = check()
    SECONDS.append(time.perf_counter() - start)
    return report


SECONDS = []
PLANTED = {check_ppo: IN_PPO, check_sac: IN_SAC, check_reinforce: {"downhill": "wrong sign"}}

if __name__ == "__main__":
    seeds = int(sys.argv[1]) if sys.argv[1:] else 20
    for check, bugs in PLANTED.items():
        for bug, words in bugs.items():
            rewards = ["terminal", "dense"] * seeds
            more = [{"reward": own} if check is not check_reinforce else {} for own in rewards]
            reports = [check(bug, seed, **more[seed]) for seed in range(seeds)]
            named = sum(any(words in cause for cause in one.causes) for one in reports)
            found = sum(not one for one in reports)
            print(f"{check.__name__}, {bug}: found in {found}, named in {named}", flush=True)
    print(f"the slowest check took {max(SECONDS[1:]):.1f} s")
    cases = [(check_reinforce, {})] + [
        (check, {"envs": envs} | kind)
        for envs, kind in [(1000, {}), (1000, {"kind": "discrete", "reward": "dense"}), (1, {})]
        for check in (check_ppo, check_sac)
    ]
    for check, options in cases:
        failed = sum(not check(None, seed, **options) for seed in range(5 * seeds))
        print(f"{check.__name__}, {options}: right code fails {failed} of {5 * seeds}", flush=True)
