import gymnasium as gym
import numpy as np
import pytest
import torch
from torch import nn

from chlamydia_baselines import evaluate, policy_gradient
from conformance import EPISODES, KEYWORDS, assert_conforms, lean_towards_dividing, tiny_env
from references import SMALL

pytestmark = pytest.mark.clients


@pytest.fixture(autouse=True)
def torchrl():
    global E, M, T
    import tensordict.nn as T
    import torchrl.envs as E
    import torchrl.modules as M

    torch.manual_seed(0)


def native(count=1000, categorical=False, **keywords):
    envs = gym.make_vec("Chlamydia-v0", count, autoreset_mode="SameStep", **keywords)
    return E.GymWrapper(envs, categorical_action_encoding=categorical)


def rollout_returns(policy, env, deterministic):
    returns = []
    env.set_seed(0)
    with E.set_exploration_type("deterministic" if deterministic else "random"), torch.no_grad():
        for _ in range(EPISODES // env.batch_size[0]):
            steps = env.rollout(24, policy, break_when_any_done=False)["next"]
            first_end = steps["done"].float().argmax(1, keepdim=True)
            returns.append(steps["reward"].gather(1, first_end).numpy())
    return np.concatenate(returns)


def network(outputs, amount=0.6):
    return lean_towards_dividing(
        nn.Sequential(nn.Linear(5, 8), nn.Tanh(), nn.Linear(8, outputs)), amount
    )


def probabilistic(kind, spec, **keywords):
    layers = network(2)
    module = T.TensorDictModule(
        nn.Sequential(layers, T.NormalParamExtractor()), ["observation"], ["loc", "scale"]
    )
    return M.ProbabilisticActor(
        module, ["loc", "scale"], spec=spec, distribution_class=kind, distribution_kwargs=keywords
    )


def categorical(kind, spec):
    module = T.TensorDictModule(network(5), ["observation"], ["logits"])
    return M.ProbabilisticActor(module, ["logits"], spec=spec, distribution_class=kind)


def epsilon_greedy(spec):
    greedy = M.QValueActor(network(5), in_keys=["observation"], spec=spec)
    return T.TensorDictSequential(greedy, M.EGreedyModule(spec, eps_init=0.3))


def additive(spec):
    actor = M.Actor(network(1), in_keys=["observation"])
    return T.TensorDictSequential(actor, M.AdditiveGaussianModule(spec, sigma_init=0.4))


POLICIES = {
    "tanh": (lambda spec: probabilistic(M.TanhNormal, spec, low=0.0, high=1.0), {}),
    "tanh on a wider range": (lambda spec: probabilistic(M.TanhNormal, spec), {}),
    "normal": (lambda spec: probabilistic(M.IndependentNormal, spec), {"action": "symmetric"}),
    "truncated": (lambda spec: probabilistic(M.TruncatedNormal, spec, low=-0.2, high=1.6), {}),
    "one-hot": (lambda spec: categorical(M.OneHotCategorical, spec), {"action_levels": 5}),
    "index": (
        lambda spec: categorical(torch.distributions.Categorical, spec),
        {"action_levels": 5, "categorical": True},
    ),
    "epsilon": (epsilon_greedy, {"action_levels": 5}),
    "additive": (additive, {}),
}


@pytest.mark.parametrize(("build", "keywords"), POLICIES.values(), ids=POLICIES)
def test_conforms(build, keywords):
    env = native(**KEYWORDS | keywords)
    policy = build(env.action_spec_unbatched)
    assert_conforms(policy, env, lambda d: rollout_returns(policy, env, d), modules=[policy])


@pytest.mark.parametrize(
    "transforms",
    [
        lambda: [
            E.ObservationNorm(0.1, 0.5, ["observation"], standard_normal=True),
            E.StepCounter(),
        ],
        lambda: [
            E.ClipTransform(["observation"], low=-0.9, high=0.0),
            E.RewardSum(),
            E.InitTracker(),
        ],
        lambda: [E.ObservationNorm(-0.2, 1.0, [], in_keys_inv=["action"], out_keys_inv=["action"])],
    ],
)
def test_transforms_conform(transforms):
    env = E.TransformedEnv(native(**KEYWORDS), E.Compose(*transforms()))
    policy = M.Actor(network(1), in_keys=["observation"])
    assert_conforms(policy, env, lambda d: rollout_returns(policy, env, d), samples=False)
    assert evaluate(policy, env).regret != evaluate(policy, tiny_env()).regret


def test_gym_env_by_its_id():
    env = E.GymEnv("Chlamydia-v0", **SMALL)
    E.check_env_specs(env)
    result = evaluate(lambda seen: np.minimum(1, 12 / seen[:, :1]), env)
    assert result.expected_return == pytest.approx(21.266, abs=1e-3)


def test_the_tutorials_transforms_on_a_fresh_env():
    norm = E.ObservationNorm(0.0, 1.0, ["observation"])
    env = E.GymEnv("Chlamydia-v0", **KEYWORDS)
    env, layers = (
        E.TransformedEnv(env, E.Compose(norm, E.DoubleToFloat(), E.StepCounter())),
        network(1),
    )
    assert evaluate(layers, env).regret == evaluate(layers, tiny_env()).regret


def test_the_gradient_is_that_of_the_network():
    layers = network(1)
    ours = policy_gradient(M.Actor(layers, in_keys=["observation"]), tiny_env()).gradients
    torch.testing.assert_close(
        [*ours.values()], [*policy_gradient(layers, tiny_env()).gradients.values()]
    )


@pytest.mark.parametrize(
    ("transform", "message"),
    [
        (lambda: E.StepCounter(3), "time limit of 3"),
        (lambda: E.CatFrames(2, -1, ["observation"]), "CatFrames"),
        (lambda: E.VecNormV2(["observation"]), "to_observation_norm"),
        (lambda: E.FrameSkipTransform(2), "FrameSkipTransform"),
        (lambda: E.ObservationNorm(in_keys=["observation"]), "init_stats"),
    ],
)
def test_refuses_transforms_that_it_cannot_honour(transform, message):
    with pytest.raises(ValueError, match=message):
        evaluate(network(1), E.TransformedEnv(native(2, **KEYWORDS), transform()))


def test_other_refusals():
    env = E.GymEnv("Chlamydia-v0", **KEYWORDS)
    spec, actor = env.action_spec, M.Actor(network(1), in_keys=["observation"])
    with pytest.raises(ValueError, match="frame_skip"):
        evaluate(actor, E.GymEnv("Chlamydia-v0", frame_skip=2, **KEYWORDS))
    with pytest.raises(ValueError, match="SerialEnv"):
        evaluate(actor, E.SerialEnv(2, lambda: E.GymEnv("Chlamydia-v0", **KEYWORDS)))
    with pytest.raises(ValueError, match="step_count"):
        evaluate(M.Actor(nn.Linear(1, 1), in_keys=["step_count"]), env)
    with pytest.raises(ValueError, match="Laplace"):
        evaluate(probabilistic(torch.distributions.Laplace, spec), env, deterministic=False)
    drifting = T.TensorDictSequential(actor, M.OrnsteinUhlenbeckProcessModule(spec))
    assert evaluate(drifting, env).regret == evaluate(actor, env).regret
    with pytest.raises(ValueError, match="Ornstein"):
        evaluate(drifting, env, deterministic=False)
