"""A value is the sum of the env's own rewards from a state on, at every γ and from every call."""

import pickle

import numpy as np
import pytest

from chlamydia_baselines import Solution, diagnose, solve
from chlamydia_env import make_env
from references import SMALL, TINY, constant, tabular_values

X, Y = np.array([(1, 0), (4, 7), (5, 2), (0, 9), (2, 30)]).T


def test_the_dense_value_leaves_out_the_ebs_that_are_paid():
    assert solve(make_env(**SMALL, reward="dense")).value(16, 40) == pytest.approx(17.21, abs=0.005)


@pytest.mark.parametrize("reward", ["terminal", "dense"])
@pytest.mark.parametrize("keywords", [TINY, {"death_time_pmf": [0.1, 0.1, 0.2, 0.6]}])
def test_a_solutions_values_do_not_jump_at_a_discount_of_1(keywords, reward, tmp_path):
    env = make_env(**keywords, reward=reward)
    solution, nearly = solve(env), solve(env, gamma=1 - 1e-10)
    solution.save(tmp_path / "best")
    for one in solution, Solution.load(tmp_path / "best"), pickle.loads(pickle.dumps(solution)):
        assert one.value(X, Y) == pytest.approx(nearly.value(X, Y), abs=1e-6)
        assert one.q(X, Y, 0.4) == pytest.approx(nearly.q(X, Y, 0.4), abs=1e-6)


def test_a_diagnosis_has_the_values_of_the_dense_reward():
    env = make_env(**TINY, reward="dense")
    found = diagnose(constant(0.75), env)
    value, q = tabular_values(
        env.unwrapped.model, lambda x, y: ([0.75], [1]), reward=lambda y, next_y, _: next_y - y
    )
    assert found.value(X, Y) == pytest.approx([*map(value, X[:3], Y[:3]), 0, 0])
    assert found.q(4, 7, 0.2) == pytest.approx(q(4, 7, 0.2))
    for state in found.costliest(20):
        assert state["value"] == pytest.approx(value(state["x"], state["y"]))
