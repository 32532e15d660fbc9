"""How often planted bugs are found, named and misnamed: python benchmarks/planted_bugs.py [SEEDS]

The PPO, the SAC and the REINFORCE here collect and compute as usual, but for the bugs that they are
given. Some bugs are on the checks' list. The others must get no name at all.
"""

import sys
import time
from collections import Counter, defaultdict
from functools import cache, lru_cache
from typing import NamedTuple

import gymnasium as gym
import numpy as np

from chlamydia_baselines import Categorical, Gaussian, check_gradient, true_values
from chlamydia_env import make_env

HOST = {"c0": 0.0045, "capacity": 100}
GAMMA, LAMBDA, ALPHA, STD, TIME_LIMIT = 0.99, 0.9, 0.5, 0.3, 5
PARAMETERS = np.array([0.9, -0.03])

# Each bug, and words that its cause must have. None marks a bug that is not on the list.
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
    "clipped rewards": None,
    "a bonus for each step": None,
    "own observation as the next": None,
    "clipped next values": None,
    "inverted mask": None,
    "a constant in the next value": None,
}
IN_PPO = IN_TARGETS | {
    "normalised": "normalised",
    "clipped action": "clipped action",
    "no mask on the value": "after termination",
    "no mask on the trace": "after termination",
    "no TD error at a truncation": "TD error is dropped",
    "last value from the row before": "row before",
    "no last value": "last step has no next value",
    "γ for γ³": "discounted only once",
    "trace runs forward": None,
    "values of another env": None,
    "rewards that shrink with x": None,
}
IN_SAC = IN_TARGETS | {
    "no entropy": "is missing",
    "entropy added": "wrong sign",
    "no tanh": "tanh correction",
    "entropy outside the mask": "outside the mask",
    "stored action as the next": None,
    "mean action as the next": None,
    "shuffled next values": None,
    "pessimistic twin": None,
}
IN_REINFORCE = {
    "downhill": "wrong sign",
    "scaled rewards": "scaled by",
    "γ of 0.9": "discount is wrong",
    "pure noise": "no signal",
    "score of the clipped action": None,
    "only the first step": None,
    "a mean over each episode's steps": None,
    "logarithm of the return": None,
    "reward in place of the return": None,
}
# Bugs that often come together. A trace past a truncation only adds noise, and needs no name.
PAIRS_IN_PPO = [
    ("reset observation", "trace past a truncation"),
    ("no mask", "reset observation"),
    ("done as the mask", "no discount"),
]


class Steps(NamedTuple):
    """Arrays of (steps, envs)."""

    seen: np.ndarray
    actions: np.ndarray
    after: np.ndarray  # what the step returned, which is a reset observation at an episode's end
    final: np.ndarray
    rewards: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray

    def outcomes(self):
        return {name: getattr(self, name) for name in ("rewards", "terminated", "truncated")}


def mean_of(seen):
    return PARAMETERS[0] + PARAMETERS[1] * seen[..., :1]


def levels_of(seen):
    weights = np.exp(-10 * (np.linspace(0, 1, 5) - mean_of(seen)) ** 2)
    return weights / weights.sum(axis=-1, keepdims=True)


def sample(kind, seen, rng):
    if kind == "discrete":
        below = levels_of(seen).cumsum(axis=-1)[..., :-1]
        return (rng.random((*seen.shape[:-1], 1)) > below).sum(axis=-1)
    draws = mean_of(seen) + STD * rng.standard_normal((*seen.shape[:-1], 1))
    return draws if kind == "gaussian" else (np.tanh(draws) + 1) / 2


def log_probs_of(kind, seen, actions, bugs=()):
    if kind == "discrete":
        return np.log(np.take_along_axis(levels_of(seen), actions[..., None], -1))[..., 0]
    draws = actions if kind == "gaussian" else np.arctanh(2 * actions - 1)
    if "clipped action" in bugs:
        draws = draws.clip(0, 1)
    log_probs = -(((draws - mean_of(seen)) / STD) ** 2) / 2 - np.log(STD * np.sqrt(2 * np.pi))
    if kind == "squashed" and "no tanh" not in bugs:
        log_probs -= np.log(1 - np.tanh(draws) ** 2 + 1e-6)
    return log_probs[..., 0]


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


@lru_cache(8)
def collect(kind, reward, envs, rows, seed, autoreset_mode="SameStep"):
    """Return a rollout under a time limit."""
    if envs == 1:  # the whole episodes of many envs, one after another, are quicker to get
        many = Steps(*(one.swapaxes(0, 1) for one in collect(kind, reward, 500, rows, seed)))
        # Chosen by when they begin. To drop only the unfinished ones would favour short episodes.
        ends = many.terminated | many.truncated
        earlier_ends = ends.cumsum(axis=1) - ends
        is_whole = earlier_ends <= earlier_ends[:, [-TIME_LIMIT]]
        return Steps(*(one[is_whole][:, None] for one in many))
    options = {"autoreset_mode": autoreset_mode, "max_episode_steps": TIME_LIMIT}
    env = gym.make_vec("Chlamydia-v0", envs, **options, **keywords_of(kind, reward))
    rng, steps = np.random.default_rng([seed, 4]), []
    seen, _ = env.reset(seed=seed)
    for _ in range(rows // envs):
        actions = sample(kind, seen, rng)
        after, rewards, terminated, truncated, info = env.step(actions)
        final = after.copy()
        if "final_obs" in info:
            final[info["_final_obs"]] = np.stack(info["final_obs"][info["_final_obs"]])
        steps.append((seen, actions, after, final, rewards, terminated, truncated))
        seen = after
    return Steps(*map(np.array, zip(*steps, strict=True)))


def rewards_with(bugs, steps):
    rewards = steps.rewards
    if "late reward" in bugs:
        rewards = np.roll(rewards, 1, axis=0)
    if "scaled rewards" in bugs:
        rewards = rewards / 10
    if "clipped rewards" in bugs:
        rewards = rewards.clip(-1, 1)
    if "a bonus for each step" in bugs:
        rewards = rewards + 0.3
    if "rewards that shrink with x" in bugs:
        rewards = rewards * 0.9 ** np.log2(steps.seen[..., 0])
    return rewards


def mask_with(bugs, steps):
    ends = steps.terminated
    if "done as the mask" in bugs:
        ends = ends | steps.truncated
    if "late mask" in bugs:
        ends = np.roll(ends, 1, axis=0)
    if "early mask" in bugs:
        ends = np.roll(ends, -1, axis=0)
    if "no mask" in bugs:
        ends = np.zeros_like(ends)
    return ends if "inverted mask" in bugs else ~ends


def next_observations_with(bugs, steps):
    if "own observation as the next" in bugs:
        return steps.seen
    return steps.after if "reset observation" in bugs else steps.final


def gae(bugs, steps, critic):
    gamma = 1 if "no discount" in bugs else GAMMA
    values, next_values = critic(steps.seen), critic(next_observations_with(bugs, steps))
    if "last value from the row before" in bugs:
        next_values[-1] = values[-1]
    if "no last value" in bugs:
        next_values[-1] = 0
    if "clipped next values" in bugs:
        next_values = next_values.clip(0, 25)
    if "a constant in the next value" in bugs:
        next_values = next_values + 0.15
    if "values of another env" in bugs:
        next_values = np.roll(next_values, 1, axis=1)
    mask = mask_with(bugs, steps)
    value_mask = 1 if "no mask on the value" in bugs else mask
    advantages = rewards_with(bugs, steps) + gamma * value_mask * next_values - values
    if "no TD error at a truncation" in bugs:
        advantages[steps.truncated & ~steps.terminated] = 0

    traces = np.full(mask.shape, gamma * LAMBDA)
    if "no mask on the trace" not in bugs:
        traces *= mask
    if "trace past a truncation" not in bugs:
        traces *= ~steps.truncated
    if "trace runs forward" in bugs:
        for t in range(1, len(advantages)):
            advantages[t] += traces[t - 1] * advantages[t - 1]
        return advantages
    for t in reversed(range(len(advantages) - 1)):
        advantages[t] += traces[t] * advantages[t + 1]
    return advantages


def three_step_advantages(bugs, steps, critic):
    last_values = ~steps.terminated * critic(steps.final)
    goes_on = ~(steps.terminated | steps.truncated)
    goes_on[-1] = False
    sums, next_values, discounts = steps.rewards, last_values, np.full(goes_on.shape, GAMMA)
    for _ in range(2):
        sums = steps.rewards + GAMMA * goes_on * np.roll(sums, -1, axis=0)
        next_values = np.where(goes_on, np.roll(next_values, -1, axis=0), last_values)
        discounts = GAMMA * np.where(goes_on, np.roll(discounts, -1, axis=0), 1)
    if "γ for γ³" in bugs:
        discounts = GAMMA
    return sums + discounts * next_values - critic(steps.seen)


def check_ppo(bugs, seed, kind="gaussian", reward="terminal", envs=100, rows=100_000):
    truth = truth_of(kind, reward, 0.0)
    steps = collect(kind, reward, envs, rows, seed, *mode_for(bugs))
    estimator = three_step_advantages if "γ for γ³" in bugs else gae
    advantages = estimator(bugs, steps, truth.critic)
    if "normalised" in bugs:
        advantages = (advantages - advantages.mean()) / advantages.std()
    log_probs = log_probs_of(kind, steps.seen, steps.actions, bugs)
    given = {"advantages": advantages, "log_probs": log_probs} | steps.outcomes()
    return timed(truth.check, steps.seen, steps.actions, **given)


def soft_targets(bugs, steps, critic, kind, rng):
    after = next_observations_with(bugs, steps)
    actions = sample(kind, after, rng)
    bonus = -ALPHA * log_probs_of(kind, after, actions, bugs)
    if "no entropy" in bugs:
        bonus = 0
    if "entropy added" in bugs:
        bonus = -bonus
    if "stored action as the next" in bugs:
        actions = steps.actions
    if "mean action as the next" in bugs:
        actions = (np.tanh(mean_of(after)) + 1) / 2
    next_q = critic(after, actions)
    if "clipped next values" in bugs:
        next_q = next_q.clip(0, 25)
    if "a constant in the next value" in bugs:
        next_q = next_q + 0.15
    if "shuffled next values" in bugs:
        next_q = rng.permuted(next_q, axis=1)
    if "pessimistic twin" in bugs:
        next_q = np.minimum(next_q, critic(after, sample(kind, after, rng)))
    gamma, mask = 1 if "no discount" in bugs else GAMMA, mask_with(bugs, steps)
    if "entropy outside the mask" in bugs:
        return rewards_with(bugs, steps) + gamma * (mask * next_q + bonus)
    return rewards_with(bugs, steps) + gamma * mask * (next_q + bonus)


def check_sac(bugs, seed, kind="squashed", reward="terminal", envs=100, rows=100_000):
    truth, rng = truth_of(kind, reward, ALPHA), np.random.default_rng([seed, 1])
    steps = collect(kind, reward, envs, rows, seed, *mode_for(bugs))
    targets = soft_targets(bugs, steps, truth.critic, kind, rng)
    log_probs = log_probs_of(kind, steps.seen, steps.actions, bugs)
    given = {"q_targets": targets, "log_probs": log_probs} | steps.outcomes()
    batch = np.unravel_index(rng.integers(targets.size, size=targets.size), targets.shape)
    drawn = {name: array[batch] for name, array in given.items()}
    return timed(truth.check, steps.seen[batch], steps.actions[batch], **drawn)


def mode_for(bugs):
    return ("NextStep",) if "autoreset" in bugs else ()


@lru_cache(2)
def whole_episodes(reward, envs, batches, seed):
    """Return arrays of (steps, envs · batches), and whether each step is still in its episode."""
    env = gym.make_vec("Chlamydia-v0", envs * batches, reward=reward, **HOST)
    rng, steps = np.random.default_rng([seed, 2]), []
    seen, _ = env.reset(seed=seed)
    is_running = np.ones(len(seen), bool)
    while is_running.any():
        actions = sample("gaussian", seen, rng)
        after, rewards, terminated, *_ = env.step(actions)
        steps.append((seen, actions, after, rewards, terminated, is_running))
        seen, is_running = after, is_running & ~terminated
    return [np.array(column) for column in zip(*steps, strict=True)]


def features_of(seen):
    """Return 1 and x, on which the mean depends, and two more whose parameters are 0."""
    x, y = seen[..., 0], seen[..., 1]
    return np.stack([np.ones(x.shape), x, y, x == 1], axis=-1)


def check_reinforce(bugs, seed, reward="terminal", envs=1000, batches=100, clip=None):
    """Make one estimate for each batch of whole episodes, with the true values as a baseline."""
    critic = truth_of("gaussian", reward, 0.0).critic
    seen, actions, _, rewards, _, is_running = whole_episodes(reward, envs, batches, seed)
    baseline = critic(seen).clip(0, clip)
    gamma = 0.9 if "γ of 0.9" in bugs else GAMMA
    returns = rewards.clip(0, clip) * is_running
    if "reward in place of the return" not in bugs:
        for t in reversed(range(len(returns) - 1)):
            returns[t] += gamma * returns[t + 1]
    if "logarithm of the return" in bugs:
        returns, baseline = np.log1p(returns), np.log1p(baseline)
    weights = gamma ** np.arange(len(seen))[:, None] * is_running * (returns - baseline)
    if "a mean over each episode's steps" in bugs:
        weights /= is_running.sum(axis=0)
    if "only the first step" in bugs:
        weights[1:] = 0
    if "score of the clipped action" in bugs:
        actions = actions.clip(0, 1)
    scores = (actions - mean_of(seen)) / STD**2 * features_of(seen)
    estimates = (weights[..., None] * scores).sum(axis=0).reshape(batches, envs, -1).mean(axis=1)
    if "downhill" in bugs:
        estimates = -estimates
    if "scaled rewards" in bugs:
        estimates = estimates / 10
    if "pure noise" in bugs:
        estimates = np.random.default_rng([seed, 3]).standard_normal(estimates.shape)

    def policy(parameters, seen):
        return Gaussian(features_of(seen) @ parameters, STD)

    env = make_env(reward=reward, **HOST)
    if clip is not None:
        env = gym.wrappers.ClipReward(env, 0, clip)
    parameters = np.append(PARAMETERS, [0, 0])
    return timed(check_gradient, policy, env, estimates, gamma=GAMMA, parameters=parameters)


SECONDS = []


def timed(check, *arguments, **keywords):
    start = time.process_time()
    report = check(*arguments, **keywords)
    SECONDS.append(time.process_time() - start)
    return report


def planted():
    """Return each check with its bugs, and the words that their causes must have."""
    tables = {check_ppo: IN_PPO, check_sac: IN_SAC, check_reinforce: IN_REINFORCE}
    cases = [
        (check, (bug,), [] if words is None else [words])
        for check, table in tables.items()
        for bug, words in table.items()
    ]
    for pair in PAIRS_IN_PPO:
        cases.append((check_ppo, pair, [IN_PPO[bug] for bug in pair if bug in IN_PPO]))
    return cases


def judged(report, right_words):
    """Return whether the bug was found, named, and given a false name, even beside the true one."""
    names = [
        name
        for cause in report.causes
        if not cause.startswith("No usual bug")
        for name in cause.split("Or else:")
    ]
    return {
        "found": not report.passed,
        "named": bool(names) and all(words in " ".join(names) for words in right_words),
        "false name": any(all(words not in name for words in right_words) for name in names),
    }


def count_bugs(seeds, reward):
    counts = defaultdict(Counter)
    for seed in range(seeds):  # outermost, so that all bugs of a seed share its rollout
        for check, bugs, words in planted():
            label = f"{check.__name__}, {' and '.join(bugs)}{'' if words else ' (not listed)'}"
            verdicts = judged(check(bugs, seed, reward=reward), words)
            counts[label].update({name: int(holds) for name, holds in verdicts.items()})
    for label, own in counts.items():
        print(f"{reward} reward, {label}:", *(f"{k} {n};" for k, n in own.items()), flush=True)


def count_false_alarms(seeds):
    cases = [(check_reinforce, {}), (check_reinforce, {"clip": 30})]
    for options in (
        {"envs": 1000},
        {"envs": 1000, "kind": "discrete", "reward": "dense"},
        {"envs": 1},
    ):
        cases += [(check_ppo, options), (check_sac, options)]
    for check, options in cases:
        failed = sum(not check((), seed, **options) for seed in range(seeds))
        print(f"{check.__name__}, {options}: right code fails {failed} of {seeds}", flush=True)


if __name__ == "__main__":
    seeds = int(sys.argv[1]) if sys.argv[1:] else 20
    count_bugs(seeds, "terminal")
    count_bugs(seeds, "dense")
    count_false_alarms(50)
    print(
        f"a check took {np.median(SECONDS):.1f} s of CPU time, and {max(SECONDS[1:]):.1f} s at most"
    )
