import gymnasium as gym
import numpy as np
import pytest
from PIL import ImageColor

from chlamydia_env import make_env
from chlamydia_env.rendering import window
from chlamydia_env.rendering.style import EB_COLOUR, RB_COLOUR


def pixels_in_cell(frame, colour):
    return (frame[:290, :300] == ImageColor.getrgb(colour)).all(axis=-1).sum()


def test_the_picture_shows_the_bacteria():
    env = make_env(render_mode="rgb_array")
    env.reset(options={"state": (50, 0)})
    before = env.render()
    env.step(0.0)
    after = env.render()
    assert before.shape == (320, 640, 3) and before.dtype == np.uint8
    assert pixels_in_cell(before, RB_COLOUR) > 1000 and not pixels_in_cell(before, EB_COLOUR)
    assert pixels_in_cell(after, EB_COLOUR) > 500 and not pixels_in_cell(after, RB_COLOUR)


def test_the_text_shows_action_risk_and_counts():
    env = make_env(render_mode="ansi")
    env.reset(seed=0, options={"state": (100, 7)})
    env.step(1.0)
    *_, last, status = env.render().splitlines()
    assert last.split()[:5] == ["1", "1.000", f"{1 - np.exp(-0.0006 * 207):.1%}", "200", "7"]
    assert status == "host alive"


def test_without_pygame_matplotlib_shows_the_picture(monkeypatch, capsys):
    from matplotlib import pyplot

    monkeypatch.setattr(window, "find_spec", lambda name: None)
    pyplot.switch_backend("agg")
    mine, shown, drawn = (
        pyplot.figure(),
        make_env(render_mode="human"),
        make_env(render_mode="rgb_array"),
    )
    shown.reset(seed=0)
    assert "has no window" in capsys.readouterr().err
    drawn.reset(seed=0)
    for env in shown, drawn:
        env.step(1.0)
    assert pyplot.gcf() is mine
    pyplot.close(mine)
    assert (pyplot.gca().images[0].get_array() == drawn.render()).all()
    shown.close()
    assert not pyplot.get_fignums()


def test_the_window_shows_the_same_picture(monkeypatch):
    pygame = pytest.importorskip("pygame")
    monkeypatch.setattr(window, "RENDER_FPS", 0)
    shown, drawn = make_env(render_mode="human"), make_env(render_mode="rgb_array")
    for env in shown, drawn:
        env.reset(seed=0)
        env.step(1.0)
    screen = pygame.surfarray.array3d(pygame.display.get_surface()).swapaxes(0, 1)
    assert (screen == drawn.render()).all()
    shown.close()
    assert pygame.display.get_surface() is None


def test_the_vector_env_renders_each_episode():
    envs = gym.make_vec("ChlamydiaThreshold-v0", 2, render_mode="ansi")
    envs.reset()
    envs.step([[1.0], [0.0]])
    assert [text.splitlines()[-1] for text in envs.render()] == [
        "host alive",
        "all converted: 1 EBs released",
    ]
