import importlib

import pytest

import chlamydia_env
from chlamydia_env.model.death import LoadDeath
from chlamydia_env.support import moves


@pytest.mark.parametrize(("released", "homes"), moves._HOMES.items())
def test_a_released_module_gives_the_objects_of_its_new_home(released, homes):
    old, new = importlib.import_module(released), importlib.import_module(homes[0])
    own = [name for name, x in vars(new).items() if getattr(x, "__module__", "") == homes[0]]
    assert all(getattr(old, name) is getattr(new, name) for name in own if name != "__annotate__")
    starred = {}
    exec(f"from {released} import *", starred)
    assert {name for name in own if not name.startswith("_")} <= starred.keys()
    with pytest.raises(AttributeError, match=released):
        _ = old.no_such_name


def test_a_released_module_is_still_an_attribute_of_its_package():
    assert chlamydia_env.death.LoadDeath is LoadDeath


def test_a_module_that_never_was_is_not_found():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("chlamydia_env.deaths")
