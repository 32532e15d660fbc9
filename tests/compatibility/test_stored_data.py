"""What release 0.1.0 stored opens, and gives the figures that it gave then."""

import json
import pickle
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import stable_baselines3

from chlamydia_agents import Experiment, Results, compare, load
from chlamydia_baselines import Solution, evaluate, solve
from chlamydia_env import generate_instance, make_env
from compatibility import released
from compatibility.released import TINY, tiny_env

STORED = Path(__file__).with_name("0.1.0")
FIGURES = json.loads((STORED / "figures.json").read_text())
TINY_OPTIONS = [f"--{key}={value}" for key, value in TINY.items()]
FLOAT32 = 1e-5  # a network rounds differently on another processor


@pytest.fixture
def stored(workdir):
    """A copy as the working directory, where any training is an error."""
    shutil.copytree(STORED, workdir, dirs_exist_ok=True)
    import own_code

    def refuse(*_):
        raise AssertionError("a stored run was trained again")

    own_code.Constant.learn = refuse
    return workdir


def unpickle(name):
    return pickle.loads((STORED / f"{name}.pickle").read_bytes())


def contents(folder):
    files = [*folder.rglob("run.json"), *folder.rglob("weights.npz")]
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in files}


def assert_holds(new, old):
    """All that `old` says is in `new`, which may say more."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert_holds(new[key], value)
    elif isinstance(old, list):
        for pair in zip(new, old, strict=True):
            assert_holds(*pair)
    else:
        assert new == (pytest.approx(old, rel=1e-6, abs=1e-7) if isinstance(old, float) else old)


def test_an_instance():
    assert json.loads((STORED / "instance.json").read_text()) == generate_instance(1)
    assert make_env(STORED / "instance.json").unwrapped.model.capacity == 158


@pytest.mark.parametrize(
    ("name", "env"), [("solution", tiny_env()), ("solution-independent", "independent")]
)
def test_a_solution(name, env):
    x, fresh = np.arange(24), solve(env)
    for loaded in Solution.load(STORED / f"{name}.npz"), Solution.load(STORED / f"{name}.npz", env):
        assert loaded.value(x, 1) == pytest.approx(fresh.value(x, 1), abs=1e-7)
        assert evaluate(loaded, env).regret < 1e-7


def test_each_run_scores_as_it_did(stored):
    records = sorted(stored.rglob("run.json"))
    assert len(records) == 9
    for record in records:
        agent, then = load(record.parent), json.loads(record.read_text())["result"]
        assert agent.run.result == then
        now = evaluate(agent, agent.make_env()).expected_return
        assert now == pytest.approx(then["expected_return"], rel=FLOAT32)


def test_an_experiment_resumes_without_training(stored, chlamydia):
    before = contents(stored)
    then = json.loads((stored / "experiment/results.json").read_text())
    results = compare("experiment.toml", "experiment")
    assert len(results.runs) == 8 and not results.failures
    assert_holds(chlamydia("report experiment --json").json, then)
    assert contents(stored) == before


def test_a_study_resumes_without_training(stored, chlamydia):
    then = Experiment.from_toml("study/best.toml").plan()
    line = "tune own_code:Constant --search p=0.1..0.9 --trials 3 --seeds 1 --out study --json"
    best = chlamydia(line, *TINY_OPTIONS).json
    assert best["trials"] == 3 and not best["errors"]
    assert Experiment.from_toml("study/best.toml").plan() == then
    p = best["settings"]["hyperparameters"]["p"]
    regret = evaluate(lambda seen: np.full((len(seen), 1), p), tiny_env()).regret
    assert best["regret"] == pytest.approx(regret)


def test_the_papers_results(chlamydia, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)  # for speed
    then = json.loads((STORED / "paper/results.json").read_text())
    now = chlamydia("reproduce --json").json
    # Where Q is flat, p is fixed only to the root of the solver's tolerance, and so is the std.
    stds = [results["optimal_returns"].pop("std of a return") for results in (now, then)]
    assert stds[0] == pytest.approx(stds[1], rel=1e-6, abs=1e-4)
    assert_holds(now, then)


def test_a_data_set(stored, monkeypatch, chlamydia):
    import minari

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(stored / "datasets"))
    dataset = minari.load_dataset("lab/hold-v0")
    env = dataset.recover_environment()
    for episode, facts in zip(dataset, dataset.storage.get_episode_metadata(range(3)), strict=True):
        env.reset(seed=int(facts["seed"]))
        assert np.array_equal([env.step(a)[0] for a in episode.actions], episode.observations[1:])
    score = chlamydia("evaluate hold=8 --noise 0.1 --json", *TINY_OPTIONS).json
    label = dataset.storage.metadata["chlamydia"]
    assert label["expected_return"] == pytest.approx(score["expected_return"], abs=1e-6)

    chlamydia("dataset hold=8 lab/again-v0 --noise 0.1 --episodes 3", *TINY_OPTIONS)
    for then, now in zip(dataset, minari.load_dataset("lab/again-v0"), strict=True):
        assert np.array_equal(then.actions, now.actions)
        assert np.array_equal(then.observations, now.observations)


@pytest.mark.filterwarnings("error:Could not deserialize")
@pytest.mark.parametrize("name", FIGURES["zips"])
def test_an_sb3_zip_of_a_preset(name):
    model = getattr(stable_baselines3, name.upper()).load(STORED / f"{name}.zip")
    agent = load(next(STORED.glob(f"experiment/*/{name}/seed-0")))
    env, then = agent.make_env(), FIGURES["zips"][name]
    assert evaluate(model, env).expected_return == pytest.approx(then["greedy"], rel=FLOAT32)
    sampling = evaluate(agent, env, deterministic=False).expected_return
    assert sampling == pytest.approx(then["sampling"], rel=FLOAT32)


def test_a_zip_opens_in_a_process_that_has_imported_nothing_of_ours(python):
    code = f"from stable_baselines3 import TD3; model = TD3.load({str(STORED / 'td3.zip')!r})\n"
    assert python(code + "print(model.action_noise().shape)") == "(8, 1)"


@pytest.mark.parametrize("name", FIGURES["envs"])
def test_a_pickled_env_plays_on(name):
    play = released.continue_episodes if name == "single" else released.continue_vector
    env = unpickle(f"env-{name}")
    assert np.array(play(env, {}, 12)).tolist() == FIGURES["envs"][name]
    assert evaluate(solve(env), env).regret < 1e-6


@pytest.mark.parametrize("name", FIGURES["policies"])
def test_a_pickled_policy(name):
    if name in ("noisy", "wrapped-rule") and sys.version_info[:2] != (3, 11):
        pytest.skip("this pickle holds bytecode of Python 3.11")
    policy, env = unpickle(f"policy-{name}")
    score = evaluate(policy, env).expected_return
    assert score == pytest.approx(FIGURES["policies"][name], rel=FLOAT32)
    assert policy.predict(env.reset()[0])[0] in env.action_space


@pytest.mark.usefixtures("stored")
def test_pickled_outputs():
    outputs = unpickle("outputs")
    score = outputs["evaluation"].summary()["expected_return"]
    assert score == FIGURES["policies"]["rule"] == pytest.approx(outputs["curves"].ebs[-1])
    assert len(outputs["experiment"].plan()) == 8 and "bias" in outputs["critic"].in_words()
    fresh = Results.read(STORED / "experiment")
    assert [row.name for row in outputs["results"].rows] == [row.name for row in fresh.rows]
