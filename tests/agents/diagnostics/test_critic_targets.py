"""A tabular critic is taken to its fixed point by the library's own targets, and has no error."""

import sys
from itertools import product

import numpy as np
import pytest
import torch
from sb3_contrib import QRDQN, TQC
from scipy.special import comb
from stable_baselines3 import A2C, DDPG, DQN, PPO, SAC, TD3
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.type_aliases import ReplayBufferSamples
from stable_baselines3.common.vec_env import VecNormalize
from torch import nn

from chlamydia_agents import ChlamydiaVecEnv, critic_error, load, train
from chlamydia_env import make_env

SIZE = 6
KEYWORDS = {"alpha": 1, "beta": 1, "c0": 0.03, "capacity": SIZE}
STATES = [(1, 0), *((x, y) for x in (2, 4) for y in range(SIZE - x))]
DRAWS = 4000  # of the next action, for each transition; a greedy one needs no more than one
WAYS = torch.as_tensor(comb(*np.indices((SIZE, SIZE)))).float()


class Tabular(nn.Module):
    """Q(x, y, p) = Σ P(j divisions)·table[x, y, j], in the shape that its library wants."""

    def __init__(self, shaped):
        super().__init__()
        self.table, self.shaped = torch.zeros(SIZE, SIZE, SIZE), shaped
        self.quantiles_total, self.n_critics = 50, 2

    def q(self, seen, p):
        x, y, j = seen[:, 0].long(), seen[:, 1].long(), torch.arange(SIZE)
        chances = WAYS[x] * (p**j * (1 - p) ** (x[:, None] - j).clamp(0)).detach()
        return (chances * self.table[x, y]).sum(dim=1, keepdim=True)

    def forward(self, seen, actions=None):
        if actions is not None:
            return self.shaped(self.q(seen, (actions + 1) / 2))
        levels = [self.q(seen, torch.full((len(seen), 1), p)) for p in (0.0, 0.5, 1.0)]
        return self.shaped(torch.cat(levels, dim=1))

    def set_training_mode(self, mode):
        pass


class Captured(Exception):
    pass


def own_targets(model, batch, monkeypatch):
    """What its train() would regress on, for these transitions."""

    def capture(current, target, **keywords):
        raise Captured(target.reshape(len(target), -1).mean(dim=1))

    module = sys.modules[type(model).train.__module__]
    with monkeypatch.context() as patch, pytest.raises(Captured) as caught:
        patch.setattr(model.replay_buffer, "sample", lambda *_, **__: batch)
        patch.setattr(module, "quantile_huber_loss", capture, raising=False)
        patch.setattr(nn.functional, "mse_loss", capture)
        patch.setattr(nn.functional, "smooth_l1_loss", capture)
        model.train(1, len(batch.rewards))
    return caught.value.args[0]


def fit_to_own_targets(model, table, env, monkeypatch):
    rows = []
    for (x, y), j, has_ended in product(STATES, range(SIZE), (False, True)):
        death = env.unwrapped.model.rate_at(2 * j, y + x - j) if 0 < j <= x else 1.0
        chance = death if has_ended else 1 - death
        paid = x - j if env.unwrapped.encoding.reward == "dense" else (y + x - j) * has_ended
        if j <= x and chance:
            rows.append((x, y, j, 2 * j * (not has_ended), y + x - j, has_ended, paid, chance))
    once = torch.tensor(rows).float()
    draws = DRAWS if type(model) in (SAC, TD3, TQC) else 1
    many = once.repeat_interleave(draws, dim=0)
    actions = torch.zeros(len(many), 1)
    batch = ReplayBufferSamples(many[:, :2], actions, many[:, 3:5], many[:, 5:6], many[:, 6:7])
    for _ in range(SIZE - 1):
        targets = own_targets(model, batch, monkeypatch).reshape(len(once), -1).mean(dim=1)
        table.zero_().index_put_(tuple(once[:, :3].long().T), once[:, 7] * targets, True)


def twins(q):
    return q, q


OFF_POLICY = {
    SAC: ("critic", twins, "soft Q of the sampling policy (γ = 0.99, α = 1)"),
    TD3: ("critic", twins, "Q of the smoothed policy (γ = 0.99)"),
    DDPG: ("critic", lambda q: (q,), "Q of the greedy policy (γ = 0.99)"),
    TQC: (
        "critic",
        lambda q: q[:, :, None].expand(-1, 2, 25),
        "soft Q of the sampling policy (γ = 0.99, α = 1, before truncation)",
    ),
    DQN: ("q_net", lambda q: q, "Q of the greedy policy (γ = 0.99)"),
    QRDQN: (
        "quantile_net",
        lambda q: q[:, None].expand(-1, 2, -1),
        "Q of the greedy policy (γ = 0.99)",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("reward", ["terminal", "dense"])
@pytest.mark.parametrize("algorithm", OFF_POLICY, ids=lambda algorithm: algorithm.__name__)
def test_an_off_policy_critic(algorithm, reward, monkeypatch):
    name, shaped, target = OFF_POLICY[algorithm]
    is_discrete = name != "critic"
    env = make_env(**KEYWORDS, reward=reward, action_levels=3 if is_discrete else None)
    network = {"net_arch": [4]} | ({"n_quantiles": 2} if algorithm is QRDQN else {})
    model = algorithm("MlpPolicy", env, buffer_size=1, seed=0, policy_kwargs=network)
    model.set_logger(Logger(None, []))
    critic = Tabular(shaped)
    if is_discrete:
        critic._predict = lambda seen, deterministic: (
            critic(seen).reshape(len(seen), -1, 3)[:, 0].argmax(1)
        )
    else:
        critic.optimizer = model.critic.optimizer
        monkeypatch.setattr(model, "_update_learning_rate", lambda optimisers: None)
        if getattr(model, "ent_coef_optimizer", None):
            model.ent_coef_optimizer.param_groups[0]["lr"] = 0
    for holder, attribute in product((model, model.policy), (name, f"{name}_target")):
        setattr(holder, attribute, critic)
    assert critic_error(model, env).rms_error > 0.9
    fit_to_own_targets(model, critic.table, env, monkeypatch)
    error = critic_error(model, env)
    assert error.target == target
    assert error.rms_error < (0.04 if algorithm in (SAC, TD3, TQC) else 1e-5)
    if algorithm is TD3:  # the test can tell the smoothing
        model.target_policy_noise = 0
        assert critic_error(model, env).rms_error > 2 * error.rms_error
    if is_discrete:
        assert error.bias_to_optimum == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("algorithm", [PPO, A2C])
def test_an_on_policy_critic_under_a_normaliser_that_clips(algorithm):
    envs = VecNormalize(ChlamydiaVecEnv(num_envs=2000, **KEYWORDS), False, False, clip_reward=1.5)
    envs.ret_rms.var = 4.0
    model = algorithm("MlpPolicy", envs, n_steps=8, seed=0, policy_kwargs={"net_arch": []})
    model.policy.action_net.bias.data += 0.8
    model.policy.value_net = nn.Identity()
    table = torch.zeros(SIZE, SIZE)
    model.policy.value_net.forward = lambda seen: table[tuple(seen.long().T)][:, None]
    _, callback = model._setup_learn(1)
    for _ in range(4):
        model.collect_rollouts(envs, callback, buffer := model.rollout_buffer, 8)
        for x, y in STATES:
            table[x, y] = float(buffer.returns[(buffer.observations == (x, y)).all(axis=2)].mean())
    error = critic_error(model, make_env(**KEYWORDS))
    assert error.target == "V of the sampling policy (γ = 0.99)"
    assert error.rms_error < 0.03 < 1 < error.true_at_start


def test_a_stored_sac_run_knows_its_entropy_coefficient(tmp_path):
    settings = {"num_envs": 8, "hyperparameters": {"learning_starts": 16, "batch_size": 16}}
    agent = train("sac", out=tmp_path, steps=400, settings=settings, checkpoints=1, **KEYWORDS)
    learned = agent.model.log_ent_coef.exp().item()
    assert learned != pytest.approx(0.02) and f"α = {learned:.3g}" in critic_error(agent).target
    weights = dict(np.load(tmp_path / "weights.npz"))
    del weights["log_ent_coef"]
    np.savez(tmp_path / "weights.npz", **weights)
    assert "without its entropy coefficient" in critic_error(load(tmp_path)).unavailable
