"""Every way in which torch deploys a network is scored as its episodes go."""

import io
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from torch import nn
from torch.ao import quantization
from torch.nn.utils import parametrizations, prune

from chlamydia_baselines import evaluate, policy_gradient
from conformance import tiny_env
from references import assert_mean_is

EXAMPLE = torch.linspace(-1, 1, 100).reshape(20, 5)
ANY_BATCH = ({0: torch.export.Dim.AUTO},)


def network():
    torch.manual_seed(0)
    layers = nn.Sequential(nn.Linear(5, 32), nn.ReLU(), nn.Linear(32, 1))
    layers[2].bias.data += 0.75
    return layers.eval()


def reloaded(save, load, thing):
    save(thing, file := io.BytesIO())
    return load(io.BytesIO(file.getvalue()))


def compiled_in_place(module):
    module.compile(backend="eager")
    return module


def dynamic(module):
    return quantization.quantize_dynamic(module, {nn.Linear})


def calibrated(module):
    wrapped = quantization.QuantWrapper(module).eval()
    wrapped.qconfig = quantization.default_qconfig
    prepared = quantization.prepare(wrapped)
    prepared(EXAMPLE)
    return quantization.convert(prepared)


def fake_quantised(module):
    wrapped = quantization.QuantWrapper(module).train()
    wrapped.qconfig = quantization.default_qat_qconfig
    prepared = quantization.prepare_qat(wrapped)
    prepared(EXAMPLE)
    return prepared.apply(quantization.disable_observer).eval()


def pruned(module):
    prune.l1_unstructured(module[0], "weight", 0.3)
    return module


def normalised(module):
    parametrizations.weight_norm(module[0])
    return module


class Casting(nn.Module):
    def __init__(self, module):
        super().__init__()
        self.inner = module.bfloat16()

    def forward(self, observations):
        return self.inner((observations * 1.003).bfloat16()).float()


class WithTrainingHead(nn.Module):
    """Its dropout and its count of calls are no part of the action."""

    def __init__(self, module):
        super().__init__()
        self.actor, self.critic = module, nn.Sequential(nn.Dropout(), nn.Linear(5, 1))
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, observations):
        self.calls += 1
        return {"action": self.actor(observations), "value": self.critic(observations)}


def functional(module):
    weights = dict(module.named_parameters())
    batched = torch.func.vmap(lambda one: torch.func.functional_call(module, weights, one))
    return lambda seen: batched(torch.as_tensor(seen))


def under(context):
    def deploy(module):
        def policy(seen):
            with context():
                return module(torch.as_tensor(seen))

        return policy

    return deploy


DEPLOYED = {
    "compile": lambda m: torch.compile(m, backend="aot_eager"),
    "compile whole": lambda m: torch.compile(m, backend="eager", fullgraph=True),
    "compile in place": compiled_in_place,
    "script": torch.jit.script,
    "trace": lambda m: torch.jit.trace(m, EXAMPLE),
    "script from a file": lambda m: reloaded(torch.jit.save, torch.jit.load, torch.jit.script(m)),
    "freeze": lambda m: torch.jit.freeze(torch.jit.script(m)),
    "freeze float16": lambda m: torch.jit.freeze(torch.jit.script(m.half())),
    "optimise": lambda m: torch.jit.optimize_for_inference(torch.jit.script(m)),
    "fx": torch.fx.symbolic_trace,
    "export": lambda m: torch.export.export(m, (EXAMPLE,), dynamic_shapes=ANY_BATCH).module(),
    "export for one row": lambda m: torch.export.export(m, (EXAMPLE[:1],)).module(),
    "export from a file": lambda m: reloaded(
        torch.export.save, torch.export.load, torch.export.export(m, (EXAMPLE[:1].clone(),))
    ).module(),
    "dynamic int8": dynamic,
    "dynamic int8, scripted": lambda m: torch.jit.script(dynamic(m)),
    "dynamic int8, frozen": lambda m: torch.jit.freeze(torch.jit.script(dynamic(m))),
    "static int8": calibrated,
    "fake int8": fake_quantised,
    "float16": lambda m: m.half(),
    "bfloat16": lambda m: m.bfloat16(),
    "bfloat16 inside": Casting,
    "float64": lambda m: m.double(),
    "autocast": under(lambda: torch.autocast("cpu", torch.bfloat16)),
    "inference mode": under(torch.inference_mode),
    "pruned": pruned,
    "weight norm": normalised,
    "data parallel": nn.DataParallel,
    "functional": functional,
    "training head": WithTrainingHead,
}
INPUT_DTYPES = {
    "freeze float16": torch.half,
    "float16": torch.half,
    "bfloat16": torch.bfloat16,
    "float64": torch.double,
}


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


@pytest.mark.slow
@pytest.mark.parametrize("name", DEPLOYED)
def test_a_deployed_network(name):
    with warnings.catch_warnings(action="ignore"):  # torch deprecates half of these
        deployed = DEPLOYED[name](network())
    env, actions = tiny_env(), {}

    def act(seen):  # for one observation, as in an episode
        if seen.tobytes() not in actions:
            with torch.no_grad():
                output = deployed(torch.as_tensor(seen)[None].to(INPUT_DTYPES.get(name)))
            output = output["action"] if isinstance(output, dict) else output
            actions[seen.tobytes()] = output[0].float().numpy()
        return actions[seen.tobytes()]

    with warnings.catch_warnings(action="error"):
        exact = evaluate(deployed, env).expected_return
    one_by_one = evaluate(lambda seen: np.array([act(one) for one in seen]), env).expected_return
    assert exact == pytest.approx(one_by_one, rel=1e-3 if "16" in name or "cast" in name else 1e-5)

    returns = []
    for seed in range(1000):
        (seen, _), terminated = env.reset(seed=seed), False
        while not terminated:
            seen, reward, terminated, _, _ = env.step(act(seen))
        returns.append(reward)
    assert exact > 1.5
    assert_mean_is(returns, exact)


@pytest.mark.parametrize("name", ["compile whole", "script", "export", "bfloat16"])
def test_its_gradient(name):
    plain = policy_gradient(network(), tiny_env()).gradients
    with warnings.catch_warnings(action="ignore"):
        deployed = DEPLOYED[name](network())
    gradients = policy_gradient(deployed, tiny_env()).gradients
    for one, other in zip(plain.values(), gradients.values(), strict=True):
        assert (one - other).norm() < (0.1 if name == "bfloat16" else 1e-5) * one.norm()


@pytest.mark.parametrize("deterministic", [True, False])
def test_a_half_precision_distribution(deterministic):
    half, full = network().bfloat16(), network()

    def normal(module, dtype):
        return lambda seen: torch.distributions.Normal(module(torch.tensor(seen).to(dtype)), 0.3)

    scores = [
        evaluate(policy, tiny_env(), deterministic=deterministic).expected_return
        for policy in (normal(half, torch.bfloat16), normal(full, torch.float32))
    ]
    assert scores[0] == pytest.approx(scores[1], rel=0.02)


def test_an_embedding_gets_whole_numbers():
    env = gym.wrappers.DiscretizeObservation(tiny_env(), 3)
    table = nn.Embedding.from_pretrained(torch.rand(3**5, 1, generator=torch.manual_seed(0)))
    by_hand = evaluate(lambda seen: table.weight.numpy()[seen], env)
    assert evaluate(table, env).expected_return == by_hand.expected_return
