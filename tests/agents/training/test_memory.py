"""An agent with memory trains everywhere, and its scores are marked as estimates."""

import csv
import json

import numpy as np
import pytest
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack

from chlamydia_agents import RegretCallback, Suite, benchmark, load, train, tune
from chlamydia_baselines import RecordRegret, estimate_regret
from references import SMALL, TINY
from toy_learners import Guess

pytestmark = pytest.mark.filterwarnings("ignore:.*next to nothing")


class FourDoublings(Guess):
    has_memory = True

    def predict(self, observations, state=None, episode_start=None, deterministic=True):
        steps = np.where(episode_start, 0, 0 if state is None else state)
        return np.where(steps < 4, 1, 0.5)[:, None], steps + 1


def test_a_users_class_by_train_load_and_tune(tmp_path):
    run = train(FourDoublings, out=tmp_path / "run", checkpoints=2, **SMALL).run
    regret = 21.91150988 - 20.494313
    assert run.is_estimate and run.result["regret_low"] < regret < run.result["regret_high"]
    assert json.loads((tmp_path / "run/run.json").read_text())["result"]["episodes"] > 0
    agent = load(tmp_path / "run")
    low, high = estimate_regret(agent, agent.make_env(), 300).interval
    assert low < regret < high and "estimated" in repr(agent)
    assert tune(FourDoublings, out=tmp_path, trials=1, seeds=1, space={"p": [1]}, **TINY)[
        "estimated"
    ]


@pytest.mark.slow
@pytest.mark.usefixtures("without_workers")
def test_recurrent_ppo_is_marked_wherever_it_shows(chlamydia, workdir):
    line = "compare --agents recurrent-ppo --seeds 1 --steps 64 --capacity 24 --out runs"
    reply = chlamydia(f"{line} --set num_envs=2 --set batch_size=64")
    assert reply.code == 0 and "recurrent-ppo (estimated)" in reply.out, reply.err
    assert "an estimated" in (workdir / "runs/report.html").read_text("utf-8")
    for name in "runs", "curves", "ranking":
        with (workdir / f"runs/{name}.csv").open(encoding="utf-8") as file:
            assert next(csv.DictReader(file))["estimated"] == "1"
    folder = next(workdir.glob("runs/*/recurrent-ppo/seed-0"))
    assert "--episodes" in chlamydia("evaluate", folder).err
    assert "an estimate from 50 episodes" in chlamydia("evaluate --episodes 50", folder).out


@pytest.mark.usefixtures("without_workers")
def test_the_suite_does_not_count_those_episodes(tmp_path, monkeypatch):
    monkeypatch.setattr("chlamydia_agents.suite.protocol.first_seeds", lambda count: [0])
    (run,) = benchmark(FourDoublings, out=tmp_path, tasks="instance-1042").suite_runs.values()
    assert run.steps == 100_000 and run.interval[0] < run.score < run.interval[1]

    trial = next(Suite("100k").trials("mine", tmp_path, tasks=["instance-1042"]))
    envs = VecFrameStack(trial.make_sb3_vec(512), 2)
    envs.reset(), envs.step(np.ones((512, 1)))
    with pytest.warns(UserWarning, match="estimated.*VecFrameStack"):
        own = trial.finish(FourDoublings({}, 0).predict, envs)
    assert trial.steps_taken == 512 and own.score == pytest.approx(run.score, abs=0.02)
    assert "mine (estimated)" in str(Suite("100k").leaderboard(tmp_path))


@pytest.mark.parametrize("is_stacked", [False, True])
def test_the_callback_estimates_and_leaves_training_alone(is_stacked, monkeypatch, tmp_path):
    monkeypatch.setattr("chlamydia_agents.training.sb3_callback.AT_A_CHECKPOINT", 64)

    def trained(callback):
        envs = make_vec_env("Chlamydia-v0", 4, monitor_dir=tmp_path, env_kwargs=TINY)
        kind, name = (PPO, "MlpPolicy") if is_stacked else (RecurrentPPO, "MlpLstmPolicy")
        envs = RecordRegret(VecFrameStack(envs, 2) if is_stacked else envs)
        kind(name, envs, n_steps=16, n_epochs=1, batch_size=64, seed=0).learn(128, callback)
        return envs.total_regret

    callback = RegretCallback(64, learning=True)
    with pytest.warns(UserWarning, match="estimated"):
        total = trained(callback)
    assert total == pytest.approx(trained(None)) == callback.history[-1]["total_regret"]
    assert [row["episodes"] for row in callback.history] == [64] * 3
