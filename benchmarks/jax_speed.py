"""Steps a second in one `scan` of 4096 envs, beside gymnax's: python benchmarks/jax_speed.py"""

from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import gymnax
import jax
from timing import in_turn

import chlamydia_env

NUM_ENVS, STEPS, REPEATS = 4096, 300, 7


def compiled_rollout(env: Any, params: Any, policy: Any = None) -> Callable[[], Any]:
    """With random actions unless there is a policy. Choosing them is timed, and so are resets."""

    def step(now: Any, key: jax.Array) -> tuple[Any, jax.Array]:
        (observation, state), (action_key, key) = now, jax.random.split(key)
        action = policy(observation) if policy else env.action_space(params).sample(action_key)
        observation, state, reward, *_ = env.step(key, state, action, params)
        return (observation, state), reward + observation.sum()  # so that neither is compiled away

    def play(key: jax.Array) -> jax.Array:
        return jax.lax.scan(step, env.reset(key, params), jax.random.split(key, STEPS))[1].sum()

    keys = jax.random.split(jax.random.key(0), NUM_ENVS)
    rollout = jax.jit(jax.vmap(play)).lower(keys).compile()
    return lambda: rollout(keys).block_until_ready()


if __name__ == "__main__":
    cases = {
        "CartPole-v1, random": compiled_rollout(*gymnax.make("CartPole-v1")),
        "Pendulum-v1, random": compiled_rollout(*gymnax.make("Pendulum-v1")),
    }
    for sampler in "inversion", "rejection":
        ours = chlamydia_env.gymnax.make(sampler=sampler)
        cases[f"{sampler}, random"] = compiled_rollout(*ours)
        cases[f"{sampler}, hold"] = compiled_rollout(*ours, lambda seen: 170 / seen[0])
    rates = [NUM_ENVS * STEPS / seconds for seconds in in_turn(cases.values(), REPEATS)]
    print(f"gymnax {version('gymnax')}, JAX {version('jax')} on the {jax.default_backend()}")
    for name, rate in zip(cases, rates, strict=True):
        ratios = f"{rate / rates[0]:.2f}x CartPole, {rate / rates[1]:.2f}x Pendulum"
        print(f"  {name:22}{rate:14,.0f} steps/s  {ratios}")
