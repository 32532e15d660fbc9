import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from chlamydia_env import ENV_IDS, ChlamydiaEnv, make_env
from chlamydia_env.rendering import window

ENCODINGS = [
    {},
    {"observation": "scaled", "action": "symmetric", "reward": "dense"},
    {"action_levels": 5},
]


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("env_id", ENV_IDS.values())
def test_passes_the_checker_silently(env_id, encoding, monkeypatch):
    monkeypatch.setattr(window, "RENDER_FPS", 0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gym.make(env_id, **encoding).unwrapped)


def test_passes_sb3s_checker_silently_with_symmetric_actions():
    from stable_baselines3.common.env_checker import check_env as check_for_sb3

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_for_sb3(make_env(action="symmetric"))


def test_one_step_follows_the_papers_law():
    """From (4, 3), the joint law of j and death, against equation (2) written out."""
    env = ChlamydiaEnv(alpha=3, beta=1, c0=0.03, capacity=11)
    env.reset(seed=0)
    counts = np.zeros((5, 2))
    for _ in range(20_000):
        env.reset(options={"state": (4, 3)})
        (x, y), reward, ended, _, _ = env.step(0.6)
        j = int(7 - y)
        assert (x, reward) == ((0, y) if ended else (2 * j, 0))
        counts[j, int(ended)] += 1
    j = np.arange(5)
    death = np.where((j == 0) | (7 + j >= 11), 1, 1 - np.exp(-0.03 * (6 * j + 7 - j)))
    law = stats.binom.pmf(j, 4, 0.6)[:, None] * np.stack([1 - death, death], axis=1)
    assert not counts[law == 0].any()
    assert stats.chisquare(counts[law > 0], 20_000 * law[law > 0]).pvalue > 1e-3


def test_death_time_has_the_given_law():
    pmf = [0.1, 0.0, 0.6, 0.3]
    env = ChlamydiaEnv(death_time_pmf=pmf)
    env.reset(seed=0)
    times = []
    for _ in range(5000):
        env.reset()
        while not env.step(1.0)[2]:
            pass
        times.append(env.state[2])
    assert np.bincount(times)[1:] / 5000 == pytest.approx(pmf, abs=0.025)
    assert 2 not in times


@given(
    scenario=st.sampled_from(list(ENV_IDS)),
    observation=st.sampled_from(["counts", "scaled"]),
    start=st.tuples(st.integers(1, 150), st.integers(0, 149)),
    least=st.sampled_from([0.0, 0.7, 1.0]),
    seed=st.integers(0, 1000),
)
def test_whole_episodes(scenario, observation, start, least, seed):
    """In bounds to the last observation, plain types, and the same total under both rewards."""
    totals = []
    for reward_kind in "terminal", "dense":
        env = ChlamydiaEnv(scenario, observation=observation, reward=reward_kind)
        seen, first_info = env.reset(seed=seed, options={"state": start})
        rng, total, terminated = np.random.default_rng(seed), 0, False
        while not terminated:
            previous = seen
            seen, reward, terminated, truncated, info = env.step(rng.uniform(least, 1))
            assert seen in env.observation_space and seen is not previous
            assert (type(reward), type(terminated), truncated) == (float, bool, False)
            assert {k: type(v) for k, v in info.items()} == {
                k: type(v) for k, v in first_info.items()
            }
            if env.state[0] < 2**17:  # scaled float32 features hold counts exactly up to here
                assert [count[0] for count in env.encoding.states(seen)[:2]] == list(env.state[:2])
            total += reward
        totals.append(total)
    assert totals == [env.state[1]] * 2


@pytest.mark.parametrize("reward", ["terminal", "dense"])
def test_a_step_after_the_end_pays_nothing(reward):
    env = ChlamydiaEnv(reward=reward)
    env.reset(options={"state": (3, 4)})
    assert env.step(0)[1:3] == (7, True)
    with pytest.warns(UserWarning, match="after the end"):
        assert env.step(1)[1:3] == (0, True)


@pytest.mark.parametrize(
    "action", [1, 1.0, [1.0], np.float32(1), np.ones(1, np.float32), np.ones(1), np.array([7.0])]
)
def test_takes_actions_in_any_form(action):
    env = ChlamydiaEnv("threshold")
    env.reset()
    assert env.step(action)[0].tolist() == [2, 0]


@pytest.mark.parametrize(
    ("keywords", "action", "p"),
    [
        ({}, -3.0, 0),
        ({"action": "symmetric"}, -0.9, 0),
        ({"action": "symmetric"}, 0.5, 0.8),
        ({"action": "symmetric"}, 0.9, 1),
        ({"action_levels": 5}, 3, 0.75),
    ],
)
def test_action_encodings(keywords, action, p):
    encoding = ChlamydiaEnv(**keywords).encoding
    assert encoding.probability(np.array([action])) == encoding.probability(action) == p


@pytest.mark.parametrize(
    ("keywords", "action"),
    [({}, a) for a in (np.nan, np.array([np.inf]), np.array([np.nan]), [0.1, 0.2], [], "1", None)]
    + [({"action_levels": 3}, a) for a in (3, -1, 0.5)],
)
def test_refuses_bad_actions(keywords, action):
    env = ChlamydiaEnv(**keywords)
    env.reset()
    with pytest.raises((ValueError, TypeError), match="action"):
        env.step(action)
    assert env.state == (1, 0, 0)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"alpha": -1}, "alpha.*-1"),
        ({"c0": np.nan}, "c0.*nan"),
        ({"beta": "2"}, "beta.*'2'"),
        ({"capacity": 10.5}, "capacity.*10.5"),
        ({"capacity": np.inf}, "capacity.*inf"),
        ({"capacity": True}, "capacity.*True"),
        ({"capacity": 1}, "capacity.*1"),
        ({"capcity": 10}, "did you mean 'capacity'"),
        ({"scenario": "balance"}, "did you mean 'balanced'"),
        ({"observation": "scale"}, "did you mean 'scaled'"),
        ({"render_mode": "text"}, "render_mode"),
        ({"scenario": "threshold", "alpha": 1}, "alpha=1 has no effect"),
        ({"scenario": "independent", "capacity": 9}, "capacity=9 has no effect"),
        ({"death_time_pmf": [1], "c0": 1}, "c0=1 has no effect"),
        ({"death_time_pmf": [0.5, 0.4]}, "0.9"),
        ({"death_time_pmf": [1.5, -0.5]}, "1.5"),
        ({"death_time_pmf": []}, "sum to 1"),
        ({"death_time_pmf": [0.01] * 100}, "limit is 43"),
        ({"death_rate": np.add}, "needs capacity"),
        ({"death_rate": 0.1, "capacity": 9}, "0.1"),
        ({"death_rate": lambda x, y: x / 4, "capacity": 9}, r"1.25 at \(5, 0\)"),
        ({"death_rate": lambda x, y: x * np.nan, "capacity": 9}, "nan"),
        ({"death_rate": lambda x, y: np.zeros(2), "capacity": 9}, "shape"),
        ({"death_rate": np.add, "capacity": 9, "alpha": 1}, "alpha=1 has no effect"),
        ({"action_levels": 1}, "action_levels.*1"),
        ({"action_levels": 3, "action": "symmetric"}, "no effect"),
    ],
)
def test_refuses_bad_keywords(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ChlamydiaEnv(**keywords)


@pytest.mark.parametrize(
    "state", [(0, 3), (-2, 0), (2, -1), (1.5, 0), (np.nan, 0), (200, 100), (1,), (1, 0, 0), 5, "ab"]
)
def test_refuses_impossible_starts(state):
    with pytest.raises((ValueError, TypeError), match="start state"):
        ChlamydiaEnv("threshold").reset(options={"state": state})


def test_a_death_table_is_asked_only_about_states_that_it_has():
    table = np.zeros((10, 10))
    table[3, 1] = 1
    env = ChlamydiaEnv(death_rate=lambda x, y: table[x, y], capacity=10)
    env.reset(options={"state": (8, 1)})
    assert env.step(1)[1:3] == (1, True)
    with pytest.raises(ValueError, match="death rate there is 1"):
        env.reset(options={"state": (3, 1)})


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_taken_mid_episode_continues_alike(duplicate):
    env = make_env("threshold", reward="dense", render_mode="ansi")
    env.reset(seed=3, options={"state": (40, 0)})
    env.step(0.6)
    twin = duplicate(env)
    for _ in range(4):
        assert str(env.step(0.5)) == str(twin.step(0.5))
    assert env.render() == twin.render()


@pytest.mark.parametrize("scenario", [*ENV_IDS, "instance-3"])
def test_the_spec_survives_json(scenario):
    env = make_env(scenario)
    assert gym.make(EnvSpec.from_json(env.spec.to_json())).unwrapped.model == env.unwrapped.model


def test_a_fresh_process_makes_the_env_and_loads_nothing_heavy(python):
    loaded = python(
        "import sys, gymnasium\n"
        "env = gymnasium.make('chlamydia_env:Chlamydia-v0', render_mode='rgb_array')\n"
        "env.reset(); env.step(0.5)\n"
        "print({'torch', 'numba', 'matplotlib', 'PIL', 'pygame'} & sys.modules.keys())"
    )
    assert loaded == "set()"
