"""Each release's studies resume without training, and go on."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest

from chlamydia_agents import Experiment
from chlamydia_baselines import evaluate
from compatibility.released import TINY_OPTIONS, tiny_env
from compatibility.releases import each_name, each_release
from compatibility.snapshots import assert_holds


def trials_in(folder):
    with closing(sqlite3.connect(f"{folder}/study.db")) as database:
        query = "select number, value from trials join trial_values using (trial_id) order by 1"
        return database.execute(query).fetchall()


@each_release()
@pytest.mark.usefixtures("no_training")
def test_a_study_of_a_users_class_has_its_true_regret(chlamydia):
    then = Experiment.from_toml("study/best.toml").plan()
    line = "tune own_code:Constant --search p=0.1..0.9 --trials 3 --seeds 1 --out study --json"
    best = chlamydia(f"{line} {TINY_OPTIONS}").json
    assert best["trials"] == 3 and not best["errors"]
    assert Experiment.from_toml("study/best.toml").plan() == then
    p = best["settings"]["hyperparameters"]["p"]
    regret = evaluate(lambda seen: np.full((len(seen), 1), p), tiny_env()).regret
    assert best["regret"] == pytest.approx(regret)


@each_name("figures", "studies")
@pytest.mark.usefixtures("no_training")
def test_a_study_resumes_without_training(release, name, chlamydia):
    then, trials = release.frozen("figures", "studies")[name], trials_in(name)
    plan = Experiment.from_toml(f"{name}/best.toml").plan()
    assert_holds(chlamydia(then["line"], "--json").json, then["printed"])
    assert Experiment.from_toml(f"{name}/best.toml").plan() == plan
    assert trials_in(name) == trials


@each_release("study-fitted-q")
@pytest.mark.parametrize("name", ["study-fitted-q", "study-learned-model"])
def test_a_study_goes_on(release, stored, name, chlamydia):
    then, trials = release.frozen("figures", "studies")[name], trials_in(name)
    best = chlamydia(then["line"].replace("--trials 3", "--trials 4"), "--json").json
    assert (best["trials"], best["errors"]) == (4, [])
    assert trials_in(name)[:3] == trials
    assert best["regret"] == min(regret for _, regret in trials_in(name))
