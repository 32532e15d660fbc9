"""What the project says about itself."""

import re
import textwrap
import tomllib

import pytest
import yaml

from chlamydia_baselines import solve
from chlamydia_env.model import instances
from references import optimal_value


def test_there_is_one_version(chlamydia, repository):
    version = tomllib.loads((repository / "pyproject.toml").read_text("utf-8"))["project"][
        "version"
    ]
    assert chlamydia("--version") == (0, f"chlamydia {version}\n", "")
    assert yaml.safe_load((repository / "CITATION.cff").read_text("utf-8"))["version"] == version


def test_a_death_model_added_as_contributing_says_is_solved(repository, monkeypatch):
    guide = (repository / "CONTRIBUTING.md").read_text("utf-8")
    namespace = {"__name__": __name__}
    exec(textwrap.dedent(re.search(r"```python\n(.*?) *```", guide, re.S)[1]), namespace)
    monkeypatch.setitem(instances.MODELS, "crowding", namespace["CrowdingDeath"])
    instance = {"format": "chlamydia-instance", "version": 1, "death": "crowding", "capacity": 20}
    exact = optimal_value(lambda x, y: ((x + y) / 20) ** 2, 20)(1, 0)
    assert solve(instance).optimal_return == pytest.approx(exact)
