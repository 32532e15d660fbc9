"""Users change what a critic's update gets. Each change gives the right figure, or a reason."""

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import QRDQN, TQC
from stable_baselines3 import A2C, DQN, PPO, SAC, TD3
from stable_baselines3.common.buffers import ReplayBuffer, RolloutBuffer
from stable_baselines3.common.callbacks import BaseCallback

from chlamydia_agents import RegretCallback, critic_error
from chlamydia_baselines import true_values
from chlamydia_env import make_env
from references import TINY


def host(algorithm, **keywords):
    return make_env(**TINY, action_levels=3 if algorithm in (DQN, QRDQN) else None, **keywords)


def trained(algorithm, env, callback=None, policy="MlpPolicy", **options):
    options |= {"seed": 0, "policy_kwargs": {"net_arch": [4]}}
    if algorithm in (PPO, A2C):
        return algorithm(policy, env, n_steps=64, **options).learn(64, callback)
    return algorithm(policy, env, buffer_size=200, **options).learn(90, callback)


def true_at_start(model, env, gamma):
    is_greedy, entropy = isinstance(model, DQN | QRDQN | TD3), getattr(model, "ent_coef", 0)
    truth = true_values(model, env, gamma=gamma, deterministic=is_greedy, entropy=entropy)
    if isinstance(model, PPO | A2C):
        return truth.value(1, 0)
    seen = env.reset()[0]
    seen = {key: one[None] for key, one in seen.items()} if isinstance(seen, dict) else seen[None]
    return truth.q_of(seen, model.predict(seen, deterministic=True)[0])[0]


@pytest.mark.parametrize(
    ("algorithm", "options", "gamma"),
    [(PPO, {}, 0.7), (SAC, {"n_steps": 3, "ent_coef": 0.0}, 0.7), (DQN, {}, 1.0)],
)
def test_the_discount_is_the_one_that_the_update_uses(algorithm, options, gamma):
    env = host(algorithm)
    model = trained(algorithm, env, gamma=0.7, **options)
    model.gamma = 1.0
    right = true_at_start(model, env, gamma)
    assert critic_error(model, env).true_at_start == pytest.approx(right, abs=1e-3)


def drawing(change):
    class Changed(ReplayBuffer):
        def sample(self, batch_size, env=None):
            batch = super().sample(batch_size, env)
            return batch._replace(**change(batch))

    return {"replay_buffer_class": Changed}


class Halved(RolloutBuffer):
    def compute_returns_and_advantage(self, last_values, dones):
        super().compute_returns_and_advantage(last_values, dones)
        self.returns /= 2


class Pays(BaseCallback):
    def __init__(self, change):
        super().__init__()
        self.change = change

    def _on_step(self):
        self.locals["rewards"][:] = self.change(self.locals["rewards"])
        return True


@pytest.mark.parametrize(
    ("algorithm", "options"),
    [
        (DQN, drawing(lambda batch: {"rewards": batch.rewards / 10})),
        (DQN, drawing(lambda batch: {"rewards": batch.rewards + 1})),
        (TD3, drawing(lambda batch: {"dones": 0 * batch.dones})),
        (TD3, drawing(lambda batch: {"actions": -batch.actions})),
        (SAC, drawing(lambda batch: {"observations": batch.observations / 24})),
        (SAC, {"callback": Pays(lambda rewards: 3 * rewards)}),
        (PPO, {"callback": Pays(lambda rewards: rewards + 1)}),
        (PPO, {"rollout_buffer_class": Halved}),
    ],
)
def test_changed_targets_get_a_reason(algorithm, options):
    env = host(algorithm)
    error = critic_error(trained(algorithm, env, **options), env)
    assert error.bias is None and "buffer" in error.unavailable
    assert "true_values" in error.in_words()


def test_a_buffer_that_only_draws_in_its_own_way_is_scored():
    env = host(DQN, reward="dense")
    model = trained(DQN, env, **drawing(lambda batch: {}))
    assert critic_error(model, env).true_at_start == pytest.approx(true_at_start(model, env, 0.99))


@pytest.mark.parametrize(
    ("algorithm", "options"),
    [
        (A2C, {}),
        (DQN, {}),
        (QRDQN, {}),
        (TD3, {"target_policy_noise": 0}),
        (SAC, {"ent_coef": 0.1}),
        (TQC, {"ent_coef": 0.1}),
    ],
)
def test_dict_observations(algorithm, options):
    box = gym.spaces.Box(0, 100, (1,))
    env = gym.wrappers.TransformObservation(
        host(algorithm), lambda seen: {"x": seen[:1], "y": seen[1:]}, gym.spaces.Dict(x=box, y=box)
    )
    model = trained(algorithm, env, policy="MultiInputPolicy", **options)
    right = true_at_start(model, env, 0.99)
    assert critic_error(model, env).true_at_start == pytest.approx(right, abs=1e-3)


def test_a_users_buffer_that_shows_nothing_gives_no_figure():
    env = host(DQN)
    model = trained(DQN, env, **drawing(lambda batch: {"rewards": batch.rewards / 10}))
    model.replay_buffer.rewards[:] = 0
    assert "holds none that would show it" in critic_error(model, env).unavailable
    model.replay_buffer.reset()
    assert "not filled" in critic_error(model, env, reward_unit=10).unavailable


@pytest.mark.parametrize("has_unused_arrays", [False, True])
def test_a_buffer_that_keeps_its_rows_in_a_list_gets_a_reason(has_unused_arrays):
    class InAList(ReplayBuffer):
        def __init__(self, *arguments, **keywords):
            if has_unused_arrays:
                super().__init__(*arguments, **keywords)
            self.rows = []

        def add(self, *row):
            self.rows.append(row)

        def size(self):
            return len(self.rows)

    env = host(DQN)
    error = critic_error(trained(DQN, env, replay_buffer_class=InAList), env)
    assert error.bias is None and "keeps its rows elsewhere" in error.unavailable


def test_a_buffers_own_generator_is_left_as_it_was():
    class Seeded(ReplayBuffer):
        def sample(self, batch_size, env=None):
            return self._get_samples(self.rng.integers(self.size(), size=batch_size), env)

    model = trained(DQN, host(DQN), replay_buffer_class=Seeded)
    model.replay_buffer.rng = np.random.default_rng(0)
    assert critic_error(model, host(DQN)).bias is not None
    assert model.replay_buffer.rng.random() == np.random.default_rng(0).random()


def test_the_reason_names_the_wrapper():
    class NoteReward(gym.Wrapper):
        def step(self, action):
            return self.env.step(action)

    error = critic_error(trained(PPO, NoteReward(host(PPO))), host(PPO))
    assert "NoteReward" in error.unavailable


def test_a_critic_check_that_fails_does_not_end_training(monkeypatch):
    monkeypatch.setattr("chlamydia_agents.diagnostics.sb3_critics.critic_values", lambda *_: 1 / 0)
    callback = RegretCallback(1000, critic=True)
    with pytest.warns(UserWarning, match="not recorded: ZeroDivisionError"):
        trained(PPO, host(PPO), callback)
    assert [row["steps"] for row in callback.history] == [0, 64]
