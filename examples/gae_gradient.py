"""The bias and variance of GAE's gradient: python examples/gae_gradient.py [figure.png]

PPO trains briefly, and is then held fixed. Its gradient estimates from many batches are compared
with the exact gradient, with its own critic and with the true values in that critic's place.
"""

import sys

import gymnasium as gym
import numpy as np
import torch
from matplotlib.figure import Figure
from stable_baselines3 import PPO

from chlamydia_baselines import policy_gradient, true_values
from chlamydia_env import make_env

KEYWORDS = {"c0": 0.0045, "capacity": 100, "observation": "scaled", "action": "symmetric"}
GAMMA = 0.99
LAMBDAS = (0.0, 0.25, 0.5, 0.75, 0.9, 1.0)
BATCH_SIZES = (16, 256, 4096)


def play(model, episodes, seed):
    """Return observations, actions, rewards and whether the episode runs, by step and episode."""
    envs = gym.make_vec("Chlamydia-v0", episodes, **KEYWORDS)
    seen, _ = envs.reset(seed=seed)
    running = np.ones(episodes, bool)
    steps = []
    while running.any():
        with torch.no_grad():
            actions = model.policy.get_distribution(torch.as_tensor(seen)).sample().numpy()
        next_seen, rewards, ended, _, _ = envs.step(actions)
        steps.append((seen, actions, np.where(running, rewards, 0), running))
        seen = next_seen
        running = running & ~ended
    return [np.array(column) for column in zip(*steps, strict=True)]


def gae(rewards, values, lam):
    """Return the advantages. After an episode's end, its rewards and values must be 0."""
    next_values = np.vstack([values[1:], np.zeros_like(values[:1])])
    advantages = rewards + GAMMA * next_values - values
    for t in reversed(range(len(advantages) - 1)):
        advantages[t] += GAMMA * lam * advantages[t + 1]
    return advantages


def estimates(model, critics, parameters, episodes, seed):
    """Return the gradient estimates from one batch of episodes, by critic, λ and parameter."""
    observations, actions, rewards, running = play(model, episodes, seed)
    distribution = model.policy.get_distribution(torch.as_tensor(observations[running]))
    log_probabilities = distribution.log_prob(torch.as_tensor(actions[running]))
    discounts = GAMMA ** np.arange(len(rewards))[:, None]
    gradients = []
    for critic in critics:
        values = np.zeros_like(rewards)
        values[running] = critic(observations[running])
        for lam in LAMBDAS:
            weights = torch.as_tensor((discounts * gae(rewards, values, lam))[running])
            surrogate = (weights * log_probabilities).sum() / episodes
            gradients.append(flat(torch.autograd.grad(surrogate, parameters, retain_graph=True)))
    return np.reshape(gradients, (len(critics), len(LAMBDAS), -1))


def flat(tensors):
    return torch.cat([tensor.ravel() for tensor in tensors]).numpy()


def study(training_steps=20_000, batches=1000, episodes=256):
    """Return the squared bias and one episode's variance, by critic and λ, over |gradient|²."""
    env = make_env(**KEYWORDS)
    model = PPO("MlpPolicy", env, seed=0).learn(training_steps)
    gradients = policy_gradient(model, env, gamma=GAMMA, deterministic=False).gradients
    used = {name: value for name, value in model.policy.named_parameters() if gradients[name].any()}
    exact = flat(gradients[name] for name in used)

    def learned(seen):
        return model.policy.predict_values(torch.as_tensor(seen)).detach().numpy()[:, 0]

    critics = [learned, true_values(model, env, gamma=GAMMA, deterministic=False).value_of]
    parameters = list(used.values())
    found = np.array([estimates(model, critics, parameters, episodes, i) for i in range(batches)])
    variance = found.var(axis=0, ddof=1).sum(axis=-1)
    # The mean of the batches still has some noise, which is no bias.
    squared_bias = ((found.mean(axis=0) - exact) ** 2).sum(axis=-1) - variance / batches
    return squared_bias / (exact @ exact), episodes * variance / (exact @ exact)


def draw(squared_bias, variance):
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    for i, name in enumerate(["PPO's critic", "true values"]):
        left.plot(LAMBDAS, np.sqrt(squared_bias[i].clip(0)), "o-", label=name)
        middle.plot(LAMBDAS, np.sqrt(variance[i]), "o-", label=name)
    for size, colour in zip(BATCH_SIZES, ("#9ecae1", "#4292c6", "#08306b"), strict=True):
        error = np.sqrt(squared_bias[0].clip(0) + variance[0] / size)
        right.semilogy(LAMBDAS, error, "o-", color=colour, label=f"{size} episodes")
    left.set(title="bias", xlabel="λ", ylabel="as a multiple of the exact gradient's length")
    middle.set(title="standard deviation, for one episode", xlabel="λ")
    right.set(title="RMS error of a batch, with PPO's critic", xlabel="λ")
    for ax in left, middle, right:
        ax.legend(frameon=False)
    return figure


if __name__ == "__main__":
    torch.set_num_threads(1)
    squared_bias, variance = study()
    print("λ", LAMBDAS, "bias", np.sqrt(squared_bias.clip(0)), "std", np.sqrt(variance), sep="\n")
    draw(squared_bias, variance).savefig(sys.argv[1] if sys.argv[1:] else "gae.png", dpi=100)
