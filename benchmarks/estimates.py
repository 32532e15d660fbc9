"""Estimates of the regret: coverage, saving, speed and memory. python benchmarks/estimates.py"""

import time
import tracemalloc
import warnings

import gymnasium as gym
import numpy as np

from chlamydia_agents import pretrained
from chlamydia_baselines import NoisyPolicy, RecordRegret, Rule, evaluate, solve
from chlamydia_baselines.estimator.estimate import estimate_of, first_of_each_member
from chlamydia_baselines.estimator.recorder import Recorder
from chlamydia_env import make_env

EPISODES, REPEATS, NUM_ENVS = 1000, 300, 4096


def with_a_slip(scenario: str, chance: float):
    """The optimum, but it converts all RBs in states that have about this chance in all."""
    from chlamydia_baselines import diagnose

    best = solve(scenario)
    visits = diagnose(best, scenario).visits
    rows = np.random.default_rng(0).permutation(np.flatnonzero(visits.p > 0.2))
    rows = rows[visits.probability[rows] < chance]
    rows = rows[visits.probability[rows].cumsum() < chance]
    keys = visits.x[rows] * 10_000 + visits.y[rows]
    return lambda seen: best.predict(seen)[0] * ~np.isin(seen @ [10_000, 1], keys)[:, None]


def policies():
    for name in "balanced", "toxic-eb", "threshold":
        yield name, "shipped PPO", pretrained(name)
        yield name, "constant 0.75", Rule("constant", 0.75, name)
        yield name, "hold 340", Rule("hold", 340, name)
        yield name, "optimum, std 0.02", NoisyPolicy(solve(name), name, std=0.02)
        for epsilon in 0.01, 0.001:
            yield name, f"optimum, ε {epsilon}", NoisyPolicy(solve(name), name, epsilon=epsilon)
        for chance in 0.02, 0.005:
            yield name, f"a costly slip in {chance:.1%}", with_a_slip(name, chance)


def episodes_of(policy, scenario: str):
    envs = gym.make_vec("Chlamydia-v0", 10 * EPISODES, scenario=scenario, autoreset_mode="SameStep")
    act = (lambda seen: policy.predict(seen)[0]) if hasattr(policy, "predict") else policy
    recorder, (seen, _), counts = Recorder(envs), envs.reset(seed=0), np.zeros(envs.num_envs)
    while counts.min() < REPEATS // 10:
        seen, _, ended, *_ = envs.step(act(seen))
        counts += ended
        recorder.note_step()
    return first_of_each_member(recorder.episodes(), REPEATS // 10)


def coverage() -> None:
    shares = []
    for scenario, name, policy in policies():
        exact, episodes = evaluate(policy, scenario), episodes_of(policy, scenario)
        low, high = np.transpose([estimate_of(x).interval for x in np.split(episodes, REPEATS)])
        shares.append(np.mean((low <= exact.regret) & (exact.regret <= high)))
        saving = (exact.std / episodes["regret"].std()) ** 2
        print(
            f"{scenario}, {name}: regret {exact.regret:.3f}, width {np.median(high - low):.3f}, "
            f"covers {shares[-1]:.1%}, {saving:,.1f} times fewer episodes",
            flush=True,
        )
    print(f"{len(shares)} policies: {np.mean(shares):.1%} on average, {min(shares):.1%} at least")


def seconds_a_step(make, actions) -> float:
    env = make()
    is_single, _ = isinstance(env, gym.Env), env.reset(seed=0)
    start = time.perf_counter()
    for action in actions:
        _, _, terminated, truncated, _ = env.step(action)
        if is_single and (terminated or truncated):
            env.reset()
    if isinstance(env, RecordRegret):
        env.estimate()
    return (time.perf_counter() - start) / len(actions)


def actions_of(env, policy, steps: int) -> list:
    (seen, _), actions = env.reset(seed=0), []
    for _ in range(steps):
        actions.append(policy.predict(seen)[0] if policy else env.action_space.sample())
        seen, _, terminated, *_ = env.step(actions[-1])
        if isinstance(env, gym.Env) and terminated:
            seen, _ = env.reset()
    return actions


def many():
    return gym.make_vec("Chlamydia-v0", NUM_ENVS)


def speed() -> None:
    pushes = actions_of(gym.make("CartPole-v1"), None, 100_000)
    for name, policy in ("random", None), ("optimal", solve("balanced")):
        one, batches = actions_of(make_env(), policy, 100_000), actions_of(many(), policy, 512)
        cases = [
            (lambda: RecordRegret(make_env()), one),
            (lambda: gym.make("CartPole-v1"), pushes),
            (lambda: RecordRegret(many()), batches),
            (many, batches),
        ]
        best = np.min([[seconds_a_step(*case) for case in cases] for _ in range(5)], axis=0)
        print(f"{name}: one env takes {best[0] / best[1]:.2f} times CartPole's time a step")
        print(f"{name}: {NUM_ENVS} take {best[2] / best[3]:.2f} times the bare vector env's")


def memory() -> None:
    envs, actions = RecordRegret(many()), np.full((NUM_ENVS, 1), 0.8)
    envs.reset(seed=0)
    tracemalloc.start()
    for millions in 5, 10:
        for _ in range(5_000_000 // NUM_ENVS + 1):
            envs.step(actions)
        count, held = len(envs.episode_regrets), tracemalloc.get_traced_memory()[0]
        print(f"{millions} million steps, {count:,} episodes: {held / 1e6:.0f} MB are held")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    speed()
    memory()
    coverage()
