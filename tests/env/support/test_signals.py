"""Ctrl-C comes out of a public call as itself, wherever it lands."""

import pytest

from references import SMALL

STRESS = f"""
import random, signal, threading, time
from chlamydia_baselines import NoisyPolicy, Rule, evaluate, solve, true_values
from chlamydia_env import make_env

signal.signal(signal.SIGINT, signal.default_int_handler)
env = make_env(**{SMALL})
noisy = NoisyPolicy(Rule("hold", 12, env), env, std=0.2)
calls = [
    lambda: evaluate(noisy, env, deterministic=False),
    lambda: true_values(noisy, env, deterministic=False),
    lambda: solve(env),
]
before, stops = calls[0]().expected_return, 0
calls[1]()
random.seed(0)
for call in 12 * calls:
    timer = threading.Timer(random.uniform(0.002, 0.03), signal.raise_signal, [signal.SIGINT])
    try:
        timer.start()
        while True:
            call()
    except KeyboardInterrupt:
        stops += 1
print(stops, calls[0]().expected_return == before)
"""


@pytest.mark.slow
def test_ctrl_c_at_random_moments(python):
    assert python(STRESS) == "36 True"
