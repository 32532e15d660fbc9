import pytest
import torch

from chlamydia_agents import critic_error, train
from chlamydia_agents.learners.sb3.inverting_td3 import InvertingClip, InvertingTD3
from chlamydia_baselines import evaluate, policy_gradient
from chlamydia_env import make_env
from references import TINY, tabular_values

pytestmark = pytest.mark.usefixtures("workdir")


@pytest.mark.parametrize(
    ("slope", "expected"), [(1, [-0.5, 0.25, 0.75, 1.5]), (-1, [-1.5, -0.75, -0.25, 0.5])]
)
def test_the_gradient_is_scaled_by_the_room_in_its_direction(slope, expected):
    outputs = torch.tensor([-2, -0.5, 0.5, 2], requires_grad=True)
    actions = InvertingClip()(outputs)
    (slope * actions).sum().backward()
    assert actions.tolist() == [-1, -0.5, 0.5, 1]
    assert outputs.grad.tolist() == expected


@pytest.mark.slow
@pytest.mark.parametrize(("algorithm", "recovers"), [("TD3", False), ("InvertingTD3", True)])
def test_an_actor_that_is_far_beyond_a_bound_comes_back(algorithm, recovers):
    settings = {"algorithm": algorithm, "initial_action": -10.0}
    agent = train(
        "inverting-td3-100k", out="run", steps=8000, settings=settings, checkpoints=1, **TINY
    )
    assert (agent.predict(agent.make_env().reset()[0])[0].item() > 0.5) == recovers


def test_the_exact_gradient_is_not_the_inverted_one():
    env = make_env(**TINY, observation="scaled")
    model = InvertingTD3("MlpPolicy", env, policy_kwargs={"net_arch": [8]}, seed=0)
    model.policy.set_training_mode(True)
    bias, scores = model.actor.mu[-2].bias, []
    gradient = policy_gradient(model, env).gradients["actor.mu.2.bias"].item()
    for change in 0.01, -0.02:
        with torch.no_grad():
            bias += change
        scores.append(evaluate(model, env).expected_return)
    assert gradient == pytest.approx((scores[0] - scores[1]) / 0.02, rel=0.01)


def test_its_critic_is_held_against_the_q_of_its_policy():
    agent = train("inverting-td3", out="run", steps=1, **TINY)
    env = agent.make_env().unwrapped

    def choose(x, y):
        return agent.predict(env.encoding.observe(x, y, 0))[0].astype(float), [1.0]

    error = critic_error(agent)
    assert error.target == "Q of the greedy policy (γ = 0.99)"
    dense_value, _ = tabular_values(env.model, choose, 0.99, lambda y, next_y, _: next_y - y)
    assert error.true_at_start == pytest.approx(dense_value(1, 0))
