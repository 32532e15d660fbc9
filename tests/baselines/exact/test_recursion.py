"""The core on a model and a chooser alone, against the recursion written out."""

import doctest
from functools import cache

import numpy as np
import pytest

from chlamydia_baselines import exact
from chlamydia_baselines.exact.backup.action_mixture import Mixture
from chlamydia_baselines.exact.bellman import bellman_step, q_value
from chlamydia_baselines.exact.forward_pass import ForwardPass
from chlamydia_baselines.exact.gradient_weights import state_weights
from chlamydia_baselines.exact.optimum import find_optimum
from chlamydia_baselines.exact.policy_values import PolicyValues
from chlamydia_baselines.exact.regret import regret_by_state
from chlamydia_env.model.death import LoadDeath, ThresholdDeath
from references import TINY, optimal_value, policy_value, tiny_death

MODEL = LoadDeath(**TINY)


def choose(x, y, generation):
    return Mixture.certain(0.9 - x / 50)


def value(shift=0.0):
    return policy_value(tiny_death, 24, lambda x, y: [(0.9 - x / 50 + shift, 1)])(1, 0)


def test_the_guide_runs():
    failed, attempted = doctest.testmod(exact)
    assert attempted and not failed


@pytest.mark.parametrize("levels", [5, None])
@pytest.mark.parametrize("model", [LoadDeath(2, 2, 0.0045, 70), ThresholdDeath(70)])
def test_the_fast_step_is_the_plain_one(model, levels):
    """Each value is one plain step from the others, in hosts with several blocks and groups."""
    best, rng = find_optimum(model, levels), np.random.default_rng(0)
    value = cache(lambda x, y: float(best.value(x, y)))
    grid = np.linspace(0, 1, levels or 11).tolist()
    for n in range(1, model.capacity):
        for x in {n, n // 2 * 2 or 1, int(rng.integers(1, n + 1))}:
            y = n - x
            actions = grid if levels else [*grid, float(best.action(x, y))]
            assert value(x, y) == pytest.approx(bellman_step(model, value, x, y, actions), abs=1e-8)
            assert best.q(x, y, 0.3) == pytest.approx(q_value(model, value, x, y, 0.3), abs=1e-10)


def test_both_passes_and_the_regret():
    values = PolicyValues(MODEL, choose)
    values.fill()
    assert values.value(1, 0) == pytest.approx(value())
    assert ForwardPass(MODEL, choose).run().expected_return == pytest.approx(value())
    visits = regret_by_state(ForwardPass(MODEL, choose), find_optimum(MODEL))
    assert visits.regret.sum() == pytest.approx(optimal_value(tiny_death, 24)(1, 0) - value())


def test_the_weights_sum_to_the_slope_of_a_shift_of_every_p():
    weights = state_weights(PolicyValues(MODEL, choose), ForwardPass(MODEL, choose).record().visits)
    assert np.sum(weights["p"]) == pytest.approx((value(1e-6) - value(-1e-6)) / 2e-6)
