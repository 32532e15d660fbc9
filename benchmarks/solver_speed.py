"""The solver beside its rivals, all compiled beforehand: python benchmarks/solver_speed.py"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from direct_search import direct_search
from quantecon.markov import DiscreteDP, backward_induction
from timing import in_turn, timed

from chlamydia_baselines import export_mdp, solve
from chlamydia_env import make_env

COMMAND = [str(Path(sys.executable).with_name("chlamydia")), "solve"]


def whole_processes() -> None:
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        run = partial(subprocess.run, env=environment, check=True, capture_output=True, text=True)
        print(f"chlamydia solve, first call, compiling: {timed(partial(run, COMMAND))[0]:.1f} s")
        print(f"chlamydia solve, second call: {timed(partial(run, COMMAND))[0]:.1f} s")
        large = [*COMMAND, "--c0=0.00003", "--capacity=15000", "--json"]
        seconds, done = timed(partial(run, large))
    gigabytes = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e9  # KiB on Linux
    optimum = json.loads(done.stdout)["optimal_return"]
    print(f"C = 15000: {seconds:.1f} s, {gigabytes:.2f} GB, h = {optimum:.6f}")


def beside(name: str, env: object, rival: str, their_seconds: float, their_value: float) -> None:
    seconds, value = timed(lambda: solve(env).optimal_return, repeats=7)
    print(
        f"{name}: {1000 * seconds:.2f} ms, h = {value:.8f}; {rival}: {their_seconds:.2f} s, "
        f"h = {their_value:.8f}; {their_seconds / seconds:.0f}x"
    )


def with_quantecon(env: object, actions: int) -> float:
    mdp = export_mdp(env, np.linspace(0, 1, actions))
    with warnings.catch_warnings(action="ignore"):  # that β = 1 allows only backward induction
        problem = DiscreteDP(mdp.rewards, mdp.transitions, 1, mdp.state_indices, mdp.action_indices)
    return backward_induction(problem, mdp.horizon)[0][0, 0]


def jagged_case() -> None:
    noise = np.random.default_rng(0).random((1500, 1500)) / 5
    env = make_env(death_rate=lambda x, y: noise[x, y], capacity=1000)
    print(f"random death table: {timed(partial(solve, env, progress=False), 2)[0]:.2f} s")


def generated_instances() -> None:
    """Time each instance once, and then the slowest again, in turn with toxic-rb."""
    names = [f"instance-{seed}" for seed in (*range(200), *range(1000, 1200))]
    ratios = {}
    for name in sorted(names, key=lambda name: timed(partial(solve, name))[0])[-12:]:
        own, reference = in_turn([partial(solve, name), partial(solve, "toxic-rb")], 7)
        ratios[name] = own / reference
    for name in sorted(ratios, key=ratios.get)[-3:]:
        print(f"of {len(names)} instances, {name}: {ratios[name]:.2f}x toxic-rb")


if __name__ == "__main__":
    whole_processes()
    direct_search(2.0, 2.0, 0.1, 10)
    for scenario in "balanced", "toxic-eb", "toxic-rb":
        env = make_env(scenario)
        m = env.unwrapped.model
        rival = timed(partial(direct_search, m.alpha, m.beta, m.c0, m.capacity))
        beside(scenario, env, "direct search", *rival)
    small = make_env(c0=0.0045, capacity=100)
    with_quantecon(small, 2)
    beside("C = 100", small, "QuantEcon", *timed(partial(with_quantecon, small, 101), repeats=2))
    jagged_case()
    generated_instances()
