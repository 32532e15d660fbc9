import csv

import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.logger import configure
from stable_baselines3.common.vec_env import VecNormalize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from chlamydia_agents import (
    ChlamydiaVecEnv,
    Experiment,
    RegretCallback,
    compare,
    critic_error,
    load,
    train,
    write_report,
)
from chlamydia_baselines import evaluate
from chlamydia_env import make_env
from references import TINY
from toy_learners import guesses


def logged(folder, tag):
    (events,) = folder.rglob("events.*")
    return [
        (e.step, pytest.approx(e.value))
        for e in EventAccumulator(str(events)).Reload().Scalars(tag)
    ]


def test_tensorboard_holds_the_exact_regret_and_changes_nothing(tmp_path):
    settings = {"num_envs": 8, "device": "cpu:0", "hyperparameters": {"batch_size": 64}}
    options = {"steps": 1024, "settings": settings, "checkpoints": 3} | TINY
    run = train(out=tmp_path / "a", tensorboard=tmp_path / "logs", **options).run
    assert [(p["steps"], p["regret"]) for p in run.curve] == logged(
        tmp_path / "logs", "exact/regret"
    )
    assert logged(tmp_path / "logs", "train/value_loss")
    del settings["device"]
    assert train(out=tmp_path / "b", **options).run.curve == run.curve
    assert train(out=tmp_path / "a", **options).run == run

    (run,) = compare(guesses(1), tmp_path / "c", tensorboard=tmp_path / "more").runs.values()
    assert (run.steps, run.score) == logged(tmp_path / "more", "exact/share_of_optimum")[-1]


def test_the_callback_logs_the_exact_regret_and_changes_nothing(tmp_path):
    def learn(callback, logs=None):
        envs = VecNormalize(ChlamydiaVecEnv(num_envs=8, **TINY), gamma=1)
        model = PPO("MlpPolicy", envs, gamma=1, n_steps=16, seed=0, tensorboard_log=logs)
        return model.learn(512, callback), envs

    own_env, given_env = RegretCallback(200), RegretCallback(200, make_env(**TINY))
    model, envs = learn([own_env, given_env])
    envs.training = False
    assert [point["steps"] for point in own_env.history] == [0, 200, 400, 512]
    assert own_env.history[-1]["regret"] == evaluate(model, envs).regret
    assert own_env.history == given_env.history
    np.testing.assert_equal(*(m.policy.parameters_to_vector() for m in (model, learn(None)[0])))

    learn(RegretCallback(200), str(tmp_path))
    assert [(p["steps"], p["regret"]) for p in own_env.history] == logged(tmp_path, "exact/regret")


def test_the_callback_can_be_another_callbacks_child():
    model, regret = PPO("MlpPolicy", make_env(**TINY), n_steps=64, seed=0), RegretCallback(1)
    before = evaluate(model, make_env(**TINY)).regret
    model.learn(64, EvalCallback(make_env(**TINY), regret, eval_freq=32, verbose=0, warn=False))
    assert (regret.history[0]["steps"], regret.history[0]["regret"]) == (32, before)


@pytest.mark.slow
def test_the_critics_error_is_logged_and_drawn(tmp_path):
    callback, env = RegretCallback(64, critic=True), make_env(**TINY)
    model = PPO("MlpPolicy", env, n_steps=64, seed=0, tensorboard_log=str(tmp_path / "logs"))
    model.learn(128, callback)
    assert callback.history[-1]["critic_rms_error"] == critic_error(model, env).rms_error
    points = {point["steps"]: point["critic_bias"] for point in callback.history}
    assert points == dict(logged(tmp_path / "logs", "exact/critic_bias"))

    experiment = Experiment(["a2c"], [{"scenario": "balanced"} | TINY], 1, 40, checkpoints=2)
    results = compare(experiment, tmp_path / "runs", critic=True)
    ((folder, run),) = results.runs.items()
    assert run.curve[-1]["critic_bias"] == pytest.approx(critic_error(load(folder)).bias)
    assert "bias and error against" in write_report(results, tmp_path).read_text("utf-8")


def test_each_regret_in_a_csv_log_has_its_step(tmp_path):
    model = PPO("MlpPolicy", make_env(**TINY), n_steps=64, seed=0)
    model.set_logger(configure(str(tmp_path), ["csv"]))
    model.learn(64, RegretCallback(40))
    with (tmp_path / "progress.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["exact/regret"]]
    assert [int(row["time/total_timesteps"]) for row in rows] == [0, 40, 64]
