import numpy as np
import pytest
import torch
from stable_baselines3 import PPO, SAC

from chlamydia_baselines import NoisyPolicy, Rule, diagnose, evaluate, policy_gradient, solve
from chlamydia_env import make_env
from references import (
    SMALL,
    TINY,
    binomial_mean,
    constant,
    landing_worths,
    policy_value,
    tiny_death,
)

TIMED = {"death_time_pmf": [0.05, 0.05, 0.1, 0.2, 0.3, 0.3]}


@pytest.mark.parametrize("keywords", [SMALL, TIMED, {"scenario": "threshold"}])
def test_state_regret_adds_up_to_the_regret(keywords):
    env = make_env(**keywords)
    found = diagnose(Rule("hold", 20, env), env)
    assert found.evaluation.regret > 0.5
    assert found.state_regret.sum() == pytest.approx(found.evaluation.regret, abs=1e-7)
    assert found.value(1, 0) == pytest.approx(found.evaluation.expected_return, abs=1e-7)
    assert found.costliest(1)[0]["regret"] == found.visits.regret.max()


@pytest.mark.parametrize("keywords", [SMALL, TIMED, SMALL | {"action_levels": 4}])
def test_so_it_does_for_a_random_policy(keywords):
    env = make_env(**keywords)
    found = diagnose(NoisyPolicy(solve(env), env, epsilon=0.3), env)
    assert found.state_regret.sum() == pytest.approx(found.evaluation.regret, abs=1e-7)
    assert found.value(1, 0) == pytest.approx(found.evaluation.expected_return, abs=1e-7)


def test_by_hand():
    """With C = 4 and p = ½: (1, 0) loses 2.25 − 1.625, and (2, 0) loses 2.25 − 2 half the time."""
    found = diagnose(constant(0.5), make_env("threshold", capacity=4))
    assert found.visit_probability[[1, 2, 2], [0, 0, 1]] == pytest.approx([1, 0.5, 0.25])
    assert found.state_regret[[1, 2], [0, 0]] == pytest.approx([0.625, 0.125])
    worst = found.costliest(1)[0]
    assert (worst["x"], worst["y"], worst["p"], worst["optimal_p"]) == (1, 0, 0.5, 1)


def test_own_values_match_the_direct_recursion_in_unvisited_states_too():
    found = diagnose(lambda seen: 1 / (1 + seen[:, 1:].astype(float)), make_env(**TINY))
    value = policy_value(tiny_death, 24, lambda x, y: [(1 / (1 + y), 1)])
    states = [(x, n - x) for n in range(24) for x in range(1, n + 1)]
    q = [binomial_mean(landing_worths(tiny_death, 24, value, x, y), 0.3) for x, y in states]
    assert found.value(*np.transpose(states)) == pytest.approx([value(x, y) for x, y in states])
    assert found.q(*np.transpose(states), 0.3) == pytest.approx(q)


def test_too_large_to_diagnose():
    with pytest.raises(ValueError, match="limit"):
        diagnose(constant(1), make_env(capacity=10_000))


def assert_matches_finite_differences(policy, module, env, step, tolerance):
    gradients = policy_gradient(policy, env).gradients
    parameters = dict(module.named_parameters())
    direction = {name: torch.randn_like(value) for name, value in parameters.items()}
    returns = []
    for move in step, -2 * step:
        for name, value in parameters.items():
            value.data += move * direction[name]
        returns.append(evaluate(policy, env).expected_return)
    slope = sum(float((gradients[name] * direction[name]).sum()) for name in parameters)
    assert abs(slope) > 0.1
    assert slope == pytest.approx((returns[0] - returns[1]) / (2 * step), rel=tolerance)


@pytest.mark.parametrize("action", ["probability", "symmetric"])
@pytest.mark.parametrize("keywords", [SMALL, TIMED, {"scenario": "threshold", "capacity": 90}])
def test_the_gradient_matches_finite_differences(keywords, action):
    torch.manual_seed(0)
    layers = torch.nn.Linear(5, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1)
    module = torch.nn.Sequential(*layers).double()
    module[2].bias.data[:] = 0.7  # some states are then clipped, and some not
    env = make_env(**keywords, observation="scaled", action=action)
    assert_matches_finite_differences(module, module, env, 1e-6, 1e-6)
    assert all(value.grad is None for value in module.parameters())


@pytest.mark.parametrize(("algorithm", "action"), [(PPO, "symmetric"), (SAC, "probability")])
def test_so_it_does_for_sb3_agents(algorithm, action):
    env = make_env(**SMALL, observation="scaled", action=action)
    model = algorithm("MlpPolicy", env, seed=0, policy_kwargs={"net_arch": [8]})
    assert_matches_finite_differences(model, model.policy, env, 1e-3, 1e-2)


def test_the_gradient_needs_a_network_and_continuous_actions():
    with pytest.raises(TypeError, match="torch module"):
        policy_gradient(np.sin, "threshold")
    with pytest.raises(ValueError, match="discrete"):
        policy_gradient(torch.nn.Linear(2, 1), make_env(action_levels=3))
