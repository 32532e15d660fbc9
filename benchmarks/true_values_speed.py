"""True values and gradients of 64×64 networks: python benchmarks/true_values_speed.py"""

import resource
from functools import partial

import numpy as np
import torch
from stable_baselines3 import PPO, SAC
from timing import in_turn, timed

from chlamydia_agents import critic_error, pretrained
from chlamydia_baselines import evaluate, policy_gradient, true_values
from chlamydia_env import make_env

ENV = make_env(observation="scaled", action="symmetric")
QUIET = {"gamma": 0.99, "progress": False}


def backward_pass(model: PPO, observations: np.ndarray) -> None:
    for batch in torch.as_tensor(observations).split(16384):
        model.policy.get_distribution(batch).distribution.mean.sum().backward()


def measure(name: str, model: PPO) -> None:
    print(name)
    for deterministic in True, False:
        work = partial(true_values, model, ENV, deterministic=deterministic, **QUIET)
        seconds, truth = timed(work, 2)
        print(f"  true_values, deterministic={deterministic}: {seconds:.1f} s")
    rng, encoding = np.random.default_rng(0), ENV.unwrapped.encoding
    x = 2 * rng.integers(1, 750, 100_000)
    observations = encoding.observe(x, rng.integers(1500 - x), 0)
    seconds, _ = timed(partial(truth.q_of, observations, rng.uniform(-1, 1, len(x))))
    print(f"  q_of, 100,000 rows: {seconds:.2f} s")
    visited = encoding.observe(*truth.visits[:3])
    score, gradient, backward = in_turn(
        [
            partial(evaluate, model, ENV, deterministic=False),
            partial(policy_gradient, model, ENV, deterministic=False, **QUIET),
            partial(backward_pass, model, visited),
        ],
        3,
    )
    print(
        f"  stochastic gradient {gradient:.1f} s, score {score:.1f} s, backward pass "
        f"{backward:.1f} s: {(gradient - backward) / score:.1f}x the score"
    )
    print(f"  critic_error: {timed(partial(critic_error, model, ENV))[0]:.1f} s")


if __name__ == "__main__":
    torch.set_num_threads(1)
    measure("trained", pretrained("balanced").agent.model)
    untrained = PPO("MlpPolicy", ENV, seed=0)
    untrained.policy.action_net.bias.data[:] = 0.4  # p ≈ 0.74 spreads mass over the most states
    measure("untrained", untrained)
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")
    squashed = SAC("MlpPolicy", ENV, seed=0, buffer_size=1, policy_kwargs={"net_arch": [64, 64]})
    work = partial(true_values, squashed, ENV, deterministic=False, entropy=0.1, **QUIET)
    print(f"untrained SAC: true_values with an entropy bonus {timed(work)[0]:.1f} s")
    print(f"  critic_error: {timed(partial(critic_error, squashed, ENV))[0]:.1f} s")
