"""Learners that take no time, for testing what is built around them."""

import os
import time
from pathlib import Path

import gymnasium as gym
import numpy as np

from chlamydia_agents import Experiment
from references import TINY


class Guess:
    """A constant p that depends on the seed."""

    def __init__(self, env_keywords, seed, p=0.7, fail_on=None, crash_on=None, gate=None):
        self.seed, self.p = seed, np.array(0.0)
        self.goal, self.fail_on, self.crash_on, self.gate = p, fail_on, crash_on, gate

    def learn(self, steps, report):
        if log := os.environ.get("TOY_LOG"):
            with Path(log).open("a") as file:
                print(self.seed, self.goal, file=file)
        if self.seed == self.fail_on:
            raise RuntimeError("<b>no luck</b>")
        if self.seed == self.crash_on:
            os._exit(3)
        if self.gate and self.seed >= 2:  # these wait, so that a test can kill them mid-run
            Path(self.gate, f"{os.getpid()}.waiting").touch()
            while not Path(self.gate, "open").exists():
                time.sleep(0.05)
        offset = np.random.rand() / 100  # noqa: NPY002  (the global generator must be seeded)
        for step in range(1, 11):
            self.p = np.array(self.goal * step / 10 + offset)
            report(steps * step // 10)

    def predict(self, observations, deterministic=True):
        return np.full((len(observations), 1), self.p)

    def get_weights(self):
        return {"p": self.p}

    def set_weights(self, weights):
        self.p = weights["p"]


class Forgetful(Guess):
    def set_weights(self, weights):
        pass


class Sampler(Guess):
    """It takes `factor` times the steps that it reports."""

    def __init__(self, env_keywords, seed, factor=1.0, start=None, other=()):
        super().__init__(env_keywords, seed)
        self.envs = gym.make_vec("Chlamydia-v0", 1000, **env_keywords | dict(other))
        self.factor, self.start = factor, start

    def learn(self, steps, report):
        self.envs.reset(options=self.start and {"state": self.start})
        for _ in range(round(self.factor * steps / 1000)):
            self.envs.step(np.ones((1000, 1)))
        report(steps)


class Forker(Guess):
    def learn(self, steps, report):
        envs = gym.make_vec("Chlamydia-v0", 2, vectorization_mode="async", scenario="threshold")
        envs.reset()
        envs.step(np.ones((2, 1), np.float32))
        envs.close(terminate=True)


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)


GUESS = "toy_learners:Guess"


def guesses(seeds=2, name="guess", **hyperparameters):
    agents = {name: {"agent": GUESS, "hyperparameters": hyperparameters}}
    return Experiment(agents, [{"scenario": "balanced", **TINY}], seeds)


def scores(results):
    return {run.spec.seed: run.score for run in results.runs.values()}


def stamps(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("run.json")}
