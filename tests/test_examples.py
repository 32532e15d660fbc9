"""The studies run, at a small size, and show what the mathematics says that they must."""

import runpy
from pathlib import Path

import numpy as np
import pytest

EXAMPLES = Path(__file__).parent.parent / "examples"


@pytest.mark.slow
@pytest.mark.usefixtures("brief_ppo")
def test_gae_is_biased_only_with_a_wrong_critic_and_a_short_trace():
    script = runpy.run_path(str(EXAMPLES / "gae_gradient.py"))
    squared_bias, variance = script["study"](training_steps=1, batches=20, episodes=256)
    learned, true = squared_bias
    assert learned[0] > 0.1
    assert abs(learned[-1]) < 0.03
    assert np.abs(true).max() < 0.03
    assert len(script["draw"](squared_bias, variance).axes) == 3


def test_overestimation_has_a_point_at_every_checkpoint():
    script = runpy.run_path(str(EXAMPLES / "overestimation.py"))
    script["KEYWORDS"]["capacity"] = 24
    points = script["history"](script["TD3"], seed=0, steps=20)
    assert len(points) >= 20
    assert all(point["critic_rms_error"] >= abs(point["critic_bias"]) > 0 for point in points)
    assert len(script["draw"]({(script["TD3"], 0): points}).axes) == 3


def test_the_multiplier_of_ppo_lagrangian_rises_only_over_the_limit():
    script = runpy.run_path(str(EXAMPLES / "ppo_lagrangian.py"))
    script["history"].__globals__["ENVS"] = 64
    histories = {(limit, 0): script["history"](limit, seed=0, rollouts=5) for limit in (0, 5)}
    assert histories[0, 0][-1, 3] > 0 == histories[5, 0][-1, 3]
    assert len(script["draw"]({(0.5, 0): histories[0, 0]}).axes) == 3
