import shutil
import sys

import pytest

from compatibility.samples import HERE


@pytest.fixture
def working_in(workdir, monkeypatch):
    """Makes a copy of a release's samples the working directory."""

    def enter(release):
        shutil.copytree(HERE / release, workdir, dirs_exist_ok=True)
        monkeypatch.setenv("MINARI_DATASETS_PATH", str(workdir / "datasets"))

    return enter


@pytest.fixture
def own_code(sample, monkeypatch):
    """Lets a sample import the user's module of its release."""
    monkeypatch.syspath_prepend((HERE / sample).parent)
    yield
    sys.modules.pop("own_code", None)
