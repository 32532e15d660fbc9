"""Action masks, and all else that Tianshou's and TorchRL's own loops pass to a policy."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from torch import nn

from chlamydia_agents import record_dataset
from chlamydia_baselines import evaluate, log_likelihood
from chlamydia_env import make_env
from conformance import assert_conforms, tiny_env

pytestmark = pytest.mark.clients
MASK_SPACE = gym.spaces.Box(0, 1, (5,), bool)


@pytest.fixture(autouse=True)
def libraries():
    global E, M, T
    import tensordict.nn as T
    import torchrl.envs as E
    import torchrl.modules as M

    torch.manual_seed(0)


def plain():
    return tiny_env(action_levels=5)


def allowed(x):
    return np.arange(5) % 3 == 1 if x < 4 else (x < 8) | (np.arange(5) <= 2)


class InObservation(gym.ObservationWrapper):
    def __init__(self, names, reads_the_env):
        super().__init__(plain())
        self.names, self.reads_the_env = names, reads_the_env
        spaces = self.env.observation_space, MASK_SPACE
        self.observation_space = gym.spaces.Dict(dict(zip(names, spaces, strict=True)))

    def observation(self, seen):
        base = self.unwrapped
        x = base.state[0] if self.reads_the_env else base.encoding.states(seen)[0][0]
        return dict(zip(self.names, (seen, allowed(x)), strict=True))


class InInfo(gym.Wrapper):
    def __init__(self, name):
        super().__init__(plain())
        self.name = name

    def reset(self, **keywords):
        seen, info = self.env.reset(**keywords)
        return seen, info | {self.name: allowed(1)}

    def step(self, action):
        *rest, info = self.env.step(action)
        return *rest, info | {self.name: allowed(self.unwrapped.state[0])}


def layer():
    linear = nn.Linear(5, 5)
    linear.weight.data *= 0.2
    linear.bias.data[:] = torch.tensor([0.0, 0.0, 0.0, 2.0, 1.0])
    return linear


class QNetwork(nn.Module):
    def __init__(self, bonus=lambda info: 0):
        super().__init__()
        self.layer, self.bonus = layer(), bonus

    def forward(self, obs, state=None, info=None):
        return self.layer(torch.as_tensor(obs)) + torch.as_tensor(self.bonus(info)), state


def dqn(network):
    from tianshou.algorithm.modelfree.dqn import DiscreteQLearningPolicy

    space = plain().action_space
    return DiscreteQLearningPolicy(model=network, action_space=space, eps_training=0.6)


@pytest.mark.parametrize(
    ("build", "bonus"),
    [
        (lambda: InObservation(("obs", "mask"), False), lambda info: 0),
        (lambda: InObservation(("obs", "mask"), True), lambda info: 0),
        (lambda: InInfo("mask"), lambda info: 100.0 * info.mask),
    ],
)
def test_tianshou(build, bonus):
    from tianshou.data import Collector, CollectStats, VectorReplayBuffer
    from tianshou.env import DummyVectorEnv
    from tianshou.utils.torch_utils import policy_within_training_step

    policy = dqn(QNetwork(bonus))

    def returns(deterministic):
        envs, buffer = DummyVectorEnv([build] * 50), VectorReplayBuffer(5000, 50)
        envs.seed(0)
        np.random.seed(0)  # noqa: NPY002  (its noise is drawn from this one)
        collector = Collector[CollectStats](policy, envs, buffer, not deterministic)
        with policy_within_training_step(policy, not deterministic):
            return collector.collect(n_episode=2000, reset_before_collect=True).returns

    assert_conforms(policy, build(), returns, modules=[policy])


def test_tianshous_data_set_and_likelihoods(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    policy, env = dqn(QNetwork()), InObservation(("obs", "mask"), True)
    for episode in record_dataset("lab/m-v0", policy, env, episodes=20, deterministic=False):
        seen = {name: values[:-1] for name, values in episode.observations.items()}
        assert seen["mask"][np.arange(len(episode)), episode.actions].all()
        random = 0.6 / seen["mask"].sum(axis=1)
        chance = np.exp(episode.infos["log_likelihood"])
        assert (np.isclose(chance, random) | np.isclose(chance, random + 0.4)).all()
    assert np.exp(log_likelihood(policy, env, seen, episode.actions)) == pytest.approx(chance)


def test_a_tianshou_network_may_read_the_generation_only_where_it_is_part_of_the_state():
    def bonus(info):
        return 100.0 * (np.arange(5) == 4 * (info.get("generation", 0) < 3)[:, None])

    with pytest.raises(ValueError, match="reads the generation"):
        evaluate(dqn(QNetwork(bonus)), plain())
    timed = make_env(death_time_pmf=[0] * 5 + [1], observation="scaled", action_levels=5)
    assert evaluate(dqn(QNetwork(bonus)), timed).expected_return == 8


def q_actor(env, key):
    greedy = M.QValueActor(
        layer(),
        in_keys=["observation"],
        spec=env.action_spec,
        action_mask_key="action_mask",
    )
    return T.TensorDictSequential(
        greedy, M.EGreedyModule(env.action_spec, 0.6, action_mask_key=key)
    )


def masked_categorical(env):
    logits = T.TensorDictModule(layer(), ["observation"], ["logits"])
    keys = {"logits": "logits", "mask": "action_mask"}
    return M.ProbabilisticActor(logits, keys, distribution_class=M.MaskedCategorical)


def from_observation(reads_the_env=True):
    env = InObservation(("observation", "action_mask"), reads_the_env)
    return E.GymWrapper(env, categorical_action_encoding=True)


def from_info():
    from torchrl.data import Binary

    reader = E.default_info_dict_reader(["action_mask"], [Binary(5, dtype=torch.bool)])
    env = E.GymWrapper(InInfo("action_mask"), categorical_action_encoding=True)
    return env.set_info_dict_reader(reader)


@pytest.mark.parametrize(
    ("build_env", "build_policy"),
    [
        (lambda: from_observation(False), lambda env: q_actor(env, "action_mask")),
        (from_observation, masked_categorical),
        (from_info, masked_categorical),
        (lambda: E.TransformedEnv(from_observation(), E.ActionMask()), lambda e: q_actor(e, None)),
    ],
)
def test_torchrl(build_env, build_policy):
    env = build_env()
    policy = build_policy(env)

    def returns(deterministic):
        env.set_seed(0)
        with (
            E.set_exploration_type("deterministic" if deterministic else "random"),
            torch.no_grad(),
        ):
            return [env.rollout(24, policy)["next", "reward"].sum().item() for _ in range(1200)]

    assert_conforms(policy, env, returns, modules=[policy])


@pytest.mark.parametrize("entry", ["step_count", "action"])
def test_a_torchrl_module_that_reads_the_past_without_saying_so_is_refused(entry):
    class Peeking(T.TensorDictModuleBase):
        in_keys, out_keys = ["observation"], ["action"]

        def forward(self, entries):
            x = entries["observation"][..., 2:3]
            return entries.set("action", (0.8 + 0.1 * x - 0.1 * entries.get(entry, 0)).float())

    with pytest.raises(ValueError, match="another past"):
        evaluate(Peeking(), E.TransformedEnv(E.GymWrapper(tiny_env()), E.StepCounter()))
