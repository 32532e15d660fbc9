"""Each release's entries resume and can be added to, and its leaderboards have the same figures."""

import json
import shutil
from pathlib import Path

import pytest

from chlamydia_agents import Suite, benchmark
from compatibility import programs
from compatibility.corrections import corrected, improvements_as_in
from compatibility.programs import OWN_LOOP, SMALLEST_TASK, STATED_LOOP
from compatibility.releases import each_name, each_release
from compatibility.snapshots import assert_holds

with_suite = each_release("suite-loop")


def assert_stands_as_it_did(release, name):
    then = release.frozen("leaderboards", name)
    board = Suite(then["track"]).leaderboard(*then["folders"])
    assert_holds(programs.standings(board), corrected(release, then["standings"]))


@each_name("leaderboards")
def test_a_leaderboard(release, name, reading, published_then):
    assert_stands_as_it_did(release, name)


@with_suite
def test_a_pickled_leaderboard(release):
    board, then = release.unpickle("leaderboard"), release.frozen("leaderboards", "stated")
    assert_holds(programs.standings(board), corrected(release, then["standings"]))
    assert_holds(improvements_as_in(release, board), then["improvements"])


@each_name("figures", "entries")
@pytest.mark.usefixtures("no_training")
@pytest.mark.filterwarnings("ignore:exploring starts")
def test_an_entry_resumes_without_training(release, name):
    keywords = release.frozen("figures", "entries")[name]
    results = benchmark(**keywords)
    assert not (results.failures or results.notices)
    assert {*results.suite_runs} == {p.parent for p in Path(keywords["out"]).rglob("run.json")}


@with_suite
@pytest.mark.usefixtures("no_training")
def test_a_loop_gets_only_the_unfinished_trials():
    assert list(Suite("100k").trials(**OWN_LOOP)) == []
    assert len(list(Suite("1m").trials(**STATED_LOOP))) == 34


@pytest.mark.slow
@with_suite
def test_new_runs_join_old_ones_in_an_entry(release, stored, published_then):
    """They have the same scores, and their settings do not count as another's."""
    for agent in "own-loop-*", "holding", "learned-model", "fitted-q":
        (folder,) = Path().glob(f"suite-*/100k-v0/{SMALLEST_TASK}/{agent}/seed-2")
        shutil.rmtree(folder)
    assert len([*map(programs.play_trial, Suite("100k").trials(**OWN_LOOP))]) == 1
    for name in "own", "learned-model", "fitted-q":
        benchmark(**release.frozen("figures", "entries")[name] | {"tasks": [SMALLEST_TASK]})
    assert_stands_as_it_did(release, "entered")


@with_suite
def test_a_trial_and_its_run(release, stored):
    (folder,) = Path().glob(f"suite-loop/100k-v0/{SMALLEST_TASK}/*/seed-0")
    then = json.loads((folder / "trial.json").read_text())
    then = {key: part for key, part in then.items() if key not in ("seconds", "versions")}
    shutil.rmtree(folder)
    for trial in Suite("100k").trials(**OWN_LOOP):
        assert (trial.task, trial.seed, trial.steps) == (SMALLEST_TASK, 0, 100_000)
        run = programs.play_trial(trial)
        assert trial.steps_taken == 1
    del then["format"], then["version"]
    assert_holds({name: getattr(run, name) for name in then}, then)
