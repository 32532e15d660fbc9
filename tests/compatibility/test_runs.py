"""Each release's runs and experiments load, resume without training, and can be added to."""

import csv
import json
import shutil
from pathlib import Path

import pytest

from chlamydia_agents import compare, load
from chlamydia_baselines import evaluate
from compatibility.corrections import corrected_comparison
from compatibility.programs import SMALLEST_TASK, run_folder
from compatibility.releases import FLOAT32, each_name, each_release
from compatibility.snapshots import assert_holds

COUNTS = {"0.1.0": 9, "0.2.0": 28}


@pytest.mark.slow
@each_release()
def test_each_run_scores_as_it_did(release, reading):
    # The suite's other tasks take long to solve.
    records = [
        path
        for path in sorted(Path().rglob("run.json"))
        if "100k-v0" not in path.parts or SMALLEST_TASK in path.parts
    ]
    assert len(records) == COUNTS.get(str(release), len(records))
    for record in records:
        agent, then = load(record.parent), json.loads(record.read_text())
        assert (agent.run.result, agent.run.curve) == (then["result"], then["curve"])
        if not agent.run.is_estimate:  # the others are played in test_pickles.py
            now = evaluate(agent, agent.make_env()).expected_return
            assert now == pytest.approx(then["result"]["expected_return"], rel=FLOAT32), record


@each_name("figures", "runs")
@pytest.mark.usefixtures("no_training")
def test_train_finds_its_run_finished(release, name, chlamydia):
    then = release.frozen("figures", "runs")[name]
    assert_holds(chlamydia(then["line"], "--json").json, then["printed"])


@pytest.mark.slow
@each_release()
@pytest.mark.usefixtures("no_training", "blank_figures")
def test_an_experiment_resumes_without_training(release, chlamydia):
    def rows(path):
        return list(csv.DictReader(path.read_text("utf-8").splitlines()))

    then = corrected_comparison(release, release.frozen("experiment/results"))
    results = compare("experiment.toml", "experiment")
    assert len(results.runs) == len(then["runs"]) and not results.failures
    assert_holds(chlamydia("report experiment --json").json, then)
    for table in release.folder.glob("experiment/*.csv"):
        cells = corrected_comparison(release, rows(table))
        assert_holds(rows(Path("experiment", table.name)), cells, where=table.name)


@each_release("preset-run")
@pytest.mark.parametrize("agent", ["fitted-q", "learned-model"])
def test_a_missing_seed_is_trained_as_it_was(stored, agent):
    """So each hyperparameter in the file still means the same, and old and new share a row."""

    def shapes(agent):  # these show the size of fitted-q's table, which the scores do not
        return sorted(array.shape for array in agent.learner.get_weights().values())

    then = load(folder := run_folder(agent, seed=1))
    shutil.rmtree(folder)
    results = compare("experiment.toml", "experiment")
    assert not (results.failures or results.notices)
    assert_holds((now := load(folder)).run.curve, then.run.curve, tolerance=10 * FLOAT32)
    assert shapes(now) == shapes(then)
    assert len(results.folders(then.run.spec.scenario, agent)) == 2
