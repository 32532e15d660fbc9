import numpy as np

from chlamydia_baselines import solve
from chlamydia_baselines.presentation.policy_in_words import policy_in_words
from chlamydia_env import make_env


def test_theorem_1_is_to_double_and_then_convert():
    """2^k·P(T > k) is 1, 1.8, 3.2 and 2.4 for k = 0 to 3."""
    lines = policy_in_words(solve(make_env(death_time_pmf=[0.1, 0.1, 0.5, 0.3])))
    assert lines[1:] == [
        "All RBs divide for 2 generations, up to 4 RBs.",
        "Then all RBs convert, which makes 4 EBs.",
        "The host lives to that last step with a chance of 80%.",
    ]


def test_balanced_doubles_eight_times_and_then_mixes():
    solution = solve("balanced")
    _, doubling, mixing, *_ = policy_in_words(solution)
    assert doubling == "All RBs divide for 8 generations, up to 256 RBs."
    assert "and 0.959, and the RBs peak at 492" in mixing  # twice the mode of Binomial(256, 0.9589)
    assert policy_in_words(solution, 0, 3) == policy_in_words(solution, 2, 1498) == []


def test_a_host_that_cannot_live_converts_at_once():
    solution = solve(make_env(death_rate=lambda x, y: np.ones(np.shape(x)), capacity=9))
    assert policy_in_words(solution, 3, 1)[1] == "All RBs convert, which makes 4 EBs."
