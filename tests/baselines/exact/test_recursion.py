"""The core on a model and a chooser alone, against the recursion written out."""

import doctest

import numpy as np
import pytest

from chlamydia_baselines import exact
from chlamydia_baselines.exact.backup.action_mixture import Mixture
from chlamydia_baselines.exact.forward_pass import ForwardPass
from chlamydia_baselines.exact.gradient_weights import state_weights
from chlamydia_baselines.exact.optimum import find_optimum
from chlamydia_baselines.exact.policy_values import PolicyValues
from chlamydia_baselines.exact.regret import regret_by_state
from chlamydia_env.model.death import LoadDeath
from references import TINY, optimal_value, policy_value, tiny_death

MODEL = LoadDeath(**TINY)


def choose(x, y, generation):
    return Mixture.certain(0.9 - x / 50)


def value(shift=0.0):
    return policy_value(tiny_death, 24, lambda x, y: [(0.9 - x / 50 + shift, 1)])(1, 0)


def test_the_guide_runs():
    failed, attempted = doctest.testmod(exact)
    assert attempted and not failed


def test_both_passes_and_the_regret():
    values = PolicyValues(MODEL, choose)
    values.fill()
    assert values.value(1, 0) == pytest.approx(value())
    assert ForwardPass(MODEL, choose).run().expected_return == pytest.approx(value())
    visits = regret_by_state(ForwardPass(MODEL, choose), find_optimum(MODEL))
    assert visits.regret.sum() == pytest.approx(optimal_value(tiny_death, 24)(1, 0) - value())


def test_the_weights_sum_to_the_slope_of_a_shift_of_every_p():
    weights = state_weights(PolicyValues(MODEL, choose), ForwardPass(MODEL, choose).visited())
    assert np.sum(weights["p"]) == pytest.approx((value(1e-6) - value(-1e-6)) / 2e-6)
