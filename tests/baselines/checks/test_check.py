"""Planted bugs fail and are named, and right code passes, ours and that of Stable-Baselines3."""

import re

import gymnasium as gym
import numpy as np
import planted_bugs as planted
import pytest

from chlamydia_baselines import frozen, solve, true_values
from chlamydia_env import make_env
from references import TINY, constant

PPO, SAC = planted.check_ppo, planted.check_sac
SIZES = {PPO: {"envs": 250, "rows": 5000}, SAC: {"envs": 500, "rows": 12_000}}
UNLISTED = [(PPO, "a bonus for each step"), (SAC, "a constant in the next value")]
CASES = [
    pytest.param(check, bugs, words, id=f"{check.__name__}-{'+'.join(bugs)}")
    for check, bugs, words in planted.planted()
    if check in SIZES and (words or (check, *bugs) in UNLISTED)
]


@pytest.mark.parametrize(("check", "bugs", "words"), CASES)
def test_a_listed_bug_is_named_and_no_bug_gets_a_false_name(check, bugs, words):
    verdicts = planted.judged(check(bugs, 0, reward="dense", **SIZES[check]), words)
    assert verdicts == {"found": True, "named": bool(words), "false name": False}


@pytest.mark.parametrize(
    ("check", "options"),
    [(PPO, {}), (PPO, {"envs": 1}), (SAC, {"reward": "dense"}), (SAC, {"kind": "discrete"})],
)
def test_right_code_passes_and_says_what_was_not_tested(check, options):
    report = check((), 0, **SIZES[check] | options)
    assert report and report.passed and not report.causes
    for words in "would have been found", "would need about", "optimisers and target networks":
        assert words in str(report)


@pytest.fixture(scope="module")
def truth():
    return planted.truth_of("gaussian", "terminal", 0.0)


@pytest.fixture(scope="module")
def steps():
    return planted.collect("gaussian", "terminal", 250, 5000, 0)


def causes_of(truth, steps, layout=np.asarray, **estimates):
    given = {name: layout(array) for name, array in (steps.outcomes() | estimates).items()}
    return truth.check(layout(steps.seen), layout(steps.actions), **given).causes


def time_major(array):
    return array.reshape(-1, *array.shape[2:])


def env_major(array):
    return time_major(array.swapaxes(0, 1))


def shuffled(array):
    return np.random.default_rng(0).permutation(time_major(array))


@pytest.mark.parametrize("layout", [time_major, env_major, shuffled])
def test_a_wrong_discount_is_fitted_in_any_layout(truth, steps, layout):
    targets = steps.rewards + 0.973 * ~steps.terminated * truth.critic(steps.final)
    (cause,) = causes_of(truth, steps, layout, q_targets=targets)
    assert "γ = 0.973, and not 0.99" in cause


@pytest.mark.parametrize("layout", [time_major, env_major])
def test_the_order_of_a_flattened_rollout_is_found(truth, steps, layout):
    advantages = planted.gae(["reset observation"], steps, truth.critic)
    (cause,) = causes_of(truth, steps, layout, advantages=advantages)
    assert "reset observation" in cause


def test_an_estimator_that_uses_no_reward_passes(truth, steps):
    advantages = truth.critic(steps.seen, steps.actions) - truth.critic(steps.seen)
    assert not causes_of(truth, steps, advantages=advantages)


@pytest.mark.parametrize(("scale", "words"), [(0, "reward is missing"), (-1, "wrong sign")])
def test_a_reward_that_is_missing_or_subtracted_is_not_called_scaled(truth, steps, scale, words):
    targets = scale * steps.rewards + 0.99 * ~steps.terminated * truth.critic(steps.final)
    (cause,) = causes_of(truth, steps, q_targets=targets)
    assert words in cause and "scaled" not in cause


def test_a_bug_in_the_stored_rewards_or_flags_is_named(truth, steps):
    for stored, words in [
        (steps._replace(rewards=steps.rewards / 7.3), "scaled, by about 0.137"),
        (steps._replace(rewards=np.roll(steps.rewards, 1, axis=0)), "reward is off"),
        (steps._replace(terminated=steps.terminated | steps.truncated), "Truncation is taken"),
    ]:
        (cause,) = causes_of(truth, stored, advantages=planted.gae((), stored, truth.critic))
        assert words in cause


def test_dropping_the_unfinished_episodes_is_not_called_a_truncation(truth):
    many = planted.collect("gaussian", "terminal", 2000, 16_000, 0)
    many = planted.Steps(*(one.swapaxes(0, 1) for one in many))
    is_finished = (many.terminated | many.truncated)[:, ::-1].cumsum(axis=1)[:, ::-1] > 0
    kept = planted.Steps(*(one[is_finished][:, None] for one in many))
    advantages = planted.gae((), kept, truth.critic)
    for flags in kept.outcomes(), {"rewards": kept.rewards, "terminated": kept.terminated}:
        report = truth.check(kept.seen, kept.actions, advantages=advantages, **flags)
        assert not report and "Truncation is taken" not in str(report)


def test_causes_that_give_the_same_numbers_are_both_named(truth, steps):
    """A Monte Carlo return of the next episode is also GAE's from its first observation."""
    returns = steps.rewards.copy()
    returns[-1] += 0.99 * ~steps.terminated[-1] * truth.critic(steps.after[-1])
    for t in reversed(range(len(returns) - 1)):
        returns[t] += 0.99 * ~steps.terminated[t] * returns[t + 1]
    returns[-1] = np.nan
    (cause,) = causes_of(truth, steps, value_targets=returns)
    assert "equally well" in cause and "reset observation" in cause and "runs on past" in cause


def test_the_actions_of_another_policy_are_named(steps):
    def bolder(seen):
        return planted.Gaussian(planted.mean_of(seen) + 0.2, planted.STD)

    other = true_values(bolder, make_env(**planted.HOST), gamma=0.99, deterministic=False)
    (cause,) = causes_of(other, steps, advantages=planted.gae((), steps, other.critic))
    assert "not drawn from this policy" in cause


def test_a_pass_says_how_many_rows_a_smaller_bias_needs(truth, steps):
    """γ for γ³ is a bias of 0.2, too small for these rows to show when they are shuffled."""

    def report(steps):
        targets = planted.three_step_advantages(["γ for γ³"], steps, truth.critic)
        given = steps.outcomes() | {"q_targets": targets + truth.critic(steps.seen)}
        given = {name: shuffled(array) for name, array in given.items()}
        return truth.check(shuffled(steps.seen), shuffled(steps.actions), **given)

    few = report(steps)
    assert few.passed
    bias, rows = re.search(r"one of ([\d.]+) would need about ([\d,]+) rows", str(few)).groups()
    enough = int(rows.replace(",", "")) * (float(bias) / 0.2) ** 2
    assert not report(planted.collect("gaussian", "terminal", 2000, int(enough), 0))


@pytest.fixture(scope="module")
def rollout(truth):
    """One-step advantages, with the rows that only reset an env."""
    steps = planted.collect("gaussian", "terminal", 250, 5000, 0, "NextStep")
    later = 0.99 * ~steps.terminated * truth.critic(steps.final)
    advantages = steps.rewards + later - truth.critic(steps.seen)
    advantages[1:][(steps.terminated | steps.truncated)[:-1]] = 0
    return truth, steps.seen, steps.actions, advantages, steps.outcomes()


def test_a_trace_through_masked_resets_is_named(truth):
    steps = planted.collect("gaussian", "terminal", 250, 5000, 0, "NextStep")
    advantages = planted.gae(["no mask"], steps, truth.critic)
    advantages[1:][(steps.terminated | steps.truncated)[:-1]] = np.nan
    (cause,) = causes_of(truth, steps, advantages=advantages)
    assert "after termination" in cause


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
    skipped = np.where(is_real, advantages, np.nan)
    assert truth.check(seen, actions, advantages=skipped, rewards=-advantages)
    rewards = np.where(is_real, outcome["rewards"], np.nan)
    assert truth.check(seen, actions, advantages=skipped, **outcome | {"rewards": rewards})


@pytest.mark.parametrize(
    "change", [np.negative, np.zeros_like, lambda a: a / 2, lambda a: np.roll(a, 1, 1)]
)
def test_other_bugs_fail_without_a_name(rollout, change):
    truth, seen, actions, advantages, outcome = rollout
    changed = np.where(advantages != 0, change(advantages), 0)
    (cause,) = truth.check(seen, actions, advantages=changed, **outcome).causes
    assert cause.startswith("No usual bug") and "a bias of" in cause


def test_the_targets_of_dqn_pass_with_the_truth_of_the_optimum():
    env = make_env(**planted.keywords_of("discrete", "terminal"))
    seen, actions, _, final, rewards, terminated, _ = planted.collect(
        "discrete", "terminal", 250, 5000, 0
    )

    def check(truth):
        best = np.max([truth.critic(final, 0 * actions + level) for level in range(5)], axis=0)
        targets = rewards + 0.99 * ~terminated * best
        return truth.check(seen, actions, q_targets=targets, rewards=rewards, terminated=terminated)

    assert check(true_values(solve(env, gamma=0.99), env, gamma=0.99))
    assert "DQN" in str(check(planted.truth_of("discrete", "terminal", 0.0)))


@pytest.mark.filterwarnings("error")
def test_errors_name_their_cause(rollout):
    truth, seen, actions, advantages, _ = rollout
    greedy = true_values(constant(0.5), make_env(**planted.HOST))
    for call, cause in [
        (lambda: truth.check(seen, actions), "nothing to check"),
        (
            lambda: truth.check(seen, actions, advantages=advantages, terminated=advantages),
            "0 or 1",
        ),
        (
            lambda: truth.check(seen, actions, advantages=advantages.T),
            r"advantages of shape \(20, 250\)",
        ),
        (
            lambda: truth.check(seen[:9, :9], actions[:9, :9], advantages=advantages[:9, :9]),
            "too few",
        ),
        (lambda: truth.check(seen + 0.5, actions, advantages=advantages), "stands for no state"),
        (lambda: truth.check(0 * seen + [1, 0], actions, q_targets=advantages), "in one state"),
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


def test_a_normaliser_that_still_learns_must_be_stopped_before_collecting():
    env = gym.wrappers.NormalizeObservation(make_env(**TINY))
    seen = [env.reset(seed=0)[0], env.step([1.0])[0], env.step([1.0])[0]]
    with pytest.raises(ValueError, match="stop it before collecting"):
        true_values(constant(0.5), frozen(env)).critic(np.array(seen))

    env.update_running_mean = False
    seen = [env.reset(seed=0)[0], env.step([1.0])[0]]
    truth = true_values(constant(0.5), env)
    assert truth.critic(np.array(seen)) == pytest.approx(truth.value([1, 2], 0))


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
    model = PPO("MlpPolicy", envs, n_steps=64, seed=0, policy_kwargs={"log_std_init": -1})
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
    model = SAC("MlpPolicy", envs, seed=0, policy_kwargs={"net_arch": [8]}, **options).learn(3000)
    truth = true_values(model, make_env(**TINY), gamma=0.99, deterministic=False, entropy=entropy)
    unscaled = model.policy.unscale_action
    model.critic_target.forward = lambda seen, a: (
        truth.critic(seen, unscaled(a.numpy()))[:, None],
    )
    batch = model.replay_buffer.sample(3000)
    given = {"q_targets": own_targets(model, batch, monkeypatch), "rewards": batch.rewards}
    assert truth.check(
        batch.observations, unscaled(batch.actions.numpy()), **given, terminated=batch.dones
    )
