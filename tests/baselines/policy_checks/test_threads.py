"""A thread that trains beside scoring gets what it would have got alone."""

import random
import threading
import time
import warnings
from contextlib import contextmanager

import numpy as np
import pytest
import torch

from chlamydia_baselines import estimate_regret, evaluate, simulate, true_values
from chlamydia_env import make_env
from references import TINY, constant, policy_value, tiny_death

ENV = make_env(**TINY)
legacy = np.random.mtrand._rand


@contextmanager
def beside(work):
    results, stop = [], threading.Event()

    def loop():
        while not stop.is_set():
            results.append(work())
            time.sleep(1e-4)

    thread = threading.Thread(target=loop)
    thread.start()
    try:
        yield results
    finally:
        stop.set()
        thread.join()


def draws():
    return random.random(), legacy.rand(), torch.rand((), dtype=torch.float64).item()


def seed_all():
    random.seed(0), legacy.seed(0), torch.manual_seed(0)


@pytest.mark.filterwarnings("error")
def test_another_threads_draws_are_those_of_its_seed():
    from stable_baselines3 import PPO

    from chlamydia_agents import critic_error

    model = PPO("MlpPolicy", ENV, n_steps=64, policy_kwargs={"net_arch": [4]}).learn(64)
    alone = evaluate(model, ENV, deterministic=False).expected_return
    seed_all()
    with beside(draws) as drawn:
        assert evaluate(model, ENV, deterministic=False).expected_return == alone
        true_values(model, ENV, deterministic=False)
        simulate(model, ENV, 100)
        critic_error(model, ENV)
    seed_all()
    assert len(drawn) > 10 and drawn == [draws() for _ in drawn]


def test_a_thread_that_shares_a_generator_with_the_policy_gets_no_number_twice():
    def policy(seen):
        legacy.rand()
        return constant(0.7)(seen)

    with beside(draws) as drawn:
        score = evaluate(policy, ENV).expected_return
    assert score == pytest.approx(policy_value(tiny_death, 24, lambda x, y: [(0.7, 1)])(1, 0))
    assert len({row[1] for row in drawn}) == len(drawn)


def test_another_threads_warnings_and_statistics_stay_its_own():
    class Policy(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("updates", torch.zeros((), dtype=torch.int64))

        def forward(self, seen):
            return 0.7 + 0 * seen[:, :1]

    def train():
        policy.updates += 1
        warnings.warn("from training", stacklevel=1)

    from gymnasium.wrappers import TransformObservation

    policy, wrapped = Policy(), TransformObservation(make_env(**TINY), lambda seen: seen / 2, None)
    with warnings.catch_warnings(record=True, action="always") as caught, beside(train) as updates:
        evaluate(policy, wrapped)
    assert policy.updates == len(updates) == len(caught) > 0


@pytest.mark.parametrize("score", [evaluate, estimate_regret])
def test_what_scoring_changed_is_put_back_beside_a_thread_that_only_wakes(score):
    from stable_baselines3 import PPO

    model = PPO("MlpPolicy", ENV, policy_kwargs={"net_arch": [4]})
    model.policy.set_training_mode(True)

    def policy(seen):
        draws()
        return model.predict(seen, deterministic=True)[0]

    seed_all()
    expected = draws()
    seed_all()
    with beside(lambda: None) as wakings:
        if score is evaluate:
            evaluate(model, ENV)
            simulate(lambda seen: constant(0.5)(seen) + 0 * sum(draws()), ENV, 10)
        else:
            estimate_regret(policy, ENV, 20)
    assert wakings and model.policy.training
    assert draws() == expected
