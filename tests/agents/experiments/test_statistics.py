import numpy as np
import pytest
from scipy import stats

from chlamydia_agents.experiments.statistics import (
    mean,
    mean_difference,
    performance_profile,
    probability_of_improvement,
)


def test_statistics_by_hand():
    scores = [np.array([0.0, 2, 3, 100]), np.array([1.0, 4, 5, 6])]
    assert mean([scores[0], scores[1][:2]]).value == (105 / 4 + 5 / 2) / 2
    assert performance_profile(scores, np.array([0, 4, 101])).tolist() == [1, 0.5, 0]
    first, second = (
        [np.array([1.0, 3]), np.array([9.0, 9])],
        [np.array([1.0, 2]), np.array([0.0, 0])],
    )
    assert probability_of_improvement(first, second).value == (2.5 / 4 + 1) / 2
    assert mean([np.array([1.0])]) == (1, None, None)


def test_differences_between_tasks_are_no_noise():
    assert mean([np.zeros(4), np.ones(4)]) == (0.5, 0.5, 0.5)


SPREADS = {
    "equal": np.ones(12),
    "unequal": np.geomspace(0.1, 3, 12),
    "one task dominates": np.array([10] + [1] * 11),
}


def covered(estimates, truth):
    return np.mean([low <= truth <= high for _, low, high in estimates])


@pytest.mark.slow
@pytest.mark.parametrize("spreads", SPREADS.values(), ids=SPREADS)
def test_the_intervals_cover_with_three_seeds(spreads):
    levels = np.arange(12.0)[:, None]
    first, second = levels + spreads[:, None] * np.random.default_rng(0).normal(
        size=(2, 1000, 12, 3)
    )
    assert 0.93 <= covered(map(mean, first), levels.mean()) <= 0.98
    assert 0.93 <= covered(map(mean_difference, first + 1, second), 1) <= 0.98
    chance = stats.norm.cdf(1 / (spreads * np.sqrt(2))).mean()
    assert covered(map(probability_of_improvement, first[:300] + 1, second[:300]), chance) >= 0.95


def test_one_task_gives_the_textbooks_intervals():
    first, second = np.array([1.0, 4, 5]), np.array([0.0, 0.5, 3, 4.5])
    student = stats.ttest_1samp(first, 0).confidence_interval()
    welch = stats.ttest_ind(first, second, equal_var=False)
    lead = first.mean() - second.mean()
    cautious = stats.t.interval(0.95, welch.df * 2 / 3, lead, lead / welch.statistic)
    wilson = stats.binomtest(3, 3).proportion_ci(method="wilson")
    assert mean([first])[1:] == pytest.approx(student)
    assert mean_difference([first], [second])[1:] == pytest.approx(cautious)
    assert probability_of_improvement([first + 9], [second])[1:] == pytest.approx(wilson)
