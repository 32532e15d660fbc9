"""Every wrapper that Gymnasium ships is scored as its episodes go, or refused with the cause."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces, wrappers
from gymnasium.wrappers import vector

from chlamydia_baselines import evaluate
from chlamydia_env import make_env
from chlamydia_env.support.arrays import arrays_in, take, to_numpy
from references import TINY, assert_mean_is

ONE = np.float32(1)
OWN_STEP, RENDER = "has its own step", r"calls render\(\)"


def single(**keywords):
    return make_env(**TINY, **keywords)


def many(**keywords):
    return gym.make_vec("Chlamydia-v0", 100, **TINY, **keywords)


def as_dict(env):
    space = spaces.Dict(counts=env.observation_space, twice=spaces.Box(0, 48, (2,)))
    return wrappers.TransformObservation(env, lambda o: {"counts": o, "twice": 2 * o}, space)


def as_image(env):
    def paint(counts):
        return np.broadcast_to(np.uint8(10 * counts)[:, None, None], (2, 2, 3)).copy()

    return wrappers.TransformObservation(env, paint, spaces.Box(0, 255, (2, 2, 3), np.uint8))


def each(wrap):
    return gym.vector.SyncVectorEnv([lambda: wrap(single())] * 10)


def settled(normaliser):
    normaliser.obs_rms.mean, normaliser.obs_rms.var = np.float32([3, 1]), np.float32([16, 9])
    normaliser.update_running_mean = False
    return normaliser


def in_jax(env):
    import jax.numpy as jnp

    kind = wrappers if isinstance(env, gym.Env) else vector
    return kind.ArrayConversion(env, env_xp=np, target_xp=jnp)


def recording(kind, env):
    pytest.importorskip("moviepy")
    return kind(env, "videos", episode_trigger=lambda episode: False)


SCORED = {
    "ArrayConversion": lambda: in_jax(single()),
    "Autoreset": lambda: wrappers.Autoreset(single()),
    "ClipAction": lambda: wrappers.ClipAction(single()),
    "ClipReward": lambda: wrappers.ClipReward(single(), 0, 1),
    "DiscretizeAction": lambda: wrappers.DiscretizeAction(single(), 5),
    "DiscretizeObservation": lambda: wrappers.DiscretizeObservation(single(), 12),
    "DtypeObservation": lambda: wrappers.DtypeObservation(single(), np.int64),
    "FilterObservation": lambda: wrappers.FilterObservation(as_dict(single()), ["twice"]),
    "FlattenObservation": lambda: wrappers.FlattenObservation(as_dict(single())),
    "GrayscaleObservation": lambda: wrappers.GrayscaleObservation(as_image(single())),
    "HumanRendering": lambda: wrappers.HumanRendering(single(render_mode="rgb_array")),
    "JaxToNumpy": lambda: wrappers.JaxToNumpy(in_jax(single())),
    "JaxToTorch": lambda: wrappers.JaxToTorch(in_jax(single())),
    "NormalizeObservation": lambda: settled(wrappers.NormalizeObservation(single())),
    "NormalizeReward": lambda: wrappers.NormalizeReward(single()),
    "NumpyToTorch": lambda: wrappers.NumpyToTorch(single()),
    "OrderEnforcing": lambda: wrappers.OrderEnforcing(single()),
    "PassiveEnvChecker": lambda: wrappers.PassiveEnvChecker(single()),
    "RecordEpisodeStatistics": lambda: wrappers.RecordEpisodeStatistics(single()),
    "RecordVideo": lambda: recording(wrappers.RecordVideo, single(render_mode="rgb_array")),
    "RenderCollection": lambda: wrappers.RenderCollection(single(render_mode="ansi")),
    "RescaleAction": lambda: wrappers.RescaleAction(single(), -ONE, ONE),
    "RescaleObservation": lambda: wrappers.RescaleObservation(single(), -ONE, ONE),
    "ReshapeObservation": lambda: wrappers.ReshapeObservation(single(), (2, 1)),
    "ResizeObservation": lambda: wrappers.ResizeObservation(as_image(single()), (4, 4)),
    "TimeLimit": lambda: wrappers.TimeLimit(single(), 23),
    "TransformAction": lambda: wrappers.TransformAction(single(), np.sqrt, None),
    "TransformObservation": lambda: wrappers.TransformObservation(single(), np.log1p, None),
    "TransformReward": lambda: wrappers.TransformReward(single(), np.sqrt),
    "vector.ArrayConversion": lambda: in_jax(many()),
    "vector.ClipAction": lambda: vector.ClipAction(many()),
    "vector.ClipReward": lambda: vector.ClipReward(many(), 0, 1),
    "vector.DictInfoToList": lambda: vector.DictInfoToList(many()),
    "vector.DtypeObservation": lambda: vector.DtypeObservation(many(), np.int64),
    "vector.FilterObservation": lambda: vector.FilterObservation(each(as_dict), ["twice"]),
    "vector.FlattenObservation": lambda: vector.FlattenObservation(each(as_dict)),
    "vector.GrayscaleObservation": lambda: vector.GrayscaleObservation(each(as_image)),
    "vector.HumanRendering": lambda: vector.HumanRendering(many(render_mode="rgb_array")),
    "vector.JaxToNumpy": lambda: vector.JaxToNumpy(in_jax(many())),
    "vector.JaxToTorch": lambda: vector.JaxToTorch(in_jax(many())),
    "vector.NormalizeObservation": lambda: settled(vector.NormalizeObservation(many())),
    "vector.NormalizeReward": lambda: vector.NormalizeReward(many()),
    "vector.NumpyToTorch": lambda: vector.NumpyToTorch(many()),
    "vector.RecordEpisodeStatistics": lambda: vector.RecordEpisodeStatistics(many()),
    "vector.RecordVideo": lambda: recording(vector.RecordVideo, many(render_mode="rgb_array")),
    "vector.RescaleAction": lambda: vector.RescaleAction(many(), -ONE, ONE),
    "vector.RescaleObservation": lambda: vector.RescaleObservation(many(), -ONE, ONE),
    "vector.ReshapeObservation": lambda: vector.ReshapeObservation(many(), (2, 1)),
    "vector.ResizeObservation": lambda: vector.ResizeObservation(each(as_image), (4, 4)),
    "vector.TransformAction": lambda: vector.TransformAction(many(), np.sqrt),
    "vector.TransformObservation": lambda: vector.TransformObservation(many(), np.log1p),
    "vector.TransformReward": lambda: vector.TransformReward(many(), np.sqrt),
    "vector.VectorizeTransformAction": lambda: vector.VectorizeTransformAction(
        many(), wrappers.RescaleAction, min_action=-ONE, max_action=ONE
    ),
    "vector.VectorizeTransformObservation": lambda: vector.VectorizeTransformObservation(
        many(), wrappers.DtypeObservation, dtype=np.int64
    ),
    "vector.VectorizeTransformReward": lambda: vector.VectorizeTransformReward(
        many(), wrappers.ClipReward, min_reward=0, max_reward=1
    ),
}
REFUSED = {
    "AddRenderObservation": (
        lambda: wrappers.AddRenderObservation(single(render_mode="rgb_array")),
        RENDER,
    ),
    "DelayObservation": (lambda: wrappers.DelayObservation(single(), 1), OWN_STEP),
    "FrameStackObservation": (lambda: wrappers.FrameStackObservation(single(), 2), OWN_STEP),
    "MaxAndSkipObservation": (lambda: wrappers.MaxAndSkipObservation(single(), 2), OWN_STEP),
    "RepeatAction": (lambda: wrappers.RepeatAction(single(), 2), OWN_STEP),
    "StickyAction": (lambda: wrappers.StickyAction(single(), 0.5), OWN_STEP),
    "TimeAwareObservation": (
        lambda: wrappers.TimeAwareObservation(wrappers.TimeLimit(single(), 99)),
        OWN_STEP,
    ),
}
# These change only the frames of render().
SCORED["AddWhiteNoise"] = lambda: wrappers.AddWhiteNoise(single(render_mode="rgb_array"), 0.1)
SCORED["ObstructView"] = lambda: wrappers.ObstructView(single(render_mode="rgb_array"), 0.1, 9)
NOT_FOR_THIS_ENV = {"AtariPreprocessing", "vector"}
TOO_SLOW_TO_PLAY = ("HumanRendering", "vector.HumanRendering")  # they wait for each frame's turn


def built(build):
    try:
        return build()
    except gym.error.DependencyNotInstalled as missing:
        pytest.skip(str(missing))


def policy_for(env):
    """It reads every number that it is shown, and mostly divides."""
    is_single = isinstance(env, gym.Env)
    space = env.action_space if is_single else env.single_action_space

    def policy(seen):
        parts = [to_numpy(part).astype(float) for part in arrays_in(seen)]
        total = sum(part.reshape(len(part), -1).sum(axis=1) for part in parts)
        p = 0.7 + 0.3 * np.cos(total)
        if isinstance(space, spaces.Discrete):
            return (p * (space.n - 1)).round().astype(int)
        return np.float32(p)[:, None]

    return policy


def like(seen, actions):
    first = arrays_in(seen)[0]
    if isinstance(first, torch.Tensor):
        return torch.as_tensor(actions)
    return first.__array_namespace__().asarray(actions) if hasattr(first, "at") else actions


def final_ebs(policy, env, episodes):
    """From the env's own state, since wrappers change rewards."""
    results, seed = [], 0
    while len(results) < episodes:
        (seen, _), seed = env.reset(seed=seed), seed + 100
        if isinstance(env, gym.Env):
            while env.unwrapped.state[0]:
                batch = take(seen, None) if np.ndim(arrays_in(seen)[0]) else np.array([seen])
                seen = env.step(like(seen, policy(batch))[0])[0]
            results.append(env.unwrapped.state[1])
            continue
        running = np.ones(env.num_envs, bool)
        while running.any():
            seen, _, ended, _, _ = env.step(like(seen, policy(seen)))
            base = env.unwrapped
            ebs = base._batch.y if hasattr(base, "_batch") else [s[1] for s in base.call("state")]
            results += list(np.array(ebs)[running & to_numpy(ended)])
            running &= ~to_numpy(ended)
    return results


def test_no_wrapper_is_left_out():
    shipped = {*wrappers.__all__, *(f"vector.{name}" for name in vector.__all__)}
    assert shipped - NOT_FOR_THIS_ENV <= SCORED.keys() | REFUSED.keys()


@pytest.mark.slow
@pytest.mark.parametrize("name", SCORED)
def test_scored(name, workdir):
    env = built(SCORED[name])
    policy = policy_for(env)
    exact = evaluate(policy, env).expected_return
    if name in TOO_SLOW_TO_PLAY:
        env = env.env
    assert exact > 1.5
    assert_mean_is(final_ebs(policy, env, 200 if "Jax" in name or "Array" in name else 800), exact)


@pytest.mark.parametrize("name", REFUSED)
def test_refused(name):
    build, cause = REFUSED[name]
    env = built(build)
    with pytest.raises(ValueError, match=f"{name}.* {cause}"):
        evaluate(policy_for(env), env)
