"""Hidden RBs and many cells, against the plain env and the reference recursions."""

import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import chlamydia_baselines as baselines
from chlamydia_baselines import RecordRegret, Rule, Solution, estimate_regret, evaluate, solve
from chlamydia_env import make_env
from references import TINY, assert_mean_is, constant, optimal_value, policy_value, tiny_death

pytestmark = pytest.mark.filterwarnings("ignore:.*unfinished", "ignore:.*hold most")
IDS = "ChlamydiaMemory-v0", "ChlamydiaTissue-v0"
OPTIMUM = optimal_value(tiny_death, 24)(1, 0)
TASKS = [
    TINY | {"observation": "ebs"},
    TINY | {"observation": "scaled-ebs", "cells": 3, "action": "symmetric", "cost": "time"},
    TINY | {"observation": "scaled", "cells": 2, "action_levels": 4, "reward": "dense"},
    {"death_time_pmf": [0.1, 0.2, 0.3, 0.4], "cells": 3},
    {"death_time_pmf": [0.1, 0.2, 0.3, 0.4], "observation": "scaled-ebs"},
]


def value_of(p):
    return policy_value(tiny_death, 24, lambda x, y: [(p(x, y), 1)])(1, 0)


def first_episodes(envs, act):
    """The return of each member's first episode."""
    (seen, _), running, returns = envs.reset(seed=0), np.ones(envs.num_envs, bool), 0
    while running.any():
        seen, rewards, terminated, *_ = envs.step(act(seen))
        returns, running = returns + rewards * running, running & ~terminated
    return returns


@pytest.mark.parametrize("env_id", IDS)
def test_the_checkers_and_the_pictures(env_id):
    check_env(gym.make(env_id).unwrapped, skip_render_check=True)
    for mode in "rgb_array", "ansi":
        env = gym.make(env_id, render_mode=mode)
        env.reset(seed=0)
        first = env.render()
        env.step(np.ones(env.action_space.shape))
        assert not np.array_equal(first, env.render())
    checker = pytest.importorskip("stable_baselines3.common.env_checker")
    checker.check_env(gym.make(env_id, action="symmetric"))


@pytest.mark.parametrize("observation", ["ebs", "scaled-ebs", "counts", "scaled"])
def test_the_memory_task_is_the_plain_one_and_shows_nothing_of_x(observation):
    env, plain, shown = make_env("memory", observation=observation), make_env(), {}
    for seed in range(30):
        (seen, info), (counts, _) = env.reset(seed=seed), plain.reset(seed=seed)
        terminated = False
        while not terminated:
            assert info == {} and shown.setdefault(counts[1], seen.tolist()) == seen.tolist()
            seen, reward, terminated, _, info = env.step([0.8])
            counts, *rest = plain.step([0.8])[:3]
            assert [reward, terminated] == rest
    assert len({tuple(seen) for seen in shown.values()}) == len(shown) > 20
    envs = gym.make_vec(IDS[0], 2, autoreset_mode="SameStep")
    assert envs.reset()[1] == envs.step(np.zeros((2, 1)))[4]["final_info"] == {}


def test_a_host_that_has_ended_keeps_its_ebs_and_ignores_its_action():
    env = make_env("threshold", capacity=6, cells=3, cost="time")
    assert env.reset(seed=0)[0].tolist() == [1, 0] * 3
    steps = [env.step(action) for action in ([0, 1, 1], [np.nan, 0, 1], [1, 1, 1])]
    assert [(seen.tolist(), *rest) for seen, *rest in steps] == [
        ([0, 1, 2, 0, 2, 0], 1, False, False, {"generation": 1, "cost": 3}),
        ([0, 1, 0, 2, 4, 0], 2, False, False, {"generation": 2, "cost": 2}),
        ([0, 1, 0, 2, 0, 0], 0, True, False, {"generation": 3, "cost": 1}),
    ]


def test_cells_are_independent_and_each_has_its_own_action():
    envs, p = gym.make_vec("Chlamydia-v0", 20_000, **TINY, cells=3), [0.6, 0.75, 0.9]
    returns = first_episodes(envs, lambda seen: np.tile(p, (len(seen), 1)))
    assert_mean_is(returns, sum(value_of(lambda x, y, own=own: own) for own in p))
    variance = sum(evaluate(constant(own), make_env(**TINY)).std ** 2 for own in p)
    assert returns.var() == pytest.approx(variance, rel=0.05)


@pytest.mark.parametrize("keywords", TASKS)
def test_the_solution_reaches_the_optimum_from_the_tasks_own_observations(keywords, tmp_path):
    env, envs = make_env(**keywords), gym.make_vec("Chlamydia-v0", 3000, **keywords)
    solve(env).save(tmp_path / "best")
    best, hosts = Solution.load(tmp_path / "best"), keywords.get("cells", 1)
    one = solve(make_env(**keywords | {"cells": 1, "observation": "counts"}))
    assert best.optimal_return == hosts * one.optimal_return
    for played, episodes in (env, 50), (envs, 6000):
        estimate = estimate_regret(best, played, episodes)
        assert estimate.regret < 1e-6 and estimate.optimal_return == pytest.approx(
            best.optimal_return
        )
    envs = gym.make_vec("Chlamydia-v0", 3000, autoreset_mode="SameStep", **keywords)
    (seen, _), memory, starts = envs.reset(seed=0), None, np.ones(3000, bool)
    running, returns = starts.copy(), 0
    while running.any():
        actions, memory = best.predict(seen, memory, starts)
        seen, rewards, starts, *_ = envs.step(actions)
        returns, running = returns + rewards * running, running & ~starts
    assert_mean_is(returns, best.optimal_return)


def test_a_policy_without_memory_is_scored_exactly():
    score = evaluate(lambda seen: 0.9 - 0.1 * seen, make_env(**TINY, observation="ebs"))
    assert score.expected_return == pytest.approx(value_of(lambda x, y: max(0.9 - 0.1 * y, 0)))
    assert score.optimal_return == pytest.approx(OPTIMUM)
    score = evaluate(Rule("constant", 0.7, env := make_env("memory", **TINY)), env)
    assert score.expected_return == pytest.approx(value_of(lambda x, y: 0.7))


@pytest.mark.parametrize("limit", [None, 4])
@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
def test_the_regret_of_a_policy_that_acts_across_cells(mode, limit, monkeypatch):
    monkeypatch.setattr("chlamydia_baselines.estimator.recorder._HELD_STEPS", 500)
    size, keywords = 8 if mode == "sync" else 100, TINY | {"cells": 3, "max_episode_steps": limit}
    envs = RecordRegret(gym.make_vec("Chlamydia-v0", size, mode, **keywords))
    (seen, _), so_far, finished = envs.reset(seed=0), np.zeros((2, size)), []
    best, is_reset = solve(make_env(**TINY)), np.zeros(size, bool)
    for _ in range(300):  # each cell looks at its neighbour's RBs
        x, y, p = seen[:, ::2], seen[:, 1::2], (4 / np.roll(seen[:, ::2], 1, 1).clip(1)).clip(0, 1)
        seen, rewards, terminated, truncated, _ = envs.step(p)
        lost = best.value(seen[:, ::2], seen[:, 1::2]) * (seen[:, ::2] > 0) * truncated[:, None]
        so_far += rewards, (best.value(x, y) - best.q(x, y, p) + lost).sum(axis=1) * ~is_reset
        is_reset = terminated | truncated
        finished, so_far = [*finished, *so_far.T[is_reset]], so_far * ~is_reset
    returns, regrets = np.transpose(finished)
    assert envs.episode_regrets == pytest.approx(regrets, abs=1e-5)
    assert_mean_is(returns + regrets, 3 * OPTIMUM)


def test_the_regret_of_cells_is_the_sum_of_their_exact_ones():
    env = make_env(**TINY, cells=4, cost="time")
    estimate = estimate_regret(Rule("constant", 0.8, env), env, 500)
    one = evaluate(constant(0.8), make_env(**TINY, cost="time"))
    assert estimate.interval[0] < 4 * one.regret < estimate.interval[1] < 4.5 * one.regret
    assert estimate.cost_interval[0] < 4 * one.expected_cost < estimate.cost_interval[1]


@pytest.mark.parametrize(
    "keywords", [{"observation": "ebs"}, {"cells": 3}, {"cells": 2, "action_levels": 3}]
)
def test_noise_costs_each_host_what_it_costs_a_plain_one(keywords):
    envs, cells = gym.make_vec("Chlamydia-v0", 500, **TINY | keywords), keywords.get("cells", 1)
    plain = make_env(**TINY, action_levels=keywords.get("action_levels"))
    noise = {"epsilon": 0.3} if "action_levels" in keywords else {"std": 0.3}
    exact = evaluate(baselines.NoisyPolicy(solve(plain), plain, **noise), plain).regret
    low, high = estimate_regret(
        baselines.NoisyPolicy(solve(envs), envs, **noise), envs, 4000
    ).interval
    assert 2 * low - high < cells * exact < 2 * high - low < 1.3 * cells * exact


def test_a_policy_for_another_encoding_is_refused():
    rule = Rule("hold", 10, make_env(**TINY))
    with pytest.raises(baselines.PolicyMismatch, match="made for observation='counts'"):
        evaluate(rule, make_env(**TINY, observation="scaled"))
    with pytest.raises(baselines.PolicyMismatch, match="made for observation='counts'"):
        estimate_regret(rule, make_env("memory", **TINY), 10)


def test_a_torch_distribution_over_all_cells():
    torch = pytest.importorskip("torch")
    envs = gym.make_vec("Chlamydia-v0", 500, **TINY, cells=2)

    def policy(seen, cells=2):
        return torch.distributions.Normal(torch.full((len(seen), cells), 0.8), 0.3)

    for deterministic in True, False:
        low, high = estimate_regret(policy, envs, 4000, deterministic=deterministic).interval
        one = evaluate(lambda seen: policy(seen, 1), make_env(**TINY), deterministic=deterministic)
        # A 95% interval misses now and then, so it is widened by half its width on each side.
        assert abs(2 * one.regret - (low + high) / 2) < high - low < 0.6


@pytest.fixture
def jax():
    """Compiling takes far longer than running here, so it is done with little effort."""
    jax = pytest.importorskip("jax")
    jax.config.update("jax_disable_most_optimizations", True)
    yield jax
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.mark.parametrize(
    ("keywords", "sampler"),
    [(TASKS[3], "rejection"), *((own, "inversion") for own in TASKS[1:3] + TASKS[4:])],
)
def test_the_jax_env_shows_and_pays_the_same(keywords, sampler, jax):
    gymnax = pytest.importorskip("chlamydia_env.gymnax")
    (env, params), plain = gymnax.make(**keywords, sampler=sampler), make_env(**keywords)
    encoding, shape = plain.unwrapped.encoding, plain.action_space.shape
    action = np.resize(encoding.actions(np.array([2 / 3, 1, 2 / 3])), shape)
    assert env.action_space(params).sample(jax.random.key(0)).shape == shape

    def episode(key):
        def step(state, key):
            seen, state, reward, done, info = env.step_env(key, state, action, params)
            return state, (seen, state, reward, done, info)

        return jax.lax.scan(step, env.reset(key, params)[1], jax.random.split(key, 24))[1]

    keys = jax.random.split(jax.random.key(0), 3000)
    seen, state, rewards, done, info = jax.jit(jax.vmap(episode))(keys)
    x, y = (np.array(counts).reshape(3000, 24, -1) for counts in (state.x, state.y))
    shown = encoding.observe(x.ravel(), y.ravel(), np.array(state.time).repeat(encoding.cells))
    assert np.array_equal(seen, shown.reshape(seen.shape)) and np.array_equal(done, ~x.any(axis=2))
    assert ("generation" in info) != encoding.hides_rbs
    one = make_env(**keywords | {"cells": 1})
    exact = [evaluate(constant(own), one).expected_return for own in action.ravel()]
    assert_mean_is(np.sum(rewards, axis=1), sum(exact))
    best = solve((env, params))
    assert estimate_regret(best, (env, params), 20).regret < 1e-6


@pytest.mark.parametrize("task", ["memory", "tissue"])
@pytest.mark.parametrize(
    "call",
    [
        lambda env: evaluate(solve(env), env),
        lambda env: baselines.simulate(solve(env), env),
        lambda env: baselines.solve_risk(env, cvar=0.5),
        lambda env: baselines.pareto_front(env),
        lambda env: baselines.export_mdp(env, [0, 1]),
        lambda env: baselines.true_values(constant(0.5), env).critic(env.reset()[0][None]),
    ],
)
def test_what_has_no_meaning_names_the_call_that_works(task, call):
    with pytest.raises(ValueError, match="estimate_regret"):
        call(make_env(task, **TINY, cost="time"))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: make_env(cells=0), "cells must be at least 1"),
        (lambda: make_env(cells=1025), "cells must be at most 1024"),
        (lambda: gym.make_vec(IDS[1], 2**21), "num_envs with 16 cells each must be at most"),
        (lambda: (env := make_env("tissue"), env.reset(), env.step([1.0])), "each cell"),
        (lambda: solve(make_env("memory", **TINY)).predict([-1, -1]), "episode_start"),
        (lambda: solve(make_env("memory", **TINY)).predict([0, 0], None, True), "do not follow"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_a_copy_and_a_curriculum_of_a_tissue():
    env = make_env("tissue")
    env.reset(seed=0)
    twin = copy.deepcopy(env)
    assert np.array_equal(env.step(np.full(16, 0.5))[0], twin.step(np.full(16, 0.5))[0])
    env.set_wrapper_attr("c0", 100)
    assert env.step(np.ones(16))[2] and not twin.step(np.ones(16))[2]


@pytest.mark.slow
@pytest.mark.usefixtures("without_workers", "blank_figures")
def test_training_on_both(chlamydia, workdir):
    pytest.importorskip("stable_baselines3")
    from chlamydia_agents import Experiment, compare, load, write_report

    small = {"num_envs": 4, "hyperparameters": {"batch_size": 64}}
    cases = {
        "memory": {"ppo": small, "ppo-frame-stack": small},
        "tissue": {"sac": small | {"hyperparameters": {"batch_size": 64, "learning_starts": 200}}},
    }
    for task, agents in cases.items():
        experiment = Experiment(agents, [{"scenario": task} | TINY], 1, 512, 1)
        results = compare(experiment, workdir / task)
        write_report(results, workdir / task)
        assert not results.failures and not results.notices
        for folder, run in results.runs.items():
            agent, cells = load(folder), 16 if task == "tissue" else 1
            assert agent.encoding.hides_rbs == (task == "memory")
            assert run.is_estimate == (run.spec.agent != "ppo")
            assert run.result["optimal_return"] == pytest.approx(cells * OPTIMUM)
            low, high = estimate_regret(agent, agent.make_env(), 100).interval
            assert 2 * low - high < run.result["regret"] < 2 * high - low
    assert "both counts" in chlamydia("train fitted-q --scenario memory").err
    assert "one cell" in chlamydia("dataset optimal lab/cells-v0 --cells 2 --capacity 20").err
    assert chlamydia("solve tissue --cells 2 --json").json["optimal_return"] == pytest.approx(
        647.918
    )


def test_a_stack_of_frames_is_played_as_it_was_trained_and_can_be_copied():
    pytest.importorskip("stable_baselines3")
    from chlamydia_agents.learners.presets import agent_settings
    from chlamydia_agents.learners.registry import build_learner

    settings = agent_settings("ppo-frame-stack", num_envs=64)
    learner = build_learner(settings, {"scenario": "memory"} | settings.env, 0)
    envs, memory, starts = learner.model.get_env(), None, np.ones(64, bool)
    stacked = envs.reset()
    for _ in range(30):
        actions, memory = learner.predict(stacked[:, -2:], False, memory, starts)
        assert np.array_equal(memory, stacked)
        stacked, _, starts, _ = envs.step(actions)
    copied = copy.deepcopy(learner).model.get_env()
    assert np.array_equal(copied.step(actions)[0], envs.step(actions)[0])
