"""Action masks, against sb3-contrib's own episodes and against masking by hand."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.evaluation import evaluate_policy
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import PPO
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from chlamydia_agents import RegretCallback, critic_error, record_dataset
from chlamydia_baselines import (
    Categorical,
    NoisyPolicy,
    Rule,
    animate,
    evaluate,
    frozen,
    log_likelihood,
    solve,
)
from chlamydia_env import ChlamydiaEnv, make_env
from conformance import KEYWORDS, assert_conforms, tiny_env
from references import SMALL, assert_mean_is


def allowed_at(x):
    """Below 4 RBs only p = 1, and from 8 on only p ≤ ½."""
    x = np.asarray(x)[..., None]
    return np.where(x < 4, np.arange(5) == 4, (x < 8) | (np.arange(5) <= 2))


def plain(**keywords):
    return tiny_env(action_levels=5, **keywords)


def masker(env=None):
    return ActionMasker(env or plain(), lambda env: allowed_at(env.unwrapped.state[0]))


class Subclass(ChlamydiaEnv):
    def action_masks(self):
        return list(allowed_at(self.state[0]))


class Remembering(gym.Wrapper):
    """The usual way by hand: it notes the mask in step(), and punishes what that forbids."""

    def reset(self, **keywords):
        self.mask = allowed_at(1)
        return self.env.reset(**keywords)

    def step(self, action):
        result = self.env.step(self.base_action(action if self.mask[action] else 0))
        self.mask = allowed_at(self.unwrapped.state[0])
        return result

    def base_action(self, action):
        return action

    def action_masks(self):
        return self.mask


class Discretising(Remembering):
    def __init__(self, env):
        super().__init__(env)
        self.action_space = gym.spaces.Discrete(5)

    def base_action(self, action):
        return np.float32([action / 4])


@pytest.fixture(scope="module")
def model():
    return MaskablePPO("MlpPolicy", masker(), gamma=1, seed=0, policy_kwargs={"net_arch": [8]})


def by_hand(model):
    def policy(seen):
        masks = allowed_at(plain().unwrapped.encoding.states(seen)[0])
        held = model.policy.get_distribution(torch.as_tensor(seen), masks)
        return Categorical(held.distribution.probs)

    return policy


def episodes(policy, deterministic):
    envs = DummyVecEnv([lambda: Monitor(masker())] * 20)
    envs.seed(0)
    return evaluate_policy(policy, envs, 1500, deterministic, return_episode_rewards=True)[0]


@pytest.mark.slow
def test_maskable_ppo_conforms(model):
    assert_conforms(model, masker(), lambda mode: episodes(model, mode), modules=[model.policy])


MASKED = {
    "ActionMasker": masker,
    "a subclass": lambda: Subclass(**KEYWORDS, action_levels=5),
    "own step": lambda: Remembering(plain()),
    "own actions": lambda: Discretising(tiny_env()),
    "DummyVecEnv": lambda: DummyVecEnv([lambda: Monitor(masker())] * 3),
    "VecNormalize": lambda: VecNormalize(DummyVecEnv([masker] * 2), norm_obs=False),
    "own step in each": lambda: DummyVecEnv([lambda: Remembering(plain())] * 3),
    "SyncVectorEnv": lambda: gym.vector.SyncVectorEnv([masker] * 2),
    "one member": lambda: frozen(VecNormalize(DummyVecEnv([masker] * 2), norm_obs=False), 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("deterministic", [True, False])
@pytest.mark.parametrize("name", MASKED)
def test_masks_are_found_wherever_they_are_made(model, name, deterministic):
    right = evaluate(by_hand(model), plain(), deterministic=deterministic)
    result = evaluate(model, MASKED[name](), deterministic=deterministic)
    assert result.expected_return == pytest.approx(right.expected_return, rel=1e-6)
    assert result.continuous_optimal_return == solve(tiny_env()).optimal_return


def test_the_env_is_left_as_it_was(model):
    env = Remembering(plain())
    env.reset(seed=0)
    env.step(4)
    before = pickle.dumps(env)
    evaluate(model, env)
    assert pickle.dumps(env) == before


def test_only_a_policy_that_takes_masks_gets_them():
    ignorant = PPO("MlpPolicy", plain(), seed=0)
    assert evaluate(ignorant, masker()).regret == evaluate(ignorant, plain()).regret
    highest = evaluate(lambda seen, action_masks: (action_masks * range(5)).argmax(1), masker())
    encoding = plain().unwrapped.encoding
    right = evaluate(lambda seen: np.where(encoding.states(seen)[0] < 8, 4, 2), plain())
    assert highest.regret == right.regret
    assert pickle.loads(pickle.dumps(Rule("hold", 4, masker()))) is not None


def test_an_agent_is_refused_on_an_env_without_its_masks(model):
    with pytest.raises(ValueError, match="this env has none"):
        evaluate(model, plain())


def test_epsilon_keeps_to_the_mask(model):
    noisy = NoisyPolicy(model, masker(), epsilon=0.5)
    exact = evaluate(noisy, masker()).expected_return
    assert_mean_is(episodes(noisy, False), exact)
    assert exact > 4  # no episode ends before it has 4 RBs, but by death


@pytest.mark.slow
def test_likelihoods_and_data_sets(model, tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    data = record_dataset("lab/masked-v0", model, masker(), episodes=150, deterministic=False)
    label = data.storage.metadata["chlamydia"]["expected_return"]
    assert label == evaluate(model, masker(), deterministic=False).expected_return
    assert_mean_is([episode.rewards.sum() for episode in data], label)
    for episode in data.iterate_episodes(range(5)):
        seen, masks = episode.observations[:-1], episode.infos["action_masks"][:-1]
        assert (masks == allowed_at(plain().unwrapped.encoding.states(seen)[0])).all()
        held = model.policy.get_distribution(torch.as_tensor(seen), masks)
        right = held.log_prob(torch.as_tensor(episode.actions)).detach().numpy()
        assert episode.infos["log_likelihood"] == pytest.approx(right, abs=1e-6)
        assert log_likelihood(model, masker(), seen, episode.actions) == pytest.approx(
            right, abs=1e-6
        )
    doubled = masker(gym.wrappers.TransformObservation(plain(), lambda o: o / 2, None))
    assert log_likelihood(model, doubled, [doubled.reset()[0]] * 2, [4, 3]).tolist() == [0, -np.inf]


def test_the_critic_the_callback_and_the_animation(model, tmp_path):
    right = evaluate(by_hand(model), plain(), deterministic=False).expected_return
    assert critic_error(model, masker()).true_at_start == pytest.approx(right, rel=1e-6)
    callback = RegretCallback(deterministic=False)
    fresh = MaskablePPO("MlpPolicy", masker(), n_steps=64, seed=0, policy_kwargs={"net_arch": [8]})
    fresh.learn(64, callback)
    assert callback.history[0]["expected_return"] == pytest.approx(right, rel=1e-6)
    env = masker(plain(render_mode="rgb_array"))
    animate(model, env, tmp_path / "episode.gif")
    assert env.unwrapped.state[2] > 1


class NoRepeat(Remembering):
    def step(self, action):
        result = self.env.step(action)
        self.mask = np.arange(5) != action
        return result


class CutShort(Remembering):
    def step(self, action):
        seen, reward, terminated, _, info = super().step(action)
        return seen, reward, terminated, self.unwrapped.state[2] >= 20, info


class Shield(Remembering):
    def base_action(self, action):
        return 0 if self.unwrapped.state[:2] == (4, 0) else action


def monitored(rule):
    return ActionMasker(Monitor(plain()), lambda env: allowed_at(rule(env)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: monitored(lambda env: env.unwrapped.state[2]), "no function of the state"),
        (lambda: monitored(lambda env: 9 * (env.np_random.random() < 0.01)), "no function"),
        (lambda: monitored(lambda env: env.total_steps), "reads Monitor's total_steps"),
        (lambda: monitored(lambda env: 1 / 0), "ZeroDivisionError"),
        (lambda: NoRepeat(plain()), "no function of the state"),
        (lambda: DummyVecEnv([masker, lambda: monitored(lambda env: 5)]), "differs between"),
        (lambda: CutShort(plain()), "ends episodes"),
        (lambda: Shield(plain()), "turns action"),
        (lambda: masker(gym.wrappers.StickyAction(plain(), 0.3)), "turns action"),
    ],
)
def test_refusals(model, build, cause):
    with pytest.raises(ValueError, match=cause):
        evaluate(model, build(), deterministic=False)


def test_a_policy_that_breaks_a_mask_that_a_wrapper_enforces_is_refused():
    with pytest.raises(ValueError, match="turns action 4 into p = 0"):
        evaluate(lambda seen: np.full(len(seen), 4), Remembering(plain()))


@pytest.mark.parametrize("pattern", [[4] * 5, [4, 4, 3, 4, 4]])
def test_a_mask_that_only_the_policys_own_actions_bring_about_is_refused(pattern):
    class Tiring(Remembering):
        def reset(self, **keywords):
            self.actions = []
            return super().reset(**keywords)

        def step(self, action):
            self.actions.append(int(action))
            return self.env.step(action)

        def action_masks(self):
            return np.arange(5) < 5 - (self.actions == pattern)

    def policy(seen, action_masks):
        return np.minimum(np.where(seen[:, 0] == 4, pattern[2], 4), action_masks.sum(axis=1) - 1)

    with pytest.raises(ValueError, match="no function of the state"):
        evaluate(policy, Tiring(make_env(**SMALL, action_levels=5)))


@pytest.mark.slow
@pytest.mark.parametrize("deterministic", [True, False])
def test_masks_on_a_multi_discrete_space(deterministic):
    def build():
        space = gym.spaces.MultiDiscrete([3, 2])
        env = gym.wrappers.TransformAction(tiny_env(), lambda a: (2 * a[:1] + a[1]) / 5, space)
        return Monitor(ActionMasker(env, lambda e: [e.unwrapped.state[0] > 3] * 2 + [True] * 3))

    envs = DummyVecEnv([build] * 20)
    envs.seed(0)
    model = MaskablePPO("MlpPolicy", envs, seed=0, policy_kwargs={"net_arch": [8]})
    returns, _ = evaluate_policy(model, envs, 1000, deterministic, return_episode_rewards=True)
    assert_mean_is(returns, evaluate(model, envs, deterministic=deterministic).expected_return)
