"""Planted bugs fail and are named, and right code passes, ours and that of Stable-Baselines3."""

from functools import partial

import gymnasium as gym
import numpy as np
import planted_bugs as planted
import pytest

from chlamydia_baselines import Gaussian, check_gradient, evaluate, solve, true_values
from chlamydia_env import make_env
from references import SMALL, TINY, constant

SIZE = {"envs": 250, "rows": 30_000}
BUGS = [(check, *bug) for check, bugs in planted.PLANTED.items() for bug in bugs.items()]


@pytest.mark.parametrize(("check", "bug", "words"), BUGS)
def test_a_planted_bug_is_named(check, bug, words):
    report = check(bug, 0, **SIZE)
    assert not report and not report.passed
    assert len(report.causes) == 1 and words in report.causes[0] and words in str(report)


@pytest.mark.parametrize("check", [planted.check_ppo, planted.check_sac])
def test_a_missing_mask_is_named_under_the_dense_reward_too(check):
    assert "after termination" in str(check("no mask", 0, reward="dense", **SIZE))


@pytest.mark.parametrize(
    ("check", "options"),
    [
        (planted.check_ppo, SIZE),
        (planted.check_ppo, SIZE | {"kind": "discrete", "reward": "dense"}),
        (planted.check_ppo, SIZE | {"envs": 1}),
        (planted.check_sac, SIZE),
        (planted.check_sac, SIZE | {"kind": "discrete", "reward": "dense"}),
        (planted.check_reinforce, SIZE),
    ],
)
def test_right_code_passes_and_says_what_would_have_been_found(check, options):
    report = check(None, 0, **options)
    assert report and "would have been found" in str(report)


@pytest.fixture(scope="module")
def rollout():
    """One-step advantages, with the rows that only reset an env."""
    truth, rng = planted.truth_of("gaussian", "terminal", 0.0), np.random.default_rng(0)
    arrays = planted.collect("gaussian", "terminal", 500, 30_000, rng, "autoreset")
    seen, actions, _, final, rewards, terminated, truncated = arrays
    advantages = rewards + 0.99 * ~terminated * truth.critic(final) - truth.critic(seen)
    advantages[1:][(terminated | truncated)[:-1]] = 0
    outcome = {"rewards": rewards, "terminated": terminated, "truncated": truncated}
    return truth, seen, actions, advantages, outcome


def test_masked_resets_pass_in_any_layout_and_with_any_flags(rollout):
    truth, seen, actions, advantages, outcome = rollout
    assert truth.check(seen, actions, advantages=advantages, **outcome)
    assert truth.check(seen, actions, advantages=advantages)
    assert truth.check(seen, actions, advantages=np.float16(advantages), **outcome)
    later = {name: np.insert(flags, 0, 0, axis=0)[:-1] for name, flags in outcome.items()}
    later["rewards"] = outcome["rewards"]
    assert truth.check(seen, actions, advantages=advantages, **later)
    is_real = advantages != 0
    assert truth.check(seen[is_real], actions[is_real], advantages=advantages[is_real])
    assert truth.check(
        seen, actions, advantages=np.where(is_real, advantages, np.nan), rewards=-advantages
    )


@pytest.mark.parametrize(
    "change",
    [
        np.negative,
        np.zeros_like,
        lambda a: a / 2,
        lambda a: a.clip(-5, 5),
        lambda a: np.roll(a, 1, 1),
    ],
)
def test_other_bugs_fail(rollout, change):
    truth, seen, actions, advantages, outcome = rollout
    changed = np.where(advantages != 0, change(advantages), 0)
    report = truth.check(seen, actions, advantages=changed, **outcome)
    assert not report and "bootstraps" not in str(report)


def test_the_targets_of_dqn_pass_with_the_truth_of_the_optimum():
    env, rng = make_env(**planted.keywords_of("discrete", "terminal")), np.random.default_rng(0)
    arrays = planted.collect("discrete", "terminal", 250, 10_000, rng, None)
    seen, actions, _, final, rewards, terminated, _ = arrays

    def check(truth):
        best = np.max([truth.critic(final, 0 * actions + level) for level in range(5)], axis=0)
        targets = rewards + 0.99 * ~terminated * best
        return truth.check(seen, actions, q_targets=targets, rewards=rewards, terminated=terminated)

    assert check(true_values(solve(env, gamma=0.99), env, gamma=0.99))
    assert "DQN" in str(check(planted.truth_of("discrete", "terminal", 0.0)))


def test_errors_name_their_cause(rollout):
    truth, seen, actions, advantages, _ = rollout
    greedy = true_values(constant(0.5), make_env(**SMALL))
    for call, cause in [
        (lambda: truth.check(seen, actions), "nothing to check"),
        (
            lambda: truth.check(seen, actions, advantages=advantages, terminated=advantages),
            "0 or 1",
        ),
        (
            lambda: truth.check(seen, actions, advantages=advantages.T),
            r"advantages of shape \(60, 500\)",
        ),
        (
            lambda: truth.check(seen[:9, :9], actions[:9, :9], advantages=advantages[:9, :9]),
            "too few",
        ),
        (lambda: truth.check(seen + 0.5, actions, advantages=advantages), "stands for no state"),
        (lambda: greedy.check(seen, actions, advantages=advantages), "could not have taken"),
        (
            lambda: truth.check(
                seen.swapaxes(0, 1), actions.swapaxes(0, 1), advantages=advantages.T
            ),
            "time order",
        ),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()


@pytest.mark.parametrize("library", ["numpy", "torch", "jax.numpy"])
def test_the_critic_answers_in_kind_and_is_not_0_at_the_end(library):
    truth = true_values(constant(0.5), make_env("threshold", capacity=4))
    asarray = __import__(library, fromlist=["asarray"]).asarray
    seen = asarray(np.float32([[[1, 0], [2, 1], [0, 3]]]))
    values, q = truth.critic(seen), truth.critic(seen, asarray(np.zeros((1, 3, 1), np.float32)))
    assert type(values) is type(seen) and values.dtype == seen.dtype
    assert values[0, :2].tolist() == [1.25, 2] and q[0, :2].tolist() == [1, 3]
    assert values[0, 2] > 0


@pytest.mark.slow
def test_stable_baselines3s_rollout_buffer_passes():
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_util import make_vec_env

    envs = make_vec_env("Chlamydia-v0", 50, seed=0, env_kwargs=TINY | {"max_episode_steps": 3})
    model = PPO("MlpPolicy", envs, n_steps=200, seed=0, policy_kwargs={"log_std_init": -1})
    model.policy.action_net.bias.data += 0.8
    truth = true_values(model, make_env(**TINY), gamma=0.99, deterministic=False)
    own = model.policy.forward
    model.policy.forward = lambda seen: ((out := own(seen))[0], truth.critic(seen), out[2])
    model.policy.predict_values = truth.critic
    model.train = lambda: None
    buffer = model.learn(1).rollout_buffer
    estimates = {"advantages": buffer.advantages, "value_targets": buffer.returns}
    assert truth.check(buffer.observations, buffer.actions, **estimates, log_probs=buffer.log_probs)
    ends = np.roll(
        buffer.episode_starts, -1, axis=0
    )  # time limits too, whose value is in the reward
    assert truth.check(
        buffer.observations, buffer.actions, **estimates, rewards=buffer.rewards, terminated=ends
    )


@pytest.mark.slow
@pytest.mark.parametrize("n_steps", [1, 3])
def test_stable_baselines3s_replay_buffer_and_sac_targets_pass(n_steps, monkeypatch):
    from stable_baselines3 import SAC
    from stable_baselines3.common.env_util import make_vec_env

    from agents.diagnostics.test_critic_targets import own_targets

    envs = make_vec_env("Chlamydia-v0", 50, seed=0, env_kwargs=TINY | {"max_episode_steps": 3})
    entropy = 0.5 * (n_steps == 1)  # its n-step returns leave out the bonus of the steps between
    options = {"learning_starts": 0, "gradient_steps": 0, "ent_coef": entropy, "n_steps": n_steps}
    model = SAC("MlpPolicy", envs, seed=0, policy_kwargs={"net_arch": [8]}, **options).learn(10_000)
    truth = true_values(model, make_env(**TINY), gamma=0.99, deterministic=False, entropy=entropy)
    unscaled = model.policy.unscale_action
    model.critic_target.forward = lambda seen, a: (
        truth.critic(seen, unscaled(a.numpy()))[:, None],
    )
    batch = model.replay_buffer.sample(10_000)
    given = {"q_targets": own_targets(model, batch, monkeypatch), "rewards": batch.rewards}
    assert truth.check(
        batch.observations, unscaled(batch.actions.numpy()), **given, terminated=batch.dones
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("bias", "passes"), [(0, True), (1, False)])
def test_estimates_without_noise_are_checked_across_the_gradient_too(bias, passes):
    def policy(parameters, seen):  # the second parameter has a gradient of 0
        return Gaussian(parameters[:1], 0.2)

    env = make_env(**TINY)
    below, above = (evaluate(partial(policy, [p]), env, deterministic=False) for p in (0.59, 0.61))
    slope = np.float32((above.expected_return - below.expected_return) / 0.02)
    estimates = [[slope, bias * slope]] * 32  # whose variance is exactly 0
    assert check_gradient(policy, env, estimates, parameters=np.array([0.6, 0])).passed == passes


def test_the_gradient_of_a_torch_network():
    import torch

    class Policy(torch.nn.Linear):
        def forward(self, seen):
            return torch.distributions.Normal(0.7 + super().forward(seen) / 20, 0.3)

    torch.manual_seed(0)
    policy, envs, estimates = Policy(2, 1), gym.make_vec("Chlamydia-v0", 300, **TINY), []
    for seed in range(30):
        seen, running, log_probs, returns = envs.reset(seed=seed)[0], np.ones(300, bool), 0, 0
        while running.any():
            actions = (drawn := policy(torch.as_tensor(seen))).sample()
            seen, rewards, terminated, *_ = envs.step(actions.numpy())
            log_probs += drawn.log_prob(actions)[:, 0] * torch.as_tensor(running)
            returns, running = returns + rewards * running, running & ~terminated
        objective = (log_probs * torch.as_tensor(returns - 4)).mean()
        estimates.append(torch.autograd.grad(objective, [*policy.parameters()]))
    assert check_gradient(policy, envs, iter(estimates))
    stacks = {
        name: torch.stack(parts)
        for name, *parts in zip(("weight", "bias"), *estimates, strict=True)
    }
    assert check_gradient(policy, envs, stacks)
    assert (
        "scaled by about"
        in check_gradient(policy, envs, {k: 3 * x for k, x in stacks.items()}).causes[0]
    )
    assert not check_gradient(policy, envs, stacks | {"bias": -stacks["bias"]})
    assert "all 0" in str(check_gradient(policy, envs, np.zeros((20, 3))))
    with pytest.raises(ValueError, match="NaN"):
        check_gradient(policy, envs, np.full((20, 3), np.nan))
    with pytest.raises(ValueError, match="too few"):
        check_gradient(policy, envs, estimates[:3])
