import numpy as np
import pytest
from quantecon.markov import DiscreteDP, backward_induction

from chlamydia_baselines import export_mdp, solve
from chlamydia_env import make_env
from references import SMALL


@pytest.mark.filterwarnings("ignore:infinite horizon")
@pytest.mark.parametrize(
    ("keywords", "levels", "known"),
    [
        (SMALL, 101, 21.91140763),
        ({"scenario": "threshold", "capacity": 4, "reward": "dense"}, 5, 2.25),
        ({"death_time_pmf": [0.1, 0.1, 0.2, 0.6]}, 3, 4.8),
        ({"death_time_pmf": [0.1, 0.1, 0.2, 0.6], "reward": "dense"}, 3, 4.8),
    ],
)
def test_quantecon_solves_the_export_to_the_same_value(keywords, levels, known):
    mdp = export_mdp(make_env(**keywords), np.linspace(0, 1, levels))
    assert np.allclose(mdp.transitions.sum(axis=1), 1)
    problem = DiscreteDP(mdp.rewards, mdp.transitions, 1, mdp.state_indices, mdp.action_indices)
    values = backward_induction(problem, mdp.horizon)[0][0]
    solution = solve(make_env(**keywords, action_levels=levels))
    assert values[0] == pytest.approx(known, abs=1e-8)
    assert values == pytest.approx(solution.value(*mdp.states.T), abs=1e-8)


def test_an_export_too_large_is_refused():
    with pytest.raises(ValueError, match="limit is 100,000,000"):
        export_mdp("balanced", [0, 0.5, 1])
