"""PPO in JAX, entered in the suite: python examples/jax_ppo.py && chlamydia report runs/jax

All seeds of a task train in one `vmap`. The settings are those of the preset `ppo-100k`.
"""

from functools import partial
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from chlamydia_agents import Suite
from chlamydia_env import gymnax

ENCODING = {"observation": "scaled", "action": "symmetric", "reward": "dense"}
ENVS, ROLLOUT, EPOCHS, BATCH = 64, 32, 4, 256
LEARNING_RATE, LAMBDA, CLIP, NOISE, GAIN = 2e-3, 0.33, 0.2, (0.7, 0.15), 3.0
FULL_HOST = 5.0  # the reward for as many EBs as a host can hold


def new_network(key: jax.Array, last_scale: float) -> list[Any]:
    scales, shapes = (0.2, 0.2, last_scale / 8), pairwise([5, 64, 64, 1])
    return [
        (scale * jax.random.normal(own_key, shape), jnp.zeros(shape[1]))
        for own_key, scale, shape in zip(jax.random.split(key, 3), scales, shapes, strict=True)
    ]


def forward(network: list[Any], observations: jax.Array) -> jax.Array:
    hidden = GAIN * observations
    for weights, bias in network[:-1]:
        hidden = jnp.tanh(hidden @ weights + bias)
    return (hidden @ network[-1][0] + network[-1][1])[..., 0]


def loss(networks: dict[str, Any], batch: tuple[jax.Array, ...], std: jax.Array) -> jax.Array:
    observations, actions, old_mean, advantages, returns = batch
    mean = forward(networks["actor"], observations)
    ratio = jnp.exp(((actions - old_mean) ** 2 - (actions - mean) ** 2) / (2 * std**2))
    advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
    gain = jnp.minimum(ratio * advantages, ratio.clip(1 - CLIP, 1 + CLIP) * advantages)
    return ((forward(networks["critic"], observations) - returns) ** 2 / 2 - gain).mean()


def train(env: Any, params: Any, updates: int, key: jax.Array) -> list[Any]:
    """The actor after each update, stacked."""
    reward_unit = env.state_space(params).spaces["y"].n / FULL_HOST
    schedule = optax.linear_schedule(LEARNING_RATE, 0, updates * EPOCHS * ENVS * ROLLOUT // BATCH)
    optimiser = optax.chain(optax.clip_by_global_norm(0.5), optax.adam(schedule, eps=1e-5))

    def play(actor: list[Any], std: jax.Array, now: Any, key: jax.Array) -> tuple[Any, Any]:
        observations, states = now
        keys, mean = jax.random.split(key, ENVS + 1), forward(actor, observations)
        actions = mean + std * jax.random.normal(keys[0], mean.shape)
        step = jax.vmap(env.step, in_axes=(0, 0, 0, None))
        following, states, rewards, done, *_ = step(keys[1:], states, actions, params)
        return (following, states), (observations, actions, mean, rewards / reward_unit, done)

    def look_back(later: jax.Array, step: Any) -> tuple[jax.Array, jax.Array]:
        surprise, done = step
        advantage = surprise + LAMBDA * ~done * later
        return advantage, advantage

    def descend(std: jax.Array, learner: Any, batch: Any) -> tuple[Any, None]:
        networks, memory = learner
        changes, memory = optimiser.update(jax.grad(loss)(networks, batch, std), memory)
        return (optax.apply_updates(networks, changes), memory), None

    def update(carry: Any, turn: Any) -> tuple[Any, list[Any]]:
        ((networks, memory), now), (key, std) = carry, turn
        keys = jax.random.split(key, EPOCHS + ROLLOUT)
        now, steps = jax.lax.scan(partial(play, networks["actor"], std), now, keys[EPOCHS:])
        observations, actions, mean, rewards, done = steps
        values = forward(networks["critic"], jnp.concatenate([observations, now[0][None]]))
        surprises = rewards + ~done * values[1:] - values[:-1]  # undiscounted
        _, advantages = jax.lax.scan(look_back, jnp.zeros(ENVS), (surprises, done), reverse=True)

        order = jax.vmap(partial(jax.random.permutation, x=ENVS * ROLLOUT))(keys[:EPOCHS])
        columns = observations, actions, mean, advantages, advantages + values[:-1]
        batches = [jnp.concatenate(column)[order.reshape(-1, BATCH)] for column in columns]
        learner, _ = jax.lax.scan(partial(descend, std), (networks, memory), batches)
        return (learner, now), learner[0]["actor"]

    actor_key, critic_key, reset_key, key = jax.random.split(key, 4)
    # The critic starts at 0, or its noise would drown the first small rewards of a large host.
    networks = {"actor": new_network(actor_key, 0.01), "critic": new_network(critic_key, 0.0)}
    now = jax.vmap(env.reset, in_axes=(0, None))(jax.random.split(reset_key, ENVS), params)
    turns = jax.random.split(key, updates), np.geomspace(*NOISE, updates)
    return jax.lax.scan(update, ((networks, optimiser.init(networks)), now), turns)[1]


def policy_of(actors: list[Any], *index: int) -> Any:
    return partial(jax.jit(forward), jax.tree.map(lambda stack: stack[index], actors))


def enter(suite: Suite, out: str) -> Any:
    """Yields each run as it is finished."""
    updates, task = suite.steps // (ENVS * ROLLOUT), None
    keys = jnp.stack([jax.random.key(seed) for seed in suite.seeds])
    for trial in suite.trials("jax-ppo", out):
        if trial.task != task:
            env, params = gymnax.make(task := trial.task, sampler="inversion", **ENCODING)
            actors = jax.jit(jax.vmap(partial(train, env, params, updates)))(keys)
        own = partial(policy_of, actors, suite.seeds.index(trial.seed))
        for done in updates // 16, updates // 4:  # steps in JAX cannot be counted, so state them
            trial.record(own(done - 1), env, steps=done * ENVS * ROLLOUT)
        yield trial.finish(own(updates - 1), env, steps=updates * ENVS * ROLLOUT)


if __name__ == "__main__":
    for run in enter(Suite("100k"), "runs/jax"):
        print(f"{run.task}, seed {run.seed}: {run.score:.2%} of the optimum")
