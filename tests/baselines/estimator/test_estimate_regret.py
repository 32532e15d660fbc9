"""What `evaluate` refuses gets an estimate, which is held against exact values or real returns."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

from chlamydia_baselines import (
    Gaussian,
    RecordRegret,
    estimate_regret,
    evaluate,
    frozen,
    regret_from_arrays,
)
from chlamydia_baselines.estimator.episodes import first_of_each_member
from chlamydia_baselines.estimator.recorder import Recorder
from chlamydia_env import ChlamydiaEnv, SixValueStep, make_env
from references import (
    SMALL,
    TINY,
    assert_mean_is,
    constant,
    optimal_value,
    policy_value,
    tiny_death,
)

OPTIMUM = optimal_value(tiny_death, 24)(1, 0)


def hold(seen):
    return 4 / np.maximum(seen[:, :1], 1)


HOLD = policy_value(tiny_death, 24, lambda x, y: [(min(1, 4 / x), 1)])(1, 0)


def many(size=200, **keywords):
    return gym.make_vec("Chlamydia-v0", size, **TINY | keywords)


def assert_covers(estimate, expected_return):
    """At twice the interval's width, so that no seed fails by chance."""
    low, high = estimate.interval
    assert (
        abs(estimate.expected_return - expected_return) < high - low + 1e-6 < 0.3 * expected_return
    )


class FourDoublings:
    def predict(self, observations, state, episode_start, deterministic):
        steps = np.where(episode_start, 0, 0 if state is None else state)
        return np.where(steps < 4, 1, 0.5)[:, None], steps + 1


class OneStepLate:
    def predict(self, observations, state=None, episode_start=None):
        before = np.where(episode_start, 1, 1 if state is None else state)
        return np.minimum(1, 12 / before.clip(1))[:, None], observations[:, 0].copy()


def sb3(kind, size=100, **keywords):
    from stable_baselines3.common.vec_env import DummyVecEnv

    from chlamydia_agents import ChlamydiaVecEnv

    if kind == "native":
        return ChlamydiaVecEnv(num_envs=size, **keywords)
    return DummyVecEnv([lambda: make_env(**keywords)] * 4)


ENVS = {
    "single": lambda: make_env(**SMALL),
    "a view": lambda: frozen(make_env(**SMALL)),
    "SB3's native": lambda: sb3("native", **SMALL),
    "SB3's dummy": lambda: sb3("dummy", **SMALL),
} | {
    f"{kind}, {mode}": lambda kind=kind, mode=mode: (
        gym.vector.SyncVectorEnv([lambda: make_env(**SMALL)] * 4, autoreset_mode=mode)
        if kind == "sync"
        else many(1000, **SMALL, autoreset_mode=mode)
    )
    for kind in ("sync", "native")
    for mode in ("NextStep", "SameStep", "Disabled")
    if kind == "native" or hasattr(gym.vector, "AutoresetMode")
}


@pytest.mark.parametrize("make", ENVS.values(), ids=ENVS)
def test_policies_with_memory(make):
    for policy, right in (FourDoublings(), 20.494313), (OneStepLate(), 20.768697):
        assert_covers(estimate_regret(policy, make(), 400), right)


def test_a_plain_function_keeps_its_memory_as_a_method_does():
    def late(observations, state, episode_start, deterministic):
        assert deterministic
        return OneStepLate().predict(observations, state, episode_start)

    assert_covers(estimate_regret(late, many(400, **SMALL), 400), 20.768697)


def test_each_member_plays_the_same_number_so_short_episodes_do_not_count_more():
    estimate = estimate_regret(hold, many(20_000), 20_000)
    assert estimate.episodes == 20_000
    assert_covers(estimate, HOLD)
    assert estimate_regret(hold, many(30), 100).episodes == 120


@pytest.mark.parametrize(
    "keywords",
    [
        TINY | {"action_levels": 3},
        TINY | {"observation": "scaled", "action": "symmetric"},
        {"death_time_pmf": [0.1, 0.1, 0.2, 0.3, 0.3]},
        {"death_rate": tiny_death, "capacity": 24},
    ],
)
def test_other_envs_against_exact_scores(keywords):
    policy = constant(1 if "action_levels" in keywords else 0.6)
    exact = evaluate(policy, make_env(**keywords))
    estimate = estimate_regret(policy, gym.make_vec("Chlamydia-v0", 500, **keywords), 20_000)
    assert_covers(estimate, exact.expected_return)
    optima = estimate.optimal_return, estimate.continuous_optimal_return
    assert optima == pytest.approx((exact.optimal_return, exact.continuous_optimal_return))


@pytest.mark.parametrize("reward", ["terminal", "dense"])
@pytest.mark.parametrize("mode", [None, "NextStep", "SameStep"])
def test_a_time_limit_loses_all_but_what_was_paid(reward, mode):
    """Three steps of 1, 1 and ½ end with 2 EBs on average, and the terminal reward pays few."""
    keywords = {"scenario": "threshold", "capacity": 24, "reward": reward, "max_episode_steps": 3}
    env = (
        gym.make_vec("Chlamydia-v0", 500, autoreset_mode=mode, **keywords)
        if mode
        else make_env(**keywords)
    )
    estimate = estimate_regret(lambda seen: np.where(seen[:, :1] < 4, 1, 0.5), env, 1500)
    low, high = estimate.interval
    assert abs(estimate.expected_return - (2 if reward == "dense" else 4 / 16)) < high - low < 0.8


class Counting(ChlamydiaEnv):
    def step(self, action):
        result = super().step(action)
        self.returns += [self.state[1]] if result[2] else []
        return result


class Feeds(gym.Wrapper):
    def step(self, action):
        x, y, generation = self.unwrapped.state
        self.unwrapped.state = x, y + 3 * (x == 2 and y < 15), generation
        return self.env.step(action)


def noisy(env):
    rng = np.random.default_rng(0)
    return wrappers.TransformObservation(env, lambda seen: seen + rng.normal(size=2), None)


def monitored(env):
    env = wrappers.RecordEpisodeStatistics(env)
    return wrappers.TransformObservation(env, lambda seen: seen + env.episode_lengths, None)


def rendered(env):
    return wrappers.TransformObservation(env, lambda seen: seen + len(env.render()) % 2, None)


def unchanged(env):
    return env


def last_frame(seen):
    return hold(seen[:, -1])


WRAPPED = {
    "frame stack": (lambda env: wrappers.FrameStackObservation(env, 2), last_frame),
    "delay": (lambda env: wrappers.DelayObservation(env, 1), hold),
    "sticky actions": (lambda env: wrappers.StickyAction(env, 0.3), hold),
    "a normaliser that learns": (wrappers.NormalizeObservation, lambda seen: 0.8 - seen[:, :1] / 4),
    "a noisy sensor": (noisy, hold),
    "a monitor's records": (monitored, hold),
    "render": (rendered, hold),
    "writing the state": (Feeds, hold),
    "a replaced step": (unchanged, hold),
}


@pytest.mark.parametrize(("wrap", "policy"), WRAPPED.values(), ids=WRAPPED)
def test_refused_wrappers_against_real_returns(wrap, policy):
    mode = "ansi" if wrap is rendered else None
    plain = Counting if wrap is unchanged else ChlamydiaEnv
    with pytest.raises(ValueError, match=r"estimate_regret\(policy, env\)"):
        evaluate(policy, wrap(plain(**TINY, render_mode=mode)))
    base = Counting(**TINY, render_mode=mode)
    base.returns = []
    env = RecordRegret(wrap(base))
    seen, _ = env.reset(seed=0)
    while len(base.returns) < 500:
        seen, _, ended, *_ = env.step(policy(seen[None])[0])
        if ended:
            seen, _ = env.reset()
    assert_mean_is(base.returns + env.episode_regrets, OPTIMUM)
    estimate = estimate_regret(policy, env, 400)
    assert_mean_is(np.array(base.returns[-400:]), estimate.expected_return)


def reading(env):
    return lambda seen: hold(np.array([env.unwrapped.state] * len(seen)))


def remembering(env):
    last = [1.0]

    def policy(seen):
        last[0] = 1.0 if seen[0, 0] == 1 else 0.85 * last[0]
        return np.full((len(seen), 1), last[0])

    return policy


def drawing(env):
    rng = np.random.default_rng(0)
    return lambda seen: rng.uniform(0.5, 1, (len(seen), 1))


def dropping(env):
    import torch

    torch.manual_seed(0)
    layers = torch.nn.Linear(2, 8), torch.nn.Dropout(), torch.nn.Linear(8, 1), torch.nn.Sigmoid()
    return torch.nn.Sequential(*layers)


def recurrent(env):
    from sb3_contrib import RecurrentPPO

    return RecurrentPPO("MlpLstmPolicy", env, seed=0, policy_kwargs={"lstm_hidden_size": 4})


def with_gsde(env):
    from stable_baselines3 import PPO

    return PPO("MlpPolicy", env, use_sde=True, seed=0, policy_kwargs={"net_arch": [4]})


POLICIES = {
    "reads the env": reading,
    "its own last action": remembering,
    "random": drawing,
    "one observation": lambda env: lambda seen: [min(1, 4 / seen[0])],
    "dropout": dropping,
    "recurrent": recurrent,
    "gSDE": with_gsde,
}


@pytest.mark.parametrize("make", POLICIES.values(), ids=POLICIES)
def test_refused_policies_against_real_returns(make):
    env, deterministic = make_env(**TINY), make not in (recurrent, with_gsde, drawing)
    with pytest.raises((TypeError, ValueError), match=r"estimate_regret\(policy, env\)"):
        evaluate(make(env), env, deterministic=deterministic)
    env = wrappers.RecordEpisodeStatistics(env, 300)
    estimate = estimate_regret(make(env), env, 300, deterministic=deterministic)
    assert_mean_is(np.array(env.return_queue), estimate.expected_return)


def test_a_function_of_one_observation_on_as_many_envs_as_an_observation_has_entries():
    assert_covers(estimate_regret(lambda seen: 4 / seen[0].clip(1), many(2), 600), HOLD)


def test_a_distribution_is_sampled_and_a_seed_fixes_the_estimate():
    def policy(seen):
        return Gaussian(np.minimum(1, 12 / seen[:, :1].clip(1)), 0.2)

    first, again = (estimate_regret(policy, many(**SMALL), 4000, deterministic=False) for _ in "12")
    assert first == again
    assert_covers(first, 18.599211)


def test_members_that_differ_and_cannot_be_pickled_in_other_processes():
    def member(c0):
        env = make_env(**TINY | {"c0": c0})
        env.unpicklable = (step for step in ())
        return env

    envs = gym.vector.AsyncVectorEnv([lambda: member(0.01), lambda: member(0.03)])
    with pytest.raises(ValueError, match="estimate_regret"):
        evaluate(hold, envs)
    other = evaluate(hold, make_env(**TINY | {"c0": 0.03})).expected_return
    assert_covers(estimate_regret(hold, envs, 300), (HOLD + other) / 2)
    envs.close()


def play(env, steps, policy=hold):
    seen, _ = env.reset(seed=0)
    for _ in range(steps):
        seen = env.step(policy(seen))[0]
    return env


@pytest.mark.parametrize("is_a_function", [False, True])
def test_each_step_is_valued_under_the_model_of_its_time(is_a_function):
    """Converting at once gets 1 EB, and so loses the rest of the optimum."""
    scale = [1]
    own = {"death_rate": lambda x, y: 1 - (1 - tiny_death(x, y)) ** scale[0], "capacity": 24}
    env = RecordRegret(make_env(**own if is_a_function else TINY))
    env.reset(), env.step([0])
    scale[0] = 3
    if not is_a_function:
        env.set_wrapper_attr("c0", 0.03)
    env.reset(), env.step([0])
    later = optimal_value(lambda x, y: 1 - (1 - tiny_death(x, y)) ** 3, 24)(1, 0)
    assert env.episode_regrets == pytest.approx([OPTIMUM - 1, later - 1])
    assert env.total_regret == pytest.approx(OPTIMUM + later - 2)
    assert env.estimate(last=1).regret == pytest.approx(later - 1)


def test_recording_changes_nothing_and_does_not_depend_on_its_batches(monkeypatch):
    whole = play(RecordRegret(many(max_episode_steps=4)), 60)
    monkeypatch.setattr("chlamydia_baselines.estimator.recorder._HELD_STEPS", 500)
    in_parts, plain = (
        play(RecordRegret(many(max_episode_steps=4)), 60),
        play(many(max_episode_steps=4), 60),
    )
    assert np.sort(in_parts.episode_regrets) == pytest.approx(np.sort(whole.episode_regrets))
    np.testing.assert_equal(*(env.step(np.ones((200, 1))) for env in (in_parts, plain)))


def test_a_recorded_env_is_still_scored_copied_and_made_from_its_spec():
    env = RecordRegret(make_env(**TINY))
    env.reset(), env.step([0])
    scaled = wrappers.TransformObservation(env, lambda seen: 2 * seen, None)
    assert evaluate(lambda seen: hold(seen / 2), scaled).expected_return == pytest.approx(HOLD)
    for twin in copy.deepcopy(env), pickle.loads(pickle.dumps(env)):
        twin.reset(), twin.step([0])
        assert len(twin.episode_regrets) == 2
    assert isinstance(gym.make(env.spec), RecordRegret)
    env.close()
    assert len(env.episode_regrets) == 1 and not env.unwrapped.step_listeners


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize("limit", [None, 3])
def test_arrays_give_what_playing_gives(mode, limit):
    envs = many(
        50, autoreset_mode=mode, max_episode_steps=limit, observation="scaled", reward="dense"
    )
    seen, rows = envs.reset(seed=0)[0], []
    for _ in range(40):
        after, _, terminated, truncated, info = envs.step(actions := constant(0.8)(seen))
        final = [
            a if f is None else f for a, f in zip(after, info.get("final_obs", after), strict=True)
        ]
        rows.append((seen, actions, terminated, truncated, final))
        seen = after
    *arrays, truncated, final = map(np.array, zip(*rows, strict=True))
    more = {"truncated": truncated, "next_observations": final} if limit else {}
    estimate = regret_from_arrays(envs, *arrays, **more)
    assert estimate.regret == pytest.approx(
        estimate_regret(constant(0.8), envs, estimate.episodes).regret
    )
    seen, actions, terminated = arrays
    with pytest.raises(ValueError, match="cannot have had p = 0"):
        regret_from_arrays(envs, seen, 0 * actions, terminated, **more)
    if limit:
        assert regret_from_arrays(envs, seen, actions, terminated | truncated, **more) == estimate
        with pytest.raises(
            ValueError, match=r"mark time limits as truncated|cannot follow|cannot have"
        ):
            regret_from_arrays(envs, seen, actions, terminated | truncated)
    else:  # an episode that is under way at the start does not count
        later = regret_from_arrays(envs, *(array[3:] for array in arrays))
        assert later.optimal_return == pytest.approx(OPTIMUM)
    if mode == "SameStep":
        with pytest.raises(ValueError, match="cannot follow"):
            regret_from_arrays(envs, *arrays[:2], np.roll(arrays[2], 1, axis=0))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: RecordRegret(gym.make("CartPole-v1")), "expected a Chlamydia env"),
        (lambda: estimate_regret(hold, gym.make_vec("CartPole-v1", 2, "sync")), "a Chlamydia env"),
        (lambda: RecordRegret(make_env(capacity=10**6)), "limit of 20000"),
        (lambda: estimate_regret(hold, "balanced", 10**12), "episodes must be at most"),
        (lambda: RecordRegret(many()).estimate(), "no episode has finished"),
    ],
)
def test_errors(call, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        call()


@pytest.mark.parametrize("kind", ["six values", "vector", "other processes"])
def test_an_estimate_has_the_expected_cost(kind):
    keywords = TINY | {"cost": lambda x, y: x - y / 2}
    exact = evaluate(hold, single := SixValueStep(make_env(**keywords)))
    env = many(**keywords) if kind == "vector" else single
    if kind == "other processes":
        env = gym.vector.AsyncVectorEnv([lambda: make_env(**keywords)] * 2)
    estimate = estimate_regret(hold, env, 1500)
    env.close()
    assert_covers(estimate, HOLD)
    low, high = estimate.cost_interval
    assert (
        abs(estimate.expected_cost - exact.expected_cost) < high - low < 0.3 * exact.expected_cost
    )
    assert "expected_cost" not in estimate_regret(hold, many(), 200).summary()


@pytest.mark.parametrize("price", [1000, -1000])
def test_the_interval_of_a_cost_covers_one_that_few_samples_show(price):
    envs = many(30_000, cost=lambda x, y: price * ((x == 0) & (y == 2)))
    exact, recorder = evaluate(constant(0.99), envs).expected_cost, Recorder(envs)
    envs.reset(seed=0)
    for _ in range(24):
        envs.step(np.full(30_000, 0.99))
    samples = np.split(first_of_each_member(recorder.episodes(), 1), 300)
    estimates = [recorder.estimate_from(sample) for sample in samples]
    assert np.mean([estimate.expected_cost == 0 for estimate in estimates]) > 0.2
    low, high = np.transpose([estimate.cost_interval for estimate in estimates])
    assert np.mean((low < exact) & (exact < high)) >= 0.95


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_episodes_are_in_order_though_members_spend_steps_on_resets(mode):
    keywords = {"scenario": "threshold", "capacity": 30, "cost": "time"}
    envs, lengths = RecordRegret(gym.make_vec("Chlamydia-v0", 2, mode, **keywords)), []
    envs.reset(seed=0)
    for _ in range(100):
        lengths += np.array([1, 5])[envs.step(np.array([[0.0], [1.0]]))[2]].tolist()
    assert envs.estimate(last=20).expected_cost == np.mean(lengths[-20:]) == 2
    envs.close()


def test_the_jax_env_with_a_short_time_limit():
    pytest.importorskip("gymnax")
    from chlamydia_env import gymnax

    env, params = gymnax.make("threshold", capacity=24, reward="dense")
    limited = env, params.replace(max_steps_in_episode=3)
    estimate = estimate_regret(lambda seen: np.where(seen[:, :1] < 4, 1, 0.5), limited, 400)
    assert estimate.expected_return == pytest.approx(2, abs=0.2)
