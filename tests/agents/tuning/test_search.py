import os
import signal
from pathlib import Path

import optuna
import pytest

from chlamydia_agents import Experiment, train, tune
from references import TINY
from toy_learners import GUESS, Guess


@pytest.mark.slow
def test_tuning_resumes_and_its_best_can_be_compared(tmp_path):
    def search(folder, trials, **more):
        options = {"space": {"p": (0.1, 0.9)}, "seeds": 1} | more
        return tune(GUESS, out=tmp_path / folder, trials=trials, **options, **TINY)

    early, resumed = search("a?b", 2), search("a?b", 12)
    assert resumed == search("whole", 12) and resumed["regret"] < early["regret"]
    assert 0.65 < resumed["settings"]["hyperparameters"]["p"] < 0.85
    with pytest.raises(ValueError, match="other space"):
        search("a?b", 13, space={"p": [0.5]})
    plan = Experiment.from_toml(tmp_path / "a?b/best.toml").plan()
    assert [spec.settings.hyperparameters for spec in plan.values()] == [
        resumed["settings"]["hyperparameters"]
    ] * 5


def tried(folder):
    study = optuna.load_study(study_name="regret", storage=f"sqlite:///{folder}/study.db")
    return [(trial.params, trial.value) for trial in study.trials]


@pytest.mark.slow
def test_a_stop_in_the_middle_of_a_trial_changes_no_later_one(tmp_path, monkeypatch, capsys):
    def search(folder, trials):
        tune(Guess, out=tmp_path / folder, trials=trials, seeds=1, space={"p": (0.1, 0.9)}, **TINY)

    def interrupted(*_):
        raise KeyboardInterrupt

    search("whole", 13)
    search("cut", 11)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Guess, "learn", interrupted)
        search("cut", 13)
    assert "11 of 13 trials are finished" in capsys.readouterr().err
    search("cut", 13)
    assert tried(tmp_path / "cut") == tried(tmp_path / "whole")


def test_equal_trials_are_trained_once_and_none_survives_toml(tmp_path, monkeypatch):
    monkeypatch.setenv("TOY_LOG", str(tmp_path / "log"))
    space = {"p": [0.3, 0.5, 0.7], "fail_on": [None]}
    best = tune(Guess, out=tmp_path, trials=6, seeds=1, space=space, **TINY)
    assert best["trials"] == 6 and len((tmp_path / "log").read_text().splitlines()) == 3
    spec, *_ = Experiment.from_toml(tmp_path / "best.toml").plan().values()
    assert spec.settings.hyperparameters == {"p": 0.7, "fail_on": None}


def test_a_rejected_value_is_one_failed_trial_and_the_best_settings_are_complete(tmp_path):
    fixed = {"steps": 16, "num_envs": 1, "hyperparameters": {"n_steps": 8}}
    options = {"trials": 2, "seeds": 1, "settings": fixed} | TINY
    best = tune("ppo", out=tmp_path / "study", space={"batch_size": [1, 8]}, **options)
    assert len(best["errors"]) == 1 and "batch_size" in best["errors"][0]
    assert (best["settings"]["reward_scale"], best["settings"]["env"]["reward"]) == (5, "dense")
    # From another agent's name, so that nothing can come from a default.
    again = train("a2c", out=tmp_path / "run", seed=10_000, settings=best["settings"], **TINY)
    assert again.run.result["regret"] == best["regret"]
    with pytest.raises(ValueError, match="did you mean 'batch_size'"):
        tune("ppo", out=tmp_path / "misspelt", space={"batchsize": [8]}, **options)
    assert not (tmp_path / "misspelt").exists()


class Unlucky(Guess):
    """With the better p, it fails as long as there is a file that says how."""

    def learn(self, steps, report):
        mishap = Path(os.environ["TOY_MISHAP"])
        if self.goal == 0.7 and mishap.exists():
            if mishap.read_text() == "killed":
                mishap.unlink()
                os.kill(os.getpid(), signal.SIGKILL)
            raise ValueError("the file server is away")
        super().learn(steps, report)


@pytest.mark.parametrize("how", ["error", pytest.param("killed", marks=pytest.mark.slow)])
def test_what_failed_for_a_passing_reason_is_tried_again(tmp_path, monkeypatch, how):
    def search():
        runs = {"seeds": 2, "workers": 2} if how == "killed" else {"seeds": 1}
        return tune(Unlucky, out=tmp_path, trials=2, space={"p": [0.3, 0.7]}, **runs, **TINY)

    monkeypatch.setenv("TOY_MISHAP", str(tmp_path / "mishap"))
    (tmp_path / "mishap").write_text(how)
    if how == "error":
        assert search()["errors"] == ["ValueError: the file server is away"]
        (tmp_path / "mishap").unlink()
    best = search()
    assert (best["settings"]["hyperparameters"], best["trials"]) == ({"p": 0.7}, 2)
    assert not best["errors"] and not (tmp_path / "mishap").exists()
