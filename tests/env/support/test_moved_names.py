import importlib
import pkgutil

import pytest

import chlamydia_env
from chlamydia_env.model.death import LoadDeath

EXACT = "chlamydia_baselines.exact"


@pytest.mark.parametrize(
    ("released", "name", "now"),
    [
        ("chlamydia_env.death", "LoadDeath", "chlamydia_env.model.death:LoadDeath"),
        ("chlamydia_env.batch", "Batch", "chlamydia_env.episode_batch:EpisodeBatch"),
        ("chlamydia_env.rendering", "Renderer", "chlamydia_env.rendering.renderer:Renderer"),
        ("chlamydia_env.tables", "as_csv", "chlamydia_baselines.presentation.tables:as_csv"),
        ("chlamydia_baselines.rules", "Rule", "chlamydia_baselines:Rule"),
        ("chlamydia_baselines.rules", "best_rule", "chlamydia_baselines:best_rule"),
        ("chlamydia_baselines.backup.values", "slopes", f"{EXACT}.backup.expectations:slopes"),
        ("chlamydia_baselines.solver.induction", "Tables", f"{EXACT}.backward_induction:Tables"),
        ("chlamydia_baselines.solver.solution", "_Tabulated", "chlamydia_baselines:Solution"),
        ("chlamydia_agents.runs", "RunSpec", "chlamydia_agents.runs.training_run:RunSpec"),
    ],
)
def test_a_released_name_is_the_object_in_its_new_home(released, name, now):
    """That every module of every release still imports is tested against the frozen lists."""
    old, starred = importlib.import_module(released), {}
    assert getattr(old, name) is pkgutil.resolve_name(now)
    exec(f"from {released} import *", starred)
    assert name in starred or name.startswith("_")
    with pytest.raises(AttributeError, match=released):
        _ = old.no_such_name


def test_a_released_module_is_still_an_attribute_of_its_package():
    assert chlamydia_env.death.LoadDeath is LoadDeath


def test_a_module_that_never_was_is_not_found():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("chlamydia_env.deaths")
