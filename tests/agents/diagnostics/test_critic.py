import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import QRDQN
from stable_baselines3 import DQN, PPO, SAC, TD3
from stable_baselines3.common.vec_env import VecNormalize

from chlamydia_agents import ChlamydiaVecEnv, RegretCallback, critic_error, train
from chlamydia_baselines import frozen, true_values
from chlamydia_env import make_env

# With C = 4 and p = ½ the visits to (1, 0), (2, 0), (2, 1) are 1, ½, ¼. Working back from
# V(2, 1) = 3/4 + 2/2 + 1/4 = 2 gives V(2, 0) = 1/2 + 1 + 0 = 1.5, and V(1, 0) = 1.25.
KEYWORDS = {"scenario": "threshold", "capacity": 4}
VISITS, EBS, TRUE = np.array([1, 0.5, 0.25]), np.array([0, 0, 1]), np.array([1.25, 1.5, 2])
OPTIMAL_V, OPTIMAL_Q = np.array([2.25, 2.25, 3]), np.array([1.625, 2, 2])


def flat(layer, value):
    layer.weight.data[:], layer.bias.data[:] = 0, layer.bias.new_tensor(value)


def ppo(env):
    model = PPO("MlpPolicy", env, gamma=1, policy_kwargs={"log_std_init": -20})
    flat(model.policy.action_net, 0.5)
    flat(model.policy.value_net, 1)
    return model, OPTIMAL_V


def td3(env):
    model = TD3("MlpPolicy", env, gamma=1, target_policy_noise=0, buffer_size=10)
    flat(model.actor.mu[-2], 0)
    flat(model.critic.qf0[-1], 1)
    return model, OPTIMAL_Q


def dqn(env):
    model = DQN("MlpPolicy", env, gamma=1, buffer_size=10)
    flat(model.q_net.q_net[-1], [0, 0, 1, 0, 0])
    return model, OPTIMAL_Q


@pytest.mark.parametrize("reward", ["terminal", "dense"])
@pytest.mark.parametrize("build", [ppo, td3, dqn])
def test_a_critic_that_always_says_one_unit(build, reward):
    keywords = KEYWORDS | {"reward": reward, "action_levels": 5 if build is dqn else None}
    model, optimal = build(ChlamydiaVecEnv(reward_unit=3, **keywords))
    learned = 3 + EBS * (reward == "dense")
    error = critic_error(model, make_env(**keywords))
    assert error.bias == pytest.approx(np.average(learned - TRUE, weights=VISITS))
    assert error.rms_error**2 == pytest.approx(np.average((learned - TRUE) ** 2, weights=VISITS))
    assert error.bias_to_optimum == pytest.approx(np.average(learned - optimal, weights=VISITS))
    assert (error.learned_at_start, error.true_at_start) == pytest.approx((3, 1.25))


@pytest.mark.parametrize("reward", ["terminal", "dense"])
def test_the_distance_of_qrdqns_quantiles(reward):
    """p = ½ returns 0, 1, 2 and 3 with the chances 1/8, 9/16, 1/4 and 1/16."""
    env = ChlamydiaVecEnv(reward_unit=2, **KEYWORDS, reward=reward, action_levels=3)
    model = QRDQN("MlpPolicy", env, gamma=1, buffer_size=10, policy_kwargs={"n_quantiles": 2})
    flat(model.quantile_net.quantile_net[-1], [-3, 1.5, 0, 4, 0.25, 0])  # by quantile, then action
    error = critic_error(model, env)
    between_the_cdfs = [0.5 * 1 / 8, 0.5 * 3 / 8, 3 / 16, 7 / 16]  # up to 0.5, 1, 2 and 3
    assert error.wasserstein == pytest.approx(sum(between_the_cdfs))
    assert "Wasserstein distance of 0.88" in error.in_words()
    assert critic_error(ppo(make_env(**KEYWORDS))[0], make_env(**KEYWORDS)).wasserstein is None


def test_a_users_own_reward_scaling():
    env = gym.wrappers.TransformReward(make_env(**KEYWORDS), lambda reward: reward / 8)
    assert critic_error(ppo(env)[0], env).learned_at_start == pytest.approx(8)


def test_a_loaded_model_does_not_know_its_rewards(tmp_path):
    env = make_env(**KEYWORDS)
    ppo(gym.wrappers.TransformReward(env, lambda r: r / 8))[0].save(tmp_path / "scaled")
    loaded = PPO.load(tmp_path / "scaled")
    assert "reward_unit" in critic_error(loaded, env).unavailable
    assert critic_error(loaded, env, reward_unit=8).learned_at_start == pytest.approx(8)
    ppo(VecNormalize(ChlamydiaVecEnv(**KEYWORDS)))[0].learn(0).save(tmp_path / "normalised")
    assert "VecNormalize" in critic_error(PPO.load(tmp_path / "normalised"), env).unavailable


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (lambda env: SAC("MlpPolicy", env, use_sde=True), "gSDE"),
        (lambda env: ppo(gym.wrappers.ClipReward(env, 0, 1))[0], "clips"),
        (lambda env: np.sin, "not a Stable-Baselines3 agent"),
    ],
)
def test_another_target_gets_a_reason_and_no_number(build, reason):
    env = make_env(**KEYWORDS)
    error = critic_error(build(env), env)
    assert reason in error.unavailable and error.bias is None


class StepCost(gym.Wrapper):
    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        return observation, reward - 0.1, *rest


class DeathPenalty(gym.RewardWrapper):
    def reward(self, reward):
        return reward - (self.unwrapped.state[0] == 0)


@pytest.mark.parametrize("wrap", [StepCost, DeathPenalty])
def test_rewards_changed_out_of_sight_give_no_figure(wrap):
    env = make_env(**KEYWORDS)
    assert critic_error(ppo(wrap(make_env(**KEYWORDS)))[0], env).unavailable


@pytest.mark.parametrize("norm_reward", [True, False])
def test_a_normaliser_switched_after_training_gives_no_figure(norm_reward):
    envs = VecNormalize(ChlamydiaVecEnv(num_envs=4, **KEYWORDS), False, False, norm_reward)
    envs.training, envs.ret_rms.var, envs.ret_rms.count = True, 7.0, 1e12
    model = PPO("MlpPolicy", envs, gamma=1, n_steps=16, seed=0).learn(64)
    flat(model.policy.value_net, 1)
    unit = 7**0.5 if norm_reward else 1
    assert critic_error(model, envs).learned_at_start == pytest.approx(unit)
    envs.norm_reward = not norm_reward
    assert "norm_reward" in critic_error(model, envs).unavailable
    assert critic_error(model, envs, reward_unit=unit).learned_at_start == pytest.approx(unit)


def test_a_reloaded_replay_buffer_shows_the_rewards(tmp_path):
    env = make_env(**KEYWORDS, action_levels=5)
    model = dqn(env)[0].learn(30)
    model.save(tmp_path / "model")
    model.save_replay_buffer(tmp_path / "buffer")
    bias = critic_error(model, env).bias
    for loaded in DQN.load(tmp_path / "model"), DQN.load(tmp_path / "model", env):
        assert critic_error(loaded, env).bias is None
        assert critic_error(loaded, env, reward_unit=1).bias == bias
        loaded.load_replay_buffer(tmp_path / "buffer")
        assert critic_error(loaded, env).bias == bias is not None
    scaled = gym.wrappers.TransformReward(env, lambda r: r / 8)
    assert critic_error(DQN.load(tmp_path / "model", scaled), scaled).bias is None


def test_a_normalisers_clip_counts_however_its_scale_is_known(tmp_path):
    """Returns of 0, 1, 2 and 3 have the chances 1/8, 9/16, 1/4 and 1/16, and 3 is cut to 2."""
    envs = VecNormalize(ChlamydiaVecEnv(**KEYWORDS), False, False, clip_reward=1)
    envs.ret_rms.var, envs.ret_rms.count = 4.0, 100
    model = ppo(envs)[0].learn(0)
    model.save(tmp_path / "model")
    errors = [critic_error(model, envs), critic_error(model, envs, reward_unit=2)]
    errors.append(critic_error(PPO.load(tmp_path / "model"), envs))
    envs.norm_reward = False
    errors.append(critic_error(model, envs, reward_unit=2))
    assert [error.true_at_start for error in errors] == pytest.approx(4 * [1.25 - 1 / 16])
    assert critic_error(model, envs, reward_unit=1).true_at_start == pytest.approx(1.25)


def test_gymnasiums_reward_normaliser_has_a_unit_only_on_policy():
    env = gym.wrappers.NormalizeReward(make_env(**KEYWORDS))
    model = PPO("MlpPolicy", env, n_steps=64, seed=0).learn(64)
    flat(model.policy.value_net, 1)
    assert critic_error(model, frozen(env)).learned_at_start == pytest.approx(
        env.return_rms.var**0.5
    )
    model = SAC("MlpPolicy", env, seed=0).learn(50)
    assert "no common unit" in critic_error(model, frozen(env)).unavailable


def test_during_training_norm_reward_is_as_it_stands():
    envs = VecNormalize(ChlamydiaVecEnv(**KEYWORDS), norm_obs=False, norm_reward=False)
    SAC("MlpPolicy", envs, seed=0).learn(50, callback := RegretCallback(25, critic=True))
    assert ["critic_bias" in point for point in callback.history] == [True] * 3


def test_a_finished_run_says_that_it_has_no_figures(tmp_path):
    train("dqn", out=tmp_path / "runs/one", steps=1, **KEYWORDS)
    with pytest.warns(UserWarning, match="finished earlier has no figures"):
        train("dqn", out=tmp_path / "runs/one", steps=1, critic=True, **KEYWORDS)


def test_the_actions_of_a_replay_buffer_are_recognised():
    env = make_env(**KEYWORDS)
    model = SAC("MlpPolicy", env, seed=0).learn(50)
    truth, batch = true_values(model, env), model.replay_buffer.sample(50)
    with pytest.raises(ValueError, match="unscale_action"):
        truth.q_of(batch.observations, batch.actions)
    actions = model.policy.unscale_action(batch.actions.numpy())
    x, y = batch.observations.numpy().astype(int).T
    assert truth.q_of(batch.observations, actions) == pytest.approx(truth.q(x, y, actions[:, 0]))
