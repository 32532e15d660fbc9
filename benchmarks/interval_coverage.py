"""How often the interval of an estimate covers the exact regret.

python benchmarks/interval_coverage.py
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from chlamydia_agents import pretrained
from chlamydia_baselines import NoisyPolicy, Rule, evaluate, solve
from chlamydia_baselines.estimator.recorder import Recorder
from chlamydia_env import make_env

SMALL = {"c0": 0.0045, "capacity": 100}
SIZES = (100, 1000, 10_000)
MOST_SAMPLES = 2000
NUM_ENVS = 20_000


class Case(NamedTuple):
    name: str
    keywords: dict[str, Any]
    policy: Any
    regret: float
    std: float  # of a return
    episodes: int = 4_000_000


def scored(name: str, keywords: dict[str, Any], policy: Any, **more: int) -> Case:
    exact = evaluate(policy, make_env(**keywords))
    return Case(name, keywords, policy, exact.regret, exact.std, **more)


class Slipping:
    """The optimum, but in one state it plays `p` with a small chance."""

    def __init__(self, keywords: dict[str, Any], x: int, p: float, chance: float) -> None:
        self._best = solve(make_env(**keywords))
        self._x, self._p, self._chance = x, p, chance
        self._rng = np.random.default_rng(0)

    def predict(self, seen: np.ndarray) -> tuple[np.ndarray, None]:
        return self.actions(seen, self._rng.random(len(seen)) < self._chance), None

    def actions(self, seen: np.ndarray, slips: Any = True) -> np.ndarray:
        actions = self._best.predict(seen)[0]
        actions[(seen[:, 0] == self._x) & slips] = self._p
        return actions


def slipping(name: str, keywords: dict[str, Any], x: int, p: float, chance: float) -> Case:
    """No episode meets that x twice before it slips, so the regret is linear in the chance."""
    policy = Slipping(keywords, x, p, chance)
    env = make_env(**keywords)
    regret = chance * evaluate(policy.actions, env).regret
    return Case(f"{name} in {chance:g}", keywords, policy, regret, evaluate(solve(env), env).std)


def cases() -> Iterator[Case]:
    small = make_env(**SMALL)
    levels = SMALL | {"action_levels": 6}
    for epsilon in 0.0001, 0.0003, 0.001, 0.003, 0.01, 0.05:
        env = make_env(**levels)
        yield scored(f"ε = {epsilon}", levels, NoisyPolicy(solve(env), env, epsilon=epsilon))
    for chance in 0.0001, 0.0003, 0.001, 0.003, 0.01, 0.03:
        yield slipping("converts at once", SMALL, 1, 0.0, chance)
    # A full host is worth three times the optimum here, and dividing then loses all of it.
    late = {"death_time_pmf": [0, 0, 0, 0, 0.7, 0, 0.3]}
    for chance in 0.001, 0.01, 0.1:
        yield slipping("loses a full host", late, 64, 1.0, chance)
    yield scored("noise of 0.02", SMALL, NoisyPolicy(solve(small), small, std=0.02))
    yield scored("p = 0.75", SMALL, Rule("constant", 0.75, small))

    for name, scenario, policy in [
        ("the shipped PPO", "balanced", pretrained("balanced")),
        ("holding x near 340", "balanced", Rule("hold", 340, "balanced")),
        ("p = 0.75", "toxic-eb", Rule("constant", 0.75, "toxic-eb")),
        ("ε = 0.0003", "threshold", NoisyPolicy(solve("threshold"), "threshold", epsilon=0.0003)),
    ]:
        yield scored(f"{name} on {scenario}", {"scenario": scenario}, policy, episodes=1_000_000)


def measure(case: Case) -> list[float]:
    """Print and return the share of disjoint samples of each size whose interval covers."""
    envs = gym.make_vec("Chlamydia-v0", NUM_ENVS, **case.keywords)
    recorder = Recorder(envs)
    each = case.episodes // NUM_ENVS
    recorder.record_next(each)
    seen, _ = envs.reset(seed=0)
    counts = np.zeros(NUM_ENVS)
    while counts.min() < each:
        seen, _, ended, *_ = envs.step(case.policy.predict(seen)[0])
        counts += ended
        recorder.note_step()
    episodes = recorder.episodes()
    episodes = episodes[episodes["member"].argsort(kind="stable")]

    shares = []
    print(f"{case.name}: regret {case.regret:.4g}")
    for size in SIZES:
        samples = episodes.reshape(-1, size)[:MOST_SAMPLES]
        if len(samples) < 400:
            continue
        low, high = np.transpose([recorder.estimate_from(sample).interval for sample in samples])
        shares.append(float(np.mean((low <= case.regret) & (case.regret <= high))))
        width = np.median(high - low)
        of_returns = 2 * 1.96 * case.std / np.sqrt(size)
        print(
            f"  {size:,} episodes, {len(samples)} samples: covers {shares[-1]:.1%}, "
            f"{width:.3g} EBs wide, against {of_returns:.3g} for the mean return",
            flush=True,
        )
    return shares


if __name__ == "__main__":
    results = [measure(case) for case in cases()]
    every = np.concatenate(results)
    print(f"{len(results)} policies: {every.mean():.1%} on average, {every.min():.1%} at least")
