"""The estimators of TorchRL and Tianshou pass the check."""

import gymnasium as gym
import numpy as np
import planted_bugs as planted
import pytest
import torch

pytestmark = pytest.mark.clients


@pytest.fixture(scope="module")
def truth():
    return planted.truth_of("gaussian", "terminal", 0.0)


@pytest.mark.parametrize("kind", ["GAE", "TDLambdaEstimator"])
def test_torchrl(truth, kind):
    from tensordict.nn import TensorDictModule
    from torchrl import envs as E
    from torchrl.objectives import value

    rng = np.random.default_rng(0)
    envs = gym.make_vec(
        "Chlamydia-v0", 200, autoreset_mode="SameStep", max_episode_steps=5, **planted.HOST
    )

    def act(seen):
        return torch.as_tensor(planted.sample("gaussian", seen.numpy(), rng)).float()

    policy = TensorDictModule(act, ["observation"], ["action"])
    steps = E.GymWrapper(envs).rollout(30, policy, break_when_any_done=False)
    critic = TensorDictModule(
        lambda seen: truth.critic(seen)[..., None], ["observation"], ["state_value"]
    )
    getattr(value, kind)(gamma=0.99, lmbda=0.9, value_network=critic, deactivate_vmap=True)(steps)
    steps = steps.transpose(0, 1)
    given = {"advantages": steps["advantage"], "value_targets": steps["value_target"]}
    given |= {name: steps["next", name] for name in ("terminated", "truncated")}
    assert truth.check(
        steps["observation"], steps["action"], **given, rewards=steps["next", "reward"]
    )


def test_tianshou(truth):
    from tianshou.algorithm.algorithm_base import Algorithm
    from tianshou.data import Batch, VectorReplayBuffer

    buffer = VectorReplayBuffer(6000, 200)
    arrays = planted.collect("gaussian", "terminal", 200, 6000, 0)
    for seen, actions, _, final, rewards, terminated, truncated in zip(*arrays, strict=True):
        buffer.add(
            Batch(
                obs=seen,
                act=actions,
                rew=rewards,
                terminated=terminated,
                truncated=truncated,
                obs_next=final,
            )
        )
    batch, rows = buffer.sample(0)
    outcome = {"rewards": batch.rew, "terminated": batch.terminated, "truncated": batch.truncated}
    values = truth.critic(batch.obs_next), truth.critic(batch.obs)
    targets, advantages = Algorithm.compute_episodic_return(batch, buffer, rows, *values, 0.99, 0.9)
    assert truth.check(
        batch.obs, batch.act, advantages=advantages, value_targets=targets, **outcome
    )

    def next_values(buffer, rows):
        return torch.as_tensor(truth.critic(buffer[rows].obs_next))

    returns = Algorithm.compute_nstep_return(
        batch, buffer, rows, next_values, 0.99, n_step=3
    ).returns
    assert truth.check(batch.obs, batch.act, q_targets=returns, **outcome)
