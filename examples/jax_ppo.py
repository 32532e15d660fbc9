"""PPO in JAX, entered in the suite: python examples/jax_ppo.py && chlamydia report runs/jax

All seeds of a task train in one `vmap`. The settings are those of the preset `ppo-100k`.
"""

from functools import partial
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import optax

from chlamydia_agents import Suite
from chlamydia_env import gymnax

ENCODING = {"observation": "scaled", "action": "symmetric", "reward": "dense"}
ENVS = 64
ROLLOUT = 32
EPOCHS = 4
BATCH = 256
LEARNING_RATE = 2e-3
LAMBDA = 0.33
CLIP = 0.2
NOISE = (0.7, 0.15)  # the policy's std, at the start and at the end
GAIN = 3.0  # by which the inputs are multiplied
FULL_HOST = 5.0  # the reward for as many EBs as a host can hold


def new_network(key, last_scale):
    """Return the weights and the bias of each layer."""
    scales = (0.2, 0.2, last_scale / 8)
    shapes = pairwise([5, 64, 64, 1])
    return [
        (scale * jax.random.normal(own_key, shape), jnp.zeros(shape[1]))
        for own_key, scale, shape in zip(jax.random.split(key, 3), scales, shapes, strict=True)
    ]


def forward(network, observations):
    hidden = GAIN * observations
    for weights, bias in network[:-1]:
        hidden = jnp.tanh(hidden @ weights + bias)
    weights, bias = network[-1]
    return (hidden @ weights + bias)[..., 0]


def loss(networks, batch, std):
    observations, actions, old_mean, advantages, returns = batch
    mean = forward(networks["actor"], observations)
    ratio = jnp.exp(((actions - old_mean) ** 2 - (actions - mean) ** 2) / (2 * std**2))
    advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
    gain = jnp.minimum(ratio * advantages, ratio.clip(1 - CLIP, 1 + CLIP) * advantages)
    value_loss = (forward(networks["critic"], observations) - returns) ** 2 / 2
    return (value_loss - gain).mean()


def gae(rewards, values, done):
    """Return the undiscounted advantages. `values` has one more step than the others."""

    def look_back(later_advantage, step):
        error, ended = step
        advantage = error + LAMBDA * jnp.where(ended, 0, later_advantage)
        return advantage, advantage

    errors = rewards + jnp.where(done, 0, values[1:]) - values[:-1]
    _, advantages = jax.lax.scan(look_back, jnp.zeros(ENVS), (errors, done), reverse=True)
    return advantages


def train(env, params, updates, key):
    """Return the actor after each update, stacked."""
    reward_unit = env.state_space(params).spaces["y"].n / FULL_HOST
    schedule = optax.linear_schedule(LEARNING_RATE, 0, updates * EPOCHS * ENVS * ROLLOUT // BATCH)
    optimiser = optax.chain(optax.clip_by_global_norm(0.5), optax.adam(schedule, eps=1e-5))

    def play(actor, std, now, key):
        observations, states = now
        keys = jax.random.split(key, ENVS + 1)
        mean = forward(actor, observations)
        actions = mean + std * jax.random.normal(keys[0], mean.shape)
        step = jax.vmap(env.step, in_axes=(0, 0, 0, None))
        following, states, rewards, done, *_ = step(keys[1:], states, actions, params)
        return (following, states), (observations, actions, mean, rewards / reward_unit, done)

    def descend(std, learner, batch):
        networks, moments = learner
        changes, moments = optimiser.update(jax.grad(loss)(networks, batch, std), moments)
        return (optax.apply_updates(networks, changes), moments), None

    def update(carry, turn):
        networks, moments, now = carry
        key, std = turn
        keys = jax.random.split(key, EPOCHS + ROLLOUT)
        now, steps = jax.lax.scan(partial(play, networks["actor"], std), now, keys[EPOCHS:])
        observations, actions, mean, rewards, done = steps
        last_observations, _ = now
        seen = jnp.concatenate([observations, last_observations[None]])
        values = forward(networks["critic"], seen)
        advantages = gae(rewards, values, done)

        order = jax.vmap(partial(jax.random.permutation, x=ENVS * ROLLOUT))(keys[:EPOCHS])
        columns = observations, actions, mean, advantages, advantages + values[:-1]
        batches = [jnp.concatenate(column)[order.reshape(-1, BATCH)] for column in columns]
        (networks, moments), _ = jax.lax.scan(partial(descend, std), (networks, moments), batches)
        return (networks, moments, now), networks["actor"]

    actor_key, critic_key, reset_key, key = jax.random.split(key, 4)
    # The critic starts at 0, or its noise would drown the first small rewards of a large host.
    networks = {"actor": new_network(actor_key, 0.01), "critic": new_network(critic_key, 0.0)}
    now = jax.vmap(env.reset, in_axes=(0, None))(jax.random.split(reset_key, ENVS), params)
    turns = jax.random.split(key, updates), np.geomspace(*NOISE, updates)
    _, actors = jax.lax.scan(update, (networks, optimiser.init(networks), now), turns)
    return actors


def policy_of(actors, run, updates):
    """Return the policy that one of the runs had after so many updates."""
    actor = jax.tree.map(lambda stack: stack[run, updates - 1], actors)
    return partial(jax.jit(forward), actor)


def enter(suite, out):
    """Yield each run as it is finished."""
    updates = suite.steps // (ENVS * ROLLOUT)
    keys = jnp.stack([jax.random.key(seed) for seed in suite.seeds])
    trained_task = None
    for trial in suite.trials("jax-ppo", out):
        if trial.task != trained_task:
            env, params = gymnax.make(trial.task, sampler="inversion", **ENCODING)
            actors = jax.jit(jax.vmap(partial(train, env, params, updates)))(keys)
            trained_task = trial.task
        run = suite.seeds.index(trial.seed)
        for done in updates // 16, updates // 4:  # steps in JAX cannot be counted, so state them
            trial.record(policy_of(actors, run, done), env, steps=done * ENVS * ROLLOUT)
        yield trial.finish(policy_of(actors, run, updates), env, steps=updates * ENVS * ROLLOUT)


if __name__ == "__main__":
    for run in enter(Suite("100k"), "runs/jax"):
        print(f"{run.task}, seed {run.seed}: {run.score:.2%} of the optimum")
