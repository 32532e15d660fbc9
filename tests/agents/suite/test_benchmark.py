"""`chlamydia benchmark`, and tuning for it."""

import json
import sys

import numpy as np
import pytest

from chlamydia_agents import Results, Suite, benchmark, compare, load, tune
from chlamydia_agents.suite.benchmark import plan_entry
from chlamydia_baselines import evaluate
from toy_learners import Guess, guesses, stamps

SMALL = "instance-1042"

pytestmark = pytest.mark.usefixtures("blank_figures")


@pytest.fixture(autouse=True)
def nothing_is_published(monkeypatch):
    """A report on the published entries takes most of a second, and is tested elsewhere."""
    monkeypatch.setattr("chlamydia_agents.suite.leaderboard.published_runs", lambda suite: [])


@pytest.mark.parametrize(
    ("given", "steps", "counted", "breaches"),
    [
        ({}, 100_000, True, 0),
        ({"factor": 1.04}, 104_000, True, 0),
        ({"factor": 0}, 100_000, False, 0),
        ({"start": [2, 0]}, 100_000, True, 1),
        ({"other": {"scenario": "balanced"}}, 100_000, True, 1),
        ({"other": {"action": "symmetric"}}, 100_000, True, 1),
    ],
)
def test_a_learners_steps_are_counted(tmp_path, monkeypatch, given, steps, counted, breaches):
    monkeypatch.setattr("chlamydia_agents.suite.protocol.first_seeds", lambda count: [0])
    results = benchmark(
        "toy_learners:Sampler", out=tmp_path, tasks=SMALL, settings={"hyperparameters": given}
    )
    (run,) = results.suite_runs.values()
    assert (run.steps, run.counted, len(run.breaches)) == (steps, counted, breaches)


@pytest.mark.slow
@pytest.mark.usefixtures("without_workers")
def test_the_command_resumes_and_shares_a_folder_with_a_comparison(chlamydia, workdir):
    line = f"benchmark toy_learners:Guess --name guess --out runs --tasks {SMALL}"
    assert "3 of the 36 runs" in chlamydia(line).out
    first = stamps(workdir)
    compare(guesses(1), "runs")
    reply = chlamydia(f"{line},threshold --json").json
    assert first.items() < stamps(workdir).items() and len(reply["runs"]) == 1
    (mine,) = reply["leaderboards"][0]["unranked"]
    assert len(mine["runs"]) == 6
    for folder, run in Results.read("runs").suite_runs.items():
        assert evaluate(load(folder), run.task).share_of_optimum == run.score
    assert "other settings" in chlamydia(f"{line.replace(SMALL, 'balanced')} --set p=0.1").err

    over = chlamydia(f"benchmark toy_learners:Sampler --tasks {SMALL} --set factor=2")
    assert over.code == 1 and over.err.count("budget is spent") >= 3


@pytest.mark.slow
def test_a_learner_in_a_worker_can_start_processes(tmp_path):
    results = benchmark("toy_learners:Forker", out=tmp_path, tasks=SMALL, workers=1)
    assert [run.counted for run in results.suite_runs.values()] == [False] * 3


@pytest.mark.slow
def test_the_report_names_changed_code(chlamydia, workdir, monkeypatch):
    monkeypatch.setattr("chlamydia_agents.suite.protocol.first_seeds", lambda count: [0])
    code = "from toy_learners import Guess\nclass Mine(Guess): pass\n"
    (workdir / "entrant.py").write_text(code)
    benchmark("entrant:Mine", out="runs", tasks=SMALL)
    (workdir / "entrant.py").write_text(code + "Mine.predict = lambda self, o: 0 * o[:, :1]")
    del sys.modules["entrant"]
    assert "is not its score" in chlamydia("report runs").err


def test_tuning_warns_of_a_broken_rule(tmp_path, monkeypatch):
    monkeypatch.setattr("chlamydia_agents.tuning.search.TUNING_TASKS", [SMALL])
    search = {"trials": 1, "seeds": 1, "space": {"start": [[2, 0]]}}
    with pytest.warns(UserWarning, match="no rank: it started episodes in other states"):
        tune("toy_learners:Sampler", out=tmp_path, track="100k", **search)


def test_what_can_be_known_is_said_before_training(tmp_path):
    def enter(agent, **more):
        benchmark(agent, out=tmp_path, **more)

    with pytest.raises(ValueError, match="114,688 steps are over the budget"):
        enter("ppo-terminal")
    with pytest.raises(ValueError, match="over the budget"):
        enter(Guess, settings={"steps": 200_000})
    with pytest.raises(ValueError, match="unknown task 'independent'"):
        enter(Guess, tasks=["independent"])
    with pytest.raises(ValueError, match="is a tuning task"):
        enter(Guess, tasks=["instance-2005"])
    with pytest.raises(ValueError, match="tasks is empty"):
        enter(Guess, tasks=[])
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("agent", ["ppo", "ppo-terminal", "dqn", "a2c"])
def test_an_agent_has_one_setting_on_all_tasks(agent):
    first, *others = plan_entry(agent, "1m", None, {}, Suite("1m").tasks[:4])
    assert first.settings.steps == 10**6 and not first.settings.exploring_starts
    assert len(others) == 11 and all(spec.settings == first.settings for spec in others)


@pytest.mark.slow
@pytest.mark.usefixtures("without_workers")
def test_tuning_sees_the_tuning_tasks_alone_and_its_best_can_be_entered(chlamydia, workdir):
    best = tune(Guess, out="study", track="100k", trials=2, seeds=1, space={"p": [0.2, 0.8]})
    np.random.seed(10_000)  # noqa: NPY002  (as a run seeds it)
    p = 0.8 + np.random.rand() / 100  # noqa: NPY002
    scores = [
        evaluate(lambda o: np.full((len(o), 1), p), task) for task in Suite("100k").tuning_tasks
    ]
    assert best["regret"] == pytest.approx(
        np.mean([100 * (1 - s.share_of_optimum) for s in scores])
    )
    assert chlamydia(f"benchmark study/best.toml --tasks {SMALL}").code == 0
    record = json.loads(next(workdir.rglob("run.json")).read_text())
    assert record["spec"]["settings"]["hyperparameters"] == {"p": 0.8}
    with pytest.raises(ValueError, match="takes no scenario"):
        tune(Guess, "threshold", out="other", track="1m", space={"p": [0.5]})


@pytest.mark.slow
@pytest.mark.usefixtures("without_workers")
def test_more_seeds_resume_from_three_and_each_counts_for_the_exit_code(chlamydia, workdir):
    line = f"benchmark toy_learners:Guess --out runs --tasks {SMALL} --set fail_on=3"
    assert chlamydia(line).code == 0
    first = stamps(workdir)
    reply = chlamydia(f"{line} --seeds 5 --json")
    (mine,) = json.loads(reply.out)["leaderboards"][0]["unranked"]
    assert reply.code == 1 and first.items() < stamps(workdir).items()
    assert sorted(run["seed"] for run in mine["runs"]) == [0, 1, 2, 4]
    assert all(run["versions"]["numpy"] == np.__version__ for run in mine["runs"])
    assert "seeds must be" in chlamydia(f"{line} --seeds 2").err
