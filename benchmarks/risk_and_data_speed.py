"""A CVaR optimum, and a data set: python benchmarks/risk_and_data_speed.py"""

import os
from functools import partial
from tempfile import TemporaryDirectory

from timing import timed

from chlamydia_agents import pretrained, record_dataset
from chlamydia_baselines import NoisyPolicy, solve, solve_risk

if __name__ == "__main__":
    noisy = NoisyPolicy(solve("balanced"), "balanced", std=0.1)
    for level in 0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99:
        seconds, best = timed(partial(solve_risk, "balanced", cvar=level, progress=False))
        print(f"CVaR at {level}: {seconds:.1f} s, {best}")

    agent = pretrained("balanced").agent
    policies = {"noisy-optimal": (noisy, {}), "sampling-ppo": (agent, agent.run.spec.settings.env)}
    with TemporaryDirectory() as os.environ["MINARI_DATASETS_PATH"]:
        for name, (policy, encoding) in policies.items():
            record = partial(record_dataset, episodes=10_000, deterministic=False, **encoding)
            print(
                f"10,000 episodes, {name}: {timed(partial(record, f'{name}-v0', policy))[0]:.0f} s"
            )
